"""Streams documents from text files, JSON Lines and `datasets` sources."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from myt5_hf.errors import MyT5Error, NotFoundError, require
from myt5_hf.inputs.records import JSON_LINES_SUFFIXES, read_json_lines
from myt5_hf.inputs.streams import PathLike, format_suffix
from myt5_hf.inputs.text import OnError, numbered_lines


def read_documents(
    path: PathLike, text_field: str = "text", encoding: str | None = None, on_error: OnError | None = None
) -> Iterator[str]:
    """A line of text, or a field of a JSON line, is a document. Blank ones are left out."""
    if format_suffix(path) in JSON_LINES_SUFFIXES:
        texts = (record[text_field] for _, record in read_json_lines(path, [text_field], encoding, on_error))
    else:
        texts = (line for _, line in numbered_lines(path, encoding, on_error))
    return (text for text in texts if text and not text.isspace())


def matching_files(pattern: str) -> list[Path]:
    """The files of a name, a folder or a glob, in name order, without hidden ones."""
    matches = [pattern] if Path(pattern).exists() else glob.glob(pattern, recursive=True)
    files: list[Path] = []
    for match in map(Path, matches):
        if match.is_dir():
            files += (f for f in match.rglob("*") if not any(p[0] == "." for p in f.relative_to(match).parts))
        else:
            files.append(match)
    return sorted(file for file in set(files) if file.is_file())


@contextmanager
def _datasets(path: str, part: str | None) -> Iterator[Any]:
    require("datasets")
    import datasets

    try:
        yield datasets
    except (OSError, ValueError, KeyError) as error:
        raise NotFoundError(f"cannot read the dataset {path} ({part or 'default'}): {error}") from None


def stream_dataset(path: str, name: str | None, split: str, data_files: str | None = None) -> Any:
    with _datasets(path, name or data_files) as datasets:
        return datasets.load_dataset(path, name, split=split, data_files=data_files, streaming=True)


def dataset_bytes(path: str, name: str | None, split: str, data_files: str | None = None) -> float:
    """The size of a split's files as they are stored, without downloading them."""
    from fsspec import url_to_fs

    with _datasets(path, name or data_files) as datasets:
        files = datasets.load_dataset_builder(path, name, data_files=data_files).config.data_files[split]
        return sum(system.size(file) for system, file in map(url_to_fs, files))


def dataset_text(record: dict[str, Any], text_field: str, where: str) -> str:
    text = record.get(text_field)
    if not isinstance(text, str):
        raise MyT5Error(f"{where}: the field {text_field!r} is not text (the fields are {', '.join(record)})")
    return text
