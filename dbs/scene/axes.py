"""Which axes of an array are its bands, rows and columns: by their names, else by their lengths."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Axes = tuple[int, int, int]  #: the stored positions of band, y and x
#: The band axis of an array that is one band and has no axis for it.
NO_AXIS = -1

DIMENSIONS = ("band", "y", "x")
WAVELENGTH_NAMES = ("wavelength", "wavelengths", "wl", "wvl", "lambda")
_NAMES = {
    "band": ("band", "bands", "channel", "channels", "spectral", *WAVELENGTH_NAMES),
    "y": ("y", "lat", "latitude", "northing", "row", "rows", "line", "lines", "downtrack"),
    "x": (
        *("x", "lon", "longitude", "easting", "col", "cols", "column", "columns"),
        *("sample", "samples", "crosstrack"),
    ),
}
# For names such as red_bands or pixels_per_line; x precedes y for the sake of the latter.
_WORDS = {
    "band": r"n?bands?|n?channels?|wavelengths?|wavenumbers?|wl|wvl|spectral|spectrum",
    "x": r"n?x|xdim|n?cols?|columns?|pixels|n?samples?|width",
    "y": r"n?y|ydim|n?rows?|n?lines?|scans?|scanlines?|height",
}
# PRISMA's level 1 has a pair for each detector.
_GEOLOCATION = {
    "latitude": r"(nav_|x)?lat(itude)?s?(_vnir)?",
    "longitude": r"(nav_|x)?lon(g|gitude)?s?(_vnir)?",
}
# Imaging spectrometers have about this many bands; a longer axis is more likely a line of pixels.
_USUAL_BANDS = range(100, 500)
_SAMPLED_SIDE = 32


def named_axes(names: Sequence[Any], *, by_words: bool = True) -> dict[str, int]:
    """The positions of those of band, y and x that these dimension names reveal."""
    lowered = [str(name).lower() for name in names]
    positions = {r: at for at, name in enumerate(lowered) for r in _NAMES if name in _NAMES[r]}
    for role, words in _WORDS.items() if by_words else ():
        for at, name in enumerate(lowered):
            if at not in positions.values() and re.search(rf"(?<![a-z])({words})(?![a-z])", name):
                positions.setdefault(role, at)
    return positions


def identify_axes(names: Sequence[Any]) -> Axes | None:
    """The positions of (band, y, x) among three dimension names, or None if that is not plain."""
    positions = named_axes(names)
    rest = [position for position in range(3) if position not in positions.values()]
    missing = [role for role in DIMENSIONS if role not in positions]
    if "band" in missing and len(missing) > 1:
        return None
    positions |= dict(zip(missing, rest, strict=True))
    return positions["band"], positions["y"], positions["x"]


def is_time(name: Any, dtype: Any) -> bool:
    """Whether a dimension of this name, with labels of this type, counts dates."""
    return getattr(dtype, "kind", "") in ("M", "m") or str(name).lower() in ("time", "date", "t")


def geolocation_role(name: str, attributes: Mapping[Any, Any]) -> str | None:
    """Whether a variable is a "latitude", a "longitude", or neither."""
    for role, pattern in _GEOLOCATION.items():
        if str(attributes.get("standard_name")) == role or re.fullmatch(pattern, name.lower()):
            return role
    return None


def main_axes(shape: Sequence[int], names: Sequence[Any] | None, count: int = 3) -> list[int]:
    """The `count` axes that are left once spare ones of length one, such as a time, are gone."""
    named = named_axes(names or ()).values()
    by_merit = sorted(range(len(shape)), key=lambda at: (shape[at] != 1, at in named, at))
    return sorted(by_merit[-count:])


def looks_band_last(shape: Sequence[int]) -> bool:
    """Whether (y, x, band) is the natural reading of three lengths, when nothing else is known."""
    first, second, last = shape
    short, long = sorted((first, second))
    if short == 1:
        return True  # A table of spectra.
    if last in (first, second):
        return False
    if last < short:
        # Unless it is a small, squarish cut of a cube with its bands first.
        return not (first in _USUAL_BANDS and first >= 2 * second and second < 1.5 * last)
    if first == second:
        return True
    # Many bands of a small scene: its sides are much more alike than either is to the last axis.
    is_band_count = last < _USUAL_BANDS.stop or long < _USUAL_BANDS.start
    return is_band_count and last / long > (long / short) ** 1.5


def varies_most_along_last(values: NDArray) -> bool:
    """Whether the last axis shows a spectrum: typical values differ far more along it."""
    picks = (np.unique(np.linspace(0, n - 1, _SAMPLED_SIDE).astype(int)) for n in values.shape)
    sample = np.nan_to_num(values[np.ix_(*picks)].astype(float), posinf=0, neginf=0)
    profiles = (np.median(sample, others) for others in ((1, 2), (0, 2), (0, 1)))
    *spatial, spectral = (np.median(np.abs(p - np.median(p))) for p in profiles)
    return bool(spectral > 2 * max(spatial))
