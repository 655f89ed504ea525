"""Splits the lines of a CSV or TSV file into cells."""

import csv
import re
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from myt5_hf.compat.releases import EARLIER_QUOTES
from myt5_hf.errors import MyT5Error
from myt5_hf.files.quotes import QuoteStyle, find_quote_style
from myt5_hf.files.streams import PathLike, display_name
from myt5_hf.files.table import Quotes, ReadOptions
from myt5_hf.files.text import MAX_LINE_CHARACTERS, OnError, numbered_lines, report

Lines = Iterator[tuple[int, str]]
# Each row's number and cells. Only a workbook has cells that are not text.
Cells = Iterator[tuple[int, Sequence[object]]]

_QUOTED_CELL = re.compile(r'"(?:[^"]|"")*"')
_OPENS_CELL = re.compile(r'(?:^|\t)"(?:[^"\t]|"")*$')
_CLOSES_CELL = re.compile(r'(?:[^"\t]|"")*"(?:\t|$)')
_INSIDE_CELL = re.compile(r'(?:[^"\t]|"")*')
_MAX_LINES_OF_A_CELL = 50


class CellSplitter:
    """Reads one file as rows of cells."""

    def __init__(self, path: PathLike, delimiter: str, reading: ReadOptions, title_lines: int = 0) -> None:
        self.path = path
        self.delimiter = delimiter
        self.reading = reading
        self.title_lines = title_lines
        self.notes: list[str] = []
        self._style: QuoteStyle | None = None

    def cells(self, on_error: OnError | None) -> Cells:
        """Starts a pass through the rows that are not blank."""
        lines = self._lines(on_error)
        quotes = self.reading.quotes
        if quotes == "text":
            return _split_plain(lines, self.delimiter)
        if quotes == "spreadsheet" or self.delimiter != "\t":
            return _split_quoted(lines, self.delimiter, display_name(self.path), on_error)
        if quotes == EARLIER_QUOTES:
            return _unquote_each_cell(lines)
        return self._split_as_found(lines, on_error)

    def may_enclose_cells(self) -> bool:
        """Whether a new cell may be put in quotes: only if the file has none that are text."""
        if self.reading.quotes != "auto" or self.delimiter != "\t":
            return self.reading.quotes != "text"
        return not any('"' in line for _, line in self._lines(None)) or self._quotes_enclose_cells()

    def _split_as_found(self, lines: Lines, on_error: OnError | None) -> Cells:
        """Splits at tabs. The file is surveyed only when a quote comes, as that reads all of it."""
        for number, line in lines:
            if '"' in line:
                rest = chain([(number, line)], lines)
                if self._quotes_enclose_cells():
                    yield from _split_quoted(rest, "\t", display_name(self.path), on_error)
                else:
                    yield from _split_plain(rest, "\t")
                return
            if line.strip():
                yield number, line.split("\t")

    def _quotes_enclose_cells(self) -> bool:
        if self._style is None:
            self._style = find_quote_style(self.path, self.reading.encoding, self.title_lines)
            self.notes.append(self._style.description)
        return self._style.encloses_cells

    def _lines(self, on_error: OnError | None) -> Lines:
        lines = numbered_lines(self.path, self.reading.encoding, on_error)
        return (item for item in lines if item[0] > self.title_lines)


def sampled_cells(opening: list[str], delimiter: str, quotes: Quotes) -> Cells:
    """Splits a file's first lines well enough to count their cells."""
    lines = enumerate(opening, 1)
    if quotes == "text":
        return _split_plain(lines, delimiter)
    if delimiter == "\t":
        return _unquote_each_cell(lines)
    return _split_quoted(lines, delimiter, "")


def unquote(cell: str) -> str:
    """Takes the quotes off a cell that is enclosed in them, as a spreadsheet writes it."""
    if _QUOTED_CELL.fullmatch(cell):
        return cell[1:-1].replace('""', '"')
    return cell


def _split_plain(lines: Lines, delimiter: str) -> Cells:
    """Splits at every delimiter, and leaves quotes as they are."""
    for number, line in lines:
        if line.replace(delimiter, "").strip():
            yield number, line.split(delimiter)


def _split_quoted(lines: Lines, delimiter: str, name: str, on_error: OnError | None = None) -> Cells:
    """Splits as a spreadsheet does. A row has the number of its last line.

    A quote that is never closed takes the lines after it along. So of a bad row only the first line
    is skipped, and the others are read again.
    """
    of_this_row: list[tuple[int, str]] = []
    to_read_again: deque[tuple[int, str]] = deque()

    def texts() -> Iterator[str]:
        while line := (to_read_again.popleft() if to_read_again else next(lines, None)):
            of_this_row.append(line)
            yield line[1] + "\n"

    csv.field_size_limit(MAX_LINE_CHARACTERS)
    while True:
        try:
            # People type a space after a comma, but a space after a tab belongs to the text.
            for row in csv.reader(texts(), delimiter=delimiter, strict=True, skipinitialspace=delimiter != "\t"):
                number, _ = of_this_row[-1]
                of_this_row.clear()
                if "".join(row).strip():
                    yield number, row
            return
        except csv.Error as error:
            number, _ = of_this_row[0 if on_error else -1]
            advice = "if its quotes are part of the text, pass --quotes text"
            fault = MyT5Error(f"{name}, line {number}: not valid CSV ({error}); {advice}")
        report(fault, on_error)
        to_read_again.extendleft(reversed(of_this_row[1:]))
        of_this_row.clear()


def _unquote_each_cell(lines: Lines) -> Cells:
    """Splits at tabs, and takes the quotes off each cell that is enclosed in them.

    Earlier releases read every TSV file so. It also serves for counting cells, as it never fails.
    Such a cell may continue over several lines, but only if the lines do not make rows by themselves.
    """
    ahead: deque[tuple[int, str]] = deque()
    most_tabs = 0
    while True:
        ahead.extend(islice(lines, 0 if ahead else 1))
        if not ahead:
            return
        number, line = ahead.popleft()
        while '"' in line and _OPENS_CELL.search(line):
            ahead.extend(islice(lines, _MAX_LINES_OF_A_CELL - len(ahead)))
            rest = _rest_of_cell([text for _, text in ahead])
            if not rest or line.count("\t") + rest[-1].count("\t") > max(most_tabs, 1):
                break
            line = "\n".join([line, *rest])
            for _ in rest:
                ahead.popleft()
        if line.strip():
            most_tabs = max(most_tabs, line.count("\t"))
            yield number, [unquote(cell) for cell in line.split("\t")]


def _rest_of_cell(following: list[str]) -> list[str]:
    """The lines up to the one that closes an open cell, or none if the cell is not closed."""
    for count, line in enumerate(following, 1):
        if _CLOSES_CELL.match(line) and not _INSIDE_CELL.fullmatch(line):
            return following[:count]
        if not _INSIDE_CELL.fullmatch(line):
            break
    return []
