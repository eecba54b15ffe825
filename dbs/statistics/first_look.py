"""A look at a few patches, which settles how the pass is to treat every tile."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.execution import Executor, Graph
from dbs.io.windowed_reads import map_windows
from dbs.scene.scene import Scene
from dbs.scene.tiling import spans
from dbs.scene.validity import measured
from dbs.scene.windows import Window
from dbs.statistics.sampling import one_per_stratum

_PATCHES, _SIDE = 16, 64


class FirstLook(NamedTuple):
    valid_share: float


def take_first_look(
    executor: Executor, scene: Scene, blocks: list[Window] | None, seed: int
) -> FirstLook:
    graph, windows = Graph(), draw_patches(scene.shape, blocks, seed)
    counts = map_windows(graph, scene, partial(_count_valid, scene.nodata), windows, "look")
    valid = executor.compute(graph, graph.call(sum, counts))
    return FirstLook(valid / sum(math.prod(window.shape) for window in windows))


def draw_patches(shape: tuple[int, int], blocks: list[Window] | None, seed: int) -> list[Window]:
    """Spread evenly over the scene, or over these blocks of it."""
    grids = [
        (spans(area.rows, _SIDE), spans(area.columns, _SIDE))
        for area in blocks or [Window.at((0, 0), shape)]
    ]
    ends = np.cumsum([len(rows) * len(columns) for rows, columns in grids])
    windows = []
    for number in one_per_stratum(np.arange(ends[-1]), _PATCHES, seed):
        area = int(np.searchsorted(ends, number, "right"))
        rows, columns = grids[area]
        row, column = divmod(int(number - ends[area]), len(columns))  # Counted from the end.
        windows.append(Window(rows[row], columns[column]))
    return windows


def _count_valid(nodata: Any, values: Array, mask: Array | None, corner: tuple[int, int]) -> int:
    valid = measured(values, nodata).any(axis=0)
    return int(np.count_nonzero(valid if mask is None else valid & mask))
