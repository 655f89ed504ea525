"""Reads frequency lists and MUSE dictionaries."""

import math
import os
import re
from collections.abc import Iterator
from itertools import islice, pairwise

from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import DELIMITED, TAGGED, TEXT, detect_format, open_table
from myt5_hf.files.streams import PathLike
from myt5_hf.files.table import Quotes, ReadOptions
from myt5_hf.files.text import numbered_lines

_NUMBER = re.compile(r"\d+(\.\d+)?([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_COLUMN_NAME = re.compile(r"(?!(nan|inf|infinity|n/?a|null)$)[^\W\d]\D*", re.IGNORECASE)
_SEPARATORS = "\t;, "
_WITH_ID = re.compile(r"(\d+)([\t;, ]).+\2\s*[\d.eE+-]+", re.ASCII)
_HASHED_ENTRY = re.compile(r"#\S+(\t.+)?[\t;,]\d[\d.]*", re.ASCII)
_SAMPLED_LINES = 50


def read_frequencies(
    path: PathLike, encoding: str | None = None, *, quotes: Quotes = "auto"
) -> Iterator[tuple[str, float]]:
    """`word<TAB>frequency` lines; a semicolon, comma or space separates too. A header row is skipped, and so is
    a first column of ids."""
    separator = None
    header_allowed = True
    like_thousands, has_decimals = None, False
    numbered = has_ids(path, encoding)
    for number, line in _lines(path, encoding):
        line = line.strip().rstrip(_SEPARATORS)
        if not line or (separator is None and _is_comment(line)):
            continue
        # The first entry settles the separator, so that a later "1,234" is an error and not a word.
        candidate = separator or next((mark for mark in _SEPARATORS if mark in line), " ")
        entry = line.partition(candidate)[2] if numbered else line
        word, _, count = (_unquoted(field.strip(" ")) for field in entry.rpartition(candidate))
        is_number = _NUMBER.fullmatch(count) and math.isfinite(float(count))
        quoted = entry.lstrip(" ").startswith('"') and candidate != "\t" and word.count('"') == 0
        if word and is_number and (candidate == " " or quoted or candidate not in word):
            separator = candidate
            if _THOUSANDS.fullmatch(count):
                like_thousands = like_thousands or f"line {number}: {count}"
            else:
                has_decimals |= "." in count or float(count) >= 1000
            yield word, float(count)
        elif not header_allowed or not word or not _COLUMN_NAME.fullmatch(count):
            raise MyT5Error(f"{path}, line {number}: expected a word and a plain number, found {line[:60]!r}")
        header_allowed = False
    if like_thousands and not has_decimals:
        raise MyT5Error(f"{path}, {like_thousands} may have a thousands separator; remove it, or add a decimal place")


def _is_comment(line: str) -> bool:
    """`#tag<TAB>9` is an entry."""
    return line.startswith(("#", "sep=")) and not _HASHED_ENTRY.fullmatch(line)


def _lines(path: PathLike, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Other formats' rows, as tab-separated lines."""
    kind = detect_format(path, encoding) if os.path.isfile(path) else TEXT
    if kind in (TEXT, DELIMITED, TAGGED):
        return numbered_lines(path, encoding)
    rows = open_table(path, kind, ReadOptions(encoding, header=False)).rows(None)
    return ((number, "\t".join(map(str, record.values()))) for number, record in rows)


def has_ids(path: PathLike, encoding: str | None = None) -> bool:
    """Whether the entries are of id, word and count, as in the Leipzig corpora: the ids rise from line to line."""
    lines = islice(_lines(path, encoding), _SAMPLED_LINES) if os.path.isfile(path) else ()
    entries = [line.strip().rstrip(_SEPARATORS) for _, line in lines]
    found = [_WITH_ID.fullmatch(entry) for entry in entries if entry[-1:].isdigit() and not entry.startswith("#")]
    ids = [int(entry[1]) for entry in found if entry]
    return bool(ids) and len(ids) == len(found) and all(a < b for a, b in pairwise(ids))


def _unquoted(field: str) -> str:
    return field[1:-1].replace('""', '"') if len(field) > 1 and field[0] == field[-1] == '"' else field


def read_muse_words(path: PathLike, encoding: str | None = None) -> set[str]:
    """The words of a MUSE `xx-en` dictionary, without those that equal their English side."""
    words, english_too = set(), set()
    for number, line in numbered_lines(path, encoding):
        if not line.strip():
            continue
        fields = [field.strip() for field in line.strip().split("\t" if "\t" in line.strip() else None)]
        if len(fields) != 2:
            raise MyT5Error(f"{path}, line {number}: expected a word and its English side, found {line[:60]!r}")
        words.add(fields[0])
        if fields[0] == fields[1]:
            english_too.add(fields[0])
    return words - english_too
