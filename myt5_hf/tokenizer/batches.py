"""Makes the lists and tensors of a batch quickly."""

import gc
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np

from myt5_hf.codec.backend import core
from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, FIRST_ADDED_ID
from myt5_hf.errors import MyT5Error, require
from myt5_hf.tokenizer.alignment import AlignedBatch, rows_of
from myt5_hf.tokenizer.encoding import LISTS, Request, Side, SideEncoder, with_prefix_space
from myt5_hf.tokenizer.truncation import Layout
from myt5_hf.tokenizer.vocabulary import AddedTokens


@contextmanager
def collector_paused() -> Iterator[None]:
    """Lists of ids make no cycles, yet walking them again and again would take a third of a batch's time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def convert(values: Any, tensor_type: Any) -> Any:
    """An array as a tensor, an array or lists."""
    if tensor_type == "pt":
        try:
            from torch import from_numpy
        except ImportError:
            require("torch")
            raise
        return from_numpy(values)
    return values if tensor_type == "np" else values.tolist()


def stacked(rows: list[list[Any]], tensor_type: Any) -> Any:
    """Rows of one length, of numbers or spans. transformers would visit each value twice in Python."""
    cells, spans = array("q"), isinstance(rows[0][0], tuple)
    for row in rows:
        cells.fromlist(list(chain.from_iterable(row)) if spans else row)
    return convert(np.frombuffer(cells, np.int64).reshape(len(rows), -1, *[2] * spans), tensor_type)


def is_plain(request: Request) -> bool:
    extras = request.aligned or request.token_type_ids or request.special_tokens_mask or request.length
    eos_is_a_byte = request.eos_id is not None and BYTE_OFFSET <= request.eos_id < FIRST_ADDED_ID
    known_tensors = request.tensor_type in (None, "pt", "np")
    return known_tensors and not (extras or eos_is_a_byte or request.truncation == "only_second")


def encode_plain(codec: Codec, texts: Sequence[str], request: Request) -> dict[str, Any] | None:
    """None if padded rows would differ in length, which the general path then deals with."""
    if request.prefix_space:
        texts = list(map(with_prefix_space, texts))
    suffix = () if request.eos_id is None else (request.eos_id,)
    kept = None if request.limit is None else max(request.limit - len(suffix), 0)
    if request.tensor_type is None and not request.padded_width(1):
        rows = codec.encode_ids(texts, suffix)
        for row in rows if kept is not None else ():
            if (excess := len(row) - len(suffix) - (kept or 0)) > 0:
                start = 0 if request.truncate_left else kept or 0
                del row[start : start + excess]
        if not request.attention_mask:
            return {"input_ids": rows}
        return {"input_ids": rows, "attention_mask": [[1] * len(row) for row in rows]}

    data, offsets = codec.encode_packed(texts)
    sizes = np.diff(offsets) if kept is None else np.minimum(np.diff(offsets), kept)
    longest = int(sizes.max()) + len(suffix)
    width = request.padded_width(longest)
    if not width and sizes.min() == sizes.max():
        width = longest
    if not width or width < longest:
        return None
    starts = offsets[1:] - sizes if request.truncate_left else offsets[:-1]
    eos_id = -1 if request.eos_id is None else request.eos_id
    spans = np.stack([starts, starts + sizes], axis=1)
    filled = core.padded_rows(data, spans, width, eos_id, request.pad_id or 0, request.pad_left)
    keys = ("input_ids", "attention_mask") if request.attention_mask else ("input_ids",)
    arrays = (np.frombuffer(cells, np.int64).reshape(-1, width) for cells in filled)
    return {key: convert(array, request.tensor_type) for key, array in zip(keys, arrays, strict=False)}


def is_batch(text: Any, split_into_words: bool) -> bool:
    if not isinstance(text, LISTS):
        return False
    if split_into_words:
        return bool(text) and isinstance(text[0], LISTS)
    return not text or isinstance(text[0], (str, *LISTS))


def sides_of(texts: Sequence[Any], pairs: Any, split_into_words: bool) -> tuple[Sequence[Any], Sequence[Any] | None]:
    """A batch's first texts, and its second ones, which are None only for a batch of plain strings."""
    if pairs is not None:
        if not isinstance(pairs, LISTS) or len(pairs) != len(texts):
            raise MyT5Error("a batch of texts needs a text_pair batch of the same length")
        return tuple(texts), tuple(pairs)
    if set(map(type, texts)) <= {str}:
        return tuple(texts), None
    firsts, seconds = zip(*(_as_pair(text, split_into_words) for text in texts), strict=True)
    return firsts, seconds


def _as_pair(text: Any, split_into_words: bool) -> tuple[Any, Any]:
    if not isinstance(text, LISTS) or not text or isinstance(text[0], int):
        return text, None
    if len(text) == 2 and (isinstance(text, tuple) or not split_into_words):
        return text[0], text[1]
    if len(text) == 1:
        return text[0], None
    if not split_into_words:
        raise MyT5Error(f"an example is a text or a pair, not {len(text)} texts; for words, set is_split_into_words")
    return text, None


def lay_out(
    tokenizer: Any,
    added: AddedTokens,
    request: Request,
    firsts: Sequence[Any],
    seconds: Sequence[Any] | None,
    batched: bool,
    traced: bool = True,
) -> Layout:
    encoder = SideEncoder(tokenizer, added, request, traced)
    second = Side([None] * len(firsts), [], []) if seconds is None else encoder.encode(seconds, optional=True)
    return Layout(encoder.encode(firsts), second, request, batched, added.id_of)


def as_batch(layout: Layout, batched: bool) -> AlignedBatch:
    request, windows = layout.request, layout.windows
    columns: dict[str, list[Any]] = {"input_ids": layout.ids(windows)}
    if request.token_type_ids:
        columns["token_type_ids"] = layout.marks(windows, 0, 0, 0)
    if request.special_tokens_mask:
        columns["special_tokens_mask"] = layout.marks(windows, 0, 0, 1)
    if request.attention_mask:
        columns["attention_mask"] = layout.attention_masks(layout.lengths)
    if request.offsets:
        columns["offset_mapping"] = layout.offsets(windows)
    widths = set(map(len, columns["input_ids"]))
    if (batched or request.overflow) and request.tensor_type in ("pt", "np") and len(widths) == 1 and 0 not in widths:
        columns = {key: stacked(rows, request.tensor_type) for key, rows in columns.items()}
    # Overflow turns one text into several rows, so its result is always a batch.
    single = not batched and not request.overflow
    if request.length:
        columns["length"] = [len(columns["input_ids"][0])] if single else list(layout.lengths)
    if request.overflow:
        columns["overflow_to_sample_mapping"] = [window[0] for window in windows]
    data = {key: column[0] for key, column in columns.items()} if single else columns
    rows = rows_of(layout) if request.aligned else None
    return AlignedBatch(data, rows, tensor_type=request.tensor_type, prepend_batch_axis=single)


def examples_of(texts: Sequence[Any], pairs: Any, split_into_words: bool) -> Iterator[tuple[Any, Any]]:
    firsts, seconds = sides_of(texts, pairs, split_into_words)
    return zip(firsts, seconds or [None] * len(firsts), strict=True)


class GeneralEncoder:
    """`lay_out` and `as_batch` in one, for examples that are given as pairs."""

    def __init__(self, tokenizer: Any, added: AddedTokens, request: Request) -> None:
        self.tokenizer, self.added, self.request = tokenizer, added, request

    def encode(self, examples: Sequence[tuple[Any, Any]], batched: bool) -> AlignedBatch:
        firsts, seconds = ([example[side] for example in examples] for side in (0, 1))
        return as_batch(lay_out(self.tokenizer, self.added, self.request, firsts, seconds, batched), batched)


def as_rows(ids: Any) -> tuple[list[Any], bool]:
    """The rows, and whether `ids` was a batch."""
    ids = _as_row(ids)
    if isinstance(ids, np.ndarray):
        return (list(ids), True) if ids.ndim == 2 else ([ids], False)
    if ids and (isinstance(ids[0], (list, tuple)) or getattr(ids[0], "ndim", 0) > 0):
        return [row if type(row) is list else _as_row(row, 1) for row in ids], True
    return [ids], False


def _as_row(ids: Any, most_dimensions: int = 2) -> Any:
    if isinstance(ids, list):
        return ids
    if hasattr(ids, "detach"):
        ids = ids.detach().cpu().numpy()
    if not isinstance(ids, (np.ndarray, np.generic)):
        return [ids] if isinstance(ids, int) else list(ids)
    if ids.dtype.kind == "O" or ids.dtype == np.uint64:
        return np.atleast_1d(ids).tolist()
    if (ids.dtype.kind not in "iu" and ids.size) or ids.ndim > most_dimensions:
        raise MyT5Error(
            f"ids are integers in one or two dimensions, not {ids.dtype} of shape {ids.shape}; "
            "if these are logits, take their argmax"
        )
    return np.ascontiguousarray(ids, np.int64)
