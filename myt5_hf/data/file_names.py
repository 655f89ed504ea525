"""Reads a split, a shard number and what is left over out of a file's or folder's name."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from myt5_hf.files.columnar import is_saved_dataset
from myt5_hf.files.formats import FORMAT_SUFFIXES
from myt5_hf.files.streams import PathLike, format_suffix, plain_name

SPLIT_NAMES = {"train": ("train",), "validation": ("validation", "dev", "valid", "val"), "test": ("test",)}
_RARER_NAMES = {"training": "train", "devel": "validation", "testa": "validation", "testb": "test", "devtest": "test"}
_SPLIT_OF_NAME = {name: split for split, names in SPLIT_NAMES.items() for name in names} | _RARER_NAMES
_SHARD = re.compile(r"(?:^|[._-])(?:(?:data[_-])?\d+-of-\d+(?:-[0-9a-f]{16})?|(?:part|shard|chunk)[_-]?\d+)$|^\d+$")
_NOT_DATA_NAMES = ("readme", "license", "licence", "dataset_info", "dataset_dict", "thumbs.db", "desktop.ini", "~$")
_NOT_DATA_SUFFIXES = (
    *(".md", ".rst", ".py", ".pyc", ".ipynb", ".sh", ".yaml", ".yml", ".toml", ".cfg", ".ini", ".log", ".lock"),
    *(".bak", ".orig", ".tmp", ".idx", ".md5", ".sha256", ".html", ".pdf", ".png", ".jpg", ".svg", ".bin", ".model"),
)


class Name(NamedTuple):
    split: str | None
    """`train`, `validation`, `test`, or the one asked for."""
    word: str
    """The split as the name has it."""
    rest: str
    is_shard: bool


def canonical_split(name: str) -> str:
    return _SPLIT_OF_NAME.get(name.lower(), name)


def stem(path: PathLike) -> str:
    """The name without the suffixes of its format and compression."""
    name = plain_name(path)
    return os.path.splitext(name)[0] if format_suffix(path) in FORMAT_SUFFIXES else name


def parse_name(name: str, asked: str | None = None) -> Name:
    """`asked` is a split that counts even if it is none of the usual ones."""
    whole = _SHARD.sub("", name)
    words = [*([re.escape(asked)] if asked else []), *_SPLIT_OF_NAME]
    found = re.search(rf"(?:^|[._ -])({'|'.join(words)})(?=$|[._ -])", whole, re.IGNORECASE)
    if not found:
        return Name(None, "", whole, whole != name)
    rest = (whole[: found.start()] + whole[found.end() :]).strip("._ -")
    return Name(canonical_split(found[1]), found[1], rest, whole != name)


def is_data(path: Path) -> bool:
    return not path.name.lower().startswith(_NOT_DATA_NAMES) and format_suffix(path) not in _NOT_DATA_SUFFIXES


def list_files(folder: Path, depth: int) -> list[Path]:
    """In name order, without hidden ones. A `save_to_disk` folder counts as one file."""
    files: list[Path] = []
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith((".", "__MACOSX")):
            continue
        if entry.is_file() or is_saved_dataset(entry):
            files.append(entry)
        elif entry.is_dir() and depth > 1:
            files += list_files(entry, depth - 1)
    return files
