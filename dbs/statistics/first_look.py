"""A look at a few windows, which settles how the pass is to treat every tile."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.execution import Executor, Graph, Handle
from dbs.io.windowed_reads import map_windows
from dbs.scene.scene import Scene
from dbs.scene.tiling import spans
from dbs.scene.windows import Window
from dbs.statistics.sampling import one_per_stratum
from dbs.statistics.screening.rules import Screen
from dbs.statistics.screening.settling import Glimpse, settle

_MOST_WINDOWS, _SIDE = 16, 64
# One task holds the whole look.
_MOST_VALUES, _MOST_PIXELS = 2**24, 2**17


class Look:
    """Its windows rest on the workers, so that more can join them."""

    def __init__(
        self, executor: Executor, scene: Scene, blocks: list[Window] | None, seed: int
    ) -> None:
        self._executor, self._scene = executor, scene
        self._areas = blocks or [Window.at((0, 0), scene.shape)]
        self.area = sum(math.prod(area.shape) for area in self._areas)
        most_pixels = min(_MOST_PIXELS, _MOST_VALUES // len(scene.bands))
        #: Whether it shows every pixel that the pass will.
        self.is_whole = self.area <= most_pixels
        count = int(np.clip(most_pixels // _SIDE**2, 2, _MOST_WINDOWS))
        windows = self._areas if self.is_whole else _draw_windows(self._areas, count, seed)
        self._glimpses = self._read(windows, is_typical=True)
        self._seen = set(windows)

    def settle(self, *, must_mend: bool = False) -> tuple[Screen, float]:
        """The rules, and the share of the pixels that will count."""
        graph = Graph()
        arguments = self._glimpses, self._scene.nodata, self.area, must_mend
        return self._executor.compute(graph, graph.call(settle, *arguments))

    def follow(self, places: Iterable[tuple[int, int]]) -> None:
        """Also look around each (row, column)."""
        windows = sorted({self._around(*place) for place in places} - self._seen, key=str)
        self._seen.update(windows)
        self._glimpses += self._read(windows, is_typical=False) if windows else []

    def _around(self, row: int, column: int) -> Window:
        area = next(area for area in self._areas if area.holds(row, column))
        return area.around((row, column), _window_shape(area))

    def _read(self, windows: list[Window], *, is_typical: bool) -> list[Handle]:
        graph = Graph()
        glimpses = map_windows(graph, self._scene, partial(_glimpse, is_typical), windows, "look")
        return self._executor.persist(graph, glimpses)


def _window_shape(area: Window) -> tuple[int, int]:
    """A square, or as many pixels of a narrow area."""
    height, width = (min(_SIDE, side) for side in area.shape)
    return _SIDE**2 // width if height == _SIDE else height, _SIDE**2 // height


def _draw_windows(areas: list[Window], count: int, seed: int) -> list[Window]:
    """Spread evenly over the areas."""
    grids = [list(map(spans, area, _window_shape(area))) for area in areas]
    ends = np.cumsum([len(rows) * len(columns) for rows, columns in grids])
    windows = []
    for number in one_per_stratum(np.arange(ends[-1]), count, seed):
        area = int(np.searchsorted(ends, number, "right"))
        rows, columns = grids[area]
        row, column = divmod(int(number - ends[area]), len(columns))  # Counted from the end.
        windows.append(Window(rows[row], columns[column]))
    return windows


def _glimpse(is_typical: bool, values: Array, mask: Array | None, corner: Any) -> Glimpse:
    return Glimpse(values, mask, is_typical)
