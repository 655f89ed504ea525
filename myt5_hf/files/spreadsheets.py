"""Reads a sheet of an Excel workbook (`.xlsx`) as a table."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.cells import Cells
from myt5_hf.files.delimited import table_of_cells
from myt5_hf.files.streams import EXPANSION_ALLOWANCE_BYTES, MAX_EXPANSION_RATIO, PathLike, display_name
from myt5_hf.files.table import ReadOptions, Table
from myt5_hf.files.text import OnError

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


def open_spreadsheet(path: PathLike, reading: ReadOptions, expected: Sequence[str] = ()) -> Table:
    """Opens the sheet that `reading.config` names, or else the only one that is not empty."""
    name = display_name(path)
    with _open_workbook(path) as workbook:
        sheets = [sheet.title for sheet in workbook.worksheets if next(_sheet_rows(sheet), None)]
    chosen = reading.config
    if not chosen and len(sheets) == 1:
        chosen = sheets[0]
    if chosen not in sheets:
        listed = ", ".join(sheets) or "(none)"
        raise MyT5Error(f"{name} has the sheets {listed}; choose one with --config")

    def cells(on_error: OnError | None) -> Cells:
        with _open_workbook(path) as workbook:
            yield from _sheet_rows(workbook[chosen])

    table = table_of_cells(name, "spreadsheet", cells, reading, expected)
    table.unit = "row"
    return table


def is_workbook(path: PathLike) -> bool:
    """Tells whether a zip archive is a workbook. It refuses one that is damaged or expands too far."""
    name = display_name(path)
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except zipfile.BadZipFile as error:
        raise MyT5Error(f"{name} is a damaged or cut-off zip archive or spreadsheet ({error})") from None
    packed = sum(member.compress_size for member in members)
    unpacked = sum(member.file_size for member in members)
    if unpacked > EXPANSION_ALLOWANCE_BYTES + MAX_EXPANSION_RATIO * packed:
        raise MyT5Error(f"{name}: expands to more than {MAX_EXPANSION_RATIO} times its size")
    return any(member.filename == "xl/workbook.xml" for member in members)


def workbook_size(path: PathLike) -> int:
    """Returns a workbook's size in bytes, once decompressed."""
    with zipfile.ZipFile(path) as archive:
        return sum(member.file_size for member in archive.infolist())


@contextmanager
def _open_workbook(path: PathLike) -> Iterator["Workbook"]:
    require("openpyxl")
    import openpyxl

    try:
        with open(path, "rb") as file:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions that it does not keep
                workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            yield workbook
    except MyT5Error:
        raise
    except Exception as error:  # openpyxl lets the errors of its zip and XML parsers through
        name = display_name(path)
        raise MyT5Error(f"{name} is a damaged spreadsheet ({error}); save it again") from None


def _sheet_rows(sheet: "ReadOnlyWorksheet") -> Cells:
    """The rows that are not blank, each as wide as the widest so far."""
    sheet.reset_dimensions()  # some programs record them wrongly
    width = 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [_cell_value(cell) for cell in row]
        while cells and cells[-1] == "":
            cells.pop()
        if any(str(cell).strip() for cell in cells):
            width = max(width, len(cells))
            yield number, cells + [""] * (width - len(cells))


def _cell_value(cell: "ReadOnlyCell") -> object:
    """A cell's text.

    Dates, truth values and errors are left as they are, to be refused if they are used: their text
    depends on the program that shows them.
    """
    from openpyxl.utils.escape import unescape

    if cell.data_type == "e":
        return ValueError(cell.value)
    if cell.value is None:
        return ""
    if isinstance(cell.value, str):
        return unescape(cell.value)
    if type(cell.value) in (int, float):
        return f"{cell.value:.15g}"  # the digits that a spreadsheet shows
    return cell.value
