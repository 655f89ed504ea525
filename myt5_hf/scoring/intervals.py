"""The bootstrap: 95% intervals by the percentile method, and paired tests of two systems."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from statistics import fmean

import numpy as np
from numpy.typing import NDArray

SEED = 12345
# Scores that differ by less than this differ only by rounding.
_ROUNDING = 1e-9


def resampled_counts(examples: int, resamples: int = 1000) -> Iterator[NDArray]:
    """Draws the examples anew, with replacement, and each time yields how often each was drawn."""
    random = np.random.default_rng(SEED)
    for _ in range(resamples):
        yield np.bincount(random.integers(examples, size=examples), minlength=examples)


def resampled_sums(table: NDArray, resamples: int = 1000) -> Iterator[NDArray]:
    """Yields the column sums of `table`, with its rows drawn anew each time."""
    for counts in resampled_counts(len(table), resamples):
        yield counts @ table


def interval(estimates: Sequence[float] | Sequence[NDArray]) -> list[float]:
    """Gives the bounds of the middle 95% of the estimates."""
    return np.percentile(estimates, [2.5, 97.5]).tolist()


def p_value(difference: float, resampled_differences: Sequence[float]) -> float:
    """How likely a difference this large, in either direction, would be between equally good systems.

    The resampled differences lie around the observed one. Moved to lie around zero, they show
    what chance alone does. The observed one counts among them, so the result is never 0.
    """
    by_chance = np.abs(np.subtract(resampled_differences, difference))
    as_large = int((by_chance >= abs(difference) - _ROUNDING).sum())
    return (as_large + 1) / (len(by_chance) + 1)


def permutation_p_value(
    score: Callable[[NDArray], float], examples: int, differing: NDArray, resamples: int = 1000
) -> float:
    """How often the difference is as large if the systems swap their predictions at random.

    `score` takes a count for each of the first system's predictions, and then for each of the second's.
    Only the `differing` examples matter. If they are few, every way to swap them is tried.
    """

    def distance(swaps: Sequence[bool] | NDArray) -> float:
        swapped = np.zeros(examples)
        swapped[differing] = swaps
        counts = np.concatenate([1 - swapped, swapped])
        return abs(score(counts) - score(1 - counts))

    unswapped = [False] * len(differing)
    ways: Iterable[Sequence[bool] | NDArray] = product((False, True), repeat=len(differing))
    if 2 ** len(differing) > resamples:
        ways = [unswapped, *np.random.default_rng(SEED).integers(2, size=(resamples, len(differing)))]
    observed = distance(unswapped)
    return fmean(distance(swaps) >= observed - _ROUNDING for swaps in ways)
