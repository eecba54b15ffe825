"""Reads after the scan, screened as it was: sums, lattices, chosen pixels and a few windows."""

import math
from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_tiles
from dbs.io.staging.copies import prepare_reading
from dbs.io.staging.plan import ONE_PASS
from dbs.scene.nodata import measured
from dbs.scene.scene import Scene
from dbs.scene.tiles import Tile, Window
from dbs.statistics.faults import NeighbourDifferences, differences_in_window, merge_differences
from dbs.statistics.pooled import Normaliser, ScaledTile, Statistics
from dbs.statistics.sampling import area_holding, block_spans
from dbs.statistics.scan import SceneStatistics
from dbs.statistics.screening.rules import OUTLYING, SATURATED

#: Takes scaled (band, y, x) values and the (y, x) pixels that are valid.
Statistic = Callable[[NDArray, NDArray], NDArray]

# A tile in float64 is several times its stored size, so it is scaled a part at a time.
_VALUES_PER_PART = 2**21


_WINDOWS, _LEAST_PER_SCENE, _WINDOW_SIDE = 12, 2, 40


def sum_over_tiles(
    executor: Executor,
    statistics: Statistics,
    statistic: Statistic,
    reach: tuple[int, int] = (0, 0),
) -> NDArray:
    """The sum over all scenes. Each part also sees `reach` rows below it and columns after it."""
    graph, parts = Graph(), []
    for scan in statistics.per_scene:
        visit = partial(_sum_over_parts, statistic, statistics.normaliser(scan), reach[0])
        values, mask = scan.scene.values, scan.scene.mask
        if any(reach) and scan.blocks is None:
            values = _with_margins(values, reach)
            mask = None if mask is None else _with_margins(mask[None], reach)[0]
        parts += map_tiles(graph, visit, values, mask, name="sum", windows=scan.blocks)
    return executor.compute(graph, graph.reduce(sum, parts), "Scanning")


def sample_lattices(
    executor: Executor, statistics: Statistics, most_pixels: int
) -> list[ScaledTile]:
    """The pixels on evenly spaced lines, per scene or sampled block. A small scene comes whole."""
    share = min(1.0, most_pixels / statistics.moments.pixels)
    lattices = [
        statistics.normaliser(scan)(lattice, np.float64)
        for scan in statistics.per_scene
        for lattice in _read_lattices(executor, scan, share)
    ]
    if sum(lattice.valid.sum() for lattice in lattices) < 2:
        raise InputError("The pixel sample has fewer than two valid pixels; raise 'pixels'.")
    return lattices


def _with_margins(values: da.Array, reach: tuple[int, int]) -> da.Array:
    depth = {axis: (0, size) for axis, size in enumerate(reach, 1) if size}
    return da.overlap.overlap(values, depth, boundary="none")


def _sum_over_parts(
    statistic: Statistic, normaliser: Normaliser, rows_below: int, tile: Tile
) -> NDArray:
    values, mask, _ = tile
    height = max(1, 4 * rows_below, _VALUES_PER_PART // values[:, 0].size)
    spans = [slice(top, top + height + rows_below) for top in range(0, values.shape[1], height)]
    parts = (Tile(values[:, rows], None if mask is None else mask[rows]) for rows in spans)
    scaled = (normaliser(part, np.float64) for part in parts)
    return np.asarray(sum(statistic(part.values, part.valid) for part in scaled))


def _read_lattices(executor: Executor, scan: SceneStatistics, share: float) -> list[Tile]:
    graph, scene = Graph(), scan.scene
    if scan.blocks is not None:
        visit = partial(_thinned, share)
        parts = map_tiles(graph, visit, scene.values, scene.mask, name="thin", windows=scan.blocks)
        return executor.compute(graph, graph.call(list, parts))
    valid_rows, valid_columns = map(np.flatnonzero, scan.valid_counts)
    rows, columns = _lattice(valid_rows, valid_columns, share)
    arrays = [scene.values[:, rows][:, :, columns]]
    arrays += [] if scene.mask is None else [scene.mask[rows][:, columns]]
    whole = [graph.chunks(array.rechunk(-1), [(0,) * array.ndim])[0] for array in arrays]
    return [Tile(*executor.compute(graph, graph.call(list, whole)))]


def _thinned(share: float, tile: Tile) -> Tile:
    height, width = tile.window.shape
    rows, columns = np.ix_(*_lattice(np.arange(height), np.arange(width), share))
    return Tile(
        tile.values[:, rows, columns], None if tile.mask is None else tile.mask[rows, columns]
    )


def _lattice(rows: NDArray, columns: NDArray, share: float) -> tuple[NDArray, NDArray]:
    # The shorter side first: it may have too few lines to give up its part of the pixels.
    short = min(len(rows), len(columns))
    short_share = math.ceil(short * math.sqrt(share)) / short
    shares = short_share, share / short_share
    if len(rows) > len(columns):
        shares = shares[::-1]
    return _evenly(rows, shares[0]), _evenly(columns, shares[1])


def _evenly(lines: NDArray, share: float) -> NDArray:
    count = max(1, round(len(lines) * share))
    return lines[((np.arange(count) + 0.5) * len(lines) / count).astype(int)]


def read_pixels(
    executor: Executor, scan: SceneStatistics, scene: Scene, places: NDArray
) -> tuple[NDArray, NDArray]:
    """Physical values as (pixel, band), and which pixels are saturated or far out.

    Values are NaN where there is none, or the pixel does not count for any other reason.
    `scene` has the bands of `scan.scene`, and perhaps more. `places` are rows and columns.
    """
    is_extreme = np.zeros(len(places), bool)
    if not len(places):
        return np.zeros((0, len(scene.bands))), is_extreme
    # Under `sample=`, the pixels lie in a few of the file's blocks, and only those are read.
    is_sampled = scan.blocks is not None
    spans = block_spans(scene) if is_sampled else scene.tile_spans
    starts = [[span.start for span in axis] for axis in spans]
    cells = [np.searchsorted(*pair, "right") for pair in zip(starts, places.T, strict=True)]
    tiles = np.unique(np.transpose(cells), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(tiles, kind="stable")
    groups = np.split(places[order], np.flatnonzero(np.diff(tiles[order])) + 1)
    windows = [Window.at(group.min(axis=0).tolist(), np.ptp(group, axis=0) + 1) for group in groups]
    scene = prepare_reading(
        executor, scene, ONE_PASS._replace(blocks=windows if is_sampled else None)
    )

    graph, visits = Graph(), [partial(_pick, group) for group in groups]
    picked = map_tiles(graph, visits, scene.values, scan.scene.mask, name="pick", windows=windows)
    parts = executor.compute(graph, graph.call(list, picked))
    stored, counts = (np.concatenate(part)[np.argsort(order)] for part in zip(*parts, strict=True))
    if scan.screen is not None:
        seen = np.isin(scene.bands.numbers, scan.scene.bands.numbers)
        screened = scan.screen(stored[:, seen].T[:, None], counts[None])
        stored[:, seen] = screened.values[:, 0].T
        for reason, (is_left_out,) in screened.left_out.items():
            if reason in (SATURATED, OUTLYING):
                is_extreme |= is_left_out
            else:
                counts &= ~is_left_out
    is_known = measured(stored, scene.nodata) & counts[:, None]
    physical = stored * scene.bands.scale_or_one + scene.bands.offset_or_zero
    return np.where(is_known, physical, np.nan), is_extreme


def _pick(places: NDArray, tile: Tile) -> tuple[NDArray, NDArray]:
    """The stored spectra, and whether the mask lets each count."""
    rows, columns = (places - tile.corner).T
    counts = np.ones(len(places), bool) if tile.mask is None else tile.mask[rows, columns]
    return tile.values[:, rows, columns].T, counts


def sample_differences(executor: Executor, statistics: Statistics) -> NeighbourDifferences:
    """From a few windows around random valid pixels, to find faulty bands without a solver."""
    graph, parts = Graph(), []
    count = max(_LEAST_PER_SCENE, _WINDOWS // len(statistics.per_scene))
    for scan in statistics.per_scene:
        if (scene := scan.scene).is_table:
            continue  # Its rows are no neighbours.
        around_pixels = (
            area_holding(scene, scan.blocks, place).around(place, (_WINDOW_SIDE, _WINDOW_SIDE))
            for place in scan.pixel_sample.places[:count].tolist()
        )
        windows = list(dict.fromkeys(around_pixels))
        visit = partial(_differences, statistics.normaliser(scan), scan.moments.pixels / count)
        parts += map_tiles(graph, visit, scene.values, scene.mask, name="differ", windows=windows)
    if not parts:
        bands = len(statistics.bands)
        return NeighbourDifferences(0, np.zeros((bands, bands)), np.zeros(bands), np.zeros(bands))
    return executor.compute(graph, graph.reduce(merge_differences, parts))


def _differences(normaliser: Normaliser, weight: float, tile: Tile) -> NeighbourDifferences:
    scaled = normaliser(tile, np.float32)
    return differences_in_window(scaled.values, scaled.valid).weighted(weight)
