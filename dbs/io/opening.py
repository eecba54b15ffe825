"""`open_scene`."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import dask.array as da
import numpy as np
import psutil
import xarray as xr

from dbs.errors import InputError
from dbs.io.layers import open_layer
from dbs.io.metadata.claims import Claims, band_table
from dbs.io.metadata.envi_header import find_data
from dbs.io.metadata.wavelength_lists import read_wavelengths
from dbs.io.readers.interface import Hints, Raster, find_reader, opening_errors
from dbs.io.storage.location import Location, PathOrUrl
from dbs.scene.scene import Cube
from dbs.scene.source import Origin, lazy_array
from dbs.scene.tiling import spans, tile_shape
from dbs.scene.validity import storable_nodata
from dbs.scene.windows import find_extent

# A format that loads whole is in memory twice for a moment: as decoded, and as tiles.
_MEMORY_SHARE_FOR_WHOLE_FILES = 0.4


def open_scene(
    path: PathOrUrl,
    *,
    variable: str | None = None,
    band_axis: int | None = None,
    wavelengths: PathOrUrl | Sequence[float] | None = None,
    nodata: float | None = None,
    mask: Any = None,
    window: Sequence[int] | None = None,
    bbox: Sequence[float] | None = None,
    tile: int | None = None,
    storage_options: dict[str, Any] | None = None,
) -> xr.DataArray:
    """Open a scene as a lazy (band, y, x) DataArray of its stored values; no pixel is read.

    Parameters
    ----------
    path
        A file, an ENVI header, a zarr store or an fsspec URL; see docs/formats.md.
    variable, band_axis
        Which array of a container is the scene, and which of its axes holds the bands, where
        the file does not make that plain.
    wavelengths
        A text file that lists them, or the values in nm. Replaces the file's own.
    nodata
        Replaces the file's own. NaN and infinity are always invalid.
    mask
        A one-band raster, or a (y, x) array: only pixels where it is not zero count.
    window, bbox
        Only this part: (column, row, width, height) in pixels, or (least x, least y, greatest x,
        greatest y) in the scene's CRS.
    tile
        The side of a tile in pixels; by default, to suit the file's blocks and the workers.
    storage_options
        Passed to fsspec.
    """
    location = Location.of(path, storage_options)
    with opening_errors(location):
        header = location if location.suffix == ".hdr" else None
        location = find_data(location) if header else location
        raster = find_reader(location).read(location, Hints(variable, band_axis, header))
        if wavelengths is not None:
            raster = _with_wavelengths(raster, wavelengths, storage_options)
        stamps = [file.stamp() for file in raster.files]
    origin = Origin(tuple(map(str, raster.files)), repr((stamps, variable, band_axis)))

    source = raster.source
    shape = source.shape[1:]
    rows, columns = find_extent(shape, raster.grid, window, bbox)
    block = (1, 1) if raster.loads_whole else source.block
    size = tile_shape(shape, block, source.shape[0] * source.dtype.itemsize, tile)
    tiles = spans(rows, size[0]), spans(columns, size[1])

    masks = []
    if raster.mask is not None:
        masks.append(
            lazy_array(
                raster.mask, origin._replace(stamp=f"mask {origin.stamp}"), np.arange(1), *tiles
            )[0]
        )
    if mask is not None:
        masks.append(open_layer(mask, "mask", raster.grid, shape, tiles, storage_options))
    return Cube(
        _values(raster, origin, tiles),
        raster.bands,
        raster.grid.shifted(rows.start, columns.start),
        _nodata(raster, nodata),
        (masks[0] != 0) & (masks[-1] != 0) if masks else None,
        raster.attributes,
        origin.files,
    ).to_dataarray()


def _values(raster: Raster, origin: Origin, tiles: tuple[list[range], list[range]]) -> da.Array:
    source, bands = raster.source, np.arange(len(raster.bands))
    if not raster.loads_whole:
        return lazy_array(source, origin, bands, *tiles)
    size = math.prod(source.shape) * source.dtype.itemsize
    limit = int(_MEMORY_SHARE_FOR_WHOLE_FILES * psutil.virtual_memory().total)
    if size > limit:
        raise InputError(
            f"{origin.files[0]} must be loaded whole, and its {size / 1e9:.1f} GB are over the "
            f"{limit / 1e9:.1f} GB allowed here; unpack it, or save it in another format."
        )
    rows, columns = ([range(axis[0].start, axis[-1].stop)] for axis in tiles)
    whole = lazy_array(source, origin, bands, rows, columns)
    return whole.rechunk((-1, *(tuple(map(len, axis)) for axis in tiles)))


def _nodata(raster: Raster, given: Any) -> Any:
    dtype = raster.source.dtype
    if given is None:
        return storable_nodata(raster.nodata, dtype)
    if not isinstance(given, Real):
        raise InputError(f"nodata must be a number, not {given!r}.")
    stored = storable_nodata(given, dtype)
    # NaN is how to say that an integer scene has no nodata value at all.
    if stored is None and not math.isnan(given):
        raise InputError(f"The scene holds {dtype}, so no value can be the nodata {given}.")
    return stored


def _with_wavelengths(raster: Raster, given: Any, storage_options: dict[str, Any] | None) -> Raster:
    count, files = len(raster.bands), raster.files
    if isinstance(given, str | os.PathLike):
        files = (*files, Location.of(given, storage_options))
        claims = read_wavelengths(files[-1], count)
    elif np.shape(given) == (count,):
        claims = Claims(np.asarray(given, float), unit="nm")
    else:
        raise InputError(
            f"The scene has {count} bands, and {np.size(given)} wavelengths were given."
        )
    table = band_table(count, [claims])
    fwhm = raster.bands.fwhm if table.fwhm is None else table.fwhm
    return replace(
        raster, bands=replace(raster.bands, wavelength=table.wavelength, fwhm=fwhm), files=files
    )
