"""A place in an ENVI header: ``map info``, ``geo points`` and ``rpc info``.

A rotated grid turns about its tie pixel. GDAL places it elsewhere if that pixel is not (1, 1) or
the pixels are not square.
"""

import math
import uuid
from collections.abc import Mapping
from dataclasses import replace
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
from affine import Affine
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.io import MemoryFile
from rasterio.rpc import RPC

from dbs.errors import InputError, warn
from dbs.io.band_tags import parse_numbers, split_list
from dbs.io.envi_header import read_header
from dbs.scene.grid import Grid, compose, same_transform
from dbs.scene.place import POINTS_IN_DEGREES, Place, SensorModel
from dbs.storage.gdal import quietly
from dbs.storage.location import Location

_MAP_KEYS = ("map info", "projection info", "coordinate system string")
#: dbs's own key: ``map info`` holds no shear, and rounds the rest.
_EXACT_KEY = "geotransform"
_ONE_PIXEL = (
    "ENVI\nsamples = 1\nlines = 1\nbands = 1\ndata type = 1\ninterleave = bsq\nbyte order = 0\n"
)
_RPC_SCALARS = [
    f"{axis}_{term}"
    for term in ("off", "scale")
    for axis in ("line", "samp", "lat", "long", "height")
]
_RPC_POLYNOMIALS = [f"{axis}_{part}_coeff" for axis in ("line", "samp") for part in ("num", "den")]
_RPC_TERMS = 90


def read_place(fields: Mapping[str, str], name: object) -> Place:
    grid = read_grid(fields, name)
    points = _geo_points(fields, name) if grid.transform is None else ()
    sensor = SensorModel(points, CRS.from_epsg(4326) if points else None, _rpcs(fields, name))
    return Place(Grid() if points else grid, sensor)


def _geo_points(fields: Mapping[str, str], name: object) -> tuple[GroundControlPoint, ...]:
    """Each is a column and a row, from 1, and a latitude and a longitude."""
    numbers = parse_numbers(fields.get("geo points", ""))
    if numbers is None or len(numbers) % 4:
        warn(f"'geo points' in {name} is not four numbers per point, and was ignored.")
        return ()
    return tuple(
        GroundControlPoint(row - 1, column - 1, longitude, latitude, 0, str(number))
        for number, (column, row, latitude, longitude) in enumerate(
            numbers.reshape(-1, 4).tolist(), 1
        )
    )


def _rpcs(fields: Mapping[str, str], name: object) -> RPC | None:
    numbers = parse_numbers(fields.get("rpc info", ""))
    if numbers is None or len(numbers) < _RPC_TERMS:
        if "rpc info" in fields:
            warn(f"'rpc info' in {name} is not {_RPC_TERMS} numbers or more, and was ignored.")
        return None
    scalars, polynomials, rest = np.split(numbers, [len(_RPC_SCALARS), _RPC_TERMS])
    if len(rest) >= 2:
        scalars[:2] -= rest[:2]  # Where a subset starts in the image that the RPCs are of.
    terms = *scalars.tolist(), *polynomials.reshape(4, -1).tolist()
    return RPC(**dict(zip(_RPC_SCALARS + _RPC_POLYNOMIALS, terms, strict=True)))


def sensor_fields(place: Place) -> dict[str, list[float]]:
    """From which `read_place` gives the sensor model back, as far as ENVI holds it."""
    fields, sensor = {}, place.sensor
    if POINTS_IN_DEGREES in place.parts:
        fields["geo points"] = [n for p in sensor.points for n in (p.col + 1, p.row + 1, p.y, p.x)]
        if any(point.z for point in sensor.points):
            warn("The envi output cannot hold the control points' heights; `format='geotiff'` can.")
    if sensor.rpcs:
        terms = [getattr(sensor.rpcs, name) for name in _RPC_SCALARS + _RPC_POLYNOMIALS]
        fields["rpc info"] = [*np.hstack(terms).tolist(), 0, 0, 0]
    return fields


def read_grid(fields: Mapping[str, str], name: object) -> Grid:
    """From ``map info``, which GDAL translates by way of a one-pixel file."""
    grid = Grid()
    if "map info" in fields:
        numbers = parse_numbers(",".join(split_list(fields["map info"])[1:7]))
        if (
            numbers is None
            or len(numbers) != 6
            or not np.isfinite(numbers).all()
            or not numbers[4:].all()
        ):
            raise InputError(f"'map info' in {name} does not give a tie point and a pixel size.")
        grid = _placed(fields)
    if grid.crs is None and "coordinate system string" in fields:
        try:
            with rasterio.Env():
                grid = replace(grid, crs=CRS.from_wkt(fields["coordinate system string"]))
        except ValueError:
            warn(f"The coordinate system in {name} cannot be read; the scene has no CRS.")
    exact = parse_numbers(fields.get(_EXACT_KEY, ""))
    if exact is not None and len(exact) == 6:
        transform = Affine.from_gdal(*exact.tolist())
        # If they disagree, another program has changed map info since. Earlier releases wrote
        # it as GDAL reads it.
        readings = grid.transform, _through_gdal(fields).transform
        if any(read is None or same_transform(read, transform) for read in readings):
            grid = replace(grid, transform=transform)
    return grid


def grid_fields(grid: Grid) -> dict[str, str]:
    """Header fields, without their braces, from which `read_grid` gives `grid` back."""
    fields: dict[str, str] = {}
    if grid.transform is not None:
        fields = _written_by_gdal(grid)
        if not _states(_placed(fields), grid):
            fields = _with_oblong_pixels(grid)
            if _states(_placed(fields), grid):
                warn(
                    "GDAL misplaces an ENVI grid that is rotated and has oblong pixels. dbs and "
                    "ENVI will find it; other programs need a GeoTIFF."
                )
            else:
                warn(
                    "ENVI cannot state this grid. dbs will find it; other programs need a GeoTIFF."
                )
                fields.pop("map info", None)
        fields[_EXACT_KEY] = ", ".join(repr(float(term)) for term in grid.transform.to_gdal())
    if grid.crs is not None and "coordinate system string" not in fields:
        fields["coordinate system string"] = grid.crs.to_wkt()
    return fields


def _states(stated: Grid, grid: Grid) -> bool:
    return bool(
        stated.transform and grid.transform and same_transform(stated.transform, grid.transform)
    )


def _written_by_gdal(grid: Grid) -> dict[str, str]:
    with TemporaryDirectory() as folder, quietly():
        rasterio.open(
            f"{folder}/a.img", "w", "ENVI", 1, 1, 1, grid.crs, grid.transform, "uint8"
        ).close()
        header = read_header(Location.of(f"{folder}/a.hdr"))
    return {key: header[key] for key in _MAP_KEYS if key in header}


def _with_oblong_pixels(grid: Grid) -> dict[str, str]:
    """GDAL finds the rotation only for square pixels, so the height is put in afterwards."""
    t = grid.transform
    assert t is not None
    width, height = math.hypot(t.a, t.d), math.hypot(t.b, t.e)
    square = compose(t, Affine.scale(1, width / height if height else 1))
    fields = _written_by_gdal(Grid(grid.crs, square))
    if items := split_list(fields.get("map info", "")):
        fields["map info"] = ", ".join([*items[:6], repr(height), *items[7:]])
    return fields


def _placed(fields: Mapping[str, str]) -> Grid:
    """The grid that turns about the tie pixel, and keeps its pixels' corners right angles.

    GDAL steps from the tie pixel to the corner as if the grid were not rotated, and scales the
    map's axes where it should scale the image's.
    """
    items = split_list(fields.get("map info", ""))
    numbers = parse_numbers(",".join(items[1:7]))
    if numbers is None or len(numbers) != 6:
        return _through_gdal(fields)
    column, row, _, _, width, height = numbers.tolist()
    grid = _through_gdal({**fields, "map info": ", ".join([items[0], "1", "1", *items[3:]])})
    if (t := grid.transform) is None:
        return _through_gdal(fields)
    at_tie = Affine(t.a, t.b * (height / width), t.c, t.d * (width / height), t.e, t.f)
    return Grid(grid.crs, compose(at_tie, Affine.translation(1 - column, 1 - row)))


def _through_gdal(fields: Mapping[str, str]) -> Grid:
    lines = [f"{key} = {{{' '.join(fields[key].split())}}}\n" for key in _MAP_KEYS if key in fields]
    header, folder = _ONE_PIXEL + "".join(lines), uuid.uuid4().hex
    with (
        MemoryFile(header.encode(errors="replace"), dirname=folder, filename="a.hdr"),
        MemoryFile(b"\0\0", dirname=folder, filename="a.img") as data,
        quietly(),
        data.open() as dataset,
    ):
        grid = Grid.of_dataset(dataset)
    # GDAL invents a local CRS for the projection "Arbitrary", which means that there is none.
    return (
        grid if grid.crs is None or '"Arbitrary"' not in grid.crs.wkt else replace(grid, crs=None)
    )
