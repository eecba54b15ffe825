"""Whatever array or Dataset a user brings, as a (band, y, x) DataArray."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.scene.axes import (
    WAVELENGTH_NAMES,
    Axes,
    identify_axes,
    looks_band_last,
    main_axes,
    varies_most_along_last,
)
from dbs.scene.band_metadata import band_coordinates
from dbs.scene.grid import GRID_MAPPING
from dbs.scene.nodata import common_nodata, decode_lazily, finish_decoding
from dbs.scene.scene_search import SceneVariables, find_scene
from dbs.scene.tiles import tile_shape
from dbs.scene.variables import Variable
from dbs.scene.wavelengths import to_nanometres

# No longer than this along any axis, an array is a toy whose shape says nothing.
_TOY_SIDE = 16


_ADVICE = (
    "take a cube as dataset[name], a series as dataset[[its names]], "
    'or any layers as dataset[[names]].to_dataarray("band")'
)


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


def _calibration_of(numbers: NDArray, attributes: dict[Any, Any]) -> dict[str, NDArray]:
    """rioxarray lists the file's bands, however the array has been sliced or sorted since."""
    return {
        name: np.asarray(attributes[name])[numbers - 1]
        for name in ("scales", "offsets")
        if np.ndim(attributes.get(name, 0)) == 1 and len(attributes[name]) >= numbers.max()
    }


def scene_in(dataset: xr.Dataset) -> xr.DataArray:
    """With the variables that describe its bands and grid as coordinates."""
    dataset = dataset.rename({name: str(name) for name in dataset if not isinstance(name, str)})
    arrays, coordinates = (
        [_variable(dataset, n) for n in names] for names in (dataset, dataset.coords)
    )
    variables = find_scene("the Dataset", arrays, advice=_ADVICE, coordinates=coordinates)
    scene = _cube(dataset, variables) if variables.is_cube else _stacked(dataset, variables)
    if grid := variables.grid_coordinates():
        scene = scene.assign_coords(grid)
        scene.attrs = {name: v for name, v in scene.attrs.items() if name != "grid_mapping"}
        scene.encoding = scene.encoding | {"grid_mapping": GRID_MAPPING}
    if source := dataset[variables.first.name].encoding.get(
        "source", dataset.encoding.get("source")
    ):
        scene.encoding = scene.encoding | {"source": source}
    return scene


def _variable(dataset: xr.Dataset, name: Any) -> Variable:
    array = dataset.variables[name]
    # xarray may have moved this attribute to the encoding.
    decoded = {key: value for key, value in array.encoding.items() if key == "grid_mapping"}
    return Variable(
        name=str(name),
        shape=array.shape,
        dtype=array.dtype if isinstance(array.dtype, np.dtype) else np.dtype(object),
        load=array.to_numpy,
        dimensions=tuple(map(str, array.dims)),
        attributes=decoded | array.attrs,
        inherited=dataset.attrs,
    )


def _cube(dataset: xr.Dataset, variables: SceneVariables) -> xr.DataArray:
    cube = variables.first
    scene = dataset[cube.name].copy(deep=False)
    kept = main_axes(cube.shape, cube.axis_names)
    named = identify_axes([(cube.axis_names or ())[axis] for axis in kept])
    for axis in kept if named is None else [kept[named[0]]]:
        dimension = scene.dims[axis]
        metadata = variables.band_metadata(cube.shape[axis], str(dimension))
        scene = scene.assign_coords(
            {
                column: (dimension, values, attributes)
                for column, (_, values, attributes) in band_coordinates(metadata).items()
                if column not in scene.coords
            }
        )
    return scene


def _stacked(dataset: xr.Dataset, variables: SceneVariables) -> xr.DataArray:
    images = [_image(dataset[layer.name], layer) for layer in variables.members]
    tile = tile_shape(images[0].shape, (1, 1), len(images) * images[0].dtype.itemsize)  # type: ignore[arg-type]
    parts = [finish_decoding(_lazy(image, tile), image.attrs, image.encoding) for image in images]
    dtype, nodata = common_nodata([rule for _, rule in parts])
    values = da.stack([decode_lazily(image, rule, dtype, nodata) for image, rule in parts])
    described = band_coordinates(variables.band_metadata(len(images)))
    first = images[0].drop_vars(["band", *described], errors="ignore")
    attributes = {} if nodata is None else {"_FillValue": nodata}
    if len({str(image.attrs.get("units")) for image in images}) == 1 and "units" in first.attrs:
        attributes["units"] = first.attrs["units"]
    scene = xr.DataArray(values, first.coords, ("band", *first.dims), attrs=attributes)
    return scene.assign_coords(described)


def _image(array: xr.DataArray, layer: Variable) -> xr.DataArray:
    names = [array.dims[axis] for axis in layer.layer_axes[1:]]
    return array.squeeze([d for d in array.dims if d not in names], drop=True).transpose(*names)


def _lazy(image: xr.DataArray, tile: tuple[int, int]) -> da.Array:
    if image.chunks is not None:
        return image.data
    if image.variable._in_memory:
        return da.from_array(image.values, tile, name=False)
    return image.chunk(dict(zip(image.dims, tile, strict=True))).data
