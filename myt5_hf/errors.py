"""Errors that are the user's to fix. The command line prints them as one line."""

from collections.abc import Mapping
from importlib.util import find_spec

EXTRA_OF_MODULE = {
    "torch": "model",
    "sentencepiece": "subwords",
    "google.protobuf": "subwords",
    "ctranslate2": "ctranslate2",
    "onnx": "onnx",
    "onnxruntime": "onnx",
    "datasets": "data",
    "pyarrow": "data",
    "openpyxl": "data",
    "accelerate": "train",
    "peft": "train",
    "tensorboard": "train",
    "evaluate": "score",
    "rapidfuzz": "score",
    "sacrebleu": "score",
    "matplotlib": "report",
    "scipy": "report",
}


class MyT5Error(ValueError):
    """Raised for bad input or settings. The message names the cause.

    Example:
        >>> myt5_hf.score(["one"], ["one", "two"])
        Traceback (most recent call last):
        myt5_hf.errors.MyT5Error: there are 1 predictions for 2 targets
    """


class MissingDependencyError(MyT5Error, ImportError):
    """An optional dependency is needed and not installed."""


class NotFoundError(MyT5Error, OSError):
    """A checkpoint cannot be had. It is an `OSError`, as elsewhere in Hugging Face."""


class MissingFileError(NotFoundError):
    """The folder or repository is there, but this file is not."""


class HubFailureError(NotFoundError):
    """The Hub kept failing, or limiting our requests. That says nothing about what it has."""


class OfflineError(NotFoundError):
    """There is no network, or offline mode is on."""


class NotCachedError(OfflineError):
    """We are offline, and the cache has some files of the repository, but not this one."""


class UnknownArgumentError(MyT5Error, TypeError):
    """A function was given a keyword that it does not have."""


def check_keys(given: Mapping[str, object], kind: type) -> None:
    """Refuses keyword arguments that are no fields of the dataclass or typed dictionary `kind`."""
    from dataclasses import fields, is_dataclass  # `import myt5_hf` does without it

    known = sorted(field.name for field in fields(kind)) if is_dataclass(kind) else kind.__annotations__
    for key in given:
        if key not in known:
            raise UnknownArgumentError(f"unexpected argument {key!r}; the known arguments are {', '.join(known)}")


def _installed(module: str) -> bool:
    try:
        return find_spec(module) is not None
    except ModuleNotFoundError:  # its parent package is missing
        return False


def require(*modules: str) -> None:
    """Raise with the install command unless all these optional modules are there."""
    missing = [module for module in modules if not _installed(module)]
    if missing:
        extras = ",".join(sorted({EXTRA_OF_MODULE[module] for module in missing}))
        raise MissingDependencyError(
            f'this needs {" and ".join(missing)}: run pip install "myt5-hf[{extras}]" '
            f'(in a clone, pip install ".[{extras}]")'
        )
