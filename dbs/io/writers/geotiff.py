"""GeoTIFF and Cloud Optimized GeoTIFF, with the band metadata inside the file."""

from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError

from dbs.errors import InputError
from dbs.execution import Executor
from dbs.io.storage.gdal_datasets import open_dataset, quietly, window_of
from dbs.io.storage.location import Location
from dbs.io.storage.truncation import check_tiff_is_whole
from dbs.io.writers.interface import Writer, stream_tiles
from dbs.scene.bands import BandTable
from dbs.scene.scene import Scene

_OPTIONS = {"compress": "deflate", "bigtiff": "if_safer", "num_threads": "all_cpus"}
_SIDECARS = (".aux.xml", ".ovr", ".msk")


def write(executor: Executor, scene: Scene, target: Location) -> None:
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
    with quietly():
        opened = rasterio.open(target.url, "w", "GTiff", **profile, **layout, **_OPTIONS)
    with opened as dataset:
        dataset.update_tags(**{k: v for k, v in scene.attributes.items() if isinstance(v, str)})
        _describe_bands(dataset, scene.bands)
        for rows, columns, tile in stream_tiles(scene):
            dataset.write(tile, window=window_of(rows, columns))
    _confirm_written(target)


def write_cog(executor: Executor, scene: Scene, target: Location) -> None:
    # GDAL builds a COG only by copying a finished file.
    plain = target.sibling(f"plain-{target.name}")
    write(executor, scene, plain)
    try:
        with open_dataset(plain) as dataset:
            rasterio.shutil.copy(dataset, target.url, "COG", resampling="nearest", **_OPTIONS)
    except (CPLE_BaseError, SystemError) as error:
        raise OSError(f"GDAL could not finish the file ({error})") from error
    _confirm_written(target)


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
    Writer("geotiff", ".tif", (".tif", ".tiff"), write, sidecars=_SIDECARS),
    Writer("cog", ".tif", (), write_cog, sidecars=_SIDECARS),
)
