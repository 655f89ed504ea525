"""Reads CSV and TSV: finds the delimiter, any title and the header, and makes a table of the cells."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from myt5_hf.errors import MyT5Error
from myt5_hf.files.cells import Cells, CellSplitter, sampled_cells
from myt5_hf.files.streams import PathLike, display_name, format_suffix
from myt5_hf.files.table import Delimiting, ReadOptions, Rows, Table, Verdict, judge_first_row
from myt5_hf.files.text import OnError, report, sample_lines
from myt5_hf.languages import same_language

_DELIMITERS = "\t;,|"
_FORMAT_NAMES = {"\t": "TSV", ",": "CSV"}
# Excel reads a first line such as `sep=;` as the delimiter.
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?')
_LINES_BEFORE_HEADER = 10
_SAMPLED_ROWS = 200
_UNIQUE_COLUMNS = ("input", "target", "text", "prediction")


@dataclass
class _Dialect:
    delimiter: str
    title_lines: int = 0
    """How many lines come before the table."""


@dataclass
class _SampledRow:
    number: int
    cells: list[str]


def open_delimited(path: PathLike, reading: ReadOptions, expected: Sequence[str] = ()) -> Table:
    """Opens a CSV or TSV file. `expected` are column names by which a header is known for certain."""
    opening = sample_lines(path, reading.encoding)
    usual = "," if format_suffix(path) == ".csv" else "\t"
    dialect = _dialect_by_header(opening, _wanted_names(reading, expected), usual)
    if dialect is None:
        dialect = _dialect_by_shape(opening, usual, reading)

    splitter = CellSplitter(path, dialect.delimiter, reading, dialect.title_lines)
    kind = _FORMAT_NAMES.get(dialect.delimiter, f"CSV ({dialect.delimiter})")
    table = table_of_cells(display_name(path), kind, splitter.cells, reading, expected)
    table.notes = splitter.notes
    table.delimiting = Delimiting(dialect.delimiter, lambda: splitter.cells(None), splitter.may_enclose_cells)
    return table


def _wanted_names(reading: ReadOptions, expected: Sequence[str]) -> list[str]:
    """The lower-case names that a row must hold to be the header for certain."""
    if reading.header is False:
        return []
    return [name.lower() for name in _named_by_user(reading) or expected]


def _named_by_user(reading: ReadOptions) -> list[str]:
    return [name for name in reading.columns if not name.isdecimal()]


def _holds_all(row: Iterable[str], wanted: Sequence[str]) -> bool:
    cells = [cell.strip(' "').lower() for cell in row]
    return bool(wanted) and all(name in cells for name in wanted)


def _dialect_by_header(opening: list[str], wanted: Sequence[str], usual: str) -> _Dialect | None:
    for index, line in enumerate(opening[:_LINES_BEFORE_HEADER]):
        for delimiter in (usual, *_DELIMITERS):
            if _holds_all(line.split(delimiter), wanted):
                return _Dialect(delimiter, title_lines=index)
    return None


def _dialect_by_shape(opening: list[str], usual: str, reading: ReadOptions) -> _Dialect:
    """Takes the delimiter that gives most rows the same number of cells."""
    if opening and (declared := _DECLARED_DELIMITER.fullmatch(opening[0].strip(" "))):
        return _Dialect(declared[1], title_lines=1)
    evenness = {mark: _evenness(opening, mark, reading) for mark in (usual, *_DELIMITERS)}
    best = max(evenness, key=evenness.__getitem__)
    return _Dialect(best if evenness[best] > 0.5 else usual)


def _evenness(opening: list[str], delimiter: str, reading: ReadOptions) -> float:
    """The share of rows that have the most common width, or 0 if this delimiter makes no table."""
    widths: Counter[int] = Counter()
    with suppress(MyT5Error):  # the sample may end inside a cell
        for _, row in sampled_cells(opening, delimiter, reading.quotes):
            widths[len(row)] += 1
    width = max(widths, key=lambda width: (widths[width], width), default=1)
    by_chance = widths[width] == 1 and len(opening) >= 3
    if width == 1 or by_chance:
        return 0
    return widths[width] / widths.total()


def table_of_cells(
    name: str,
    kind: str,
    cells: Callable[[OnError | None], Cells],
    reading: ReadOptions,
    expected: Sequence[str],
) -> Table:
    """Makes a table of rows of cells, which may begin with a title and a header."""
    sample = _sample(cells)
    header = _find_header(name, sample, reading, _wanted_names(reading, expected))
    columns: list[str] = []
    first_number = 0
    if header is not None:
        columns = _column_names(name, header.cells)
        first_number = header.number + 1
    elif sample:
        columns = [str(index + 1) for index in range(len(sample[0].cells))]
    width = len(columns)

    def rows(on_error: OnError | None) -> Rows:
        for number, row in cells(on_error):
            if number < first_number:
                continue
            if len(row) > width and any(row[width:]):
                problem = f"{len(row)} columns where {width} are expected"
                report(MyT5Error(f"{table.place(number)}: {problem}"), on_error)
            else:
                yield number, dict(zip(columns, row, strict=False))

    if header is None:
        kind += " without a header"
    table = Table(name, kind, columns, rows, named=header is not None, header_line=header.number if header else 0)
    return table


def _sample(cells: Callable[[OnError | None], Cells]) -> list[_SampledRow]:
    """The first rows. Faults further down are left for the real pass, which may skip them."""
    sample = []
    faults: list[MyT5Error] = []
    try:
        for number, row in islice(cells(faults.append), _SAMPLED_ROWS):
            sample.append(_SampledRow(number, list(map(str, row))))
    except MyT5Error as error:
        faults.append(error)
    if faults and not sample:
        raise faults[0]
    return sample


def _find_header(
    name: str, sample: list[_SampledRow], reading: ReadOptions, wanted: Sequence[str]
) -> _SampledRow | None:
    for row in sample[:_LINES_BEFORE_HEADER]:
        if _holds_all(row.cells, wanted):
            return row
    if not sample or reading.header is False:
        return None

    first, *body = sample[_title_rows(sample) :]
    if reading.header or _names_the_languages(first.cells, _named_by_user(reading)):
        return first
    verdict = judge_first_row(first.cells, [row.cells for row in body])
    if verdict is Verdict.DATA:
        return None
    if verdict is Verdict.HEADER or reading.header_if_unclear:
        return first

    shown = ", ".join(first.cells)
    if verdict is Verdict.UNCLEAR:
        raise MyT5Error(
            f"{name}, line {first.number} ({shown}) may be a header or an example. Name the columns "
            "with --input-column and --target-column, or pass --header or --no-header"
        )
    advice = "if it is a header, pass --header"
    warnings.warn(f"{name}: {shown} is read as an example; {advice}", stacklevel=1)
    return None


def _title_rows(sample: list[_SampledRow]) -> int:
    """How many rows at the top fill only one cell, as a title does."""
    for index, row in enumerate(sample[:_LINES_BEFORE_HEADER]):
        filled = [cell for cell in row.cells if cell.strip()]
        if len(filled) > 1:
            return index
    return 0


def _names_the_languages(cells: Sequence[str], languages: Sequence[str]) -> bool:
    def has(language: str) -> bool:
        return any(same_language(cell.strip(), language) for cell in cells)

    return bool(languages) and all(map(has, languages))


def _column_names(name: str, header: Sequence[str]) -> list[str]:
    """A column without a name of its own goes by its number."""
    cells = [cell.strip() for cell in header]
    counts = Counter(map(str.lower, cells))
    for known in _UNIQUE_COLUMNS:
        if counts[known] > 1:
            raise MyT5Error(f"{name}: two columns are named {known!r}")
    names = []
    for number, cell in enumerate(cells, 1):
        is_own_name = cell != "" and counts[cell.lower()] == 1
        names.append(cell if is_own_name else str(number))
    return names
