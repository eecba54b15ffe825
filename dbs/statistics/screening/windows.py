"""The windows that a screen is fitted on: random ones, and those around suspect pixels.

The first are 16 of 64 × 64 pixels, or the whole of a small scene. The scan notes unusual places,
and is repeated only if they hold bad pixels of a kind that the first windows missed.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.execution.executors import Executor
from dbs.execution.graph import Graph, Handle
from dbs.execution.map_tiles import map_tiles
from dbs.scene.scene import Scene
from dbs.scene.tiles import Tile, Window, spans
from dbs.statistics.dead_lines import Ranges
from dbs.statistics.sampling import area_holding, one_per_stratum
from dbs.statistics.screening.fitting import (
    LEAST_REPEATS,
    FittedScreen,
    SampleWindow,
    find_repeats,
    fit_screen,
    probes_among,
)
from dbs.statistics.screening.rules import INCOMPLETE, OUTLYING, Screen, Screened

_MOST_WINDOWS, _SIDE = 16, 64
# One task holds the whole look.
_MOST_VALUES, _MOST_PIXELS = 2**24, 2**17


class SuspectPixel(NamedTuple):
    """Where the scan met something that the windows may have missed."""

    strength: float
    row: int
    column: int


#: The strongest of each kind.
SuspectPixels = dict[str, SuspectPixel]


class SampleWindows:
    """They rest on the workers, so that more can join them."""

    def __init__(
        self, executor: Executor, scene: Scene, blocks: list[Window] | None, seed: int
    ) -> None:
        self._executor, self._scene, self._blocks = executor, scene, blocks
        areas = blocks or [scene.window]
        #: The pixels that the scan will read.
        self.area = sum(area.area for area in areas)
        most_pixels = min(_MOST_PIXELS, _MOST_VALUES // len(scene.bands))
        #: Whether the windows hold all of those.
        self.is_whole = self.area <= most_pixels
        count = int(np.clip(most_pixels // _SIDE**2, 2, _MOST_WINDOWS))
        windows = areas if self.is_whole else _draw_windows(areas, count, seed)
        self._handles = self._read(windows, is_typical=True)
        self._seen = set(windows)

    def fit_screen(self, *, must_impute: bool = False) -> FittedScreen:
        graph = Graph()
        task = graph.call(fit_screen, self._handles, self._scene.nodata, self.area, must_impute)
        return self._executor.compute(graph, task)

    def add_around(self, suspects: SuspectPixels) -> None:
        wanted = {self._around((pixel.row, pixel.column)) for pixel in suspects.values()}
        if windows := sorted(wanted - self._seen, key=str):
            self._seen.update(windows)
            self._handles += self._read(windows, is_typical=False)

    def _around(self, place: tuple[int, int]) -> Window:
        area = area_holding(self._scene, self._blocks, place)
        return area.around(place, _window_shape(area))

    def _read(self, windows: list[Window], *, is_typical: bool) -> list[Handle]:
        graph, scene, visit = Graph(), self._scene, partial(_sample_window, is_typical)
        tasks = map_tiles(graph, visit, scene.values, scene.mask, name="window", windows=windows)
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


def _sample_window(is_typical: bool, tile: Tile) -> SampleWindow:
    return SampleWindow(tile.values, tile.mask, is_typical)


def find_suspect_pixels(
    screen: Screen,
    screened: Screened,
    valid: NDArray,
    column_ranges: Ranges,
    corner: tuple[int, int],
) -> SuspectPixels:
    """In one tile, of which some pixels are valid."""
    tile, suspect_pixels = screened.values, {}
    bands = screen.bands if len(screen.bands) else np.arange(len(tile))

    def note(kind: str, strength: float, row: Any, column: Any) -> None:
        top, left = corner
        suspect_pixels[kind] = SuspectPixel(float(strength), top + int(row), left + int(column))

    for kind, sign, ends in zip(("lowest", "highest"), (-1, 1), column_ranges, strict=True):
        ends = ends[:, bands]
        per_column = ends.max(axis=1) if sign > 0 else ends.min(axis=1)
        column = (sign * per_column.astype(np.float64)).argmax()
        band = bands[(ends[column] == per_column[column]).argmax()]
        is_there = (tile[band, :, column] == per_column[column]) & valid[:, column]
        note(kind, sign * float(per_column[column]), is_there.argmax(), column)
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
    for suspects in parts:
        for kind, pixel in suspects.items():
            rivals = pixel, merged.get(kind, pixel)
            merged[kind] = max(rivals, key=lambda p: (p.strength, -p.column, -p.row))
    return merged
