"""The options of one call of the tokenizer."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from transformers.tokenization_utils_base import TruncationStrategy
from transformers.utils import PaddingStrategy

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.spans import Span
from myt5_hf.errors import MyT5Error
from myt5_hf.tokenizer.vocabulary import AddedTokens, Chunk


def with_prefix_space(text: str) -> str:
    return text if text[:1] in ("", " ") else " " + text


@dataclass(slots=True)
class Request:
    codec: Codec
    """The tokenizer's at the time of the call. Offsets may be worked out later, after `spelled` has changed."""
    eos_id: int | None
    """None if no special tokens are to be added."""
    padding: PaddingStrategy
    truncation: TruncationStrategy
    max_length: int | None
    stride: int
    pad_to_multiple_of: int | None
    pad_id: int | None
    pad_left: bool
    truncate_left: bool
    tensor_type: Any
    split_special_tokens: bool
    split_into_words: bool
    attention_mask: bool
    token_type_ids: bool
    special_tokens_mask: bool
    offsets: bool
    overflow: bool
    length: bool
    prefix_space: bool = False
    divide_offsets: bool = False

    @property
    def aligned(self) -> bool:
        """Whether tokens are traced to their characters and words."""
        return self.offsets or self.overflow or self.split_into_words

    @property
    def limit(self) -> int | None:
        """The length to truncate to."""
        return None if self.truncation == "do_not_truncate" else self.max_length or None

    def padded_width(self, longest: int) -> int:
        """0 if there is to be no padding."""
        if self.padding == "do_not_pad":
            return 0
        width = longest if self.padding == "longest" else self.max_length or 0
        multiple = self.pad_to_multiple_of or 1
        return -(-width // multiple) * multiple


LISTS = (list, tuple)


class Side(NamedTuple):
    """Each column has an entry for each example, which is None where the example lacks this side."""

    ids: list[Any]
    offsets: list[Any]
    """Empty unless traced."""
    word_ids: list[Any]
    """Empty too if each example is one word."""


class _Piece(NamedTuple):
    """Text to encode, or ids that are known already with their one span."""

    content: str | list[int]
    span: Span
    word: int | None


class SideEncoder:
    def __init__(self, tokenizer: Any, added: AddedTokens, request: Request, traced: bool) -> None:
        self.tokenizer, self.added, self.request, self.traced = tokenizer, added, request, traced
        self.codec = request.codec

    def encode(self, examples: Sequence[Any], optional: bool = False) -> Side:
        if set(map(type, examples)) == {str} and not self._has_tokens(examples):
            texts = list(map(with_prefix_space, examples)) if self.request.prefix_space else examples
            origins = (len(plain) - len(text) for plain, text in zip(examples, texts, strict=True))
            return Side(*self._encode_texts(texts, origins), [])
        split = [None if optional and example is None else list(self._pieces(example)) for example in examples]
        texts_only = [piece for pieces in split for piece in pieces or () if isinstance(piece.content, str)]
        encoded = self._encode_texts([piece.content for piece in texts_only], (piece.span[0] for piece in texts_only))
        id_rows, span_rows = map(iter, encoded)
        side = Side([], [], [])
        for pieces in split:
            row = Side([], [], [])
            for content, span, word in pieces or ():
                ids = next(id_rows) if isinstance(content, str) else content
                row.ids.extend(ids)
                if self.traced:
                    row.offsets.extend(next(span_rows) if isinstance(content, str) else [span] * len(ids))
                    row.word_ids.extend([word] * len(ids))
            for column, values in zip(side, row, strict=True):
                column.append(None if pieces is None else values)
        return side if self.traced else Side(side.ids, [], [])

    def _encode_texts(self, texts: Sequence[Any], origins: Iterator[int]) -> tuple[list[Any], list[Any]]:
        if self.traced:
            return self.codec.trace(texts, origins, self.request.divide_offsets)
        return self.codec.encode_ids(texts), []

    def _has_tokens(self, texts: Sequence[str]) -> bool:
        return not self.request.split_special_tokens and self.added.occur_in(texts)

    def _pieces(self, example: Any) -> Iterator[_Piece]:
        words = self.request.split_into_words
        if isinstance(example, str):
            yield from self._text_pieces(example, 0)
        elif isinstance(example, LISTS) and example and (isinstance(example[0], int) or not words):
            if self.request.offsets:
                raise MyT5Error("offsets need text; ids and token names have no place in one")
            ids = list(example) if isinstance(example[0], int) else self.tokenizer.convert_tokens_to_ids(example)
            yield _Piece(ids, (0, 0), None)
        elif isinstance(example, LISTS) and words and all(isinstance(word, str) for word in example):
            for index, word in enumerate(example):
                yield from self._text_pieces(word, index)
        else:
            raise MyT5Error(f"expected a string, a list of strings or a list of ids, not {example!r:.60}")

    def _text_pieces(self, plain: str, word: int) -> Iterator[_Piece]:
        text = with_prefix_space(plain) if self.request.prefix_space else plain
        if has_tokens := self._has_tokens((text,)):
            self.codec.encode(plain)  # a lone surrogate is reported by its place in the whole text
        for chunk in self.added.chunks(text) if has_tokens else [Chunk(text, 0)]:
            start = chunk.start + len(plain) - len(text)
            if has_tokens and chunk.text in self.added.id_of:
                yield _Piece([self.added.id_of[chunk.text]], (max(start, 0), start + len(chunk.text)), word)
            else:
                yield _Piece(chunk.text, (start, start + len(chunk.text)), word)
