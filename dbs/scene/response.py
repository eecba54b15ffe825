"""A spectrum as other bands would measure it."""

import numpy as np
from numpy.typing import NDArray

# Where a band's response is sampled, in widths (FWHM) from its centre, and its height there.
_OFFSETS = np.linspace(-1.5, 1.5, 151)
_RESPONSE = 0.5 ** (2 * _OFFSETS) ** 2
# Centres this close, in nm, are one band printed twice.
_SAME_BAND = 0.06
# A step this many times those beside it spans wavelengths that were cut out.
_GAP = 5
_MOST_OVERLAPS = 3


def resample(
    wavelengths: NDArray, values: NDArray, centres: NDArray, widths: NDArray | None
) -> NDArray:
    """A spectrum as a scene's bands would measure it; NaN where it does not cover their centres."""
    distances = np.nan_to_num(np.abs(wavelengths[:, None] - centres), nan=np.inf)
    nearest = values[distances.argmin(axis=0)]
    known = np.isfinite(wavelengths)
    wavelengths, values = _sorted_with_gaps(wavelengths[known], values[known])
    at_centres = np.interp(centres, wavelengths, values, np.nan, np.nan)
    if (distances.min(axis=1)[known] <= _SAME_BAND).all():
        # It is in the sensor's own bands, whose response must not blur it a second time.
        return np.where(distances.min(axis=0) <= _SAME_BAND, nearest, at_centres)
    if widths is None:
        return at_centres
    places = centres[:, None] + np.where(widths > 0, widths, 0)[:, None] * _OFFSETS
    around = np.interp(places, wavelengths, values, np.nan, np.nan)
    weights = np.isfinite(around) @ _RESPONSE
    return np.nan_to_num(around) @ _RESPONSE / np.where(np.isfinite(at_centres), weights, np.nan)


def _sorted_with_gaps(listed: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
    """With NaN amid each step that is far longer than those at both its ends."""
    wavelengths, first = np.unique(listed, return_index=True)
    spacing = _spacing(wavelengths)
    # Where detectors overlap, their bands interleave; each has the spacing of its own.
    if np.count_nonzero(np.diff(np.sign(np.diff(listed)))) <= 2 * _MOST_OVERLAPS:
        spacing = np.maximum(spacing, _spacing(listed)[first])
    steps = np.diff(wavelengths)
    gaps = np.flatnonzero(steps > _GAP * np.maximum(spacing[:-1], spacing[1:]))
    middles = wavelengths[gaps] + steps[gaps] / 2
    return np.insert(wavelengths, gaps + 1, middles), np.insert(values[first], gaps + 1, np.nan)


def _spacing(wavelengths: NDArray) -> NDArray:
    """The shorter of the steps before and after each."""
    steps = np.r_[np.inf, np.abs(np.diff(wavelengths)), np.inf]
    return np.minimum(steps[:-1], steps[1:])
