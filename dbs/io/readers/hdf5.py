"""HDF5 and NetCDF-4 that follow CF's conventions, as AVIRIS's mapped products do, or none."""

from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.containers import interpret
from dbs.io.readers.shared.hdf5_files import is_hdf5, list_variables, open_file, opener_of
from dbs.io.storage.location import Location


def read(location: Location, hints: Hints) -> StoredScene:
    with open_file(location) as file:
        return interpret(location, list_variables(file), hints, opener_of(location))


READER = Reader(lambda location, head: is_hdf5(head), read, order=1)
