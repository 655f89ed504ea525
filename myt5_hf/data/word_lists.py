"""Reads lists of words with their frequencies, and MUSE dictionaries."""

import math
import os
import re
from collections.abc import Iterator
from functools import cache, partial
from itertools import islice, pairwise

from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import DELIMITED, TAGGED, TEXT, detect_format, open_table
from myt5_hf.files.quotes import find_quote_style
from myt5_hf.files.streams import PathLike, display_name, refusal
from myt5_hf.files.table import Quotes, ReadOptions
from myt5_hf.files.text import numbered_lines
from myt5_hf.files.tmx import TMX

_SEPARATORS = "\t;, "
_NUMBER = re.compile(r"\d+(\.\d+)?([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_COLUMN_NAME = re.compile(r"(?!(nan|inf|infinity|n/?a|null)$)[^\W\d]\D*", re.IGNORECASE)
_ENTRY_WITH_ID = re.compile(r"(\d+)([\t;, ]).+\2\s*[\d.eE+-]+", re.ASCII)
_ENTRY_WITH_HASH = re.compile(r"#\S+(\t.+)?[\t;,]\d[\d.]*", re.ASCII)
_SAMPLED_LINES = 50
_TEXT_FORMATS = (TEXT, DELIMITED, TAGGED)


def read_frequencies(
    path: PathLike, encoding: str | None = None, *, quotes: Quotes = "auto"
) -> Iterator[tuple[str, float]]:
    """Yields the word and frequency of each line.

    A tab, semicolon, comma or space separates them. A header is skipped, and so is a first column of ids.
    """
    # `1.200` is 1,200 in much of Europe. Only another number in the file can show that it is not.
    first_like_thousands = None
    has_decimal_points = False
    for number, word, count in _entries(path, encoding, quotes):
        if _THOUSANDS.fullmatch(count):
            first_like_thousands = first_like_thousands or f"line {number}: {count}"
        elif "." in count or float(count) >= 1000:
            has_decimal_points = True
        yield word, float(count)
    if first_like_thousands and not has_decimal_points:
        advice = "remove it, or add a decimal place"
        raise MyT5Error(f"{path}, {first_like_thousands} may have a thousands separator; {advice}")


def _entries(path: PathLike, encoding: str | None, quotes: Quotes) -> Iterator[tuple[int, str, str]]:
    """The number, word and count of each line that is an entry."""
    numbered = has_ids(path, encoding)
    # The first entry settles the separator, so that a later "1,234" is an error and not a word.
    settled = None
    header_allowed = True
    encloses_cells = cache(partial(_quotes_enclose_cells, path, encoding, quotes))
    for number, line in _lines(path, encoding):
        line = _trimmed(line)
        if not line or (settled is None and _is_comment(line)):
            continue
        separator = settled or next((mark for mark in _SEPARATORS if mark in line), " ")
        entry = line.partition(separator)[2] if numbered else line
        written_word, _, written_count = entry.rpartition(separator)
        word = written_word.strip(" ")
        count = written_count.strip(" ")
        has_enclosed_cell = _is_enclosed(word) or _is_enclosed(count)
        if has_enclosed_cell and encloses_cells(separator):
            word = _unquoted(word)
            count = _unquoted(count)

        is_quoted = entry.lstrip(" ").startswith('"') and separator != "\t" and '"' not in word
        is_one_cell = separator == " " or is_quoted or separator not in word
        if word and is_one_cell and _is_number(count):
            settled = separator
            yield number, word, count
        elif not (header_allowed and word and _COLUMN_NAME.fullmatch(count)):
            problem = f"expected a word and a plain number, found {line[:60]!r}"
            raise MyT5Error(f"{path}, line {number}: {problem}")
        header_allowed = False


def has_ids(path: PathLike, encoding: str | None = None) -> bool:
    """Tells whether each entry begins with an id that rises from line to line, as in the Leipzig corpora."""
    if not os.path.isfile(path):
        return False
    ids = []
    for _, line in islice(_lines(path, encoding), _SAMPLED_LINES):
        line = _trimmed(line)
        if not line[-1:].isdigit() or line.startswith("#"):
            continue
        entry = _ENTRY_WITH_ID.fullmatch(line)
        if entry is None:
            return False
        ids.append(int(entry[1]))
    return bool(ids) and all(before < after for before, after in pairwise(ids))


def _lines(path: PathLike, encoding: str | None) -> Iterator[tuple[int, str]]:
    """A text file's lines, or another format's rows as tab-separated lines."""
    kind = detect_format(path, encoding) if os.path.isfile(path) else TEXT
    if kind == TMX:
        raise refusal(display_name(path), TMX)
    if kind in _TEXT_FORMATS:
        return numbered_lines(path, encoding)
    rows = open_table(path, kind, ReadOptions(encoding, header=False)).rows(None)
    return ((number, "\t".join(map(str, record.values()))) for number, record in rows)


def _trimmed(line: str) -> str:
    return line.strip().rstrip(_SEPARATORS)


def _is_comment(line: str) -> bool:
    """`#tag<TAB>9` is an entry."""
    return line.startswith(("#", "sep=")) and not _ENTRY_WITH_HASH.fullmatch(line)


def _is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and math.isfinite(float(text))


def _quotes_enclose_cells(path: PathLike, encoding: str | None, quotes: Quotes, separator: str) -> bool:
    """As in any table, only tabs leave a doubt."""
    if quotes != "auto":
        return quotes != "text"
    if not os.path.isfile(path):  # a pipe cannot be read twice
        return separator != "\t"
    if detect_format(path, encoding) not in _TEXT_FORMATS:
        return False
    return separator != "\t" or find_quote_style(path, encoding).encloses_cells


def _is_enclosed(cell: str) -> bool:
    return len(cell) > 1 and cell.startswith('"') and cell.endswith('"')


def _unquoted(cell: str) -> str:
    if _is_enclosed(cell):
        return cell[1:-1].replace('""', '"')
    return cell


def read_muse_words(path: PathLike, encoding: str | None = None) -> set[str]:
    """Returns the words of a MUSE `xx-en` dictionary, without those that equal their English side."""
    words = set()
    english_too = set()
    for number, line in numbered_lines(path, encoding):
        entry = line.strip()
        if not entry:
            continue
        sides = entry.split("\t") if "\t" in entry else entry.split()
        if len(sides) != 2:
            problem = f"expected a word and its English translation, found {line[:60]!r}"
            raise MyT5Error(f"{path}, line {number}: {problem}")
        word, english = map(str.strip, sides)
        words.add(word)
        if word == english:
            english_too.add(word)
    return words - english_too
