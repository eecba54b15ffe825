"""Points and polygons, placed on a scene's pixels and drawn from tile by tile.

A polygon that holds no pixel's centre counts as a point. Each part of a class's MultiPolygon is a
group, so that dissolved classes can be split; the parts of a measured plot stay together. On a
scene without a grid, coordinates are pixels, and rows count down as y or, as in QGIS, as −y.
"""

import threading
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from affine import Affine
from numpy.typing import NDArray
from rasterio.crs import CRS
from rasterio.features import rasterize

from dbs.errors import some_of, warn
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_tiles
from dbs.io.truth.blocks import BlockSample, draw_in_blocks
from dbs.io.truth.groups import with_groups
from dbs.io.truth.samples import (
    LABELS,
    PIXELS,
    POLYGONS,
    Drawn,
    Samples,
    TruthMissesError,
    as_samples,
    extent,
    joined,
    thin,
    truth_misses,
)
from dbs.scene.grid import Grid, mapped, reprojected
from dbs.scene.scene import Scene
from dbs.scene.tiles import Tile, random_keys

# Vertices snap to this part of a pixel, so that moving them to a tile's corner rounds nothing.
_SNAP = 2.0**-16
# A polygon that is wider and taller than this many pixels is taken to hold a pixel's centre.
_SMALL = 3
# A polygon that was drawn on an image may reach this share of its size beyond the edge.
_OVERSHOOT = 0.1
# rasterio swaps the warning filters as it burns. Two threads at once can leave all warnings off.
_BURNING = threading.Lock()


class Geometry(NamedTuple):
    """A point, as one ring of one vertex, or a polygon with its holes."""

    feature: int
    rings: list[NDArray]


class Features(NamedTuple):
    geometries: list[Geometry]
    answers: NDArray  #: by feature
    names: list[str]
    crs: Any = None  #: None for the scene's own
    in_pixels: bool | None = None  #: None where that is not stated
    groups: NDArray | None = None  #: by feature, the name of the user's group
    columns: Sequence[str] = ()  #: the attributes, for a message on groups


class _Placed(NamedTuple):
    """A part is a position among the features' geometries."""

    points: NDArray  #: (point, 3): column, row and part
    polygons: list[tuple[int, list[NDArray]]]  #: part and rings
    boxes: NDArray  #: (polygon, 4): left, top, right and bottom


def draw_from_features(
    executor: Executor,
    scene: Scene,
    features: Features,
    kind: str,
    most: int,
    seed: int,
    blocks: BlockSample | None,
) -> Samples:
    if not features.geometries:
        raise TruthMissesError(f"None of the {kind} has a place; check their coordinates.")
    vertices = np.concatenate([ring for geometry in features.geometries for ring in geometry.rings])
    truth_extent = extent((*vertices.min(axis=0), *vertices.max(axis=0)), features.crs)
    if features.in_pixels or scene.grid.transform is None:
        if not features.in_pixels:
            vertices = _taken_as_pixels(vertices, features, scene, kind, truth_extent)
        vertices = vertices - scene.extent.window.corner[::-1]
    else:
        vertices = _to_pixels(vertices, features.crs, scene.grid)
    placed = _place(features.geometries, np.round(vertices / _SNAP) * _SNAP)
    owners = np.array([geometry.feature for geometry in features.geometries])
    blank = da.zeros((1, *scene.shape), chunks=(1, *scene.values.chunks[1:]), dtype=bool)
    visit = partial(_draw_in_tile, placed, features.answers[owners], scene.shape[1], most, seed)

    def draw(mask: da.Array | None) -> Drawn:
        graph = Graph()
        tiles = map_tiles(graph, visit, blank, mask, name=kind)
        return executor.compute(graph, graph.reduce(partial(thin, most, seed), tiles))

    if not len((drawn := draw_in_blocks(draw, scene, blocks)).pixels):
        raise truth_misses(kind, truth_extent, scene)
    # A class may have been dissolved into one feature; but a measurement is one, in however many
    # parts its plot lies.
    wholes = drawn.groups if kind == LABELS else owners[drawn.groups]
    samples = as_samples(
        drawn._replace(groups=joined(wholes, drawn.pixels)),
        random_keys(drawn.pixels, seed),
        scene,
        features.names,
        POLYGONS if placed.polygons else PIXELS,
    )
    if kind == LABELS:
        _warn_of_covered(placed, features, owners, scene, samples.names)
    order = np.argsort(drawn.pixels, kind="stable")
    samples = samples._replace(origins=wholes[order])
    if features.groups is None:
        return samples
    return with_groups(samples, features.groups[owners[drawn.groups[order]]], scene)


def _warn_of_covered(
    placed: _Placed, features: Features, owners: NDArray, scene: Scene, found: list[str]
) -> None:
    is_inside = ((placed.boxes >= 0) & (placed.boxes <= scene.shape[::-1] * 2)).all(axis=1)
    parts = np.array([part for part, _ in placed.polygons], int)[is_inside]
    inside = (features.names[at] for at in np.unique(features.answers[owners[parts]]))
    if lost := [name for name in inside if name not in found]:
        warn(
            "These classes lie under later polygons or outside the mask, and take no part: "
            f"{some_of(lost)}."
        )


def _taken_as_pixels(
    vertices: NDArray, features: Features, scene: Scene, kind: str, truth_extent: str
) -> NDArray:
    """On a scene without a grid. GeoJSON always has a CRS, so the numbers must tell."""
    # QGIS lays such an image out below the x axis.
    is_downward = np.median(vertices[:, 1]) < 0
    pixels, size = vertices * (1, -1 if is_downward else 1), np.array(scene.extent.shape[::-1])
    is_within = (np.abs(pixels / size - 0.5) <= 0.5 + _OVERSHOOT).all()
    # The degrees of a site may be within the size too, but differ by less than a few pixels do.
    may_be_degrees = features.crs and (scene.place.parts or np.ptp(pixels, axis=0).max() < _SMALL)
    if features.in_pixels is False or may_be_degrees or not is_within:
        raise TruthMissesError(
            f"The {kind} miss the scene: they span {truth_extent}, and it is not georeferenced. "
            f"Give them in pixels, within its {size[0]} columns and {size[1]} rows, or as an image."
        )
    warn(
        f"The scene is not georeferenced, so the coordinates of the {kind} were taken as pixels: "
        f"x as the column, and {'-y' if is_downward else 'y'} as the row from the top."
    )
    return pixels


def _to_pixels(vertices: NDArray, crs: Any, grid: Grid) -> NDArray:
    """NaN for a vertex that has no place in the scene's CRS."""
    assert grid.transform is not None
    places = np.array(reprojected(CRS.from_user_input(crs) if crs else None, grid.crs, *vertices.T))
    return np.column_stack(mapped(~grid.transform, *np.where(np.isfinite(places), places, np.nan)))


def _place(geometries: list[Geometry], vertices: NDArray) -> _Placed:
    ends = np.cumsum([len(ring) for geometry in geometries for ring in geometry.rings])
    moved = iter(np.split(vertices, ends[:-1]))
    points, polygons, boxes, slivers = [], [], [], {}
    for part, (_, map_rings) in enumerate(geometries):
        rings = [next(moved) for _ in map_rings]
        if not all(np.abs(ring).max() < 2**31 for ring in rings):
            continue
        low, high = np.floor(rings[0].min(axis=0)), np.ceil(rings[0].max(axis=0))
        size = (high - low + 1).astype(int)
        middle = tuple(np.floor(rings[0].mean(axis=0)))
        if len(rings[0]) < 4:
            points.append((*middle, part))
        elif size.max() <= _SMALL + 1 and not _burn([(part, rings)], low, size).any():
            slivers[middle, geometries[part].feature] = part
        else:
            polygons.append((part, rings))
            boxes.append((*low, *high))
    # A plot that is too small to hold a pixel's centre still lies in a pixel; a sliver of a larger
    # feature adds nothing to it.
    with_pixels = {geometries[part].feature for part, _ in polygons}
    points += [(*at, part) for (at, feature), part in slivers.items() if feature not in with_pixels]
    return _Placed(np.array(points, np.int64).reshape(-1, 3), polygons, np.reshape(boxes, (-1, 4)))


def _burn(polygons: list[tuple[int, list[NDArray]]], corner: NDArray, size: NDArray) -> NDArray:
    """One more than the last part that holds each pixel's centre, or zero."""
    shapes = [
        ({"type": "Polygon", "coordinates": [ring.tolist() for ring in rings]}, part + 1)
        for part, rings in polygons
    ]
    with _BURNING:
        return rasterize(
            shapes, tuple(size[::-1]), transform=Affine.translation(*corner), dtype="int32"
        )


def _draw_in_tile(
    placed: _Placed, answers: NDArray, width: int, most: int, seed: int, tile: Tile
) -> Drawn:
    """`answers` are by part, and the samples' groups are their parts."""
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
    columns, rows, parts = hits.T
    pixels = (top + rows) * width + left + columns
    return thin(most, seed, [Drawn(pixels, answers[parts], parts)])
