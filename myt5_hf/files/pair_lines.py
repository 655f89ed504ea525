"""Reads plain text that has a pair on each line: `a ||| b`, or a word and its value after a space.

Any such file may also be meant as a text per line. So `formats.detect_format` calls it text, and only
a caller that needs pairs asks `find_pair_layout`.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, display_name
from myt5_hf.files.table import ReadOptions, Rows, Table
from myt5_hf.files.text import OnError, numbered_lines, report, sample_lines

# The layouts, as messages name them.
BARS = "texts separated by |||"
CMUDICT = "a word and its ARPAbet phones"
WORD_PAIRS = "two words separated by a space"
WORD_VALUES = "a word and its value after a space"
PAIR_LAYOUTS = (BARS, CMUDICT, WORD_PAIRS, WORD_VALUES)

_ARPABET = frozenset(
    """
    AA AE AH AO AW AX AXR AY B CH D DH DX EH ER EY F G HH IH IX IY JH K L M N NG OW OY P R S SH T TH
    UH UW V W Y Z ZH
    """.split()
)
_COMMENT_START = ";;;"
_TRAILING_COMMENT = re.compile(r"[ \t]#(?:[ \t].*)?$")
_VARIANT_NUMBER = re.compile(r"(?<=.)\(\d+\)$")
# Not any white space: a word may hold a no-break space.
_GAP = re.compile(r"[ \t]+")
_TWO_SPACES_AFTER_A_WORD = re.compile(r"\S+  +\S")
_SENTENCE_ENDS = tuple(".!?…。！？।؟።")
_USUAL_HEADERS = (["input", "target"], ["input", "output"], ["source", "target"], ["src", "tgt"])
# A few lines may differ from a layout. They are then reported as bad records.
_SHARE_THAT_FITS = 0.9


def find_pair_layout(path: PathLike, encoding: str | None = None) -> str | None:
    """Returns the layout of a text file's pairs, or None if its first lines are ordinary text."""
    lines = [line.strip(" \t") for line in sample_lines(path, encoding) if line.strip()]
    if sum("|||" in line for line in lines) > len(lines) / 2:
        return BARS

    entries = [line for line in lines if not line.startswith(_COMMENT_START)]

    def most(fits: Callable[[str], object]) -> bool:
        return bool(entries) and sum(map(bool, map(fits, entries))) >= _SHARE_THAT_FITS * len(entries)

    if most(_has_arpabet):
        has_no_words = most(lambda line: _is_arpabet(_GAP.split(line)[0]))
        return None if has_no_words else CMUDICT
    if sum(line.endswith(_SENTENCE_ENDS) for line in entries) > len(entries) / 4:
        return None
    if most(lambda line: len(_GAP.split(line)) == 2):
        return WORD_PAIRS
    if most(_TWO_SPACES_AFTER_A_WORD.match) or _are_spelled_out(entries):
        return WORD_VALUES
    return None


def _has_arpabet(line: str) -> bool:
    phones = _GAP.split(_TRAILING_COMMENT.sub("", line))[1:]
    return bool(phones) and all(map(_is_arpabet, phones))


def _is_arpabet(symbol: str) -> bool:
    return symbol.rstrip("012").upper() in _ARPABET


def _are_spelled_out(entries: Sequence[str]) -> bool:
    """Whether words are followed by phones. In prose, a line's first word is no longer than the others."""
    rows = [_GAP.split(line) for line in entries]
    symbols = [symbol for row in rows for symbol in row[1:]]
    if not symbols or sum(len(row) > 1 for row in rows) < _SHARE_THAT_FITS * len(rows):
        return False
    word_length = sum(len(row[0]) for row in rows) / len(rows)
    symbol_length = sum(map(_count_letters, symbols)) / len(symbols)
    symbols_per_word = len(symbols) / len(rows)
    return symbol_length < 2 and word_length > 2.5 * symbol_length and symbols_per_word < 2 * word_length


def _count_letters(symbol: str) -> int:
    """Marks of length, stress and tone do not count."""
    return sum(unicodedata.category(character) not in ("Mn", "Lm", "Nd", "Sk") for character in symbol)


def open_pair_lines(path: PathLike, layout: str, reading: ReadOptions) -> Table:
    """Opens a text file of one of the `PAIR_LAYOUTS`. Its columns go by their numbers, unless it has a header."""
    sample = [_split(line, layout) for line in sample_lines(path, reading.encoding) if _is_entry(line, layout)]
    width = 2
    if layout == BARS:  # phrase tables have further columns
        width = Counter(len(cells) for cells in sample if len(cells) > 1).most_common(1)[0][0]
    has_header = _is_header(sample[0], reading)
    columns = [str(number) for number in range(1, width + 1)]
    if has_header:
        columns = sample[0]
        if len(set(columns)) != width:
            raise MyT5Error(f"{display_name(path)}: a header needs {width} different names, not {', '.join(columns)}")

    def entries(on_error: OnError | None) -> Iterator[tuple[int, str]]:
        lines = numbered_lines(path, reading.encoding, on_error)
        return ((number, line) for number, line in lines if _is_entry(line, layout))

    def rows(on_error: OnError | None) -> Rows:
        lines = entries(on_error)
        if has_header:
            next(lines, None)
        for number, line in lines:
            cells = _split(line, layout)
            if len(cells) != width:
                expected = f"{width} {layout}" if layout == BARS else layout
                report(MyT5Error(f"{table.place(number)}: expected {expected}, found {line[:60]!r}"), on_error)
            elif not all(cells[:2]):
                table.passed_over["pairs with an empty side"] += 1
            else:
                yield number, dict(zip(columns, cells, strict=True))

    table = Table(display_name(path), layout, columns, rows, named=has_header)
    return table


def _is_entry(line: str, layout: str) -> bool:
    is_comment = layout != BARS and line.startswith(_COMMENT_START)
    return bool(line.strip()) and not is_comment


def _split(line: str, layout: str) -> list[str]:
    if layout == BARS:
        return [cell.strip(" \t") for cell in line.split("|||")]
    line = line.strip(" \t")
    if layout == WORD_PAIRS:
        return _GAP.split(line)
    # In other alphabets than ARPAbet, `#` may be a symbol.
    if layout == CMUDICT:
        line = _TRAILING_COMMENT.sub("", line).rstrip(" \t")
    word, *value = _GAP.split(line, maxsplit=1)
    return [_VARIANT_NUMBER.sub("", word), *value]


def _is_header(first: Sequence[str], reading: ReadOptions) -> bool:
    """Any two words may be an entry of a dictionary, so only the plainest header is taken for one."""
    if reading.header is not None:
        return reading.header
    return [cell.lower() for cell in first] in _USUAL_HEADERS
