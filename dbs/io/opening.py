"""`open_scene`."""

from typing import Any

import numpy as np
import xarray as xr

from dbs.errors import InputError
from dbs.io.location import Location, PathOrUrl
from dbs.io.reader import Hints, find_reader
from dbs.scene.cube import Cube
from dbs.scene.source import Origin, lazy_array
from dbs.scene.tiling import spans, tile_shape
from dbs.scene.validity import storable_nodata


def open_scene(path: PathOrUrl, *, tile: int | None = None) -> xr.DataArray:
    """Open a scene as a lazy (band, y, x) DataArray of its stored values."""
    location = Location.of(path)
    if not location.exists():
        raise InputError(f"{location} does not exist.")
    raster = find_reader(location).read(location, Hints())
    source: Any = raster.source
    count, height, width = source.shape
    size = tile_shape((height, width), source.block, count * source.dtype.itemsize, tile)
    files = tuple(map(str, raster.files))
    origin = Origin(files, repr([file.stamp() for file in raster.files]))
    rows, columns = spans(range(height), size[0]), spans(range(width), size[1])
    values = lazy_array(source, origin, np.arange(count), rows, columns)
    nodata = storable_nodata(raster.nodata, source.dtype)
    return Cube(
        values, raster.bands, raster.grid, nodata, None, raster.attributes, files
    ).to_dataarray()
