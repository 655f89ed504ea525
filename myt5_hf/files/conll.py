"""Reads tagged text: a token on each line, and a blank line after each sentence.

The many dialects of CoNLL differ in their columns. So the layout is first found from a sample of the
file, and the whole file is then read by that layout.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, display_name, format_suffix
from myt5_hf.files.table import ReadOptions, Rows, Table
from myt5_hf.files.tags import OUTSIDE, Scheme, describe, is_tag, scheme_of
from myt5_hf.files.tags import Entity as Entity  # programs import these two from here
from myt5_hf.files.tags import entities_of as entities_of
from myt5_hf.files.text import OnError, ignore_error, numbered_lines, report

# A tag that is known for one wherever it stands. `tags.py` has all the schemes.
TAG = re.compile(r"O|[BIMESLU][-_]\S+")
_TAG_AS_FEATURE = re.compile(rf"(?:^|\|)(?:name|ner?|entity)=({TAG.pattern}?)(?:\||$)", re.IGNORECASE)
_WORD = re.compile(r"[^\s:]+")
_COLUMN_GAP = re.compile(r"[ \t]+")
_INDEX = re.compile(r"\d+([.-]\d+)?", re.ASCII)
_METADATA = re.compile(r"#\s*\w[\w. -]*=|# id\s")
_LANGUAGE_PREFIX = re.compile(r"(?:[a-z-]{2,12}:)?")
_DOCUMENT_START = "-DOCSTART-"
_TAG_NAMES = {"tag", "tags", "label", "labels", "ner", "ner_tag", "ner_tags"}
_TOKEN_NAMES = {"word", "words", "token", "tokens", "form"}
_CHUNK_LABELS = {"NP", "VP", "PP", "NC", "VC", "PC", "ADJP", "ADVP", "SBAR"}
_SAMPLED_LINES = 20_000
_LONGEST_SENTENCE = 5000


@dataclass
class _Layout:
    """Where a file has what. Columns count from 0."""

    delimiter: str | None
    """None stands for any run of spaces and tabs."""
    width: int
    header: list[str]
    ragged: bool
    """Whether many lines have another number of columns than `width`."""
    token: int = 0
    tag: int = -1
    """Counted from the end, as a token may hold spaces."""
    counter: int | None = None
    """The column that numbers each sentence's tokens."""
    sentence: int | None = None
    """The column that names each token's sentence."""
    scheme: Scheme = "prefixed"
    tags_are_features: bool = False
    """As in `name=B-PER`."""
    token_prefix: str = ""


@dataclass(slots=True)
class _Line:
    number: int
    text: str
    cells: list[str]


def open_tagged(path: PathLike, reading: ReadOptions) -> Table:
    """Opens tagged text as a table of sentences, with the columns `tokens` and `ner_tags`."""
    name = display_name(path)
    layout = _find_layout(path, reading)

    def rows(on_error: OnError | None) -> Rows:
        for sentence in _sentences(path, layout, reading.encoding, on_error):
            if not sentence:
                continue
            tags = [_tag(layout, line.cells) for line in sentence]
            start = sentence[0].number
            if None in tags:
                bad = sentence[tags.index(None)]
                problem = f"expected a token and a tag ({describe(layout.scheme)}), found {bad.text.strip()[:60]!r}"
                report(MyT5Error(f"{name}, line {bad.number}: {problem}"), on_error)
            elif len(sentence) > _LONGEST_SENTENCE:
                problem = f"a sentence of {len(sentence):,} tokens starts here"
                advice = "put a blank line after each sentence"
                report(MyT5Error(f"{name}, line {start}: {problem}; {advice}"), on_error)
            else:
                tokens = [_token(layout, line.cells) for line in sentence]
                yield start, {"tokens": tokens, "ner_tags": tags}

    columns = f"tokens in column {layout.token + 1}, tags in column {layout.width + layout.tag + 1}"
    return Table(name, f"tagged text ({columns})", ["tokens", "ner_tags"], rows)


def looks_tagged(path: PathLike, opening: Sequence[str]) -> bool:
    """Tells whether a file's first lines have a column of tags."""
    delimiter = _find_delimiter(path, opening)
    rows = [_split(line, delimiter) for line in opening if line.strip() and not line.startswith("#")]
    if len(rows) > 1 and _is_header(rows[0]):
        del rows[0]
    width = max(map(len, rows), default=0)
    return bool(_tag_columns(rows, width))


def ends_in_a_word(opening: Sequence[str]) -> bool:
    """Whether most lines end in a column of one word. Entities that are written out have a colon, so these are tags."""
    rows = [re.split("[\t,;]", line.strip()) for line in opening if line.strip()]
    return sum(len(row) > 1 and bool(_WORD.fullmatch(row[-1].strip())) for row in rows) > 0.7 * len(rows)


# Finding the layout


def _find_layout(path: PathLike, reading: ReadOptions) -> _Layout:
    name = display_name(path)
    sample = islice(numbered_lines(path, reading.encoding, ignore_error), _SAMPLED_LINES)
    lines = [line for _, line in sample]
    delimiter = _find_delimiter(path, lines)
    lines = [line for line in lines if line.strip(" \t,;") and not line.startswith(("#", _DOCUMENT_START))]
    rows = [_split(line, delimiter) for line in lines]

    header = []
    if rows and (reading.header or (reading.header is None and _is_header(rows[0]))):
        header = [cell.lower() for cell in rows.pop(0)]
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda width: (widths[width], width), default=2)
    layout = _Layout(delimiter, max(width, 2), header, ragged=widths[width] < 0.9 * len(rows))
    rows = [row for row in rows if len(row) == layout.width]

    _find_token_column(layout, rows)
    if len(reading.input_column) > 1:
        raise MyT5Error(f"{name} is tagged text, which has one input column: its tokens")
    if reading.input_column:
        layout.token = _chosen_column(name, layout, reading.input_column[0])
    if len(reading.target_columns) > 1:
        raise MyT5Error(f"{name} is tagged text, which has one target column: its tags")
    if reading.target_columns:
        tag_column = _chosen_column(name, layout, reading.target_columns[0])
    else:
        tag_column = _find_tag_column(name, layout, rows)
    layout.tag = tag_column - layout.width
    tags = [row[tag_column] for row in rows]
    layout.tags_are_features = any(map(_TAG_AS_FEATURE.search, tags))
    if not layout.tags_are_features:
        layout.scheme = _scheme(tags)
    layout.token_prefix = _common_language_prefix([row[layout.token] for row in rows])
    return layout


def _find_delimiter(path: PathLike, lines: Sequence[str]) -> str | None:
    filled = [line.strip(" \t") for line in lines if line.strip() and not line.startswith("#")]

    def most_lines_have(mark: str) -> bool:
        return sum(mark in line for line in filled) > 0.8 * len(filled)

    if format_suffix(path) == ".csv":
        for mark in ",;":
            if most_lines_have(mark):
                return mark
    if not most_lines_have("\t"):
        return None
    # Some files separate one pair of columns by a tab, and another by a space.
    if most_lines_have(" ") and all(TAG.fullmatch(line.split()[-1]) for line in filled[-9:]):
        return None
    return "\t"


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter in (",", ";"):
        return [cell.strip(" ") for cell in next(csv.reader([line], delimiter=delimiter))]
    if delimiter and delimiter in line.strip(" \t"):
        return [cell.strip(" ") for cell in line.rstrip(" \t").split(delimiter)]
    return _COLUMN_GAP.split(line.strip(" \t"))


def _is_header(row: Sequence[str]) -> bool:
    names = [cell.lower() for cell in row]
    names_both = not _TAG_NAMES.isdisjoint(names) and not _TOKEN_NAMES.isdisjoint(names)
    return len(row) > 1 and (names[-1] in _TAG_NAMES or names_both)


def _tag_columns(rows: Sequence[Sequence[str]], width: int) -> list[int]:
    """The columns after the first that hold tags in most rows."""
    columns = ([row[index] for row in rows if index < len(row)] for index in range(1, width))
    return [index for index, cells in enumerate(columns, 1) if _count_tags(cells) > 0.7 * len(rows)]


def _count_tags(cells: list[str]) -> int:
    """Single letters may as well be class labels, so they count only where `B` and `I` or `E` mark spans."""
    values = set(cells)
    if "B" in values and values & {"I", "E"} and all(is_tag(value, "untyped") for value in values):
        return len(cells)
    return sum(bool(TAG.fullmatch(cell)) for cell in cells)


def _find_token_column(layout: _Layout, rows: list[list[str]]) -> None:
    """Sets the column of the tokens, and those that number tokens and sentences."""
    named = [index for index, name in enumerate(layout.header) if name in _TOKEN_NAMES]
    if named:
        layout.token = named[0]
        sentences = (index for index, name in enumerate(layout.header) if name.startswith("sent"))
        layout.sentence = next(sentences, None)
        return
    # Leading columns that count are no tokens. This is decided for the whole file, so that one
    # sentence may still consist of numbers.
    while rows and layout.token + 2 < layout.width:
        cells = [row[layout.token] for row in rows]
        if not all(map(_INDEX.fullmatch, cells)):
            return
        numbers = [int(cell) for cell in cells if cell.isdigit()]
        steps = list(pairwise(numbers))
        if not all(after in (before, before + 1, 0, 1) for before, after in steps):
            return
        if sum(before == after for before, after in steps) > len(numbers) / 2:
            layout.sentence = layout.token
        else:
            layout.counter = layout.token
        layout.token += 1


def _find_tag_column(name: str, layout: _Layout, rows: list[list[str]]) -> int:
    """Prefers entities to chunks, and both to a column of nothing but `O`."""
    last = layout.width - 1
    found = [index for index in _tag_columns(rows, layout.width) if index > layout.token]
    if not found:
        return last
    labels = {index: {row[index][2:] or row[index] for row in rows} - {OUTSIDE} for index in found}
    found = [index for index in found if not labels[index] & _CHUNK_LABELS] or found
    found = [index for index in found if labels[index]] or found[-1:]
    is_conll_2003 = layout.token == 0 and found[-1] == last
    if len(found) > 1 and not is_conll_2003:
        numbers = " and ".join(str(index + 1) for index in found)
        raise MyT5Error(f"{name} has tags in the columns {numbers}; choose one with --target-column")
    return found[-1]


def _chosen_column(name: str, layout: _Layout, wanted: str) -> int:
    if wanted.lower() in layout.header:
        return layout.header.index(wanted.lower())
    if not wanted.isdecimal() or not 0 < int(wanted) <= layout.width:
        columns = ", ".join(layout.header) or f"1 to {layout.width}"
        raise MyT5Error(f"{name} has no column {wanted!r}; its columns are {columns}")
    return int(wanted) - 1


def _scheme(tags: list[str]) -> Scheme:
    """Any column of words could be types without positions, so those are believed only among many `O`."""
    scheme = scheme_of(tags)
    if scheme == "bare" and tags.count(OUTSIDE) <= len(tags) / 3:
        return "prefixed"
    return scheme


def _common_language_prefix(tokens: list[str]) -> str:
    """WikiANN writes its language before every token, as in `sw:Kano`."""
    prefixes = {_LANGUAGE_PREFIX.findall(token)[0] for token in tokens}
    if len(prefixes) == 1 and len(tokens) > 1:
        return prefixes.pop()
    return ""


# Reading by the layout


def _sentences(
    path: PathLike, layout: _Layout, encoding: str | None, on_error: OnError | None
) -> Iterator[list[_Line]]:
    """The lines of each sentence's tokens. Some of the lists are empty."""
    sentence: list[_Line] = []
    sentence_name = ""
    awaited_header = layout.header
    for number, text in numbered_lines(path, encoding, on_error):
        cells = []
        if not _is_blank(layout, text):
            cells = _split(text, layout.delimiter)
            if awaited_header and [cell.lower() for cell in cells] == awaited_header:
                awaited_header = []
                continue
            if _is_comment(layout, text, cells) or _is_no_word(layout, cells):
                continue
        is_token = bool(cells) and _DOCUMENT_START not in cells[: layout.token + 1]
        # Some files name a sentence only at its first token.
        name = _cell(cells, layout.sentence) or sentence_name
        if not is_token or name != sentence_name or _counts_anew(layout, sentence, cells):
            yield sentence
            sentence = []
            sentence_name = name
        if is_token:
            sentence.append(_Line(number, text, cells))
    yield sentence


def _is_blank(layout: _Layout, text: str) -> bool:
    return not text.strip() or (layout.delimiter in (",", ";") and not text.strip(" ,;"))


def _is_comment(layout: _Layout, text: str, cells: list[str]) -> bool:
    """`#` and `#hashtag` are tokens too, if they have a tag."""
    if not cells[0].startswith("#"):
        return False
    if layout.token > 0 or _tag(layout, cells) is None:
        return True
    if cells[0] != "#" or len(cells) <= layout.width:
        return False
    return bool(_METADATA.match(text)) or not layout.ragged


def _is_no_word(layout: _Layout, cells: list[str]) -> bool:
    """CoNLL-U has lines for contractions (`1-2`) and empty nodes (`1.1`) beside those of the words."""
    index = _INDEX.fullmatch(_cell(cells, layout.counter))
    return index is not None and index[1] is not None


def _counts_anew(layout: _Layout, sentence: list[_Line], cells: list[str]) -> bool:
    """Whether the tokens' numbers start again, which begins a sentence even without a blank line."""
    this = _cell(cells, layout.counter)
    if not sentence or this not in ("0", "1"):
        return False
    last = _cell(sentence[-1].cells, layout.counter)
    return last.isdecimal() and int(last) >= int(this)


def _cell(cells: list[str], column: int | None) -> str:
    if column is None or column >= len(cells):
        return ""
    return cells[column]


def _token_cells(layout: _Layout, cells: list[str]) -> int:
    """How many cells a line's token takes. Less than 0 means that the line is too short.

    Where spaces separate the columns, a token with a space in it takes two, and an empty one none.
    """
    extra = len(cells) - layout.width
    extra_are_columns = layout.ragged or (extra > 0 and layout.delimiter is not None)
    if extra_are_columns and len(cells) > layout.token + 1:
        return 1
    return 1 + extra


def _token(layout: _Layout, cells: list[str]) -> str:
    words = cells[layout.token : layout.token + _token_cells(layout, cells)]
    return " ".join(words).removeprefix(layout.token_prefix)


def _tag(layout: _Layout, cells: list[str]) -> str | None:
    """A line's tag, or None if it is not a token with a tag."""
    if len(cells) < -layout.tag or _token_cells(layout, cells) < 0:
        return None
    tag = cells[layout.tag]
    if layout.tags_are_features and len(cells) == layout.width:
        feature = _TAG_AS_FEATURE.search(tag)
        tag = feature[1] if feature else "O"
    is_only_a_word = len(cells) == 1 and not TAG.fullmatch(tag)
    return tag if is_tag(tag, layout.scheme) and not is_only_a_word else None
