"""Truncates as stock does, and cuts overflow into windows as the fast tokenizers do."""

from transformers.tokenization_utils_base import TruncationStrategy

from myt5_hf.errors import MyT5Error
from myt5_hf.tokenizer.request import Request
from myt5_hf.tokenizer.rows import Row

Pair = tuple[Row, Row | None]


def fit(first: Row, second: Row | None, request: Request) -> list[Pair]:
    """The truncated pair, followed by its overflow if that was asked for."""
    specials = 0 if request.eos_id is None else 1 + (second is not None)
    excess = 0 if request.limit is None else len(first) + len(second or ()) + specials - request.limit
    if excess <= 0:
        return [(first, second)]
    from_first, from_second = _removals(len(first), None if second is None else len(second), excess, request.truncation)
    firsts = _windows(first, from_first, request)
    # Stock loses an empty second text, and with it an eos, in just this case.
    dropped = request.truncate_left and request.truncation == TruncationStrategy.LONGEST_FIRST and not second
    if second is None or dropped:
        return [(window, None) for window in firsts]
    seconds = _windows(second, from_second, request)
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


def _windows(row: Row, removed: int, request: Request) -> list[Row]:
    total = len(row)
    size = max(total - removed, 0)
    if size == total:
        return [row]
    starts = range(1)
    if request.overflow:
        if not 0 <= request.stride < size:
            raise MyT5Error(
                f"stride={request.stride} must be less than the {size} tokens that max_length={request.limit} "
                "leaves for the text being split"
            )
        starts = range(0, total - request.stride, size - request.stride)
    if request.truncate_left:
        return [row.cut(max(total - start - size, 0), total - start) for start in starts]
    return [row.cut(start, start + size) for start in starts]
