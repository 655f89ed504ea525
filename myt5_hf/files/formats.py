"""Tells a file's format, by its content where its name says nothing, and opens it as a table."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest

from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset, open_columnar
from myt5_hf.files.conll import looks_tagged, open_tagged
from myt5_hf.files.conllu import CONLLU, open_conllu
from myt5_hf.files.delimited import open_delimited
from myt5_hf.files.json_tables import is_object, is_one_document, open_json_document, open_json_lines
from myt5_hf.files.pair_lines import PAIR_LAYOUTS, open_pair_lines
from myt5_hf.files.records import JSON_LINES_SUFFIXES, TABLE_SUFFIXES
from myt5_hf.files.refused_formats import XLIFF, refusal_by_name
from myt5_hf.files.spreadsheets import is_workbook, open_spreadsheet
from myt5_hf.files.streams import (
    ARROW,
    PARQUET,
    ZIP,
    PathLike,
    binary_format_of,
    display_name,
    format_suffix,
    refusal,
)
from myt5_hf.files.table import ReadOptions, Rows, Table, is_column_word
from myt5_hf.files.text import OnError, numbered_lines, report, sample_lines
from myt5_hf.files.tmx import TMX, open_tmx, xml_root

# The formats, beside those that are imported, as messages name them.
JSON_LINES = "JSON Lines"
JSON = "JSON"
DELIMITED = "a table"
SPREADSHEET = "xlsx"
TAGGED = "tagged text"
TEXT = "text"

TEXT_SUFFIXES = (".txt", ".text")
TAGGED_SUFFIXES = (".conll", ".conllu", ".iob", ".iob2", ".bio", ".bmes", ".ner")
# Every suffix that names a format, even one that cannot be read. Any other may be a language.
FORMAT_SUFFIXES = (
    *JSON_LINES_SUFFIXES,
    *TABLE_SUFFIXES,
    *TAGGED_SUFFIXES,
    *TEXT_SUFFIXES,
    *(".tab", ".parquet", ".pq", ".arrow", ".feather", ".xlsx", ".xlsm", ".xls", ".ods"),
    *(".zip", ".xml", ".tmx", ".sgm", ".pkl"),
)
_ZIPPED_FORMATS = {".ods": "an OpenDocument spreadsheet", ".docx": "a Word document"}
_XML_STARTS = ("<?xml", "<tmx", "<!doctype", "<refset", "<srcset")


def detect_format(path: PathLike, encoding: str | None = None) -> str:
    """Returns a file's format. For one that cannot be read, it raises an error that names it."""
    if is_saved_dataset(path):
        return ARROW
    binary = binary_format_of(path)
    if binary is None:
        return _text_format(path, sample_lines(path, encoding))
    if binary in (PARQUET, ARROW):
        return binary
    if binary == ZIP:
        if is_workbook(path):
            return SPREADSHEET
        binary = _ZIPPED_FORMATS.get(format_suffix(path), "a zip archive")
    raise refusal(display_name(path), binary)


def _text_format(path: PathLike, opening: list[str]) -> str:
    suffix = format_suffix(path)
    filled = [line for line in opening if line.strip()]
    first = next(iter(filled), "").strip()
    if suffix != ".txt":
        root = xml_root(opening)
        if root == "tmx":
            return TMX
        if root == "xliff":
            raise refusal_by_name(path, XLIFF)
        if first.lower().startswith(_XML_STARTS):
            raise refusal(display_name(path), "XML or HTML")
    if suffix in JSON_LINES_SUFFIXES or _starts_as_json(first, filled):
        return JSON if is_one_document(opening) else JSON_LINES
    if suffix in TAGGED_SUFFIXES or looks_tagged(path, opening):
        return TAGGED
    if suffix in (*TABLE_SUFFIXES, ".tab") or _has_columns(filled):
        return DELIMITED
    return TEXT


def _starts_as_json(first: str, filled: list[str]) -> bool:
    if is_object(first):
        return True
    without_spaces = "".join("".join(filled[:3]).split())
    if not without_spaces.startswith(('{"', '[{"')):
        return False
    # One long line, a bracket on a line of its own, or an array.
    return len(filled) == 1 or len(first) < 3 or first.startswith("[")


def _has_columns(lines: list[str]) -> bool:
    """Prose has the odd tab and many commas, so a comma counts only in a header."""
    if not lines:
        return False
    tabs, count = Counter(line.count("\t") for line in lines).most_common(1)[0]
    if tabs > 0 and count >= 0.8 * len(lines):
        return True
    for mark in ",;|":
        cells = lines[0].split(mark)
        if len(cells) > 1 and all(map(is_column_word, cells)):
            return True
    return False


def open_table(path: PathLike, kind: str, reading: ReadOptions, expected: Sequence[str] = ()) -> Table:
    """Opens a file of the format `kind`, which `detect_format` gives, or CoNLL-U, or a layout of pairs.

    `expected` are column names by which a header is known for certain.
    """
    if reading.config and kind != SPREADSHEET:
        raise MyT5Error(f"--config is for a dataset on the Hub or a spreadsheet, and {display_name(path)} is {kind}")
    if kind == TEXT:
        return open_lines(path, reading)
    if kind == TAGGED:
        return open_tagged(path, reading)
    if kind == CONLLU:
        return open_conllu(path, reading)
    if kind == TMX:
        return open_tmx(path, reading)
    if kind in PAIR_LAYOUTS:
        return open_pair_lines(path, kind, reading)
    if kind == DELIMITED:
        return open_delimited(path, reading, expected)
    if kind == SPREADSHEET:
        return open_spreadsheet(path, reading, expected)
    if kind in (PARQUET, ARROW):
        return with_languages_as_columns(open_columnar(path, kind))
    if kind == JSON:
        return with_languages_as_columns(open_json_document(path, reading))
    return with_languages_as_columns(open_json_lines(path, reading))


def open_lines(path: PathLike, reading: ReadOptions) -> Table:
    """Opens plain text as a table with the one column `text`."""

    def rows(on_error: OnError | None) -> Rows:
        for number, line in numbered_lines(path, reading.encoding, on_error):
            yield number, {"text": line}

    return Table(display_name(path), TEXT, ["text"], rows)


def with_languages_as_columns(table: Table) -> Table:
    """Spreads `{"translation": {"en": ..., "yor": ...}}` out into a column for each language."""
    if "translation" not in table.columns:
        return table
    languages = table.first_row().get("translation")
    if not isinstance(languages, dict):
        return table
    nested_rows = table.rows

    def rows(on_error: OnError | None) -> Rows:
        for number, record in nested_rows(on_error):
            if isinstance(record.get("translation"), dict):
                yield number, record | record["translation"]
            else:
                yield number, record

    others = [name for name in table.columns if name != "translation" and name not in languages]
    table.columns = [*languages, *others]
    table.by_language = True
    table.rows = rows
    return table


def open_aligned(files: Mapping[str, PathLike], reading: ReadOptions) -> Table:
    """Opens text files whose lines belong together, each as a column.

    Blank lines at a file's end do not count.
    """

    def rows(on_error: OnError | None) -> Rows:
        columns = [_lines_or_errors(path, reading.encoding) for path in files.values()]
        for number, lines in enumerate(zip_longest(*columns), 1):
            if None in lines:
                if any(line is not None and str(line).strip() for line in lines):
                    raise _unequal_lengths(files, reading.encoding)
                continue
            faults = [line for line in lines if isinstance(line, MyT5Error)]
            if faults:
                report(faults[0], on_error)
            else:
                yield number, dict(zip(files, lines, strict=True))

    first, *others = map(display_name, files.values())
    name = ", ".join([first, *map(os.path.basename, others)])
    return Table(name, "aligned text", list(files), rows, by_language=True)


def _lines_or_errors(path: PathLike, encoding: str | None) -> Iterator[str | MyT5Error]:
    """An undecodable line keeps its place as an error, or all after it would be paired wrongly."""
    faults: list[MyT5Error] = []
    for _, line in numbered_lines(path, encoding, faults.append):
        yield from faults
        faults.clear()
        yield line
    yield from faults


def _unequal_lengths(files: Mapping[str, PathLike], encoding: str | None) -> MyT5Error:
    lengths = []
    for path in files.values():
        count = sum(1 for _ in _lines_or_errors(path, encoding))
        lengths.append(f"{display_name(path)} has {count} lines")
    return MyT5Error(f"parallel files differ in length: {', '.join(lengths)}")
