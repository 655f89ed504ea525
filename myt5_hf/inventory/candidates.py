"""A language's text as the selection reads it: decomposed, in weighted lines."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import regex

from myt5_hf.codec.backend import core
from myt5_hf.codec.layout import CAPITAL_MARKER
from myt5_hf.codec.rules import pack_rules
from myt5_hf.inventory.recipe import SelectionSettings
from myt5_hf.inventory.sources import Material

_LINE_CHARACTERS = 2000
# Parallel text is held out in blocks, because neighbouring sentences share an article's vocabulary.
_BLOCK_SENTENCES, _HELD_OUT_EVERY = 25, 5
# A list's word stands for many occurrences; as a few equal lines, its evidence is not discounted as chance.
_MOST_LINES_PER_WORD = 3


@dataclass(frozen=True)
class WeightedText:
    data: bytes
    weights: Any
    """float32, one for each line of `data`."""

    def __add__(self, other: "WeightedText") -> "WeightedText":
        return WeightedText(self.data + other.data, np.concatenate([self.weights, other.weights]))


def load_text(
    materials: Sequence[Material], decompose: core.Rewriter, max_bytes: int
) -> tuple[WeightedText, WeightedText]:
    """The text to choose rules on, and the part of the parallel text that balancing holds out."""
    kept: list[tuple[str, float]] = []
    held_out: list[tuple[str, float]] = []
    for material in materials:
        for index, (line, weight) in enumerate(_up_to(_lines(material), max_bytes)):
            held = material.source.kind == "parallel" and index // _BLOCK_SENTENCES % _HELD_OUT_EVERY == 2
            (held_out if held else kept).append((line, weight * material.source.weight))
    return pack_lines(kept, decompose), pack_lines(held_out, decompose)


def _lines(material: Material) -> Iterator[tuple[str, float]]:
    for document in material.documents():
        for line in document.split("\n"):
            for start in range(0, len(line), _LINE_CHARACTERS):
                yield line[start : start + _LINE_CHARACTERS], 1.0
    for word, count in material.frequencies():
        copies = max(min(int(count), _MOST_LINES_PER_WORD if material.source.frequency_power >= 1 else 1), 1)
        yield from [(f" {word[:_LINE_CHARACTERS]}", count / copies)] * copies


def _up_to(lines: Iterable[tuple[str, float]], max_bytes: int) -> Iterator[tuple[str, float]]:
    for line, weight in lines:
        if (max_bytes := max_bytes - len(line.encode())) < 0:
            return
        yield line, weight


def pack_lines(lines: list[tuple[str, float]], decompose: core.Rewriter) -> WeightedText:
    data = decompose.rewrite("".join(f"{line}\n" for line, _ in lines).encode())
    return WeightedText(data, np.array([weight for _, weight in lines], np.float32))


_MAX_UNITS = 12
_SHORTEST_RULE_BYTES = 3
# However long a rule is, shorter ones cover most of it, so it seldom saves more than this.
_TYPICAL_SAVING_BYTES = 4
_SPACE, _MARKER = ord(" "), CAPITAL_MARKER[0]
_PLAIN_CHARACTER = regex.compile(r"[^\p{Cc}\p{Zl}\p{Zp}0-9]")


def propose(text: WeightedText, morphs: Iterable[bytes], settings: SelectionSettings) -> list[bytes]:
    """The runs that promise most. A run may start with a space but never ends with one, and has no ASCII digit."""
    data = np.frombuffer(text.data, np.uint8)
    starts, unit_ids, usable = _units(text.data, morphs)
    if not len(starts):
        return []
    bounds = np.append(starts, len(data))
    weights = text.weights[np.searchsorted(np.flatnonzero(data == ord("\n")), starts)]
    is_space = data[starts] == _SPACE
    spaces_before = np.concatenate([[0], np.cumsum(is_space)])

    found: list[tuple[Any, Any, Any]] = []
    first = np.flatnonzero(usable)
    run_ids = np.zeros(len(first), np.int64)
    for units in range(1, _MAX_UNITS + 1):
        last = first + units - 1  # in range: the text ends with a newline, which no run holds
        inner_spaces = spaces_before[last + 1] - spaces_before[first + 1]
        fits = usable[last] & (bounds[last + 1] - bounds[first] <= settings.max_rule_bytes)
        fits &= inner_spaces < settings.max_words
        first, last, inner_spaces = first[fits], last[fits], inner_spaces[fits]
        if not len(first):
            break
        keys, run_ids, counts = np.unique(
            run_ids[fits] * len(starts) + unit_ids[last], return_inverse=True, return_counts=True
        )
        example = np.empty(len(keys), np.int64)
        example[run_ids[::-1]] = first[::-1]
        evidence = np.bincount(run_ids, weights[first]) * (1 - min(settings.discount, 1) / counts)
        sizes = bounds[example + units] - bounds[example]
        good = (sizes >= _SHORTEST_RULE_BYTES) & ~is_space[example + units - 1]
        # Seen once, a piece of a word may come again; a run across words hardly will.
        good &= (counts > 1) | (spaces_before[example + units] == spaces_before[example + 1])
        promise = evidence * np.minimum(sizes - 2, _TYPICAL_SAVING_BYTES)
        found.append((promise[good], bounds[example[good]], sizes[good]))
        goes_on = (counts[run_ids] > 1) | (inner_spaces == 0)
        first, run_ids = first[goes_on], run_ids[goes_on]

    promise, offsets, sizes = (np.concatenate(column) for column in zip(*found, strict=True))
    best = np.argsort(-promise, kind="stable")[: settings.candidates_per_language]
    spans = zip(offsets[best].tolist(), sizes[best].tolist(), strict=True)
    return list(dict.fromkeys(text.data[offset : offset + size] for offset, size in spans))


def _units(data: bytes, morphs: Iterable[bytes]) -> tuple[Any, Any, Any]:
    """Cuts text into the longest morphs, or single characters: starts, ids, and whether rules may hold them.

    The cut ignores capital markers, so that `Hello` divides as `hello` does and a marker stays with its letter.
    """
    lower = data.replace(CAPITAL_MARKER, b"")
    characters = set(lower.decode())
    whole_morphs = {morph for morph in (m.replace(CAPITAL_MARKER, b"") for m in morphs) if is_text(morph)}
    units = sorted(whole_morphs | {character.encode() for character in characters})
    table = pack_rules((unit, index.to_bytes(4, "little")) for index, unit in enumerate(units))
    ids = np.frombuffer(core.Rewriter(table).rewrite(lower), "<u4").astype(np.int64)
    sizes = np.array([len(unit) for unit in units], np.int64)[ids]
    is_marker = np.frombuffer(data, np.uint8) == _MARKER
    starts = np.flatnonzero(~is_marker)[np.cumsum(sizes) - sizes]
    usable = np.array([bool(_PLAIN_CHARACTER.match(unit.decode())) for unit in units], bool)[ids]
    # Units that differ in their markers are different units.
    marker_at = np.flatnonzero(is_marker)
    owner = np.searchsorted(starts, marker_at) - 1
    patterns = np.bincount(owner, 2.0 ** np.minimum(marker_at - starts[owner], 30), len(starts)).astype(np.int64)
    return starts, np.unique(patterns * len(units) + ids, return_inverse=True)[1], usable


def is_text(morph: bytes) -> bool:
    """Byte atoms can cut through a character."""
    return bool(morph) and morph.decode(errors="ignore").encode() == morph
