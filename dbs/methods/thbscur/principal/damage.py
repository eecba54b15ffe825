"""Telling damage from signal in spectra, as (pixel, band) in units of each band's noise."""

import numpy as np

from dbs.arrays import Array

#: Noise strays further than this many deviations in one value of 2,000.
DAMAGE_LIMIT = 3.5
#: The median of |x| for standard normal x.
NORMAL_MEDIAN = 0.6745
# Of a spectrum's bands, at most one in this many is taken for damaged, and at most this many.
_BANDS_PER_REPAIR = 3
_MOST_REPAIRS = 32


def repair(spectra: Array, basis: Array, variances: Array) -> Array:
    """`spectra`, with each damaged value replaced by what the sound ones predict.

    Sound spectra are taken for Gaussian, with `variances` along `basis` and 1 across it. Damage
    spoils the prediction of the other bands, so a pixel gives up one value at a time, worst first.
    """
    bands = len(basis)
    explained = basis * np.sqrt(1 - 1 / variances)
    precision = np.eye(bands) - explained @ explained.T
    deviations = np.sqrt(np.diag(precision))
    repaired, pixels = spectra.copy(), np.arange(len(spectra))
    current, damaged = spectra.astype(np.float64), np.empty((len(spectra), 0), int)
    for _ in range(min(bands // _BANDS_PER_REPAIR, _MOST_REPAIRS)):
        pull = current - (current @ explained) @ explained.T
        surprise = np.abs(pull / deviations, dtype=np.float32)
        is_damaged = surprise.max(axis=1) > DAMAGE_LIMIT
        suspects = surprise[is_damaged]
        is_damaged[is_damaged] = suspects.max(axis=1) > damage_limit(suspects)
        if not is_damaged.any():
            break
        damaged = np.column_stack([damaged, surprise.argmax(axis=1)])[is_damaged]
        pixels, current = pixels[is_damaged], current[is_damaged]
        at = np.arange(len(pixels))[:, None], damaged
        among = precision[damaged[:, :, None], damaged[:, None, :]]
        current[at] -= np.linalg.solve(among, pull[is_damaged][at][..., None])[..., 0]
        repaired[pixels[:, None], damaged] = current[at]
    return repaired


def damage_limit(misfit: Array) -> Array:
    """For each pixel, the absolute misfit that stands out from noise and from its other bands.

    A material that the axes do not span misfits in most bands, and damage in a few.
    """
    middle = (misfit.shape[1] - 1) // 2
    usual = np.partition(misfit, middle, axis=1)[:, middle] / NORMAL_MEDIAN
    return DAMAGE_LIMIT * np.maximum(usual, 1)
