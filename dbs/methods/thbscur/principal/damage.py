"""Telling damage from signal in spectra, as (pixel, band) in units of each band's noise."""

from collections.abc import Iterator

import numpy as np

from dbs.arrays import Array

#: Noise strays further than this many deviations in one value of 2,000.
DAMAGE_LIMIT = 3.5
#: The median of |x| for standard normal x.
NORMAL_MEDIAN = 0.6745
# Of a spectrum's bands, at most one in this many is taken for damaged, and at most this many.
_BANDS_PER_REPAIR = 3
_MOST_REPAIRS = 32
_PIXELS_AT_ONCE = 512


def repair(spectra: Array, basis: Array, variances: Array) -> Array:
    """`spectra`, with each damaged value replaced by what the sound ones predict.

    Sound spectra are taken for Gaussian, with `variances` along `basis` and 1 across it. Damage
    spoils the prediction of the other bands, so a pixel gives up one value at a time, worst first.
    """
    explained = basis * np.sqrt(1 - 1 / variances)
    precision = np.eye(len(basis)) - explained @ explained.T
    repaired = spectra.copy()
    for start in range(0, len(spectra), _PIXELS_AT_ONCE):
        some = repaired[start : start + _PIXELS_AT_ONCE]
        pull = some - (some @ explained) @ explained.T  # some @ precision, but cheaper
        for pixels, bands in _find_damage(pull, precision):
            at, among = (pixels[:, None], bands), precision[bands[:, :, None], bands[:, None, :]]
            some[at] -= np.linalg.solve(among, pull[at][..., None])[..., 0]
    return repaired


def _find_damage(pull: Array, precision: Array) -> Iterator[tuple[Array, Array]]:
    """The pixels with one damaged value, then two and so on, with their bands as (pixel, count).

    A band's surprise is its misfit to the bands not yet given up, in deviations of that misfit.
    Giving up a band is one step of a pivoted Cholesky factorisation of `precision`.
    """
    count, band_count = pull.shape
    most = min(band_count // _BANDS_PER_REPAIR, _MOST_REPAIRS)
    pixels, bands = np.arange(count), np.empty((count, 0), int)
    variance, factor = np.tile(np.diag(precision), (count, 1)), np.empty((count, 0, band_count))
    for found in range(most + 1):
        surprise = (np.abs(pull) / np.sqrt(variance)).astype(np.float32)
        has_more = (surprise.max(axis=1) > DAMAGE_LIMIT) & (found < most)
        suspects = surprise[has_more]
        has_more[has_more] = suspects.max(axis=1) > damage_limit(suspects)
        if found:
            yield pixels[~has_more], bands[~has_more]
        if not has_more.any():
            return
        pixels, pull, variance, factor = (a[has_more] for a in (pixels, pull, variance, factor))
        rows, worst = np.arange(len(pixels)), surprise[has_more].argmax(axis=1)
        pivot = np.sqrt(variance[rows, worst])[:, None]
        column = (precision[worst] - (factor[rows, :, worst][:, None] @ factor)[:, 0]) / pivot
        pull -= column * (pull[rows, worst][:, None] / pivot)
        variance = np.maximum(variance - column**2, np.finfo(float).eps)
        variance[rows, worst] = np.inf
        factor = np.concatenate([factor, column[:, None]], axis=1)
        bands = np.column_stack([bands[has_more], worst])


def damage_limit(misfit: Array) -> Array:
    """For each pixel, the absolute misfit that stands out from noise and from its other bands.

    A material that the axes do not span misfits in most bands, and damage in a few.
    """
    middle = (misfit.shape[1] - 1) // 2
    usual = np.partition(misfit, middle, axis=1)[:, middle] / NORMAL_MEDIAN
    return DAMAGE_LIMIT * np.maximum(usual, 1)
