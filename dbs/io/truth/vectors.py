"""Features from vector files, from objects such as a GeoDataFrame, and from tables of points."""

import re
import struct
from collections.abc import Iterable, Iterator, Mapping
from io import BytesIO
from typing import Any
from zipfile import ZipFile

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.errors import InputError, require, some_of
from dbs.io.formats.base import opening_errors
from dbs.io.truth.answers import Wanted, answers_of
from dbs.io.truth.features import Features, Geometry
from dbs.io.truth.groups import groups_in
from dbs.scene.cells import numbers_of
from dbs.scene.scene import Scene
from dbs.storage.location import Location

VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".fgb")

_SHAPEFILE_PARTS = ".dbf", ".shx", ".prj", ".cpg"
_MOST_UNPACKED_BYTES = 2**30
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


def vector_files(location: Location) -> list[Location]:
    """Itself, and the other parts of a shapefile."""
    endings = _SHAPEFILE_PARTS if location.suffix == ".shp" else ()
    parts = (location.sibling(location.stem + e) for each in endings for e in (each, each.upper()))
    return [location, *(part for part in parts if part.exists())]


def read_vector_file(location: Location, wanted: Wanted) -> Features:
    pyogrio = require("pyogrio", "vector", f"Reading {location}")
    with opening_errors(location):
        source: str | bytes = location.path
        if location.suffix == ".zip":
            source = _shapefile_alone(location)
        elif not location.is_local:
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
    return as_features(geometries, table, None if is_undefined else about["crs"], wanted)


def _shapefile_alone(location: Location) -> bytes:
    """A zip of just its parts, as GDAL does not look into the folders of an archive."""
    with location.open() as file, ZipFile(file) as archive:
        members = {m.filename: m for m in archive.infolist() if "/._" not in f"/{m.filename}"}
        if len(shapes := [name for name in members if name.lower().endswith(".shp")]) != 1:
            raise InputError(
                f"{location} has {len(shapes)} shapefiles ({', '.join(shapes)}); unpack it, and "
                "give the one you mean."
            )
        parts = {
            name[-4:].lower(): member
            for name, member in members.items()
            if name[:-4] == shapes[0][:-4] and name[-4:].lower() in (".shp", *_SHAPEFILE_PARTS)
        }
        if sum(member.file_size for member in parts.values()) > _MOST_UNPACKED_BYTES:
            raise InputError(f"The shapefile in {location} is over 1 GiB; unpack it first.")
        with ZipFile(flat := BytesIO(), "w") as copy:
            for ending, member in parts.items():
                copy.writestr(f"truth{ending}", archive.read(member))
    return flat.getvalue()


def read_geo_interface(truth: Any, wanted: Wanted) -> Features:
    collection = getattr(truth, "__geo_interface__", truth)
    if collection.get("type") not in ("Feature", "FeatureCollection"):
        raise InputError(
            f"The {wanted.kind} must be features with attributes, as in a GeoDataFrame."
        )
    features = collection.get("features", [collection])
    table = pd.DataFrame([dict(feature.get("properties") or {}) for feature in features])
    # GeoJSON is in longitude and latitude unless it says otherwise.
    stated = (collection.get("crs") or {}).get("properties", {}).get("name", "EPSG:4326")
    geometries = (_of_mapping(feature.get("geometry")) for feature in features)
    return as_features(geometries, table, getattr(truth, "crs", stated), wanted)


def as_features(
    geometries: Iterable[Iterable[list[NDArray]]],
    table: pd.DataFrame,
    crs: Any,
    wanted: Wanted,
) -> Features:
    """`geometries` has, for each row of `table`, the rings of each of its points and polygons."""
    if table.empty:
        raise InputError(
            f"The {wanted.kind} hold no feature with attributes; add a column of {wanted.kind}."
        )
    answers, known, names = answers_of(table, wanted)
    parts = [
        Geometry(feature, [ring for ring in rings if len(ring)])
        for feature, geometry in enumerate(geometries)
        if known[feature]
        for rings in geometry
        if rings and rings[0].size and np.isfinite(rings[0]).all()
    ]
    groups = groups_in(table, wanted.groups)
    return Features(parts, answers, names, crs, None, groups, list(map(str, table.columns)))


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


def read_coordinates(table: pd.DataFrame, scene: Scene, wanted: Wanted) -> Features:
    decimal, table = table.attrs.get("decimal", "."), table.rename(columns=str)
    # Fields are often laid out in rows and columns of their own, so map coordinates come first.
    systems: Any = (_DEGREES, _MAP, _PIXELS) if scene.grid.crs else (_MAP, _PIXELS, _DEGREES)
    if scene.grid.transform is None:
        systems = _PIXELS, _MAP, _DEGREES
    pairs = {system: pair for system in systems if (pair := _headings(table, system))}
    if not pairs:
        raise InputError(
            f"A table of {wanted.kind} needs the columns x and y, lon and lat, or row and col; "
            f"this one has: {some_of(table.columns)}."
        )
    system, pair = next(iter(pairs.items()))
    ignored = [name for names in pairs.values() for name in names]
    answers, known, names = answers_of(table, wanted, ignored)
    places = np.column_stack([numbers_of(table[name], name, decimal) for name in pair])
    if (unplaced := known & np.isnan(places).any(axis=1)).any():
        raise InputError(
            f"Entry {unplaced.argmax() + 1} of the {wanted.kind} lacks its {' or '.join(pair)}; "
            "fill that in, or remove the row."
        )
    parts = [Geometry(int(row), [places[row : row + 1]]) for row in np.flatnonzero(known)]
    crs = "EPSG:4326" if system == _DEGREES else None
    in_pixels = None if system == _MAP else system == _PIXELS
    groups = groups_in(table, wanted.groups)
    return Features(parts, answers, names, crs, in_pixels, groups, list(table.columns))


def _headings(table: pd.DataFrame, system: tuple[tuple[str, ...], ...]) -> list[str]:
    """Those of both axes, or none."""
    per_axis = [[name for name in table.columns if name.strip().lower() in axis] for axis in system]
    if not all(per_axis):
        return []
    if several := next((names for names in per_axis if len(names) > 1), None):
        raise InputError(f"The columns {' and '.join(several)} name one coordinate; keep one.")
    return [names[0] for names in per_axis]
