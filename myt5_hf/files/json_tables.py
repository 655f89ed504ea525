"""Reads JSON Lines, JSON arrays and SQuAD's nested JSON as tables."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import class_names
from myt5_hf.files.records import MAX_JSON_BYTES, Record, read_json, read_json_lines
from myt5_hf.files.streams import PathLike, display_name
from myt5_hf.files.table import ReadOptions, Rows, Table
from myt5_hf.files.text import OnError, ignore_error, numbered_lines, report

_SAMPLED_RECORDS = 20
# The keys under which an object may hold the records, as in `{"version": 1, "data": [{...}]}`.
_WRAPPER_KEYS = ("data", "examples", "rows", "records", "instances")
_WRAPPED_RECORDS = re.compile(rf'"(?:{"|".join(_WRAPPER_KEYS)})"\s*:\s*\[\s*{{')


def open_json_lines(path: PathLike, reading: ReadOptions) -> Table:
    """Opens a file with an object on each line. Its columns are the keys of the first objects."""

    def rows(on_error: OnError | None) -> Rows:
        return read_json_lines(path, (), reading.encoding, on_error)

    _refuse_huge_document(path, reading)
    faults: list[MyT5Error] = []
    sample = _sample(rows(faults.append))
    if faults and not sample:
        raise faults[0]
    is_only_line = len(sample) == 1 and not faults
    if is_only_line and "target" not in sample[0] and _wrapped_records(sample[0]):
        return _table_of_document(path, sample[0])
    labels = _class_names_beside(path)
    return Table(display_name(path), "JSON Lines", _keys(sample), rows, class_names=labels)


def open_json_document(path: PathLike, reading: ReadOptions) -> Table:
    """Opens a file that is one JSON value. It is read into memory whole."""
    name = display_name(path)
    lines = []
    size = 0
    for _, line in numbered_lines(path, reading.encoding):
        lines.append(line)
        size += len(line)
        if size > MAX_JSON_BYTES:
            raise _too_large(path)
    try:
        return _table_of_document(path, json.loads("\n".join(lines)))
    except RecursionError:
        raise MyT5Error(f"{name}: the JSON is nested too deeply") from None
    except json.JSONDecodeError as error:
        raise MyT5Error(f"{name}, line {error.lineno}: not valid JSON ({error.msg})") from None


def _refuse_huge_document(path: PathLike, reading: ReadOptions) -> None:
    """`{"data": [...]}` on one line looks like JSON Lines, and parsing it takes many times its size."""
    lines = (line for _, line in numbered_lines(path, reading.encoding, ignore_error))
    first = next((line for line in lines if line and not line.isspace()), "")
    if len(first) > MAX_JSON_BYTES and _WRAPPED_RECORDS.search(first):
        raise _too_large(path)


def _too_large(path: PathLike) -> MyT5Error:
    limit = f"{MAX_JSON_BYTES >> 20} MiB"
    return MyT5Error(f"{display_name(path)} is one JSON value of over {limit}; save it as JSON Lines")


def is_one_document(opening: list[str]) -> bool:
    """Tells whether a file's first lines belong to one JSON value, and are not JSON Lines."""
    filled = [line.strip() for line in opening if line.strip()]
    if len(filled) < 2:
        return "".join(filled).startswith("[")
    first, second = filled[:2]
    if first.startswith("["):
        is_line_of_its_own = first.endswith("]") and second.startswith(("[", "{"))
        return not is_line_of_its_own
    return first.startswith("{") and not is_object(first) and not second.startswith("{")


def is_object(line: str) -> bool:
    """Tells whether a line is a whole JSON object."""
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False


def _table_of_document(path: PathLike, document: Record | list[Record]) -> Table:
    name = display_name(path)
    kind = "JSON array"
    records = document if isinstance(document, list) else _wrapped_records(document) or [document]
    if records and isinstance(records[0], dict) and "paragraphs" in records[0]:
        kind = "SQuAD JSON"
        try:
            records = list(_squad_questions(records))
        except (KeyError, TypeError, AttributeError) as error:
            raise MyT5Error(f"{name} starts as SQuAD's JSON, but then differs from it ({error!r})") from None
    elif all(isinstance(record, str) for record in records):
        records = [{"text": record} for record in records]

    def rows(on_error: OnError | None) -> Rows:
        for number, record in enumerate(records, 1):
            if isinstance(record, dict):
                yield number, record
            else:
                problem = f"expected a JSON object, found {record!r:.40}"
                report(MyT5Error(f"{name}, record {number}: {problem}"), on_error)

    columns = _keys(_sample(rows(ignore_error)))
    if records and not columns:
        next(rows(None))  # raises the first record's error
    return Table(name, kind, columns, rows, "record", class_names=_class_names_beside(path))


def _wrapped_records(document: Record) -> list[Record] | None:
    for key in _WRAPPER_KEYS:
        value = document.get(key)
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return value
    return None


def _squad_questions(articles: Iterable[Record]) -> Iterator[Record]:
    for article in articles:
        for paragraph in article["paragraphs"]:
            for entry in paragraph["qas"]:
                yield {
                    "question": entry["question"],
                    "title": article.get("title") or "",
                    "context": paragraph["context"],
                    "answers": [] if entry.get("is_impossible") else entry.get("answers"),
                }


def _sample(rows: Rows) -> list[Record]:
    return [record for _, record in islice(rows, _SAMPLED_RECORDS)]


def _keys(records: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(key for record in records for key in record))


def _class_names_beside(path: PathLike) -> dict[str, list[str]]:
    """JSON holds class labels as numbers. `datasets` may have left their names in a file beside it."""
    info = Path(path).with_name("dataset_info.json")
    if not info.is_file():
        return {}
    return class_names(read_json(info).get("features") or {})
