"""The spectra of chosen pixels, read without the rest and screened as the pass screened them."""

from dataclasses import replace
from functools import partial

import numpy as np

from dbs.arrays import Array
from dbs.execution import Executor, Graph
from dbs.io.windowed_reads import map_windows
from dbs.scene.scene import Scene
from dbs.scene.validity import measured
from dbs.scene.windows import Window
from dbs.statistics.one_pass import SceneStatistics


def read_pixels(executor: Executor, own: SceneStatistics, scene: Scene, places: Array) -> Array:
    """Physical values as (pixel, band), NaN where there is none or the pixel does not count.

    `scene` has the bands of `own.scene`, and perhaps more. `places` are rows and columns.
    """
    if not len(places):
        return np.zeros((0, len(scene.bands)))
    starts = [[span.start for span in spans] for spans in scene.tile_spans]
    cells = [np.searchsorted(*pair, "right") for pair in zip(starts, places.T, strict=True)]
    tiles = np.unique(np.transpose(cells), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(tiles, kind="stable")
    groups = np.split(places[order], np.flatnonzero(np.diff(tiles[order])) + 1)
    windows = [Window.at(group.min(axis=0).tolist(), np.ptp(group, axis=0) + 1) for group in groups]

    graph, visits = Graph(), [partial(_pick, group) for group in groups]
    picked = map_windows(graph, replace(scene, mask=own.scene.mask), visits, windows, "pick")
    parts = executor.compute(graph, graph.call(list, picked))
    stored, counts = (np.concatenate(part)[np.argsort(order)] for part in zip(*parts, strict=True))
    if own.screen is not None:
        seen = np.isin(scene.bands.numbers, own.scene.bands.numbers)
        values, mask, *_ = own.screen(stored[:, seen].T[:, None], counts[None])
        stored[:, seen], counts = values[:, 0].T, counts if mask is None else mask[0]
    is_known = measured(stored, scene.nodata) & counts[:, None]
    return np.where(is_known, stored * scene.bands.gains + scene.bands.biases, np.nan)


def _pick(
    places: Array, values: Array, mask: Array | None, corner: tuple[int, int]
) -> tuple[Array, Array]:
    rows, columns = (places - corner).T
    counts = np.ones(len(places), bool) if mask is None else mask[rows, columns]
    return values[:, rows, columns].T, counts
