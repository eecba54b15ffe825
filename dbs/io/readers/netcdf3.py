"""Classic NetCDF."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.hdf5_files import plain
from dbs.io.readers.shared.variables import Axes, Variable, interpret, read_window
from dbs.io.storage.location import Location


@dataclass(frozen=True)
class ClassicSource:
    location: Location
    name: str
    axes: Axes
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]

    @property
    def block(self) -> tuple[int, int]:
        return 1, self.shape[2]

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        with _open(self.location) as file:
            window = read_window(file.variables[self.name].data, self.axes, bands, rows, columns)
        return window.view(self.dtype)


def read(location: Location, hints: Hints) -> StoredScene:
    def make_source(scene: Variable, axes: Axes) -> ClassicSource:
        # The format has no unsigned types; an attribute says when one is meant.
        is_unsigned = str(scene.attributes.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"{'u' if is_unsigned else scene.dtype.kind}{scene.dtype.itemsize}")
        return ClassicSource(location, scene.name, axes, scene.sizes(axes), dtype)

    with _open(location) as file:
        variables = {name: _variable(name, member) for name, member in file.variables.items()}
    stored = interpret(location, variables, hints, make_source)
    if stored.nodata is not None and stored.source.dtype.kind == "u":
        stored = replace(
            stored, nodata=np.asarray(stored.nodata).astype(stored.source.dtype).item()
        )
    return replace(stored, loads_whole=not location.is_local)


def _open(location: Location) -> Any:
    from scipy.io import netcdf_file

    return netcdf_file(location.url if location.is_local else location.open())


def _variable(name: str, member: Any) -> Variable:
    # Copied now, as nothing may refer to the mapped file once it is closed.
    values = (
        member.data.astype(member.data.dtype.newbyteorder("="))
        if member.data.ndim < 2
        else np.empty(0)
    )
    attributes = {key: plain(value) for key, value in member._attributes.items()}
    return Variable(
        name, member.shape, member.data.dtype, values.copy, member.dimensions, attributes
    )


READER = Reader(lambda location, head: head.startswith((b"CDF\1", b"CDF\2")), read)
