"""A run of tokens with their origins. It answers `BatchEncoding.word_ids()` and its kin, as a fast tokenizer's does."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from transformers import BatchEncoding

from myt5_hf.codec.layout import BYTE_OFFSET

Span = tuple[int, int]


@dataclass(slots=True)
class Row:
    ids: list[int] = field(default_factory=list)
    sequence_ids: list[int | None] = field(default_factory=list)
    """0 or 1 for the texts of a pair; None for eos and padding."""
    offsets: list[Span] = field(default_factory=list)
    """Like `word_ids`, empty unless the call asked for alignment."""
    word_ids: list[int | None] = field(default_factory=list)
    n_sequences: int = 1
    added_tokens: dict[int, str] = field(default_factory=dict)

    @classmethod
    def special(cls, token_id: int, count: int, aligned: bool) -> "Row":
        traced = count if aligned else 0
        return cls([token_id] * count, [None] * count, [(0, 0)] * traced, [None] * traced)

    def __len__(self) -> int:
        return len(self.ids)

    def __add__(self, other: "Row") -> "Row":
        sequences = self.sequence_ids + other.sequence_ids
        n_sequences = max(self.n_sequences, other.n_sequences)
        offsets, words = self.offsets + other.offsets, self.word_ids + other.word_ids
        return Row(self.ids + other.ids, sequences, offsets, words, n_sequences)

    def cut(self, start: int, stop: int) -> "Row":
        part = slice(start, stop)
        return Row(self.ids[part], self.sequence_ids[part], self.offsets[part], self.word_ids[part], self.n_sequences)

    @property
    def tokens(self) -> list[str]:
        return [self.added_tokens.get(token_id) or f"{token_id - BYTE_OFFSET:02x}" for token_id in self.ids]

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


class AlignedBatch(BatchEncoding):
    def __getitem__(self, item: Any) -> Any:
        # With rows attached, transformers would slice those; stock slices the data.
        if isinstance(item, slice):
            return {key: value[item] for key, value in self.data.items()}
        return super().__getitem__(item)
