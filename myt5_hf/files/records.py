"""Reads JSON whose fields are known beforehand, such as our own results.

For users' files of any shape, see `formats`.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, display_name
from myt5_hf.files.text import OnError, numbered_lines, read_text, report

JSON_LINES_SUFFIXES = (".jsonl", ".json", ".ndjson")
TABLE_SUFFIXES = (".csv", ".tsv")
MAX_JSON_BYTES = 256 << 20
ADAPTER_CONFIG = "adapter_config.json"
RESULTS_FILE = "results.json"
RESULTS_FORMAT_VERSION = 1

Record = dict[str, Any]
Result = dict[str, Any]


def read_json(path: PathLike) -> Record:
    """Reads a file that holds one JSON object."""
    return parse_object(read_text(path, MAX_JSON_BYTES), display_name(path))


def read_json_lines(
    path: PathLike, fields: Sequence[str], encoding: str | None = None, on_error: OnError | None = None
) -> Iterator[tuple[int, Record]]:
    """Yields the number and object of each line. Every object must have all `fields` as text."""
    name = display_name(path)
    for number, line in numbered_lines(path, encoding, on_error):
        if not line.strip():
            continue
        where = f"{name}, line {number}"
        try:
            # Files that were joined by `cat` have byte-order marks in the middle.
            record = parse_object(line.lstrip("\ufeff"), where)
            check_text_fields(record, fields, where)
        except MyT5Error as error:
            report(error, on_error)
        else:
            yield number, record


def parse_object(text: str, where: str) -> Record:
    """Parses a JSON object. `where` begins the message of any error."""
    try:
        value = json.loads(text)
    except RecursionError:
        raise MyT5Error(f"{where}: the JSON is nested too deeply") from None
    except ValueError as error:
        message = f"{where}: not valid JSON ({error})"
        if text.lstrip().startswith("["):
            message += "; expected objects, not an array of them"
        raise MyT5Error(message) from None
    if not isinstance(value, dict):
        raise MyT5Error(f"{where}: expected a JSON object, found {text.strip()[:40]!r}")
    return value


def check_text_fields(record: Record, fields: Sequence[str], where: str) -> Record:
    """Returns the record, once it is sure that each of `fields` holds valid text."""
    for field in fields:
        try:
            check_text(field_value(record, field), field)
        except MyT5Error as error:
            raise MyT5Error(f"{where}: {error}") from None
    return record


def field_value(record: Record, field: str) -> object:
    """Returns a field's value. If it is missing, the error lists the fields that are there."""
    if field not in record:
        present = ", ".join(map(repr, record)) or "none"
        raise MyT5Error(f"no field {field!r} (it has {present})")
    return record[field]


def check_text(value: object, field: str) -> str:
    """Returns a field's value, once it is sure to be text that UTF-8 can hold."""
    if not isinstance(value, str):
        raise MyT5Error(f"the field {field!r} must be text, not {str(value)[:40]}")
    try:
        value.encode()
    except UnicodeEncodeError as error:
        raise MyT5Error(f"{field!r} has a lone surrogate at position {error.start}") from None
    return value


def result_header(kind: str) -> Result:
    """Returns the fields with which every result of a command begins."""
    return {"format_version": RESULTS_FORMAT_VERSION, "kind": kind}


def read_result(path: PathLike) -> Result:
    """Reads the result that a command saved."""
    result = read_json(path)
    if "kind" not in result:
        advice = "write one with --output or --json"
        raise MyT5Error(f"{path} is not a result of a myt5 command; {advice}")
    return check_format(result, RESULTS_FORMAT_VERSION, path)


def check_format(record: Record, newest: int, where: PathLike) -> Record:
    """Returns a record of ours, unless a later release wrote it in a later format."""
    version = record.get("format_version")
    if not isinstance(version, int) or not 1 <= version <= newest:
        raise MyT5Error(f"{where} has format version {version!r}; this release reads up to {newest}: upgrade myt5-hf")
    return record
