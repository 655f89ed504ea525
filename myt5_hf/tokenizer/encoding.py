"""The options of one call of the tokenizer, and the encoding of its texts, before truncation.

An example is one text or a pair. A "side" is the first texts of all examples, or the second ones.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

from transformers import PreTrainedTokenizer
from transformers.tokenization_utils_base import TruncationStrategy
from transformers.utils import PaddingStrategy

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.reference import Span
from myt5_hf.errors import MyT5Error
from myt5_hf.tokenizer.vocabulary import AddedTokens

LISTS = (list, tuple)


@dataclass(slots=True)
class Request:
    """What one call asks for, with the tokenizer's defaults filled in."""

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
    tensor_type: str | None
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
    codec: Codec | None = None
    """The tokenizer's at the time of the call, as offsets may be worked out after it changed."""

    @property
    def aligned(self) -> bool:
        """Whether tokens are traced to their characters and words."""
        return self.offsets or self.overflow or self.split_into_words

    @property
    def limit(self) -> int | None:
        """The length to truncate to, if there is one."""
        if self.truncation == "do_not_truncate":
            return None
        return self.max_length or None

    def padded_width(self, longest: int) -> int:
        """The length to pad to, given that of the longest row. It is 0 without padding."""
        if self.padding == "do_not_pad":
            return 0
        width = longest
        if self.padding != "longest":
            width = self.max_length or 0
        multiple = self.pad_to_multiple_of or 1
        return (width + multiple - 1) // multiple * multiple


def with_prefix_space(text: str) -> str:
    """Puts a space before a text, unless it has one or is empty."""
    return text if text[:1] in ("", " ") else " " + text


class Side(NamedTuple):
    """An encoded side. Each column has a list for each example, or None if it lacks this side."""

    ids: list[Any]
    offsets: list[Any]
    """Empty unless the tokens were traced."""
    word_ids: list[Any]
    """Empty then too, and if each example is one word."""


class _Piece(NamedTuple):
    """A part of an example: text to encode, or ids that are known already, with their one span."""

    content: str | list[int]
    span: Span
    word: int | None


class SideEncoder:
    """Encodes one side of a batch. With `traced`, it also finds each token's offsets and word."""

    def __init__(
        self,
        tokenizer: PreTrainedTokenizer,
        added: AddedTokens,
        request: Request,
        traced: bool,
    ) -> None:
        self.tokenizer = tokenizer
        self.added = added
        self.request = request
        self.traced = traced
        self.codec: Codec = request.codec or tokenizer.codec

    def encode(self, examples: Sequence[object], optional: bool = False) -> Side:
        """Encodes texts, or lists of words, token names or ids. `optional` allows None too."""
        if set(map(type, examples)) == {str}:
            texts = cast(Sequence[str], examples)
            if not self._has_tokens(texts):
                return self._encode_whole_texts(texts)
        return self._encode_in_pieces(examples, optional)

    def _encode_whole_texts(self, given: Sequence[str]) -> Side:
        texts = given
        if self.request.prefix_space:
            texts = list(map(with_prefix_space, given))
        # A space that we added stands at -1, so that offsets are those of the user's text.
        origins = (len(plain) - len(text) for plain, text in zip(given, texts, strict=True))
        ids, offsets = self._encode_texts(texts, origins)
        return Side(ids, offsets, [])

    def _encode_in_pieces(self, examples: Sequence[object], optional: bool) -> Side:
        split: list[list[_Piece] | None] = []
        for example in examples:
            is_absent = optional and example is None
            split.append(None if is_absent else list(self._pieces(example)))

        # The text of all pieces goes to the core in one call.
        texts = []
        origins = []
        for pieces in split:
            for content, span, _ in pieces or ():
                if isinstance(content, str):
                    texts.append(content)
                    origins.append(span[0])
        id_rows, span_rows = self._encode_texts(texts, iter(origins))
        unused_ids = iter(id_rows)
        unused_spans = iter(span_rows)

        side = Side([], [], [])
        for pieces in split:
            row = self._join(pieces or [], unused_ids, unused_spans)
            for column, values in zip(side, row, strict=True):
                column.append(None if pieces is None else values)
        if self.traced:
            return side
        return Side(side.ids, [], [])

    def _join(
        self,
        pieces: list[_Piece],
        id_rows: Iterator[list[int]],
        span_rows: Iterator[list[Span]],
    ) -> Side:
        """Joins one example's pieces. Each piece of text takes the next of the encoded rows."""
        row = Side([], [], [])
        for content, span, word in pieces:
            ids = next(id_rows) if isinstance(content, str) else content
            row.ids.extend(ids)
            if not self.traced:
                continue
            row.word_ids.extend([word] * len(ids))
            if isinstance(content, str):
                row.offsets.extend(next(span_rows))
            else:
                row.offsets.extend([span] * len(ids))
        return row

    def _encode_texts(
        self,
        texts: Sequence[str],
        origins: Iterator[int],
    ) -> tuple[list[list[int]], list[list[Span]]]:
        if self.traced:
            return self.codec.trace(texts, origins, self.request.divide_offsets)
        return self.codec.encode_ids(texts), []

    def _has_tokens(self, texts: Sequence[str]) -> bool:
        return not self.request.split_special_tokens and self.added.occur_in(texts)

    def _pieces(self, example: object) -> Iterator[_Piece]:
        if isinstance(example, str):
            yield from self._text_pieces(example, 0)
            return
        if isinstance(example, LISTS):
            are_words = self.request.split_into_words
            if example and (isinstance(example[0], int) or not are_words):
                yield self._known_ids(example)
                return
            if are_words and all(isinstance(word, str) for word in example):
                for index, word in enumerate(example):
                    yield from self._text_pieces(word, index)
                return
        expected = "a string, a list of strings or a list of ids"
        raise MyT5Error(f"expected {expected}, not {example!r:.60}")

    def _known_ids(self, tokens: Sequence[int | str]) -> _Piece:
        """The piece for a list of ids or of token names."""
        if self.request.offsets:
            raise MyT5Error("offsets need text; ids and token names have no position in a text")
        if isinstance(tokens[0], int):
            return _Piece(cast(list[int], list(tokens)), (0, 0), None)
        return _Piece(self.tokenizer.convert_tokens_to_ids(tokens), (0, 0), None)

    def _text_pieces(self, given: str, word: int) -> Iterator[_Piece]:
        """Splits a text, or a word, at its added tokens."""
        text = with_prefix_space(given) if self.request.prefix_space else given
        origin = len(given) - len(text)
        if not self._has_tokens((text,)):
            yield _Piece(text, (origin, len(given)), word)
            return
        self.codec.encode(given)  # so that a lone surrogate is reported by its place in the whole
        for chunk in self.added.chunks(text):
            start = origin + chunk.start
            end = start + len(chunk.text)
            if chunk.text in self.added.id_of:
                yield _Piece([self.added.id_of[chunk.text]], (max(start, 0), end), word)
            else:
                yield _Piece(chunk.text, (start, end), word)
