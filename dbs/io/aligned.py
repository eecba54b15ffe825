"""Layers on a scene's grid: a mask or labels, whose nodata reads as zero, and measurements."""

import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.formats import archive, arrays, gdal
from dbs.io.formats.base import Hints, StoredScene, opening_errors
from dbs.io.formats.netcdf import CLASSIC, is_hdf5
from dbs.io.formats.stacks import FlippedSource, PhysicalSource
from dbs.io.resampling import ResampledSource
from dbs.scene.find_place import find_place
from dbs.scene.from_xarray import masked_as_nan, standardise
from dbs.scene.grid import Grid, same_transform
from dbs.scene.nodata import measured, storable_nodata
from dbs.scene.source import Origin, Source, lazy_array
from dbs.storage.location import Location

Tiles = tuple[list[range], list[range]]


@dataclass(frozen=True)
class LayerSource:
    """A stored raster, with `missing` for its nodata and wherever its own mask says so."""

    raster: Source
    mask: Source | None
    nodata: Any
    missing: float
    block: tuple[int, int] = (1, 1)
    chunk = None

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.raster.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.raster.dtype

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        values = self.raster.read(bands, rows, columns)
        is_known = measured(values, self.nodata)
        if self.mask is not None:
            is_known &= (
                self.mask.read(bands if self.mask.shape[0] > 1 else np.arange(1), rows, columns)
                != 0
            )
        return np.where(is_known, values, self.dtype.type(self.missing))


def open_layer(
    layer: Any,
    role: str,
    grid: Grid,
    shape: tuple[int, int],
    tiles: Tiles,
    storage_options: dict[str, Any] | None = None,
) -> da.Array:
    """A path or an array, as a lazy (y, x) array on these tiles of the scene."""
    if isinstance(layer, str | os.PathLike):
        location = Location.of(layer, storage_options)
        if stored := read_layer(location):
            if (count := len(stored.bands)) != 1:
                raise InputError(f"The {role} {location} has {count} bands; it must have one.")
            nodata = storable_nodata(stored.nodata, stored.source.dtype)
            source = LayerSource(stored.source, stored.mask, nodata, 0)
            return _aligned(source, stored, role, grid, shape, tiles)[0]
        layer = _load_array(location, role, shape)
    layer = _unwrap(layer, role, grid) if isinstance(layer, xr.DataArray) else _plain(layer, role)
    part = _on_tiles(layer, role, shape, tiles)
    return da.where(da.isfinite(part), part, 0) if part.dtype.kind == "f" else part


def open_measurements(
    layer: Any, role: str, grid: Grid, shape: tuple[int, int], tiles: Tiles
) -> da.Array:
    """A path or an array, as lazy (value, y, x) floats that are not finite where unmeasured."""
    if isinstance(layer, str | os.PathLike):
        if stored := read_layer(location := Location.of(layer)):
            nodata, bands = storable_nodata(stored.nodata, stored.source.dtype), stored.bands
            physical = PhysicalSource(
                stored.source, nodata, tuple(bands.scale_or_one), tuple(bands.offset_or_zero)
            )
            source = LayerSource(physical, stored.mask, None, np.nan)
            return _aligned(source, stored, role, grid, shape, tiles)
        layer = _load_array(location, role, shape)
    if isinstance(layer, xr.DataArray):
        layer = standardise(layer) if layer.ndim == 3 else [layer]
        planes = [_unwrap(plane, role, grid, np.nan) for plane in layer]
    elif (layer := _plain(layer, role)).ndim == 3 and layer.shape[:2] == shape:
        planes = [layer[:, :, at] for at in range(layer.shape[2])]
    else:
        planes = [layer]
    stacked = da.stack([_on_tiles(plane, role, shape, tiles) for plane in planes])
    return stacked.astype(float).rechunk({0: -1})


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


def _on_tiles(layer: Any, role: str, shape: tuple[int, int], tiles: Tiles) -> da.Array:
    _check_shape(layer.shape, role, shape)
    if layer.dtype.kind not in "biuf":
        raise InputError(f"The {role} must hold numbers, not {layer.dtype}.")
    rows, columns = tiles
    part = da.asarray(layer[rows[0].start : rows[-1].stop, columns[0].start : columns[-1].stop])
    return part.rechunk(tuple(tuple(map(len, spans)) for spans in tiles))


def _aligned(
    source: LayerSource,
    stored: StoredScene,
    role: str,
    grid: Grid,
    shape: tuple[int, int],
    tiles: Tiles,
) -> da.Array:
    own, location = stored.grid, stored.files[0]
    count, *size = source.shape
    aligned: Source = source
    is_alike = tuple(size) == shape and (own == grid or _only_counts_pixels(own))
    if own.transform is None or grid.transform is None or is_alike:
        _check_shape(tuple(size), f"{role} {location}", shape)
        if grid.transform is None and own.crs and own.transform and own.transform.e > 0:
            aligned = FlippedSource(source)
            warn(
                f"The {role} {location} runs from south to north, and the scene does not say how "
                "it runs; the scene's first row was taken as its northmost."
            )
    else:
        aligned = ResampledSource(source, own, grid, (count, *shape), source.missing)
    with opening_errors(location):
        fingerprint = repr(([file.fingerprint() for file in stored.files], grid, role))
    origin = Origin(tuple(map(str, stored.files)), fingerprint)
    return lazy_array(aligned, origin, np.arange(count), *tiles)


def _only_counts_pixels(grid: Grid) -> bool:
    t = grid.transform
    return (
        grid.crs is None and t is not None and (t.a, t.b, t.d, t.e) == (1, 0, 0, 1) and abs(t.c) < 1
    )


def _load_array(location: Location, role: str, shape: tuple[int, int]) -> NDArray:
    with opening_errors(location), ExitStack() as stack:
        if location.head(6) == arrays.NPY_SIGNATURE:
            return arrays.load_npy(location)
        variables = stack.enter_context(arrays.matlab_variables(location))
        fitting = [variable for variable in variables.values() if variable.shape == shape]
        if len(fitting) != 1:
            raise InputError(
                f"The {role} {location} must hold one {shape} array, and has {len(fitting)}."
            )
        return fitting[0].load()


def _unwrap(layer: xr.DataArray, role: str, grid: Grid, missing: float = 0) -> Any:
    single = [d for d in layer.dims if layer.sizes[d] == 1 and d not in ("y", "x")]
    layer = layer.squeeze(single[: layer.ndim - 2], drop=True)
    if layer.ndim != 2 or "band" in layer.dims:
        raise InputError(f"The {role} must have one band; its sizes are {dict(layer.sizes)}.")
    layer = standardise(layer.drop_vars("band", errors="ignore").expand_dims("band"))[0]
    # Its attributes may be what places it rightly, or may be stale.
    own = find_place(layer).grid
    by_coordinates = xr.DataArray(
        layer.variable.data, {n: layer[n].values for n in layer.xindexes}, layer.dims
    )
    crs = layer.drop_attrs(deep=False).assign_attrs(grid_mapping=layer.rio.grid_mapping).rio.crs
    if _is_other(own, grid) and _is_other(replace(find_place(by_coordinates).grid, crs=crs), grid):
        raise InputError(
            f"The {role} is on another grid than the scene; give its file, which dbs aligns."
        )
    fill = layer.rio.nodata
    return (layer if fill is None else layer.where(layer != fill, missing)).data


def _is_other(own: Grid, grid: Grid) -> bool:
    if own.crs and grid.crs and own.crs != grid.crs:
        return True
    return bool(
        own.transform and grid.transform and not same_transform(own.transform, grid.transform)
    )


def _plain(layer: Any, role: str) -> Any:
    if not isinstance(layer, np.ndarray | da.Array):
        try:
            layer = np.asarray(layer)
        except ValueError as error:
            raise InputError(f"The {role} must be a file or a (y, x) array: {error}") from error
    if layer.ndim == 3 and 1 in layer.shape[::2]:
        layer = layer[0] if len(layer) == 1 else layer[:, :, 0]
    return masked_as_nan(layer)


def _check_shape(layer_shape: tuple[int, ...], role: str, shape: tuple[int, int]) -> None:
    if tuple(layer_shape) != shape:
        raise InputError(
            f"The {role} has shape {tuple(layer_shape)} and the scene {shape}; "
            "unless both are georeferenced, they must match."
        )
