"""EMIT: a raw swath in NetCDF, placed on its map grid through the file's lookup table."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine
from rasterio.crs import CRS

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.readers import hdf5
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.hdf5_files import Hdf5Source, attributes_of, holds, open_file
from dbs.io.storage.location import Location
from dbs.scene.grid import Grid
from dbs.scene.validity import storable_nodata

_SPECTRA = ("reflectance", "radiance")
_LOOKUP = ("location/glt_y", "location/glt_x")
_FILL = -9999
_BLOCK = (128, 128)


@dataclass(frozen=True)
class LookedUpSource:
    swath: Hdf5Source
    shape: tuple[int, int, int]
    fill: Any
    block: tuple[int, int] = _BLOCK

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.swath.dtype

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        with open_file(self.swath.location) as file:
            # The table counts from 1; anything less is a pixel outside the swath.
            y, x = (
                np.nan_to_num(
                    file[name][rows.start : rows.stop, columns.start : columns.stop]
                ).astype(int)
                - 1
                for name in _LOOKUP
            )
        placed = np.full((*y.shape, len(bands)), self.fill, self.dtype)
        if (is_inside := (y >= 0) & (x >= 0)).any():
            y, x = y[is_inside], x[is_inside]
            part = self.swath.read(bands, range(y.min(), y.max() + 1), range(x.min(), x.max() + 1))
            placed[is_inside] = part.transpose(1, 2, 0)[y - y.min(), x - x.min()]
        return placed.transpose(2, 0, 1)


def read(location: Location, hints: Hints) -> StoredScene:
    with open_file(location) as file:
        name = hints.variable or next((name for name in _SPECTRA if name in file), None)
        attributes, size = attributes_of(file), file[_LOOKUP[0]].shape
        if name is None:
            scenes = ", ".join(
                name for name, member in file.items() if getattr(member, "ndim", 0) == 3
            )
            raise InputError(
                f"{location} is an EMIT product with no reflectance or radiance; "
                f"to read another array, name it with --variable: {scenes}."
            )
    stored = hdf5.read(location, replace(hints, variable=name))
    swath = stored.source
    assert isinstance(swath, Hdf5Source)
    fill = storable_nodata(_FILL if stored.nodata is None else stored.nodata, swath.dtype)
    fill = np.iinfo(swath.dtype).max if fill is None else fill
    crs = CRS.from_user_input(attributes.get("spatial_ref", "EPSG:4326"))
    return replace(
        stored,
        source=LookedUpSource(swath, (swath.shape[0], size[0], size[1]), fill),
        grid=Grid(crs, Affine.from_gdal(*map(float, attributes["geotransform"]))),
        nodata=fill,
    )


READER = Reader(lambda location, head: holds(location, head, _LOOKUP[0]), read)
