"""GeoTIFF and Cloud Optimized GeoTIFF, with the band metadata inside the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.windows import Window

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.storage.gdal_datasets import open_dataset, quietly
from dbs.io.storage.location import Location
from dbs.io.storage.truncation import check_tiff_is_whole
from dbs.io.writers.interface import Sink, Writer, without_half_floats
from dbs.scene.bands import BandTable
from dbs.scene.scene import Scene

_OPTIONS = {"compress": "deflate", "bigtiff": "if_safer", "num_threads": "all_cpus"}
_SIDECARS = (".aux.xml", ".ovr", ".msk")
_BLOCK_SIDE, _LEAST_BLOCK_SIDE = 256, 16
_MOST_GATHERED_BYTES = 64 * 2**20


@contextmanager
def open_geotiff(scene: Scene, target: Location) -> Iterator[Sink]:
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
        opened = rasterio.open(target.url, "w", "GTiff", **profile, **layout, **_OPTIONS)
    with opened as dataset:
        dataset.update_tags(**{k: v for k, v in scene.attributes.items() if isinstance(v, str)})
        _describe_bands(dataset, scene.bands)
        yield Sink(_in_whole_blocks(scene.values, block), partial(_write_tile, dataset))
    _confirm_written(target)


@contextmanager
def open_cog(scene: Scene, target: Location) -> Iterator[Sink]:
    # GDAL builds a COG only by copying a finished file.
    plain = target.sibling(f"plain-{target.name}")
    with open_geotiff(scene, plain) as sink:
        yield sink
    try:
        with open_dataset(plain) as dataset:
            rasterio.shutil.copy(dataset, target.url, "COG", resampling="nearest", **_OPTIONS)
    except (CPLE_BaseError, SystemError) as error:
        raise OSError(f"GDAL could not finish the file ({error})") from error
    _confirm_written(target)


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


def _write_tile(dataset: Any, tile: Array, corner: tuple[int, int]) -> None:
    dataset.write(tile, window=Window(corner[1], corner[0], tile.shape[2], tile.shape[1]))


def _confirm_written(target: Location) -> None:
    """GDAL only logs what goes wrong as it closes a file, a full disk included."""
    try:
        check_tiff_is_whole(target, gaps_allowed=False)
    except InputError as error:
        raise OSError("GDAL could not finish the file; the disk may be full") from error


def _describe_bands(dataset: Any, bands: BandTable) -> None:
    dataset.scales, dataset.offsets = bands.gains.tolist(), bands.biases.tolist()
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


WRITERS = (
    Writer("geotiff", ".tif", (".tif", ".tiff"), open_geotiff, sidecars=_SIDECARS),
    Writer("cog", ".tif", (), open_cog, sidecars=_SIDECARS),
)
