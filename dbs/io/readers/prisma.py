"""PRISMA level 2: the VNIR cube followed by the SWIR cube, each in its stored order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from dbs.arrays import Array
from dbs.io.metadata.claims import Claims, band_table
from dbs.io.readers import hdf5
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.hdf5_files import Hdf5Source, attributes_of, holds, open_file
from dbs.io.storage.location import Location
from dbs.scene.grid import Grid

_GROUPS = [f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields" for level in ("L2D", "L2C", "L2B")]
_DETECTORS = ("Vnir", "Swir")
_PIXEL_METRES = 30


@dataclass(frozen=True)
class StackedSource:
    first: Hdf5Source
    second: Hdf5Source

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.first.shape[0] + self.second.shape[0], *self.first.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.first.dtype

    @property
    def block(self) -> tuple[int, int]:
        return self.first.block

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        split = self.first.shape[0]
        parts = (self.first, bands[bands < split]), (self.second, bands[bands >= split] - split)
        return np.concatenate([part.read(own, rows, columns) for part, own in parts if len(own)])


def read(location: Location, hints: Hints) -> StoredScene:
    if hints.variable:
        return hdf5.read(location, hints)
    with open_file(location) as file:
        group, attributes = (
            next(file[name] for name in _GROUPS if name in file),
            attributes_of(file),
        )
        scenes = [
            Hdf5Source.of(location, group[f"{d.upper()}_Cube"], (1, 0, 2)) for d in _DETECTORS
        ]
        is_mapped = "L2D" in group.name

    def column(pattern: str) -> Array:
        return np.concatenate(
            [
                np.broadcast_to(attributes[pattern.format(d)], c.shape[0])
                for d, c in zip(_DETECTORS, scenes, strict=True)
            ]
        )

    centres, low, high = column("List_Cw_{}"), column("L2Scale{}Min"), column("L2Scale{}Max")
    scale = (high.astype(float) - low) / np.iinfo(np.uint16).max
    claims = Claims(centres, column("List_Fwhm_{}"), "nm", centres > 0, scale, low)
    source = StackedSource(*scenes)
    grid = _grid(attributes, *source.shape[1:]) if is_mapped else Grid()
    return StoredScene(source, band_table(len(centres), [claims]), (location,), grid, nodata=0)


def _grid(attributes: dict[str, Any], height: int, width: int) -> Grid:
    left, top, right, bottom = (
        float(attributes[f"Product_{corner}corner_{axis}"])
        for corner in ("UL", "LR")
        for axis in ("easting", "northing")
    )
    # Readers disagree on whether the corners are pixel centres or edges; the pixel size tells.
    are_centres = (right - left) / _PIXEL_METRES < width - 0.5
    across, down = (right - left) / (width - are_centres), (bottom - top) / (height - are_centres)
    transform = Affine(
        across, 0, left - are_centres * across / 2, 0, down, top - are_centres * down / 2
    )
    return Grid(CRS.from_epsg(int(attributes["Epsg_Code"])), transform)


READER = Reader(lambda location, head: holds(location, head, *_GROUPS), read)
