"""GeoTIFF, COG, VRT and every other raster that GDAL opens."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import Interleaving
from rasterio.errors import NotGeoreferencedWarning, RasterioIOError
from rasterio.windows import Window

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.location import Location
from dbs.io.reader import Hints, Raster, Reader
from dbs.scene.bands import BandTable
from dbs.scene.cube import SELECTION_ATTRIBUTE
from dbs.scene.grid import Grid
from dbs.scene.units import to_nanometres


@dataclass(frozen=True)
class GdalSource:
    location: Location
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    block: tuple[int, int]
    is_raw_by_pixel: bool  #: an uncompressed, pixel-interleaved TIFF

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        window = Window(columns.start, rows.start, len(columns), len(rows))
        # Opened per tile: no handle is shared between threads, and closing frees GDAL's cache.
        with open_dataset(self.location, GTIFF_DIRECT_IO=self.is_raw_by_pixel) as dataset:
            if not self.is_raw_by_pixel:
                return dataset.read((bands + 1).tolist(), window=window)
            # All bands in the file's own order is a plain copy, four times quicker than any other.
            pixels = np.empty((len(rows), len(columns), self.shape[0]), self.dtype)
            dataset.read(window=window, out=pixels.transpose(2, 0, 1))
        return (pixels if len(bands) == self.shape[0] else pixels.take(bands, axis=2)).transpose(
            2, 0, 1
        )


@contextmanager
def open_dataset(location: Location, **settings: Any) -> Iterator[Any]:
    opener = None if location.is_local else location.filesystem
    # Without this, GDAL leaves a .properties file beside a gzipped input.
    with rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES=False, **settings):
        try:
            with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
                dataset = rasterio.open(location.path, opener=opener)
        except RasterioIOError:
            if not location.exists():
                raise FileNotFoundError(str(location)) from None
            raise
        with dataset:
            yield dataset


def read(location: Location, hints: Hints) -> Raster:
    try:
        with open_dataset(location) as dataset:
            return _describe(location, dataset)
    except RasterioIOError as error:
        raise InputError(f"{location} is in no format that dbs reads (GDAL: {error})") from error


def _describe(location: Location, dataset: Any) -> Raster:
    tags = [dataset.tags(band) for band in dataset.indexes]
    centres = [float(t["wavelength"]) for t in tags] if "wavelength" in tags[0] else None
    wavelength, _ = to_nanometres(centres, None, tags[0].get("wavelength_units"))
    bands = BandTable.numbered(
        dataset.count, wavelength=wavelength, scale=dataset.scales, offset=dataset.offsets
    )
    is_raw_by_pixel = (
        dataset.driver == "GTiff"
        and dataset.compression is None
        and dataset.interleaving == Interleaving.pixel
    )
    shape, dtype = (dataset.count, *dataset.shape), np.dtype(dataset.dtypes[0])
    source = GdalSource(location, shape, dtype, dataset.block_shapes[0], is_raw_by_pixel)
    grid = Grid(dataset.crs or None, None if dataset.transform.is_identity else dataset.transform)
    attributes = {k: v for k, v in dataset.tags().items() if k == SELECTION_ATTRIBUTE}
    return Raster(source, bands, (location,), grid, dataset.nodata, attributes=attributes)


READER = Reader(lambda location, head: True, read, order=9)
