"""Lazy arrays over stored pixels: graphs that carry paths and windows, never pixels."""

import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, Task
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

    @property
    def chunk(self) -> tuple[int, int, int] | None:
        """The (bands, rows, columns) that are decoded or downloaded for any one of their values.

        None where a window costs no more than its own values, as in a raw local file.
        """

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        """Zero-based, rising `bands` of a window, as (band, y, x) in any memory order."""


@dataclass(frozen=True)
class WrappedSource:
    """A base for sources that change what another reads, and are otherwise like it."""

    stored: Source

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.stored.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored.dtype

    @property
    def block(self) -> tuple[int, int]:
        return self.stored.block

    @property
    def chunk(self) -> tuple[int, int, int] | None:
        return self.stored.chunk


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

    @property
    def window(self) -> Window:
        """The part of the file that it covers."""
        return Window(*(range(axis[0].start, axis[-1].stop) for axis in (self.rows, self.columns)))

    def reader(self, window: Window) -> Callable[[], NDArray]:
        """Reads just this window of the array, whatever its tiles."""
        spans = (range(s.start + c, s.stop + c) for s, c in zip(window, self.corner, strict=True))
        return partial(_read, self.source, self.origin.files[0], self.bands, *spans)


class _ReadLayer(MaterializedLayer):
    reads: Reads


class GivenBands(NamedTuple):
    """Bands of a lazy array that is in chunks of its own, such as a user's."""

    array: da.Array  #: (band, y, x)
    positions: NDArray

    @property
    def values(self) -> da.Array:
        """Computing these computes no chunk of the other bands."""
        array, positions = self
        if reads_of(array):
            return take_bands(array, positions)
        return array if _are_all(positions, array) else array[positions]

    def in_tiles(self, tiles: Sequence[Any]) -> da.Array:
        """With all bands in each chunk. `tiles` are the sizes along y and x, as for `rechunk`."""
        tiled = self.values.rechunk((-1, *tiles))
        if tiled.name == self.array.name:
            return tiled
        name = f"tile-{tokenize(tiled.name)}"
        cells = list(np.ndindex(tiled.numblocks))
        layer = _TileLayer({(name, *at): Alias((name, *at), (tiled.name, *at)) for at in cells})
        layer.given = self
        return da.Array(
            HighLevelGraph.from_collections(name, layer, [tiled]), name, tiled.chunks, meta=tiled
        )


class _TileLayer(MaterializedLayer):
    given: GivenBands


def with_nodata(source: Source, nodata: Any) -> Source:
    """For when a user replaces the file's nodata: no missing value is then turned into that.

    A source that would do so has a method of this name.
    """
    replace_nodata = getattr(source, "with_nodata", None)
    return source if replace_nodata is None else replace_nodata(nodata)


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


def given_of(values: da.Array) -> GivenBands:
    """What `values` was before it was cut into tiles."""
    layer = values.dask.layers.get(values.name)
    if isinstance(layer, _TileLayer):
        return layer.given
    return GivenBands(values, np.arange(len(values)))


def take_bands(values: da.Array, positions: NDArray) -> da.Array:
    """``values[positions]``, reading only those bands where they are stored apart."""
    if _are_all(positions, values):
        return values
    if not (reads := reads_of(values)):
        array, held = given_of(values)
        return GivenBands(array, held[positions]).in_tiles(values.chunks[1:])
    if (np.diff(positions) > 0).all():
        return lazy_array(*reads._replace(bands=reads.bands[positions]))
    return values[positions].rechunk({0: -1})


def _are_all(positions: NDArray, values: da.Array) -> bool:
    return np.array_equal(positions, np.arange(len(values)))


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
