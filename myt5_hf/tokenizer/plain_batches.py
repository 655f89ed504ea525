"""The fast path: single texts without added tokens, turned into lists or tensors a whole batch at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, FIRST_ADDED_ID
from myt5_hf.errors import require
from myt5_hf.tokenizer.request import Request


def is_plain(request: Request) -> bool:
    extras = request.aligned or request.token_type_ids or request.special_tokens_mask or request.length
    eos_is_a_byte = request.eos_id is not None and BYTE_OFFSET <= request.eos_id < FIRST_ADDED_ID
    known_tensors = request.tensor_type in (None, "pt", "np")
    return known_tensors and not (extras or eos_is_a_byte or request.truncation == "only_second")


def encode_plain(codec: Codec, texts: Sequence[str], request: Request) -> dict[str, Any] | None:
    """None if padded rows would differ in length, which the general path then deals with."""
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
    ids, mask = _fill_rows(data, starts, sizes, width, request)
    arrays = {"input_ids": ids, "attention_mask": mask} if request.attention_mask else {"input_ids": ids}
    return {key: _convert(array.astype(np.int64), request.tensor_type) for key, array in arrays.items()}


def _fill_rows(data: Any, starts: Any, sizes: Any, width: int, request: Request) -> tuple[Any, Any]:
    """Copies a full-width window of the packed bytes for each row, then blanks what is not the row's own."""
    lengths = sizes + (request.eos_id is not None)
    first = width - lengths if request.pad_left else np.zeros_like(lengths)
    margin = np.zeros(width, np.uint8)
    windows = sliding_window_view(np.concatenate([margin, data, margin]), width)
    ids = np.add(windows[starts - first + width], BYTE_OFFSET, dtype=np.int32)
    ones_then_zeros = sliding_window_view(np.repeat([not request.pad_left, request.pad_left], width), width)
    mask = ones_then_zeros[lengths if request.pad_left else width - lengths]
    np.copyto(ids, request.pad_id or 0, where=~mask)
    if request.eos_id is not None:
        ids[np.arange(len(ids)), first + sizes] = request.eos_id
    return ids, mask


def _convert(array: Any, tensor_type: Any) -> Any:
    if tensor_type == "pt":
        try:
            from torch import from_numpy
        except ImportError:
            require("torch")
            raise
        return from_numpy(array)
    return array if tensor_type == "np" else array.tolist()
