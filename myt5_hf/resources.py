"""Finds the inventory, recipes and templates that ship with the package."""

import os
from pathlib import Path


def resource_path(relative: str) -> Path:
    """`relative` is a path from the repository's root; a wheel keeps the same tree under `_data`."""
    package = Path(__file__).parent
    installed = package / "_data"
    return (installed if installed.is_dir() else package.parent) / relative


def cache_folder(name: str) -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "myt5-hf" / name
