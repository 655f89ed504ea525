"""Truncates as stock does, and cuts overflow into windows as the fast tokenizers do."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

from transformers.tokenization_utils_base import TruncationStrategy

from myt5_hf.errors import MyT5Error
from myt5_hf.tokenizer.encoding import Request, Side

Range = tuple[int, int]
Pair = tuple[Range, Range | None]


def fit(first: int, second: int | None, request: Request, overflow: bool) -> list[Pair]:
    """What is kept of two texts of these lengths, followed by the windows of the rest if `overflow` is set."""
    specials = 0 if request.eos_id is None else 1 + (second is not None)
    excess = 0 if (limit := request.limit) is None else first + (second or 0) + specials - limit
    if excess <= 0:
        return [((0, first), None if second is None else (0, second))]
    from_first, from_second = _removals(first, second, excess, request.truncation)
    firsts = _windows(first, from_first, request, overflow)
    # Stock loses an empty second text, and with it an eos, in just this case.
    dropped = request.truncate_left and request.truncation == TruncationStrategy.LONGEST_FIRST and not second
    if second is None or dropped:
        return [(window, None) for window in firsts]
    seconds = _windows(second, from_second, request, overflow)
    later_firsts: list[Pair] = [(one, other) for one in firsts[1:] for other in seconds]
    return [(firsts[0], seconds[0]), *later_firsts, *((firsts[0], other) for other in seconds[1:])]


def _removals(first: int, second: int | None, excess: int, strategy: TruncationStrategy) -> tuple[int, int]:
    if strategy == TruncationStrategy.ONLY_SECOND:
        return 0, excess
    if strategy == TruncationStrategy.ONLY_FIRST or second is None:
        return excess, 0
    # The longer text is cut down to the shorter, then both evenly, the second taking the odd token.
    to_even = min(abs(first - second), excess)
    from_first = (excess - to_even) // 2 + (to_even if first > second else 0)
    return from_first, excess - from_first


def _windows(total: int, removed: int, request: Request, overflow: bool) -> list[Range]:
    size = max(total - removed, 0)
    if size == total:
        return [(0, total)]
    starts = range(1)
    if overflow:
        if not 0 <= request.stride < size:
            raise MyT5Error(
                f"stride={request.stride} must be less than the {size} tokens that max_length={request.limit} "
                "leaves for the text being split"
            )
        starts = range(0, total - request.stride, size - request.stride)
    if request.truncate_left:
        return [(max(total - start - size, 0), total - start) for start in starts]
    return [(start, min(start + size, total)) for start in starts]


# An example's index, and what a row takes of its two texts.
Window = tuple[int, Range, Range | None]


class Layout:
    def __init__(self, first: Side, second: Side, request: Request, batched: bool, names: dict[str, int]) -> None:
        """`names` are the ids of the added tokens."""
        self.first, self.second, self.request, self.names = first, second, request, names
        self._closers = int(request.eos_id is not None)
        self.windows = self.windows_of(range(len(first.ids)), request.overflow)
        self.lengths = self.lengths_of(self.windows)
        # Stock leaves a lone text without any token unpadded.
        self.width = request.padded_width(max(self.lengths, default=0)) if batched or any(self.lengths) else 0

    def windows_of(self, examples: Sequence[int], overflow: bool) -> list[Window]:
        request, windows = self.request, []
        eos_id, firsts, seconds = request.eos_id, self.first.ids, self.second.ids
        room = math.inf if request.limit is None else request.limit - 2
        for index in examples:
            first, second = firsts[index], seconds[index]
            if second is not None and len(first) + len(second) <= room:
                kept: Sequence[Pair] = (((0, len(first)), (0, len(second))),)
            elif second is None and len(first) <= room:
                kept = (((0, len(first)), None),)
            else:
                kept = fit(len(first), None if second is None else len(second), request, overflow)
            for one, other in kept:
                if one[1] > one[0] and first[one[1] - 1] == eos_id:
                    one = _without_own_eos(one)
                if other and other[1] > other[0] and second[other[1] - 1] == eos_id:
                    other = _without_own_eos(other)
                windows.append((index, one, other))
        return windows

    def lengths_of(self, windows: Sequence[Window]) -> list[int]:
        closers = self._closers
        return [
            one[1] - one[0] + closers + (other[1] - other[0] + closers if other else 0) for _, one, other in windows
        ]

    def ids(self, windows: Sequence[Window]) -> list[list[int]]:
        return self._gathered(windows, self.first.ids, self.second.ids, self.request.eos_id, self.request.pad_id or 0)

    def offsets(self, windows: Sequence[Window]) -> list[list[Any]]:
        return self._gathered(windows, self.first.offsets, self.second.offsets, (0, 0), (0, 0))

    def word_ids(self, window: Window) -> list[int | None]:
        index, one, other = window
        first, second = (
            side.word_ids[index] if side.word_ids else [0] * len(side.ids[index] or ())
            for side in (self.first, self.second)
        )
        return self._gathered([(0, one, other)], [first], [second], None, None)[0]

    def marks(self, windows: Sequence[Window], first: Any, second: Any, special: Any) -> list[list[Any]]:
        """Rows with one value for each text's tokens, and another for eos and padding."""
        closer = [special] * self._closers
        rows = [
            [first] * (one[1] - one[0]) + closer + ([second] * (other[1] - other[0]) + closer if other else [])
            for _, one, other in windows
        ]
        return self._padded(rows, special)

    def attention_masks(self, lengths: Sequence[int]) -> list[list[int]]:
        return self._padded([[1] * length for length in lengths], 0)

    def _gathered(
        self, windows: Sequence[Window], firsts: list[Any], seconds: list[Any], closer: Any, filler: Any
    ) -> list[list[Any]]:
        closers, rows = [closer] * self._closers, []
        for index, (start, stop), other in windows:
            first = firsts[index]
            first = first if stop - start == len(first) else first[start:stop]
            if other is None:
                rows.append(first + closers)
            else:
                second = seconds[index]
                second = second if other[1] - other[0] == len(second) else second[other[0] : other[1]]
                rows.append([*first, *closers, *second, *closers])
        return self._padded(rows, filler)

    def _padded(self, rows: list[list[Any]], filler: Any) -> list[list[Any]]:
        for row in rows if self.width else ():
            at = 0 if self.request.pad_left else len(row)
            row[at:at] = [filler] * (self.width - len(row))
        return rows


def _without_own_eos(kept: Range) -> Range:
    warnings.warn("This text already ends with the eos token, so none is added.", stacklevel=2)
    return kept[0], kept[1] - 1
