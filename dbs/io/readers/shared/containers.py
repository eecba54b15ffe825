"""Find the scene, and what describes it, among the named arrays of a container file."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from dbs.io.readers.interface import Hints, StoredScene
from dbs.io.readers.shared.band_axis import find_axes
from dbs.io.readers.shared.variables import ContainerSource, Opener
from dbs.io.storage.location import Location
from dbs.scene.axes import DIMENSIONS, NO_AXIS, WAVELENGTH_NAMES, Axes
from dbs.scene.band_variables import columns_of_layers
from dbs.scene.bands import BandTable, check_band_count
from dbs.scene.candidates import pick_scene
from dbs.scene.dimensions import standardise
from dbs.scene.grid import GRID_MAPPING, Grid, compose
from dbs.scene.scene import SELECTION_ATTRIBUTE
from dbs.scene.table import TABLE_ATTRIBUTE, Table
from dbs.scene.variables import (
    Column,
    Variable,
    band_coordinates,
    find_columns,
    neighbours,
    unit_of,
)


def interpret(
    location: Location, variables: Mapping[str, Variable], hints: Hints, opener: Opener
) -> StoredScene:
    """The scene in a file that follows CF's conventions, or none."""
    scene = pick_scene(location, variables.values(), hints.variable)
    first, others = scene.members[0], neighbours(scene.members, variables.values())
    if scene.is_cube:
        members = [(first, find_axes(location, first, others, hints.band_axis))]
    else:
        members = [(layer, layer.layer_axes) for layer in scene.members]
    source, axes = ContainerSource.of(opener, members), members[0][1]
    check_band_count(count := source.shape[0])
    columns = find_columns(first, others, count)
    if scene.is_cube:
        columns = _calibration(first, count) | columns
    else:
        columns = columns_of_layers(scene.members, columns)
    described = _describe(first, axes, others, count, columns)
    bands = BandTable.of(described)
    return StoredScene(
        source,
        bands,
        (location,),
        _grid(described, first),
        source.nodata,
        attributes={
            n: first.attributes[n] for n in ("units", SELECTION_ATTRIBUTE) if n in first.attributes
        },
        provenance=_provenance(bands, columns) | source.provenance,
        table=_table(first, variables, source.shape),
    )


def _table(
    scene: Variable, variables: Mapping[str, Variable], shape: tuple[int, int, int]
) -> Table | None:
    if TABLE_ATTRIBUTE not in scene.attributes or shape[2] != 1:
        return None
    arrays = {v.short_name: v.load() for v in variables.values() if v.shape == shape[1:2]}
    return Table.restored(scene.attributes[TABLE_ATTRIBUTE], arrays, shape[1])


def grid_of(layer: Variable, others: list[Variable]) -> Grid:
    return _grid(_describe(layer, layer.layer_axes, others, 1, {}), layer)


def _calibration(cube: Variable, count: int) -> dict[str, Column]:
    stated = {"scale": "scale_factor", "offset": "add_offset"}
    return {
        role: Column(np.full(count, cube.attributes[name], float), None, f"the attribute {name}")
        for role, name in stated.items()
        if name in cube.attributes
    }


def _provenance(bands: BandTable, columns: Mapping[str, Column]) -> dict[str, str]:
    found = {}
    if bands.wavelength is not None:
        listed = columns.get("wavelength")
        found["wavelengths"] = listed.origin if listed else "the band dimension's coordinate"
    if calibration := columns.get("scale", columns.get("offset")):
        found["scale"] = calibration.origin
    return found


def _describe(
    scene: Variable, axes: Axes, others: list[Variable], count: int, columns: Mapping[str, Column]
) -> xr.DataArray:
    """A DataArray with the scene's coordinates, and no pixels behind it."""
    shape = count, *scene.sizes(axes)[1:]
    coordinates = band_coordinates(columns)
    for role, axis, size in zip(DIMENSIONS, axes, shape, strict=True):
        name = scene.dimensions[axis] if scene.dimensions and axis != NO_AXIS else None
        labels = next((v for v in others if v.short_name == name and v.shape == (size,)), None)
        if labels is not None and str(name).lower() not in WAVELENGTH_NAMES:
            unit = unit_of(labels.attributes)
            coordinates[role] = (role, labels.load(), {"units": unit} if unit else {})
    for name in (str(scene.attributes.get("grid_mapping")), GRID_MAPPING, "crs"):
        if mapping := next((v for v in others if name in (v.short_name, f"/{v.name}")), None):
            coordinates[GRID_MAPPING] = ((), 0, dict(mapping.attributes))
            break
    pixels = np.broadcast_to(np.zeros((), scene.dtype), shape)
    return standardise(xr.DataArray(pixels, coordinates, DIMENSIONS))


def _grid(described: xr.DataArray, scene: Variable) -> Grid:
    """By CF's conventions, with the gaps filled from GDAL's and GeoZarr's attributes."""
    grid, attributes = Grid.of(described), {**scene.inherited, **scene.attributes}
    if grid.crs is None:
        grid = replace(grid, crs=_crs_in(scene.attributes) or _crs_in(scene.inherited))
    if grid.transform is None and "spatial:transform" in attributes:
        transform = Affine(*attributes["spatial:transform"][:6])
        if attributes.get("spatial:registration") == "node":
            transform = compose(transform, Affine.translation(-0.5, -0.5))
        grid = replace(grid, transform=transform)
    return grid


def _crs_in(attributes: Mapping[str, Any]) -> CRS | None:
    gdal = attributes.get("_CRS")
    stated = [gdal.get("wkt") if isinstance(gdal, dict) else None]
    stated += [attributes.get(f"proj:{form}") for form in ("wkt2", "code", "projjson")]
    return next(map(CRS.from_user_input, filter(None, stated)), None)
