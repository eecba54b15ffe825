"""Each band's noise: the variance left when it is regressed on the other bands."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dbs.arrays import Array

# Added to the correlation matrix, so that exact dependence gives tiny noise and no failure.
_RIDGE = 1e-10
# With fewer pixels per regressor than this, a regression fits the noise as well.
_PIXELS_PER_REGRESSOR = 4
_MOST_LOCAL_REGRESSORS = 64

# Copies differ by less than this share of their variance.
_COPY_TOLERANCE = 1e-9
# A derived band is this many times quieter than is usual within this many bands of it.
_TOO_QUIET = 10.0
_NEIGHBOURHOOD = 30


def estimate_noise(covariance: Array, pixels: int) -> Array:
    """νⱼ = 1/(T⁻¹)ⱼⱼ; with few pixels, from as many of the nearest bands as they support."""
    count, variance = len(covariance), np.diag(covariance)
    correlation = correlation_of(covariance)
    # Rounding can leave the matrix slightly indefinite.
    ridge = _RIDGE + 2 * max(0.0, -float(np.linalg.eigvalsh(correlation)[0]))
    correlation += ridge * np.eye(count)
    supported = max(1, pixels // _PIXELS_PER_REGRESSOR)
    if supported >= count - 1:
        return variance / np.diag(np.linalg.inv(correlation))
    size = min(supported, _MOST_LOCAL_REGRESSORS) + 1
    precision = np.empty(count)
    for band in range(count):
        start = min(max(0, band - size // 2), count - size)
        window = correlation[start : start + size, start : start + size]
        precision[band] = np.linalg.inv(window)[band - start, band - start]
    return variance / precision


def correlation_of(covariance: Array) -> Array:
    deviation = np.sqrt(np.diag(covariance))
    return covariance / np.outer(deviation, deviation)


def mean_square_differences(mean: Array, covariance: Array) -> Array:
    """Between each pair of bands."""
    variance = np.diag(covariance)
    return variance[:, None] + variance - 2 * covariance + (mean[:, None] - mean) ** 2


def find_copies(mean: Array, covariance: Array) -> dict[int, int]:
    """For each band that repeats an earlier one, the position of the first."""
    is_same = mean_square_differences(mean, covariance) <= _COPY_TOLERANCE * np.diag(covariance)
    first = is_same.argmax(axis=1)
    return {band: int(original) for band, original in enumerate(first) if original < band}


def find_derived(covariance: Array, pixels: int, gains: Array) -> list[int]:
    """Positions of bands that were computed from others, as by interpolation.

    Such a band has no noise of its own and would look infinitely informative. Its sources look
    quiet too, and recover once it is gone; hence one band at a time.
    """
    remaining, derived = np.arange(len(covariance)), []
    while len(remaining) > 2:
        part = covariance[np.ix_(remaining, remaining)]
        noise = estimate_noise(part, pixels)
        # Quiet in absolute terms alone is a dark band; in relative terms alone, a bright one.
        is_suspect = _is_too_quiet(noise) & _is_too_quiet(noise / np.diag(part))
        # And in physical units alone, it is one of a spectrometer with a finer gain.
        is_suspect &= _is_too_quiet(noise / gains[remaining] ** 2)
        if not is_suspect.any():
            break
        suspects = np.flatnonzero(is_suspect)
        culprit = suspects[np.argmin([_off_its_neighbours(part, int(band)) for band in suspects])]
        derived.append(int(remaining[culprit]))
        remaining = np.delete(remaining, culprit)
    return derived


def _off_its_neighbours(covariance: Array, band: int) -> float:
    """The variance that the two adjacent bands leave: nil if interpolated, not if a source."""
    beside = [other for other in (band - 1, band + 1) if 0 <= other < len(covariance)]
    weights = np.linalg.lstsq(covariance[np.ix_(beside, beside)], covariance[beside, band])[0]
    return float(covariance[band, band] - weights @ covariance[beside, band])


def _is_too_quiet(values: Array) -> Array:
    size = min(len(values), 2 * _NEIGHBOURHOOD + 1)
    usual = np.median(sliding_window_view(values, size), axis=1)
    nearest_window = np.clip(np.arange(len(values)) - size // 2, 0, len(usual) - 1)
    return values * _TOO_QUIET < usual[nearest_window]
