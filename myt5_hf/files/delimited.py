"""Reads CSV and TSV, with or without a title and a header."""

import csv
import re
import warnings
import zipfile
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.records import Record, check_text_fields
from myt5_hf.files.streams import EXPANSION_ALLOWANCE_BYTES, MAX_EXPANSION_RATIO, PathLike, display_name, format_suffix
from myt5_hf.files.table import ReadOptions, Rows, Table, Verdict, judge_first_row
from myt5_hf.files.text import MAX_LINE_CHARACTERS, OnError, numbered_lines, report, sample_lines
from myt5_hf.languages import same_language

Cells = Iterator[tuple[int, list[Any]]]
_DELIMITERS = "\t;,|"
_LINES_BEFORE_HEADER, _SAMPLED_ROWS, _LINES_OF_A_CELL = 10, 200, 50
_QUOTED = re.compile(r'"(?:[^"]|"")*"')
_OPEN_QUOTE = re.compile(r'(?:^|\t)"(?:[^"\t]|"")*$')
_CLOSING_QUOTE = re.compile(r'(?:[^"\t]|"")*"(?:\t|$)')
_NO_QUOTES = re.compile(r'(?:[^"\t]|"")*')


def open_delimited(path: PathLike, reading: ReadOptions, expected: Sequence[str] = ()) -> Table:
    """`expected` are column names by which a header is known for certain."""
    name, opening = display_name(path), sample_lines(path, reading.encoding)
    wanted = _wanted_names(reading, expected)
    default = "," if format_suffix(path) == ".csv" else "\t"
    title_lines, delimiter = _find_header(opening, wanted, default) or _find_delimiter(opening, default)

    def cells(on_error: OnError | None) -> Cells:
        lines = (item for item in numbered_lines(path, reading.encoding, on_error) if item[0] > title_lines)
        return _tab_rows(lines) if delimiter == "\t" else _csv_rows(lines, delimiter, name)

    kind = "TSV" if delimiter == "\t" else "CSV" if delimiter == "," else f"CSV ({delimiter})"
    return table_of_cells(name, kind, cells, reading, expected)


def _wanted_names(reading: ReadOptions, expected: Sequence[str]) -> list[str]:
    names = [name for name in reading.columns if not name.isdecimal()] or expected
    return [] if reading.header is False else [name.lower() for name in names]


def _holds(row: Iterable[Any], wanted: Sequence[str]) -> bool:
    cells = [str(cell).strip(' "').lower() for cell in row]
    return bool(wanted) and all(name in cells for name in wanted)


def _find_header(opening: list[str], wanted: Sequence[str], default: str) -> tuple[int, str] | None:
    """How many lines, such as a title, come before the header, and the delimiter."""
    for index, line in enumerate(opening[:_LINES_BEFORE_HEADER]):
        for delimiter in (default, *_DELIMITERS):
            if _holds(line.split(delimiter), wanted):
                return index, delimiter
    return None


def _find_delimiter(opening: list[str], default: str) -> tuple[int, str]:
    if opening and (declared := re.fullmatch(r'"?sep=(.)"?', opening[0].strip(" "))):
        return 1, declared[1]

    def evenness(delimiter: str) -> float:
        widths: Counter[int] = Counter()
        lines = enumerate(opening, 1)
        with suppress(MyT5Error):  # the sample may end inside a cell
            for _, row in _tab_rows(lines) if delimiter == "\t" else _csv_rows(lines, delimiter, ""):
                widths[len(row)] += 1
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
        return count / widths.total() * (count > 1 or len(opening) < 3) if width > 1 else 0

    best = max((default, *_DELIMITERS), key=evenness)
    return 0, best if evenness(best) > 0.5 else default


def _csv_rows(lines: Iterator[tuple[int, str]], delimiter: str, name: str) -> Cells:
    number = 0

    def texts() -> Iterator[str]:
        nonlocal number
        for number, line in lines:  # noqa: B007
            yield line + "\n"

    csv.field_size_limit(MAX_LINE_CHARACTERS)
    try:
        for row in csv.reader(texts(), delimiter=delimiter, strict=True, skipinitialspace=True):
            if "".join(row).strip():
                yield number, row
    except csv.Error as error:
        raise MyT5Error(f"{name}, line {number}: not valid CSV ({error})") from None


def _tab_rows(lines: Iterator[tuple[int, str]]) -> Cells:
    """In TSV a quote is text, unless a cell is quoted as a whole, as spreadsheets and pandas write it.

    Such a cell may run on over several lines, but only if the lines do not make rows by themselves.
    """
    ahead: deque[tuple[int, str]] = deque()
    tabs = None
    while item := ahead.popleft() if ahead else next(lines, None):
        number, line = item
        while '"' in line and _OPEN_QUOTE.search(line):
            ahead.extend(islice(lines, _LINES_OF_A_CELL - len(ahead)))
            end = next((i for i, (_, text) in enumerate(ahead) if not _NO_QUOTES.fullmatch(text)), None)
            if end is None or not _CLOSING_QUOTE.match(ahead[end][1]):
                break
            if line.count("\t") + ahead[end][1].count("\t") > (tabs or 1):
                break
            line = "\n".join([line, *(ahead.popleft()[1] for _ in range(end + 1))])
        if line.strip():
            tabs = max(tabs or 0, line.count("\t"))
            yield number, [c[1:-1].replace('""', '"') if _QUOTED.fullmatch(c) else c for c in line.split("\t")]


def table_of_cells(
    name: str, kind: str, cells: Callable[[OnError | None], Cells], reading: ReadOptions, expected: Sequence[str]
) -> Table:
    sample = _sample(cells)
    start, named = _find_start(name, sample, reading, _wanted_names(reading, expected))
    first = sample[start][1] if sample else []
    columns = _column_names(name, first) if named else [str(number + 1) for number in range(len(first))]
    width, first_row = len(columns), sample[start][0] + named if sample else 0

    def rows(on_error: OnError | None) -> Rows:
        for number, row in cells(on_error):
            if number < first_row:
                continue
            if len(row) > width and any(row[width:]):
                report(MyT5Error(f"{table.place(number)}: {len(row)} columns where {width} are expected"), on_error)
            else:
                yield number, dict(zip(columns, row, strict=False))

    table = Table(name, kind if named else f"{kind} without a header", columns, rows, named=named)
    return table


def _sample(cells: Callable[[OnError | None], Cells]) -> list[tuple[int, list[str]]]:
    """Faults further down are left for the real pass, which may have been told to skip them."""
    sample: list[tuple[int, list[str]]] = []
    faults: list[MyT5Error] = []
    try:
        for number, row in islice(cells(faults.append), _SAMPLED_ROWS):
            sample.append((number, list(map(str, row))))
    except MyT5Error as error:
        faults.append(error)
    if faults and not sample:
        raise faults[0]
    return sample


def _find_start(name: str, sample: list[Any], reading: ReadOptions, wanted: Sequence[str]) -> tuple[int, bool]:
    """The first row after any title, and whether it is a header."""
    rows = [row for _, row in sample]
    for index, row in enumerate(rows[:_LINES_BEFORE_HEADER]):
        if _holds(row, wanted):
            return index, True
    if not rows or reading.header is False:
        return 0, False
    filled = (sum(bool(cell.strip()) for cell in row) for row in rows[:_LINES_BEFORE_HEADER])
    start = next((index for index, count in enumerate(filled) if count > 1), 0)
    names = [column for column in reading.columns if not column.isdecimal()]
    by_name = names and all(any(same_language(cell.strip(), column) for cell in rows[start]) for column in names)
    verdict = Verdict.HEADER if reading.header or by_name else judge_first_row(rows[start], rows[start + 1 :])
    shown = ", ".join(rows[start])
    if verdict in (Verdict.UNCLEAR, Verdict.PROBABLY_DATA) and reading.header_if_unclear:
        return start, True
    if verdict is Verdict.UNCLEAR:
        raise MyT5Error(
            f"{name}, line {sample[start][0]} ({shown}) may be a header or an example. Name the columns with "
            "--input-column and --target-column, or pass --header or --no-header"
        )
    if verdict is Verdict.PROBABLY_DATA:
        warnings.warn(f"{name}: {shown} is read as an example; if it is a header, pass --header", stacklevel=1)
    return (start, True) if verdict is Verdict.HEADER else (0, False)


def _column_names(name: str, header: Sequence[str]) -> list[str]:
    """A column without a name of its own goes by its number."""
    names = [cell.strip() for cell in header]
    counts = Counter(map(str.lower, names))
    if twice := next((known for known in ("input", "target", "text", "prediction") if counts[known] > 1), None):
        raise MyT5Error(f"{name}: two columns are named {twice!r}")
    return [cell if cell and counts[cell.lower()] == 1 else str(number) for number, cell in enumerate(names, 1)]


def is_workbook(path: PathLike) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile as error:
        raise MyT5Error(f"{display_name(path)} is a damaged or cut-off zip archive or spreadsheet ({error})") from None
    packed, unpacked = (sum(getattr(member, size) for member in members) for size in ("compress_size", "file_size"))
    if unpacked > EXPANSION_ALLOWANCE_BYTES + MAX_EXPANSION_RATIO * packed:
        raise MyT5Error(f"{display_name(path)}: expands to more than {MAX_EXPANSION_RATIO} times its size")
    return any(member.filename == "xl/workbook.xml" for member in members)


def workbook_size(path: PathLike) -> int:
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


@contextmanager
def _workbook(path: PathLike) -> Iterator[Any]:
    require("openpyxl")
    import openpyxl

    try:
        with open(path, "rb") as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # of styles and extensions that it does not keep
                workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            yield workbook
    except MyT5Error:
        raise
    except Exception as error:
        raise MyT5Error(f"{display_name(path)} is a damaged spreadsheet ({error}); save it again") from None


def _cell(cell: Any) -> Any:
    """Dates, truth values and errors are kept, to be refused: their text is up to the program that shows them."""
    from openpyxl.utils.escape import unescape

    if cell.data_type == "e":
        return ValueError(cell.value)
    if isinstance(cell.value, str):
        return unescape(cell.value)
    return "" if cell.value is None else f"{cell.value:.15g}" if type(cell.value) in (int, float) else cell.value


def _sheet_rows(sheet: Any) -> Cells:
    sheet.reset_dimensions()  # some writers record them wrongly
    width = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = list(map(_cell, row))
        while cells and cells[-1] == "":
            cells.pop()
        if any(str(cell).strip() for cell in cells):
            width = max(width, len(cells))
            yield number, cells + [""] * (width - len(cells))


def open_spreadsheet(path: PathLike, reading: ReadOptions, expected: Sequence[str] = ()) -> Table:
    name = display_name(path)
    with _workbook(path) as workbook:
        sheets = [sheet.title for sheet in workbook.worksheets if next(_sheet_rows(sheet), None)]
    if (reading.config not in sheets) if reading.config else len(sheets) != 1:
        raise MyT5Error(f"{name} has the sheets {', '.join(sheets) or '(none)'}; choose one with --config")

    def cells(on_error: OnError | None) -> Cells:
        with _workbook(path) as workbook:
            yield from _sheet_rows(workbook[reading.config or sheets[0]])

    table = table_of_cells(name, "spreadsheet", cells, reading, expected)
    table.unit = "row"
    return table


def read_table(path: PathLike, fields: Sequence[str], encoding: str | None = None) -> Iterator[tuple[int, Record]]:
    """Rows of a CSV or TSV file whose header names `fields`, or that has just those columns and no header."""
    from myt5_hf.files.table import ReadOptions

    table = open_delimited(path, ReadOptions(encoding), fields)
    names = list(map(str.lower, table.columns)) if table.named else list(fields)
    if table.columns and (
        len(names) != len(table.columns) or not set(fields) <= set(names) or _names_some(table, fields)
    ):
        raise MyT5Error(f"{table.name}: expected the columns {', '.join(fields)}; found {table.list_columns()}")
    for number, row in table.rows(None):
        yield number, check_text_fields(dict(zip(names, row.values(), strict=False)), fields, table.place(number))


def _names_some(table: Any, fields: Sequence[str]) -> bool:
    """A first row with some of the names is a faulty header, not an example."""
    return not table.named and any(cell.strip().lower() in fields for cell in next(table.rows(None))[1].values())
