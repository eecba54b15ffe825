"""A small picture of a scene, kept from the scan: a thumbnail, and a map of what counted.

Both go by position, so tiles change neither.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dbs.scene.nodata import measured
from dbs.scene.tiles import ROWS
from dbs.statistics.dead_lines import LineTable
from dbs.statistics.screening.rules import (
    BLENDED,
    FILL,
    INCOMPLETE,
    MASKED,
    NODATA,
    OUTLYING,
    SATURATED,
)

COUNTED, IMPUTED, UNREAD = "counted", "mended", "unread"
MASKED_OR_BLENDED = "masked or blended"
#: What can become of a pixel. Checkpoints store the places in this list, so add only at its end.
PIXEL_STATUS = (
    *(UNREAD, COUNTED, IMPUTED, MASKED, NODATA, INCOMPLETE),
    *(FILL, BLENDED, SATURATED, OUTLYING, MASKED_OR_BLENDED),
)
_BIT = {kind: np.uint16(1 << at) for at, kind in enumerate(PIXEL_STATUS)}


class ThumbnailSize(NamedTuple):
    side: int  #: cells along the longer one
    most_bytes: int


# No more cells than a phone shows, or a thin line would vanish there.
FOR_REPORTS, _MAP_SIDE = ThumbnailSize(160, 6 * 10**6), 300
#: A longer scene is squeezed to this shape.
MOST_ELONGATION = 2


class Overview(NamedTuple):
    shape: tuple[int, int]  #: of the scene
    bands: NDArray  #: numbers
    #: (band, y, x) stored values at the cells' centres. A dead line fills the cells it crosses.
    values: NDArray
    is_read: NDArray  #: (y, x), for `values`
    #: A finer (y, x) grid of places in `PIXEL_STATUS`. Of those in a cell, the rarest one shows.
    status: NDArray
    nodata: Any
    dead_bands: NDArray  #: numbers of those with dead lines
    scenes: int = 1  #: in the collection, of which this is the first

    def image(self, band: int) -> NDArray:
        """NaN where it has no value, or was not read."""
        stored = self.values[self.bands.tolist().index(band)]
        return np.where(measured(stored, self.nodata) & self.is_read, stored.astype(float), np.nan)

    def pixel_of(self, cell: tuple[int, int]) -> tuple[int, int]:
        """The row and column of the scene that a cell of `values` holds."""
        row, column = (_centres(self.shape[a], self.is_read.shape[a])[cell[a]] for a in (0, 1))
        return int(row), int(column)

    def counted(self) -> NDArray:
        """The pixels of `values` that surely counted."""
        rows, columns = (
            _cells_of(_centres(size, coarser), size, finer)
            for size, coarser, finer in zip(
                self.shape, self.is_read.shape, self.status.shape, strict=True
            )
        )
        return np.isin(
            self.status[np.ix_(rows, columns)],
            [PIXEL_STATUS.index(COUNTED), PIXEL_STATUS.index(IMPUTED)],
        )

    def with_bands_of(self, earlier: "Overview | None") -> "Overview":
        """Adds the bands that only an earlier scan read."""
        if earlier is None:
            return self
        values = earlier.values.copy()
        values[np.isin(earlier.bands, self.bands)] = self.values
        return self._replace(bands=earlier.bands, values=values)


class OverviewTile(NamedTuple):
    """One tile's part of an overview."""

    thumbnail_cells: tuple[slice, slice]
    values: NDArray
    map_cells: tuple[slice, slice]
    bits: NDArray  #: per cell, one for each status that occurs in it
    bands_present: int


class ThumbnailGrid(NamedTuple):
    shape: tuple[int, int]  #: of the scene
    cells: tuple[int, int]
    map_cells: tuple[int, int]

    @classmethod
    def of(
        cls, shape: tuple[int, int], bytes_per_pixel: int, size: ThumbnailSize = FOR_REPORTS
    ) -> Self:
        elongation = min(max(shape) / min(shape), MOST_ELONGATION)

        def cells(side: int) -> tuple[int, int]:
            rows, columns = (
                max(1, min(length, side if length == max(shape) else int(side / elongation)))
                for length in shape
            )
            return rows, columns

        affordable = int(math.sqrt(size.most_bytes / bytes_per_pixel * elongation))
        return cls(shape, cells(min(size.side, affordable)), cells(_MAP_SIDE))

    def overview_tile(
        self,
        tile: NDArray,
        corner: tuple[int, int],
        status: Mapping[str, NDArray],
        bands_present: int,
    ) -> OverviewTile:
        """`status` has (y, x) flags. A pixel has the first that holds, or else is incomplete."""
        bits = np.full(tile.shape[1:], _BIT[INCOMPLETE])
        for kind, pixels in reversed(list(status.items())):
            np.copyto(bits, _BIT[kind], where=pixels)
        in_tile, on_thumbnail, on_map = [], [], []
        for axis, (start, length) in enumerate(zip(corner, tile.shape[1:], strict=True)):
            centres = _centres(self.shape[axis], self.cells[axis])
            on_thumbnail.append(slice(*np.searchsorted(centres, [start, start + length])))
            in_tile.append(centres[on_thumbnail[axis]] - start)
            cells = _cells_of(start + np.arange(length), self.shape[axis], self.map_cells[axis])
            on_map.append(slice(cells[0], cells[-1] + 1))
            bits = np.bitwise_or.reduceat(bits, np.flatnonzero(np.diff(cells, prepend=-1)), axis)
        values = tile[:, in_tile[0][:, None], in_tile[1]]
        return OverviewTile(
            thumbnail_cells=(on_thumbnail[0], on_thumbnail[1]),
            values=values,
            map_cells=(on_map[0], on_map[1]),
            bits=bits,
            bands_present=bands_present,
        )

    def assemble(
        self, overview_tiles: list[OverviewTile], bands: NDArray, nodata: Any, bands_present: int
    ) -> Overview:
        values = np.zeros((len(bands), *self.cells), overview_tiles[0].values.dtype)
        is_read, bits = np.zeros(self.cells, bool), np.zeros(self.map_cells, np.uint16)
        for each in overview_tiles:
            values[:, *each.thumbnail_cells], is_read[each.thumbnail_cells] = each.values, True
            tile_bits = each.bits
            if each.bands_present < bands_present:
                # It lacks a band that other tiles have, so none of its pixels counted after all.
                counted = _BIT[COUNTED] | _BIT[IMPUTED]
                tile_bits = np.where(
                    tile_bits & counted, tile_bits & ~counted | _BIT[INCOMPLETE], tile_bits
                )
            bits[each.map_cells] |= tile_bits
        return Overview(
            shape=self.shape,
            bands=bands,
            values=values,
            is_read=is_read,
            status=_rarest(bits),
            nodata=nodata,
            dead_bands=bands[:0],
        )


def with_dead_lines(overview: Overview, table: LineTable, has_dead: NDArray) -> Overview:
    """Draws them in, as the thumbnail would step over most of them."""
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


def with_blended_edges(overview: Overview, has_mask: bool) -> Overview:
    """The scan meets blended edges as a mask, and cannot tell them from the user's."""
    kind = PIXEL_STATUS.index(MASKED_OR_BLENDED if has_mask else BLENDED)
    return overview._replace(
        status=np.where(overview.status == PIXEL_STATUS.index(MASKED), kind, overview.status)
    )


def _rarest(bits: NDArray) -> NDArray:
    """So that a few saturated pixels show, among those that counted or on the edge of a fill."""
    status = np.zeros(bits.shape, np.uint8)
    spread = {kind: np.count_nonzero(bits & bit) for kind, bit in _BIT.items()}
    for kind in sorted(PIXEL_STATUS, key=lambda f: (f != COUNTED, f != IMPUTED, -spread[f])):
        status[bits & _BIT[kind] > 0] = PIXEL_STATUS.index(kind)
    return status


def _centres(size: int, cells: int) -> NDArray:
    return (2 * np.arange(cells) + 1) * size // (2 * cells)


def _cells_of(places: NDArray, size: int, cells: int) -> NDArray:
    return (2 * places + 1) * cells // (2 * size)
