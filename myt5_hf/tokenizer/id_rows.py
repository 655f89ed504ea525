"""Brings ids in any container to the rows that the core decodes: lists, or int64 arrays."""

from typing import Any

import numpy as np

from myt5_hf.errors import MyT5Error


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
