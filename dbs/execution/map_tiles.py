"""Tasks on any windows of a scene, whatever its tiles."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dbs.execution.graph import Graph, Handle
from dbs.scene.scene import Scene
from dbs.scene.source import reads_of
from dbs.scene.tiles import Window, meeting, spans_of

#: Takes (band, y, x) stored values, their (y, x) mask or None, and their first pixel's place.
Visit = Callable[[NDArray, NDArray | None, tuple[int, int]], Any]


class WindowPiece(NamedTuple):
    window: Window
    values: NDArray  #: (…, y, x)


def map_windows(
    graph: Graph,
    scene: Scene,
    visits: Visit | Sequence[Visit],
    windows: Sequence[Window],
    name: str,
    *,
    through_tiles: bool = False,
) -> list[Handle]:
    """Add a task per window, with one visit for all or one each.

    A file is asked for just these windows. Where they cover much of it, `through_tiles` is
    quicker, as it decodes each block once.
    """
    visits = visits if isinstance(visits, Sequence) else [visits] * len(windows)
    reads = None if through_tiles else reads_of(scene.values)
    sources: Sequence[Any] = (
        [reads.reader(window) for window in windows]
        if reads
        else _cut_array(graph, scene.values, windows)
    )
    masks = [None] * len(windows) if scene.mask is None else _cut_array(graph, scene.mask, windows)
    return [
        graph.call(_visit_window, *arguments, name=name)
        for arguments in zip(visits, windows, sources, masks, strict=True)
    ]


def parts_of(scene: Scene, blocks: list[Window] | None) -> list[Window]:
    """The tiles, or the parts of tiles that lie in one of `blocks`."""
    rows, columns = scene.tile_spans
    return [
        block.intersection(Window(rows[i], columns[j]))
        for block in blocks or [Window.at((0, 0), scene.shape)]
        for i, j in _cells_meeting((rows, columns), block)
    ]


def map_parts(
    graph: Graph, scene: Scene, blocks: list[Window] | None, visit: Visit, name: str
) -> list[Handle]:
    """Add a task for each of `parts_of`."""
    if blocks is None:
        return graph.map_tiles(visit, scene.values, scene.mask, name)
    tasks = map_windows(graph, scene, visit, parts_of(scene, blocks), name)
    graph.watch(tasks)
    return tasks


def cut_grid(
    graph: Graph,
    spans: Sequence[Sequence[range]],
    cells: dict[tuple[int, ...], Handle],
    window: Window,
) -> list[Handle]:
    """A window's `Piece`s, from arrays on a grid of row and column spans that may overlap."""
    return [
        graph.call(_cut, cells[i, j], Window(spans[0][i], spans[1][j]), window)
        for i, j in _cells_meeting(spans, window)
    ]


def add_pieces(window: Window, pieces: Sequence[WindowPiece]) -> NDArray:
    """The window's values; where pieces overlap, their sum."""
    first = pieces[0].values
    if len(pieces) == 1:
        return first
    total = np.zeros((*first.shape[:-2], *window.shape), first.dtype)
    for piece in pieces:
        total[piece.window.slices(window.corner)] += piece.values
    return total


def _cells_meeting(spans: Sequence[Sequence[range]], window: Window) -> list[tuple[int, ...]]:
    return list(product(*map(meeting, spans, window)))


def _cut_array(graph: Graph, array: da.Array, windows: Sequence[Window]) -> list[Any]:
    spans = [spans_of(sizes) for sizes in array.chunks[-2:]]
    needed = sorted({cell for window in windows for cell in _cells_meeting(spans, window)})
    tiles = graph.chunks(array, [(0,) * (array.ndim - 2) + cell for cell in needed])
    cells = dict(zip(needed, tiles, strict=True))
    return [cut_grid(graph, spans, cells, window) for window in windows]


def _cut(values: NDArray, held: Window, wanted: Window) -> WindowPiece:
    shared = held.intersection(wanted)
    # A copy, as a view would keep the whole tile alive.
    return WindowPiece(shared, np.asarray(values)[shared.slices(held.corner)].copy("K"))


def _visit_window(
    visit: Visit,
    window: Window,
    source: Callable[[], NDArray] | list[WindowPiece],
    mask: list[WindowPiece] | None,
) -> Any:
    values = source() if callable(source) else add_pieces(window, source)
    return visit(values, None if mask is None else add_pieces(window, mask), window.corner)
