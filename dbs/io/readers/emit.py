"""EMIT: a raw swath in NetCDF, placed on its map grid through the file's lookup table."""

from dataclasses import replace

from affine import Affine
from rasterio.crs import CRS

from dbs.errors import InputError
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.containers import interpret
from dbs.io.readers.shared.hdf5_files import (
    attributes_of,
    holds,
    list_variables,
    open_file,
    opener_of,
)
from dbs.io.readers.shared.lookup_tables import placed, with_usual_fill
from dbs.io.storage.location import Location
from dbs.scene.grid import Grid

_SPECTRA = ("reflectance", "radiance")
_LINES, _SAMPLES = "location/glt_y", "location/glt_x"


def read(location: Location, hints: Hints) -> StoredScene:
    with open_file(location) as file:
        attributes, variables = attributes_of(file), with_usual_fill(list_variables(file))
        name = hints.variable or next((name for name in _SPECTRA if name in variables), None)
        if name is None:
            scenes = ", ".join(name for name, v in variables.items() if len(v.shape) == 3)
            raise InputError(
                f"{location} is an EMIT product with no reflectance or radiance; "
                f"to read another array, name it with --variable: {scenes}."
            )
        hints = replace(hints, variable=name)
        swath = interpret(location, variables, hints, opener_of(location))
    crs = CRS.from_user_input(attributes.get("spatial_ref", "EPSG:4326"))
    grid = Grid(crs, Affine.from_gdal(*map(float, attributes["geotransform"])))
    return placed(swath, variables[_LINES], variables[_SAMPLES], grid, has_infill=False)


READER = Reader(lambda location, head: holds(location, head, _LINES), read)
