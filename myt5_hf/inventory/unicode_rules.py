"""Rules that come from Unicode's data, not from text: the decompose map, and runs of letters."""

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
_RUN_CODE_BYTES = max(CODE_LENGTHS)


@cache
def decompose_table(kind: Literal["canonical", "compatibility", "capitals"]) -> bytes:
    """Makes a decompose map: NFD, NFKD or neither, and then a marker for each capital."""
    rules = []
    for point in range(sys.maxunicode + 1):
        if point in _SURROGATES:
            continue
        character = chr(point)
        parts = character
        if kind == "canonical":
            parts = unicodedata.normalize("NFD", character)
        elif kind == "compatibility":
            parts = unicodedata.normalize("NFKD", character)
        value = "".join(map(_with_marker, parts))
        if value != character:
            rules.append((character.encode(), value.encode()))
    return pack_rules(rules)


def _with_marker(character: str) -> str:
    """Writes a capital as its lower case and the marker.

    That is done only if the lower case leads back to it, so that no two capitals share a value.
    """
    lower = character.lower()
    if lower != character and len(lower) == 1 and lower.upper() == character:
        return lower + _MARKER
    return character


def letter_rules(
    wanted: Sequence[LetterRuns],
    decompose: bytes,
    taken: Sequence[Rule],
    overflow: bool = False,
) -> list[Rule]:
    """Gives four-byte codes to the runs of letters that are longer, and have none in `taken`.

    With `overflow`, a script group that is full takes codes of the mixed group.
    """
    if not wanted:
        return []
    runs: set[str] = set()
    for entry in wanted:
        for script, pattern in product(entry.scripts, entry.patterns):
            runs.update(_runs(script, pattern, entry.names))
    rewriter = core.Rewriter(decompose)
    keys = {rewriter.rewrite(run.encode()) for run in runs} - {key for key, _ in taken}

    keys_of_group: dict[int, list[bytes]] = {}
    for key in sorted(keys):
        if len(key) > _RUN_CODE_BYTES:
            group, _ = eligible_groups(key)
            keys_of_group.setdefault(group, []).append(key)

    free = free_codes(code for _, code in taken)
    mixed_codes = iter(free[MIXED_GROUP, _RUN_CODE_BYTES])  # shared by all groups
    rules: list[Rule] = []
    for group, members in keys_of_group.items():
        codes: list[bytes] = []
        if group != MIXED_GROUP:
            codes += free[group, _RUN_CODE_BYTES]
        if overflow or group == MIXED_GROUP:
            codes += islice(mixed_codes, max(len(members) - len(codes), 0))
        if len(members) > len(codes):
            raise MyT5Error(
                f"letter_runs needs {len(members):,} codes of {GROUP_NAMES[group]}, which has {len(codes):,} free"
            )
        rules += zip(members, codes, strict=False)
    return rules


def _runs(script: str, pattern: str, names: str) -> Iterator[str]:
    """Yields each run that fits a pattern: in lower case, with a first capital, and in capitals."""
    characters = _lower_case_characters(script, names)
    letters = [one for one in characters if unicodedata.category(one[0]).startswith("L")]
    marks = sorted(set(characters) - set(letters))
    choices = [{"L": letters, "M": marks, "X": characters}[kind] for kind in pattern]
    count = prod(map(len, choices))
    if not 0 < count <= capacity(_RUN_CODE_BYTES):
        raise MyT5Error(
            f"the pattern {pattern} gives {count:,} runs of {script}; a group has {capacity(_RUN_CODE_BYTES):,} codes"
        )
    for run in map("".join, product(*choices)):
        yield run
        yield run[0].upper() + run[1:]
        yield run.upper()


def _lower_case_characters(script: str, names: str) -> list[str]:
    """The letters and marks of a script whose Unicode names match. An unknown script has none."""
    character_class = script if script.startswith("[") else rf"\p{{Script={script}}}"
    try:
        found = regex.findall(character_class, _letters_and_marks())
        named = [one for one in found if regex.search(names, unicodedata.name(one, ""))]
    except regex.error:
        return []
    return sorted({character.lower() for character in named})


@cache
def _letters_and_marks() -> str:
    characters = map(chr, range(sys.maxunicode + 1))
    return "".join(one for one in characters if unicodedata.category(one)[0] in "LM")
