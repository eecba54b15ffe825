"""Rank bands as density peaks: like many others, and unlike any band that is denser still."""

import math

import numpy as np
from numpy.typing import NDArray


def to_unit_range(values: NDArray) -> NDArray:
    """Stretched to [0, 1]; all zero if they are equal."""
    return (values - values.min()) / (np.ptp(values) or 1)


def falling(scores: NDArray) -> NDArray:
    """Positions from the highest score to the lowest; ties go to the lower position."""
    return np.argsort(-scores, kind="stable")


def separation(distances: NDArray, density: NDArray) -> NDArray:
    """From each band to the nearest denser one; the densest takes the largest of the others."""
    place = np.argsort(falling(density))
    nearest = np.where(place < place[:, None], distances, np.inf).min(axis=1)
    nearest[place == 0] = nearest[place > 0].max(initial=0)
    return nearest


def rank_density_peaks(distances: NDArray, k: int) -> NDArray:
    """All bands from best to worst, as E-FDPC ranks them when it is to keep k."""
    count = len(distances)
    pairs = np.sort(distances[np.triu_indices(count, 1)])
    if not len(pairs):
        return np.arange(count)
    nth = max(1, math.ceil(math.floor(0.02 * count * (count - 1)) / 2))
    cut_off = pairs[nth - 1] * math.exp(-k / count)
    closeness = np.exp(-((distances / cut_off) ** 2))
    # Zeroed, not subtracted afterwards, which would wipe out the small densities.
    np.fill_diagonal(closeness, 0)
    density = closeness.sum(axis=1)
    return falling(to_unit_range(density) * to_unit_range(separation(distances, density)) ** 2)
