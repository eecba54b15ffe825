"""A user's own array, Dataset or table, with only its bands cut."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.scene.axes import is_time, main_axes
from dbs.scene.band_attributes import LISTED_BANDS, describes_one_band, of_bands, places_in_file
from dbs.scene.from_xarray import band_numbers, cube_dimensions, variables_in
from dbs.scene.scene import SELECTION_ATTRIBUTE, Scene
from dbs.scene.source import reads_of, take_bands
from dbs.scene.table import is_bare_table, take_columns
from dbs.scene.variables import find_vector

#: Given the scene that an object holds, the positions of the bands to keep.
Choose = Callable[[Scene], NDArray]


def subset(given: Any, choose: Choose) -> Any:
    if isinstance(given, xr.Dataset):
        return _of_dataset(given, choose)
    if isinstance(given, xr.DataArray):
        dimensions = cube_dimensions(given)
        positions = choose(Scene.of(_first_of_others(given, dimensions)))
        return _of_array(given, dimensions[0], positions)
    if is_bare_table(given):
        scene = Scene.of(given)
        assert scene.table is not None
        return take_columns(given, scene.table, choose(scene))
    if not isinstance(given, np.ndarray | da.Array):
        raise InputError(
            "Only a DataArray, Dataset, array or DataFrame has bands to cut, not "
            f"{type(given).__name__}; open a file with dbs.open_scene."
        )
    axis = main_axes(given.shape, None)[-1] if sum(n > 1 for n in given.shape) <= 3 else -1
    first = given[(0,) * (given.ndim - 3)] if axis == -1 else given
    return given[(slice(None),) * (axis % given.ndim) + (choose(Scene.of(first)),)]


def _first_of_others(given: Any, dimensions: Any) -> Any:
    """Of a time, say: every step has the same bands."""
    return given.isel({name: 0 for name in given.dims if name not in dimensions}, drop=True)


def _of_array(array: xr.DataArray, dimension: Any, positions: NDArray) -> xr.DataArray:
    cut = array.isel({dimension: positions})
    if array.dims[0] == dimension and array.chunks is not None and reads_of(array.data):
        cut = cut.copy(deep=False, data=take_bands(array.data, positions))  # Reads no other band.
    _cut_lists(cut, array, dimension, positions)
    return cut


def _cut_lists(cut: Any, whole: Any, dimension: Any, positions: NDArray) -> None:
    """Give `cut`, an array or a Dataset, the attributes and encoding of its own bands."""
    count, numbers = whole.sizes[dimension], band_numbers(whole, dimension)
    in_file = places_in_file(numbers, whole)
    attributes = of_bands(whole.attrs, positions, count, in_file)
    encoding = of_bands(whole.encoding, positions, count, in_file)
    pairs = (attributes, whole.attrs), (encoding, whole.encoding)
    attributes.pop(LISTED_BANDS, None)
    if numbers is not None and any(new[n] is not old[n] for new, old in pairs for n in new):
        # Such a number would pass for a place in the shorter lists.
        kept = numbers[positions]
        if ((kept <= len(kept)) & (kept != np.arange(1, len(kept) + 1))).any():
            attributes[LISTED_BANDS] = encoding[LISTED_BANDS] = kept.tolist()
    if len(positions) < count:
        attributes.pop(SELECTION_ATTRIBUTE, None)
        attributes = {n: v for n, v in attributes.items() if not describes_one_band(n, v)}
    cut.attrs, cut.encoding = attributes, encoding


def _of_dataset(dataset: xr.Dataset, choose: Choose) -> xr.Dataset:
    # A cube with a fourth dimension, or layers with a third, would be no scene.
    steps = {name: 0 for name in dataset.dims if is_time(name, dataset[name].dtype)}
    largest = max(dataset.values(), key=lambda array: array.size, default=None)
    if largest is not None and largest.ndim > 3:
        steps = dict.fromkeys(set(largest.dims) - set(cube_dimensions(largest)), 0)
    variables = variables_in(first := dataset.isel(steps, drop=True))
    positions, names = choose(Scene.of(first)), {str(name): name for name in dataset.variables}
    if variables.is_cube:
        dimension = cube_dimensions(first[names[variables.first.name]])[0]
    else:
        members = [names[layer.name] for layer in variables.members]
        dataset = dataset.drop_vars(
            [name for at, name in enumerate(members) if at not in positions]
        )
        positions, count = np.sort(positions), len(members)
        vector = find_vector(variables.others, "wavelength", count)
        if vector is None or vector.longest_dimension in (variables.first.dimensions or ()):
            dataset.attrs = of_bands(dataset.attrs, positions, count)
            return dataset
        dimension = vector.longest_dimension
    cut = dataset.isel({dimension: positions}).copy(deep=False)
    _cut_lists(cut, dataset, dimension, positions)
    for name, array in dataset.data_vars.items():
        if dimension in array.dims:
            _cut_lists(cut.variables[name], array, dimension, positions)
    return cut
