"""Writes data that is in memory to temporary files, so that it is read and checked just as files are."""

import json
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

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
# Makes a row of an item that is not a dict, or gives None if it is of the wrong kind.
_AsRow = Callable[[object], Row | None]

_VALID_KEY = re.compile(r"[^\W\d_][\w-]*")


def task_files(data: TaskData, may_be_texts: bool = False) -> AbstractContextManager[PathLike]:
    """Yields the path of a task's data, written to temporary files unless it is a path already."""
    if may_be_texts:
        return _as_files(data, lambda item: _document_row(item) or _example_row(item), "a text, a pair or a dict")
    return _as_files(data, _example_row, "a pair of input and target, or a dict")


def corpus_files(data: Corpus) -> AbstractContextManager[PathLike]:
    """Yields the path of a corpus, written to temporary files unless it is a path already."""
    return _as_files(data, _document_row, "a text, or a dict")


def parallel_files(data: ParallelText) -> AbstractContextManager[PathLike]:
    """Yields the path of parallel text, written to a temporary file unless it is a path already."""
    if isinstance(data, Mapping) and not any(map(is_table, data.values())):
        data = _translation_rows(data)
    return _as_files(data, lambda item: None, "a dict with a sentence for each language")


@contextmanager
def file_for_each_language(texts: Mapping[str, Iterable[str]]) -> Iterator[str]:
    """Writes each language's texts to a temporary file, and yields their path with `{language}` in it."""
    with tempfile.TemporaryDirectory(prefix="myt5-") as folder:
        for language, documents in texts.items():
            _write(documents, Path(folder, language), _document_row, "a text")
        yield os.path.join(folder, "{language}.jsonl")


def is_table(data: object) -> bool:
    """Tells whether this is a `Dataset` or a `DataFrame`. A column of one is not."""
    return hasattr(data, "column_names") or hasattr(data, "iterrows")


def texts_of(values: object, what: str) -> list[str]:
    """Returns an argument as a list of texts. `what` names it in the error if it is something else."""
    # Iterating a dict or a table would give its keys, and a set has no order.
    if isinstance(values, (str, bytes, Mapping, Set)) or is_table(values) or not isinstance(values, Iterable):
        raise MyT5Error(f"{what} must be a list of texts, not a {type(values).__name__}")
    texts = list(values)
    for index, text in enumerate(texts):
        if not isinstance(text, str):
            raise MyT5Error(f"item {index} of {what} is {text!r:.60}, which is not a string")
    return list(map(str, texts))  # NumPy has strings of its own


def _document_row(text: object) -> Row | None:
    if isinstance(text, str):
        return {"text": text}
    return None


def _example_row(pair: object) -> Row | None:
    if isinstance(pair, (tuple, list)) and len(pair) == 2:
        return {"input": pair[0], "target": pair[1]}
    return None


def _translation_rows(sentences: Mapping[str, object]) -> list[Row]:
    columns = {}
    for language, lines in sentences.items():
        columns[language] = texts_of(lines, f"the sentences of {language}")
    if len(set(map(len, columns.values()))) > 1:
        counts = ", ".join(f"{language} has {len(lines)}" for language, lines in columns.items())
        raise MyT5Error(f"parallel texts differ in length: {counts}")
    rows = zip(*columns.values(), strict=True)
    return [{"translation": dict(zip(columns, row, strict=True))} for row in rows]


@contextmanager
def _as_files(data: object, as_row: _AsRow, expected: str) -> Iterator[PathLike]:
    if isinstance(data, (str, os.PathLike)):
        yield data
        return
    with tempfile.TemporaryDirectory(prefix="myt5-") as temporary:
        folder = Path(temporary, "given")
        try:
            if isinstance(data, Mapping):
                _write_folder(data, folder, as_row, expected)
                yield folder
            else:
                yield _write(data, folder / "default", as_row, expected)
        except MyT5Error as error:
            # The temporary folder will be gone by the time that the message is read.
            error.args = (str(error).replace(temporary + os.sep, ""),)
            raise


def _write_folder(data: Mapping[object, object], folder: Path, as_row: _AsRow, expected: str) -> None:
    """Keys are splits or languages, and become the names that such files and folders would have."""
    if not data:
        raise MyT5Error("the data is an empty dict")
    for key, value in data.items():
        if not isinstance(key, str) or not _can_name_a_file(key):
            raise MyT5Error(f"{key!r} cannot name a split or a language; use a code such as `sw`")
        if isinstance(value, Mapping):
            _write_folder(value, folder / key, as_row, expected)
        else:
            _write(value, folder / key, as_row, expected)


def _can_name_a_file(key: str) -> bool:
    return bool(_VALID_KEY.fullmatch(key)) and not parse_name(key).is_shard and is_data(Path(key))


def _write(rows: object, stem: Path, as_row: _AsRow, expected: str) -> Path:
    """Writes one file, whose path is `stem` and the format's suffix."""
    if isinstance(rows, (str, bytes)) or not isinstance(rows, Iterable):
        raise MyT5Error(f"{stem} is a {type(rows).__name__}; give a list in which each item is {expected}")
    stem.parent.mkdir(parents=True, exist_ok=True)

    # Parquet keeps a Dataset's class labels, but would not apply its transform.
    dataset_format = getattr(rows, "format", None)
    if isinstance(dataset_format, dict) and dataset_format.get("type") != "custom" and hasattr(rows, "to_parquet"):
        path = Path(f"{stem}.parquet")
        rows.to_parquet(str(path))
        return path

    items = rows
    if hasattr(rows, "iterrows") and hasattr(rows, "to_dict"):
        items = rows.to_dict("records")  # iterating a DataFrame gives only its columns' names
    path = Path(f"{stem}.jsonl")
    with write_file(path) as file:
        for index, item in enumerate(items):
            row = item if isinstance(item, Mapping) else as_row(item)
            if row is None:
                raise MyT5Error(f"item {index} of {stem} is {item!r:.60}, and not {expected}")
            file.write(json.dumps(dict(row), default=_for_json).encode() + b"\n")
    return path


def _for_json(value: object) -> object:
    """What JSON cannot hold becomes null, so that it is refused if it is read, and harmless if not."""
    if hasattr(value, "tolist"):
        return value.tolist()
    return None
