"""Inflate the chunks of an HDF5 array outside h5py, whose one lock lets only one thread do so."""

import math
import zlib
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.io.formats.containers import read_window
from dbs.scene.axes import NO_AXIS, Axes
from dbs.scene.tiles import spans

_DEFLATE, _SHUFFLE = 1, 2  # HDF5's numbers for these filters.
# Smaller chunks cost more to ask for one by one than threads can save.
_LEAST_CHUNK_BYTES = 2**15


def read_chunks(dataset: Any, axes: Axes, bands: NDArray, rows: range, columns: range) -> NDArray:
    """A (band, y, x) window of an h5py dataset. Only the chunks that hold it are read."""
    if dataset.ndim != 3 or NO_AXIS in axes or (filters := _filters_of(dataset)) is None:
        return read_window(dataset, axes, bands, rows, columns)
    shape, dtype = dataset.chunks, dataset.dtype
    cuts = (
        _cuts(wanted, shape[axis])
        for wanted, axis in zip((bands, np.array(rows), np.array(columns)), axes, strict=True)
    )
    # In the stored order, along which copying is quickest.
    to_stored = np.argsort(axes)
    sizes = np.array([len(bands), len(rows), len(columns)])
    values = np.empty(sizes[to_stored], dtype.newbyteorder("=")).transpose(axes)
    for cut in product(*cuts):
        starts, within, places = zip(*cut, strict=True)
        corner = tuple(starts[axis] for axis in to_stored)
        if (data := _inflated(dataset, corner)) is None:
            return read_window(dataset, axes, bands, rows, columns)
        chunk = _unshuffled(data, dtype) if _SHUFFLE in filters else np.frombuffer(data, dtype)
        values[places] = chunk.reshape(shape).transpose(axes)[within]
    return values


def _filters_of(dataset: Any) -> list[int] | None:
    """None unless they can be undone here, and leave plain numbers."""
    from h5py import h5t

    if (
        not dataset.chunks
        or math.prod(dataset.chunks) * dataset.dtype.itemsize < _LEAST_CHUNK_BYTES
    ):
        return None
    layout = dataset.id.get_create_plist()
    filters = [layout.get_filter(n)[0] for n in range(layout.get_nfilters())]
    is_plain = dataset.id.get_type() == h5t.py_create(dataset.dtype)
    return filters if is_plain and filters in ([_DEFLATE], [_SHUFFLE, _DEFLATE]) else None


def _cuts(wanted: NDArray, side: int) -> list[tuple[int, Any, slice]]:
    """Per chunk along an axis: its start, what is wanted of it, and where that goes."""
    cuts = []
    for span in spans(range(wanted[0], wanted[-1] + 1), side):
        place = slice(*np.searchsorted(wanted, [span.start, span.stop]))
        start = span.start - span.start % side
        if len(within := wanted[place] - start):
            is_run = within[-1] - within[0] + 1 == len(within)
            cuts.append((start, slice(within[0], within[-1] + 1) if is_run else within, place))
    return cuts


def _inflated(dataset: Any, corner: tuple[int, ...]) -> bytes | None:
    """None for a chunk that was never written, or that skipped a filter."""
    try:
        skipped, data = dataset.id.read_direct_chunk(corner)
    except (RuntimeError, OSError, MemoryError):
        return None  # h5py then gives the fill value, or says what is wrong.
    size = math.prod(dataset.chunks) * dataset.dtype.itemsize
    return None if skipped else zlib.decompress(data, bufsize=size)


def _unshuffled(data: bytes, dtype: np.dtype[Any]) -> NDArray:
    planes = np.frombuffer(data, np.uint8).reshape(dtype.itemsize, -1)
    return np.stack(list(planes), axis=1).view(dtype)
