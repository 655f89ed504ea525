"""Remembers which Hub repository a local folder is a copy of, so that a card can name its base.

`myt5 pull` leaves a note in the folder. Other tools do not know that note, and may put new weights
beside it, so it counts only while a sample of the weights is unchanged.
"""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import check_format, read_json

ORIGIN_FILE = ".pulled_from.json"
ORIGIN_FORMAT_VERSION = 1

_SAMPLES = 256
_SAMPLE_BYTES = 1024
# The folder of a commit in huggingface_hub's cache.
_SNAPSHOT = re.compile(r"/models--([^/]+)/snapshots/[0-9a-f]{40}$")


def record_origin(folder: Path, weight_files: Iterable[str], repo: str) -> None:
    """Notes that the weights in `folder` are those of `repo`."""
    origin = {
        "format_version": ORIGIN_FORMAT_VERSION,
        "repo": repo,
        "weights": _sample_files(folder, weight_files),
    }
    write_json(folder / ORIGIN_FILE, origin)


def origin_of(folder: Path, weight_files: Iterable[str]) -> str | None:
    """The repository whose weights `folder` holds, or None if that is not known."""
    if snapshot := _SNAPSHOT.search(folder.resolve().as_posix()):
        return snapshot[1].replace("--", "/")
    path = folder / ORIGIN_FILE
    try:
        origin = check_format(read_json(path), ORIGIN_FORMAT_VERSION, path)
        if origin["weights"] == _sample_files(folder, weight_files):
            return origin["repo"]
    except (MyT5Error, OSError, KeyError):
        pass  # a missing or damaged note is no reason not to train
    return None


def _sample_files(folder: Path, names: Iterable[str]) -> str:
    """A digest of evenly spaced parts of the files, which is quick even for gigabytes."""
    digest = hashlib.sha256()
    for name in sorted(names):
        size = (folder / name).stat().st_size
        digest.update(f"{name} {size}".encode())
        with open(folder / name, "rb") as file:
            for sample in range(_SAMPLES):
                file.seek(size * sample // _SAMPLES)
                digest.update(file.read(_SAMPLE_BYTES))
    return digest.hexdigest()[:16]
