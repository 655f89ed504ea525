"""A shuffle and random numbers that can be computed for any one row, without the rows before it.

A language of mC4 has billions of rows, too many for a table of their order. An ordinary generator
has a state, so a process would have to draw for the rows of all the others too, and resuming would
have to repeat every draw. Here each number is a hash of a key and a counter instead.

Stored runs depend on every constant and operation in this module. Arithmetic on `uint64` wraps
around, as the hash needs, and constants are wrapped in `np.uint64` so that NumPy keeps that type.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Keys = NDArray[np.uint64]

# The constants of SplitMix64.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)

_FEISTEL_ROUNDS = 4
_FLOAT_BITS = 53
_ONE = np.uint64(1)


def splitmix64(keys: Keys, values: ArrayLike) -> Keys:
    """Hashes each key with its value: output number `value` of SplitMix64, seeded with the key.

    Either argument may have a single element, which then goes with all of the other's.
    """
    counters = np.atleast_1d(values).astype(np.uint64) + _ONE
    state = keys + counters * _INCREMENT
    state = (state ^ (state >> np.uint64(30))) * _FIRST_MULTIPLIER
    state = (state ^ (state >> np.uint64(27))) * _SECOND_MULTIPLIER
    return state ^ (state >> np.uint64(31))


def shuffled_positions(indices: NDArray[np.integer], sizes: NDArray[np.integer], keys: Keys) -> NDArray[np.int64]:
    """Where each index goes in a shuffle of `range(size)`. Each has its own size and key.

    `_feistel` shuffles a range whose size is a power of four, so its result may be too large. It is
    then applied again, until the result is in range ("cycle walking"). That is still one-to-one: it
    follows the cycles of the larger shuffle, and skips the numbers that do not belong. The larger
    range is at most four times the size, so on average at most four passes are needed.
    """
    _, bit_lengths = np.frexp(sizes)
    half_bits = ((bit_lengths + 1) // 2).astype(np.uint64)
    limits = sizes.astype(np.uint64)
    values = indices.astype(np.uint64)
    pending = np.arange(len(indices))
    while len(pending):
        values[pending] = _feistel(values[pending], half_bits[pending], keys[pending])
        pending = pending[values[pending] >= limits[pending]]
    return values.astype(np.int64)


def _feistel(values: NDArray[np.uint64], half_bits: NDArray[np.uint64], keys: Keys) -> NDArray[np.uint64]:
    """Shuffles the numbers of `2 * half_bits` bits with a Feistel network.

    A round changes the left half by a hash of the right half, and swaps the halves. The right half
    survives, so the round could be undone. Two numbers therefore never get the same result.
    """
    mask = (_ONE << half_bits) - _ONE
    left = values >> half_bits
    right = values & mask
    for round_number in range(_FEISTEL_ROUNDS):
        counter = right * np.uint64(_FEISTEL_ROUNDS) + np.uint64(round_number)
        changed = left ^ (splitmix64(keys, counter) & mask)
        left = right
        right = changed
    return (left << half_bits) | right


class RowRandom:
    """A `RandomSource` for the objectives, in which each row's numbers depend only on its own key."""

    def __init__(self, keys: Keys) -> None:
        self._keys = keys
        self._draws = 0

    def random(self, size: int) -> NDArray[np.float64]:
        """Each row's next number, from 0 up to, but without, 1."""
        assert size == len(self._keys)
        self._draws += 1
        top_bits = splitmix64(self._keys, self._draws) >> np.uint64(64 - _FLOAT_BITS)
        return top_bits * 2.0**-_FLOAT_BITS

    def integers(self, low: int, high: int, size: int) -> NDArray[np.int64]:
        """Each row's next integer, from `low` up to, but without, `high`."""
        return low + (self.random(size) * (high - low)).astype(np.int64)
