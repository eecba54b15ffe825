"""Further passes over the pixels, for methods that need more than the band covariance."""

import math
from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.execution import Executor, Graph
from dbs.io.windowed_reads import map_windows
from dbs.statistics.normaliser import Normaliser
from dbs.statistics.one_pass import SceneStatistics
from dbs.statistics.pooled import Statistics

#: Takes scaled (band, y, x) values and the (y, x) pixels that are valid.
Statistic = Callable[[Array, Array], Array]

# A tile in float64 is several times its stored size, so it is scaled a part at a time.
_VALUES_PER_PART = 2**21


def sum_over_tiles(
    executor: Executor,
    statistics: Statistics,
    statistic: Statistic,
    reach: tuple[int, int] = (0, 0),
) -> Array:
    """The sum over all scenes. Each part also sees `reach` rows below it and columns after it."""
    graph, parts = Graph(), []
    for own in statistics.per_scene:
        visit = partial(_sum_over_parts, statistic, statistics.normaliser(own), reach[0])
        if own.blocks is not None:
            parts += map_windows(graph, own.scene, visit, own.blocks, "scan")
            continue
        values, mask = own.scene.values, own.scene.mask
        if any(reach):
            values = _with_margins(values, reach)
            mask = None if mask is None else _with_margins(mask[None], reach)[0]
        parts += graph.map_tiles(visit, values, mask, name="scan")
    return executor.compute(graph, graph.reduce(sum, parts), "Scanning")


def sample_lattices(
    executor: Executor, statistics: Statistics, most_pixels: int
) -> list[tuple[Array, Array]]:
    """Scaled values and validity on evenly spaced lines, per scene or sampled block.

    A small scene comes whole.
    """
    share, lattices = min(1.0, most_pixels / statistics.moments.pixels), []
    for own in statistics.per_scene:
        for part in _read_lattices(executor, own, share):
            lattices.append(statistics.normaliser(own)(*part, np.float64))
    if sum(valid.sum() for _, valid in lattices) < 2:
        raise InputError("The pixel sample has fewer than two valid pixels; raise 'pixels'.")
    return lattices


def _with_margins(values: da.Array, reach: tuple[int, int]) -> da.Array:
    depth = {axis: (0, size) for axis, size in enumerate(reach, 1) if size}
    return da.overlap.overlap(values, depth, boundary="none")


def _sum_over_parts(
    statistic: Statistic,
    normaliser: Normaliser,
    rows_below: int,
    tile: Array,
    mask: Array | None,
    corner: tuple[int, int],
) -> Array:
    height = max(1, 4 * rows_below, _VALUES_PER_PART // tile[:, 0].size)
    spans = [slice(top, top + height + rows_below) for top in range(0, tile.shape[1], height)]
    scaled = (normaliser(tile[:, s], None if mask is None else mask[s], np.float64) for s in spans)
    return np.asarray(sum(statistic(*part) for part in scaled))


def _read_lattices(
    executor: Executor, own: SceneStatistics, share: float
) -> list[tuple[Array, Array | None]]:
    graph, scene = Graph(), own.scene
    if own.blocks is not None:
        parts = map_windows(graph, scene, partial(_thinned, share), own.blocks, "lattice")
        return executor.compute(graph, graph.call(list, parts))
    rows, columns = _lattice(
        np.flatnonzero(own.valid_counts[0]), np.flatnonzero(own.valid_counts[1]), share
    )
    arrays = [scene.values[:, rows][:, :, columns]]
    arrays += [] if scene.mask is None else [scene.mask[rows][:, columns]]
    whole = [graph.chunks(array.rechunk(-1), [(0,) * array.ndim])[0] for array in arrays]
    values, *mask = executor.compute(graph, graph.call(list, whole))
    return [(values, mask[0] if mask else None)]


def _thinned(
    share: float, values: Array, mask: Array | None, corner: tuple[int, int]
) -> tuple[Array, Array | None]:
    rows, columns = np.ix_(*_lattice(np.arange(values.shape[1]), np.arange(values.shape[2]), share))
    return values[:, rows, columns], None if mask is None else mask[rows, columns]


def _lattice(rows: Array, columns: Array, share: float) -> tuple[Array, Array]:
    # The shorter side first: it may have too few lines to give up its part of the pixels.
    short = min(len(rows), len(columns))
    short_share = math.ceil(short * math.sqrt(share)) / short
    shares = short_share, share / short_share
    if len(rows) > len(columns):
        shares = shares[::-1]
    return _evenly(rows, shares[0]), _evenly(columns, shares[1])


def _evenly(lines: Array, share: float) -> Array:
    count = max(1, round(len(lines) * share))
    return lines[((np.arange(count) + 0.5) * len(lines) / count).astype(int)]
