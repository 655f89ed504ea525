"""Cuts a long text into pieces that a model can take, and joins their outputs. Needs no torch.

A piece never holds a line end, and neither begins nor ends with a space. What lies between two pieces is
their separator. The model never sees it, and it goes into the joined output as it was.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean

import regex

from myt5_hf.decoding.settings import Candidate, CutText
from myt5_hf.errors import MyT5Error

# Khmer, Thai and Burmese mark words with the zero-width space, U+200B. No-break spaces hold words together.
_SPACE = r"[[\s\u200b]--[\xa0\u2007\u202f]]"
# Such a character belongs to the one before it, even to a space.
_NO_MARK = r"(?![\p{M}\p{GCB=Extend}\p{GCB=SpacingMark}\p{GCB=ZWJ}])"

_LINE = regex.compile(r"[^\r\n]+")
_SPACES_AFTER = regex.compile(rf"(?:{_SPACE}+{_NO_MARK})?", regex.V1)
_SPACES_BEFORE = regex.compile(rf"{_SPACE}*", regex.V1 | regex.REVERSE)
_SENTENCE_END = regex.compile(
    rf"""
    [\p{{Sentence_Terminal}}…།។]++
    (?: [\p{{Pe}}\p{{Pf}}\p{{Pi}}"']*+ (?={_SPACE})      # before a space, with any closing quotes
      | (?<![.!?…．]) [\p{{Pe}}\p{{Pf}}]*+ {_NO_MARK}    # marks such as 。 need no space
    )
    """,
    regex.V1 | regex.VERBOSE,
)
# It matches after a full stop that may not end its sentence, as in "e.g. this", "No. 5" and "Dr. Li".
_ABBREVIATION = regex.compile(r"(?<=\.)\s+[\p{Ll}\d]|(?<=\b\p{Lu}\p{Ll}?\.)")
# Tibetan and Ethiopic end words with a sign, and the commas of Chinese and Japanese include their space.
_WORD_END = regex.compile(rf"(?<!{_SPACE})(?={_SPACE})|[་፡，、]{_NO_MARK}", regex.V1)
# Unicode lets some vowel signs, such as Burmese ာ, start a grapheme. They stay with their letter here.
_GRAPHEME = regex.compile(r"\X(?:(?=\p{M})\X)*")


@dataclass(frozen=True)
class Pieces:
    """One text, cut up."""

    inputs: list[str]
    """The pieces, each with the prefix."""
    separators: list[str]
    """What comes before each piece, and then what comes after the last."""


@dataclass(frozen=True)
class Chunker:
    """Cuts texts into pieces of at most `size` ids. `count` gives an input's number of ids, with its eos."""

    size: int
    count: Callable[[str], int]

    def cut(self, text: str, prefix: str = "") -> Pieces:
        """Cuts at every line end, and within a line only where it is too long."""
        inputs = []
        separators = []
        last_end = 0
        for start, end in self._spans(text, prefix):
            inputs.append(prefix + text[start:end])
            separators.append(text[last_end:start])
            last_end = end
        return Pieces(inputs, [*separators, text[last_end:]])

    def join(self, pieces: Pieces, outputs: Sequence[Candidate], scored: bool) -> Candidate:
        """The whole text's output. It counts as cut if any piece's output is."""
        text = pieces.separators[0]
        text += "".join(output.text + after for output, after in zip(outputs, pieces.separators[1:], strict=True))
        if any(output.cut for output in outputs):
            text = CutText(text)
        if not scored:
            return Candidate(text, float("nan"))
        if not outputs:
            return Candidate(text, 0.0)
        lengths = [self.count(output.text) for output in outputs]
        total = fmean(output.score * length for output, length in zip(outputs, lengths, strict=True))
        return Candidate(text, total / fmean(lengths))

    def _spans(self, text: str, prefix: str) -> Iterator[tuple[int, int]]:
        """Where each piece starts and ends."""
        for line in _LINE.finditer(text):
            start, stop = line.span()
            stop -= _matched_length(_SPACES_BEFORE, text, start, stop)
            while start < stop:
                start += _matched_length(_SPACES_AFTER, text, start, stop)
                end = self._end_of_piece(text, start, stop, prefix)
                yield start, end
                start = end

    def _end_of_piece(self, text: str, start: int, stop: int, prefix: str) -> int:
        """The best place to end the piece that begins at `start`, in a line that ends at `stop`."""

        def is_too_long(end: int) -> bool:
            return self.count(prefix + text[start:end]) > self.size

        # Only the text nearby is searched, so that the time grows with a line's length and not its square.
        reach = self.size
        while start + reach < stop and not is_too_long(start + reach):
            reach *= 2
        # It looks further still, as a whole word can have fewer ids than its beginning.
        horizon = min(start + 2 * reach, stop)
        if horizon == stop and not is_too_long(stop):
            return stop

        for places in _places_to_cut(text, start, horizon):
            ends = [end for end in places if start < end < horizon]
            # The search has tested the end that it returns, so that fits even if the counts do not rise.
            fitting = bisect_left(ends, True, key=is_too_long)
            if fitting:
                return ends[fitting - 1]

        first = text[start : start + _matched_length(_GRAPHEME, text, start, stop)]
        beside = f"the prefix {prefix!r} and the end token" if prefix else "the end token"
        raise MyT5Error(
            f"--chunk {self.size} is too small: {first[:20]!r} cannot be cut, and takes "
            f"{self.count(prefix + first):,} tokens with {beside}"
        )


def _places_to_cut(text: str, start: int, stop: int) -> Iterator[list[int]]:
    """Yields lists of positions, from the best kind of place to the worst."""
    sentence_ends = [match.end() for match in _SENTENCE_END.finditer(text, start, stop)]
    yield [end for end in sentence_ends if not _ABBREVIATION.match(text, end)]
    yield sentence_ends
    yield [match.end() for match in _WORD_END.finditer(text, start, stop)]
    yield [match.end() for match in _GRAPHEME.finditer(text, start, stop)]


def _matched_length(pattern: regex.Pattern[str], text: str, start: int, stop: int) -> int:
    match = pattern.match(text, start, stop)
    return len(match[0]) if match else 0
