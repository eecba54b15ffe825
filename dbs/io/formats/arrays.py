"""NumPy's .npy, and MATLAB's files: version 5 to 7.2, which load whole, and 7.3, which is HDF5.

A MATLAB table of bands × pixels becomes a cube if the file gives the image's size: column by column
for nRow and nCol, lines and cols, or rows and cols; row by row for H and W.
"""

import math
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.io.formats.band_axis import find_axes
from dbs.io.formats.base import Hints, Reader, StoredScene
from dbs.io.formats.containers import (
    ContainerSource,
    ReadWindow,
    interpret,
    loading_whole,
    ranks_of,
    read_window,
    reversed_axes,
)
from dbs.io.formats.envi import RawSource
from dbs.io.formats.netcdf import is_hdf5, list_variables, open_hdf5
from dbs.scene.axes import DIMENSIONS, Axes
from dbs.scene.bands import BandTable
from dbs.scene.scene_search import find_scene
from dbs.scene.variables import Variable
from dbs.storage.location import Location

NPY_SIGNATURE = b"\x93NUMPY"


MATLAB_SIGNATURE = b"MATLAB"

_DTYPES = {"double": "f8", "single": "f4", "logical": "u1"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
_Order = Literal["C", "F"]
# Unmixing data sets keep a scene as a table, with its size in one of these pairs. Those with H and
# W were flattened in Python, row by row; the others in MATLAB, column by column.
_SIZE_NAMES: dict[tuple[str, str], _Order] = {
    ("nRow", "nCol"): "F",
    ("lines", "cols"): "F",
    ("rows", "cols"): "F",
    ("H", "W"): "C",
}


def read_npy(location: Location, hints: Hints) -> StoredScene:
    with location.open() as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        parse = (
            np.lib.format.read_array_header_1_0
            if is_first_version
            else np.lib.format.read_array_header_2_0
        )
        shape, is_fortran, dtype = parse(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(f"{location} holds pickles, which dbs never loads.")
    cube = Variable("", shape, dtype, lambda: load_npy(location))
    find_scene(location, [cube], hints.variable)  # Refuses what is no cube.
    axes = find_axes(location, cube, [], hints)
    order = ranks_of(reversed_axes(axes, len(shape)) if is_fortran else axes)
    source = RawSource(location, cube.sizes(axes), dtype, order, offset)
    source.check_size(location.size())
    return StoredScene(source, BandTable.numbered(source.shape[0]), (location,))


def load_npy(location: Location) -> np.ndarray:
    with location.open() as file:
        return np.load(file, allow_pickle=False)


class _Fold(NamedTuple):
    """How a table becomes a (band, y, x) cube."""

    shape: tuple[int, ...]
    order: _Order
    is_pixels_first: bool

    def __call__(self, table: NDArray) -> NDArray:
        return (table.T if self.is_pixels_first else table).reshape(self.shape, order=self.order)


def read_matlab(location: Location, hints: Hints) -> StoredScene:
    is_lazy = is_hdf5(location.head(1024))
    with matlab_variables(location) as variables:
        folds = {name: fold for name, v in variables.items() if (fold := _fold_of(v, variables))}
        has_cube = any(len(v.shape) == 3 and not v.is_indirect for v in variables.values())
        main = None if has_cube else max(folds, key=lambda name: variables[name].size, default=None)
        for name, fold in folds.items():
            cube = replace(variables[name], shape=fold.shape, dimensions=DIMENSIONS, chunks=None)
            variables[name] = replace(cube, is_indirect=name != main)
        opener = partial(_lazy_windows if is_lazy else _whole_windows, location, folds)
        stored = interpret(location, variables, hints, opener)
    assert isinstance(stored.source, ContainerSource)
    return stored if is_lazy and stored.source.parts[0].name not in folds else loading_whole(stored)


@contextmanager
def matlab_variables(location: Location) -> Iterator[dict[str, Variable]]:
    """The numeric variables, with their axes in MATLAB's order. A field is ``struct/field``."""
    if is_hdf5(location.head(1024)):
        with open_hdf5(location) as file:
            yield {
                name: _in_matlab_order(v)
                for name, v in list_variables(file).items()
                if not name.startswith("#") and v.attributes.get("MATLAB_class") != "char"
            }
        return
    from scipy.io import whosmat

    with location.open() as stream:
        listed = whosmat(stream)
    variables = {}
    for name, shape, kind in listed:
        if kind in _DTYPES:
            dtype = np.dtype(_DTYPES[kind])
            variables[name] = Variable(name, shape, dtype, partial(_load_as, location, name, dtype))
        elif kind == "struct":  # The format lists no fields: to see them is to load them.
            for path, values in _fields(name, _load(location, name)):
                variables[path] = Variable(
                    path, values.shape, values.dtype, values.view, is_indirect=True
                )
    yield variables


@contextmanager
def _whole_windows(location: Location, folds: dict[str, _Fold]) -> Iterator[ReadWindow]:
    with matlab_variables(location) as variables:

        def read(name: str, *window: Any) -> NDArray:
            values = variables[name].load()
            return read_window(folds[name](values) if name in folds else values, *window)

        yield read


@contextmanager
def _lazy_windows(location: Location, folds: dict[str, _Fold]) -> Iterator[ReadWindow]:
    with open_hdf5(location) as file:

        def read(name: str, axes: Axes, *window: Any) -> NDArray:
            if name in folds:
                return read_window(folds[name](file[name][()].T), axes, *window)
            return read_window(file[name], reversed_axes(axes, file[name].ndim), *window)

        yield read


def _in_matlab_order(variable: Variable) -> Variable:
    chunks = variable.chunks or (*(1 for _ in variable.shape[1:]), *variable.shape[-1:])
    return replace(
        variable, shape=variable.shape[::-1], load=lambda: variable.load().T, chunks=chunks[::-1]
    )


def _load(location: Location, name: str) -> NDArray:
    from scipy.io import loadmat

    with location.open() as stream:
        return loadmat(stream, variable_names=[name])[name]


def _load_as(location: Location, name: str, dtype: np.dtype[Any]) -> NDArray:
    if np.iscomplexobj(values := _load(location, name)):
        raise InputError(f"{name} in {location} holds complex numbers.")
    return values.astype(dtype, copy=False)


def _fields(path: str, value: Any) -> Iterator[tuple[str, NDArray]]:
    """The numeric arrays in a struct, at any depth. An array of structs is numbered from 1."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.kind in "iuf":
        yield path, value
    elif value.dtype.names:
        for number, struct in enumerate(value.ravel("F"), 1):
            stem = path if value.size == 1 else f"{path}_{number}"
            for name in value.dtype.names:
                yield from _fields(f"{stem}/{name}", struct[name])


def _fold_of(table: Variable, variables: dict[str, Variable]) -> _Fold | None:
    if len(table.shape) != 2 or table.size == 1:
        return None
    for group in (table.group, ""):
        for pair, order in _SIZE_NAMES.items():
            sides = [variables.get(posixpath.join(group, name)) for name in pair]
            stated = [v.load().item() for v in sides if v is not None and v.size == 1]
            size = [int(side) for side in stated if math.isfinite(side)]
            if len(size) == 2 and math.prod(size) in table.shape:
                is_pixels_first = table.shape[1] != math.prod(size)
                return _Fold((table.shape[int(is_pixels_first)], *size), order, is_pixels_first)
    return None


NPY = Reader(lambda location, head: head.startswith(NPY_SIGNATURE), read_npy)
MATLAB = Reader(lambda location, head: head.startswith(MATLAB_SIGNATURE), read_matlab)
