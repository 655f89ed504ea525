"""Reads records: JSON, JSON Lines, CSV and TSV."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.streams import PathLike, display_name, format_suffix
from myt5_hf.inputs.text import MAX_LINE_CHARACTERS, OnError, numbered_lines, read_text, report

JSON_LINES_SUFFIXES = (".jsonl", ".json", ".ndjson")
TABLE_SUFFIXES = (".csv", ".tsv")
MAX_JSON_BYTES = 256 << 20
_LINES_BEFORE_HEADER = 10
Record = dict[str, Any]
_QUOTED = re.compile(r'"(?:[^"]|"")*"')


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


def read_table(path: PathLike, fields: Sequence[str], encoding: str | None = None) -> Iterator[tuple[int, Record]]:
    """Rows of a CSV or TSV file whose header names `fields`, or that has just those columns and no header."""
    lines = (line for _, line in numbered_lines(path, encoding))
    opening = list(islice(lines, _LINES_BEFORE_HEADER))
    skipped, delimiter = _find_header(opening, fields, "\t" if format_suffix(path) == ".tsv" else ",")
    header: list[str] | None = None
    for number, row in _rows(chain(opening[skipped:], lines), delimiter, skipped + 1, path):
        if header is None:
            header = [cell.strip().lower() for cell in row]
            if set(fields) <= set(header):
                if twice := [field for field in fields if header.count(field) > 1]:
                    raise MyT5Error(f"{path}, line {number}: two columns are named {twice[0]!r}")
                continue
            if len(row) != len(fields) or set(fields) & set(header):
                raise MyT5Error(f"{path}, line {number}: expected the columns {', '.join(fields)}; found {row[:6]}")
            header = list(fields)
        if any(row[len(header) :]) or not set(fields) <= set(header[: len(row)]):
            raise MyT5Error(f"{path}, line {number}: {len(row)} columns where {len(header)} are expected")
        yield number, dict(zip(header, row, strict=False))


def _find_header(opening: list[str], fields: Sequence[str], default: str) -> tuple[int, str]:
    """How many lines, such as a title, come before the header, and the delimiter."""
    for index, line in enumerate(opening):
        for delimiter in (default, "\t", ";", ",", "|"):
            if set(fields) <= {cell.strip(' "').lower() for cell in line.split(delimiter)}:
                return index, delimiter
    return 0, default


def _rows(lines: Iterator[str], delimiter: str, start: int, path: PathLike) -> Iterator[tuple[int, list[str]]]:
    csv.field_size_limit(MAX_LINE_CHARACTERS)
    if delimiter == "\t":
        yield from ((n, _tab_cells(line)) for n, line in enumerate(lines, start) if line.strip())
        return
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, strict=True, skipinitialspace=True)
    try:
        yield from ((reader.line_num + start - 1, row) for row in reader if "".join(row).strip())
    except csv.Error as error:
        raise MyT5Error(f"{path}, line {reader.line_num + start - 1}: not valid CSV ({error})") from None


def _tab_cells(line: str) -> list[str]:
    """In TSV a quote is text, unless a cell is quoted as a whole, as spreadsheets write it."""
    return [cell[1:-1].replace('""', '"') if _QUOTED.fullmatch(cell) else cell for cell in line.split("\t")]
