"""What the readers of HDF5-based formats share."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from dbs.errors import require
from dbs.io.readers.shared.collector import collector_paused
from dbs.io.readers.shared.variables import Opener, ReadWindow, read_window
from dbs.io.storage.location import Location
from dbs.scene.coding import default_fill
from dbs.scene.variables import Variable

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# netCDF stores each dimension that has no coordinate as an array of zeros with this name.
_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"


def is_hdf5(head: bytes) -> bool:
    return _SIGNATURE in (head[:8], head[512:520])


@contextmanager
def open_file(location: Location) -> Iterator[Any]:
    h5py = require("h5py", "hdf5", f"Reading {location}")
    if location.is_local:
        with h5py.File(location.url, "r") as file:
            yield file
    else:
        with collector_paused(), location.open() as stream, h5py.File(stream, "r") as file:
            yield file


def opener_of(location: Location) -> Opener:
    return partial(_windows, location)


def holds(location: Location, head: bytes, *paths: str) -> bool:
    """Whether this is an HDF5 file with any of these members."""
    if not is_hdf5(head):
        return False
    with open_file(location) as file:
        return any(path in file for path in paths)


def list_variables(file: Any) -> dict[str, Variable]:
    """Every array of an open file; they can be loaded for as long as it stays open."""
    variables = {}
    group_attributes = cache(lambda name: attributes_of(file) | attributes_of(file[name or "/"]))

    def visit(name: str, member: Any) -> None:
        if getattr(member, "shape", None) is None:
            return
        attributes = attributes_of(member)
        if not str(attributes.get("NAME")).startswith(_PLACEHOLDER):
            variables[name] = Variable(
                name,
                member.shape,
                member.dtype,
                partial(member.__getitem__, ()),
                _dimensions(member),
                attributes,
                group_attributes(name.rpartition("/")[0]),
                member.chunks,
                _fill(member, attributes),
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


@contextmanager
def _windows(location: Location) -> Iterator[ReadWindow]:
    with open_file(location) as file:
        yield lambda name, *window: read_window(file[name], *window)


def _fill(dataset: Any, attributes: dict[str, Any]) -> Any:
    if dataset.dtype.kind not in "iuf" or "_FillValue" in attributes:
        return None
    if "DIMENSION_LIST" in dataset.attrs and not dataset.fillvalue:
        return default_fill(dataset.dtype, attributes)
    # Zero is only HDF5's default, and netCDF's own for bytes is a common measurement.
    return dataset.fillvalue if dataset.fillvalue and dataset.dtype.itemsize > 1 else None


def _dimensions(dataset: Any) -> tuple[str, ...] | None:
    if dataset.ndim == 1 and dataset.is_scale:
        return (dataset.name.rpartition("/")[2],)
    if not dataset.ndim or dataset.is_scale:
        return None
    names = tuple((d[0].name or "").rpartition("/")[2] if len(d) else d.label for d in dataset.dims)
    return names if any(names) else None
