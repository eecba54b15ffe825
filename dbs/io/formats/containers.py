"""The scene among the named arrays of a container file, and windows of it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from rasterio.crs import CRS

from dbs.io.formats.band_axis import find_axes
from dbs.io.formats.base import Hints, StoredScene
from dbs.io.formats.stacks import FlippedSource, PhysicalSource
from dbs.scene.axes import (
    DIMENSIONS,
    NO_AXIS,
    WAVELENGTH_NAMES,
    Axes,
    geolocation_role,
)
from dbs.scene.band_metadata import BandMetadata, band_coordinates, first_with
from dbs.scene.bands import BandTable, check_band_count
from dbs.scene.find_place import find_place
from dbs.scene.from_xarray import standardise
from dbs.scene.grid import Grid
from dbs.scene.nodata import NodataRule, common_nodata, packing_of
from dbs.scene.place import GEOLOCATION, Place
from dbs.scene.scene import MASK_COORDINATE, SELECTION_ATTRIBUTE
from dbs.scene.scene_search import SceneVariables, find_layer, find_scene
from dbs.scene.source import Source
from dbs.scene.table import TABLE_ATTRIBUTE, Table
from dbs.scene.variables import Variable, unit_of
from dbs.storage.location import Location

#: Given a variable's name and axes, and the bands, rows and columns that are wanted.
ReadWindow = Callable[[str, Axes, NDArray, range, range], NDArray]
#: Opens the file. It travels to workers, so it holds a path.
Opener = Callable[[], AbstractContextManager[ReadWindow]]


class VariableBands(NamedTuple):
    name: str
    axes: Axes
    bands: range  #: its place in the scene
    rule: NodataRule


@dataclass(frozen=True)
class ContainerSource:
    """The bands of one or more variables, one after another, with one dtype and one nodata."""

    open: Opener
    parts: tuple[VariableBands, ...]
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    block: tuple[int, int]
    chunk: tuple[int, int, int] | None
    nodata: Any

    @classmethod
    def of(cls, opener: Opener, members: Sequence[tuple[Variable, Axes]]) -> Self:
        parts, count = [], 0
        for variable, axes in members:
            bands = range(count, count := count + variable.sizes(axes)[0])
            rule = NodataRule.of(variable.dtype, variable.attributes, variable.fill)
            parts.append(VariableBands(variable.name, axes, bands, rule))
        dtype, nodata = common_nodata([part.rule for part in parts])
        first, axes = members[0]
        _, rows, columns = first.sizes(axes)
        block = (1, columns) if axes[1] < axes[2] else (rows, 1)
        chunk = None
        if first.chunks:
            block = first.chunks[axes[1]], first.chunks[axes[2]]
            chunk = 1 if axes[0] == NO_AXIS else first.chunks[axes[0]], *block
        return cls(opener, tuple(parts), (count, rows, columns), dtype, block, chunk, nodata)

    @property
    def provenance(self) -> dict[str, str]:
        origins = dict.fromkeys(origin for part in self.parts for origin in part.rule.origins)
        return {} if self.nodata is None else {"nodata": " and ".join(origins)}

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        windows = []
        with self.open() as read:
            for name, axes, span, rule in self.parts:
                if len(wanted := bands[(bands >= span.start) & (bands < span.stop)]):
                    stored = read(name, axes, wanted - span.start, rows, columns)
                    windows.append(rule.decode(stored, self.dtype, self.nodata))
        return windows[0] if len(windows) == 1 else np.concatenate(windows)

    def with_nodata(self, nodata: Any) -> Self:
        parts = (part._replace(rule=NodataRule(part.rule.dtype)) for part in self.parts)
        return replace(self, parts=tuple(parts))


def loading_whole(stored: StoredScene) -> StoredScene:
    """For a container of which any part costs as much to read as all."""
    source = stored.source
    if isinstance(source, ContainerSource):
        source = replace(source, chunk=source.shape)
    return replace(stored, source=source, loads_whole=True)


def interpret(
    location: Location, variables: Mapping[str, Variable], hints: Hints, opener: Opener
) -> StoredScene:
    """The scene in a file that follows CF's conventions, or none."""
    if hints.is_layer:
        scene = find_layer(location, variables.values(), hints.variable)
    else:
        scene = find_scene(location, variables.values(), hints.variable)
    first = scene.first
    if scene.is_cube:
        members = [(first, find_axes(location, first, scene.others, hints))]
    else:
        members = [(layer, layer.layer_axes) for layer in scene.members]
    source, axes = ContainerSource.of(opener, members), members[0][1]
    check_band_count(count := source.shape[0])
    metadata = scene.band_metadata(count) + (_calibration(first, count) if scene.is_cube else [])
    described = _describe(scene, axes, count, metadata)
    bands, place = BandTable.of(described), find_place(described)
    if hints.is_layer and place.grid.crs is None and _is_in_degrees(scene, axes):
        place = replace(place, grid=replace(place.grid, crs=CRS.from_epsg(4326)))
    is_mapped = place.grid.crs is not None and place.grid.transform is not None
    # GDAL writes NetCDF from the bottom up, also where no coordinate says so.
    is_upside_down = "GDAL" in first.inherited and place.grid.transform is None and not place.parts
    return StoredScene(
        source=FlippedSource(source) if is_upside_down else source,
        bands=bands,
        files=(location,),
        place=place,
        geolocation=None if is_mapped else geolocation_of(scene, axes, opener),
        mask=_mask_of(scene, axes, opener),
        nodata=source.nodata,
        attributes={
            n: first.attributes[n] for n in ("units", SELECTION_ATTRIBUTE) if n in first.attributes
        },
        provenance=_provenance(bands, metadata) | source.provenance,
        table=_table(first, variables, source.shape),
    )


def on_grid(stored: StoredScene, grid: Grid) -> StoredScene:
    """For a product that states its grid in a way of its own."""
    return replace(stored, place=Place(grid), geolocation=None)


def geolocation_of(scene: SceneVariables, axes: Axes, opener: Opener) -> Source | None:
    images = sorted(scene.per_pixel(axes), key=lambda pair: not scene.is_coordinate(pair[0]))
    found = {geolocation_role(v.short_name, v.attributes): (v, own) for v, own in images[::-1]}
    if not found.keys() >= GEOLOCATION.keys():
        return None
    members = [found[role] for role in GEOLOCATION]
    source = ContainerSource.of(opener, members)
    scale, offset = zip(*(packing_of(variable.attributes) for variable, _ in members), strict=True)
    return PhysicalSource(source, source.nodata, scale, offset)


def _is_in_degrees(scene: SceneVariables, axes: Axes) -> bool:
    name = scene.first.dimensions and scene.first.dimensions[axes[2]]
    return any(
        v.short_name == name and str(unit_of(v.attributes)).startswith("degree")
        for v in scene.others
    )


def _mask_of(scene: SceneVariables, axes: Axes, opener: Opener) -> Source | None:
    for image, own in scene.per_pixel(axes):
        if image.short_name == MASK_COORDINATE and scene.is_coordinate(image):
            return ContainerSource.of(opener, [(image, own)])
    return None


def _table(
    scene: Variable, variables: Mapping[str, Variable], shape: tuple[int, int, int]
) -> Table | None:
    if TABLE_ATTRIBUTE not in scene.attributes or shape[2] != 1:
        return None
    arrays = {v.short_name: v.load() for v in variables.values() if v.shape == shape[1:2]}
    return Table.restored(scene.attributes[TABLE_ATTRIBUTE], arrays, shape[1])


def grid_of(layer: Variable, variables: Iterable[Variable]) -> Grid:
    scene = SceneVariables.among([layer], variables)
    return find_place(_describe(scene, layer.layer_axes, 1, [])).grid


def _calibration(cube: Variable, count: int) -> list[BandMetadata]:
    return [
        BandMetadata(
            **{column: np.full(count, cube.attributes[name], float)}, origin=f"the attribute {name}"
        )
        for column, name in (("scale", "scale_factor"), ("offset", "add_offset"))
        if name in cube.attributes
    ]


def _provenance(bands: BandTable, metadata: list[BandMetadata]) -> dict[str, str]:
    origins = {}
    if bands.wavelength is not None:
        listed = first_with("wavelength", metadata)
        origins["wavelengths"] = listed.origin if listed else "the band dimension's coordinate"
    if calibration := first_with("scale", metadata) or first_with("offset", metadata):
        origins["scale"] = calibration.origin
    return origins


def _describe(
    scene: SceneVariables, axes: Axes, count: int, metadata: list[BandMetadata]
) -> xr.DataArray:
    """A DataArray with the scene's coordinates, and no pixels behind it."""
    first = scene.first
    shape = count, *first.sizes(axes)[1:]
    coordinates = band_coordinates(metadata) | scene.grid_coordinates()
    for role, axis, size in zip(DIMENSIONS, axes, shape, strict=True):
        name = first.dimensions[axis] if first.dimensions and axis != NO_AXIS else None
        labels = next(
            (v for v in scene.others if v.short_name == name and v.shape == (size,)), None
        )
        if labels is not None and str(name).lower() not in WAVELENGTH_NAMES:
            unit = unit_of(labels.attributes)
            coordinates[role] = (role, labels.load(), {"units": unit} if unit else {})
    pixels = np.broadcast_to(np.zeros((), first.dtype), shape)
    return standardise(
        xr.DataArray(pixels, coordinates, DIMENSIONS, attrs=scene.place_attributes())
    )


def reversed_axes(axes: Axes, count: int) -> Axes:
    """The same axes of an array with `count`, in a file that stores it column-major."""
    band, y, x = (axis if axis == NO_AXIS else count - 1 - axis for axis in axes)
    return band, y, x


def ranks_of(axes: Axes) -> Axes:
    """The same axes, once all others are gone."""
    band, y, x = map(sorted(axes).index, axes)
    return band, y, x


def index_of(array: Any, axes: Axes, bands: Any, rows: range, columns: range) -> tuple[Any, ...]:
    """The index of a window; it removes spare axes of length one."""
    spans = bands, slice(rows.start, rows.stop), slice(columns.start, columns.stop)
    wanted = dict(zip(axes, spans, strict=True))
    return tuple(wanted.get(axis, 0) for axis in range(len(array.shape)))


def read_window(array: Any, axes: Axes, bands: NDArray, rows: range, columns: range) -> NDArray:
    """A (band, y, x) window of anything that takes slices, in native byte order."""
    first, last = int(bands[0]), int(bands[-1])
    window = np.asarray(array[index_of(array, axes, slice(first, last + 1), rows, columns)])
    window = (window[None] if axes[0] == NO_AXIS else window).transpose(ranks_of(axes))
    native, is_band_last = window.dtype.newbyteorder("="), axes[0] == max(axes)
    # Copied along the stored order. A view of an array would tie the tile to a mapped file.
    if len(bands) == len(window):
        order: Any = "K" if is_band_last else "C"
        return window.astype(native, order=order, copy=isinstance(array, np.ndarray))
    if is_band_last:
        return (
            window.transpose(1, 2, 0)[:, :, bands - first]
            .astype(native, order="C")
            .transpose(2, 0, 1)
        )
    return window[bands - first].astype(native, order="C", copy=False)
