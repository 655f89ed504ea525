"""Tells a file's format, by its content where its name says nothing, and opens it as a table."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, zip_longest

from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset, open_columnar
from myt5_hf.files.conll import looks_tagged, open_tagged
from myt5_hf.files.delimited import is_workbook, open_delimited, open_spreadsheet
from myt5_hf.files.json_tables import is_object, is_one_document, open_json_document, open_json_lines
from myt5_hf.files.records import JSON_LINES_SUFFIXES, TABLE_SUFFIXES
from myt5_hf.files.streams import (
    ARROW,
    PARQUET,
    ZIP,
    PathLike,
    binary_format,
    display_name,
    format_suffix,
    open_binary,
    refusal,
)
from myt5_hf.files.table import ReadOptions, Rows, Table, is_column_word
from myt5_hf.files.text import OnError, numbered_lines, report, sample_lines

JSON_LINES, JSON, DELIMITED, SPREADSHEET, TAGGED, TEXT = "JSON Lines", "JSON", "a table", "xlsx", "tagged text", "text"
TAGGED_SUFFIXES = (".conll", ".conllu", ".iob", ".iob2", ".bio", ".bmes", ".ner")
FORMAT_SUFFIXES = (
    *JSON_LINES_SUFFIXES,
    *TABLE_SUFFIXES,
    *TAGGED_SUFFIXES,
    *(".txt", ".text", ".tab", ".parquet", ".pq", ".arrow", ".feather", ".xlsx", ".xlsm", ".xls", ".ods", ".zip"),
    *(".xml", ".tmx", ".sgm", ".pkl"),
)


def detect_format(path: PathLike, encoding: str | None = None) -> str:
    """Raises for a format that cannot be read, naming it."""
    if is_saved_dataset(path):
        return ARROW
    name, suffix = display_name(path), format_suffix(path)
    with open_binary(path) as stream:
        kind = binary_format(stream.read(512))
    if kind == ZIP and is_workbook(path):
        return SPREADSHEET
    if kind in (PARQUET, ARROW):
        return kind
    if kind:
        zipped = {".ods": "an OpenDocument spreadsheet", ".docx": "a Word document"}.get(suffix, "a zip archive")
        raise refusal(name, zipped if kind == ZIP else kind)
    opening = sample_lines(path, encoding)
    filled = [line for line in opening if line.strip()]
    first = filled[0].strip() if filled else ""
    if first.lower().startswith(("<?xml", "<tmx", "<!doctype", "<refset", "<srcset")) and suffix != ".txt":
        raise refusal(name, "XML or HTML")
    if suffix in JSON_LINES_SUFFIXES or _starts_as_json(first, filled):
        return JSON if is_one_document(opening) else JSON_LINES
    if suffix in TAGGED_SUFFIXES or looks_tagged(path, opening):
        return TAGGED
    return DELIMITED if suffix in (*TABLE_SUFFIXES, ".tab") or _has_columns(filled) else TEXT


def _starts_as_json(first: str, filled: list[str]) -> bool:
    start = "".join("".join(filled[:3]).split())
    return is_object(first) or (
        start.startswith(('{"', '[{"')) and (len(filled) == 1 or len(first) < 3 or first[0] == "[")
    )


def _has_columns(lines: list[str]) -> bool:
    """Prose has the odd tab and many commas, so a comma counts only in a header."""
    if not lines:
        return False
    tabs, count = Counter(line.count("\t") for line in lines).most_common(1)[0]
    headed = (len(cells := lines[0].split(mark)) > 1 and all(map(is_column_word, cells)) for mark in ",;|")
    return (tabs > 0 and count >= 0.8 * len(lines)) or any(headed)


def open_table(path: PathLike, kind: str, reading: ReadOptions, expected: Sequence[str] = ()) -> Table:
    """`kind` is from `detect_format`. `expected` are column names by which a header is known for certain."""
    if reading.config and kind != SPREADSHEET:
        raise MyT5Error(f"--config is for a data set on the Hub or a spreadsheet, and {display_name(path)} is {kind}")
    if kind == TEXT:
        return open_lines(path, reading)
    if kind == TAGGED:
        return open_tagged(path, reading)
    if kind in (DELIMITED, SPREADSHEET):
        return (open_delimited if kind == DELIMITED else open_spreadsheet)(path, reading, expected)
    if kind in (PARQUET, ARROW):
        return with_languages_as_columns(open_columnar(path, kind))
    return with_languages_as_columns((open_json_document if kind == JSON else open_json_lines)(path, reading))


def open_lines(path: PathLike, reading: ReadOptions) -> Table:
    def rows(on_error: OnError | None) -> Rows:
        return ((number, {"text": line}) for number, line in numbered_lines(path, reading.encoding, on_error))

    return Table(display_name(path), TEXT, ["text"], rows)


def with_languages_as_columns(table: Table) -> Table:
    """Spreads `{"translation": {"en": ..., "yor": ...}}` out into a column for each language."""
    if "translation" not in table.columns:
        return table
    nested = table.rows
    first = next(nested(lambda error: None), (0, {}))[1].get("translation")
    if isinstance(first, dict):
        table.columns = [*first, *(name for name in table.columns if name != "translation" and name not in first)]
        table.by_language = True
        table.rows = lambda on_error: (
            (number, record | (record["translation"] if isinstance(record.get("translation"), dict) else {}))
            for number, record in nested(on_error)
        )
    return table


def open_aligned(files: Mapping[str, PathLike], reading: ReadOptions) -> Table:
    """Text files whose lines belong together, each as a column. Blank lines at a file's end do not count."""
    names = list(map(display_name, files.values()))

    def rows(on_error: OnError | None) -> Rows:
        faults: dict[int, MyT5Error] = {}
        columns = (_every_line(path, reading.encoding, faults) for path in files.values())
        for number, lines in enumerate(zip_longest(*columns), 1):
            if None in lines and any(line and line.strip() for line in lines):
                counts = (sum(1 for _ in _every_line(path, reading.encoding, {})) for path in files.values())
                listed = ", ".join(f"{name} has {count} lines" for name, count in zip(names, counts, strict=True))
                raise MyT5Error(f"parallel files differ in length: {listed}")
            if number in faults:
                report(faults.pop(number), on_error)
            elif None not in lines:
                yield number, dict(zip(files, lines, strict=True))

    shown = ", ".join([names[0], *map(os.path.basename, names[1:])])
    return Table(shown, "aligned text", list(files), rows, by_language=True)


def _every_line(path: PathLike, encoding: str | None, faults: dict[int, MyT5Error]) -> Iterator[str]:
    """An undecodable line keeps its place, or all after it would be paired wrongly."""
    waiting: list[MyT5Error] = []
    number = 0
    for _, line in chain(numbered_lines(path, encoding, waiting.append), [(0, None)]):
        while waiting:
            number += 1
            faults[number] = waiting.pop(0)
            yield "?"
        if line is not None:
            number += 1
            yield line
