"""A spectrum as a scene's bands would measure it."""

import numpy as np

from dbs.arrays import Array

# Where a band's response is sampled, in widths (FWHM) from its centre, and its height there.
_OFFSETS = np.linspace(-1.5, 1.5, 151)
_RESPONSE = 0.5 ** (2 * _OFFSETS) ** 2
# Centres this close, in nm, are one band printed twice.
_SAME_BAND = 0.06
# A step this many times those beside it spans wavelengths that were cut out.
_GAP = 5


def resample(wavelengths: Array, values: Array, centres: Array, widths: Array | None) -> Array:
    """NaN in the bands whose centres the spectrum does not cover."""
    distances = np.nan_to_num(np.abs(wavelengths[:, None] - centres), nan=np.inf)
    nearest = values[distances.argmin(axis=0)]
    known = np.isfinite(wavelengths)
    wavelengths, first = np.unique(wavelengths[known], return_index=True)
    wavelengths, values = _with_gaps(wavelengths, values[known][first])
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


def _with_gaps(wavelengths: Array, values: Array) -> tuple[Array, Array]:
    steps = np.diff(wavelengths)
    gaps = np.flatnonzero(steps[1:-1] > _GAP * np.maximum(steps[:-2], steps[2:])) + 1
    middles = wavelengths[gaps] + steps[gaps] / 2
    return np.insert(wavelengths, gaps + 1, middles), np.insert(values, gaps + 1, np.nan)
