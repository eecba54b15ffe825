"""Points and polygons, placed on a scene's pixels and drawn from tile by tile."""

from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.features import rasterize
from rasterio.warp import transform
from scipy import sparse

from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_tiles
from dbs.io.truth.samples import (
    Drawn,
    Samples,
    TruthMissesError,
    as_samples,
    extent,
    first_by_random_key,
    truth_misses,
)
from dbs.scene.scene import Scene
from dbs.scene.tiles import Tile

# Vertices snap to this part of a pixel, so that moving them to a tile's corner rounds nothing.
_SNAP = 2.0**-16
# A polygon that is wider and taller than this many pixels is taken to hold a pixel's centre.
_SMALL = 3


class Geometry(NamedTuple):
    """A point, as one ring of one vertex, or a polygon with its holes."""

    feature: int
    rings: list[NDArray]


class Features(NamedTuple):
    geometries: list[Geometry]
    answers: NDArray  #: by feature
    names: list[str]
    crs: Any = None  #: None for the scene's own
    in_pixels: bool = False


class _Placed(NamedTuple):
    points: NDArray  #: (point, 3): column, row and feature
    polygons: list[Geometry]
    boxes: NDArray  #: (polygon, 4): left, top, right and bottom


def draw_from_features(
    executor: Executor, scene: Scene, features: Features, kind: str, most: int, seed: int
) -> Samples:
    if not features.geometries:
        raise TruthMissesError(f"None of the {kind} has a place; check their coordinates.")
    vertices = np.concatenate([ring for geometry in features.geometries for ring in geometry.rings])
    truth_extent = extent((*vertices.min(axis=0), *vertices.max(axis=0)), features.crs)
    if not features.in_pixels:
        if scene.grid.transform is None:
            raise TruthMissesError(
                f"The {kind} miss the scene: they span {truth_extent}, and it is not "
                "georeferenced. Give an image of the scene's shape, or a CSV with the columns row "
                "and col."
            )
        vertices = _to_pixels(vertices, features.crs, scene)
    placed = _place(features.geometries, np.round(vertices / _SNAP) * _SNAP)
    graph = Graph()
    blank = da.zeros((1, *scene.shape), chunks=(1, *scene.values.chunks[1:]), dtype=bool)
    visit = partial(_draw_in_tile, placed, scene.shape[1], most, seed)
    tiles = map_tiles(graph, visit, blank, scene.mask, name=kind)
    drawn = executor.compute(graph, graph.reduce(partial(first_by_random_key, most, seed), tiles))
    if not len(drawn.pixels):
        raise truth_misses(kind, truth_extent, scene)
    drawn = Drawn(drawn.pixels, features.answers[drawn.answers], _joined_groups(drawn))
    return as_samples(drawn, scene.shape[1], kind, features.names)


def _to_pixels(vertices: NDArray, crs: Any, scene: Scene) -> NDArray:
    """NaN for a vertex that has no place in the scene's CRS."""
    if crs and scene.grid.crs and CRS.from_user_input(crs) != scene.grid.crs:
        vertices = _reprojected(vertices, CRS.from_user_input(crs), scene.grid.crs)
    matrix = np.reshape(tuple(scene.grid.transform or ()), (3, 3))
    vertices = np.where(np.isfinite(vertices), vertices, np.nan)
    return (vertices - matrix[:2, 2]) @ np.linalg.inv(matrix[:2, :2]).T


def _reprojected(vertices: NDArray, source: CRS, target: CRS) -> NDArray:
    if source.is_geographic and (np.abs(vertices[:, 1]) > 90).all():
        return np.full(vertices.shape, np.nan)
    try:
        return np.column_stack(transform(source, target, *vertices.T))
    except Exception:  # One bad vertex fails them all, with an error that rasterio keeps private.
        if len(vertices) == 1:
            return np.full((1, 2), np.nan)
        halves = np.array_split(vertices, 2)
        return np.concatenate([_reprojected(half, source, target) for half in halves])


def _place(geometries: list[Geometry], vertices: NDArray) -> _Placed:
    ends = np.cumsum([len(ring) for geometry in geometries for ring in geometry.rings])
    moved = iter(np.split(vertices, ends[:-1]))
    points, polygons, boxes, slivers = [], [], [], {}
    for feature, map_rings in geometries:
        rings = [next(moved) for _ in map_rings]
        if not all(np.abs(ring).max() < 2**31 for ring in rings):
            continue
        low, high = np.floor(rings[0].min(axis=0)), np.ceil(rings[0].max(axis=0))
        geometry, size = Geometry(feature, rings), (high - low + 1).astype(int)
        middle = *np.floor(rings[0].mean(axis=0)), feature
        if len(rings[0]) < 4:
            points.append(middle)
        elif size.max() <= _SMALL + 1 and not _burn([geometry], low, size).any():
            slivers[middle] = feature
        else:
            polygons.append(geometry)
            boxes.append((*low, *high))
    # A plot that is too small to hold a pixel's centre still lies in a pixel; a sliver of a larger
    # feature adds nothing to it.
    with_pixels = {polygon.feature for polygon in polygons}
    points += [middle for middle, feature in slivers.items() if feature not in with_pixels]
    return _Placed(np.array(points, np.int64).reshape(-1, 3), polygons, np.reshape(boxes, (-1, 4)))


def _burn(polygons: list[Geometry], corner: NDArray, size: NDArray) -> NDArray:
    """One more than the last feature that holds each pixel's centre, or zero."""
    shapes = [
        ({"type": "Polygon", "coordinates": [ring.tolist() for ring in rings]}, feature + 1)
        for feature, rings in polygons
    ]
    return rasterize(
        shapes, tuple(size[::-1]), transform=Affine.translation(*corner), dtype="int32"
    )


def _draw_in_tile(placed: _Placed, width: int, most: int, seed: int, tile: Tile) -> Drawn:
    top, left = tile.corner
    low, size = np.array([left, top]), np.array(tile.window.shape[::-1])
    points = placed.points - (*low, 0)
    hits = points[((points[:, :2] >= 0) & (points[:, :2] < size)).all(axis=1)]
    touching = ((placed.boxes[:, :2] <= low + size) & (placed.boxes[:, 2:] >= low)).all(axis=1)
    if touching.any():
        burnt = _burn([placed.polygons[at] for at in np.flatnonzero(touching)], low, size)
        rows, columns = np.nonzero(burnt)
        hits = np.vstack([hits, np.column_stack([columns, rows, burnt[rows, columns] - 1])])
    if tile.mask is not None:
        hits = hits[tile.mask[hits[:, 1], hits[:, 0]]]
    columns, rows, features = hits.T
    pixels = (top + rows) * width + left + columns
    return first_by_random_key(most, seed, [Drawn(pixels, features, features)])


def _joined_groups(drawn: Drawn) -> NDArray:
    """Samples that share a feature or a pixel share a group."""
    pixels = np.unique(drawn.pixels, return_inverse=True)[1]
    features = np.unique(drawn.groups, return_inverse=True)[1] + len(pixels)
    links = sparse.coo_array((np.ones(len(pixels)), (pixels, features)), (2 * len(pixels),) * 2)
    return sparse.csgraph.connected_components(links, directed=False)[1][pixels]
