"""Reads records whose fields are known beforehand. For files of any shape, see `formats`."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, display_name
from myt5_hf.files.text import OnError, numbered_lines, read_text, report

JSON_LINES_SUFFIXES = (".jsonl", ".json", ".ndjson")
TABLE_SUFFIXES = (".csv", ".tsv")
MAX_JSON_BYTES = 256 << 20
Record = dict[str, Any]


def parse_object(text: str, where: str) -> Record:
    try:
        value = json.loads(text)
    except RecursionError:
        raise MyT5Error(f"{where}: the JSON is nested too deeply") from None
    except ValueError as error:
        hint = "; expected objects, not an array of them" if text.lstrip().startswith("[") else ""
        raise MyT5Error(f"{where}: not valid JSON ({error}){hint}") from None
    if not isinstance(value, dict):
        raise MyT5Error(f"{where}: expected a JSON object, found {text.strip()[:40]!r}")
    return value


def read_json(path: PathLike) -> Record:
    return parse_object(read_text(path, MAX_JSON_BYTES), display_name(path))


def check_format(record: Record, newest: int, where: PathLike) -> Record:
    """Refuse a file of ours that a later release wrote in a later format."""
    version = record.get("format_version")
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise MyT5Error(f"{where} has format version {version!r}; this release reads up to {newest}: upgrade myt5-hf")
    return record


def check_text_fields(record: Record, fields: Sequence[str], where: str) -> Record:
    for field in fields:
        if field not in record:
            raise MyT5Error(f"{where}: no field {field!r} (it has {', '.join(map(repr, record)) or 'none'})")
        if not isinstance(record[field], str):
            raise MyT5Error(f"{where}: the field {field!r} must be text, not {str(record[field])[:40]}")
        try:
            record[field].encode()
        except UnicodeEncodeError as error:
            raise MyT5Error(f"{where}: {field!r} has a lone surrogate at position {error.start}") from None
    return record


def read_json_lines(
    path: PathLike, fields: Sequence[str], encoding: str | None = None, on_error: OnError | None = None
) -> Iterator[tuple[int, Record]]:
    """Line numbers and objects that have all `fields` as text."""
    for number, line in numbered_lines(path, encoding, on_error):
        if line.strip():
            where = f"{display_name(path)}, line {number}"
            try:
                record = check_text_fields(parse_object(line.lstrip("\ufeff"), where), fields, where)
            except MyT5Error as error:
                report(error, on_error)
            else:
                yield number, record


RESULTS_FILE = "results.json"
RESULTS_FORMAT_VERSION = 1
Result = dict[str, Any]


def result_header(kind: str) -> Result:
    return {"format_version": RESULTS_FORMAT_VERSION, "kind": kind}


def read_result(path: PathLike) -> Result:
    result = read_json(path)
    if "kind" not in result:
        raise MyT5Error(f"{path} is not a result of a myt5 command; write one with --output or --json")
    return check_format(result, RESULTS_FORMAT_VERSION, path)
