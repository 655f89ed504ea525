"""What every format is read as: named columns, and rows that can be gone through more than once."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Literal, cast

from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import Record
from myt5_hf.files.text import OnError
from myt5_hf.languages import iso_code, same_language

Rows = Iterator[tuple[int, Record]]
Quotes = Literal["auto", "spreadsheet", "text"]
# How earlier releases read a TSV file: each cell that looks quoted loses its quotes. Only for resuming their runs.
EARLIER_QUOTES = cast(Quotes, "each cell")


@dataclass(frozen=True)
class ReadOptions:
    """What the user has said about the files."""

    encoding: str | None = None
    input_columns: tuple[str, ...] = ()
    """Each is a name, a number from 1, or a language."""
    target_column: str | None = None
    header: bool | None = None
    """Whether a table's first row names its columns. None decides by what it holds."""
    config: str | None = None
    """A Hub data set's configuration, or a spreadsheet's sheet."""
    labels: tuple[str, ...] = ()
    """The names of tags that are stored as numbers."""
    header_if_unclear: bool = False
    """For a corpus, which can spare a row."""
    quotes: Quotes = "auto"

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.input_columns, *filter(None, [self.target_column]))


@dataclass
class Table:
    name: str
    format: str
    columns: list[str]
    rows: Callable[[OnError | None], Rows]
    unit: str = "line"
    """What the rows' numbers count."""
    named: bool = True
    """False if the columns have only their numbers."""
    by_language: bool = False
    """Whether each column is a language, whatever it is called."""
    class_names: dict[str, list[str]] = field(default_factory=dict)
    passed_over: Counter[str] = field(default_factory=Counter)
    """What the last pass through the rows left out or mended, by its description."""

    def place(self, number: int) -> str:
        return f"{self.name}, {self.unit} {number}"

    def find(self, wanted: str) -> str | None:
        """The column of this name, number or language."""
        found = [name for name in self.columns if name == wanted]
        if not found and wanted.isdecimal():
            return self.columns[int(wanted) - 1] if 0 < int(wanted) <= len(self.columns) else None
        found = found or [name for name in self.columns if name.lower() == wanted.lower()]
        found = found or [name for name in self.columns if same_language(name, wanted)]
        if len(found) > 1:
            raise MyT5Error(f"{self.name}: {wanted!r} fits several columns ({', '.join(found)}); give its number")
        return found[0] if found else None

    def named_column(self, name: str) -> str | None:
        """By its name alone, in any case."""
        return self.find(name) if name in map(str.lower, self.columns) else None

    def column(self, wanted: str) -> str:
        if (found := self.find(wanted)) is None:
            raise MyT5Error(f"{self.name} has no column {wanted!r}; its columns are {self.list_columns()}")
        return found

    def list_columns(self) -> str:
        return ", ".join(self.columns) or "none"


_COLUMN_WORDS = frozenset(
    """
    id idx index uid key input inputs output outputs source target targets src tgt trg text sentence sentences sent
    translation original correction corrected correct incorrect wrong right noisy clean label labels tag tags word
    words token tokens question answer answers context title passage summary article document prompt completion
    response query utterance parse lemma form features feats reference ref prediction hypothesis language lang count
    frequency freq content body col column unnamed url ner pos
    """.split()
)
_NAME = re.compile(r"[^\W\d][\w #:/()-]{0,39}")
_IDENTIFIER = re.compile(r"[a-z][a-z0-9_]*")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


class Verdict(Enum):
    HEADER = "header"
    DATA = "data"
    PROBABLY_DATA = "probably data"
    UNCLEAR = "unclear"


def is_column_word(name: str) -> bool:
    """`Source`, `target_text` or `sentence1`."""
    words = re.findall(r"[^\W\d_]+", name.lower())
    return any(word in _COLUMN_WORDS for word in words) and all(w in _COLUMN_WORDS or iso_code(w) for w in words)


def judge_first_row(first: Sequence[str], body: Sequence[Sequence[str]]) -> Verdict:
    names = [cell.strip() for cell in first if cell.strip()]
    distinct = len({name.lower() for name in names}) == len(names)
    if not names or not distinct or not all(_NAME.fullmatch(name) and name.count(" ") < 3 for name in names):
        return Verdict.DATA
    body_is_words = sum(" " not in "".join(row).strip() for row in body) > len(body) / 2
    column_words = [name for name in names if is_column_word(name)]
    codes = [iso_code(name) for name in names if name not in column_words]
    if all(codes) and (column_words or not body_is_words or "eng" in codes or all(len(n) != 3 for n in names)):
        return Verdict.HEADER
    if len(first) > 2 and (len(column_words) + sum(map(bool, codes)) > len(names) / 2 or _tops_numbers(first, body)):
        return Verdict.HEADER
    if not body or any(all(" " not in cell.strip() for cell in row) for row in body):
        return Verdict.UNCLEAR if any("_" in name for name in column_words) else Verdict.DATA
    if column_words or (len(body) > 2 and all(map(_IDENTIFIER.fullmatch, names))):
        return Verdict.UNCLEAR
    return Verdict.PROBABLY_DATA if len(body) > 2 and " " not in "".join(names) else Verdict.DATA


def _tops_numbers(first: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """No cell of `first` is a number, so above a column of them it is a name."""
    columns = zip(*(row for row in body if len(row) == len(first)), strict=True)
    return any(all(_NUMBER.fullmatch(cell.strip()) for cell in column) for column in columns)
