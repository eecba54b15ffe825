"""Find the scene, and what describes it, among the named arrays of a container file."""

import math
import posixpath
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.readers.interface import Hints, StoredScene
from dbs.io.storage.location import Location
from dbs.scene.bands import BandTable, check_band_count
from dbs.scene.dimensions import WAVELENGTH_NAMES, identify_axes, standardise
from dbs.scene.grid import GRID_MAPPING, Grid
from dbs.scene.scene import SELECTION_ATTRIBUTE
from dbs.scene.source import Source

Axes = tuple[int, int, int]  #: the stored positions of band, y and x

# The scene is plain when it is this many times larger than any other array.
_DOMINANCE = 4
_BAND_COLUMNS = {
    "wavelength": (*WAVELENGTH_NAMES, "wave", "wvls", "centers", "band_centers"),
    "fwhm": ("fwhm", "fwhms"),
    "good": ("good", "bbl", "good_wavelengths"),
    "scale": ("scale",),
    "offset": ("offset",),
    "band_name": ("band_name",),
}
_NODATA_NAMES = ("_fillvalue", "missing_value", "data_ignore_value", "nodata")


@dataclass(frozen=True)
class Variable:
    name: str  #: its path in the file
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Array]
    dimensions: tuple[str, ...] | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def short_name(self) -> str:
        return posixpath.basename(self.name)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def sizes(self, axes: Axes) -> tuple[int, int, int]:
        """(bands, rows, columns)."""
        return self.shape[axes[0]], self.shape[axes[1]], self.shape[axes[2]]


def reversed_axes(axes: Axes) -> Axes:
    """The same axes in a file that stores its arrays column-major."""
    return 2 - axes[0], 2 - axes[1], 2 - axes[2]


def interpret(
    location: Location,
    variables: Mapping[str, Variable],
    hints: Hints,
    make_source: Callable[[Variable, Axes], Source],
    file_attributes: Mapping[str, Any] | None = None,
) -> StoredScene:
    """The scene in a file that follows CF's conventions, or none."""
    scene = pick_scene(location, variables, hints.variable)
    # Those in the scene's own group come first.
    others = sorted(
        (v for v in variables.values() if v is not scene),
        key=lambda v: posixpath.dirname(v.name) != posixpath.dirname(scene.name),
    )
    axes = _find_axes(location, scene, others, hints.band_axis)
    check_band_count(scene.shape[axes[0]])
    described = standardise(_describe(scene, axes, others))
    attributes = {name.lower(): value for name, value in scene.attributes.items()}
    return StoredScene(
        make_source(scene, axes),
        BandTable.of(described),
        (location,),
        _complete_grid(Grid.of(described), {**(file_attributes or {}), **scene.attributes}),
        next((attributes[name] for name in _NODATA_NAMES if name in attributes), None),
        attributes={
            n: scene.attributes[n] for n in ("units", SELECTION_ATTRIBUTE) if n in scene.attributes
        },
    )


def pick_scene(location: Location, variables: Mapping[str, Variable], name: str | None) -> Variable:
    numeric = [v for v in variables.values() if v.dtype.kind in "iuf" and v.size]
    scenes = [v for v in numeric if len(v.shape) == 3]
    listing = ", ".join(f"{v.name} ({'×'.join(map(str, v.shape))})" for v in scenes)
    if not scenes:
        raise InputError(f"{location} holds no three-dimensional array of numbers.")
    if name is not None:
        named = [v for v in scenes if name.strip("/") == v.name]
        named = named or [v for v in scenes if name == v.short_name]
        if len(named) != 1:
            raise InputError(f"{location} has no single cube named {name!r}; it holds {listing}.")
        return named[0]
    largest = max(scenes, key=lambda v: v.size)
    rivals = [v for v in scenes if v is not largest and v.size * _DOMINANCE > largest.size]
    if rivals or any(v.size > largest.size for v in numeric):
        raise InputError(
            f"It is not plain which array of {location} is the scene; name one with --variable: "
            f"{listing}."
        )
    return largest


def read_window(array: Any, axes: Axes, bands: Array, rows: range, columns: range) -> Array:
    """A (band, y, x) window of anything that takes slices, in native byte order."""
    first, last = int(bands[0]), int(bands[-1])
    spans = range(first, last + 1), rows, columns
    where = [slice(None)] * 3
    for axis, span in zip(axes, spans, strict=True):
        where[axis] = slice(span.start, span.stop)
    window = np.asarray(array[tuple(where)]).transpose(axes)
    native = window.dtype.newbyteorder("=")
    # Always a copy, as a view would tie the tile to a mapped file; and along the stored order.
    if axes[0] == 2 and len(bands) == len(window):
        return window.astype(native)
    if axes[0] == 2:
        return (
            window.transpose(1, 2, 0)[:, :, bands - first]
            .astype(native, order="C")
            .transpose(2, 0, 1)
        )
    return window[bands - first].astype(native, order="C", copy=False)


def _find_axes(
    location: Location, scene: Variable, others: list[Variable], band_axis: int | None
) -> Axes:
    if band_axis is None:
        named = identify_axes(scene.dimensions) if scene.dimensions else None
        if named is not None:
            return named
        band_axis = _guess_band_axis(location, scene, others)
    elif band_axis not in range(-3, 3):
        raise InputError(f"The band axis is 0, 1 or 2, not {band_axis!r}.")
    y, x = (axis for axis in range(3) if axis != band_axis % 3)
    return band_axis % 3, y, x


def _guess_band_axis(location: Location, scene: Variable, others: list[Variable]) -> int:
    """The axis as long as the wavelengths; without them, the last."""
    fitting = [
        axis
        for axis, size in enumerate(scene.shape)
        if _find_column(scene, others, _BAND_COLUMNS["wavelength"], size) is not None
    ]
    if len(fitting) == 1:
        return fitting[0]
    looks_band_first = scene.shape[1] == scene.shape[2] != scene.shape[0]
    if looks_band_first or (fitting and 2 not in fitting):
        raise InputError(
            f"{location} does not say which axis of its {scene.shape} array holds the bands; "
            "give --band-axis 0, 1 or 2."
        )
    return 2


def _find_column(
    scene: Variable, others: list[Variable], names: Iterable[str], length: int
) -> tuple[Array, Mapping[str, Any]] | None:
    """A vector of this length under one of these names, as an array or as an attribute."""
    for variable in others:
        is_vector = variable.size == length == max(variable.shape, default=0)
        if is_vector and variable.short_name.lower() in names:
            return np.ravel(variable.load()), variable.attributes
    for name, value in scene.attributes.items():
        if name.lower() in names and not isinstance(value, str) and np.shape(value) == (length,):
            units = scene.attributes.get(f"{name}_units", scene.attributes.get("wavelength_units"))
            return np.asarray(value), {"units": units}
    return None


def _describe(scene: Variable, axes: Axes, others: list[Variable]) -> xr.DataArray:
    """A DataArray with the scene's coordinates and calibration, and no pixels behind it."""
    shape = scene.sizes(axes)
    coordinates: dict[str, Any] = {}
    for role, names in _BAND_COLUMNS.items():
        if found := _find_column(scene, others, names, shape[0]):
            # xarray deep-copies coordinates, and early NumPy 2 crashes on that for its own strings.
            values = found[0].astype(object) if found[0].dtype.kind == "T" else found[0]
            coordinates[role] = ("band", values, _units_of(found[1]))
    for role, axis, size in zip(("band", "y", "x"), axes, shape, strict=True):
        name = scene.dimensions[axis] if scene.dimensions else None
        labels = next((v for v in others if v.short_name == name and v.shape == (size,)), None)
        if labels is not None and str(name).lower() not in WAVELENGTH_NAMES:
            coordinates[role] = (role, labels.load(), _units_of(labels.attributes))
    mapping_names = (str(scene.attributes.get("grid_mapping")), GRID_MAPPING, "crs")
    for name in mapping_names:
        if mapping := next((v for v in others if name in (v.short_name, f"/{v.name}")), None):
            coordinates[GRID_MAPPING] = ((), 0, dict(mapping.attributes))
            break
    calibration = {
        n: scene.attributes[n] for n in ("scale_factor", "add_offset") if n in scene.attributes
    }
    pixels = np.broadcast_to(np.zeros((), scene.dtype), shape)
    return xr.DataArray(pixels, coordinates, ("band", "y", "x"), attrs=calibration)


def _units_of(attributes: Mapping[str, Any]) -> dict[str, Any]:
    stated = [value for name, value in attributes.items() if name.lower() in ("units", "unit")]
    return {"units": stated[0]} if stated and stated[0] else {}


def _complete_grid(grid: Grid, attributes: Mapping[str, Any]) -> Grid:
    """Fill gaps from GDAL's and GeoZarr's attributes."""
    if grid.crs is None:
        gdal = attributes.get("_CRS")
        stated = gdal.get("wkt") if isinstance(gdal, dict) else None
        stated = stated or attributes.get("proj:wkt2") or attributes.get("proj:code")
        grid = replace(grid, crs=CRS.from_user_input(stated) if stated else None)
    if grid.transform is None and "spatial:transform" in attributes:
        grid = replace(grid, transform=Affine(*attributes["spatial:transform"][:6]))
    return grid
