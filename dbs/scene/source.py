"""Lazy arrays over stored pixels: graphs that carry paths and windows, never pixels."""

import socket
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task
from numpy.typing import NDArray

from dbs.errors import DbsError, InputError, without_secrets
from dbs.scene.tiles import Window


class Source(Protocol):
    """Stored pixels. Instances travel to workers, so they hold paths and no open files."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """(bands, rows, columns)."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """In native byte order."""

    @property
    def block(self) -> tuple[int, int]:
        """The (rows, columns) that are stored together."""

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        """Zero-based, rising `bands` of a window, as (band, y, x) in any memory order."""


class Origin(NamedTuple):
    """Where pixels come from."""

    files: tuple[str, ...]  #: paths or URLs, the pixels' own first
    fingerprint: str  #: changes whenever they do


class Reads(NamedTuple):
    """What an array that comes straight from a file reads of it, one window per tile."""

    source: Source
    origin: Origin
    bands: NDArray
    rows: list[range]
    columns: list[range]

    @property
    def corner(self) -> tuple[int, int]:
        """Where the array starts in the file."""
        return self.rows[0].start, self.columns[0].start

    def reader(self, window: Window) -> Callable[[], NDArray]:
        """Reads just this window of the array, whatever its tiles."""
        spans = (range(s.start + c, s.stop + c) for s, c in zip(window, self.corner, strict=True))
        return partial(_read, self.source, self.origin.files[0], self.bands, *spans)


class _ReadLayer(MaterializedLayer):
    reads: Reads


def lazy_array(
    source: Source, origin: Origin, bands: NDArray, rows: list[range], columns: list[range]
) -> da.Array:
    """A (band, y, x) array with one chunk per window."""
    name = f"read-{tokenize(origin, bands, rows, columns)}"
    tasks = {
        (name, 0, i, j): Task(
            (name, 0, i, j), _read, source, origin.files[0], bands, row_span, column_span
        )
        for i, row_span in enumerate(rows)
        for j, column_span in enumerate(columns)
    }
    layer = _ReadLayer(tasks)
    layer.reads = Reads(source, origin, bands, rows, columns)
    chunks = ((len(bands),), tuple(map(len, rows)), tuple(map(len, columns)))
    graph = HighLevelGraph({name: layer}, {name: set()})
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), source.dtype))


def reads_of(values: da.Array) -> Reads | None:
    """None unless `values` comes straight from a file."""
    layer = values.dask.layers.get(values.name)
    return layer.reads if isinstance(layer, _ReadLayer) else None


def take_bands(values: da.Array, positions: NDArray) -> da.Array:
    """``values[positions]``, reading only those bands where `values` comes straight from a file."""
    if np.array_equal(positions, np.arange(len(values))):
        return values
    if (reads := reads_of(values)) and (np.diff(positions) > 0).all():
        return lazy_array(*reads._replace(bands=reads.bands[positions]))
    return values[positions].rechunk({0: -1})


def files_behind(values: da.Array) -> set[str]:
    """The files that computing `values` would read."""
    layers = [layer for layer in values.dask.layers.values() if isinstance(layer, _ReadLayer)]
    return {file for layer in layers for file in layer.reads.origin.files}


def _read(source: Source, name: str, bands: NDArray, rows: range, columns: range) -> NDArray:
    try:
        return source.read(bands, rows, columns)
    except FileNotFoundError:
        problem = f"cannot be found on {socket.gethostname()}; every worker must see that path."
    except (DbsError, MemoryError):
        raise
    except Exception as error:  # Each codec has exceptions of its own for damaged data.
        cause = without_secrets(str(error.__cause__ or error))
        problem = f"cannot be read at row {rows.start}, column {columns.start}: {cause}"
    # Unchained, as GDAL's exceptions do not survive the way back from a worker.
    raise InputError(f"{name} {problem}")
