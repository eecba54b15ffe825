"""Layers on a scene's grid: a mask or labels, whose nodata reads as zero, and measurements."""

import os
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from rasterio.vrt import WarpedVRT
from rasterio.warp import Resampling

from dbs.errors import InputError
from dbs.io.envi_header import find_data
from dbs.io.formats import arrays, envi
from dbs.io.formats.base import Hints, opening_errors
from dbs.io.formats.tiff import check_tiff_is_whole
from dbs.scene.from_xarray import masked_as_nan, standardise
from dbs.scene.grid import Grid, same_transform
from dbs.scene.nodata import measured, storable_nodata
from dbs.scene.source import Origin, lazy_array
from dbs.storage.gdal import open_dataset, window_of
from dbs.storage.location import Location

Tiles = tuple[list[range], list[range]]


@dataclass(frozen=True)
class AlignedSource:
    location: Location
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    layer_crs: Any
    onto: Grid | None  #: None if the layer already matches pixel for pixel
    block: tuple[int, int] = (1, 1)
    chunk = None

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        with open_dataset(self.location) as dataset:
            if self.onto is None:
                values = dataset.read([1], window=window_of(rows, columns), masked=True).filled(0)
            else:
                with self.warped(dataset, rows, columns) as warped:
                    values = warped.read([1])
            return np.where(measured(values, dataset.nodata), values, values.dtype.type(0))

    def warped(self, dataset: Any, rows: range, columns: range, **options: Any) -> WarpedVRT:
        assert self.onto is not None
        part = self.onto.shifted(rows.start, columns.start)
        return WarpedVRT(
            dataset,
            src_crs=self.layer_crs,
            crs=part.crs,
            transform=part.transform,
            height=len(rows),
            width=len(columns),
            resampling=Resampling.nearest,
            tolerance=1e-6,
            **options,
        )


class AlignedMeasurements(AlignedSource):
    """Every band, in physical units, with NaN for nodata and beyond the raster's edge."""

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        with open_dataset(self.location) as dataset:
            indexes = (bands + 1).tolist()
            if self.onto is None:
                stored = dataset.read(indexes, window=window_of(rows, columns), masked=True)
                values = stored.astype(np.float64).filled(np.nan)
            else:
                with self.warped(dataset, rows, columns, dtype="float64", nodata=np.nan) as warped:
                    values = warped.read(indexes)
            nodata = storable_nodata(dataset.nodata, np.dtype(dataset.dtypes[0]))
            scales, offsets = np.array([dataset.scales, dataset.offsets])[:, bands, None, None]
        return np.where(measured(values, nodata), values * scales + offsets, np.nan)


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
        with opening_errors(location):
            if not holds_array(location):
                source = _open_raster(location, role, grid, shape)
                if (count := source.shape[0]) != 1:
                    raise InputError(
                        f"The {role} {source.location} has {count} bands; it must have one."
                    )
                origin = Origin(
                    (str(source.location),), repr((source.location.fingerprint(), grid))
                )
                return lazy_array(source, origin, np.arange(1), *tiles)[0]
            layer = _load_array(location, role, shape)
    layer = _unwrap(layer, role, grid) if isinstance(layer, xr.DataArray) else _plain(layer, role)
    part = _on_tiles(layer, role, shape, tiles)
    return da.where(da.isfinite(part), part, 0) if part.dtype.kind == "f" else part


def open_measurements(
    layer: Any, role: str, grid: Grid, shape: tuple[int, int], tiles: Tiles
) -> da.Array:
    """A path or an array, as lazy (value, y, x) floats that are not finite where unmeasured."""
    if isinstance(layer, str | os.PathLike):
        location = Location.of(layer)
        with opening_errors(location):
            if not holds_array(location):
                stored = replace(_open_raster(location, role, grid, shape), dtype=np.dtype(float))
                source = AlignedMeasurements(**vars(stored))
                origin = Origin(
                    (str(source.location),), repr((source.location.fingerprint(), grid, role))
                )
                return lazy_array(source, origin, np.arange(source.shape[0]), *tiles)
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


def holds_array(location: Location) -> bool:
    """Whether the file is NumPy's or MATLAB's, and so no raster for GDAL."""
    return location.head(6).startswith((arrays.NPY_SIGNATURE, arrays.MATLAB_SIGNATURE))


def _on_tiles(layer: Any, role: str, shape: tuple[int, int], tiles: Tiles) -> da.Array:
    _check_shape(layer.shape, role, shape)
    if layer.dtype.kind not in "biuf":
        raise InputError(f"The {role} must hold numbers, not {layer.dtype}.")
    rows, columns = tiles
    part = da.asarray(layer[rows[0].start : rows[-1].stop, columns[0].start : columns[-1].stop])
    return part.rechunk(tuple(tuple(map(len, spans)) for spans in tiles))


def _open_raster(
    location: Location, role: str, grid: Grid, shape: tuple[int, int]
) -> AlignedSource:
    location = find_data(location) if location.suffix == ".hdr" else location
    if envi.READER.accepts(location, location.head(64)):
        envi.read(location, Hints())  # Refuses a short file, which GDAL would pad.
    check_tiff_is_whole(location)
    with open_dataset(location) as dataset:
        aligned = (dataset.count, *shape)
        layer_grid, size, dtype = (
            Grid.of_dataset(dataset),
            dataset.shape,
            np.dtype(dataset.dtypes[0]),
        )
    if (
        layer_grid.transform is None
        or grid.transform is None
        or (layer_grid == grid and size == shape)
    ):
        _check_shape(size, f"{role} {location}", shape)
        return AlignedSource(location, aligned, dtype, None, None)
    # Where either has no CRS, both are taken to share one; which one makes no difference.
    crs = grid.crs or layer_grid.crs or "EPSG:3857"
    return AlignedSource(location, aligned, dtype, layer_grid.crs or crs, Grid(crs, grid.transform))


def _load_array(location: Location, role: str, shape: tuple[int, int]) -> NDArray:
    if location.head(6) == arrays.NPY_SIGNATURE:
        return arrays.load_npy(location)
    with arrays.matlab_variables(location) as variables:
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
    layer_grid = Grid.of(layer)
    if (layer_grid.crs and grid.crs and layer_grid.crs != grid.crs) or (
        layer_grid.transform
        and grid.transform
        and not same_transform(layer_grid.transform, grid.transform)
    ):
        raise InputError(
            f"The {role} is on another grid than the scene; give its file, which dbs aligns."
        )
    fill = layer.rio.nodata
    return (layer if fill is None else layer.where(layer != fill, missing)).data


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
