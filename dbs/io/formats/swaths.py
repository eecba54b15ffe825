"""EMIT, AVIRIS-3 and -5: raw swaths, placed on a map by a table of each pixel's line and sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS

from dbs.errors import InputError
from dbs.io.formats.base import Hints, Reader, StoredScene
from dbs.io.formats.containers import grid_of, interpret, on_grid
from dbs.io.formats.netcdf import attributes_of, hdf5_holds, list_variables, open_hdf5, opener_of
from dbs.scene.grid import Grid
from dbs.scene.nodata import storable_nodata
from dbs.scene.scene_search import find_scene
from dbs.scene.source import Source, with_nodata
from dbs.scene.variables import Variable
from dbs.storage.location import Location

_FILL = -9999
_BLOCK = (128, 128)


_EMIT_SPECTRA = ("reflectance", "radiance")
_EMIT_LINES, _EMIT_SAMPLES = "location/glt_y", "location/glt_x"


_AVIRIS_LINES, _AVIRIS_SAMPLES = "geolocation_lookup_table/line", "geolocation_lookup_table/sample"
_MAP_DIMENSIONS = ("northing", "easting")


@dataclass(frozen=True)
class LookedUpSource:
    swath: Source
    location: Location
    tables: tuple[str, str]  #: of lines and of samples, from 1
    #: Whether a negative entry names a neighbour that fills a gap; if not, it is outside.
    has_infill: bool
    shape: tuple[int, int, int]
    fill: Any
    block: tuple[int, int] = _BLOCK

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.swath.dtype

    @property
    def chunk(self) -> tuple[int, int, int]:
        """A block of the map is placed from a larger part of the swath."""
        return self.shape[0], *self.block

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        with open_hdf5(self.location) as file:
            window = slice(rows.start, rows.stop), slice(columns.start, columns.stop)
            entries = np.nan_to_num([file[name][window] for name in self.tables]).astype(int)
        y, x = (np.abs(entries) if self.has_infill else entries) - 1
        placed = np.full((*y.shape, len(bands)), self.fill, self.dtype)
        _, height, width = self.swath.shape
        if (is_inside := (y >= 0) & (x >= 0) & (y < height) & (x < width)).any():
            y, x = y[is_inside], x[is_inside]
            part = self.swath.read(bands, range(y.min(), y.max() + 1), range(x.min(), x.max() + 1))
            placed[is_inside] = part.transpose(1, 2, 0)[y - y.min(), x - x.min()]
        return placed.transpose(2, 0, 1)

    def with_nodata(self, nodata: Any) -> "LookedUpSource":
        fill = self.fill if nodata is None else nodata
        return replace(self, swath=with_nodata(self.swath, nodata), fill=fill)


def with_usual_fill(variables: dict[str, Variable]) -> dict[str, Variable]:
    """JPL's and Planet's products fill with -9999, whether or not they say so."""
    return {
        name: v
        if "_FillValue" in v.attributes or v.dtype.kind not in "if" or v.dtype.itemsize == 1
        else replace(v, fill=_FILL)
        for name, v in variables.items()
    }


def place_swath(
    swath: StoredScene, lines: Variable, samples: Variable, grid: Grid, *, has_infill: bool
) -> StoredScene:
    dtype, provenance = swath.source.dtype, swath.provenance
    if (fill := swath.nodata) is None:
        fill = storable_nodata(_FILL, dtype) or np.iinfo(dtype).max
        provenance = provenance | {"nodata": "dbs, for pixels outside the swath"}
    shape = swath.source.shape[0], lines.shape[0], lines.shape[1]
    tables = lines.name, samples.name
    source = LookedUpSource(swath.source, swath.files[0], tables, has_infill, shape, fill)
    placed = replace(swath, source=source, mask=None, nodata=fill, provenance=provenance)
    return on_grid(placed, grid)


def read_emit(location: Location, hints: Hints) -> StoredScene:
    with open_hdf5(location) as file:
        attributes, variables = attributes_of(file), with_usual_fill(list_variables(file))
        name = hints.variable or next((name for name in _EMIT_SPECTRA if name in variables), None)
        if name is None:
            scenes = ", ".join(name for name, v in variables.items() if len(v.shape) == 3)
            raise InputError(
                f"{location} is an EMIT product with no reflectance or radiance; "
                f"to read another array, name it with `variable=`: {scenes}."
            )
        hints = replace(hints, variable=name)
        swath = interpret(location, variables, hints, opener_of(location))
    crs = CRS.from_user_input(attributes.get("spatial_ref", "EPSG:4326"))
    grid = Grid(crs, Affine.from_gdal(*map(float, attributes["geotransform"])))
    return place_swath(
        swath, variables[_EMIT_LINES], variables[_EMIT_SAMPLES], grid, has_infill=False
    )


def read_aviris(location: Location, hints: Hints) -> StoredScene:
    with open_hdf5(location) as file:
        variables = with_usual_fill(list_variables(file))
        lines, samples = variables.pop(_AVIRIS_LINES), variables.pop(_AVIRIS_SAMPLES)
        first = find_scene(location, variables.values(), hints.variable).first
        if hints.band_axis is None and first.dimensions is None:
            hints = replace(hints, band_axis=0)
        stored = interpret(location, variables, hints, opener_of(location))
        table = replace(
            lines,
            dimensions=lines.dimensions or _MAP_DIMENSIONS,
            attributes={"grid_mapping": "transverse_mercator", **lines.attributes},
        )
        grid = grid_of(table, variables.values())
    if _is_mapped(first, stored.source.shape[1:], lines):
        return on_grid(stored, grid)
    return place_swath(stored, lines, samples, grid, has_infill=True)


def _is_mapped(scene: Variable, size: tuple[int, ...], table: Variable) -> bool:
    """A product that has been placed already may still carry its table."""
    is_named = scene.dimensions and table.dimensions
    shares_axes = not is_named or set(table.dimensions or ()) <= set(scene.dimensions or ())
    return size == table.shape and shares_axes


EMIT = Reader(lambda location, head: hdf5_holds(location, head, _EMIT_LINES), read_emit)
AVIRIS = Reader(lambda location, head: hdf5_holds(location, head, _AVIRIS_LINES), read_aviris)
