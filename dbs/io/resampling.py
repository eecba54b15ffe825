"""A raster on another grid, by nearest neighbour."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.scene.grid import Grid, mapped, reprojected
from dbs.scene.source import Source

# In pixels. A centre that lies on an edge belongs to the later pixel, whatever the rounding.
_NUDGE = 1e-7
# Of a raster that is much finer than the grid, in all bands.
_MOST_VALUES_AT_ONCE = 2**24


@dataclass(frozen=True)
class ResampledSource:
    """Where either grid has no CRS, both are taken to share one."""

    raster: Source
    grid: Grid
    onto: Grid
    shape: tuple[int, int, int]
    outside: float  #: the value beyond the raster's edge
    block: tuple[int, int] = (1, 1)
    chunk = None

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.raster.dtype

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        values = np.full((len(bands), len(rows), len(columns)), self.outside, self.dtype)
        x, y = self._in_raster(*np.meshgrid(np.add(columns, 0.5), np.add(rows, 0.5)))
        _, height, width = self.raster.shape
        is_inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        if not is_inside.any():
            return values
        targets, x, y = (
            np.flatnonzero(is_inside),
            x[is_inside].astype(int),
            y[is_inside].astype(int),
        )
        strips = y // max(1, _MOST_VALUES_AT_ONCE // (len(bands) * (np.ptp(x) + 1)))
        for strip in np.unique(strips):
            at, down, across = (each[strips == strip] for each in (targets, y, x))
            top, left = down.min(), across.min()
            part = self.raster.read(
                bands, range(top, down.max() + 1), range(left, across.max() + 1)
            )
            values.reshape(len(bands), -1)[:, at] = part[:, down - top, across - left]
        return values

    def _in_raster(self, columns: NDArray, rows: NDArray) -> tuple[NDArray, NDArray]:
        own, onto = self.grid, self.onto
        assert own.transform is not None
        assert onto.transform is not None
        x, y = reprojected(onto.crs, own.crs, *mapped(onto.transform, columns, rows))
        with np.errstate(invalid="ignore"):  # A point that has no place is infinite.
            if own.crs and own.crs.is_geographic:
                # Longitudes may run from 0 or from -180.
                middle, _ = mapped(
                    own.transform, self.raster.shape[2] / 2, self.raster.shape[1] / 2
                )
                x = x - 360 * np.round((x - middle) / 360)
            x, y = mapped(~own.transform, x, y)
        return x + _NUDGE, y + _NUDGE
