"""Generates the decompose map from Python's Unicode data."""

import sys
import unicodedata
from typing import Literal

from myt5_hf.codec.layout import CAPITAL_MARKER
from myt5_hf.codec.tables import pack_rules

_MARKER = CAPITAL_MARKER.decode()
_SURROGATES = range(0xD800, 0xE000)


def decompose_table(kind: Literal["canonical", "compatibility", "capitals"]) -> bytes:
    rules = []
    for character in (chr(point) for point in range(sys.maxunicode + 1) if point not in _SURROGATES):
        parts = character
        if kind != "capitals":
            parts = unicodedata.normalize("NFD" if kind == "canonical" else "NFKD", character)
        if (value := "".join(map(_with_marker, parts))) != character:
            rules.append((character.encode(), value.encode()))
    return pack_rules(rules)


def _with_marker(character: str) -> str:
    """Only a capital that its lower case leads back to is marked, so that no two capitals share a value."""
    lower = character.lower()
    return lower + _MARKER if lower != character and len(lower) == 1 and lower.upper() == character else character
