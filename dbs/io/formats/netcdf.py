"""HDF5 and NetCDF, with CF's conventions or none; and what products in HDF5 share."""

import gc
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from dbs.errors import require
from dbs.io.formats.base import Hints, Reader, StoredScene
from dbs.io.formats.containers import Opener, ReadWindow, interpret, loading_whole, read_window
from dbs.io.formats.hdf5_chunks import read_chunks
from dbs.scene.nodata import default_fill
from dbs.scene.variables import Variable
from dbs.storage.location import Location

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# netCDF stores each dimension that has no coordinate as an array of zeros with this name.
_PLACEHOLDER = "This is a netCDF dimension but not a netCDF variable"


_collector_lock = threading.Lock()
#: An entry per block that is running: whether the collector was on before the first of them.
_collector_was_on: list[bool] = []


def read_hdf5(location: Location, hints: Hints) -> StoredScene:
    with open_hdf5(location) as file:
        return interpret(location, _for(hints, list_variables(file)), hints, opener_of(location))


def _for(hints: Hints, variables: dict[str, Variable]) -> dict[str, Variable]:
    """In a mask or labels, a format's fill such as 1 or 65535 is as likely meant as any value."""
    return {
        name: replace(v, fill=None)
        if hints.is_layer and v.dtype.kind in "iu" and (v.fill or 0) > 0
        else v
        for name, v in variables.items()
    }


def is_hdf5(head: bytes) -> bool:
    return _SIGNATURE in (head[:8], head[512:520])


@contextmanager
def open_hdf5(location: Location) -> Iterator[Any]:
    h5py = require("h5py", "hdf5", f"Reading {location}")
    if location.is_local:
        with h5py.File(location.url, "r") as file:
            yield file
    else:
        with collector_paused(), location.open() as stream, h5py.File(stream, "r") as file:
            yield file


def opener_of(location: Location) -> Opener:
    return partial(_hdf5_windows, location)


def hdf5_holds(location: Location, head: bytes, *paths: str) -> bool:
    """Whether this is an HDF5 file with any of these members."""
    if not is_hdf5(head):
        return False
    with open_hdf5(location) as file:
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
                name=name,
                shape=member.shape,
                dtype=member.dtype,
                load=partial(member.__getitem__, ()),
                dimensions=_dimensions(member),
                attributes=attributes,
                inherited=group_attributes(name.rpartition("/")[0]),
                chunks=member.chunks,
                fill=_fill(member, attributes),
            )

    file.visititems(visit)
    return variables


def attributes_of(member: Any) -> dict[str, Any]:
    return {
        name: plain_attribute(member.attrs[name])
        for name in member.attrs
        if not name.endswith("_LIST")
    }


def plain_attribute(value: Any) -> Any:
    """Text for bytes, and a scalar for an array of one."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else value


@contextmanager
def _hdf5_windows(location: Location) -> Iterator[ReadWindow]:
    with open_hdf5(location) as file:
        yield lambda name, *window: read_chunks(file[name], *window)


def _fill(dataset: Any, attributes: dict[str, Any]) -> Any:
    if dataset.dtype.kind not in "iuf" or "_FillValue" in attributes:
        return None
    from h5py.h5d import FILL_VALUE_UNDEFINED

    is_defined = dataset.id.get_create_plist().fill_value_defined() != FILL_VALUE_UNDEFINED
    fill = dataset.fillvalue if is_defined else 0
    if "DIMENSION_LIST" in dataset.attrs and not fill:
        return default_fill(dataset.dtype, attributes)
    # Zero is only HDF5's default, and netCDF's own for bytes is a common measurement.
    return fill if fill and dataset.dtype.itemsize > 1 else None


def _dimensions(dataset: Any) -> tuple[str, ...] | None:
    if dataset.ndim == 1 and dataset.is_scale:
        return (dataset.name.rpartition("/")[2],)
    if not dataset.ndim or dataset.is_scale:
        return None
    names = tuple((d[0].name or "").rpartition("/")[2] if len(d) else d.label for d in dataset.dims)
    return names if any(names) else None


@contextmanager
def collector_paused() -> Iterator[None]:
    """Keep Python's cycle collector from running while h5py waits for the network.

    h5py holds one lock for the whole process as it reads. If the collector then ran in fsspec's I/O
    thread and met an old h5py object, it would wait for that lock, and the read for it, for ever.
    Of blocks that overlap in several threads, the last leaves the collector as it was found.
    """
    with _collector_lock:
        _collector_was_on.append(_collector_was_on[0] if _collector_was_on else gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _collector_lock:
            if _collector_was_on.pop() and not _collector_was_on:
                gc.enable()


def read_classic(location: Location, hints: Hints) -> StoredScene:
    with _open_classic(location) as file:
        inherited = _classic_attributes(file)
        variables = {
            n: _classic_variable(n, member, inherited) for n, member in file.variables.items()
        }
    stored = interpret(location, _for(hints, variables), hints, partial(_classic_windows, location))
    return stored if location.is_local else loading_whole(stored)


def _open_classic(location: Location) -> Any:
    from scipy.io import netcdf_file

    file = netcdf_file.__new__(netcdf_file)
    try:
        file.__init__(location.url if location.is_local else location.open())
    except Exception as error:
        # A half-read file can be unmapped only once the traceback has let go of its arrays.
        traceback.clear_frames(error.__traceback__)
        file.close()
        raise
    return file


@contextmanager
def _classic_windows(location: Location) -> Iterator[ReadWindow]:
    with _open_classic(location) as file:
        yield lambda name, *window: read_window(file.variables[name].data, *window)


def _classic_attributes(member: Any) -> dict[str, Any]:
    return {key: plain_attribute(value) for key, value in member._attributes.items()}


def _classic_variable(name: str, member: Any, inherited: dict[str, Any]) -> Variable:
    dtype, attributes = member.data.dtype, _classic_attributes(member)
    # Copied now, as nothing may refer to the mapped file once it is closed.
    is_vector = member.data.size == max(member.shape, default=1)
    values = member.data.astype(dtype.newbyteorder("=")) if is_vector else np.empty(0)
    fill = default_fill(dtype, attributes)
    return Variable(
        name=name,
        shape=member.shape,
        dtype=dtype,
        load=values.copy,
        dimensions=member.dimensions,
        attributes=attributes,
        inherited=inherited,
        fill=fill,
    )


HDF5 = Reader(lambda location, head: is_hdf5(head), read_hdf5)
CLASSIC = Reader(lambda location, head: head.startswith((b"CDF\1", b"CDF\2")), read_classic)
