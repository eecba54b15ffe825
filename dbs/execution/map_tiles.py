"""Run a function on each tile of an array, or on any windows of it, as tasks of a graph."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from dbs.execution.graph import Graph, Handle
from dbs.scene.source import reads_of
from dbs.scene.tiles import Tile, Window, cells_meeting, spans_of

Visit = Callable[[Tile], Any]


class WindowPiece(NamedTuple):
    window: Window
    values: NDArray  #: (…, y, x)


def map_tiles(
    graph: Graph,
    visit: Visit | Sequence[Visit],
    values: da.Array,
    mask: da.Array | None = None,
    *,
    name: str,
    windows: Sequence[Window] | None = None,
    windows_cover_tiles: bool = False,
) -> list[TaskRef]:
    """Add a task per chunk of (band, y, x) `values`; or per window, which may have its own visit.

    A file is asked for just the windows. If `windows_cover_tiles`, they are cut from its tiles
    instead, which decodes each block once.
    """
    if windows is None:
        assert callable(visit)
        results = visit_chunks(visit, values, mask, name)
        tasks = graph.chunks(results, list(np.ndindex(results.numblocks)))
        tasks = [graph.without_alias(task) for task in tasks]
    else:
        visits = visit if isinstance(visit, Sequence) else [visit] * len(windows)
        reads = None if windows_cover_tiles else reads_of(values)
        sources = list(map(reads.reader, windows)) if reads else _cut_array(graph, values, windows)
        masks = [None] * len(windows) if mask is None else _cut_array(graph, mask, windows)
        tasks = [
            graph.call(_visit_window, *arguments, name=name)
            for arguments in zip(visits, windows, sources, masks, strict=True)
        ]
    graph.watch(tasks)
    return tasks


def visit_chunks(visit: Visit, values: da.Array, mask: da.Array | None, name: str) -> da.Array:
    """An array whose chunks are the results of `visit`.

    dask fuses each call with its read, so a tile never waits in memory or changes worker.
    """
    tops, lefts = ([span.start for span in spans_of(sizes)] for sizes in values.chunks[1:])
    return da.map_blocks(
        _ChunkVisit(visit, tops, lefts),
        values,
        *([] if mask is None else [mask[None]]),
        name=f"{name}-{uuid.uuid4().hex}",
        chunks=(1, 1, 1),
        meta=np.empty((0, 0, 0), object),
    )


@dataclass(frozen=True, eq=False)
class _ChunkVisit:
    visit: Visit
    tops: list[int]
    lefts: list[int]

    def __call__(self, values: Any, mask: Any = None, block_id: Any = None) -> Any:
        corner = self.tops[block_id[1]], self.lefts[block_id[2]]
        return self.visit(Tile(np.asarray(values), None if mask is None else mask[0], corner))


def cut_grid(
    graph: Graph,
    spans: Sequence[Sequence[range]],
    cells: Mapping[Any, Handle],
    window: Window,
) -> list[Handle]:
    """A window's pieces, from arrays on a grid of row and column spans that may overlap."""
    return [
        graph.call(_cut, cells[i, j], Window(spans[0][i], spans[1][j]), window)
        for i, j in cells_meeting(spans, window)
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


def _cut_array(graph: Graph, array: da.Array, windows: Sequence[Window]) -> list[Any]:
    spans = [spans_of(sizes) for sizes in array.chunks[-2:]]
    needed = sorted({cell for window in windows for cell in cells_meeting(spans, window)})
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
    return visit(Tile(values, None if mask is None else add_pieces(window, mask), window.corner))
