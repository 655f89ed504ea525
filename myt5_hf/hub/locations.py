"""Finds a checkpoint's files by its name, in a local folder or else on the Hub.

huggingface_hub is slow to import, so it is imported only for a name that is not local.
"""

import os
from pathlib import Path
from typing import Any

from myt5_hf.errors import MissingFileError, NotCachedError, NotFoundError
from myt5_hf.files.outputs import finish_replacing
from myt5_hf.files.records import ADAPTER_CONFIG, read_json
from myt5_hf.files.streams import PathLike
from myt5_hf.resources import resource_path

RELEASED_REPOS = {f"myt5-{size}": f"Tomlim/myt5-{size}" for size in ("small", "base", "large")}
MINI = "myt5-mini"
"""The model that comes with the package."""
HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download", "subfolder")


def resolve_name(name: PathLike) -> str:
    """Expands a short name such as `myt5-large`, unless a local folder has that name."""
    name = os.fspath(name)
    if os.path.exists(name):
        return name
    if name == MINI:
        return str(mini_folder())
    return RELEASED_REPOS.get(name, name)


def mini_folder() -> Path:
    """Where the package has `myt5-mini`. The folder lacks the inventory, which the package has elsewhere."""
    return resource_path(f"model_cards/{MINI}")


def is_mini(name: PathLike) -> bool:
    """Whether a resolved name is the package's own folder of `myt5-mini`."""
    return Path(name).resolve() == mini_folder().resolve()


def portable_name(folder: PathLike) -> str:
    """A name by which a local checkpoint is found from any working directory, and ours from any installation."""
    return MINI if is_mini(folder) else os.path.abspath(folder)


def hub_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Those of `kwargs` that are for huggingface_hub, and have a value."""
    return {key: kwargs[key] for key in HUB_OPTIONS if kwargs.get(key) is not None}


def locate_file(source: PathLike, file_name: str, **options: object) -> Path:
    """The path of `file_name` in a folder or Hub repository, from which it is downloaded.

    A `source` that is itself a file is returned as it is.
    """
    name = resolve_name(source)
    if os.path.isdir(name):
        path = Path(name, str(options.get("subfolder") or ""), file_name)
        finish_replacing(path.parent)
        if not path.is_file():
            raise MissingFileError(f"the folder {name} has no {file_name}")
        return path
    if os.path.exists(name):
        return Path(name)
    if _looks_like_a_path(name):
        raise NotFoundError(f"there is no file or folder {name}")
    from myt5_hf.hub.client import download_file

    return download_file(name, file_name, **options)


def _looks_like_a_path(name: str) -> bool:
    if name.startswith((".", "/", "~")) or name.endswith((".json", ".gz", ".xz")):
        return True
    return name.count("/") > 1


def optional_file(source: PathLike, file_name: str, **options: object) -> Path | None:
    """Like `locate_file`, but None if the folder or repository has no such file.

    A refusal, a rate limit or an outage is an error, and never passes for a missing file. Offline,
    the cache's copy of a repository stands for the repository: other tools and earlier releases
    fill the cache without noting all the files that do not exist.
    """
    try:
        return locate_file(source, file_name, **options)
    except (MissingFileError, NotCachedError):
        return None


def adapter_base(source: PathLike, **options: object) -> tuple[str, dict[str, Any]] | None:
    """The name and Hub options of the model that a peft adapter adapts. None if it is no adapter."""
    if os.path.isfile(source):
        return None
    path = optional_file(source, ADAPTER_CONFIG, **options)
    if path is None:
        return None
    config = read_json(path)
    base = config.get("base_model_name_or_path")
    if not base:
        raise NotFoundError(f"{path} names no base model; set its base_model_name_or_path")
    # The adapter's own revision and subfolder say nothing about its base.
    base_options = hub_options(options | {"revision": config.get("revision"), "subfolder": None})
    return _find_base_folder(base, source), base_options


def _find_base_folder(base: str, adapter: PathLike) -> str:
    """Looks for a relative name in the folders above the adapter, as peft stores it as typed."""
    if os.path.isdir(adapter) and not os.path.exists(base):
        for parent in Path(adapter).resolve().parents:
            if (parent / base).is_dir():
                return str(parent / base)
    return base
