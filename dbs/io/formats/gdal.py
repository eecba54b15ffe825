"""Read any raster that GDAL opens; write GeoTIFF and COG, with the band metadata inside.

An alpha band stays in the scene, flagged bad, and masks the pixels where it is zero. GDAL ignores
nodata in a GeoTIFF that has a mask, so a written mask also leaves out the pixels that are nodata in
every band. A process decodes one remote tile at a time; more workers decode more at once.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import rasterio
from numpy.typing import NDArray
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.errors import RasterioIOError

from dbs.errors import InputError, warn
from dbs.io.band_tags import metadata_of_dataset
from dbs.io.formats import envi
from dbs.io.formats.base import (
    MASK,
    Hints,
    Reader,
    Sink,
    StoredScene,
    Writer,
    check_size,
    without_half_floats,
)
from dbs.io.formats.stacks import alpha_positions, with_alpha
from dbs.io.formats.tiff import check_tiff_is_whole, find_pages
from dbs.io.formats.tiff_blocks import PixelBlocks
from dbs.io.formats.vrt import metadata_of_sources
from dbs.io.sidecars import first_fill, header_beside, known_fill, products_beside
from dbs.scene.band_metadata import band_table, first_with, metadata_of_names
from dbs.scene.bands import BandTable, check_band_count
from dbs.scene.grid import Grid
from dbs.scene.nodata import measured
from dbs.scene.place import (
    POINTS_IN_DEGREES,
    POINTS_ON_A_MAP,
    RPCS,
    Place,
    SensorModel,
)
from dbs.scene.scene import SELECTION_ATTRIBUTE, Scene
from dbs.scene.source import Source
from dbs.scene.tiles import Tile, Window
from dbs.storage.gdal import open_dataset, quietly, window_of
from dbs.storage.location import Location

# GDAL reports a value below this for every PDS image of floats, whatever its fill.
_PDS_DEFAULT_FILL = -3e38


_OPTIONS = {"compress": "deflate", "bigtiff": "if_safer"}
_SIDECARS = (".aux.xml", ".ovr", ".msk")
_HOLDS = (MASK, POINTS_IN_DEGREES, POINTS_ON_A_MAP, RPCS)
_BLOCK_SIDE, _LEAST_BLOCK_SIDE = 256, 16
_MOST_GATHERED_BYTES = 64 * 2**20


@dataclass(frozen=True)
class GdalSource:
    location: Location
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    block: tuple[int, int]
    chunk: tuple[int, int, int] | None
    has_grid: bool
    pixel_blocks: PixelBlocks | None

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        window, blocks = Window(rows, columns), self.pixel_blocks
        # A raw file is mapped, which is over twice as quick as going through GDAL's cache.
        settings = {} if self.chunk else {"GTIFF_VIRTUAL_MEM_IO": "YES"}
        # Opened per tile: no handle is shared between threads, and closing frees that cache.
        with open_dataset(self.location, has_grid=self.has_grid, **settings) as dataset:
            if not (blocks and (parts := blocks.locate(dataset, window))):
                return dataset.read((bands + 1).tolist(), window=window_of(rows, columns))
        with self.location.open() as file:
            return blocks.read(file, parts, bands, window)


@dataclass(frozen=True)
class GdalMask:
    """GDAL's masks of the first bands."""

    location: Location
    shape: tuple[int, int, int]
    block: tuple[int, int]
    dtype: np.dtype[Any] = np.dtype(np.uint8)  # noqa: RUF009 - a dtype is immutable
    chunk = None

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        with open_dataset(self.location) as dataset:
            return dataset.read_masks((bands + 1).tolist(), window=window_of(rows, columns))


def read(location: Location, hints: Hints) -> StoredScene:
    if location.is_file():
        check_tiff_is_whole(location)
    try:
        with open_dataset(location) as dataset:
            return (
                _layer(location, dataset) if hints.is_layer else _describe(location, dataset, hints)
            )
    except RasterioIOError as error:
        # A PDS image is opened by the label beside it.
        labels = (location.sibling(location.stem + ending) for ending in (".lbl", ".LBL"))
        if location.suffix != ".lbl" and (label := next(filter(Location.is_file, labels), None)):
            return read(label, hints)
        raise InputError(
            f"{location} is in no format that dbs reads. If it holds raw values, put its ENVI "
            f"header beside it as {location.stem}.hdr. (GDAL: {error})"
        ) from error


def _layer(location: Location, dataset: Any) -> StoredScene:
    """Pages, sidecars and band names say what a scene's bands are, and nothing of a layer."""
    if not dataset.count:
        _check_bands(location, dataset, ())
    source = source_of(location, dataset)
    bands = BandTable.numbered(
        dataset.count,
        scale=[scale or 1 for scale in dataset.scales],
        offset=dataset.offsets,
        band_name=[name or "" for name in dataset.descriptions],
    )
    has_mask = any(flags != [MaskFlags.all_valid] for flags in dataset.mask_flag_enums)
    return StoredScene(
        source=source,
        bands=bands,
        files=(location, *_checked_parts(location, dataset)),
        place=Place(Grid.of_dataset(dataset)),
        nodata=dataset.nodata if len(set(map(str, dataset.nodatavals))) == 1 else None,
        mask=GdalMask(location, source.shape, source.block) if has_mask else None,
    )


def _describe(location: Location, dataset: Any, hints: Hints) -> StoredScene:
    pages = find_pages(location, dataset)
    layers = pages or dataset
    marked = [n for n, kind in enumerate(dataset.colorinterp) if kind == ColorInterp.alpha]
    alpha = alpha_positions(layers.descriptions, [] if pages else marked)
    _check_bands(location, layers, alpha)
    grid = Grid.of_dataset(dataset)
    source = pages.source if pages else source_of(location, dataset)
    count, dtype, parts = layers.count, source.dtype, _checked_parts(location, dataset)

    sidecars = [
        *header_beside(location, count, hints.header),
        *products_beside(location, count, dtype, hints.item),
    ]
    metadata = metadata_of_dataset(layers, location) + [sidecar.metadata for sidecar in sidecars]
    if dataset.driver == "VRT" and not first_with("wavelength", metadata):
        metadata += [
            metadata_of_names(layers.descriptions),
            *metadata_of_sources(location, dataset, hints),
        ]
    bands, origins = band_table(count, metadata, layers.descriptions)
    own_fill, known = layers.nodata, known_fill(location, dtype, dataset.tags())
    if known[0] is not None and own_fill is not None and own_fill < _PDS_DEFAULT_FILL:
        own_fill = None
    nodata, fill_origin = first_fill((own_fill, "the file's tags"), sidecars, known)
    flags = dataset.mask_flag_enums[0]
    has_mask = MaskFlags.per_dataset in flags and not (alpha and MaskFlags.alpha in flags)
    has_mask = has_mask and dataset.shape == source.shape[1:]
    stored = StoredScene(
        source=source,
        bands=bands,
        files=(location, *parts, *(sidecar.file for sidecar in sidecars)),
        place=Place(grid, SensorModel.of_dataset(dataset)),
        nodata=nodata,
        mask=GdalMask(location, (1, *source.shape[1:]), source.block) if has_mask else None,
        attributes={
            name: value for name, value in dataset.tags().items() if name == SELECTION_ATTRIBUTE
        },
        provenance=origins | fill_origin,
    )
    return with_alpha(stored, alpha)


def source_of(location: Location, dataset: Any) -> Source:
    block: tuple[int, int] = dataset.block_shapes[0]
    is_by_pixel = dataset.interleaving != Interleaving.band
    is_raw = location.is_local and dataset.driver == "GTiff" and dataset.compression is None
    return GdalSource(
        location=location,
        shape=(dataset.count, *dataset.shape),
        dtype=np.dtype(dataset.dtypes[0]),
        block=block,
        chunk=None if is_raw else (dataset.count if is_by_pixel else 1, *block),
        has_grid=not dataset.transform.is_identity,
        pixel_blocks=PixelBlocks.of(dataset, is_local=location.is_local),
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


@contextmanager
def create_geotiff(scene: Scene, target: Location) -> Iterator[list[Sink]]:
    scene = without_half_floats(scene)
    block = _block_shape(scene.values)
    profile = {
        "count": len(scene.bands),
        "height": scene.shape[0],
        "width": scene.shape[1],
        "dtype": scene.values.dtype,
        "nodata": None if scene.nodata is None else scene.nodata.item(),
        "crs": scene.grid.crs,
        "transform": scene.grid.transform,
    }
    layout = {"tiled": True, "interleave": "band", "zlevel": 1}
    # Left to itself, GDAL takes four 8-bit bands for colours and transparency.
    layout |= {"photometric": "minisblack"}
    layout |= {"blockysize": block[0], "blockxsize": block[1]}
    with quietly():
        opened = rasterio.open(target.url, "w", "GTiff", **profile, **layout, **_options(scene))
    with opened as dataset:
        if (sensor := scene.place.sensor).points:
            dataset.gcps = sensor.points, sensor.crs or CRS()
        if sensor.rpcs:
            dataset.rpcs = sensor.rpcs
        dataset.update_tags(**{k: v for k, v in scene.attributes.items() if isinstance(v, str)})
        _describe_bands(dataset, scene.bands)
        values = _in_whole_blocks(scene.values, block)
        sinks = [Sink(values, partial(_write_tile, dataset))]
        masking = _MaskWriter(dataset)
        if scene.mask is not None:
            mask = scene.mask[None].rechunk((1, *values.chunks[1:]))
            counts = values.map_blocks(_count_values, scene.nodata, chunks=mask.chunks, dtype="i4")
            sinks.append(Sink(mask * counts, masking))
        yield sinks
    if masking.incomplete and scene.nodata is not None and np.isfinite(scene.nodata):
        warn(
            f"{masking.incomplete:,} pixels inside the mask are nodata in some bands. GDAL takes a "
            "GeoTIFF's mask alone, so compare its values with the nodata too."
        )
    _confirm_written(target)


@contextmanager
def create_cog(scene: Scene, target: Location) -> Iterator[list[Sink]]:
    from rasterio.shutil import copy  # Which reading has no use for.

    # GDAL builds a COG only by copying a finished file.
    plain = target.sibling(f"plain-{target.name}")
    with create_geotiff(scene, plain) as sinks:
        yield sinks
    try:
        with open_dataset(plain) as dataset:
            copy(dataset, target.url, "COG", resampling="nearest", **_options(scene))
    except (CPLE_BaseError, SystemError) as error:
        raise OSError(f"GDAL could not finish the file ({error})") from error
    _confirm_written(target)


def _options(scene: Scene) -> dict[str, str]:
    # GDAL's threads compress a mask with the settings of the bands, and print errors.
    return _OPTIONS | ({"num_threads": "all_cpus"} if scene.mask is None else {})


def _block_shape(values: da.Array) -> tuple[int, int]:
    """Square, unless too many low, wide tiles would have to be gathered to fill a block."""
    band_count, tile_height, tile_width = values.chunksize
    row_bytes = band_count * values.itemsize * max(tile_width, min(_BLOCK_SIDE, values.shape[2]))
    height = _BLOCK_SIDE
    while (
        height > max(tile_height, _LEAST_BLOCK_SIDE) and height * row_bytes > _MOST_GATHERED_BYTES
    ):
        height //= 2
    return height, _BLOCK_SIDE


def _in_whole_blocks(values: da.Array, block: tuple[int, int]) -> da.Array:
    """A compressed block that is written in parts is stored anew for each, and the file swells."""
    sides = zip(values.chunksize[1:], values.shape[1:], block, strict=True)
    tile = [-1 if size == whole else max(1, size // side) * side for size, whole, side in sides]
    return values.rechunk((-1, *tile))


def _write_tile(dataset: Any, tile: Tile) -> None:
    dataset.write(tile.values, window=window_of(*tile.window))


def _count_values(values: NDArray, nodata: Any) -> NDArray:
    return measured(values, nodata).sum(axis=0, dtype="i4")[None]


@dataclass
class _MaskWriter:
    """Where there is a mask, GDAL no longer looks for nodata; so empty pixels are masked too."""

    dataset: Any
    incomplete: int = 0

    def __call__(self, tile: Tile) -> None:
        """The tile counts each pixel's values, and is zero outside the mask."""
        counts = tile.values[0]
        self.incomplete += int(np.count_nonzero((counts > 0) & (counts < self.dataset.count)))
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True):
            self.dataset.write_mask(counts > 0, window=window_of(*tile.window))


def _confirm_written(target: Location) -> None:
    """GDAL only logs what goes wrong as it closes a file, a full disk included."""
    try:
        check_tiff_is_whole(target, gaps_allowed=False)
    except InputError as error:
        raise OSError("GDAL could not finish the file; the disk may be full") from error


def _describe_bands(dataset: Any, bands: BandTable) -> None:
    dataset.scales, dataset.offsets = bands.scale_or_one.tolist(), bands.offset_or_zero.tolist()
    for at, index in enumerate(dataset.indexes):
        tags, imagery = {"source_band": str(bands.numbers[at])}, {}
        for tag, twin, column in (
            ("wavelength", "CENTRAL_WAVELENGTH_UM", bands.wavelength),
            ("fwhm", "FWHM_UM", bands.fwhm),
        ):
            if column is not None and np.isfinite(column[at]):
                tags |= {tag: repr(float(column[at])), "wavelength_units": "Nanometers"}
                imagery[twin] = f"{column[at] / 1000:.15g}"
        if bands.good is not None:
            tags["bbl"] = str(int(bands.good[at]))
        dataset.update_tags(index, **tags)
        dataset.update_tags(index, ns="IMAGERY", **imagery)
        if bands.band_name is not None:
            dataset.set_band_description(index, str(bands.band_name[at]))


READER = Reader(lambda location, head: True, read)
WRITERS = (
    Writer("geotiff", ".tif", (".tif", ".tiff"), create_geotiff, _HOLDS, sidecars=_SIDECARS),
    Writer("cog", ".tif", (), create_cog, _HOLDS, sidecars=_SIDECARS),
)
