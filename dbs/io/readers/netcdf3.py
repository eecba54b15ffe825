"""Classic NetCDF."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.containers import interpret
from dbs.io.readers.shared.hdf5_files import plain
from dbs.io.readers.shared.variables import ReadWindow, read_window
from dbs.io.storage.location import Location
from dbs.scene.coding import default_fill
from dbs.scene.variables import Variable


def read(location: Location, hints: Hints) -> StoredScene:
    with _open(location) as file:
        inherited = _attributes(file)
        variables = {n: _variable(n, member, inherited) for n, member in file.variables.items()}
    stored = interpret(location, variables, hints, partial(_windows, location))
    return replace(stored, loads_whole=not location.is_local)


def _open(location: Location) -> Any:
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
def _windows(location: Location) -> Iterator[ReadWindow]:
    with _open(location) as file:
        yield lambda name, *window: read_window(file.variables[name].data, *window)


def _attributes(member: Any) -> dict[str, Any]:
    return {key: plain(value) for key, value in member._attributes.items()}


def _variable(name: str, member: Any, inherited: dict[str, Any]) -> Variable:
    dtype, attributes = member.data.dtype, _attributes(member)
    # Copied now, as nothing may refer to the mapped file once it is closed.
    is_vector = member.data.size == max(member.shape, default=1)
    values = member.data.astype(dtype.newbyteorder("=")) if is_vector else np.empty(0)
    fill = default_fill(dtype, attributes)
    return Variable(
        name, member.shape, dtype, values.copy, member.dimensions, attributes, inherited, fill=fill
    )


READER = Reader(lambda location, head: head.startswith((b"CDF\1", b"CDF\2")), read)
