"""Tells a file's format, by its content where its name says nothing, and opens it as a table.

Each format is one row of `FORMATS`, at the end.
"""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset, open_columnar
from myt5_hf.files.conll import looks_tagged, open_tagged
from myt5_hf.files.conllu import CONLLU, looks_like_conllu, open_conllu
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
_DELIMITED_SUFFIXES = (*TABLE_SUFFIXES, ".tab")
_UNREADABLE_SUFFIXES = (".xls", ".ods", ".zip", ".xml", ".sgm", ".pkl")
_ZIPPED_FORMATS = {".ods": "an OpenDocument spreadsheet", ".docx": "a Word document"}
_XML_STARTS = ("<?xml", "<tmx", "<!doctype", "<refset", "<srcset")


class Sample(NamedTuple):
    """What a file's format is told by."""

    path: PathLike
    binary: str | None
    """What its first bytes say, if it is not text."""
    opening: list[str]
    """Its first lines, if it is."""

    @property
    def suffix(self) -> str:
        """The suffix that names its format."""
        return format_suffix(self.path)

    @property
    def filled(self) -> list[str]:
        """The first lines, without blank ones."""
        return [line for line in self.opening if line.strip()]


@dataclass(frozen=True)
class Format:
    """One row of `FORMATS`."""

    name: str
    open: Callable[[PathLike, ReadOptions, Sequence[str]], Table]
    """Its last argument has the column names by which a header is known for certain."""
    suffixes: tuple[str, ...] = ()
    matches: Callable[[Sample], bool] | None = None
    """None if only a file's neighbours can tell, as for a pair on each line."""
    only_for_pairs: bool = False
    """Whether it is recognised only where pairs are wanted. Elsewhere a later row takes the file."""
    is_last_resort: bool = False
    """Whether a folder's files of this format are read only if it has no others."""


def detect_format(path: PathLike, encoding: str | None = None, *, wants_pairs: bool = False) -> str:
    """Returns a file's format. For one that cannot be read, it raises an error that names it."""
    binary = ARROW if is_saved_dataset(path) else binary_format_of(path)
    sample = Sample(path, binary, [] if binary else sample_lines(path, encoding))
    _refuse_unreadable(sample)
    rows = (row for row in FORMATS if wants_pairs or not row.only_for_pairs)
    return next(row.name for row in rows if row.matches and row.matches(sample))


def open_table(path: PathLike, kind: str, reading: ReadOptions, expected: Sequence[str] = ()) -> Table:
    """Opens a file of the format that is named `kind`.

    `expected` are column names by which a header is known for certain.
    """
    if reading.config and kind != SPREADSHEET:
        raise MyT5Error(f"--config is for a dataset on the Hub or a spreadsheet, and {display_name(path)} is {kind}")
    return next(row for row in FORMATS if row.name == kind).open(path, reading, expected)


def _refuse_unreadable(sample: Sample) -> None:
    name = display_name(sample.path)
    if sample.binary == ZIP and not is_workbook(sample.path):
        raise refusal(name, _ZIPPED_FORMATS.get(sample.suffix, "a zip archive"))
    if sample.binary not in (None, PARQUET, ARROW, ZIP):
        raise refusal(name, str(sample.binary))
    root = xml_root(sample.opening)
    if sample.suffix == ".txt" or root == "tmx":
        return
    if root == "xliff":
        raise refusal_by_name(sample.path, XLIFF)
    if "".join(sample.filled[:1]).strip().lower().startswith(_XML_STARTS):
        raise refusal(name, "XML or HTML")


def _is_json(sample: Sample) -> bool:
    return sample.suffix in JSON_LINES_SUFFIXES or _starts_as_json("".join(sample.filled[:1]).strip(), sample.filled)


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


def _plain(opener: Callable[[PathLike, ReadOptions], Table]) -> Callable[[PathLike, ReadOptions, Sequence[str]], Table]:
    """For a format that has no use for the expected names."""
    return lambda path, reading, _expected: opener(path, reading)


def _nested(
    opener: Callable[[PathLike, ReadOptions], Table],
) -> Callable[[PathLike, ReadOptions, Sequence[str]], Table]:
    """For a format whose records may hold a `translation`."""
    return lambda path, reading, _expected: with_languages_as_columns(opener(path, reading))


def _pair_format(layout: str) -> Format:
    return Format(layout, _plain(lambda path, reading: open_pair_lines(path, layout, reading)), is_last_resort=True)


# The first row that matches a file decides.
FORMATS = (
    Format(
        PARQUET,
        _nested(lambda path, _: open_columnar(path, PARQUET)),
        (".parquet", ".pq"),
        lambda sample: sample.binary == PARQUET,
    ),
    Format(
        ARROW,
        _nested(lambda path, _: open_columnar(path, ARROW)),
        (".arrow", ".feather"),
        lambda sample: sample.binary == ARROW,
    ),
    Format(SPREADSHEET, open_spreadsheet, (".xlsx", ".xlsm"), lambda sample: sample.binary == ZIP),
    Format(
        TMX,
        _plain(open_tmx),
        (".tmx",),
        lambda sample: sample.suffix != ".txt" and xml_root(sample.opening) == "tmx",
        is_last_resort=True,
    ),
    Format(JSON, _nested(open_json_document), (), lambda sample: _is_json(sample) and is_one_document(sample.opening)),
    Format(JSON_LINES, _nested(open_json_lines), JSON_LINES_SUFFIXES, _is_json),
    Format(TMX, _plain(open_tmx), (), lambda sample: xml_root(sample.opening) == "tmx", only_for_pairs=True),
    Format(
        CONLLU,
        _plain(open_conllu),
        (),
        lambda sample: looks_like_conllu(sample.path, sample.opening),
        only_for_pairs=True,
    ),
    Format(
        TAGGED,
        _plain(open_tagged),
        TAGGED_SUFFIXES,
        lambda sample: sample.suffix in TAGGED_SUFFIXES or looks_tagged(sample.path, sample.opening),
    ),
    Format(
        DELIMITED,
        open_delimited,
        _DELIMITED_SUFFIXES,
        lambda sample: sample.suffix in _DELIMITED_SUFFIXES or _has_columns(sample.filled),
    ),
    *map(_pair_format, PAIR_LAYOUTS),
    Format(TEXT, _plain(open_lines), TEXT_SUFFIXES, lambda sample: True),
)
FORMAT_SUFFIXES = (*(suffix for row in FORMATS for suffix in row.suffixes), *_UNREADABLE_SUFFIXES)
"""Every suffix that names a format, even one that cannot be read. Any other may be a language."""
LAST_RESORTS = frozenset(row.name for row in FORMATS if row.is_last_resort)
