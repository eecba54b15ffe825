"""NumPy's .npy."""

import numpy as np

from dbs.errors import InputError
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.band_axis import find_axes
from dbs.io.readers.shared.raw import RawSource
from dbs.io.readers.shared.variables import ranks_of, reversed_axes
from dbs.io.storage.location import Location
from dbs.scene.bands import BandTable
from dbs.scene.candidates import pick_scene
from dbs.scene.variables import Variable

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
    cube = Variable("", shape, dtype, lambda: load(location))
    pick_scene(location, [cube], hints.variable)  # Refuses what is no cube.
    axes = find_axes(location, cube, [], hints.band_axis)
    order = ranks_of(reversed_axes(axes, len(shape)) if is_fortran else axes)
    source = RawSource(location, cube.sizes(axes), dtype, order, offset)
    source.check_size(location.size())
    return StoredScene(source, BandTable.numbered(source.shape[0]), (location,))


def load(location: Location) -> np.ndarray:
    with location.open() as file:
        return np.load(file, allow_pickle=False)


READER = Reader(lambda location, head: head.startswith(SIGNATURE), read)
