"""Features from vector files, from objects such as a GeoDataFrame, and from the rows of a table."""

import re
import struct
from collections.abc import Iterable, Iterator, Mapping
from io import BytesIO
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError, require
from dbs.io.formats.base import opening_errors
from dbs.io.truth.features import Features, Geometry
from dbs.io.truth.samples import answers_of
from dbs.scene.cells import numbers_of
from dbs.scene.scene import Scene
from dbs.storage.location import Location

VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".fgb")

_WKB_POINT, _WKB_POLYGON, _WKB_COLLECTIONS = 1, 3, (4, 5, 6, 7)
_NO_LINES = "Truth is points or polygons, and one feature is neither; buffer lines into polygons."


_MAP = ("x", "easting"), ("y", "northing")
_DEGREES = ("lon", "long", "lng", "longitude"), ("lat", "latitude")
_PIXELS = ("col", "column"), ("row",)


def is_vector_file(location: Location) -> bool:
    """A shapefile is several files, and so travels as a zip; but so may a raster."""
    if location.suffix != ".zip" or location.in_archive:
        return location.suffix in VECTOR_SUFFIXES
    with opening_errors(location), location.open() as file, ZipFile(file) as archive:
        return any(name.lower().endswith(".shp") for name in archive.namelist())


def read_vector_file(location: Location, kind: str, column: Any) -> Features:
    pyogrio = require("pyogrio", "vector", f"Reading {location}")
    with opening_errors(location):
        source: str | bytes = location.path
        if not location.is_local:
            if location.suffix == ".shp":
                raise InputError(f"{location} is a shapefile; copy its files to a local folder.")
            source = location.read_range(0, location.size())
        layers = [name for name, geometry in pyogrio.list_layers(source) if geometry]
        if len(layers) != 1:
            raise InputError(
                f"{location} has {len(layers)} layers of features ({', '.join(layers)}); save "
                "the one you mean alone, or give it as a GeoDataFrame."
            )
        about, _, shapes, fields = pyogrio.raw.read(source, layer=layers[0], force_2d=True)
    table = pd.DataFrame(dict(zip(about["fields"], fields, strict=True)))
    geometries = (_of_wkb(BytesIO(shape)) if shape else () for shape in shapes)
    # A GeoPackage must name a CRS, and has two that stand for none.
    is_undefined = re.search(r'\["Undefined (geographic|Cartesian) SRS"', about["crs"] or "", re.I)
    return _features(geometries, table, None if is_undefined else about["crs"], kind, column)


def read_geo_interface(truth: Any, kind: str, column: Any) -> Features:
    collection = getattr(truth, "__geo_interface__", truth)
    if collection.get("type") not in ("Feature", "FeatureCollection"):
        raise InputError(f"The {kind} must be features with attributes, as in a GeoDataFrame.")
    features = collection.get("features", [collection])
    table = pd.DataFrame([dict(feature.get("properties") or {}) for feature in features])
    # GeoJSON is in longitude and latitude unless it says otherwise.
    stated = (collection.get("crs") or {}).get("properties", {}).get("name", "EPSG:4326")
    geometries = (_of_mapping(feature.get("geometry")) for feature in features)
    return _features(geometries, table, getattr(truth, "crs", stated), kind, column)


def _features(
    geometries: Iterable[Iterable[list[NDArray]]],
    table: pd.DataFrame,
    crs: Any,
    kind: str,
    column: Any,
) -> Features:
    if table.empty:
        raise InputError(f"The {kind} hold no feature with attributes; add a column of {kind}.")
    answers, known, names = answers_of(table, kind, column)
    parts = [
        Geometry(feature, [ring for ring in rings if len(ring)])
        for feature, geometry in enumerate(geometries)
        if known[feature]
        for rings in geometry
        if rings and rings[0].size and np.isfinite(rings[0]).all()
    ]
    return Features(parts, answers, names, crs)


def _of_wkb(stream: BytesIO) -> Iterator[list[NDArray]]:
    """The rings of each point and polygon in two-dimensional well-known binary."""
    order = "<" if stream.read(1) == b"\1" else ">"

    def integer() -> int:
        return struct.unpack(f"{order}I", stream.read(4))[0]

    def vertices(count: int) -> NDArray:
        return np.frombuffer(stream.read(16 * count), f"{order}f8").reshape(-1, 2)

    if (shape := integer()) == _WKB_POINT:
        yield [vertices(1)]
    elif shape == _WKB_POLYGON:
        yield [vertices(integer()) for _ in range(integer())]
    elif shape in _WKB_COLLECTIONS:
        for _ in range(integer()):
            yield from _of_wkb(stream)
    else:
        raise InputError(_NO_LINES)


def _of_mapping(geometry: Mapping[str, Any] | None) -> Iterator[list[NDArray]]:
    if not geometry:
        return
    shape, coordinates = geometry["type"], geometry.get("coordinates", ())
    if shape == "GeometryCollection":
        for member in geometry["geometries"]:
            yield from _of_mapping(member)
    elif shape.startswith("Multi"):
        for member in coordinates:
            yield from _of_mapping({"type": shape.removeprefix("Multi"), "coordinates": member})
    elif shape in ("Point", "Polygon"):
        rings = [[coordinates]] if shape == "Point" else coordinates
        yield [np.array([vertex[:2] for vertex in ring], float) for ring in rings]
    else:
        raise InputError(_NO_LINES)


def read_coordinates(table: pd.DataFrame, scene: Scene, kind: str, column: Any) -> Features:
    decimal, table = table.attrs.get("decimal", "."), table.rename(columns=str)
    # Fields are often laid out in rows and columns of their own, so map coordinates come first.
    systems: Any = (_DEGREES, _MAP, _PIXELS) if scene.grid.crs else (_MAP, _PIXELS, _DEGREES)
    if scene.grid.transform is None:
        systems = _PIXELS, _MAP, _DEGREES
    pairs = {system: pair for system in systems if (pair := _headings(table, system))}
    if not pairs:
        raise InputError(
            f"A table of {kind} needs the columns x and y, lon and lat, or row and col; "
            f"this one has: {', '.join(table.columns[:20])}."
        )
    system, pair = next(iter(pairs.items()))
    ignored = [name for names in pairs.values() for name in names]
    answers, known, names = answers_of(table, kind, column, ignored)
    places = np.column_stack([numbers_of(table[name], name, decimal) for name in pair])
    if (unplaced := known & np.isnan(places).any(axis=1)).any():
        raise InputError(
            f"Entry {unplaced.argmax() + 1} of the {kind} lacks its {' or '.join(pair)}; "
            "fill that in, or remove the row."
        )
    parts = [Geometry(int(row), [places[row : row + 1]]) for row in np.flatnonzero(known)]
    crs = "EPSG:4326" if system == _DEGREES else None
    return Features(parts, answers, names, crs, in_pixels=system == _PIXELS)


def read_per_spectrum(truth: Any, scene: Scene, kind: str, column: Any) -> Features:
    """`truth` names columns of the scene's own table, or has a row for each of its spectra."""
    own_columns, count = scene.table_columns, scene.shape[0]
    is_list = isinstance(truth, list | tuple) and all(isinstance(name, str) for name in truth)
    if isinstance(truth, str) or (
        is_list and (len(truth) != count or set(truth) <= set(own_columns))
    ):
        table, column = own_columns, truth
    elif isinstance(truth, pd.DataFrame):
        table = truth
    else:
        table = _as_table(truth)
        column = list(table.columns) if column is None else column
    answers, known, names = answers_of(table, kind, column)
    if len(table) != count:
        raise InputError(
            f"The {kind} have {len(table)} rows and the table {count} spectra; "
            "give one row for each, in the same order."
        )
    parts = [Geometry(int(row), [np.array([[0.0, row]])]) for row in np.flatnonzero(known)]
    return Features(parts, answers, names, in_pixels=True)


def _as_table(truth: Any) -> pd.DataFrame:
    cells = np.asarray(truth, object)
    if np.ma.isMaskedArray(truth):
        cells = np.where(np.ma.getmaskarray(truth), np.array(None), cells)
    if cells.ndim == 0 or not cells.size:
        raise InputError(f"Expected a column's name or an entry for each spectrum, not {truth!r}.")
    cells = cells.reshape(len(cells), -1)
    names = [f"value {at + 1}" for at in range(cells.shape[1])]
    if len(names) == 1:
        names = [truth.name if isinstance(truth, pd.Series) and truth.name else "value"]
    return pd.DataFrame(cells, columns=list(map(str, names)))


def _headings(table: pd.DataFrame, system: tuple[tuple[str, ...], ...]) -> list[str]:
    """Those of both axes, or none."""
    per_axis = [[name for name in table.columns if name.strip().lower() in axis] for axis in system]
    if not all(per_axis):
        return []
    if several := next((names for names in per_axis if len(names) > 1), None):
        raise InputError(f"The columns {' and '.join(several)} name one coordinate; keep one.")
    return [names[0] for names in per_axis]
