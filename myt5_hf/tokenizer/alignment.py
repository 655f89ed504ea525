"""Answers `word_ids()`, `char_to_token()` and the like, as a fast tokenizer's result does.

`BatchEncoding` passes these questions on to a list of `tokenizers.Encoding` objects. `Row` has the
same interface, and stands in for them.
"""

from collections.abc import Callable
from functools import cached_property

from transformers import BatchEncoding

from myt5_hf.codec.layout import BYTE_OFFSET
from myt5_hf.codec.reference import Span
from myt5_hf.tokenizer.truncation import Layout, Window


class AlignedBatch(BatchEncoding):
    """The result of a call. It aligns tokens only when asked, if the call itself did not ask."""

    trace: Callable[[], Layout] | None = None
    """Encodes the call's texts again, with their offsets."""
    _rows: "list[Row] | None" = None

    @property
    def _encodings(self) -> "list[Row] | None":
        if self._rows is None and self.trace:
            self._rows = rows_of(self.trace())
            self.trace = None
        return self._rows

    @_encodings.setter
    def _encodings(self, rows: "list[Row] | None") -> None:
        self._rows = rows

    @property
    def n_sequences(self) -> int | None:
        """1 for single texts and 2 for pairs. It is None if there are no rows."""
        if not self._encodings:
            return None
        return self._encodings[0].n_sequences

    def __getstate__(self) -> dict[str, object]:
        # `trace` holds the tokenizer, which must not travel with each batch of a DataLoader.
        return {"data": self.data, "encodings": self._rows}

    def __getitem__(self, item: int | str | slice) -> object:
        # With rows attached, transformers would slice those. Its MyT5Tokenizer slices the data.
        if isinstance(item, slice):
            return {key: value[item] for key, value in self.data.items()}
        return super().__getitem__(item)


class Row:
    """One row of a batch, with the origin of each token. Each list is made on first use."""

    def __init__(self, layout: Layout, window: Window) -> None:
        self._layout = layout
        self._window = window
        self.n_sequences = 1 if window[2] is None else 2

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def ids(self) -> list[int]:
        """The token ids."""
        return self._layout.ids([self._window])[0]

    @cached_property
    def sequence_ids(self) -> list[int | None]:
        """Each token's text, 0 or 1. It is None for eos and padding."""
        rows: list[list[int | None]] = self._layout.marks([self._window], 0, 1, None)
        return rows[0]

    @cached_property
    def offsets(self) -> list[Span]:
        """Each token's span of characters."""
        return self._layout.offsets([self._window])[0]

    @cached_property
    def word_ids(self) -> list[int | None]:
        """Each token's word. It is None for eos and padding."""
        return self._layout.word_ids(self._window)

    @cached_property
    def attention_mask(self) -> list[int]:
        """0 for padding, and 1 for any other token."""
        return self._layout.attention_masks(self._layout.lengths_of([self._window]))[0]

    @cached_property
    def special_tokens_mask(self) -> list[int]:
        """1 for eos and padding, and 0 for any other token."""
        return self._layout.marks([self._window], 0, 0, 1)[0]

    @cached_property
    def type_ids(self) -> list[int]:
        """Zeros, as T5 has no token types."""
        return [0] * len(self)

    @cached_property
    def overflowing(self) -> list["Row"]:
        """The rows that hold what truncation removed. Only an example's first row has any."""
        example = self._window[0]
        first, *others = self._layout.windows_of([example], overflow=True)
        if first != self._window:
            return []
        return [Row(self._layout, window) for window in others]

    @property
    def tokens(self) -> list[str]:
        """The token names."""
        added = self._added_names()
        return [added.get(token_id) or f"{token_id - BYTE_OFFSET:02x}" for token_id in self.ids]

    def _added_names(self) -> dict[int, str]:
        return {token_id: name for name, token_id in self._layout.names.items()}

    def token_to_sequence(self, token: int) -> int | None:
        """The text, 0 or 1, of the token at this index."""
        return self.sequence_ids[token]

    def token_to_word(self, token: int) -> int | None:
        """The word of the token at this index."""
        return self.word_ids[token]

    def token_to_chars(self, token: int) -> Span | None:
        """The characters of the token at this index. Eos and padding have none."""
        if self.sequence_ids[token] is None:
            return None
        return self.offsets[token]

    def word_to_tokens(self, word: int, sequence: int = 0) -> Span | None:
        """The range of a word's tokens, or None if it has none in this row."""
        tokens = [
            token
            for token, word_id in enumerate(self.word_ids)
            if word_id == word and self.sequence_ids[token] == sequence
        ]
        if not tokens:
            return None
        return tokens[0], tokens[-1] + 1

    def word_to_chars(self, word: int, sequence: int = 0) -> Span | None:
        """The characters of a word, or None if it has no token in this row."""
        tokens = self.word_to_tokens(word, sequence)
        if tokens is None:
            return None
        start, stop = tokens
        return self.offsets[start][0], self.offsets[stop - 1][1]

    def char_to_token(self, character: int, sequence: int = 0) -> int | None:
        """The first token that covers a character, if any does."""
        for token, (start, end) in enumerate(self.offsets):
            if start <= character < end and self.sequence_ids[token] == sequence:
                return token
        return None

    def char_to_word(self, character: int, sequence: int = 0) -> int | None:
        """The word that covers a character, if any does."""
        token = self.char_to_token(character, sequence)
        if token is None:
            return None
        return self.word_ids[token]


def rows_of(layout: Layout) -> list[Row]:
    """All rows of a batch."""
    return [Row(layout, window) for window in layout.windows]
