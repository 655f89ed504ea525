"""Resolves a name to a local folder or a Hub repository."""

import os
from pathlib import Path
from typing import Any

from myt5_hf.errors import MissingFileError, NotFoundError
from myt5_hf.files.outputs import finish_replacing
from myt5_hf.files.records import read_json
from myt5_hf.files.streams import PathLike

RELEASED_REPOS = {f"myt5-{size}": f"Tomlim/myt5-{size}" for size in ("small", "base", "large")}
ADAPTER_CONFIG = "adapter_config.json"
HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download", "subfolder")


def resolve_name(name: PathLike) -> str:
    """`myt5-large` is the released checkpoint, unless a local folder has that name."""
    name = os.fspath(name)
    return name if os.path.exists(name) else RELEASED_REPOS.get(name, name)


def hub_options(kwargs: dict[str, Any]) -> dict[str, Any]:
    return {key: kwargs[key] for key in HUB_OPTIONS if kwargs.get(key) is not None}


def locate_file(source: PathLike, file_name: str, **options: Any) -> Path:
    """`source` itself if it is a file, else its file `file_name`, downloaded if it is on the Hub."""
    name = resolve_name(source)
    if os.path.isdir(name):
        path = Path(name, options.get("subfolder") or "", file_name)
        finish_replacing(path.parent)
        if not path.is_file():
            raise MissingFileError(f"the folder {name} has no {file_name}")
        return path
    if os.path.exists(name):
        return Path(name)
    if name.startswith((".", "/", "~")) or name.endswith((".json", ".gz", ".xz")) or name.count("/") > 1:
        raise NotFoundError(f"there is no file or folder {name}")
    from myt5_hf.hub.client import download_file

    return download_file(name, file_name, **options)


def optional_file(source: PathLike, file_name: str, **options: Any) -> Path | None:
    """None too when offline, where the cache cannot tell whether the repository has the file."""
    try:
        return locate_file(source, file_name, **options)
    except NotFoundError:
        return None


def adapter_base(source: PathLike, **options: Any) -> tuple[str, dict[str, Any]] | None:
    """For a peft adapter, the name and Hub options of the model that it adapts."""
    if os.path.isfile(source) or not (path := optional_file(source, ADAPTER_CONFIG, **options)):
        return None
    config = read_json(path)
    if not (base := config.get("base_model_name_or_path")):
        raise NotFoundError(f"{path} names no base model; set its base_model_name_or_path")
    # peft stores the name as it was typed, so a relative one may be from a folder above the adapter.
    above = Path(source).resolve().parents if os.path.isdir(source) and not os.path.exists(base) else ()
    base = next((str(parent / base) for parent in above if (parent / base).is_dir()), base)
    kept = {key: value for key, value in options.items() if key not in ("revision", "subfolder")}
    return base, kept | hub_options({"revision": config.get("revision")})
