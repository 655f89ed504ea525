"""Reads JSON Lines, JSON arrays and SQuAD's nested JSON."""

import json
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import class_names
from myt5_hf.files.records import MAX_JSON_BYTES, Record, read_json, read_json_lines
from myt5_hf.files.streams import PathLike, display_name
from myt5_hf.files.table import ReadOptions, Rows, Table
from myt5_hf.files.text import OnError, numbered_lines, report

_SAMPLED_RECORDS = 20


def is_object(line: str) -> bool:
    try:
        return isinstance(json.loads(line), dict)
    except (ValueError, RecursionError):
        return False


def is_one_document(opening: list[str]) -> bool:
    """Whether these first lines are of one JSON value, rather than each of its own."""
    first, *others = [line.strip() for line in opening if line.strip()] or [""]
    if first.startswith("["):
        return not (others and first.endswith("]") and others[0].startswith(("[", "{")))
    return first.startswith("{") and bool(others) and not is_object(first) and not others[0].startswith("{")


def open_json_lines(path: PathLike, reading: ReadOptions) -> Table:
    def rows(on_error: OnError | None) -> Rows:
        return read_json_lines(path, (), reading.encoding, on_error)

    faults: list[MyT5Error] = []
    sample = [record for _, record in islice(rows(faults.append), _SAMPLED_RECORDS)]
    if faults and not sample:
        raise faults[0]
    if len(sample) == 1 and not faults and "target" not in sample[0] and _wrapped_list(sample[0]):
        return _table_of_document(path, sample[0])
    return Table(display_name(path), "JSON Lines", _keys(sample), rows, class_names=_class_names_beside(path))


def open_json_document(path: PathLike, reading: ReadOptions) -> Table:
    name, lines, size = display_name(path), [], 0
    for _, line in numbered_lines(path, reading.encoding):
        lines.append(line)
        if (size := size + len(line)) > MAX_JSON_BYTES:
            raise MyT5Error(f"{name} is one JSON value of over {MAX_JSON_BYTES >> 20} MiB; save it as JSON Lines")
    try:
        return _table_of_document(path, json.loads("\n".join(lines)))
    except RecursionError:
        raise MyT5Error(f"{name}: the JSON is nested too deeply") from None
    except json.JSONDecodeError as error:
        raise MyT5Error(f"{name}, line {error.lineno}: not valid JSON ({error.msg})") from None


def _wrapped_list(document: Record) -> list[Any] | None:
    """As in `{"version": 1, "data": [{...}]}`."""
    found = [document.get(key) for key in ("data", "examples", "rows", "records", "instances")]
    return next((value for value in found if value and isinstance(value, list) and isinstance(value[0], dict)), None)


def _table_of_document(path: PathLike, document: Any) -> Table:
    name, kind = display_name(path), "JSON array"
    records = document if isinstance(document, list) else _wrapped_list(document) or [document]
    if records and isinstance(records[0], dict) and "paragraphs" in records[0]:
        try:
            records, kind = list(_squad_questions(records)), "SQuAD JSON"
        except (KeyError, TypeError, AttributeError) as error:
            raise MyT5Error(f"{name} starts as SQuAD's JSON, but does not go on so ({error!r})") from None
    elif records and all(isinstance(record, str) for record in records):
        records = [{"text": record} for record in records]

    def rows(on_error: OnError | None) -> Rows:
        for number, record in enumerate(records, 1):
            if isinstance(record, dict):
                yield number, record
            else:
                report(MyT5Error(f"{name}, record {number}: expected a JSON object, found {record!r:.40}"), on_error)

    columns = _keys([record for _, record in islice(rows(lambda error: None), _SAMPLED_RECORDS)])
    if records and not columns:
        next(rows(None))
    return Table(name, kind, columns, rows, "record", class_names=_class_names_beside(path))


def _squad_questions(articles: list[Any]) -> Iterator[Record]:
    for article in articles:
        for paragraph in article["paragraphs"]:
            for entry in paragraph["qas"]:
                yield {
                    "question": entry["question"],
                    "title": article.get("title") or "",
                    "context": paragraph["context"],
                    "answers": [] if entry.get("is_impossible") else entry.get("answers"),
                }


def _keys(records: list[Record]) -> list[str]:
    return list({key: None for record in records for key in record})


def _class_names_beside(path: PathLike) -> dict[str, list[str]]:
    info = Path(path).with_name("dataset_info.json")
    return class_names(read_json(info).get("features") or {}) if info.is_file() else {}
