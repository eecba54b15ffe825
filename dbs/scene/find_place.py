"""The place of a DataArray, wherever the library that made it keeps that.

Coordinates follow slicing and attributes do not. So where both state a place the coordinates win,
unless they are the corners of the stated grid.

In steps of two pixels corners and centres look alike, and are taken as centres. A slice without
coordinates loses its place; a flip of such an array cannot be seen.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from pyproj.exceptions import ProjError
from rasterio.crs import CRS
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioIOError

from dbs.errors import ignoring, warn
from dbs.scene.axes import geolocation_role
from dbs.scene.grid import PIXELS, PIXELS_OF, Grid, compose, is_rotated, same_transform
from dbs.scene.place import GEOLOCATION, Place, SensorModel

_TRANSFORMS = ("spatial:transform", "proj:transform", "transform")
_SHAPES = ("spatial:shape", "proj:shape")
_SYSTEMS = ("_CRS", "proj:wkt2", "proj:code", "proj:projjson", "proj:epsg", "crs", "epsg")
#: Those that any slice makes stale.
GRID_ATTRIBUTES = (*_TRANSFORMS, *_SHAPES, "spatial:registration", "spatial:bbox", "proj:bbox")
PLACE_ATTRIBUTES = (*GRID_ATTRIBUTES, *_SYSTEMS)

# In pixels: how far coordinates may stray from a regular grid, as float32 ones do; and rounding.
_STRAY, _EXACT = 0.05, 1e-6

_Axis = tuple[float, float]  #: the first pixel's edge, and the step


class _Stated(NamedTuple):
    transform: Affine  #: the grid mapping's, if it has one
    attribute: Affine | None = None  #: the array's own


def find_place(scene: xr.DataArray) -> Place:
    """Of an array with the dimensions y and x."""
    mapping = scene.coords.get(scene.rio.grid_mapping)
    described = {} if mapping is None else mapping.attrs
    crs, stated = _crs_of(scene), _stated_transform(scene, described)
    if sensor := SensorModel.of_attributes(described, crs):
        return _with_sensor(scene, sensor, crs, stated)
    transform = _transform_of(scene, stated)
    if transform is not None and crs is not None:
        return Place(Grid(crs, transform))
    coordinates = _geolocation(scene)
    if transform is None:
        pairs = [pair for pair in (("x", "y"), ("xc", "yc")) if _has_map_coordinates(scene, pair)]
        coordinates |= {name: scene[name].variable for pair in pairs[:1] for name in pair}
    return Place(Grid(crs, transform), coordinates=coordinates)


def _with_sensor(
    scene: xr.DataArray, sensor: SensorModel, crs: CRS | None, stated: _Stated | None
) -> Place:
    if stated is None or stated.transform.is_identity:
        grid, part = Grid(), _transform_of(scene, _Stated(Affine.identity()), in_pixels=True)
    else:
        # A transform outranks control points, as it does for GDAL.
        grid, sensor = Grid(crs, _transform_of(scene, stated)), SensorModel(rpcs=sensor.rpcs)
        part = grid.transform and compose(~stated.transform, grid.transform)
    sensor = SensorModel() if part is None else sensor.seen_from(part)
    return Place(grid, sensor, _geolocation(scene))


def _crs_of(scene: xr.DataArray) -> CRS | None:
    """An attribute of one of these names may mean something else, and is then passed over."""
    with suppress(CRSError, ProjError, TypeError, ValueError), rasterio.Env():
        if crs := scene.rio.crs:
            return crs
    for name in _SYSTEMS:
        with suppress(CRSError, KeyError, TypeError, ValueError), rasterio.Env():
            stated = scene.attrs[name] if name in scene.attrs else scene.coords[name].item()
            stated = stated["wkt"] if name == "_CRS" else stated
            if crs := CRS.from_user_input(int(stated) if name.endswith("epsg") else stated):
                return crs
    return None


def _stated_transform(scene: xr.DataArray, mapping: Mapping[Any, Any]) -> _Stated | None:
    own, terms = _transform_in(scene.attrs), mapping.get("GeoTransform")
    if "x" in scene.coords and scene["x"].attrs.get("units") == PIXELS:
        # rioxarray's `isel_window` moves the GeoTransform, but not these coordinates' origin.
        if len(odc := _numbers(scene["x"].encoding.get("_transform"))) >= 6:
            return _Stated(Affine(*odc[:6]))
        terms = scene["x"].attrs.get(PIXELS_OF, terms)
    if terms is None:
        return None if own is None else _Stated(own, own)
    terms = terms.split() if isinstance(terms, str) else terms
    return _Stated(Affine.from_gdal(*map(float, terms)), own)


def _transform_in(attributes: Mapping[Any, Any]) -> Affine | None:
    # stackstac's `spec` keeps it when rioxarray drops the attribute.
    stated = [*map(attributes.get, _TRANSFORMS), getattr(attributes.get("spec"), "transform", None)]
    for terms in map(_numbers, stated):
        if len(terms) in (6, 9):
            is_gdals_order = terms[2] == terms[4] == 0 and terms[5] != 0
            transform = Affine.from_gdal(*terms[:6]) if is_gdals_order else Affine(*terms[:6])
            if str(attributes.get("spatial:registration")) == "node":
                transform = compose(transform, Affine.translation(-0.5, -0.5))
            return None if transform.is_degenerate else transform
    return None


def _numbers(value: Any) -> tuple[float, ...]:
    with suppress(TypeError, ValueError):
        return () if isinstance(value, str) else tuple(map(float, value))
    return ()


def _transform_of(
    scene: xr.DataArray, stated: _Stated | None, *, in_pixels: bool = False
) -> Affine | None:
    """`in_pixels` says that any x and y count pixels, whatever their units."""
    has_axes = all(name in scene.coords and scene[name].dtype.kind in "iuf" for name in "xy")
    if stated is None:
        return _along_axes(scene, None) if has_axes else None
    is_turned = is_rotated(stated.transform)
    if has_axes and (in_pixels or (is_turned and scene["x"].attrs.get("units") == PIXELS)):
        if (part := _along_axes(scene, _Stated(Affine.identity()))) is None:
            warn("The array's rows or columns are unevenly spaced, so its place is not known.")
        return part and compose(stated.transform, part)
    if (is_turned or not has_axes) and _has_map_coordinates(scene, ("xc", "yc")):
        return _through_centres(scene["xc"], scene["yc"], stated.transform)
    if has_axes and not _are_positions(scene) and (stated.attribute or not is_turned):
        return _along_axes(scene, None if is_turned else stated)
    earlier = set(_earlier_shapes(scene, stated.transform))
    if earlier - {(scene.sizes["y"], scene.sizes["x"])}:
        warn(
            "The array is a slice with no coordinates to say where, so the place that its "
            "attributes state is stale, and was dropped. Cut it with dbs.open_scene's `window=`."
        )
        return None
    if in_pixels and not earlier:
        warn(
            "The array has no x and y, so its control points or RPCs hold only if it has not been "
            "sliced or resampled. Those of an array from dbs.open_scene follow it."
        )
    return stated.transform


def _has_map_coordinates(scene: xr.DataArray, names: tuple[str, str]) -> bool:
    return all(
        name in scene.coords
        and scene[name].dtype.kind in "iuf"
        and scene[name].dims in ((name,), ("y", "x"))
        and scene[name].attrs.get("units") != PIXELS
        for name in names
    )


def _are_positions(scene: xr.DataArray) -> bool:
    """Whether x and y only count from zero, and so say nothing of the ground."""
    return all(np.array_equal(scene[name], np.arange(scene.sizes[name])) for name in "xy")


def _earlier_shapes(scene: xr.DataArray, stated: Affine) -> Iterator[tuple[float, ...]]:
    """Those that went with this transform: by GeoZarr, STAC, stackstac, or rioxarray's file."""
    shapes = [*map(scene.attrs.get, _SHAPES), getattr(scene.attrs.get("spec"), "shape", None)]
    yield from filter(None, map(_numbers, shapes))
    source = scene.encoding.get("source")
    if "rasterio_dtype" in scene.encoding and source and Path(source).is_file():
        with (
            suppress(RasterioIOError),
            ignoring(NotGeoreferencedWarning),
            rasterio.open(source) as file,
        ):
            if same_transform(file.transform, stated):
                yield file.shape


def _through_centres(xc: xr.DataArray, yc: xr.DataArray, stated: Affine) -> Affine | None:
    """rioxarray gives a rotated grid the centre of every pixel."""

    def in_pixels(edge: Any) -> NDArray:
        centres = np.array([xc[edge] - stated.c, yc[edge] - stated.f], float)
        return np.linalg.solve([stated[:2], stated[3:5]], centres).round(6)

    (columns, top), (left, rows) = in_pixels(np.s_[0, :]), in_pixels(np.s_[:, 0])
    x, y = _axis_of(columns, (0, 1)), _axis_of(rows, (0, 1))
    if x is None or y is None or max(np.ptp(top), np.ptp(left)) > _STRAY:
        return None
    return compose(stated, Affine(x[1], 0, x[0], 0, y[1], y[0]))


def _along_axes(scene: xr.DataArray, stated: _Stated | None) -> Affine | None:
    x, y = scene["x"].values, scene["y"].values
    if stated is None or (t := stated.transform).is_degenerate:
        across, down = _axis_of(x, None), _axis_of(y, None)
        return across and down and Affine(across[1], 0, across[0], 0, down[1], down[0])
    base = t if stated.attribute is None or is_rotated(stated.attribute) else stated.attribute
    pixels = [(x.astype(float) - base.c) / base.a, (y.astype(float) - base.f) / base.e]
    if centres := _centres_of_corners(pixels, is_attribute=base is stated.attribute):
        x, y = base.c + base.a * centres[0], base.f + base.e * centres[1]
    across, down = _axis_of(x, (t.c, t.a)), _axis_of(y, (t.f, t.e))
    return across and down and Affine(across[1], 0, across[0], 0, down[1], down[0])


def _centres_of_corners(pixels: list[NDArray], *, is_attribute: bool) -> list[NDArray] | None:
    """From x and y in a stated grid's pixels; None unless they are its corners.

    stackstac's are each pixel's first corner, and HyperCoast's may run from edge to edge.
    """
    if is_attribute and all(map(_run_from_edge_to_edge, pixels)):
        return [(p / (p[1] - p[0])).round() + 0.5 for p in pixels]
    if is_attribute and all(len(p) > 1 and _are_whole(np.diff(p) / 2) for p in pixels):
        # Every second pixel, or the mean of each two? The one's centres are the other's corners.
        warn(
            "The array is coarser than the grid in its attribute transform. Its x and y were taken "
            "as centres; if they were that grid's corners, its place is half a pixel off."
        )
        return None
    if not all(map(_are_whole, pixels)):
        return None
    if not is_attribute:
        # Libraries that write a grid mapping use centres, which may have been moved on purpose.
        if not all(np.array_equal(p.round(), np.arange(len(p))) for p in pixels):
            return None
        warn("The x and y start on the corner that GeoTransform states, and were taken as corners.")
    return [p.round() + 0.5 for p in pixels]


def _are_whole(values: NDArray) -> bool:
    return np.allclose(values, values.round(), 0, _EXACT)


def _run_from_edge_to_edge(pixels: NDArray) -> bool:
    """Whether these are a run of ``linspace(0, n, n)``, for some n above 2."""
    if len(pixels) < 2 or not 1 + _EXACT < (step := np.diff(pixels).mean()) < 2 - _EXACT:
        return False
    whole = np.linspace(0, count := round(step / (step - 1)), count)[round(pixels[0] / step) :]
    return len(whole) >= len(pixels) and np.allclose(pixels, whole[: len(pixels)], 0, _EXACT)


def _axis_of(centres: NDArray, stated: _Axis | None) -> _Axis | None:
    """Of evenly spaced centres; the stated one, to the bit, where it fits."""
    slack = float(np.spacing(np.abs(centres).max())) if centres.dtype.kind == "f" else 0.0
    centres = centres.astype(np.float64)
    candidates = []
    if stated is not None:
        candidates += [(stated, _EXACT), ((centres[0] - stated[1] / 2, stated[1]), _EXACT)]
    if len(centres) > 1 and (step := (centres[-1] - centres[0]) / (len(centres) - 1)):
        candidates.append(((centres[0] - step / 2, step), _STRAY))
    for (edge, step), stray in candidates:
        regular = edge + step * (np.arange(len(centres)) + 0.5)
        if np.abs(regular - centres).max() <= stray * abs(step) + slack:
            return float(edge), float(step)
    return None


def _geolocation(scene: xr.DataArray) -> dict[str, xr.Variable]:
    found = {
        geolocation_role(str(name), each.attrs): each.variable
        for name, each in scene.coords.items()
        if each.dims == ("y", "x") and each.dtype.kind in "iuf"
    }
    return {role: found[role] for role in GEOLOCATION} if found.keys() >= GEOLOCATION.keys() else {}
