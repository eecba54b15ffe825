"""Find the damaged values of a spectrum, and predict them from its sound ones.

A value is damaged if it lies over 3.5 deviations from its prediction, and its error stands out as
far from those of the other bands. At most a third of a pixel's bands, and at most 32, are repaired;
with one or two bands, none is.
"""

import numpy as np
from numpy.typing import NDArray

from dbs.tensor.compiling import compiled, compiled_part

#: Noise strays further than this many deviations in one value of 2,000.
DAMAGE_LIMIT = 3.5
#: The median of |x| for standard normal x.
NORMAL_MEDIAN = 0.6745
# Of a spectrum's bands, at most one in this many is taken for damaged, and at most this many.
_BANDS_PER_REPAIR = 3
_MOST_REPAIRS = 32
_PIXELS_AT_ONCE = 512
_LEAST_VARIANCE = float(np.finfo(float).eps)
_NO_BAND = -1


def repair(spectra: NDArray, basis: NDArray, variances: NDArray) -> NDArray:
    """(pixel, band) in units of the noise, with damaged values predicted from the sound ones.

    Sound spectra are taken for Gaussian, with `variances` along `basis` and 1 across it. Damage
    spoils the prediction of the other bands, so a pixel gives up one value at a time, worst first.
    """
    explained = basis * np.sqrt(1 - 1 / variances)
    precision = np.eye(len(basis)) - explained @ explained.T
    repaired, most = spectra.copy(), min(len(basis) // _BANDS_PER_REPAIR, _MOST_REPAIRS)
    for start in range(0, len(spectra), _PIXELS_AT_ONCE):
        some = repaired[start : start + _PIXELS_AT_ONCE]
        pulls = some - (some @ explained) @ explained.T  # some @ precision, but cheaper
        _repair_each(some, pulls, precision, most)
    return repaired


def damage_limit(misfit: NDArray) -> NDArray:
    """For each pixel, the absolute misfit that stands out from noise and from its other bands.

    A material that the axes do not span misfits in most bands, and damage in a few.
    """
    middle = (misfit.shape[1] - 1) // 2
    usual = np.partition(misfit, middle, axis=1)[:, middle] / NORMAL_MEDIAN
    return DAMAGE_LIMIT * np.maximum(usual, 1)


@compiled_part
def _most_damaged(pull: NDArray, weight: NDArray) -> int:
    """The band whose misfit, in deviations, is the largest and beyond `damage_limit`; if any is."""
    worst, largest = _NO_BAND, DAMAGE_LIMIT**2
    for band in range(len(pull)):
        square = pull[band] ** 2 * weight[band]
        if square > largest:
            worst, largest = band, square
    if worst == _NO_BAND:
        return worst
    # The median is below a value if most are, and counting them is quicker than sorting.
    bound, below = largest * (NORMAL_MEDIAN / DAMAGE_LIMIT) ** 2, 0
    for band in range(len(pull)):
        below += pull[band] ** 2 * weight[band] < bound
    return worst if below > (len(pull) - 1) // 2 else _NO_BAND


@compiled(fastmath=True, error_model="numpy")
def _repair_each(spectra: NDArray, pulls: NDArray, precision: NDArray, most: int) -> None:
    """In place. Giving up a band is one step of a pivoted Cholesky factorisation of `precision`.

    `pull` is then each band's misfit to those not yet given up, and `weight` is 1 / its variance.
    """
    band_count = len(precision)
    factor, given_up, shift = np.empty((most, band_count)), np.empty(most, np.intp), np.empty(most)
    first_variance, first_weight = np.empty(band_count), np.empty(band_count)
    variance, weight = np.empty(band_count), np.empty(band_count)
    for band in range(band_count):
        first_variance[band] = max(precision[band, band], _LEAST_VARIANCE)
        first_weight[band] = 1 / first_variance[band]
    for pixel in range(len(spectra)):
        pull, count = pulls[pixel], 0
        for band in range(band_count):
            variance[band], weight[band] = first_variance[band], first_weight[band]
        while count < most:
            worst = _most_damaged(pull, weight)
            if worst == _NO_BAND:
                break
            column, scale = factor[count], np.sqrt(weight[worst])
            for band in range(band_count):
                column[band] = scale * precision[worst, band]
            for earlier in range(count):
                share = scale * factor[earlier, worst]
                for band in range(band_count):
                    column[band] -= share * factor[earlier, band]
            given_up[count], step = worst, scale * pull[worst]
            for band in range(band_count):
                pull[band] -= step * column[band]
                variance[band] = max(variance[band] - column[band] ** 2, _LEAST_VARIANCE)
                weight[band] = 0 if weight[band] == 0 else 1 / variance[band]
            shift[count], weight[worst] = step, 0
            count += 1
        for at in range(count - 1, -1, -1):  # Back substitution.
            for later in range(at + 1, count):
                shift[at] -= factor[at, given_up[later]] * shift[later]
            shift[at] /= factor[at, given_up[at]]
            spectra[pixel, given_up[at]] -= shift[at]
