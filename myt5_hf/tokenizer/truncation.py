"""Truncation, overflow and padding: which tokens of an example stand where in which row.

Texts are truncated as in transformers, and overflow is cut into windows as the fast tokenizers do.
Only ranges are worked out, and tokens are copied once, when a column is asked for. Ranges and
windows are bare tuples, because a batch makes thousands of them.
"""

import math
import warnings
from collections.abc import Sequence
from typing import TypeVar

from transformers.tokenization_utils_base import TruncationStrategy

from myt5_hf.codec.reference import Span
from myt5_hf.errors import MyT5Error
from myt5_hf.tokenizer.encoding import Request, Side

Value = TypeVar("Value")
Range = tuple[int, int]
"""The start and the stop of a run of tokens."""
Pair = tuple[Range, Range | None]
"""What a row takes of an example's first text, and of its second if it has one."""
Window = tuple[int, Range, Range | None]
"""A row: the index of its example, and then its `Pair`."""


class Layout:
    """The rows of a batch. Each method makes one column, with eos and padding, for some rows.

    `names` has the ids of the added tokens.
    """

    def __init__(
        self,
        first: Side,
        second: Side,
        request: Request,
        batched: bool,
        names: dict[str, int],
    ) -> None:
        self.first = first
        self.second = second
        self.request = request
        self.names = names
        self._closers = int(request.eos_id is not None)  # how many eos tokens follow each text
        self.windows = self.windows_of(range(len(first.ids)), request.overflow)
        self.lengths = self.lengths_of(self.windows)
        self.width = 0
        if batched or any(self.lengths):  # transformers does not pad a single text without any token
            self.width = request.padded_width(max(self.lengths, default=0))

    def windows_of(self, examples: Sequence[int], overflow: bool) -> list[Window]:
        """The rows of these examples: one each, or with `overflow` as many as each needs."""
        request = self.request
        eos_id = request.eos_id
        firsts = self.first.ids
        seconds = self.second.ids
        # Most examples fit even with two eos tokens, and need no call of `kept_ranges`.
        room = math.inf if request.limit is None else request.limit - 2
        windows = []
        kept: Sequence[Pair]
        for index in examples:
            first = firsts[index]
            second = seconds[index]
            if second is None:
                if len(first) <= room:
                    kept = (((0, len(first)), None),)
                else:
                    kept = kept_ranges(len(first), None, request, overflow)
            elif len(first) + len(second) <= room:
                kept = (((0, len(first)), (0, len(second))),)
            else:
                kept = kept_ranges(len(first), len(second), request, overflow)

            for one, other in kept:
                if one[1] > one[0] and first[one[1] - 1] == eos_id:
                    one = _without_own_eos(one)
                if other and other[1] > other[0] and second[other[1] - 1] == eos_id:
                    other = _without_own_eos(other)
                windows.append((index, one, other))
        return windows

    def lengths_of(self, windows: Sequence[Window]) -> list[int]:
        """The length of each row before padding."""
        closers = self._closers
        lengths = []
        for _, (start, stop), other in windows:
            length = stop - start + closers
            if other:
                length += other[1] - other[0] + closers
            lengths.append(length)
        return lengths

    def ids(self, windows: Sequence[Window]) -> list[list[int]]:
        """The token ids."""
        eos_id = self.request.eos_id or 0
        pad_id = self.request.pad_id or 0
        return self._gathered(windows, self.first.ids, self.second.ids, eos_id, pad_id)

    def offsets(self, windows: Sequence[Window]) -> list[list[Span]]:
        """Each token's span of characters, which is (0, 0) for eos and padding."""
        return self._gathered(windows, self.first.offsets, self.second.offsets, (0, 0), (0, 0))

    def word_ids(self, window: Window) -> list[int | None]:
        """The word of each token in one row, which is None for eos and padding."""
        index, one, other = window
        first = _word_ids(self.first, index)
        second = _word_ids(self.second, index)
        return self._gathered([(0, one, other)], [first], [second], None, None)[0]

    def marks(
        self,
        windows: Sequence[Window],
        first: Value,
        second: Value,
        special: Value,
    ) -> list[list[Value]]:
        """Rows with one value for each text's tokens, and another for eos and padding."""
        closers = [special] * self._closers
        rows = []
        for _, (start, stop), other in windows:
            row = [first] * (stop - start) + closers
            if other:
                row += [second] * (other[1] - other[0]) + closers
            rows.append(row)
        return self._padded(rows, special)

    def attention_masks(self, lengths: Sequence[int]) -> list[list[int]]:
        """The attention masks of rows of these lengths."""
        return self._padded([[1] * length for length in lengths], 0)

    def _gathered(
        self,
        windows: Sequence[Window],
        firsts: list[list[Value]],
        seconds: list[list[Value]],
        closer: Value,
        filler: Value,
    ) -> list[list[Value]]:
        """Copies each window's values, with `closer` after each text and `filler` as padding."""
        closers = [closer] * self._closers
        rows = []
        for index, (start, stop), other in windows:
            first = firsts[index]
            if stop - start != len(first):  # a slice of the whole would be a needless copy
                first = first[start:stop]
            if other is None:
                rows.append(first + closers)
                continue
            second = seconds[index]
            if other[1] - other[0] != len(second):
                second = second[other[0] : other[1]]
            rows.append([*first, *closers, *second, *closers])
        return self._padded(rows, filler)

    def _padded(self, rows: list[list[Value]], filler: Value) -> list[list[Value]]:
        """Pads the rows in place."""
        if not self.width:
            return rows
        for row in rows:
            padding = [filler] * (self.width - len(row))
            if self.request.pad_left:
                row[:0] = padding
            else:
                row += padding
        return rows


def _word_ids(side: Side, example: int) -> list[int | None]:
    if side.word_ids:
        return side.word_ids[example]
    return [0] * len(side.ids[example] or ())


def _without_own_eos(kept: Range) -> Range:
    warnings.warn("This text already ends with the eos token, so none is added.", stacklevel=2)
    start, stop = kept
    return start, stop - 1


def kept_ranges(first: int, second: int | None, request: Request, overflow: bool) -> list[Pair]:
    """What truncation keeps of two texts of these lengths.

    With `overflow`, the windows that hold the rest follow it.
    """
    lengths = [first] if second is None else [first, second]
    total = sum(lengths)
    if request.eos_id is not None:
        total += len(lengths)
    limit = request.limit
    if limit is None or total <= limit:
        whole_second = None if second is None else (0, second)
        return [((0, first), whole_second)]

    from_first, from_second = _removals(first, second, total - limit, request.truncation)
    firsts = _windows(first, from_first, request, overflow)
    # transformers' tokenizer loses an empty second text, and with it an eos, in just this case.
    drops_empty = request.truncate_left and request.truncation == TruncationStrategy.LONGEST_FIRST
    if second is None or (second == 0 and drops_empty):
        return [(window, None) for window in firsts]

    # Every combination of windows, in the order of the fast tokenizers.
    seconds = _windows(second, from_second, request, overflow)
    pairs: list[Pair] = [(firsts[0], seconds[0])]
    pairs += [(one, other) for one in firsts[1:] for other in seconds]
    pairs += [(firsts[0], other) for other in seconds[1:]]
    return pairs


def _removals(
    first: int,
    second: int | None,
    excess: int,
    strategy: TruncationStrategy,
) -> tuple[int, int]:
    """How many tokens each of the two texts loses."""
    if strategy == TruncationStrategy.ONLY_SECOND:
        return 0, excess
    if strategy == TruncationStrategy.ONLY_FIRST or second is None:
        return excess, 0
    # The longer text is cut down to the shorter, then both evenly. The second loses the odd token.
    to_even = min(abs(first - second), excess)
    from_first = (excess - to_even) // 2
    if first > second:
        from_first += to_even
    return from_first, excess - from_first


def _windows(total: int, removed: int, request: Request, overflow: bool) -> list[Range]:
    """The range that is kept of one text, and with `overflow` the overlapping ones after it."""
    size = max(total - removed, 0)
    if size == total:
        return [(0, total)]
    starts = range(1)
    if overflow:
        if not 0 <= request.stride < size:
            raise MyT5Error(
                f"stride={request.stride} must be less than the {size} tokens that "
                f"max_length={request.limit} leaves for the text being split"
            )
        starts = range(0, total - request.stride, size - request.stride)
    if request.truncate_left:
        return [(max(total - start - size, 0), total - start) for start in starts]
    return [(start, min(start + size, total)) for start in starts]
