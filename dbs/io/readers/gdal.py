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
from dbs.io.metadata.claims import band_table_and_origins
from dbs.io.metadata.gdal_tags import claims_of_dataset
from dbs.io.metadata.missions import known_fill
from dbs.io.metadata.sidecars import first_fill, header_beside, products_beside
from dbs.io.readers import envi
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.stacks import alpha_positions, with_alpha
from dbs.io.readers.shared.tiff_blocks import is_raw_by_pixel, read_blocks
from dbs.io.readers.shared.tiff_pages import find_pages
from dbs.io.storage.gdal_datasets import open_dataset, window_of
from dbs.io.storage.location import Location
from dbs.io.storage.truncation import check_size, check_tiff_is_whole
from dbs.scene.bands import check_band_count
from dbs.scene.grid import Grid
from dbs.scene.scene import SELECTION_ATTRIBUTE
from dbs.scene.source import Source

# GDAL reports a value below this for every PDS image of floats, whatever its fill.
_PDS_DEFAULT_FILL = -3e38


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
    """The mask band that all bands share."""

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
        # A PDS image is opened by the label beside it.
        labels = (location.sibling(location.stem + ending) for ending in (".lbl", ".LBL"))
        if location.suffix != ".lbl" and (label := next(filter(Location.is_file, labels), None)):
            return read(label, hints)
        raise InputError(
            f"{location} is in no format that dbs reads. If it holds raw values, put its ENVI "
            f"header beside it as {location.stem}.hdr. (GDAL: {error})"
        ) from error


def _describe(location: Location, dataset: Any, hints: Hints) -> StoredScene:
    pages = find_pages(location, dataset)
    layers = pages or dataset
    marked = [n for n, kind in enumerate(dataset.colorinterp) if kind == ColorInterp.alpha]
    alpha = alpha_positions(layers.descriptions, [] if pages else marked)
    _check_bands(location, layers, alpha)
    grid = Grid.of_dataset(dataset)
    source = pages.source if pages else _source(location, dataset, grid)
    count, dtype, parts = layers.count, source.dtype, _checked_parts(location, dataset)

    sidecars = [
        *header_beside(location, count, hints.header),
        *products_beside(location, count, dtype, hints.item),
    ]
    claims = claims_of_dataset(layers, location) + [sidecar.claims for sidecar in sidecars]
    bands, origins = band_table_and_origins(count, claims, layers.descriptions)
    own_fill, known = layers.nodata, known_fill(location, dtype, dataset.tags())
    if known[0] is not None and own_fill is not None and own_fill < _PDS_DEFAULT_FILL:
        own_fill = None
    nodata, fill_origin = first_fill((own_fill, "the file's tags"), sidecars, known)
    flags = dataset.mask_flag_enums[0]
    has_mask = MaskFlags.per_dataset in flags and not (alpha and MaskFlags.alpha in flags)
    has_mask = has_mask and dataset.shape == source.shape[1:]
    stored = StoredScene(
        source,
        bands,
        (location, *parts, *(sidecar.file for sidecar in sidecars)),
        grid,
        nodata,
        GdalMask(location, (1, *source.shape[1:]), source.block) if has_mask else None,
        {name: value for name, value in dataset.tags().items() if name == SELECTION_ATTRIBUTE},
        provenance=origins | fill_origin,
    )
    return with_alpha(stored, alpha)


def _source(location: Location, dataset: Any, grid: Grid) -> Source:
    return GdalSource(
        location,
        (dataset.count, *dataset.shape),
        np.dtype(dataset.dtypes[0]),
        dataset.block_shapes[0],
        grid.transform is not None,
        location.is_local and is_raw_by_pixel(dataset),
    )


def _checked_parts(location: Location, dataset: Any) -> list[Location]:
    """The other files that GDAL reads for this one."""
    parts = [
        Location.of(f) for f in dataset.files[1:] if location.is_local and not f.startswith("/vsi")
    ]
    expected = dataset.count * math.prod(dataset.shape) * np.dtype(dataset.dtypes[0]).itemsize
    if dataset.driver == "VRT":
        for part in parts:
            _check_part(location, part)
    elif dataset.driver == "EHdr":
        check_size(location, expected, location.size(), "its header describes")
    return parts


def _check_bands(location: Location, dataset: Any, alpha: tuple[int, ...]) -> None:
    if not dataset.count and dataset.subdatasets:
        raise InputError(
            f"{location} holds several rasters; make a VRT of the one you mean, as with "
            f"gdal_translate {dataset.subdatasets[0]} scene.vrt."
        )
    check_band_count(dataset.count)
    fills = [fill for n, fill in enumerate(dataset.nodatavals) if n not in alpha]
    for what, values, mend in (
        ("data types", dataset.dtypes, "gdal_translate -ot Float32"),
        ("nodata values", fills, "gdalwarp -dstnodata"),
    ):
        if len(distinct := sorted(set(map(str, values)))) > 1:
            raise InputError(
                f"The bands of {location} have different {what} ({', '.join(distinct[:4])}); "
                f"give them one, as with {mend}."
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
