"""Which band of one scene is which of another: by wavelength if both state it, else by number.

A match lies within half of the wider of the two sides' spacings there, and is distant if it is
further off than the narrower one.
"""

from collections import Counter

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from dbs.errors import InputError, some_of
from dbs.pages.spectral_axis import band_label
from dbs.scene.bands import BandTable, same_band_within

NO_MATCH = -1

# The spacing at a band is the upper quartile of this many gaps around it. That passes over both
# the small gaps where detectors overlap, and the holes where bands were dropped.
_GAPS_AROUND = 8
# A gap of more than this many spacings is a hole.
_HOLE = 1.5
_MOST_NAMED = 5


def match_bands(wanted: BandTable, actual: BandTable) -> NDArray:
    """For each wanted band, its position in `actual` or `NO_MATCH`. Several may share one."""
    if are_same_bands(wanted, actual):
        return _by_number(wanted.numbers, actual)
    if not (wanted.has_wavelengths and actual.has_wavelengths):
        return np.full(len(wanted), NO_MATCH)
    nearest = _by_wavelength(wanted, actual)
    if not (is_found := nearest != NO_MATCH).any():
        return nearest
    # One sensor with more or fewer bands. Where its detectors overlap, a little drift makes the
    # other detector's band the nearest, and only the numbers tell them apart.
    shifts = Counter((actual.numbers[nearest] - wanted.numbers)[is_found].tolist())
    shifted = _by_number(wanted.numbers + shifts.most_common(1)[0][0], actual)
    is_close = distances(wanted, actual, shifted) <= finer_spacing(wanted, actual, shifted) / 2
    is_paired = (shifted != NO_MATCH) & is_found
    return np.where(is_paired, shifted, nearest) if is_close[is_paired].all() else nearest


def find_matches(wanted: BandTable, needed: NDArray, actual: BandTable, subject: str) -> NDArray:
    """A band of `actual` for each of these positions in `wanted`, which `subject` names."""
    positions = match_bands(wanted, actual)[needed]
    if (is_missing := positions == NO_MATCH).any():
        raise InputError(
            f"The scene has no match for {name_bands(wanted, needed[is_missing])}. "
            + contrast(wanted, actual, subject)
        )
    shared, count = Counter(positions.tolist()).most_common(1)[0]
    if count > 1:
        raise InputError(
            f"The scene's {name_bands(actual, np.array([shared]))} is the nearest to "
            f"{name_bands(wanted, needed[positions == shared])} of {subject}, and cannot stand "
            "for more than one. Choose bands on this scene, or on both together."
        )
    return positions


def are_same_bands(wanted: BandTable, actual: BandTable) -> bool:
    """Whether they have the same numbers, in any order, and no wavelength says otherwise."""
    if not np.array_equal(np.sort(wanted.numbers), np.sort(actual.numbers)):
        return False
    apart = distances(wanted, actual, _by_number(wanted.numbers, actual))
    return not (apart > same_band_within(wanted.wavelength_or_nan)).any()


def distances(wanted: BandTable, actual: BandTable, positions: NDArray) -> NDArray:
    """In nm, from each wanted band to the one at its position in `actual`."""
    return np.abs(actual.wavelength_or_nan[positions] - wanted.wavelength_or_nan)


def finer_spacing(wanted: BandTable, actual: BandTable, positions: NDArray) -> NDArray:
    """In nm, at each wanted band or at its position in `actual`, whichever is less."""
    return np.minimum(_spacing(wanted), _spacing(actual)[positions])


def name_bands(table: BandTable, positions: NDArray) -> str:
    """As in "bands 3 (450 nm), 9 (510 nm)"."""
    pairs = zip(table.numbers[positions], table.wavelength_or_nan[positions], strict=True)
    names = (band_label(number, nm, "g") for number, nm in pairs)
    return f"band{'s' * (len(positions) > 1)} {some_of(names, _MOST_NAMED)}"


def contrast(wanted: BandTable, actual: BandTable, subject: str) -> str:
    """Why bands do not match, as a sentence on `actual`; `subject` names `wanted`."""
    if wanted.has_wavelengths and actual.has_wavelengths:
        own, other = (
            f"from {np.nanmin(nm):g} to {np.nanmax(nm):g} nm"
            for nm in (actual.wavelength_or_nan, wanted.wavelength_or_nan)
        )
        return f"It has {len(actual)} bands {own}, and {subject} has {len(wanted)} {other}."
    difference = f"It has {len(actual)} bands, but {subject} has {len(wanted)}"
    if len(actual) == len(wanted):
        difference = f"Its band numbers differ from those of {subject}"
    return f"{difference}; other bands match only if both state wavelengths (`wavelengths=`)."


def _by_number(numbers: NDArray, actual: BandTable) -> NDArray:
    order = np.argsort(actual.numbers)
    positions = order[np.searchsorted(actual.numbers[order], numbers).clip(max=len(order) - 1)]
    return np.where(actual.numbers[positions] == numbers, positions, NO_MATCH)


def _by_wavelength(wanted: BandTable, actual: BandTable) -> NDArray:
    """The nearest band, if it is within half the spacing of either side."""
    nm, order = wanted.wavelength_or_nan, _by_rising_wavelength(actual)
    centres, firsts, counts = np.unique(
        actual.wavelength_or_nan[order], return_index=True, return_counts=True
    )
    after = np.searchsorted(centres, nm)
    below, above = (after - 1).clip(min=0), after.clip(max=len(centres) - 1)
    at = np.where(nm - centres[below] <= centres[above] - nm, below, above)
    # The second band at a repeated wavelength goes to the second.
    nearest = order[firsts[at] + np.minimum(_repeats_before(wanted), counts[at] - 1)]
    spacing, gap = _spacing(actual)[nearest], centres[above] - centres[below]
    spacing = np.where(gap <= _HOLE * spacing, np.maximum(gap, spacing), spacing)
    is_near = distances(wanted, actual, nearest) <= np.maximum(spacing, _spacing(wanted)) / 2
    return np.where(is_near, nearest, NO_MATCH)


def _by_rising_wavelength(table: BandTable) -> NDArray:
    """The positions of the bands that have one."""
    nm = table.wavelength_or_nan
    return np.lexsort((table.numbers, nm))[: np.count_nonzero(~np.isnan(nm))]


def _repeats_before(table: BandTable) -> NDArray:
    """Per band, how many of a lower number have its wavelength."""
    order, repeats = _by_rising_wavelength(table), np.zeros(len(table), int)
    rising = table.wavelength_or_nan[order]
    repeats[order] = np.arange(len(order)) - np.searchsorted(rising, rising)
    return repeats


def _spacing(table: BandTable) -> NDArray:
    """In nm, around each band."""
    nm = table.wavelength_or_nan
    centres = np.unique(nm[np.isfinite(nm)])
    if len(centres) < 2:
        return np.full(len(nm), 2 * same_band_within(nm))
    size = min(_GAPS_AROUND, len(centres) - 1)
    usual = np.quantile(sliding_window_view(np.diff(centres), size), 0.75, axis=1, method="lower")
    return usual[(np.searchsorted(centres, nm) - size // 2).clip(0, len(usual) - 1)]
