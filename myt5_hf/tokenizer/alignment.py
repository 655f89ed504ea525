"""A run of tokens with their origins. It answers `BatchEncoding.word_ids()` and its kin, as a fast tokenizer's does."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

from transformers import BatchEncoding

from myt5_hf.codec.layout import BYTE_OFFSET
from myt5_hf.codec.spans import Span
from myt5_hf.tokenizer.truncation import Layout, Window


class Row:
    """Each list is made when it is first asked for."""

    def __init__(self, layout: Layout, window: Window) -> None:
        self._layout, self._window = layout, window
        self.n_sequences = 1 if window[2] is None else 2

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def ids(self) -> list[int]:
        return self._layout.ids([self._window])[0]

    @cached_property
    def sequence_ids(self) -> list[int | None]:
        """0 or 1 for the texts of a pair; None for eos and padding."""
        return self._layout.marks([self._window], 0, 1, None)[0]

    @cached_property
    def offsets(self) -> list[Span]:
        return self._layout.offsets([self._window])[0]

    @cached_property
    def word_ids(self) -> list[int | None]:
        return self._layout.word_ids(self._window)

    @cached_property
    def attention_mask(self) -> list[int]:
        return self._layout.attention_masks(self._layout.lengths_of([self._window]))[0]

    @cached_property
    def special_tokens_mask(self) -> list[int]:
        return self._layout.marks([self._window], 0, 0, 1)[0]

    @cached_property
    def type_ids(self) -> list[int]:
        return [0] * len(self)

    @cached_property
    def overflowing(self) -> list["Row"]:
        """Of an example's first row, the windows that hold what truncation took from it."""
        first, *others = self._layout.windows_of([self._window[0]], overflow=True)
        return [Row(self._layout, window) for window in others] if first == self._window else []

    @property
    def tokens(self) -> list[str]:
        added = {token_id: name for name, token_id in self._layout.names.items()}
        return [added.get(token_id) or f"{token_id - BYTE_OFFSET:02x}" for token_id in self.ids]

    def _tokens_where(self, sequence: int, column: Iterable[Any], holds: Callable[[Any], bool]) -> list[int]:
        return [index for index, value in enumerate(column) if self.sequence_ids[index] == sequence and holds(value)]

    def token_to_sequence(self, token: int) -> int | None:
        return self.sequence_ids[token]

    def token_to_word(self, token: int) -> int | None:
        return self.word_ids[token]

    def token_to_chars(self, token: int) -> Span | None:
        return None if self.sequence_ids[token] is None else self.offsets[token]

    def word_to_tokens(self, word: int, sequence: int = 0) -> Span | None:
        tokens = self._tokens_where(sequence, self.word_ids, lambda word_id: word_id == word)
        return (tokens[0], tokens[-1] + 1) if tokens else None

    def word_to_chars(self, word: int, sequence: int = 0) -> Span | None:
        tokens = self.word_to_tokens(word, sequence)
        return tokens and (self.offsets[tokens[0]][0], self.offsets[tokens[1] - 1][1])

    def char_to_token(self, character: int, sequence: int = 0) -> int | None:
        return next(iter(self._tokens_where(sequence, self.offsets, lambda span: span[0] <= character < span[1])), None)

    def char_to_word(self, character: int, sequence: int = 0) -> int | None:
        token = self.char_to_token(character, sequence)
        return None if token is None else self.word_ids[token]


def rows_of(layout: Layout) -> list[Row]:
    return [Row(layout, window) for window in layout.windows]


class AlignedBatch(BatchEncoding):
    """A call that did not ask for alignment pays for it only if `word_ids()` or the like is used after all."""

    trace: Callable[[], Layout] | None = None
    _rows: list[Row] | None = None

    @property
    def _encodings(self) -> list[Row] | None:
        if self._rows is None and self.trace:
            self._rows, self.trace = rows_of(self.trace()), None
        return self._rows

    @_encodings.setter
    def _encodings(self, rows: list[Row] | None) -> None:
        self._rows = rows

    @property
    def n_sequences(self) -> int | None:
        return self._encodings[0].n_sequences if self._encodings else None

    def __getstate__(self) -> dict[str, Any]:
        # `trace` holds the tokenizer, which must not travel with every batch from a DataLoader's worker.
        return {"data": self.data, "encodings": self._rows}

    def __getitem__(self, item: Any) -> Any:
        # With rows attached, transformers would slice those; stock slices the data.
        if isinstance(item, slice):
            return {key: value[item] for key, value in self.data.items()}
        return super().__getitem__(item)
