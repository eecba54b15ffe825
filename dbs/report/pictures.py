"""Bands of a scene's overview as colours, for a report and for the widget."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from dbs.pages.spectral_axis import band_label
from dbs.plot.canvas import STRETCH, as_red_green_blue
from dbs.statistics.overview import MOST_ELONGATION, Overview

Wavelengths = Mapping[int, float | None]


def name_of(band: int, wavelengths: Wavelengths) -> str:
    return f"band {band_label(band, wavelengths[band])}"


def aspect_of(overview: Overview) -> float:
    rows, columns = overview.shape
    return float(np.clip(columns / rows, 1 / MOST_ELONGATION, MOST_ELONGATION))


def with_values(overview: Overview, bands: Sequence[int]) -> list[int]:
    return [b for b in bands if b in overview.bands and np.isfinite(overview.image(b)).any()]


def false_colour(bands: list[int], wavelengths: Wavelengths) -> tuple[list[int], str]:
    """Which of these bands show as red, green and blue, and that in words."""
    if len(bands) == 1:
        return bands * 3, name_of(bands[0], wavelengths)
    three = [bands[at] for at in as_red_green_blue([wavelengths[band] for band in bands])]
    pairs = zip(("red", "green", "blue"), three, strict=True)
    return three, ", ".join(f"{name_of(band, wavelengths)} as {colour}" for colour, band in pairs)


def colours_of(overview: Overview, three: list[int], shades: int = 256) -> NDArray:
    """(y, x, RGBA) bytes, which are transparent where a band has no value."""
    counted = overview.counted()
    layers = np.array([_stretched(overview.image(band), counted) for band in three])
    has_value = np.isfinite(layers).all(axis=0)
    levels = np.round(np.nan_to_num(np.dstack([*layers, has_value])) * (shades - 1))
    return (levels * 255 / (shades - 1)).astype(np.uint8)


def _stretched(image: NDArray, counted: NDArray) -> NDArray:
    """To [0, 1] by the pixels that counted, as a fill would take over the range."""
    is_known = np.isfinite(image)
    usual = image[is_known & counted if (is_known & counted).any() else is_known]
    # So would dead lines, which mostly hold the least or the greatest value.
    inner = usual[(usual > usual.min()) & (usual < usual.max())]
    low, high = np.percentile(inner if inner.size else usual, STRETCH)
    if low == high:
        return (np.sign(image - low) + 1) / 2
    # Room at both ends, so that a dead line differs from dark or bright ground.
    margin = (high - low) / 10
    return np.interp(image, (low - margin, high + margin), (0, 1))
