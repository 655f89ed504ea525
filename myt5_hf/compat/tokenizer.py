"""Parts of the tokenizer that earlier releases offered, and that the package no longer uses.

The first two releases gave `Row` and `fit` different arguments. Those here take either kind.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from transformers import PreTrainedTokenizer

from myt5_hf.tokenizer import alignment
from myt5_hf.tokenizer.alignment import AlignedBatch
from myt5_hf.tokenizer.batches import as_batch, lay_out, sides_of
from myt5_hf.tokenizer.encoding import Request
from myt5_hf.tokenizer.truncation import Layout, kept_ranges
from myt5_hf.tokenizer.vocabulary import AddedTokens

_ROW_FIELDS = ("ids", "sequence_ids", "offsets", "word_ids", "n_sequences", "added_tokens")


class _AnyRow(type):
    """Makes the rows of a tokenizer's result count as instances of the old class."""

    def __instancecheck__(cls, instance: object) -> bool:
        if cls is Row:
            return isinstance(instance, alignment.Row)
        return super().__instancecheck__(instance)


class Row(alignment.Row, metaclass=_AnyRow):
    """A row made of a layout and a window, or as in the first release of its lists."""

    n_sequences: int
    added_tokens: dict[int, str]

    def __init__(self, layout: Any = None, window: Any = None, *more: Any, **fields: Any) -> None:
        if isinstance(layout, Layout):
            super().__init__(layout, window)
            self.added_tokens = super()._added_names()
            return
        if unknown := fields.keys() - set(_ROW_FIELDS):
            raise TypeError(f"Row has no field {min(unknown)!r}")
        values = dict(zip(_ROW_FIELDS, ([], [], [], [], 1, {}), strict=True))
        for name, value in zip(_ROW_FIELDS, (layout, window, *more), strict=False):
            if value is not None:
                values[name] = value
        vars(self).update(values | fields)  # these take the place of the cached properties

    @classmethod
    def special(cls, token_id: int, count: int, aligned: bool) -> "Row":
        """A run of eos or padding."""
        traced = count if aligned else 0
        return cls([token_id] * count, [None] * count, [(0, 0)] * traced, [None] * traced)

    def cut(self, start: int, stop: int) -> "Row":
        """The tokens from `start` to `stop`."""
        return _cut(self, start, stop)

    def __add__(self, other: alignment.Row) -> "Row":
        return Row(
            self.ids + other.ids,
            self.sequence_ids + other.sequence_ids,
            self.offsets + other.offsets,
            self.word_ids + other.word_ids,
            max(self.n_sequences, other.n_sequences),
        )

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return all(getattr(self, name) == getattr(other, name) for name in _ROW_FIELDS)

    def _added_names(self) -> dict[int, str]:
        if "_layout" in vars(self):
            return super()._added_names()
        return self.added_tokens


def _cut(row: alignment.Row, start: int, stop: int) -> Row:
    columns = (row.ids, row.sequence_ids, row.offsets, row.word_ids)
    return Row(*(column[start:stop] for column in columns), n_sequences=row.n_sequences)


def fit(first: Any, second: Any, request: Request, overflow: bool | None = None) -> list[Any]:
    """What truncation keeps of two texts: ranges for two lengths, and rows for two rows."""
    if overflow is None:
        overflow = request.overflow
    if not isinstance(first, alignment.Row):
        return kept_ranges(first, second, request, overflow)

    def part(row: alignment.Row, kept: tuple[int, int] | None) -> alignment.Row | None:
        if kept is None:
            return None
        return row if kept == (0, len(row)) else _cut(row, *kept)

    second_length = None if second is None else len(second)
    pairs = kept_ranges(len(first), second_length, request, overflow)
    return [(part(first, one), part(second, other)) for one, other in pairs]


def examples_of(
    texts: Sequence[object],
    pairs: object,
    split_into_words: bool,
) -> Iterator[tuple[object, object]]:
    """Each example's first text, and its second or None."""
    firsts, seconds = sides_of(texts, pairs, split_into_words)
    return zip(firsts, seconds or [None] * len(firsts), strict=True)


class GeneralEncoder:
    """`lay_out` and `as_batch` in one, for examples that are given as pairs."""

    def __init__(
        self,
        tokenizer: PreTrainedTokenizer,
        added: AddedTokens,
        request: Request,
    ) -> None:
        self.tokenizer = tokenizer
        self.added = added
        self.request = request

    def encode(self, examples: Sequence[tuple[object, object]], batched: bool) -> AlignedBatch:
        """Encodes the examples as the request asks."""
        firsts = [first for first, _ in examples]
        seconds = [second for _, second in examples]
        layout = lay_out(self.tokenizer, self.added, self.request, firsts, seconds, batched)
        return as_batch(layout, batched)


def format_line(data: bytes, form: str, names: list[str], eos: str | None = None) -> Iterator[str]:
    """Yields a line of ids or hex in slices. `names[byte]` is that byte's id."""
    slice_bytes = 1 << 16
    for start in range(0, len(data), slice_bytes):
        part = data[start : start + slice_bytes]
        text = part.hex(" ") if form == "hex" else " ".join(names[byte] for byte in part)
        yield f" {text}" if start else text
    if eos is None:
        yield "\n"
    elif data:
        yield f" {eos}\n"
    else:
        yield f"{eos}\n"
