"""GeoTIFF, COG, VRT and every other raster that GDAL opens."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.errors import RasterioIOError

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.metadata.claims import Claims, band_table
from dbs.io.metadata.gdal_tags import claims_of_dataset
from dbs.io.metadata.sidecars import header_beside, products_beside
from dbs.io.readers import envi
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.tiff_blocks import is_raw_by_pixel, read_blocks
from dbs.io.storage.gdal_datasets import open_dataset, window_of
from dbs.io.storage.location import Location
from dbs.io.storage.truncation import check_size, check_tiff_is_whole
from dbs.scene.bands import check_band_count
from dbs.scene.grid import Grid
from dbs.scene.scene import SELECTION_ATTRIBUTE


@dataclass(frozen=True)
class GdalSource:
    location: Location
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    block: tuple[int, int]
    has_grid: bool
    is_raw_by_pixel: bool  #: an uncompressed, pixel-interleaved TIFF

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        # Opened per tile: no handle is shared between threads, and closing frees GDAL's cache.
        with open_dataset(self.location, has_grid=self.has_grid) as dataset:
            if self.is_raw_by_pixel:
                with Path(self.location.url).open("rb") as file:
                    if (values := read_blocks(dataset, file, bands, rows, columns)) is not None:
                        return values
            return dataset.read((bands + 1).tolist(), window=window_of(rows, columns))


@dataclass(frozen=True)
class GdalMask:
    """The mask band or alpha band that all bands share."""

    location: Location
    shape: tuple[int, int, int]
    block: tuple[int, int]
    dtype: np.dtype[Any] = np.dtype(np.uint8)  # noqa: RUF009 - a dtype is immutable

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        with open_dataset(self.location) as dataset:
            return dataset.read_masks([1], window=window_of(rows, columns))


def read(location: Location, hints: Hints) -> StoredScene:
    if location.is_file():
        check_tiff_is_whole(location)
    try:
        with open_dataset(location) as dataset:
            return _describe(location, dataset, hints)
    except RasterioIOError as error:
        raise InputError(
            f"{location} is in no format that dbs reads, and has no ENVI header (GDAL: {error})"
        ) from error


def _describe(location: Location, dataset: Any, hints: Hints) -> StoredScene:
    _check_bands(location, dataset)
    count, dtype, block = dataset.count, np.dtype(dataset.dtypes[0]), dataset.block_shapes[0]
    parts = [
        Location.of(f) for f in dataset.files[1:] if location.is_local and not f.startswith("/vsi")
    ]
    if dataset.driver == "VRT":
        for part in parts:
            _check_part(location, part)
    elif dataset.driver == "EHdr":
        expected = count * math.prod(dataset.shape) * dtype.itemsize
        check_size(location, expected, location.size(), "its header describes")

    sidecars = [*header_beside(location, count, hints.header), *products_beside(location, count)]
    claims = claims_of_dataset(dataset, location) + [sidecar.claims for sidecar in sidecars]
    flags = dataset.mask_flag_enums[0]
    if MaskFlags.alpha in flags:
        claims.append(Claims(good=[kind != ColorInterp.alpha for kind in dataset.colorinterp]))
    fills = [dataset.nodata, *(sidecar.nodata for sidecar in sidecars)]

    grid = Grid.of_dataset(dataset)
    return StoredScene(
        GdalSource(
            location,
            (count, *dataset.shape),
            dtype,
            block,
            grid.transform is not None,
            location.is_local and is_raw_by_pixel(dataset),
        ),
        band_table(count, claims, dataset.descriptions),
        (location, *parts, *(sidecar.file for sidecar in sidecars)),
        grid,
        next((fill for fill in fills if fill is not None), None),
        GdalMask(location, (1, dataset.height, dataset.width), block)
        if MaskFlags.per_dataset in flags
        else None,
        {name: value for name, value in dataset.tags().items() if name == SELECTION_ATTRIBUTE},
    )


def _check_bands(location: Location, dataset: Any) -> None:
    if not dataset.count and dataset.subdatasets:
        raise InputError(
            f"{location} holds several rasters; make a VRT of the one you mean, such as "
            f"{dataset.subdatasets[0]}."
        )
    check_band_count(dataset.count)
    for what, values in (("data types", dataset.dtypes), ("nodata values", dataset.nodatavals)):
        if len(distinct := sorted(set(map(str, values)))) > 1:
            raise InputError(
                f"The bands of {location} have different {what} ({', '.join(distinct[:4])}); "
                "give them one."
            )
    if "complex" in dataset.dtypes[0]:
        raise InputError(f"{location} holds complex numbers, not a hyperspectral scene.")


def _check_part(mosaic: Location, part: Location) -> None:
    if not part.exists():
        raise InputError(f"{mosaic} refers to {part}, which does not exist.")
    if envi.READER.accepts(part, part.head(64)):
        envi.read(part, Hints())
    elif part.is_file():
        check_tiff_is_whole(part)


READER = Reader(lambda location, head: True, read, order=9)
