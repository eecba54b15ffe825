"""Features from GeoJSON, GeoPackages, shapefiles and objects such as a GeoDataFrame."""

import struct
from collections.abc import Iterable, Iterator, Mapping
from io import BytesIO
from typing import Any

import numpy as np
import pandas as pd

from dbs.arrays import Array
from dbs.errors import InputError, require
from dbs.io.readers.interface import opening_errors
from dbs.io.storage.location import Location
from dbs.io.truth.cells import answers_of
from dbs.io.truth.features import Features, Part

VECTOR_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp", ".fgb")

_WKB_POINT, _WKB_POLYGON, _WKB_COLLECTIONS = 1, 3, (4, 5, 6, 7)
_NO_LINES = "Truth is points or polygons, and one feature is neither; buffer lines into polygons."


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
    return _features(geometries, table, about["crs"], kind, column)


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
    geometries: Iterable[Iterable[list[Array]]],
    table: pd.DataFrame,
    crs: Any,
    kind: str,
    column: Any,
) -> Features:
    if table.empty:
        raise InputError(f"The {kind} hold no feature with attributes; add a column of {kind}.")
    answers, known, names = answers_of(table, kind, column)
    parts = [
        Part(feature, [ring for ring in rings if len(ring)])
        for feature, geometry in enumerate(geometries)
        if known[feature]
        for rings in geometry
        if rings and rings[0].size and np.isfinite(rings[0]).all()
    ]
    return Features(parts, answers, names, crs)


def _of_wkb(stream: BytesIO) -> Iterator[list[Array]]:
    """The rings of each point and polygon in two-dimensional well-known binary."""
    order = "<" if stream.read(1) == b"\1" else ">"

    def integer() -> int:
        return struct.unpack(f"{order}I", stream.read(4))[0]

    def vertices(count: int) -> Array:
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


def _of_mapping(geometry: Mapping[str, Any] | None) -> Iterator[list[Array]]:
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
