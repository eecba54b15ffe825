"""HDF5 and NetCDF-4 that follow CF's conventions, as AVIRIS's do, or none."""

from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.hdf5_files import (
    Hdf5Source,
    attributes_of,
    is_hdf5,
    list_variables,
    open_file,
)
from dbs.io.readers.shared.variables import interpret
from dbs.io.storage.location import Location


def read(location: Location, hints: Hints) -> StoredScene:
    with open_file(location) as file:
        return interpret(
            location,
            list_variables(file),
            hints,
            lambda scene, axes: Hdf5Source.of(location, file[scene.name], axes),
            attributes_of(file),
        )


READER = Reader(lambda location, head: is_hdf5(head), read, order=1)
