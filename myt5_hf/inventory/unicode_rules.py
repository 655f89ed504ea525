"""Generates the decompose map from Python's Unicode data."""

import sys
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import islice, product
from math import prod
from typing import Literal

import regex

from myt5_hf.codec.backend import core
from myt5_hf.codec.layout import CAPITAL_MARKER, CODE_LENGTHS, GROUP_NAMES, capacity
from myt5_hf.codec.rules import Rule, pack_rules
from myt5_hf.errors import MyT5Error
from myt5_hf.inventory.recipe import LetterRuns
from myt5_hf.inventory.scripts import MIXED_GROUP, eligible_groups
from myt5_hf.inventory.selection import free_codes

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


_LENGTH = max(CODE_LENGTHS)


@cache
def _letters_and_marks() -> str:
    return "".join(c for c in map(chr, range(sys.maxunicode + 1)) if unicodedata.category(c)[0] in "LM")


def _runs(script: str, pattern: str, names: str) -> Iterator[str]:
    """In lower case, with a first capital, and in capitals."""
    try:
        found = regex.findall(script if script.startswith("[") else rf"\p{{Script={script}}}", _letters_and_marks())
        found = [character for character in found if regex.search(names, unicodedata.name(character, ""))]
    except regex.error:
        found = []
    characters = sorted({character.lower() for character in found})
    letters = [character for character in characters if unicodedata.category(character[0])[0] == "L"]
    kinds = {"L": letters, "M": sorted({*characters} - {*letters}), "X": characters}
    if not 0 < (count := prod(len(kinds[kind]) for kind in pattern)) <= capacity(_LENGTH):
        raise MyT5Error(
            f"the pattern {pattern} gives {count:,} runs of {script}; a group has {capacity(_LENGTH):,} codes"
        )
    for run in map("".join, product(*(kinds[kind] for kind in pattern))):
        yield from (run, run[0].upper() + run[1:], run.upper())


def letter_rules(
    wanted: Sequence[LetterRuns], decompose: bytes, taken: Sequence[Rule], overflow: bool = False
) -> list[Rule]:
    """Four-byte codes for the runs that are longer than that, and have none in `taken`."""
    if not wanted:
        return []
    rewriter = core.Rewriter(decompose)
    runs = {run for one in wanted for pair in product(one.scripts, one.patterns) for run in _runs(*pair, one.names)}
    keys = {rewriter.rewrite(run.encode()) for run in runs} - {key for key, _ in taken}
    members: dict[int, list[bytes]] = {}
    for key in sorted(key for key in keys if len(key) > _LENGTH):
        members.setdefault(eligible_groups(key)[0], []).append(key)
    free, rules = free_codes(code for _, code in taken), list[Rule]()
    mixed = iter(free[MIXED_GROUP, _LENGTH])
    for group, found in members.items():
        spare = mixed if overflow or group == MIXED_GROUP else iter(())
        own = [] if group == MIXED_GROUP else list(free[group, _LENGTH])
        if len(found) > len(codes := [*own, *islice(spare, max(len(found) - len(own), 0))]):
            raise MyT5Error(
                f"letter_runs needs {len(found):,} codes of {GROUP_NAMES[group]}, which has {len(codes):,} free"
            )
        rules += zip(found, codes, strict=False)
    return rules
