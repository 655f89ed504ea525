"""Loads a language's text for the method `savings`, and proposes the strings that may get a code.

The text is cut into units, which are morphs or single characters. A candidate is a run of units.
All runs of one length are counted at once with numpy, and then each is extended by a unit.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import regex
from numpy.typing import NDArray

from myt5_hf.codec.backend import core
from myt5_hf.codec.layout import CAPITAL_MARKER
from myt5_hf.codec.rules import pack_rules
from myt5_hf.inventory.recipe import SelectionSettings
from myt5_hf.inventory.sources import Material

_LINE_CHARACTERS = 2000
# Parallel text is held out in blocks, as neighbouring sentences share an article's vocabulary.
_BLOCK_SENTENCES = 25
_HELD_OUT_EVERY = 5
_FIRST_HELD_OUT_BLOCK = 2
# A list's word stands for many occurrences. As a few equal lines, it is not discounted as chance.
_MOST_LINES_PER_WORD = 3

_MAX_UNITS = 12
_SHORTEST_CODE_BYTES = 2
# However long a rule is, shorter ones cover most of it, so it seldom saves more than this.
_TYPICAL_SAVING_BYTES = 4
# The characters that a rule may hold.
_PLAIN_CHARACTER = regex.compile(r"[^\p{Cc}\p{Zl}\p{Zp}0-9]")


@dataclass(frozen=True)
class WeightedText:
    """Lines of decomposed text, each with how much it counts."""

    data: bytes
    weights: NDArray[np.float32]

    def __add__(self, other: "WeightedText") -> "WeightedText":
        return WeightedText(self.data + other.data, np.concatenate([self.weights, other.weights]))


def load_text(
    materials: Sequence[Material],
    decompose: core.Rewriter,
    max_bytes: int,
) -> tuple[WeightedText, WeightedText]:
    """Returns the text to choose rules on, and the parallel text that balancing holds out."""
    kept = []
    held_out = []
    for material in materials:
        source = material.source
        for index, (line, weight) in enumerate(_up_to(_lines(material), max_bytes)):
            block = index // _BLOCK_SENTENCES
            if source.kind == "parallel" and block % _HELD_OUT_EVERY == _FIRST_HELD_OUT_BLOCK:
                held_out.append((line, weight * source.weight))
            else:
                kept.append((line, weight * source.weight))
    return pack_lines(kept, decompose), pack_lines(held_out, decompose)


def _lines(material: Material) -> Iterator[tuple[str, float]]:
    """Yields weighted lines. A word of a list gets the space that it would have in a text."""
    for document in material.documents():
        for line in document.split("\n"):
            for start in range(0, len(line), _LINE_CHARACTERS):
                yield line[start : start + _LINE_CHARACTERS], 1.0

    most_copies = _MOST_LINES_PER_WORD if material.source.frequency_power >= 1 else 1
    for word, count in material.frequencies():
        copies = max(min(int(count), most_copies), 1)
        for _ in range(copies):
            yield f" {word[:_LINE_CHARACTERS]}", count / copies


def _up_to(lines: Iterable[tuple[str, float]], max_bytes: int) -> Iterator[tuple[str, float]]:
    size = 0
    for line, weight in lines:
        size += len(line.encode())
        if size > max_bytes:
            return
        yield line, weight


def pack_lines(lines: list[tuple[str, float]], decompose: core.Rewriter) -> WeightedText:
    """Decomposes lines with their weights into one text."""
    data = decompose.rewrite("".join(f"{line}\n" for line, _ in lines).encode())
    return WeightedText(data, np.array([weight for _, weight in lines], np.float32))


def propose(
    text: WeightedText,
    morphs: Iterable[bytes],
    settings: SelectionSettings,
) -> list[bytes]:
    """The runs that promise to save most, the best first.

    A run may start with a space but never ends with one, and has no ASCII digit.
    """
    units = _cut_into_units(text.data, morphs)
    found = list(_runs_by_length(text, units, settings))
    if not found:
        return []
    promise = np.concatenate([runs.promise for runs in found])
    best = np.argsort(-promise, kind="stable")[: settings.candidates_per_language]
    offsets = np.concatenate([runs.offsets for runs in found])[best].tolist()
    sizes = np.concatenate([runs.sizes for runs in found])[best].tolist()
    strings = (text.data[at : at + size] for at, size in zip(offsets, sizes, strict=True))
    return list(dict.fromkeys(strings))  # different runs can spell the same string


@dataclass(frozen=True)
class _Units:
    """A text as a sequence of units. Each array has an entry for each."""

    starts: NDArray[np.int64]
    ids: NDArray[np.int64]
    """Equal for equal units."""
    usable: NDArray[np.bool_]
    """Whether a rule may hold the unit."""


@dataclass(frozen=True)
class _Runs:
    """Distinct runs: about how many bytes each would save, and one place where it occurs."""

    promise: NDArray[np.float64]
    offsets: NDArray[np.int64]
    sizes: NDArray[np.int64]


def _runs_by_length(
    text: WeightedText,
    units: _Units,
    settings: SelectionSettings,
) -> Iterator[_Runs]:
    """Yields the runs of one unit, then those of two, and so on."""
    data = np.frombuffer(text.data, np.uint8)
    bounds = np.append(units.starts, len(data))
    line_of_unit = np.searchsorted(np.flatnonzero(data == ord("\n")), units.starts)
    weights = text.weights[line_of_unit]
    is_space = data[units.starts] == ord(" ")
    spaces_before = np.concatenate([[0], np.cumsum(is_space)])

    # For each occurrence that is still growing: its first unit, and an id shared by equal runs.
    first = np.flatnonzero(units.usable)
    run_ids = np.zeros(len(first), np.int64)
    for length in range(1, _MAX_UNITS + 1):
        last = first + length - 1  # in range, as the text ends with a newline, which no run holds
        inner_spaces = spaces_before[last + 1] - spaces_before[first + 1]
        fits = units.usable[last] & (inner_spaces < settings.max_words)
        fits &= bounds[last + 1] - bounds[first] <= settings.max_rule_bytes
        first = first[fits]
        inner_spaces = inner_spaces[fits]
        if not len(first):
            return

        # Two runs are equal if they were so far, and have the same new unit.
        keys = run_ids[fits] * len(units.starts) + units.ids[last[fits]]
        _, run_ids, counts = np.unique(keys, return_inverse=True, return_counts=True)
        earliest = np.empty(len(counts), np.int64)
        earliest[run_ids[::-1]] = first[::-1]  # of several assignments, the last one stays

        sizes = bounds[earliest + length] - bounds[earliest]
        evidence = np.bincount(run_ids, weights[first]) * (1 - min(settings.discount, 1) / counts)
        promise = evidence * np.minimum(sizes - _SHORTEST_CODE_BYTES, _TYPICAL_SAVING_BYTES)
        good = (sizes > _SHORTEST_CODE_BYTES) & ~is_space[earliest + length - 1]
        # Seen once, a piece of a word may come again. A run across words hardly will.
        in_one_word = spaces_before[earliest + length] == spaces_before[earliest + 1]
        good &= (counts > 1) | in_one_word
        yield _Runs(promise[good], bounds[earliest[good]], sizes[good])

        still_growing = (counts[run_ids] > 1) | (inner_spaces == 0)
        first = first[still_growing]
        run_ids = run_ids[still_growing]


def _cut_into_units(data: bytes, morphs: Iterable[bytes]) -> _Units:
    """Cuts text into the longest morphs, or single characters.

    The cut ignores capital markers, so that `Hello` divides as `hello` does and a marker stays with
    its letter.
    """
    lower = data.replace(CAPITAL_MARKER, b"")
    lower_morphs = (morph.replace(CAPITAL_MARKER, b"") for morph in morphs)
    characters = {character.encode() for character in set(lower.decode())}
    vocabulary = sorted(characters.union(filter(is_text, lower_morphs)))

    # A rewriter that replaces each unit by its index does the cutting.
    table = pack_rules((unit, index.to_bytes(4, "little")) for index, unit in enumerate(vocabulary))
    ids = np.frombuffer(core.Rewriter(table).rewrite(lower), "<u4").astype(np.int64)
    sizes = np.array([len(unit) for unit in vocabulary], np.int64)[ids]
    is_marker = np.frombuffer(data, np.uint8) == CAPITAL_MARKER[0]
    starts = np.flatnonzero(~is_marker)[np.cumsum(sizes) - sizes]
    is_plain = [bool(_PLAIN_CHARACTER.match(unit.decode())) for unit in vocabulary]
    usable = np.array(is_plain, bool)[ids]

    # Units that differ in their markers are different units. Each marker sets a bit for its place.
    marker_at = np.flatnonzero(is_marker)
    owners = np.searchsorted(starts, marker_at) - 1
    bits = 2.0 ** np.minimum(marker_at - starts[owners], 30)
    patterns = np.bincount(owners, bits, len(starts)).astype(np.int64)
    _, cased_ids = np.unique(patterns * len(vocabulary) + ids, return_inverse=True)
    return _Units(starts, cased_ids, usable)


def is_text(morph: bytes) -> bool:
    """Whether a morph is whole characters. Morfessor can cut through one, if it works on bytes."""
    return bool(morph) and morph.decode(errors="ignore").encode() == morph
