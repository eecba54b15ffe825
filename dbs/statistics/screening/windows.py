"""The windows that a screen is fitted on: random ones, and those around suspect pixels."""

import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.execution.graph import Graph, Handle
from dbs.execution.map_tiles import map_windows
from dbs.scene.scene import Scene
from dbs.scene.tiles import Window, spans
from dbs.statistics.sampling import one_per_stratum
from dbs.statistics.screening.fitting import (
    LEAST_REPEATS,
    SampleWindow,
    find_repeats,
    fit_screen,
    probes_among,
)
from dbs.statistics.screening.rules import INCOMPLETE, OUTLYING, Screen, Screened

_MOST_WINDOWS, _SIDE = 16, 64
# One task holds the whole look.
_MOST_VALUES, _MOST_PIXELS = 2**24, 2**17


#: By kind: how strong the strongest is, and its column and row.
SuspectPixels = dict[str, tuple[float, int, int]]


class SampleWindows:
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
        self._windows = self._read(windows, is_typical=True)
        self._seen = set(windows)

    def fit_screen(self, *, must_impute: bool = False) -> tuple[Screen, float]:
        """The rules, and the share of the pixels that will count."""
        graph = Graph()
        arguments = self._windows, self._scene.nodata, self.area, must_impute
        return self._executor.compute(graph, graph.call(fit_screen, *arguments))

    def follow(self, places: Iterable[tuple[int, int]]) -> None:
        """Also look around each (row, column)."""
        windows = sorted({self._around(*place) for place in places} - self._seen, key=str)
        self._seen.update(windows)
        self._windows += self._read(windows, is_typical=False) if windows else []

    def _around(self, row: int, column: int) -> Window:
        area = next(area for area in self._areas if area.holds(row, column))
        return area.around((row, column), _window_shape(area))

    def _read(self, windows: list[Window], *, is_typical: bool) -> list[Handle]:
        graph = Graph()
        tasks = map_windows(
            graph, self._scene, partial(_sample_window, is_typical), windows, "look"
        )
        return self._executor.persist(graph, tasks)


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


def _sample_window(
    is_typical: bool, values: NDArray, mask: NDArray | None, corner: Any
) -> SampleWindow:
    return SampleWindow(values, mask, is_typical)


def find_suspect_pixels(
    screen: Screen,
    screened: Screened,
    valid: NDArray,
    column_ranges: tuple[NDArray, NDArray],
    corner: tuple[int, int],
) -> SuspectPixels:
    """In one tile, of which some pixels are valid."""
    tile, suspect_pixels = screened.values, {}
    bands = screen.bands if len(screen.bands) else np.arange(len(tile))

    def note(kind: str, strength: float, row: Any, column: Any) -> None:
        suspect_pixels[kind] = float(strength), corner[1] + int(column), corner[0] + int(row)

    for kind, sign, ends in zip(("lowest", "highest"), (-1, 1), column_ranges, strict=True):
        scores = sign * ends[:, bands].astype(np.float64)
        column, at = np.unravel_index(scores.argmax(), scores.shape)
        is_there = (tile[bands[at], :, column] == ends[column, bands[at]]) & valid[:, column]
        note(kind, scores[column, at], is_there.argmax(), column)
    _, counts, places = find_repeats(tile, valid, probes_among(bands))
    if len(counts) and counts[0] >= LEAST_REPEATS:
        note("repeated", counts[0], *places[0])
    for reason, pixels in screened.left_out.items():
        # The middle one lies amid an area of them; nodata and fill matter for their edges.
        if reason not in (INCOMPLETE, OUTLYING):
            pixels = pixels & (np.roll(valid, 1, 0) | np.roll(valid, 1, 1) | np.roll(valid, -1, 1))
        if len(places := np.argwhere(pixels)):
            note(reason, len(places), *places[len(places) // 2])
    return suspect_pixels


def merge_suspect_pixels(parts: Iterable[SuspectPixels]) -> SuspectPixels:
    merged: SuspectPixels = {}
    for suspect_pixels in parts:
        for kind, suspect in suspect_pixels.items():
            merged[kind] = max(
                suspect, merged.get(kind, suspect), key=lambda t: (t[0], -t[1], -t[2])
            )
    return merged
