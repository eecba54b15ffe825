"""Where a scene lies: on a grid, by a sensor model, or by coordinates of its own."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import xarray as xr
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.rpc import RPC

from dbs.errors import warn
from dbs.scene.grid import GRID_MAPPING, Grid, cf_attributes, pixel_coordinates

#: The coordinates of a swath, with their attributes.
GEOLOCATION = {
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}

_ROUNDING = 1e-6  # Relative; that of float32.

#: What a place may have besides a grid, in words. Not every format holds each.
POINTS_IN_DEGREES, POINTS_ON_A_MAP = "control points", "control points in map coordinates"
RPCS, SWATH, UNEVEN = "RPCs", "coordinates per pixel", "unevenly spaced coordinates"


@dataclass(frozen=True)
class SensorModel:
    """Ties pixels to the ground by control points, by RPCs, or by both."""

    points: tuple[GroundControlPoint, ...] = ()
    crs: CRS | None = None  #: of the points
    rpcs: RPC | None = None

    @classmethod
    def of_dataset(cls, dataset: Any) -> Self:
        """Of a rasterio dataset. A transform outranks control points, as it does for GDAL."""
        points, crs = dataset.gcps if dataset.transform.is_identity else ((), None)
        return cls(tuple(points), crs or None, dataset.rpcs)

    @classmethod
    def of_attributes(cls, mapping: Mapping[Any, Any], crs: CRS | None) -> Self:
        """From a grid mapping's, where rioxarray and odc-geo keep it."""
        try:
            points, rpcs = (
                json.loads(value) if isinstance(value, str) else value
                for value in (mapping.get("gcps"), mapping.get("rpcs"))
            )
            points = tuple(map(_point_of, points["features"])) if points else ()
            return cls(points, crs if points else None, RPC(**rpcs) if rpcs else None)
        except (KeyError, TypeError, ValueError):
            warn("The grid mapping's gcps or rpcs cannot be read, and were ignored.")
            return cls()

    def __bool__(self) -> bool:
        return bool(self.points or self.rpcs)

    def attributes(self) -> dict[str, Any]:
        attributes = {"rpcs": json.dumps(self.rpcs.to_dict())} if self.rpcs else {}
        if self.points:
            attributes |= xr.DataArray().rio.write_gcps(self.points, self.crs)[GRID_MAPPING].attrs
        return attributes

    def seen_from(self, part: Affine) -> Self:
        """For a slice, whose pixel (column, row) is the one at ``part * (column, row)`` here."""
        points = tuple(
            GroundControlPoint(
                **p.asdict() | {"row": (p.row - part.f) / part.e, "col": (p.col - part.c) / part.a}
            )
            for p in self.points
        )
        if self.rpcs is None:
            return type(self)(points, self.crs)
        terms = self.rpcs.to_dict()
        for axis, start, step in (("line", part.f, part.e), ("samp", part.c, part.a)):
            # RPCs count from the first pixel's centre, and all else from its corner.
            terms[f"{axis}_off"] = (terms[f"{axis}_off"] + 0.5 - start) / step - 0.5
            terms[f"{axis}_scale"] /= step
        return type(self)(points, self.crs, RPC(**terms))


def _point_of(feature: Mapping[str, Any]) -> GroundControlPoint:
    about, ground = feature["properties"], feature["geometry"]["coordinates"]
    names = {name: about.get(name) for name in ("id", "info")}
    return GroundControlPoint(about["row"], about["col"], *ground, **names)


@dataclass(frozen=True)
class Place:
    """Any part may be empty."""

    grid: Grid = field(default_factory=Grid)
    sensor: SensorModel = field(default_factory=SensorModel)
    #: What no transform describes: `GEOLOCATION` along (y, x), or an uneven x and y.
    coordinates: Mapping[str, xr.Variable] = field(default_factory=dict)

    @property
    def parts(self) -> list[str]:
        """What it has besides a grid."""
        points, ranks = self.sensor.points, {each.ndim for each in self.coordinates.values()}
        has = {
            POINTS_IN_DEGREES: points and self.sensor.crs == "EPSG:4326",
            POINTS_ON_A_MAP: points and self.sensor.crs != "EPSG:4326",
            RPCS: self.sensor.rpcs,
            SWATH: 2 in ranks,
            UNEVEN: 1 in ranks,
        }
        return [part for part in has if has[part]]

    def cut(self, rows: range, columns: range) -> Self:
        window = {"y": slice(rows.start, rows.stop), "x": slice(columns.start, columns.stop)}
        return type(self)(
            self.grid.shifted(rows.start, columns.start),
            self.sensor.seen_from(Affine.translation(columns.start, rows.start)),
            {n: each.isel(window, missing_dims="ignore") for n, each in self.coordinates.items()},
        )

    def starts_elsewhere(self, other: "Place") -> bool:
        """Whether coordinates that both have put their first pixels apart."""
        for name in self.coordinates.keys() & other.coordinates.keys():
            ours, theirs = (
                float(p.coordinates[name][(0,) * p.coordinates[name].ndim]) for p in (self, other)
            )
            apart = (ours - theirs + 180) % 360 - 180 if name == "longitude" else ours - theirs
            if abs(apart) > _ROUNDING * max(abs(ours), abs(theirs), 1):
                return True
        return False

    def to_coordinates(self, height: int, width: int) -> dict[str, Any]:
        """As `find_place` reads them from a DataArray."""
        coordinates = self.grid.coordinates(height, width)
        if self.sensor:
            _, _, mapping = coordinates.get(GRID_MAPPING, ((), 0, {}))
            coordinates = pixel_coordinates(height, width, Affine.identity()) | coordinates
            coordinates[GRID_MAPPING] = (), 0, mapping | self.sensor.attributes()
        attributes = GEOLOCATION | (cf_attributes(self.grid.crs)[1] if self.coordinates else {})
        for name, each in self.coordinates.items():
            coordinates[name] = each.dims, each.data, attributes.get(name, {})
        return coordinates
