"""Find the band, y and x axes of whatever array a user brings."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dbs.arrays import Array
from dbs.errors import InputError, warn
from dbs.scene.axes import (
    WAVELENGTH_NAMES,
    Axes,
    identify_axes,
    looks_band_last,
    main_axes,
    varies_most_along_last,
)
from dbs.scene.datasets import scene_in
from dbs.scene.units import to_nanometres

# No longer than this along any axis, an array is a toy whose shape says nothing.
_TOY_SIDE = 16


def standardise(scene: Any) -> xr.DataArray:
    """A DataArray with dimensions (band, y, x), band numbers, and wavelengths in nm."""
    if isinstance(scene, np.ndarray | da.Array):
        scene = _from_bare_array(scene)
    elif isinstance(scene, xr.Dataset):
        scene = scene_in(scene)
    if not isinstance(scene, xr.DataArray):
        raise InputError(
            "A scene is an xarray DataArray or Dataset, a DataFrame, or a (y, x, band) array, "
            f"not {type(scene).__name__}; open a file with dbs.open_scene."
        )
    if scene.ndim > 3:
        kept = [scene.dims[axis] for axis in main_axes(scene.shape, scene.dims)]
        spare = [d for d in scene.dims if scene.sizes[d] == 1 and d not in kept]
        scene = scene.squeeze(spare, drop=True)
    axes = _axes_of(scene) if scene.ndim == 3 else None
    if axes is None:
        raise InputError(
            f"A scene has the three dimensions band, y and x, not {scene.dims}; "
            "rename or select to get them."
        )
    if 0 in scene.shape:
        raise InputError(f"The scene is empty: its sizes are {dict(scene.sizes)}.")
    names = [scene.dims[axis] for axis in axes]
    scene = _with_band_coordinates(scene.transpose(*names), names[0])
    renamed = {old: new for old, new in zip(names[1:], "yx", strict=True) if old != new}
    return scene.drop_vars(list(renamed.values()), errors="ignore").rename(renamed)


def masked_as_nan(array: Any) -> Any:
    """Anything but a masked array, NumPy's or dask's, is returned as it is."""
    is_lazy = isinstance(array, da.Array)
    if not np.ma.isMaskedArray(array._meta if is_lazy else array):
        return array
    filled = da.ma.filled if is_lazy else np.ma.filled
    return filled(array.astype(np.promote_types(array.dtype, np.float32)), np.nan)


def _axes_of(scene: xr.DataArray) -> Axes | None:
    """By the dimensions' names, else by the one along which the wavelengths lie."""
    spectral = [c.dims for name, c in scene.coords.items() if str(name).lower() in WAVELENGTH_NAMES]
    by_wavelengths = ["band" if (name,) in spectral else name for name in scene.dims]
    return identify_axes(scene.dims) or identify_axes(by_wavelengths)


def _from_bare_array(array: Any) -> xr.DataArray:
    if array.ndim > 3 >= sum(length != 1 for length in array.shape):
        kept = main_axes(array.shape, None)
        array = array[tuple(slice(None) if axis in kept else 0 for axis in range(array.ndim))]
    if array.ndim != 3:
        raise InputError(
            f"A bare array must be (y, x, band) or (row, band); this one has shape {array.shape}."
        )
    array = masked_as_nan(array)
    if _is_band_axis_in_doubt(array):
        warn(
            f"This {array.shape} array was taken as (y, x, band), with {array.shape[2]} bands, but "
            "another axis may hold them. Name the axes to be sure, as in "
            'xarray.DataArray(values, dims=("band", "y", "x")).'
        )
    return xr.DataArray(array, dims=("y", "x", "band"))


def _is_band_axis_in_doubt(array: Any) -> bool:
    if not array.size or max(array.shape) <= _TOY_SIDE or looks_band_last(array.shape):
        return False
    is_at_hand = isinstance(array, np.ndarray) and array.dtype.kind in "iuf"
    return not (is_at_hand and varies_most_along_last(array))


def _with_band_coordinates(scene: xr.DataArray, dimension: Any) -> xr.DataArray:
    along = {str(n): c for n, c in scene.coords.items() if c.dims == (dimension,)}
    labels = along.get(str(dimension))
    numbers = np.arange(1, scene.sizes[dimension] + 1)
    wavelength = next((c for n, c in along.items() if n.lower() in WAVELENGTH_NAMES), None)
    if labels is not None and labels is not wavelength and labels.dtype.kind in "iuf":
        values = labels.values
        whole = np.array_equal(values, np.round(values)) and "units" not in labels.attrs
        if whole and values.min() >= 1 and len(set(values)) == len(values):
            numbers = values.astype(np.int64)
            scene = scene.assign_attrs(_calibration_of(numbers, scene.attrs))
        elif not whole and wavelength is None:
            wavelength = labels
    replaced = [str(dimension), "band"] + ([] if wavelength is None else [wavelength.name])
    scene = scene.drop_vars(replaced, errors="ignore")
    scene = scene if dimension == "band" else scene.rename({dimension: "band"})
    coordinates: dict[str, Any] = {"band": numbers}
    if wavelength is not None and wavelength.dtype.kind in "iuf":
        fwhm = along["fwhm"].values if "fwhm" in along else None
        centres, widths = to_nanometres(wavelength.values, fwhm, wavelength.attrs.get("units"))
        for name, values in (("wavelength", centres), ("fwhm", widths)):
            if values is not None:
                coordinates[name] = ("band", values, {"units": "nm"})
    return scene.assign_coords(coordinates)


def _calibration_of(numbers: Array, attributes: dict[Any, Any]) -> dict[str, Array]:
    """rioxarray lists the file's bands, however the array has been sliced or sorted since."""
    return {
        name: np.asarray(attributes[name])[numbers - 1]
        for name in ("scales", "offsets")
        if np.ndim(attributes.get(name, 0)) == 1 and len(attributes[name]) >= numbers.max()
    }
