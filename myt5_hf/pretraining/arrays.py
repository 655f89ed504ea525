"""The types that the objectives take and return."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.integer]
Batch = dict[str, Integers]
"""`input_ids` and `labels`, and if the rows are padded `attention_mask`."""


class RandomSource(Protocol):
    """What the objectives use of NumPy's generator. Each call draws one number for each row."""

    def random(self, size: int, /) -> NDArray[np.float64]:
        """Numbers from 0 up to, but without, 1."""

    def integers(self, low: int, high: int, size: int, /) -> NDArray[np.int64]:
        """Integers from `low` up to, but without, `high`."""
