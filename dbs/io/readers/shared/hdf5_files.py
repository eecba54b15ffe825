"""What the readers of HDF5-based formats share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from dbs.arrays import Array
from dbs.errors import require
from dbs.io.readers.shared.variables import Axes, Variable, read_window
from dbs.io.storage.location import Location

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# netCDF stores each dimension that has no coordinate as an array of zeros with this name.
_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"


@dataclass(frozen=True)
class Hdf5Source:
    location: Location
    name: str
    axes: Axes
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    block: tuple[int, int]

    @classmethod
    def of(cls, location: Location, dataset: Any, axes: Axes) -> Self:
        bands, rows, columns = (dataset.shape[axis] for axis in axes)
        block = (1, columns) if axes[1] < axes[2] else (rows, 1)
        if dataset.chunks:
            block = dataset.chunks[axes[1]], dataset.chunks[axes[2]]
        dtype = dataset.dtype.newbyteorder("=")
        return cls(location, dataset.name, axes, (bands, rows, columns), dtype, block)

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        with open_file(self.location) as file:
            return read_window(file[self.name], self.axes, bands, rows, columns)


def is_hdf5(head: bytes) -> bool:
    return _SIGNATURE in (head[:8], head[512:520])


@contextmanager
def open_file(location: Location) -> Iterator[Any]:
    h5py = require("h5py", "hdf5", f"Reading {location}")
    if location.is_local:
        with h5py.File(location.url, "r") as file:
            yield file
    else:
        with location.open() as stream, h5py.File(stream, "r") as file:
            yield file


def holds(location: Location, head: bytes, *paths: str) -> bool:
    """Whether this is an HDF5 file with any of these members."""
    if not is_hdf5(head):
        return False
    with open_file(location) as file:
        return any(path in file for path in paths)


def list_variables(file: Any) -> dict[str, Variable]:
    """Every array of an open file; they can be loaded for as long as it stays open."""
    variables = {}

    def visit(name: str, member: Any) -> None:
        if getattr(member, "shape", None) is None:
            return
        attributes = attributes_of(member)
        if not str(attributes.get("NAME")).startswith(_PLACEHOLDER):
            load = partial(member.__getitem__, ())
            variables[name] = Variable(
                name, member.shape, member.dtype, load, _dimensions(member), attributes
            )

    file.visititems(visit)
    return variables


def attributes_of(member: Any) -> dict[str, Any]:
    return {name: plain(member.attrs[name]) for name in member.attrs if not name.endswith("_LIST")}


def plain(value: Any) -> Any:
    """Text for bytes, and a scalar for an array of one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _dimensions(dataset: Any) -> tuple[str, ...] | None:
    if dataset.ndim != 3:
        return None
    names = tuple(d[0].name.rpartition("/")[2] if len(d) else d.label for d in dataset.dims)
    return names if all(names) else None
