"""Lazy arrays over stored pixels: graphs that carry paths and windows, never pixels."""

import socket
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task

from dbs.arrays import Array
from dbs.errors import DbsError, InputError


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

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        """Zero-based, rising `bands` of a window, as (band, y, x) in any memory order."""


class Origin(NamedTuple):
    """Where pixels come from."""

    files: tuple[str, ...]  #: paths or URLs, the pixels' own first
    stamp: str  #: changes whenever they do


class _Reads(MaterializedLayer):
    """One read per tile. Remembers its arguments, so that `take_bands` can narrow them."""

    arguments: tuple[Source, Origin, Array, list[range], list[range]]


def lazy_array(
    source: Source, origin: Origin, bands: Array, rows: list[range], columns: list[range]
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
    layer = _Reads(tasks)
    layer.arguments = (source, origin, bands, rows, columns)
    chunks = ((len(bands),), tuple(map(len, rows)), tuple(map(len, columns)))
    graph = HighLevelGraph({name: layer}, {name: set()})
    return da.Array(graph, name, chunks, meta=np.empty((0, 0, 0), source.dtype))


def take_bands(values: da.Array, positions: Array) -> da.Array:
    """``values[positions]``, reading only those bands where `values` comes straight from a file."""
    if np.array_equal(positions, np.arange(len(values))):
        return values
    layer = values.dask.layers.get(values.name)
    if isinstance(layer, _Reads) and (np.diff(positions) > 0).all():
        source, origin, bands, rows, columns = layer.arguments
        return lazy_array(source, origin, bands[positions], rows, columns)
    return values[positions].rechunk({0: -1})


def describe_reads(values: da.Array) -> list[Any] | None:
    """What `values` reads, whatever its tiles; None unless it comes straight from a file."""
    layer = values.dask.layers.get(values.name)
    if not isinstance(layer, _Reads):
        return None
    _, origin, bands, rows, columns = layer.arguments
    return [origin.stamp, bands.tolist(), rows[0].start, columns[0].start]


def files_behind(values: da.Array) -> set[str]:
    """The files that computing `values` would read."""
    reads = [layer for layer in values.dask.layers.values() if isinstance(layer, _Reads)]
    return {file for layer in reads for file in layer.arguments[1].files}


def _read(source: Source, name: str, bands: Array, rows: range, columns: range) -> Array:
    try:
        return source.read(bands, rows, columns)
    except FileNotFoundError:
        problem = f"cannot be found on {socket.gethostname()}; every worker must see that path."
    except (DbsError, MemoryError):
        raise
    except Exception as error:  # Each codec has exceptions of its own for damaged data.
        cause = error.__cause__ or error
        problem = f"cannot be read at row {rows.start}, column {columns.start}: {cause}"
    # Unchained, as GDAL's exceptions do not survive the way back from a worker.
    raise InputError(f"{name} {problem}")
