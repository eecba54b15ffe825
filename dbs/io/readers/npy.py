"""NumPy's .npy."""

import numpy as np

from dbs.errors import InputError
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.raw import RawSource
from dbs.io.readers.shared.variables import Axes, Variable, interpret, reversed_axes
from dbs.io.storage.location import Location

SIGNATURE = b"\x93NUMPY"


def read(location: Location, hints: Hints) -> StoredScene:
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

    def make_source(scene: Variable, axes: Axes) -> RawSource:
        source = RawSource(
            location, scene.sizes(axes), dtype, reversed_axes(axes) if is_fortran else axes, offset
        )
        source.check_size(location.size())
        return source

    return interpret(
        location, {"": Variable("", shape, dtype, lambda: load(location))}, hints, make_source
    )


def load(location: Location) -> np.ndarray:
    with location.open() as file:
        return np.load(file, allow_pickle=False)


READER = Reader(lambda location, head: head.startswith(SIGNATURE), read)
