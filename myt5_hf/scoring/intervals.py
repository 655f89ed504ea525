"""95% bootstrap intervals, by the percentile method."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

SEED = 12345


def resampled_sums(table: NDArray, resamples: int = 1000) -> Iterator[NDArray]:
    """Yields the column sums of `table`, with its rows drawn anew, with replacement, each time."""
    random = np.random.default_rng(SEED)
    rows = len(table)
    for _ in range(resamples):
        times_drawn = np.bincount(random.integers(rows, size=rows), minlength=rows)
        yield times_drawn @ table


def interval(estimates: Sequence[float] | Sequence[NDArray]) -> list[float]:
    """Gives the bounds of the middle 95% of the estimates."""
    return np.percentile(estimates, [2.5, 97.5]).tolist()
