"""Lots for pixels, by which a draw is the same for any tiling."""

import numpy as np

from dbs.arrays import Array


def lots_of(numbers: Array, seed: int) -> Array:
    """A random-looking number for each, which depends on it and on the seed alone."""
    return _scrambled(_scrambled(numbers.astype(np.uint64)) + np.uint64(seed % 2**64))


def _scrambled(numbers: Array) -> Array:
    """SplitMix64's mixing step."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        numbers = (numbers ^ (numbers >> shift)) * np.uint64(factor)
    return numbers ^ (numbers >> 31)
