"""Makes the lists and tensors of a batch, and takes them apart again for decoding.

There are two paths. `encode_plain` serves the usual call, for the ids and the attention mask of
single texts, and leaves even the padding to the compiled core. `lay_out` and `as_batch` serve
every call: pairs, words, added tokens, offsets and overflow.
"""

import gc
import os
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from transformers import PreTrainedTokenizer

from myt5_hf.codec.backend import core
from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, FIRST_ADDED_ID
from myt5_hf.errors import MyT5Error, require
from myt5_hf.tokenizer.alignment import AlignedBatch, rows_of
from myt5_hf.tokenizer.encoding import LISTS, Request, Side, SideEncoder, with_prefix_space
from myt5_hf.tokenizer.truncation import Layout
from myt5_hf.tokenizer.vocabulary import AddedTokens

if TYPE_CHECKING:
    import torch

Column: TypeAlias = "list[Any] | NDArray[np.int64] | torch.Tensor"
"""One entry of a result, such as `input_ids`, for all rows."""
IdRow: TypeAlias = list[int] | NDArray[np.int64]
Ids: TypeAlias = "int | Iterable[int] | Iterable[Iterable[int]] | torch.Tensor"
"""What can be decoded: an id, a row of ids or a batch of rows, in any container."""


# The plain path


def is_plain(request: Request) -> bool:
    """Whether `encode_plain` can give all that the call asks for."""
    if request.aligned or request.token_type_ids or request.special_tokens_mask or request.length:
        return False
    # A text could end with such an eos, which must then not be doubled.
    if request.eos_id is not None and BYTE_OFFSET <= request.eos_id < FIRST_ADDED_ID:
        return False
    return request.tensor_type in (None, "pt", "np") and request.truncation != "only_second"


def encode_plain(codec: Codec, texts: Sequence[str], request: Request) -> dict[str, Column] | None:
    """Encodes texts that hold no added tokens.

    Returns None if padded rows would differ in length. The general path deals with that.
    """
    if request.prefix_space:
        texts = list(map(with_prefix_space, texts))
    suffix = () if request.eos_id is None else (request.eos_id,)
    most_bytes = request.limit
    if most_bytes is not None:
        most_bytes = max(most_bytes - len(suffix), 0)
    if request.tensor_type is not None or request.padded_width(1):
        return _encode_padded(codec, texts, request, suffix, most_bytes)

    rows = codec.encode_ids(texts, suffix)
    if most_bytes is not None:
        start = 0 if request.truncate_left else most_bytes
        for row in rows:
            excess = len(row) - len(suffix) - most_bytes
            if excess > 0:
                del row[start : start + excess]
    if not request.attention_mask:
        return {"input_ids": rows}
    return {"input_ids": rows, "attention_mask": [[1] * len(row) for row in rows]}


def _encode_padded(
    codec: Codec,
    texts: Sequence[str],
    request: Request,
    suffix: tuple[int, ...],
    most_bytes: int | None,
) -> dict[str, Column] | None:
    """Goes from packed bytes straight to arrays. No id ever becomes a Python object."""
    data, offsets = codec.encode_packed(texts)
    sizes = np.diff(offsets)
    if most_bytes is not None:
        sizes = np.minimum(sizes, most_bytes)
    longest = int(sizes.max()) + len(suffix)
    width = request.padded_width(longest)
    if not width and sizes.min() == sizes.max():  # a tensor of equal rows needs no padding
        width = longest
    if not width or width < longest:
        return None

    starts = offsets[1:] - sizes if request.truncate_left else offsets[:-1]
    spans = np.stack([starts, starts + sizes], axis=1)
    eos_id = suffix[0] if suffix else -1
    ids, mask = core.padded_rows(data, spans, width, eos_id, request.pad_id or 0, request.pad_left)
    buffers = {"input_ids": ids}
    if request.attention_mask:
        buffers["attention_mask"] = mask
    return {
        key: convert(np.frombuffer(cells, np.int64).reshape(-1, width), request.tensor_type)
        for key, cells in buffers.items()
    }


def convert(values: NDArray[np.int64], tensor_type: str | None) -> Column:
    """Turns an array into what `return_tensors` asks for: a tensor, an array or lists."""
    if tensor_type == "pt":
        try:
            from torch import from_numpy
        except ImportError:
            require("torch")  # says how to install it
            raise
        return from_numpy(values)
    if tensor_type == "np":
        return values
    return values.tolist()


# The general path


def is_batch(text: object, split_into_words: bool) -> bool:
    """Whether the tokenizer was given several examples. A list of ids or words is only one."""
    if not isinstance(text, LISTS):
        return False
    if split_into_words:
        return bool(text) and isinstance(text[0], LISTS)
    return not text or isinstance(text[0], (str, *LISTS))


def sides_of(
    texts: Sequence[object],
    pairs: object,
    split_into_words: bool,
) -> tuple[Sequence[object], Sequence[object] | None]:
    """A batch's first texts and its second ones. Those are None for a batch of plain strings."""
    if pairs is not None:
        if not isinstance(pairs, LISTS) or len(pairs) != len(texts):
            raise MyT5Error("a batch of texts needs a text_pair batch of the same length")
        return tuple(texts), tuple(pairs)
    if set(map(type, texts)) <= {str}:
        return tuple(texts), None
    examples = [_as_pair(text, split_into_words) for text in texts]
    firsts, seconds = zip(*examples, strict=True)
    return firsts, seconds


def _as_pair(text: object, split_into_words: bool) -> tuple[object, object]:
    """An example's first text, and its second or None."""
    if not isinstance(text, LISTS) or not text or isinstance(text[0], int):
        return text, None
    # A list of two words is one text, but a tuple of two is always a pair.
    if len(text) == 2 and (isinstance(text, tuple) or not split_into_words):
        return text[0], text[1]
    if len(text) == 1:
        return text[0], None
    if not split_into_words:
        advice = "for words, set is_split_into_words"
        raise MyT5Error(f"an example is a text or a pair, not {len(text)} texts; {advice}")
    return text, None


def lay_out(
    tokenizer: PreTrainedTokenizer,
    added: AddedTokens,
    request: Request,
    firsts: Sequence[object],
    seconds: Sequence[object] | None,
    batched: bool,
    traced: bool = True,
) -> Layout:
    """Encodes both sides of a batch, and works out its rows."""
    encoder = SideEncoder(tokenizer, added, request, traced)
    second = Side([None] * len(firsts), [], [])
    if seconds is not None:
        second = encoder.encode(seconds, optional=True)
    return Layout(encoder.encode(firsts), second, request, batched, added.id_of)


def as_batch(layout: Layout, batched: bool) -> AlignedBatch:
    """Makes the result of a call, with the columns that it asked for."""
    request = layout.request
    # Overflow turns one text into several rows, so its result is always a batch.
    single = not batched and not request.overflow
    lists = _token_columns(layout)
    columns: dict[str, Column] = dict(lists)
    if not single and request.tensor_type in ("pt", "np"):
        widths = set(map(len, lists["input_ids"]))
        if len(widths) == 1 and 0 not in widths:  # otherwise transformers converts, or complains
            columns = {key: stacked(rows, request.tensor_type) for key, rows in lists.items()}

    if request.length and single:
        columns["length"] = [len(lists["input_ids"][0])]  # with its padding, as in transformers
    elif request.length:
        columns["length"] = list(layout.lengths)
    if request.overflow:
        columns["overflow_to_sample_mapping"] = [example for example, _, _ in layout.windows]
    if single:
        columns = {key: column[0] for key, column in columns.items()}
    rows = rows_of(layout) if request.aligned else None
    return AlignedBatch(columns, rows, tensor_type=request.tensor_type, prepend_batch_axis=single)


def _token_columns(layout: Layout) -> dict[str, list[Any]]:
    """The columns that have a value for each token."""
    request = layout.request
    windows = layout.windows
    columns: dict[str, list[Any]] = {"input_ids": layout.ids(windows)}
    if request.token_type_ids:
        columns["token_type_ids"] = layout.marks(windows, first=0, second=0, special=0)
    if request.special_tokens_mask:
        columns["special_tokens_mask"] = layout.marks(windows, first=0, second=0, special=1)
    if request.attention_mask:
        columns["attention_mask"] = layout.attention_masks(layout.lengths)
    if request.offsets:
        columns["offset_mapping"] = layout.offsets(windows)
    return columns


def stacked(rows: list[list[Any]], tensor_type: str | None) -> Column:
    """Stacks equal rows of numbers or spans. transformers would visit each value twice."""
    cells = array("q")
    shape = [len(rows), -1]
    if isinstance(rows[0][0], tuple):
        shape.append(2)
        for row in rows:
            cells.fromlist(list(chain.from_iterable(row)))
    else:
        for row in rows:
            cells.fromlist(row)
    return convert(np.frombuffer(cells, np.int64).reshape(shape), tensor_type)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pauses the garbage collector.

    Lists of ids make no cycles, yet walking them again and again takes a third of a batch's time.
    Only a thread that will turn the collector on again turns it off, so no order of threads can
    leave it off. A thread that finds it off does nothing.
    """
    if not gc.isenabled():
        yield
        return
    _pauses.append(None)
    try:
        gc.disable()
        yield
    finally:
        gc.enable()
        if _pauses:
            _pauses.pop()


def _end_pauses() -> None:
    """A forked process lacks the threads that would have turned the collector on again."""
    if _pauses:
        _pauses.clear()
        gc.enable()


_pauses: list[None] = []  # an entry for each pause under way
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_end_pauses)


# Decoding


def as_rows(ids: Ids) -> tuple[list[IdRow], bool]:
    """Returns the rows of ids in a form that the core reads, and whether `ids` was a batch."""
    values = _list_or_array(ids, most_dimensions=2)
    if isinstance(values, np.ndarray):
        if values.ndim == 2:
            return list(values), True
        return [values], False
    if values and (isinstance(values[0], LISTS) or getattr(values[0], "ndim", 0) > 0):
        return [row if type(row) is list else _list_or_array(row, 1) for row in values], True
    return [values], False


def _list_or_array(ids: Ids, most_dimensions: int) -> list[Any] | NDArray[np.int64]:
    if isinstance(ids, list):
        return ids
    if hasattr(ids, "detach"):  # a tensor, known without importing torch
        ids = ids.detach().cpu().numpy()
    if isinstance(ids, int):
        return [ids]
    if not isinstance(ids, (np.ndarray, np.generic)):
        return list(ids)
    if ids.dtype.kind == "O" or ids.dtype == np.uint64:  # these may not fit into int64
        return np.atleast_1d(ids).tolist()
    are_integers = ids.dtype.kind in "iu" or not ids.size
    if not are_integers or ids.ndim > most_dimensions:
        raise MyT5Error(
            f"ids are integers in one or two dimensions, not {ids.dtype} of shape {ids.shape}; "
            "if these are logits, take their argmax"
        )
    return np.ascontiguousarray(ids, np.int64)
