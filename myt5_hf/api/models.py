"""Opens a model, and chooses its back end: torch (`model/loading.py`) or an export (`decoding/exported.py`).

Neither back end is imported before it is chosen, so that an export runs without torch.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.streams import PathLike
from myt5_hf.hub.locations import HUB_OPTIONS, hub_options
from myt5_hf.model.checkpoint import Checkpoint, check_pairing, read_record
from myt5_hf.model.modes import without_dropout

if TYPE_CHECKING:
    from transformers import PreTrainedModel

    from myt5_hf.decoding.exported import Model
    from myt5_hf.decoding.settings import Tokenizer

# Our names for number types, and CTranslate2's.
_COMPUTE_TYPES = {"auto": "default", "fp32": "float32", "bf16": "bfloat16", "fp16": "float16"}


def load_model(name_or_folder: PathLike | Checkpoint, **kwargs: object) -> PreTrainedModel:
    """Loads a model, as a `T5ForConditionalGeneration` whose head stays untied.

    ByT5 and mT5 checkpoints load too. A peft adapter is merged into its base model, or, if it learns prompts, is
    returned as a `PeftModel`. A folder from `myt5 export` gives an `ExportedModel`, for `myt5_hf.generate`. No code
    from the checkpoint is run.

    Args:
        name_or_folder: A folder, a Hub name, or `myt5-mini`, `myt5-small`, `myt5-base` or `myt5-large`.
        kwargs: Passed to `from_pretrained`, or for an export to `ctranslate2.Translator`.

    Example:
        >>> model = myt5_hf.load_model("tuned")
        >>> model.lm_head.weight is model.shared.weight
        False
    """
    if kwargs.pop("trust_remote_code", False) or not kwargs.pop("weights_only", True):
        raise MyT5Error("load_model never runs code from a checkpoint; use transformers' from_pretrained for that")
    if isinstance(name_or_folder, Checkpoint):
        checkpoint = name_or_folder
    else:
        checkpoint = Checkpoint(name_or_folder, **hub_options(kwargs))
    options: dict[str, Any] = {key: value for key, value in kwargs.items() if key not in HUB_OPTIONS}

    _require_back_end(checkpoint)
    if checkpoint.is_exported:
        from myt5_hf.decoding.exported import ExportedModel

        return ExportedModel(checkpoint, **options)
    from myt5_hf.model.loading import load_torch_model

    return load_torch_model(checkpoint, **options)


def open_checkpoint(name: PathLike, hub: Mapping[str, object] | None = None) -> Checkpoint:
    """Finds a checkpoint, and checks that its back end is installed.

    It loads no weights, so a wrong name is reported before torch takes seconds to import.
    """
    checkpoint = Checkpoint(name, **hub_options(dict(hub or {})))
    _require_back_end(checkpoint)
    return checkpoint


def _require_back_end(checkpoint: Checkpoint) -> None:
    if checkpoint.is_onnx:
        raise MyT5Error(
            f"{checkpoint.name} is an ONNX export, which runs in its index.html or in ONNX Runtime; "
            "give the model that was exported"
        )
    require("ctranslate2" if checkpoint.is_exported else "torch")


def load_ready(
    checkpoint: Checkpoint,
    device: str | None,
    dtype: str,
    compile: bool,
) -> tuple[Model, Tokenizer]:
    """Loads the model for inference, on this device and in this number type, and its tokenizer."""
    from myt5_hf.model.loading import load_tokenizer, plain_tokenizer

    if dtype not in _COMPUTE_TYPES:
        raise MyT5Error(f"dtype must be one of {', '.join(_COMPUTE_TYPES)}, not {dtype!r}")
    if checkpoint.is_exported:
        if compile:
            raise MyT5Error("--compile is for torch models, and this is an export; leave out --compile")
        model = load_model(checkpoint, device=device or "auto", compute_type=_COMPUTE_TYPES[dtype])
        # The plain tokenizer needs no transformers, but cannot stand in for every tokenizer.
        return model, plain_tokenizer(checkpoint) or load_tokenizer(checkpoint)

    from myt5_hf.model.devices import prepare_for_inference

    tokenizer = load_tokenizer(checkpoint)
    return prepare_for_inference(load_model(checkpoint), device, dtype, compile), tokenizer


@contextmanager
def ready(
    model: Checkpoint | Model,
    tokenizer: Tokenizer | None,
    default_dtype: str,
    device: str | None,
    dtype: str | None,
    compile: bool,
) -> Iterator[tuple[PreTrainedModel, Tokenizer]]:
    """Yields a model and its tokenizer for inference, from a checkpoint or from a loaded model.

    A loaded model keeps its device and number type. Its dropout is off until the block ends.
    """
    from myt5_hf.tokenizer.plain import codec_of

    if isinstance(model, Checkpoint):
        if tokenizer is not None:
            raise MyT5Error(f"{model.name} brings its own tokenizer; give one only with a loaded model")
        yield load_ready(model, device, dtype or default_dtype, compile)
        return

    if tokenizer is None:
        raise MyT5Error("a loaded model needs its tokenizer, as tokenizer=")
    if device or dtype or compile:
        raise MyT5Error("device, dtype and compile are for a model given by name; a loaded one is used as it is")
    if codec := codec_of(tokenizer):
        check_pairing("the model", read_record(model.config), codec.maps)
    with without_dropout(model):
        yield model, tokenizer


@contextmanager
def seeded(model: PreTrainedModel, settings: Mapping[str, Any], seed: int) -> Iterator[None]:
    """Seeds sampling for the block, and gives torch its earlier random state back afterwards.

    CTranslate2 cannot give its state back. It also reads the seed only when a model first samples.
    """
    from myt5_hf.decoding.exported import ExportedModel

    if not settings.get("do_sample"):
        yield
        return
    if isinstance(model, ExportedModel):
        import ctranslate2

        ctranslate2.set_random_seed(seed)
        yield
        return

    import torch

    if model.device.type == "cpu":
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            yield
    else:
        # `manual_seed` seeds the CPU and every accelerator, so all their states are kept.
        devices = range(torch.accelerator.device_count())
        with torch.random.fork_rng(devices, device_type=model.device.type):
            torch.manual_seed(seed)
            yield
