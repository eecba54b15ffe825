"""Telling damage from signal in spectra, as (pixel, band) in units of each band's noise."""

import numpy as np

from dbs.arrays import Array

#: Noise strays further than this many deviations in one value of 2,000.
DAMAGE_LIMIT = 3.5
#: The median of |x| for standard normal x.
NORMAL_MEDIAN = 0.6745
_ROUNDS = 3


def repair(spectra: Array, basis: Array) -> Array:
    """`spectra`, with values far from the span of `basis` replaced by their projection."""
    repaired = spectra
    for _ in range(_ROUNDS):
        fit = (repaired @ basis) @ basis.T
        repaired = np.where(is_damage(spectra - fit), fit, spectra)
    return repaired


def is_damage(residual: Array) -> Array:
    """Where a value stands out both from the noise and from the rest of its spectrum.

    A material that the axes do not span misfits in most bands, and damage in a few.
    """
    size, middle = np.abs(residual), (residual.shape[1] - 1) // 2
    usual = np.partition(size, middle, axis=1)[:, middle, None] / NORMAL_MEDIAN
    return size > DAMAGE_LIMIT * np.maximum(usual, 1)
