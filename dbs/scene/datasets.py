"""The scene in an xarray Dataset: its one cube, or its variable per band."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dbs.scene.axes import identify_axes, main_axes
from dbs.scene.band_variables import columns_of_layers
from dbs.scene.candidates import pick_scene
from dbs.scene.coding import common_coding, decode_lazily, finish_decoding
from dbs.scene.grid import GRID_MAPPING
from dbs.scene.tiling import tile_shape
from dbs.scene.variables import Variable, band_coordinates, find_columns, neighbours

_ADVICE = (
    "take a cube as dataset[name], a series as dataset[[its names]], "
    'or any layers as dataset[[names]].to_dataarray("band")'
)


def scene_in(dataset: xr.Dataset) -> xr.DataArray:
    """With the variables that describe its bands and grid as coordinates."""
    dataset = dataset.rename({name: str(name) for name in dataset if not isinstance(name, str)})
    variables = {str(name): _variable(dataset, name) for name in dataset.variables}
    found = pick_scene("the Dataset", (variables[str(name)] for name in dataset), advice=_ADVICE)
    others = neighbours(found.members, variables.values())
    if found.is_cube:
        scene = _cube(dataset, found.members[0], others)
    else:
        scene = _stacked(dataset, found.members, others)
    first = dataset[found.members[0].name]
    stated = first.attrs.get("grid_mapping", first.encoding.get("grid_mapping"))
    if mapping := next((n for n in (stated, GRID_MAPPING, "crs") if n in variables), None):
        scene = scene.assign_coords({GRID_MAPPING: ((), 0, dataset[mapping].attrs)})
        scene.attrs = {name: v for name, v in scene.attrs.items() if name != "grid_mapping"}
        scene.encoding = scene.encoding | {"grid_mapping": GRID_MAPPING}
    if source := first.encoding.get("source", dataset.encoding.get("source")):
        scene.encoding = scene.encoding | {"source": source}
    return scene


def _variable(dataset: xr.Dataset, name: Any) -> Variable:
    own = dataset.variables[name]
    dimensions = tuple(map(str, own.dims))
    dtype = own.dtype if isinstance(own.dtype, np.dtype) else np.dtype(object)
    return Variable(str(name), own.shape, dtype, own.to_numpy, dimensions, own.attrs, dataset.attrs)


def _cube(dataset: xr.Dataset, cube: Variable, others: list[Variable]) -> xr.DataArray:
    scene = dataset[cube.name].copy(deep=False)
    kept = main_axes(cube.shape, cube.axis_names)
    named = identify_axes([(cube.axis_names or ())[axis] for axis in kept])
    for axis in kept if named is None else [kept[named[0]]]:
        dimension = scene.dims[axis]
        columns = {
            role: column
            for role, column in find_columns(cube, others, cube.shape[axis]).items()
            if role not in scene.coords and column.dimension in (dimension, None)
        }
        described = band_coordinates(columns).items()
        scene = scene.assign_coords({role: (dimension, *rest) for role, (_, *rest) in described})
    return scene


def _stacked(dataset: xr.Dataset, layers: list[Variable], others: list[Variable]) -> xr.DataArray:
    images = [_image(dataset[layer.name], layer) for layer in layers]
    tile = tile_shape(images[0].shape, (1, 1), len(images) * images[0].dtype.itemsize)  # type: ignore[arg-type]
    parts = [finish_decoding(_lazy(image, tile), image.attrs, image.encoding) for image in images]
    dtype, nodata = common_coding([coding for _, coding in parts])
    values = da.stack([decode_lazily(*part, dtype, nodata) for part in parts])
    columns = columns_of_layers(layers, find_columns(layers[0], others, len(layers)))
    first = images[0].drop_vars(["band", *columns], errors="ignore")
    attributes = {} if nodata is None else {"_FillValue": nodata}
    if len({str(image.attrs.get("units")) for image in images}) == 1 and "units" in first.attrs:
        attributes["units"] = first.attrs["units"]
    scene = xr.DataArray(values, first.coords, ("band", *first.dims), attrs=attributes)
    return scene.assign_coords(band_coordinates(columns))


def _image(array: xr.DataArray, layer: Variable) -> xr.DataArray:
    names = [array.dims[axis] for axis in layer.layer_axes[1:]]
    return array.squeeze([d for d in array.dims if d not in names], drop=True).transpose(*names)


def _lazy(image: xr.DataArray, tile: tuple[int, int]) -> da.Array:
    if image.chunks is not None:
        return image.data
    if image.variable._in_memory:
        return da.from_array(image.values, tile, name=False)
    return image.chunk(dict(zip(image.dims, tile, strict=True))).data
