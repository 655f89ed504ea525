"""Recognises text formats in which an example is not a line, and refuses them by their names.

Read line by line, they would give wrong examples without any error.
"""

import os
import re
from collections.abc import Sequence

from myt5_hf.files.streams import PathLike, UnknownFormatError, binary_format_of, display_name, format_suffix
from myt5_hf.files.text import sample_lines
from myt5_hf.files.tmx import xml_root

M2 = "M2 (sentences with their edits)"
PO = "gettext PO"
XLIFF = "XLIFF"
GLOSSED = "interlinear glossed text"

_WAYS_FORWARD = {
    M2: "save its S lines without the S as dev.src, and the same sentences with the edits applied as dev.ref0; "
    "docs/data.md has a script for that",
    PO: "convert it to TMX with `po2tmx -l de in.po out.tmx`, from `pip install translate-toolkit`, "
    "with your target language in place of de",
    XLIFF: 'export it as TMX, or save it as JSON Lines with each <source> as "input" and its <target> as "target"; '
    "docs/data.md has a script for that",
    GLOSSED: 'save it as JSON Lines with a record for each block: its \\t line as "input", '
    'and its \\g line as "target"',
}

_M2_EDIT = re.compile(r"A -?\d+ -?\d+\|\|\|")
_PO_KEYWORD = re.compile(r'(?:#~ )?(msgid|msgstr|msgctxt)(?:_plural|\[\d+\])?\s+"')
# Glossed text has a marker before each line. These are SIGMORPHON 2023's and Toolbox's.
_LINE_MARKER = re.compile(r"\\([a-z_]+)(?:\s|$)")
_SENTENCE_MARKERS = {"t", "tx"}
_GLOSS_MARKERS = {"g", "ge", "gl", "m", "mb", "l", "ft"}


def refuse_structured_text(path: PathLike, encoding: str | None = None) -> None:
    """Raises an error for M2, PO, XLIFF and glossed text, whatever the file's suffix is.

    Anything else passes, a folder or a binary file too. So does a pipe, which a look would use up.
    """
    if not os.path.isfile(path) or binary_format_of(path):
        return
    lines = [line for line in sample_lines(path, encoding) if line.strip()]
    if xml_root(lines) == "xliff":
        raise refusal_by_name(path, XLIFF)
    if _is_m2(path, lines):
        raise refusal_by_name(path, M2)
    if _is_po(lines):
        raise refusal_by_name(path, PO)
    if _is_glossed(lines):
        raise refusal_by_name(path, GLOSSED)


def refusal_by_name(path: PathLike, kind: str) -> UnknownFormatError:
    """Returns the error for a file of one of these formats, which says how to convert it."""
    return UnknownFormatError(f"{display_name(path)} is {kind}, which cannot be read here; {_WAYS_FORWARD[kind]}")


def _is_m2(path: PathLike, lines: Sequence[str]) -> bool:
    sentences = sum(line.startswith("S ") for line in lines)
    edits = sum(bool(_M2_EDIT.match(line)) for line in lines)
    # A correct sentence need not have an edit, but lines of phones may begin with `S` too.
    is_marked = edits > 0 or format_suffix(path) == ".m2"
    return is_marked and sentences > 0 and sentences + edits > len(lines) / 2


def _is_po(lines: Sequence[str]) -> bool:
    # Comments, and the further lines of a long text, may be any number.
    statements = [line.strip() for line in lines if not line.lstrip().startswith(("#", '"'))]
    keywords = [found[1] for found in map(_PO_KEYWORD.match, statements) if found]
    return {"msgid", "msgstr"} <= set(keywords) and len(keywords) > len(statements) / 2


def _is_glossed(lines: Sequence[str]) -> bool:
    markers = [found[1] for found in map(_LINE_MARKER.match, lines) if found]
    has_both = not _SENTENCE_MARKERS.isdisjoint(markers) and not _GLOSS_MARKERS.isdisjoint(markers)
    return has_both and len(markers) > len(lines) / 2
