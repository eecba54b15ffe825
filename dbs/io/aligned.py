"""Layers on a scene's grid: a mask or labels, whose nodata reads as zero, and measurements."""

import os
from contextlib import ExitStack
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.io.formats import arrays
from dbs.io.formats.base import opening_errors
from dbs.io.layer_files import Tiles, check_shape, check_start, lay_out, read_layer
from dbs.scene.find_place import find_place
from dbs.scene.from_xarray import masked_as_nan, standardise
from dbs.scene.grid import Grid, same_transform
from dbs.scene.place import Place
from dbs.storage.location import Location


def open_layer(
    layer: Any,
    role: str,
    place: Place,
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
            return lay_out(stored, role, place, shape, tiles, is_measured=False)[0]
        layer = _load_array(location, role, shape)
    layer = _unwrap(layer, role, place) if isinstance(layer, xr.DataArray) else _plain(layer, role)
    part = _on_tiles(layer, role, shape, tiles)
    return da.where(da.isfinite(part), part, 0) if part.dtype.kind == "f" else part


def open_labels(
    layer: Any, role: str, place: Place, shape: tuple[int, int], tiles: Tiles
) -> da.Array:
    """As `open_layer`; but a MATLAB file may hold the labels in parts, as for training and test."""
    if isinstance(layer, str | os.PathLike):
        with opening_errors(location := Location.of(layer)):
            is_matlab = location.is_file() and location.head(1024).startswith(
                arrays.MATLAB_SIGNATURE
            )
        if is_matlab:
            layer = _load_array(location, role, shape, may_be_in_parts=True)
    return open_layer(layer, role, place, shape, tiles)


def open_measurements(
    layer: Any, role: str, place: Place, shape: tuple[int, int], tiles: Tiles
) -> da.Array:
    """A path or an array, as lazy (value, y, x) floats that are not finite where unmeasured."""
    if isinstance(layer, str | os.PathLike):
        if stored := read_layer(location := Location.of(layer)):
            return lay_out(stored, role, place, shape, tiles, is_measured=True).astype(float)
        layer = _load_array(location, role, shape)
    if isinstance(layer, xr.DataArray):
        layer = standardise(layer) if layer.ndim == 3 else [layer]
        planes = [_unwrap(plane, role, place, np.nan) for plane in layer]
    elif (layer := _plain(layer, role)).ndim == 3 and layer.shape[:2] == shape:
        planes = [layer[:, :, at] for at in range(layer.shape[2])]
    else:
        planes = [layer]
    stacked = da.stack([_on_tiles(plane, role, shape, tiles) for plane in planes])
    return stacked.astype(float).rechunk({0: -1})


def _on_tiles(layer: Any, role: str, shape: tuple[int, int], tiles: Tiles) -> da.Array:
    check_shape(layer.shape, role, shape)
    if layer.dtype.kind not in "biuf":
        raise InputError(f"The {role} must hold numbers, not {layer.dtype}.")
    rows, columns = tiles
    part = da.asarray(layer[rows[0].start : rows[-1].stop, columns[0].start : columns[-1].stop])
    return part.rechunk(tuple(tuple(map(len, spans)) for spans in tiles))


def _load_array(
    location: Location, role: str, shape: tuple[int, int], *, may_be_in_parts: bool = False
) -> NDArray:
    with opening_errors(location), ExitStack() as stack:
        if location.head(6) == arrays.NPY_SIGNATURE:
            return arrays.load_npy(location)
        variables = stack.enter_context(arrays.matlab_variables(location))
        fitting = {name: each for name, each in variables.items() if each.shape == shape}
        listed = f" ({', '.join(fitting)})" if fitting else ""
        if len(fitting) == 1:
            return next(iter(fitting.values())).load()
        if fitting and may_be_in_parts:
            parts = np.nan_to_num([variable.load() for variable in fitting.values()])
            if ((parts <= 0) | (parts == (whole := parts.max(axis=0)))).all():
                warn(f"The {len(fitting)} arrays of {location}{listed} were used together.")
                return whole
        raise InputError(
            f"The {role} {location} must hold one {shape} array, and has {len(fitting)}{listed}; "
            "save the one you mean alone."
        )


def _unwrap(layer: xr.DataArray, role: str, place: Place, missing: float = 0) -> Any:
    single = [d for d in layer.dims if layer.sizes[d] == 1 and d not in ("y", "x")]
    layer = layer.squeeze(single[: layer.ndim - 2], drop=True)
    if layer.ndim != 2 or "band" in layer.dims:
        raise InputError(f"The {role} must have one band; its sizes are {dict(layer.sizes)}.")
    layer = standardise(layer.drop_vars("band", errors="ignore").expand_dims("band"))[0]
    check_start(own := find_place(layer), role, place)
    # Its attributes may be what places it rightly, or may be stale.
    if _is_other(own.grid, place.grid) and _is_other(_by_coordinates(layer), place.grid):
        raise InputError(
            f"The {role} is on another grid than the scene; give its file, which dbs aligns."
        )
    fill = layer.rio.nodata
    return (layer if fill is None else layer.where(layer != fill, missing)).data


def _by_coordinates(layer: xr.DataArray) -> Grid:
    crs = layer.drop_attrs(deep=False).assign_attrs(grid_mapping=layer.rio.grid_mapping).rio.crs
    bare = xr.DataArray(layer.data, {n: layer[n].values for n in layer.xindexes}, layer.dims)
    return Grid(crs, find_place(bare).grid.transform)


def _is_other(own: Grid, grid: Grid) -> bool:
    if own.crs and grid.crs and own.crs != grid.crs:
        return True
    ours, theirs = own.transform, grid.transform
    return ours is not None and theirs is not None and not same_transform(ours, theirs)


def _plain(layer: Any, role: str) -> Any:
    if not isinstance(layer, np.ndarray | da.Array):
        try:
            layer = np.asarray(layer)
        except ValueError as error:
            raise InputError(f"The {role} must be a file or a (y, x) array: {error}") from error
    if layer.ndim == 3 and 1 in layer.shape[::2]:
        layer = layer[0] if len(layer) == 1 else layer[:, :, 0]
    return masked_as_nan(layer)
