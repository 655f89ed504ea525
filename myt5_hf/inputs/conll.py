"""Reads CoNLL named-entity files: a token and its tag on each line, and a blank line after each sentence."""

import re
from collections.abc import Iterator
from itertools import groupby

from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.streams import PathLike
from myt5_hf.inputs.text import numbered_lines

_TAG = re.compile(r"O|[BI]-\S+")
_COLUMN_GAP = re.compile(r"[ \t]+")
Entity = tuple[str, str]


def read_conll(path: PathLike, encoding: str | None = None) -> Iterator[tuple[str, list[Entity]]]:
    """Each sentence, with the label and text of each of its entities. The tag is the last column."""
    lines = ((number, line.strip(" \t")) for number, line in numbered_lines(path, encoding))
    header_allowed = True
    for filled, block in groupby(lines, lambda item: bool(item[1].strip())):
        tokens: list[str] = []
        entities: list[Entity] = []
        open_label = None
        for number, line in block if filled else ():
            token, *others = _COLUMN_GAP.split(line)
            tag = others[-1] if others else ""
            is_header = header_allowed and tag.lower() in ("tag", "tags", "label", "labels", "ner")
            header_allowed = False
            if is_header or token == "-DOCSTART-" or (token == "#" and not _TAG.fullmatch(tag)):
                continue
            if not _TAG.fullmatch(tag):
                raise MyT5Error(
                    f"{path}, line {number}: expected a token and a tag (O, B-X or I-X), found {line[:60]!r}"
                )
            tokens.append(token)
            if tag[0] == "I" and tag[2:] == open_label:
                entities[-1] = (tag[2:], f"{entities[-1][1]} {token}")
            elif tag != "O":
                entities.append((tag[2:], token))
            open_label = tag[2:] or None
        if tokens:
            yield " ".join(tokens), entities
