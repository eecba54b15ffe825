"""A small picture of a scene, kept from the pass: a lattice of pixels, and a map of what counted.

Both go by position, so tiles change neither.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dbs.scene.nodata import measured
from dbs.statistics.dead_lines import ROWS, LineTable
from dbs.statistics.screening.rules import (
    BLENDED,
    FILL,
    INCOMPLETE,
    MASKED,
    NODATA,
    OUTLYING,
    SATURATED,
)

COUNTED, MENDED, UNREAD = "counted", "mended", "unread"
MASKED_OR_BLENDED = "masked or blended"
#: What can become of a pixel. Checkpoints store the places in this list, so add only at its end.
FATES = (
    *(UNREAD, COUNTED, MENDED, MASKED, NODATA, INCOMPLETE),
    *(FILL, BLENDED, SATURATED, OUTLYING, MASKED_OR_BLENDED),
)
_BIT = {fate: np.uint16(1 << at) for at, fate in enumerate(FATES)}

MOST_BYTES = 6 * 10**6
# Cells along the longer side; no more than a phone shows, or a thin line would vanish there.
_LATTICE_SIDE, _MAP_SIDE = 160, 300
#: A longer scene is squeezed to this shape.
MOST_ELONGATION = 2


class Overview(NamedTuple):
    shape: tuple[int, int]  #: of the scene
    bands: NDArray  #: numbers
    #: (band, y, x) stored values at the cells' centres. A dead line fills the cells it crosses.
    values: NDArray
    is_read: NDArray  #: (y, x), for `values`
    #: A finer (y, x) grid of places in `FATES`. Of those in a cell, the rarest in the scene shows.
    fates: NDArray
    nodata: Any
    dead_bands: NDArray  #: numbers of those with dead lines
    scenes: int = 1  #: in the collection, of which this is the first

    def image(self, band: int) -> NDArray:
        """NaN where it has no value, or was not read."""
        stored = self.values[self.bands.tolist().index(band)]
        return np.where(measured(stored, self.nodata) & self.is_read, stored.astype(float), np.nan)

    def counted(self) -> NDArray:
        """The pixels of `values` that surely counted."""
        rows, columns = (
            _cells_of(_centres(size, own), size, finer)
            for size, own, finer in zip(
                self.shape, self.is_read.shape, self.fates.shape, strict=True
            )
        )
        return np.isin(
            self.fates[np.ix_(rows, columns)], [FATES.index(COUNTED), FATES.index(MENDED)]
        )

    def with_bands_of(self, earlier: "Overview | None") -> "Overview":
        """Adds the bands that only an earlier pass over the same lattice read."""
        if earlier is None:
            return self
        values = earlier.values.copy()
        values[np.isin(earlier.bands, self.bands)] = self.values
        return self._replace(bands=earlier.bands, values=values)


class OverviewTile(NamedTuple):
    """One tile's part of an overview."""

    lattice_cells: tuple[slice, slice]
    values: NDArray
    map_cells: tuple[slice, slice]
    bits: NDArray  #: per cell, one for each fate that occurs in it
    bands_present: int


class Lattice(NamedTuple):
    shape: tuple[int, int]  #: of the scene
    cells: tuple[int, int]
    map_cells: tuple[int, int]

    @classmethod
    def of(cls, shape: tuple[int, int], bytes_per_pixel: int) -> Self:
        elongation = min(max(shape) / min(shape), MOST_ELONGATION)

        def cells(side: int) -> tuple[int, int]:
            rows, columns = (
                max(1, min(size, side if size == max(shape) else int(side / elongation)))
                for size in shape
            )
            return rows, columns

        affordable = int(math.sqrt(MOST_BYTES / bytes_per_pixel * elongation))
        return cls(shape, cells(min(_LATTICE_SIDE, affordable)), cells(_MAP_SIDE))

    def glimpse(
        self,
        tile: NDArray,
        corner: tuple[int, int],
        fates: Mapping[str, NDArray],
        bands_present: int,
    ) -> OverviewTile:
        """`fates` has (y, x) flags. A pixel has the first that holds, or else is incomplete."""
        bits = np.full(tile.shape[1:], _BIT[INCOMPLETE])
        for fate, pixels in reversed(list(fates.items())):
            np.copyto(bits, _BIT[fate], where=pixels)
        own, on_lattice, on_map = [], [], []
        for axis, (start, length) in enumerate(zip(corner, tile.shape[1:], strict=True)):
            centres = _centres(self.shape[axis], self.cells[axis])
            on_lattice.append(slice(*np.searchsorted(centres, [start, start + length])))
            own.append(centres[on_lattice[axis]] - start)
            cells = _cells_of(start + np.arange(length), self.shape[axis], self.map_cells[axis])
            on_map.append(slice(cells[0], cells[-1] + 1))
            bits = np.bitwise_or.reduceat(bits, np.flatnonzero(np.diff(cells, prepend=-1)), axis)
        values = tile[:, own[0][:, None], own[1]]
        return OverviewTile(
            (on_lattice[0], on_lattice[1]), values, (on_map[0], on_map[1]), bits, bands_present
        )

    def assemble(
        self, glimpses: list[OverviewTile], bands: NDArray, nodata: Any, bands_present: int
    ) -> Overview:
        values = np.zeros((len(bands), *self.cells), glimpses[0].values.dtype)
        is_read, bits = np.zeros(self.cells, bool), np.zeros(self.map_cells, np.uint16)
        for each in glimpses:
            values[:, *each.lattice_cells], is_read[each.lattice_cells] = each.values, True
            own = each.bits
            if each.bands_present < bands_present:
                # It lacks a band that other tiles have, so none of its pixels counted after all.
                counted = _BIT[COUNTED] | _BIT[MENDED]
                own = np.where(own & counted, own & ~counted | _BIT[INCOMPLETE], own)
            bits[each.map_cells] |= own
        return Overview(self.shape, bands, values, is_read, _rarest(bits), nodata, bands[:0])


def with_dead_lines(overview: Overview, table: LineTable, has_dead: NDArray) -> Overview:
    """Draws them in, as the lattice would step over most of them."""
    if not has_dead.any():
        return overview
    overview = overview._replace(values=overview.values.copy(), dead_bands=overview.bands[has_dead])
    counted = overview.counted()
    for (axis, start), lines in table.items():
        if not lines.low.size:
            continue
        values = overview.values if axis == ROWS else overview.values.mT
        is_flat = (lines.low == lines.high) & (lines.pixels > 1)[:, None] & has_dead
        places, bands = np.nonzero(is_flat)
        cells = _cells_of(start + places, overview.shape[axis], values.shape[1])
        is_crossed = (counted if axis == ROWS else counted.T)[cells]
        values[bands, cells] = np.where(
            is_crossed, lines.low[places, bands, None], values[bands, cells]
        )
    return overview


def with_rim(overview: Overview, has_mask: bool) -> Overview:
    """The pass meets a blended rim as a mask, and cannot tell it from the user's."""
    fate = FATES.index(MASKED_OR_BLENDED if has_mask else BLENDED)
    return overview._replace(
        fates=np.where(overview.fates == FATES.index(MASKED), fate, overview.fates)
    )


def _rarest(bits: NDArray) -> NDArray:
    """So that a few saturated pixels show, among those that counted or on the edge of a fill."""
    fates = np.zeros(bits.shape, np.uint8)
    spread = {fate: np.count_nonzero(bits & bit) for fate, bit in _BIT.items()}
    for fate in sorted(FATES, key=lambda f: (f != COUNTED, f != MENDED, -spread[f])):
        fates[bits & _BIT[fate] > 0] = FATES.index(fate)
    return fates


def _centres(size: int, cells: int) -> NDArray:
    return (2 * np.arange(cells) + 1) * size // (2 * cells)


def _cells_of(places: NDArray, size: int, cells: int) -> NDArray:
    return (2 * places + 1) * cells // (2 * size)
