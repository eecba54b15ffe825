"""Planet's Tanager, in HDF-EOS5."""

import re
from typing import Any

from affine import Affine
from rasterio.crs import CRS

from dbs.errors import InputError
from dbs.io.band_tags import NUMBER
from dbs.io.formats.base import Hints, Reader, StoredScene
from dbs.io.formats.containers import interpret, on_grid
from dbs.io.formats.netcdf import hdf5_holds, list_variables, open_hdf5, opener_of, plain_attribute
from dbs.io.formats.swaths import with_usual_fill
from dbs.scene.grid import Grid
from dbs.storage.location import Location

_GRID = "HDFEOS/GRIDS/HYP"
_SCENES = [
    f"{group}/Data Fields/{name}"
    for group in (_GRID, "HDFEOS/SWATHS/HYP")
    for name in ("surface_reflectance", "toa_radiance")
]


def read(location: Location, hints: Hints) -> StoredScene:
    with open_hdf5(location) as file:
        name = hints.variable or next(name for name in _SCENES if name in file)
        variables = with_usual_fill(list_variables(file))
        stored = interpret(location, variables, Hints(name, band_axis=0), opener_of(location))
        if _GRID not in file:
            return stored
        return on_grid(stored, _grid(location, file, *stored.source.shape[1:]))


def _grid(location: Location, file: Any, height: int, width: int) -> Grid:
    text = plain_attribute(file["HDFEOS INFORMATION/StructMetadata.0"][()])

    def corner(name: str) -> tuple[float, float]:
        match = re.search(rf"{name}\s*=\s*\(\s*({NUMBER})\s*,\s*({NUMBER})", text)
        if match is None:
            raise InputError(f"The StructMetadata of {location} does not give {name}.")
        return float(match[1]), float(match[2])

    (left, top), (right, bottom) = corner("UpperLeftPointMtrs"), corner("LowerRightMtrs")
    codes = [
        plain_attribute(m.attrs["epsg_code"]) for m in (file[_GRID], file) if "epsg_code" in m.attrs
    ]
    transform = Affine((right - left) / width, 0, left, 0, (bottom - top) / height, top)
    return Grid(CRS.from_epsg(int(codes[0])) if codes else None, transform)


READER = Reader(lambda location, head: hdf5_holds(location, head, *_SCENES), read)
