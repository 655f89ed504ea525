"""Lists the files of a folder, and takes a name apart into its split, its shard number and the rest."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from myt5_hf.files.columnar import is_saved_dataset
from myt5_hf.files.formats import FORMAT_SUFFIXES
from myt5_hf.files.streams import PathLike, format_suffix, plain_name

SPLIT_NAMES = {
    "train": ("train",),
    "validation": ("validation", "dev", "valid", "val"),
    "test": ("test",),
}
_RARER_NAMES = {
    "training": "train",
    "devel": "validation",
    "testa": "validation",
    "testb": "test",
    "devtest": "test",
}
_SPLIT_OF_NAME = {name: split for split, names in SPLIT_NAMES.items() for name in names} | _RARER_NAMES
SPLIT_WORDS = tuple(_SPLIT_OF_NAME)

_SHARD = re.compile(
    r"""
    (?:^|[._-]) (?:data[_-])? \d+-of-\d+ (?:-[0-9a-f]{16})? $  # as the Hub has them
    | (?:^|[._-]) (?:part|shard|chunk) [_-]? \d+ $
    | ^\d+$
    """,
    re.VERBOSE,
)
# `ref`, `ref0`, `ref.1`, `reference_2`, `refA`
_REFERENCE = re.compile(r"(?:^|(?<=[._-]))(?i:ref(?:erence)?)(?:[._ -]?(?P<mark>\d+|[A-Z]))?$")
# How the names begin of files that nobody means as data.
_NOT_DATA_NAMES = ("readme", "license", "licence", "dataset_info", "dataset_dict", "thumbs.db", "desktop.ini", "~$")
_NOT_DATA_SUFFIXES = (
    *(".md", ".rst", ".py", ".pyc", ".ipynb", ".sh", ".yaml", ".yml", ".toml", ".cfg", ".ini", ".log", ".lock"),
    *(".bak", ".orig", ".tmp", ".idx", ".md5", ".sha256", ".html", ".pdf", ".png", ".jpg", ".svg", ".bin", ".model"),
)


class Name(NamedTuple):
    """The parts of a file's or folder's name."""

    split: str | None
    """`train`, `validation`, `test`, or the one asked for."""
    word: str
    """The split as the name has it."""
    rest: str
    """The name without its split and shard number."""
    is_shard: bool


def canonical_split(name: str) -> str:
    """Returns a split's usual name: `validation` for `dev`. An unknown name stays as it is."""
    return _SPLIT_OF_NAME.get(name.lower(), name)


def stem(path: PathLike) -> str:
    """Returns the name without the suffixes of its format and compression."""
    name = plain_name(path)
    if format_suffix(path) in FORMAT_SUFFIXES:
        return os.path.splitext(name)[0]
    return name


def parse_name(name: str, asked: str | None = None) -> Name:
    """Takes a name apart. `asked` is a split that counts even if it is none of the usual ones."""
    unsharded = _SHARD.sub("", name)
    is_shard = unsharded != name
    words = list(_SPLIT_OF_NAME)
    if asked:
        words.insert(0, re.escape(asked))
    found = re.search(rf"(?:^|[._ -])({'|'.join(words)})(?=$|[._ -])", unsharded, re.IGNORECASE)
    if not found:
        return Name(None, "", unsharded, is_shard)
    rest = unsharded[: found.start()] + unsharded[found.end() :]
    return Name(canonical_split(found[1]), found[1], rest.strip("._ -"), is_shard)


def reference_suffix(name: str) -> str:
    """Returns the end of a name that makes it a reference, such as `ref.0` of `dev.ref.0`, or an empty text."""
    found = _REFERENCE.search(name)
    return found[0] if found else ""


def references_among(names: Iterable[str]) -> list[str]:
    """Returns the names that are nothing but a reference's, in their order: `ref`, `ref2`, `ref10`."""
    marks = {found[0]: found["mark"] or "" for found in map(_REFERENCE.fullmatch, names) if found}
    return sorted(marks, key=lambda name: (len(marks[name]), marks[name]))


def is_data(path: Path) -> bool:
    """Tells whether a file may be data, and is no README, script, backup or the like."""
    return not _has_reserved_name(path) and format_suffix(path) not in _NOT_DATA_SUFFIXES


def skipped_for_suffix(paths: list[Path]) -> dict[str, str]:
    """Returns the files that only their suffix keeps from being data, each with the reason for a summary."""
    skipped = {}
    for path in paths:
        if is_data(path) or _has_reserved_name(path):
            continue
        suffix = format_suffix(path)
        if suffix == ".bak":
            skipped[str(path)] = ".bak is treated as a backup; if it is Bashkir, rename it to end in .bak_Cyrl"
        else:
            skipped[str(path)] = f"{suffix} files are not data"
    return skipped


def _has_reserved_name(path: Path) -> bool:
    return path.name.lower().startswith(_NOT_DATA_NAMES)


def list_files(folder: Path, depth: int, too_deep: list[Path] | None = None) -> list[Path]:
    """Lists the files down to `depth` levels, in name order, without hidden ones.

    A `save_to_disk` folder counts as one file. Folders that are not entered are added to `too_deep`.
    """
    files: list[Path] = []
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith((".", "__MACOSX")):
            continue
        if entry.is_file() or is_saved_dataset(entry):
            files.append(entry)
        elif entry.is_dir() and depth > 1:
            files += list_files(entry, depth - 1, too_deep)
        elif entry.is_dir() and too_deep is not None:
            too_deep.append(entry)
    return files
