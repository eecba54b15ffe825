"""AVIRIS-3 and -5 radiance: a raw swath in NetCDF, placed through the file's lookup table."""

from dataclasses import replace

from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.containers import grid_of, interpret
from dbs.io.readers.shared.hdf5_files import holds, list_variables, open_file, opener_of
from dbs.io.readers.shared.lookup_tables import placed, with_usual_fill
from dbs.io.storage.location import Location
from dbs.scene.candidates import pick_scene
from dbs.scene.variables import Variable, neighbours

_LINES, _SAMPLES = "geolocation_lookup_table/line", "geolocation_lookup_table/sample"
_MAP_DIMENSIONS = ("northing", "easting")


def read(location: Location, hints: Hints) -> StoredScene:
    with open_file(location) as file:
        variables = with_usual_fill(list_variables(file))
        lines, samples = variables.pop(_LINES), variables.pop(_SAMPLES)
        first = pick_scene(location, variables.values(), hints.variable).members[0]
        if hints.band_axis is None and first.dimensions is None:
            hints = replace(hints, band_axis=0)
        stored = interpret(location, variables, hints, opener_of(location))
        table = replace(
            lines,
            dimensions=lines.dimensions or _MAP_DIMENSIONS,
            attributes={"grid_mapping": "transverse_mercator", **lines.attributes},
        )
        grid = grid_of(table, neighbours([table], variables.values()))
    if _is_mapped(first, stored.source.shape[1:], lines):
        return replace(stored, grid=grid)
    return placed(stored, lines, samples, grid, has_infill=True)


def _is_mapped(scene: Variable, size: tuple[int, ...], table: Variable) -> bool:
    """A product that has been placed already may still carry its table."""
    is_named = scene.dimensions and table.dimensions
    shares_axes = not is_named or set(table.dimensions or ()) <= set(scene.dimensions or ())
    return size == table.shape and shares_axes


READER = Reader(lambda location, head: holds(location, head, _LINES), read)
