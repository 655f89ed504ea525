"""95% percentile intervals from resampling examples."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

SEED = 12345


def resampled_sums(table: Any, resamples: int = 1000) -> Iterator[Any]:
    """Column sums of `table`, with its rows drawn anew each time."""
    random = np.random.default_rng(SEED)
    for _ in range(resamples):
        yield np.bincount(random.integers(len(table), size=len(table)), minlength=len(table)) @ table


def interval(estimates: Sequence[float]) -> list[float]:
    return np.percentile(estimates, [2.5, 97.5]).tolist()
