"""The range of every row and column in every band, and the dead lines that shows.

A sample of patches would miss one dead column in a large scene, so these come from the whole scan.

A line is dead if it has one value at all of 8 or more pixels and the next line does not; but not at
the scene's edge, nor if over a third of the bands share it.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.scene.tiles import COLUMNS, ROWS

# A line is dead if this many values are equal and nearly all of the next line's differ...
_LEAST_PIXELS, _LEAST_CONTRAST = 8, 0.9
# ...unless it is so in more than this share of the bands: then it is fill, and no band's fault.
_MOST_BANDS_DEAD = 1 / 3


class Ranges(NamedTuple):
    """The least and the greatest value of each row or each column, as (line, band)."""

    low: NDArray
    high: NDArray


class Lines(NamedTuple):
    """Adjacent rows, or adjacent columns, over their valid pixels."""

    pixels: NDArray  #: per line
    low: NDArray  #: (line, band); above `high` in a line with no valid pixel
    high: NDArray
    at_low: NDArray  #: how many values equal `low`; counted only where the line before may be flat

    def merged(self, other: "Lines") -> "Lines":
        """With another stretch of the same lines."""
        low = np.minimum(self.low, other.low)
        at_low = self.at_low * (self.low == low) + other.at_low * (other.low == low)
        return Lines(self.pixels + other.pixels, low, np.maximum(self.high, other.high), at_low)


#: By axis and first line.
LineTable = dict[tuple[int, int], Lines]


def ranges_of(values: NDArray, axis: int) -> Ranges:
    """From (band, y, x)."""
    return Ranges(values.min(axis=2 - axis).T, values.max(axis=2 - axis).T)


def valid_ranges_of(values: NDArray, valid: NDArray) -> list[Ranges]:
    """`ranges_of` both axes. Filling the gaps is many times quicker than NumPy's `where=`."""
    limits = (np.finfo if values.dtype.kind == "f" else np.iinfo)(values.dtype)
    filled = values.copy("K")
    filled[:, ~valid] = limits.max
    lows = [filled.min(axis=2 - axis).T for axis in (ROWS, COLUMNS)]
    filled[:, ~valid] = limits.min
    return [Ranges(low, filled.max(axis=2 - axis).T) for axis, low in enumerate(lows)]


def describe_lines(
    tile: NDArray, valid: NDArray, axis: int, ranges: Ranges, full_length: int
) -> Lines:
    (low, high), pixels = ranges, valid.sum(axis=1 - axis)
    if full_length < _LEAST_PIXELS:
        # Too short to judge; and the rows of a table of spectra would be a copy of it.
        low = high = low[:, :0]
    is_wanted = np.ones_like(low, bool)
    is_wanted[1:] = low[:-1] >= high[:-1]
    wanted = np.flatnonzero(is_wanted.any(axis=1) & (pixels > 0))
    among, bands = np.nonzero(is_wanted[wanted])
    lines = wanted[among]
    tile, valid = (tile, valid) if axis == ROWS else (tile.mT, valid.T)
    at_low = np.zeros_like(low, np.int32)  # In one memory order, the arrays merge much quicker.
    at_low[lines, bands] = ((tile[bands, lines] == low[lines, bands, None]) & valid[lines]).sum(1)
    return Lines(pixels, low, high, at_low)


def merge_tables(tables: list[LineTable]) -> LineTable:
    merged: LineTable = {}
    for table in tables:
        for key, lines in table.items():
            merged[key] = merged[key].merged(lines) if key in merged else lines
    return merged


def count_valid(table: LineTable, axis: int, size: int) -> NDArray:
    """Valid pixels per row, or per column."""
    counts = np.zeros(size, np.int64)
    for (own_axis, start), lines in table.items():
        if own_axis == axis:
            counts[start : start + len(lines.pixels)] = lines.pixels
    return counts


def count_dead(table: LineTable, is_judged: NDArray) -> NDArray:
    """Per band, the rows and columns that hold one value, between lines that vary."""
    dead = np.zeros(len(is_judged), np.int64)
    for axis in (ROWS, COLUMNS):
        starts = sorted(s for (a, s), lines in table.items() if a == axis and lines.low.size)
        if starts and is_judged.any():
            parts = [table[axis, start] for start in starts]
            numbers = [s + np.arange(len(p.pixels)) for s, p in zip(starts, parts, strict=True)]
            pixels, *columns = map(np.concatenate, zip(*parts, strict=True))
            lines = Lines(pixels, *(column[:, is_judged] for column in columns))
            dead[is_judged] += _dead_lines(lines, np.concatenate(numbers))
    return dead


def _dead_lines(lines: Lines, numbers: NDArray) -> NDArray:
    pixels, low, high, at_low = lines
    is_judged = (pixels >= _LEAST_PIXELS)[:, None]
    is_flat = (low == high) & is_judged
    is_flat &= is_flat.mean(axis=1, keepdims=True) <= _MOST_BANDS_DEAD
    # A run at either end may be the margin of one spectrometer.
    from_start, from_end = (np.logical_and.accumulate((is_flat | ~is_judged)[::w]) for w in (1, -1))
    is_inner = (is_flat & ~from_start & ~from_end[::-1])[:-1] & (np.diff(numbers) == 1)[:, None]
    # Water that is clipped to zero is flat too, but so is most of the line next to it.
    differing = pixels[1:, None] - at_low[1:] * (low[1:] == low[:-1])
    has_edge = differing >= np.maximum(_LEAST_CONTRAST * pixels[1:, None], _LEAST_PIXELS)
    return (is_inner & has_edge).sum(axis=0)
