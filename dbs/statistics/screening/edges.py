"""Pixels beside nodata or fill, into which resampling has blended it.

An edge is blended if neighbouring pixels across it differ 2.5 times as much as usual. Leaving its
pixels out costs one more read of the scene.
"""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_tiles
from dbs.scene.scene import Scene
from dbs.scene.tiles import Tile, Window, cells_meeting
from dbs.statistics.sampling import cut_to_tiles
from dbs.statistics.screening.rules import BlendedEdges, Screen

# In steps along rows and columns; a cubic kernel reaches two pixels each way.
_WIDEST = 4
# A ring is blended if the step from it to the next ring is this many times the usual one.
_STEEP, _LEAST_PIXELS = 2.5, 12
_UNMIXED = 0.999


class _Footprint(NamedTuple):
    window: Window
    bits: bytes  #: compressed: which of its pixels are outside, and which look mixed


def find_blended_edges(
    outside: Sequence[NDArray], probed: Sequence[NDArray], probes: NDArray
) -> BlendedEdges | None:
    """From each window's (y, x) pixels that are outside, and its probes, NaN where not valid."""
    if not (width := _measure_width(outside, probed)):
        return None

    def ring(first: int, last: int | None) -> NDArray:
        parts = [
            values[:, ~near(out, first - 1) & (last is None or near(out, last))]
            for out, values in zip(outside, probed, strict=True)
        ]
        spectra = np.hstack(parts).T.astype(np.float64)
        return spectra[np.isfinite(spectra).all(axis=1)]

    # One more ring, as a few mixed pixels in it would not have shown.
    edge, beside, inner = ring(1, 1), ring(width + 1, width + 2), ring(width + 2, None)
    if min(len(edge), len(beside)) < _LEAST_PIXELS or len(inner) < _LEAST_PIXELS * len(probes):
        # Too few to learn from, so the whole edge goes.
        return BlendedEdges(width, probes, np.zeros(len(probes)), np.full(len(probes), np.nan))
    centre, toward_fill = np.median(inner, axis=0), edge.mean(axis=0) - beside.mean(axis=0)
    weights = np.linalg.lstsq(np.atleast_2d(np.cov(inner.T)), toward_fill)[0]
    usual = np.quantile(np.abs((inner - centre) @ weights), _UNMIXED)
    return BlendedEdges(width + 1, probes, centre, weights / (usual or np.nan))


def _measure_width(outside: Sequence[NDArray], probed: Sequence[NDArray]) -> int:
    pairs = zip(outside, probed, strict=True)
    rings, steps = np.hstack([_steps_inward(*pair) for pair in pairs if pair[0].any()])
    usual = steps[rings > _WIDEST]
    usual = usual if len(usual) >= _LEAST_PIXELS else steps[rings == rings.max(initial=0)]
    for width in range(_WIDEST):
        in_ring = steps[rings == width + 1]
        if len(in_ring) < _LEAST_PIXELS or _large(in_ring) <= _STEEP * _large(usual):
            return width
    return _WIDEST


def _large(steps: NDArray) -> float:
    """Few sides of an area may be blended, and a glint is no blend: neither mean nor median."""
    return float(np.quantile(steps, 0.85))


def near(outside: NDArray, width: int) -> NDArray:
    """The pixels that are outside, or at most `width` steps from there."""
    for _ in range(width):
        padded = np.pad(outside, 1)
        outside = outside | padded[2:, 1:-1] | padded[:-2, 1:-1]
        outside |= padded[1:-1, 2:] | padded[1:-1, :-2]
    return outside


def mask_blended_edges(
    executor: Executor, scene: Scene, blocks: list[Window] | None, screen: Screen | None
) -> tuple[Scene, int]:
    """The scene with its blended edges masked, and how many pixels that takes.

    They cost one more read. From then on the mask needs no pixels, so no tile waits for another.
    """
    if not (screen and screen.blended_edges):
        return scene, 0
    graph, width = Graph(), int(screen.blended_edges.width)
    visit, windows = partial(_footprint_of, screen), cut_to_tiles(scene, blocks)
    tasks = map_tiles(graph, visit, scene.values, scene.mask, name="outline", windows=windows)
    rows, columns = scene.tile_spans
    nearby: dict[tuple[int, int], list[_Footprint]] = defaultdict(list)
    for footprint in executor.compute(graph, graph.reduce(_joined, tasks), "Outlining"):
        for cell in cells_meeting((rows, columns), footprint.window.grown(width)):
            nearby[cell].append(footprint)

    graph = Graph()
    blended = [
        graph.call(_blended_pixels, Window(rows[i], columns[j]), width, nearby[i, j])
        for i, j in product(range(len(rows)), range(len(columns)))
    ]
    inside = ~graph.to_array(blended, scene.values.chunks[1:], bool)
    count = graph.reduce(sum, [graph.call(np.count_nonzero, tile) for tile in blended])
    mask = inside if scene.mask is None else scene.mask & inside
    return replace(scene, mask=mask), int(executor.compute(graph, count))


def _steps_inward(outside: NDArray, probed: NDArray) -> NDArray:
    """Two rows: a pixel's distance from the outside, and its step to a neighbour further in."""
    from scipy import ndimage

    rings, per_axis = ndimage.distance_transform_cdt(~outside, "taxicab"), []
    for ring, values in ((rings, probed), (rings.T, probed.mT)):
        with np.errstate(over="ignore", invalid="ignore"):
            steps = np.abs(np.diff(values.astype(np.float64)))
        is_known = np.isfinite(steps)
        counts = is_known.sum(axis=0)
        is_inward = (np.diff(ring) != 0) & (counts > 0)
        means = np.where(is_known, steps, 0).sum(axis=0)[is_inward] / counts[is_inward]
        per_axis.append([np.minimum(ring[:, 1:], ring[:, :-1])[is_inward], means])
    return np.hstack(per_axis)


def _footprint_of(screen: Screen, tile: Tile) -> list[_Footprint]:
    assert screen.blended_edges is not None
    outside = screen.outside(tile.values)
    is_mixed = screen.blended_edges.looks_mixed(tile.values) & ~outside
    if tile.mask is not None:
        is_mixed &= tile.mask
    return [_Footprint(tile.window, zlib.compress(np.packbits([outside, is_mixed]).tobytes()))]


def _joined(parts: list[list[_Footprint]]) -> list[_Footprint]:
    return [footprint for part in parts for footprint in part]


def _blended_pixels(tile: Window, width: int, footprints: list[_Footprint]) -> NDArray:
    reach = tile.grown(width)
    planes = np.zeros((2, *reach.shape), bool)
    for window, packed in footprints:
        bits = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8))
        unpacked = bits[: 2 * window.area].reshape(2, *window.shape)
        shared = window.intersection(reach)
        planes[shared.slices(reach.corner)] = unpacked[shared.slices(window.corner)]
    outside, is_mixed = planes
    return (near(outside, width) & is_mixed)[tile.slices(reach.corner)]
