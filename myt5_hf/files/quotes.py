"""Tells from a whole TSV file whether its quotes enclose cells, or are part of the text.

One cell cannot tell: `"Come here."` may be either. But a spreadsheet encloses every cell that holds a
quote, and doubles that quote, so one quote anywhere that breaks this rule shows that the file is plain.
"""

import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from myt5_hf.files.streams import PathLike, display_name
from myt5_hf.files.text import ignore_error, numbered_lines

_ENCLOSED = r'"[^"]*(?:""[^"]*)*"'
_CELL = rf'(?:{_ENCLOSED}|[^"\t\n]*)'
_ENCLOSED_CELL = re.compile(_ENCLOSED)
_SPREADSHEET_ROW = re.compile(rf"{_CELL}(?:\t{_CELL})*")
_ROW_WITH_OPEN_CELL = re.compile(rf'(?:{_CELL}\t)*"[^"]*(?:""[^"]*)*')
_LETTER = re.compile(r"[^\W\d_]")
_MAX_LINES_OF_A_CELL = 10_000
# A stray quote settles the matter. Up to this line we still look for signs of the opposite, to warn of them.
_LINES_ALWAYS_READ = 10_000


class QuoteStyle(NamedTuple):
    """What a file's quotes were found to be."""

    encloses_cells: bool
    reason: str
    is_guess: bool = False

    @property
    def description(self) -> str:
        """The finding and its reason, for the user."""
        finding = "quotes enclose cells" if self.encloses_cells else "quotes are text"
        return f"{finding} ({self.reason})"


@dataclass
class _Evidence:
    """What the rows have shown so far. Lines count from 1, so 0 means that there is none."""

    stray_quote_line: int = 0
    doubled_quote_line: int = 0
    separator_in_cell_line: int = 0
    tabs_per_line: set[int] = field(default_factory=set)
    has_bare_words: bool = False
    has_enclosed_words: bool = False
    has_bare_comma: bool = False
    encloses_without_comma: bool = False

    def add(self, number: int, row: str) -> None:
        """Takes note of one row, which begins on the line `number`."""
        self.tabs_per_line.update(line.count("\t") for line in row.split("\n") if line.strip())
        bare = row
        if '"' in row:
            if not _SPREADSHEET_ROW.fullmatch(row):
                self.stray_quote_line = self.stray_quote_line or number
                self._add_cells(number, [cell for cell in row.split("\t") if _ENCLOSED_CELL.fullmatch(cell)])
                return
            self._add_cells(number, _ENCLOSED_CELL.findall(row))
            bare = _ENCLOSED_CELL.sub("", row)
        self.has_bare_words = self.has_bare_words or bool(_LETTER.search(bare))
        self.has_bare_comma = self.has_bare_comma or "," in bare

    def _add_cells(self, number: int, enclosed_cells: list[str]) -> None:
        for cell in enclosed_cells:
            content = cell[1:-1]
            if '""' in content:
                self.doubled_quote_line = self.doubled_quote_line or number
            if "\t" in content or "\n" in content:
                self.separator_in_cell_line = self.separator_in_cell_line or number
            if _LETTER.search(content):
                self.has_enclosed_words = True
            if "," not in content:
                self.encloses_without_comma = True

    def style(self) -> QuoteStyle:
        """Weighs the evidence, the strongest first."""
        if self.stray_quote_line:
            reason = f"a spreadsheet would not write line {self.stray_quote_line}"
            if self.doubled_quote_line:
                return QuoteStyle(False, f"{reason}, though it would line {self.doubled_quote_line}", is_guess=True)
            return QuoteStyle(False, reason)
        if self.doubled_quote_line:
            return QuoteStyle(True, f"line {self.doubled_quote_line} has doubled quotes")
        if self.separator_in_cell_line:
            lines_are_rows = len(self.tabs_per_line) == 1 and 0 not in self.tabs_per_line
            if lines_are_rows:
                return QuoteStyle(False, "every line is a whole row")
            return QuoteStyle(True, f"a cell on line {self.separator_in_cell_line} holds a tab or a line break")
        if not self.has_bare_words and self.has_enclosed_words:
            return QuoteStyle(True, "every text has them")
        if not self.has_bare_words:
            return QuoteStyle(True, "no cell has letters that could show otherwise", is_guess=True)
        if not self.encloses_without_comma and not self.has_bare_comma:
            return QuoteStyle(True, "only the cells with a comma have them, as Excel writes it", is_guess=True)
        return QuoteStyle(False, "no cell needs them", is_guess=True)


def find_quote_style(path: PathLike, encoding: str | None, title_lines: int = 0) -> QuoteStyle:
    """Reads a tab-separated file that has quotes, and tells what they are. It warns if that is a guess."""
    status = os.stat(path)
    version = (status.st_size, status.st_mtime_ns, status.st_ino)
    style = _survey(os.path.abspath(path), encoding, title_lines, version)
    if style.is_guess:
        other = "text" if style.encloses_cells else "spreadsheet"
        advice = f"if that is wrong, pass --quotes {other}"
        warnings.warn(f"{display_name(path)}: it seems that {style.description}; {advice}", stacklevel=1)
    return style


@lru_cache(maxsize=1024)
def _survey(path: str, encoding: str | None, title_lines: int, version: tuple[int, ...]) -> QuoteStyle:
    """A file is opened many times in a run. `version` only keeps a changed file out of the cache."""
    evidence = _Evidence()
    lines = (item for item in numbered_lines(path, encoding, ignore_error) if item[0] > title_lines)
    for number, row in _rows(lines):
        evidence.add(number, row)
        if evidence.stray_quote_line and number > _LINES_ALWAYS_READ:
            break
    return evidence.style()


def _rows(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Joins the lines that would be one row if the file were a spreadsheet's."""
    for number, line in lines:
        row = [line]
        if line.count('"') % 2 and _ROW_WITH_OPEN_CELL.fullmatch(line):
            for _, following in lines:
                row.append(following)
                if following.count('"') % 2 or len(row) > _MAX_LINES_OF_A_CELL:
                    break
        yield number, "\n".join(row)
