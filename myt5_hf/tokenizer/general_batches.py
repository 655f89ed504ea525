"""The general path: pairs, added tokens, words, offsets and overflow, an example at a time."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

from transformers import BatchEncoding

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET
from myt5_hf.errors import MyT5Error
from myt5_hf.tokenizer.added_tokens import AddedTokens, Chunk
from myt5_hf.tokenizer.request import Request
from myt5_hf.tokenizer.rows import AlignedBatch, Row
from myt5_hf.tokenizer.truncation import fit

_LISTS = (list, tuple)


def is_batch(text: Any, split_into_words: bool) -> bool:
    if not isinstance(text, _LISTS):
        return False
    if split_into_words:
        return bool(text) and isinstance(text[0], _LISTS)
    return not text or isinstance(text[0], (str, *_LISTS))


def examples_of(texts: Sequence[Any], pairs: Any, split_into_words: bool) -> Iterator[tuple[Any, Any]]:
    if pairs is not None:
        if not isinstance(pairs, _LISTS) or len(pairs) != len(texts):
            raise MyT5Error("a batch of texts needs a text_pair batch of the same length")
        yield from zip(texts, pairs, strict=True)
        return
    for text in texts:
        if not isinstance(text, _LISTS) or not text or isinstance(text[0], int):
            yield text, None
        elif len(text) == 2 and (isinstance(text, tuple) or not split_into_words):
            yield text[0], text[1]
        elif len(text) == 1:
            yield text[0], None
        elif split_into_words:
            yield text, None
        else:
            raise MyT5Error(
                f"an example is a text or a pair, not {len(text)} texts; for words, set is_split_into_words"
            )


class GeneralEncoder:
    def __init__(self, tokenizer: Any, added: AddedTokens, request: Request) -> None:
        self.tokenizer, self.added, self.request = tokenizer, added, request
        self.codec: Codec = tokenizer.codec

    def encode(self, examples: Sequence[tuple[Any, Any]], batched: bool) -> BatchEncoding:
        request = self.request
        rows, samples = [], []
        for index, (text, pair) in enumerate(examples):
            second = None if pair is None else self._sequence(pair, 1)
            for one, other in fit(self._sequence(text, 0), second, request):
                rows.append(self._closed(one) if other is None else self._closed(one) + self._closed(other))
                samples.append(index)
        lengths = [len(row) for row in rows]
        # Stock leaves a lone text without any token unpadded.
        width = request.padded_width(max(lengths, default=0)) if batched or any(lengths) else 0
        rows = [self._padded(row, width) for row in rows]
        columns = self._columns(rows, lengths)
        # Overflow turns one text into several rows, so its result is always a batch.
        single = not batched and not request.overflow
        if request.length:
            columns["length"] = [len(rows[0])] if single else lengths
        if request.overflow:
            columns["overflow_to_sample_mapping"] = samples
        data = {key: column[0] for key, column in columns.items()} if single else columns
        if not request.aligned:
            return BatchEncoding(data, tensor_type=request.tensor_type, prepend_batch_axis=single)
        names = {token_id: name for name, token_id in self.added.id_of.items()}
        for row in rows:
            row.added_tokens = names
        return AlignedBatch(data, rows, tensor_type=request.tensor_type, prepend_batch_axis=single)

    def _sequence(self, text: Any, sequence: int) -> Row:
        row = Row(n_sequences=sequence + 1)
        if isinstance(text, str):
            self._append_text(row, text, 0)
        elif isinstance(text, _LISTS) and text and (isinstance(text[0], int) or not self.request.split_into_words):
            if self.request.offsets:
                raise MyT5Error("offsets need text; ids and token names have no place in one")
            row.ids += text if isinstance(text[0], int) else self.tokenizer.convert_tokens_to_ids(text)
            row.offsets, row.word_ids = [(0, 0)] * len(row), [None] * len(row)
        elif isinstance(text, _LISTS) and self.request.split_into_words and all(isinstance(w, str) for w in text):
            for index, word in enumerate(text):
                self._append_text(row, word, index)
        else:
            raise MyT5Error(f"expected a string, a list of strings or a list of ids, not {text!r:.60}")
        row.sequence_ids = [sequence] * len(row)
        return row

    def _append_text(self, row: Row, text: str, word: int) -> None:
        whole = self.request.split_special_tokens or not self.added.occur_in((text,))
        if not whole:
            self.codec.encode(text)  # a lone surrogate is reported by its place in the whole text
        for chunk in [Chunk(text, 0)] if whole else self.added.chunks(text):
            if not whole and chunk.text in self.added.id_of:
                row.ids.append(self.added.id_of[chunk.text])
                row.offsets += [(chunk.start, chunk.start + len(chunk.text))] * self.request.aligned
            elif self.request.aligned:
                encoded, spans = self.codec.encode_with_spans(chunk.text)
                row.ids += [byte + BYTE_OFFSET for byte in encoded]
                row.offsets += zip(*(spans + chunk.start).T.tolist(), strict=True)
            else:
                row.ids += self.codec.encode_ids((chunk.text,))[0]
        row.word_ids += [word] * (len(row.offsets) - len(row.word_ids))

    def _closed(self, row: Row) -> Row:
        if (eos_id := self.request.eos_id) is None:
            return row
        if row.ids[-1:] == [eos_id]:
            warnings.warn("This text already ends with the eos token, so none is added.", stacklevel=2)
            row = row.cut(0, -1)
        return row + Row.special(eos_id, 1, self.request.aligned)

    def _padded(self, row: Row, width: int) -> Row:
        if len(row) >= width:
            return row
        padding = Row.special(self.request.pad_id or 0, width - len(row), self.request.aligned)
        return padding + row if self.request.pad_left else row + padding

    def _columns(self, rows: list[Row], lengths: list[int]) -> dict[str, list[Any]]:
        request = self.request
        columns: dict[str, list[Any]] = {"input_ids": [row.ids for row in rows]}
        if request.token_type_ids:
            columns["token_type_ids"] = [[0] * len(row) for row in rows]
        if request.special_tokens_mask:
            columns["special_tokens_mask"] = [[int(s is None) for s in row.sequence_ids] for row in rows]
        if request.attention_mask:
            parts = (([1] * length, [0] * (len(row) - length)) for row, length in zip(rows, lengths, strict=True))
            columns["attention_mask"] = [zeros + ones if request.pad_left else ones + zeros for ones, zeros in parts]
        if request.offsets:
            columns["offset_mapping"] = [row.offsets for row in rows]
        return columns
