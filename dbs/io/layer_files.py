"""A file of a mask, labels or values, read as a scene would be and laid on a scene's pixels."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.formats import archive, arrays, gdal
from dbs.io.formats.base import Hints, StoredScene, opening_errors
from dbs.io.formats.netcdf import CLASSIC, is_hdf5
from dbs.io.formats.stacks import FlippedSource, PhysicalSource
from dbs.io.resampling import ResampledSource
from dbs.scene.grid import Grid
from dbs.scene.nodata import measured, storable_nodata
from dbs.scene.place import Place
from dbs.scene.source import Origin, Source, WrappedSource, lazy_array
from dbs.storage.location import Location

Tiles = tuple[list[range], list[range]]


@dataclass(frozen=True)
class _KnownValues(WrappedSource):
    """With `missing` for its nodata, and wherever its own mask says so."""

    mask: Source | None  #: of all bands together, or of each
    nodata: Any
    missing: float

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        values = self.stored.read(bands, rows, columns)
        is_known = measured(values, self.nodata)
        if self.mask is not None:
            masks = bands if self.mask.shape[0] > 1 else np.arange(1)
            is_known &= self.mask.read(masks, rows, columns) != 0
        return np.where(is_known, values, self.dtype.type(self.missing))


def read_layer(location: Location) -> StoredScene | None:
    """By the readers of scenes, so that it lies as they do. None for NumPy's and MATLAB's files."""
    hints = Hints(is_layer=True)
    with opening_errors(location):
        head = location.head(1024)
        if head.startswith((arrays.NPY_SIGNATURE, arrays.MATLAB_SIGNATURE)):
            return None
    try:
        return archive.read_anywhere(location, hints)
    except InputError:
        # GDAL needs no h5py, and takes any dimensions as bands; but only a grid says which way
        # the rows run.
        if is_hdf5(head) or CLASSIC.accepts(location, head):
            with suppress(InputError), opening_errors(location):
                if (stored := gdal.read(location, hints)).grid.transform is not None:
                    return stored
        raise


def lay_out(
    stored: StoredScene,
    role: str,
    place: Place,
    shape: tuple[int, int],
    tiles: Tiles,
    *,
    is_measured: bool,
) -> da.Array:
    """As (band, y, x), in tiles: stored values or zero; if measured, physical ones or NaN."""
    raster, nodata = stored.source, storable_nodata(stored.nodata, stored.source.dtype)
    if is_measured:
        scale, offset = tuple(stored.bands.scale_or_one), tuple(stored.bands.offset_or_zero)
        raster, nodata = PhysicalSource(raster, nodata, scale, offset), None
    missing = np.nan if is_measured else 0
    source: Source = _KnownValues(raster, stored.mask, nodata, missing)

    own, grid, subject = stored.grid, place.grid, f"{role} {stored.files[0]}"
    with opening_errors(stored.files[0]):
        fingerprint = repr(([file.fingerprint() for file in stored.files], grid, role, is_measured))
    origin = Origin(tuple(map(str, stored.files)), fingerprint)
    is_alike = source.shape[1:] == shape and (own == grid or _only_counts_pixels(own))
    is_unplaced = grid.crs and _only_counts_pixels(own)
    if own.transform and grid.transform and not (is_alike or is_unplaced):
        source = ResampledSource(source, own, grid, (source.shape[0], *shape), missing)
    else:
        check_shape(source.shape[1:], subject, shape)
        check_start(stored.place_of(origin, [range(1)], [range(1)]), subject, place)
        runs_north = own.crs and own.transform and own.transform.e > 0
        if runs_north and grid.transform is None and not place.coordinates:
            source = FlippedSource(source)
            warn(
                f"The {subject} runs from south to north, and the scene does not say how it runs; "
                "the scene's first row was taken as its northmost."
            )
    return lazy_array(source, origin, np.arange(source.shape[0]), *tiles)


def _only_counts_pixels(grid: Grid) -> bool:
    if grid.crs is not None or (t := grid.transform) is None:
        return False
    return (t.a, t.b, t.d, t.e) == (1, 0, 0, 1) and abs(t.c) < 1


def check_shape(layer_shape: tuple[int, ...], role: str, shape: tuple[int, int]) -> None:
    if tuple(layer_shape) != shape:
        raise InputError(
            f"The {role} has shape {tuple(layer_shape)} and the scene {shape}; "
            "unless both are georeferenced, they must match."
        )


def check_start(own: Place, role: str, place: Place) -> None:
    if own.starts_elsewhere(place):
        raise InputError(
            f"By its coordinates the {role} starts elsewhere than the scene, and without a grid it "
            "cannot be aligned; sort or resample it to the scene's coordinates."
        )
