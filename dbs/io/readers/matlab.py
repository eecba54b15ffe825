"""MATLAB files: version 5 to 7.2, which load whole, and 7.3, which is HDF5."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.hdf5_files import Hdf5Source, is_hdf5, list_variables, open_file
from dbs.io.readers.shared.variables import Axes, Variable, interpret, read_window, reversed_axes
from dbs.io.storage.location import Location
from dbs.scene.source import Source

SIGNATURE = b"MATLAB"

_DTYPES = {"double": "f8", "single": "f4", "logical": "u1"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
# Unmixing data sets keep a scene as bands × pixels, with its size in one of these pairs.
_SIZE_NAMES = (("nRow", "nCol"), ("lines", "cols"), ("rows", "cols"), ("H", "W"))


@dataclass(frozen=True)
class WholeVariable:
    location: Location
    name: str
    folded_shape: tuple[int, ...]
    axes: Axes
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    @property
    def block(self) -> tuple[int, int]:
        return self.shape[1:]

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        with variables_of(self.location) as variables:
            scene = variables[self.name].load().reshape(self.folded_shape, order="F")
        return read_window(scene, self.axes, bands, rows, columns)


def read(location: Location, hints: Hints) -> StoredScene:
    is_lazy = is_hdf5(location.head(1024))
    with variables_of(location) as variables:

        def make_source(scene: Variable, axes: Axes) -> Source:
            if is_lazy and scene is variables[scene.name]:
                with open_file(location) as file:
                    return Hdf5Source.of(location, file[scene.name], reversed_axes(axes))
            return WholeVariable(
                location, scene.name, scene.shape, axes, scene.sizes(axes), scene.dtype
            )

        stored = interpret(location, _with_tables_folded(variables), hints, make_source)
    return replace(stored, loads_whole=isinstance(stored.source, WholeVariable))


@contextmanager
def variables_of(location: Location) -> Iterator[dict[str, Variable]]:
    """The numeric variables, with their axes in MATLAB's order."""
    if is_hdf5(location.head(1024)):
        with open_file(location) as file:
            yield {
                name: replace(v, shape=v.shape[::-1], load=partial(_transposed, v))
                for name, v in list_variables(file).items()
                if not name.startswith("#") and v.attributes.get("MATLAB_class") != "char"
            }
        return
    from scipy.io import whosmat

    with location.open() as stream:
        listed = whosmat(stream)
    yield {
        name: Variable(name, shape, dtype, partial(_load, location, name, dtype))
        for name, shape, kind in listed
        if kind in _DTYPES and (dtype := np.dtype(_DTYPES[kind])).itemsize
    }


def _transposed(variable: Variable) -> Array:
    return variable.load().T


def _load(location: Location, name: str, dtype: np.dtype[Any]) -> Array:
    from scipy.io import loadmat

    with location.open() as stream:
        values = loadmat(stream, variable_names=[name])[name]
    if np.iscomplexobj(values):
        raise InputError(f"{name} in {location} holds complex numbers.")
    return values.astype(dtype, copy=False)


def _with_tables_folded(variables: dict[str, Variable]) -> dict[str, Variable]:
    scalars = {name: variable for name, variable in variables.items() if variable.size == 1}
    pair = next((pair for pair in _SIZE_NAMES if set(pair) <= set(scalars)), None)
    if pair is None:
        return variables
    size = tuple(int(scalars[name].load().item()) for name in pair)
    return variables | {
        name: replace(v, shape=(v.shape[0], *size), dimensions=("band", "y", "x"))
        for name, v in variables.items()
        if len(v.shape) == 2 and v.shape[1] == math.prod(size)
    }


READER = Reader(lambda location, head: head.startswith(SIGNATURE), read)
