"""Pixels beside nodata or fill, into which resampling has blended it."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_parts, parts_of
from dbs.scene.scene import Scene
from dbs.scene.tiles import Window, meeting
from dbs.statistics.screening.rules import BlendedEdges, Screen

# In steps along rows and columns; a cubic kernel reaches two pixels each way.
_WIDEST = 4
# A ring is blended if the step from it to the next ring is this many times the usual one.
_STEEP, _LEAST_PIXELS = 2.5, 12
_UNMIXED = 0.999

#: A part of the scene: which pixels are outside and which look mixed, as compressed bits.
_Footprint = tuple[Window, bytes]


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
        # Too few to learn from, so the whole rim goes.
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
    """The scene with its rim masked, and how many pixels that takes.

    A rim costs one more read. From then on the mask needs no pixels, so no tile waits for another.
    """
    if not (screen and screen.blended_edges):
        return scene, 0
    graph, (rows, columns), width = Graph(), scene.tile_spans, int(screen.blended_edges.width)
    packed = map_parts(graph, scene, blocks, partial(_pack_footprint, screen), "outline")
    packed = executor.compute(graph, graph.reduce(_joined, packed), "Outlining")
    nearby: dict[Any, list[_Footprint]] = {}
    for part, bits in zip(parts_of(scene, blocks), packed, strict=True):
        reach = _grown(part, width)
        for cell in product(meeting(rows, reach.rows), meeting(columns, reach.columns)):
            nearby.setdefault(cell, []).append((part, bits))
    graph = Graph()
    tiles = [
        graph.call(_blended_pixels, Window(rows[i], columns[j]), width, nearby.get((i, j), []))
        for i, j in np.ndindex(len(rows), len(columns))
    ]
    inside = ~graph.to_array(tiles, scene.values.chunks[1:], bool)
    count = graph.reduce(sum, [graph.call(np.count_nonzero, tile) for tile in tiles])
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


def _pack_footprint(screen: Screen, stored: NDArray, mask: NDArray | None, _: Any) -> list[bytes]:
    outside = screen.outside(stored)
    assert screen.blended_edges is not None
    is_mixed = (
        screen.blended_edges.looks_mixed(stored) & ~outside & (True if mask is None else mask)
    )
    return [zlib.compress(np.packbits([outside, is_mixed]).tobytes())]


def _joined(parts: list[list[bytes]]) -> list[bytes]:
    return [bits for part in parts for bits in part]


def _grown(window: Window, width: int) -> Window:
    return Window(*(range(span.start - width, span.stop + width) for span in window))


def _blended_pixels(tile: Window, width: int, footprints: list[_Footprint]) -> NDArray:
    reach = _grown(tile, width)
    planes = np.zeros((2, *reach.shape), bool)
    for part, packed in footprints:
        bits = np.unpackbits(np.frombuffer(zlib.decompress(packed), np.uint8))
        part_planes = bits[: 2 * np.prod(part.shape)].reshape(2, *part.shape)
        shared = part.intersection(reach)
        planes[shared.slices(reach.corner)] = part_planes[shared.slices(part.corner)]
    return (near(planes[0], width) & planes[1])[tile.slices(reach.corner)]
