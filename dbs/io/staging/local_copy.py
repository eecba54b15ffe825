"""A scene's decoded chunks, in this process's memory or scratch file, as a source of windows."""

import uuid
import weakref
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.scratch import Scratch
from dbs.scene.tiles import Window, cells_meeting, spans_of

_in_this_process: "weakref.WeakValueDictionary[str, LocalCopy]" = weakref.WeakValueDictionary()


class LocalCopy:
    chunk = None

    def __init__(self, chunks: da.Array, scratch: Scratch | None) -> None:
        """Empty until `fill`. Without `scratch`, it is held in memory."""
        self.name, self._scratch = uuid.uuid4().hex, scratch
        self.shape, self.dtype = chunks.shape, chunks.dtype
        self.block = max(chunks.chunks[1]), max(chunks.chunks[2])
        self._bands, *self._grid = map(spans_of, chunks.chunks)
        self._held: dict[tuple[int, ...], Any] = {}
        _in_this_process[self.name] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """By name, which serves the worker that spills, as that is a thread of this process."""
        return _copy_named, (self.name,)

    def fill(self, executor: Executor, chunks: da.Array, stage: str) -> None:
        graph, cells = Graph(), list(np.ndindex(chunks.numblocks))
        pairs = zip(cells, graph.chunks(chunks, cells), strict=True)
        kept = [graph.call(self._keep, cell, chunk) for cell, chunk in pairs]
        graph.watch(kept)
        executor.perform(graph, graph.call(len, kept), stage)

    def clear(self) -> None:
        self._held.clear()

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        wanted = Window(rows, columns)
        ends = np.searchsorted(bands, [0, *(span.stop for span in self._bands)])
        layers, cells = np.flatnonzero(np.diff(ends)).tolist(), cells_meeting(self._grid, wanted)
        # In the chunks' own memory order, which is the quickest to copy.
        order: Any = "K" if len(self._bands) == 1 else "C"
        model = self._chunk((layers[0], *cells[0]))
        values = np.empty_like(model, order=order, shape=(len(bands), *wanted.shape))
        for n, (i, j) in product(layers, cells):
            held, layer = Window(self._grid[0][i], self._grid[1][j]), slice(ends[n], ends[n + 1])
            shared = held.intersection(wanted)
            part = self._chunk((n, i, j))[shared.slices(held.corner)]
            if len(positions := bands[layer] - self._bands[n].start) < len(part):
                part = _take(part, positions)
            values[layer][shared.slices(wanted.corner)] = part
        return values

    def _chunk(self, cell: tuple[int, ...]) -> NDArray:
        return self._held[cell] if self._scratch is None else self._held[cell].view()

    def _keep(self, cell: tuple[int, ...], chunk: Any) -> None:
        expected = tuple(
            len(axis[at]) for axis, at in zip((self._bands, *self._grid), cell, strict=True)
        )
        if (values := np.asarray(chunk, self.dtype)).shape != expected:
            raise InputError(
                f"A chunk of the array has shape {values.shape}, but claims {expected}."
            )
        self._held[cell] = values if self._scratch is None else self._scratch.add(values)


def _take(values: NDArray, bands: NDArray) -> NDArray:
    """``values[bands]``, without going over interleaved spectra once for each band."""
    if values.strides[0] > min(values.strides):
        return values[bands]
    return values.transpose(1, 2, 0)[:, :, bands].transpose(2, 0, 1)


def _copy_named(name: str) -> LocalCopy | None:
    return _in_this_process.get(name)
