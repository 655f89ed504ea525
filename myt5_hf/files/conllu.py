"""Reads CoNLL-U, the format of Universal Dependencies, as a table with a row for each word.

For named entities, `conll` reads the same files sentence by sentence.
"""

import re
from collections.abc import Sequence

from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, display_name, format_suffix
from myt5_hf.files.table import ReadOptions, Rows, Table
from myt5_hf.files.text import OnError, numbered_lines, report, sample_lines

CONLLU = "CoNLL-U"

_COLUMNS = ("id", "form", "lemma", "upos", "xpos", "feats", "head", "deprel", "deps", "misc")
# CoNLL-U Plus names its own columns in its first line.
_DECLARED_COLUMNS = re.compile(r"#\s*global\.columns\s*=(.+)")
_WORD_ID = re.compile(r"\d+")
_RANGE_OR_EMPTY_NODE = re.compile(r"\d+[-.]\d+")
_UNIVERSAL_TAGS = frozenset("ADJ ADP ADV AUX CCONJ DET INTJ NOUN NUM PART PRON PROPN PUNCT SCONJ SYM VERB X".split())
_UNSPECIFIED = "_"


def looks_like_conllu(path: PathLike, opening: Sequence[str]) -> bool:
    """Tells whether a file's first lines are CoNLL-U. Other tables have ten columns too, so more must fit."""
    if _declared_columns(opening):
        return True
    rows = [line.split("\t") for line in opening if line.strip() and not line.startswith("#")]
    words = [row for row in rows if len(row) == len(_COLUMNS) and _WORD_ID.fullmatch(row[0])]
    if len(words) <= len(rows) / 2 or not rows[0][0][:1].isdecimal():
        return False
    if format_suffix(path) == ".conllu" or any(line.startswith(("# sent_id", "# text")) for line in opening):
        return True
    return all(row[3] in _UNIVERSAL_TAGS for row in words)


def open_conllu(path: PathLike, reading: ReadOptions) -> Table:
    """Opens a CoNLL-U file. An underscore stays as it is, since it may be a real token."""
    if reading.header:
        raise MyT5Error(f"{display_name(path)} is CoNLL-U, which has no header; leave out --header")
    columns = _declared_columns(sample_lines(path, reading.encoding)) or list(_COLUMNS)

    def rows(on_error: OnError | None) -> Rows:
        without_lemma = 0
        for number, line in numbered_lines(path, reading.encoding, on_error):
            if not line.strip() or line.startswith("#"):
                continue
            cells = line.rstrip("\t ").split("\t")
            word = dict(zip(columns, cells, strict=False))
            if len(cells) != len(columns):
                problem = f"expected {len(columns)} columns separated by tabs, found {len(cells)}"
                report(MyT5Error(f"{table.place(number)}: {problem}"), on_error)
            elif _RANGE_OR_EMPTY_NODE.fullmatch(word.get("id", "")):
                table.passed_over["ranges and empty nodes"] += 1
            else:
                without_lemma += word.get("lemma") == _UNSPECIFIED and word.get("form") != _UNSPECIFIED
                yield number, word
        if without_lemma and "lemma" in map(table.find, reading.columns):
            table.notes[:] = [f"{without_lemma:,} words have no lemma in the file, and are read with the lemma _"]

    table = Table(display_name(path), CONLLU, columns, rows)
    return table


def _declared_columns(opening: Sequence[str]) -> list[str]:
    declared = _DECLARED_COLUMNS.fullmatch(next(iter(opening), ""))
    return declared[1].lower().split() if declared else []
