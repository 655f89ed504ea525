"""Finds the files that ship with the package, and the folder of its caches."""

import os
from pathlib import Path


def resource_path(relative: str) -> Path:
    """Finds a shipped inventory, recipe or template by its path from the repository's root."""
    package = Path(__file__).parent
    in_wheel = package / "_data"  # a wheel keeps the same tree there
    if in_wheel.is_dir():
        return in_wheel / relative
    return package.parent / relative


def cache_folder(name: str) -> Path:
    """Gives the folder of one of our caches, which may not exist yet."""
    user_caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(user_caches, "myt5-hf", name)
