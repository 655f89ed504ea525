"""Writes data that is in memory to temporary files, so that it is read and checked just as files are."""

import json
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from myt5_hf.data.file_names import is_data, parse_name
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_file
from myt5_hf.files.streams import PathLike

Row = Mapping[str, object]
# A `datasets.Dataset` is such an iterable of rows, and a `DatasetDict` a mapping of them.
Examples = Iterable[Sequence[str] | Row]
Documents = Iterable[str | Row]
TaskData = PathLike | Examples | Mapping[str, Examples | Mapping[str, Examples]]
Corpus = PathLike | Documents | Mapping[str, Documents]
ParallelText = PathLike | Mapping[str, Sequence[str]] | Iterable[Row]


def task_files(data: TaskData) -> AbstractContextManager[PathLike]:
    return _as_files(data, _example, "a pair of input and target, or a dict")


def corpus_files(data: Corpus) -> AbstractContextManager[PathLike]:
    return _as_files(data, _document, "a text, or a dict")


def parallel_files(data: ParallelText) -> AbstractContextManager[PathLike]:
    if isinstance(data, Mapping) and not any(map(is_table, data.values())):
        columns = {language: texts_of(lines, f"the sentences of {language}") for language, lines in data.items()}
        if len(set(map(len, columns.values()))) > 1:
            counts = ", ".join(f"{language} has {len(lines)}" for language, lines in columns.items())
            raise MyT5Error(f"parallel texts differ in length: {counts}")
        data = [{"translation": dict(zip(columns, row, strict=True))} for row in zip(*columns.values(), strict=True)]
    return _as_files(data, lambda row: None, "a dict with a sentence for each language")


@contextmanager
def file_for_each_language(texts: Mapping[str, Iterable[str]]) -> Iterator[str]:
    """A path with `{language}` in it, as an inventory's source has."""
    with tempfile.TemporaryDirectory(prefix="myt5-") as folder:
        for language, documents in texts.items():
            _write(documents, Path(folder, language), _document, "a text")
        yield os.path.join(folder, "{language}.jsonl")


def is_table(data: object) -> bool:
    """A `Dataset` or a `DataFrame`, but not a column of one."""
    return hasattr(data, "column_names") or hasattr(data, "iterrows")


def texts_of(values: object, what: str) -> list[str]:
    if isinstance(values, (str, bytes, Mapping)) or is_table(values) or not isinstance(values, Iterable):
        raise MyT5Error(f"{what} must be a list of texts, not a {type(values).__name__}")
    texts = list(values)
    for index, text in enumerate(texts):
        if not isinstance(text, str):
            raise MyT5Error(f"item {index} of {what} is {text!r:.60}, and no text")
    return texts


def _document(text: object) -> Row | None:
    return {"text": text} if isinstance(text, str) else None


def _example(pair: object) -> Row | None:
    return {"input": pair[0], "target": pair[1]} if isinstance(pair, (tuple, list)) and len(pair) == 2 else None


@contextmanager
def _as_files(data: Any, as_row: Callable[[object], Row | None], expected: str) -> Iterator[PathLike]:
    if isinstance(data, (str, os.PathLike)):
        yield data
        return
    with tempfile.TemporaryDirectory(prefix="myt5-") as temporary:
        folder = Path(temporary, "given")
        try:
            files = [_write(rows, path, as_row, expected) for path, rows in _parts(data, folder)]
            yield folder if isinstance(data, Mapping) else files[0]
        except MyT5Error as error:  # the files will be gone by the time that it is read
            error.args = (str(error).replace(temporary + os.sep, ""),)
            raise


def _parts(data: object, folder: Path) -> Iterator[tuple[Path, object]]:
    """Keys are splits or languages, and become the names that such files would have."""
    if not isinstance(data, Mapping):
        yield folder / "default", data
        return
    if not data:
        raise MyT5Error("the data is an empty dict")
    for key, value in data.items():
        named = isinstance(key, str) and re.fullmatch(r"[^\W\d_][\w-]*", key) and not parse_name(key).is_shard
        if not named or not is_data(Path(key)):
            raise MyT5Error(f"{key!r} cannot name a split or a language; use a code such as `sw`")
        yield from _parts(value, folder / key) if isinstance(value, Mapping) else [(folder / key, value)]


def _write(rows: Any, stem: Path, as_row: Callable[[object], Row | None], expected: str) -> Path:
    if isinstance(rows, (str, bytes)) or not hasattr(rows, "__iter__"):
        raise MyT5Error(f"{stem} is a {type(rows).__name__}; give a list in which each item is {expected}")
    stem.parent.mkdir(parents=True, exist_ok=True)
    # Parquet keeps a Dataset's class labels, but would pass over a transform.
    if isinstance(form := getattr(rows, "format", None), dict) and form.get("type") != "custom":
        rows.to_parquet(str(path := Path(f"{stem}.parquet")))
        return path
    if hasattr(rows, "iterrows"):  # iterating a DataFrame gives only its columns' names
        rows = rows.to_dict("records")
    with write_file(path := Path(f"{stem}.jsonl")) as file:
        for index, item in enumerate(rows):
            if (row := item if isinstance(item, Mapping) else as_row(item)) is None:
                raise MyT5Error(f"item {index} of {stem} is {item!r:.60}, and not {expected}")
            file.write(json.dumps(dict(row), default=_plain).encode() + b"\n")
    return path


def _plain(value: object) -> object:
    """What JSON cannot hold becomes null, so that it is refused if it is read, and harmless if not."""
    return value.tolist() if hasattr(value, "tolist") else None
