"""The table that every format is read as, the options for reading one, and how a header is recognised."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Annotated, Literal, NamedTuple, TypeVar

from myt5_hf.compat.releases import EARLIER_QUOTES
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import Record
from myt5_hf.files.text import OnError, ignore_error
from myt5_hf.languages import iso_code, same_language
from myt5_hf.settings import Flag, check_fields, comma_separated

# Each row's number in its file, and its cells by column.
Rows = Iterator[tuple[int, Record]]
_Converted = TypeVar("_Converted")

Quotes = Literal["auto", "spreadsheet", "text"]

# Words of which the names of columns are commonly made.
_COLUMN_WORDS = frozenset(
    """
    id idx index uid key input inputs output outputs source target targets src tgt trg text sentence
    sentences sent translation original correction corrected correct incorrect wrong right noisy
    clean label labels tag tags word words token tokens question answer answers context title
    passage summary article document prompt completion response query utterance parse lemma form
    features feats reference ref prediction hypothesis language lang count frequency freq content
    body col column unnamed url ner pos
    """.split()
)
_POSSIBLE_NAME = re.compile(r"[^\W\d][\w #:/()-]{0,39}")
_IDENTIFIER = re.compile(r"[a-z][a-z0-9_]*")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")


Columns = Annotated[str | int | Sequence[str | int], Flag(metavar="COLUMN")]


@dataclass(frozen=True, kw_only=True)
class EncodingChoice:
    """How to read any file of text."""

    encoding: str | None = None
    """The character encoding of the files, if it is not UTF-8 or UTF-16."""


@dataclass(frozen=True, kw_only=True)
class FileSettings(EncodingChoice):
    """How to read a file that may be a table."""

    quotes: Quotes = "auto"
    """Whether quotes in a table enclose cells (`spreadsheet`) or are part of the `text`. `auto` detects it."""


@dataclass(frozen=True, kw_only=True)
class InputColumns(FileSettings):
    """How to find the inputs in a table."""

    input_column: Columns = ()
    """The input column: its name, its number (from 1) or its language. Several are joined by a space."""
    header: bool | None = None
    """Whether a table's first row names its columns. By default its content decides."""
    config: Annotated[str | None, Flag(metavar="NAME")] = None
    """The configuration of a Hub dataset, or the sheet of a spreadsheet."""


@dataclass(frozen=True, kw_only=True)
class TableSettings(InputColumns):
    """How to find the inputs and the targets in a table."""

    target_column: Columns | None = None
    """The target column: its name, its number (from 1) or its language. Several give several references."""
    tags: Annotated[Sequence[str], Flag(metavar="O,B-X", type=comma_separated)] = ()
    """The names of the tags in order, if the data stores tags as numbers."""


@dataclass(frozen=True)
class ReadOptions(TableSettings):
    """Those settings as the readers take them: checked, and with columns as text."""

    encoding: str | None = None
    input_column: Sequence[str] = ()
    header_if_unclear: bool = field(default=False, kw_only=True)
    """Take a first row that may be either for a header. A corpus can spare a row."""

    def __post_init__(self) -> None:
        # Users may give a number for a column, and one name in place of a list.
        object.__setattr__(self, "input_column", _as_names(self.input_column))
        object.__setattr__(self, "tags", _as_names(self.tags))
        targets = _as_names(self.target_column)
        object.__setattr__(self, "target_column", targets[0] if len(targets) == 1 else targets or None)
        check_fields(self, but=["quotes"] if self.quotes == EARLIER_QUOTES else [])

    @property
    def target_columns(self) -> tuple[str, ...]:
        """The target's columns that the user has named: none, one or several."""
        return _as_names(self.target_column or None)

    @property
    def columns(self) -> tuple[str, ...]:
        """All the columns that the user has named."""
        return (*self.input_column, *self.target_columns)


def _as_names(given: str | int | Iterable[str | int] | None) -> tuple[str, ...]:
    if isinstance(given, (str, int)):
        return (str(given),)
    return tuple(map(str, given or ()))


class Delimiting(NamedTuple):
    """How a CSV or TSV file is written."""

    delimiter: str
    cells: Callable[[], Iterator[tuple[int, Sequence[object]]]]
    """Starts a pass through the cells of each row, with the number of its last line."""
    encloses_cells: Callable[[], bool]
    """Whether a cell may be put in quotes."""


@dataclass
class Table:
    """Named columns, and rows that can be read more than once."""

    name: str
    format: str
    columns: list[str]
    rows: Callable[[OnError | None], Rows]
    """Starts a pass through the rows. With a function, bad rows go to it instead of being raised."""
    unit: str = "line"
    """What the rows' numbers count."""
    named: bool = True
    """False if the columns have only their numbers."""
    by_language: bool = False
    """Whether each column is a language, whatever it is called."""
    class_names: dict[str, list[str]] = field(default_factory=dict)
    """For each column of class labels, the names that its numbers stand for."""
    passed_over: Counter[str] = field(default_factory=Counter)
    """What the last pass through the rows skipped, counted by its description."""
    notes: list[str] = field(default_factory=list)
    """What a summary should say about how the file was read."""
    direction: tuple[str, str] | None = None
    """The source and target language, if the file itself says which is which."""
    header_line: int = 0
    """The number of the header's line, in a file of cells that has one."""
    delimiting: Delimiting | None = None
    """Only for CSV and TSV."""

    def place(self, number: int) -> str:
        """Names a row for a message."""
        return f"{self.name}, {self.unit} {number}"

    def converted_rows(
        self, convert: Callable[[Record], _Converted], on_error: OnError | None = None
    ) -> Iterator[tuple[int, Record, _Converted]]:
        """Yields each row with what `convert` makes of it. An error in that is given the row's place."""
        for number, record in self.rows(on_error):
            try:
                converted = convert(record)
            except MyT5Error as error:
                with_place = MyT5Error(f"{self.place(number)}: {error}")
                if on_error is None:
                    raise with_place from None
                on_error(with_place)
            else:
                yield number, record, converted

    def first_row(self) -> Record:
        """Returns the first good row, or an empty one."""
        for _, record in self.rows(ignore_error):
            return record
        return {}

    def column(self, wanted: str) -> str:
        """Returns the column of this name, number or language, which must exist."""
        found = self.find(wanted)
        if found is None:
            raise MyT5Error(f"{self.name} has no column {wanted!r}; its columns are {self.list_columns()}")
        return found

    def find(self, wanted: str) -> str | None:
        """Returns the column of this name, number or language, if there is one."""
        found = [name for name in self.columns if name == wanted]
        if not found and wanted.isdecimal():
            if 0 < int(wanted) <= len(self.columns):
                return self.columns[int(wanted) - 1]
            return None
        if not found:
            found = [name for name in self.columns if name.lower() == wanted.lower()]
        if not found:
            found = [name for name in self.columns if same_language(name, wanted)]
        if len(found) > 1:
            listed = ", ".join(found)
            raise MyT5Error(f"{self.name}: {wanted!r} fits several columns ({listed}); give its number")
        return next(iter(found), None)

    def named_column(self, name: str) -> str | None:
        """Returns the column that has this lower-case name in any case, if there is one."""
        if name in map(str.lower, self.columns):
            return self.find(name)
        return None

    def first_named(self, names: Iterable[str]) -> str | None:
        """Returns the column of the first of these lower-case names that the table has."""
        return next(filter(None, map(self.named_column, names)), None)

    def list_columns(self) -> str:
        """Lists the columns for a message."""
        return ", ".join(self.columns) or "none"


class Verdict(Enum):
    """What a table's first row is."""

    HEADER = "header"
    DATA = "data"
    PROBABLY_DATA = "probably data"
    UNCLEAR = "unclear"


def judge_first_row(first: Sequence[str], body: Sequence[Sequence[str]]) -> Verdict:
    """Tells whether the first row is a header, by comparing it with the rows below."""
    names = [cell.strip() for cell in first if cell.strip()]
    if not _could_be_names(names):
        return Verdict.DATA

    column_words = [name for name in names if is_column_word(name)]
    codes = [iso_code(name) for name in names if name not in column_words]
    if all(codes):
        # Most words of three letters are the code of some language, so in a word list they prove nothing.
        rows_of_words = sum(" " not in "".join(row).strip() for row in body)
        may_be_words = rows_of_words > len(body) / 2 and any(len(name) == 3 for name in names)
        if column_words or "eng" in codes or not may_be_words:
            return Verdict.HEADER
    known_names = len(column_words) + sum(code is not None for code in codes)
    if len(first) > 2 and (known_names > len(names) / 2 or _has_column_of_numbers(first, body)):
        return Verdict.HEADER

    # Where other rows are single words too, the first one does not stand out.
    if not body or any(map(_is_single_words, body)):
        if any("_" in name for name in column_words):
            return Verdict.UNCLEAR
        return Verdict.DATA
    if column_words or (len(body) > 2 and all(map(_IDENTIFIER.fullmatch, names))):
        return Verdict.UNCLEAR
    if len(body) > 2 and _is_single_words(names):
        return Verdict.PROBABLY_DATA
    return Verdict.DATA


def is_column_word(name: str) -> bool:
    """Tells whether a name is a usual one for a column, such as `Source`, `text_en` or `sentence1`."""
    words = re.findall(r"[^\W\d_]+", name.lower())
    others = [word for word in words if word not in _COLUMN_WORDS]
    return len(others) < len(words) and all(map(iso_code, others))


def _could_be_names(cells: Sequence[str]) -> bool:
    if not cells or len({cell.lower() for cell in cells}) < len(cells):
        return False
    return all(_POSSIBLE_NAME.fullmatch(cell) and cell.count(" ") < 3 for cell in cells)


def _is_single_words(row: Sequence[str]) -> bool:
    return all(" " not in cell.strip() for cell in row)


def _has_column_of_numbers(first: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """No cell of `first` is a number, so above a column of numbers it is a name."""
    whole_rows = [row for row in body if len(row) == len(first)]
    columns = zip(*whole_rows, strict=True)
    return any(all(_NUMBER.fullmatch(cell.strip()) for cell in column) for column in columns)
