"""Reading windows of the named arrays of a container file."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from dbs.arrays import Array
from dbs.scene.axes import NO_AXIS, Axes
from dbs.scene.coding import Coding, common_coding
from dbs.scene.source import Source
from dbs.scene.variables import Variable

#: Given a variable's name and axes, and the bands, rows and columns that are wanted.
ReadWindow = Callable[[str, Axes, Array, range, range], Array]
#: Opens the file. It travels to workers, so it holds a path.
Opener = Callable[[], AbstractContextManager[ReadWindow]]


class Part(NamedTuple):
    name: str
    axes: Axes
    bands: range  #: its place in the scene
    coding: Coding


@dataclass(frozen=True)
class ContainerSource:
    """The bands of one or more variables, one after another, with one dtype and one nodata."""

    open: Opener
    parts: tuple[Part, ...]
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    block: tuple[int, int]
    nodata: Any

    @classmethod
    def of(cls, opener: Opener, members: Sequence[tuple[Variable, Axes]]) -> Self:
        parts, count = [], 0
        for variable, axes in members:
            bands = range(count, count := count + variable.sizes(axes)[0])
            coding = Coding.of(variable.dtype, variable.attributes, variable.fill)
            parts.append(Part(variable.name, axes, bands, coding))
        dtype, nodata = common_coding([part.coding for part in parts])
        first, axes = members[0]
        _, rows, columns = first.sizes(axes)
        block = (1, columns) if axes[1] < axes[2] else (rows, 1)
        if first.chunks:
            block = first.chunks[axes[1]], first.chunks[axes[2]]
        return cls(opener, tuple(parts), (count, rows, columns), dtype, block, nodata)

    @property
    def provenance(self) -> dict[str, str]:
        origins = dict.fromkeys(origin for part in self.parts for origin in part.coding.origins)
        return {} if self.nodata is None else {"nodata": " and ".join(origins)}

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        windows = []
        with self.open() as read:
            for name, axes, span, coding in self.parts:
                if len(own := bands[(bands >= span.start) & (bands < span.stop)]):
                    stored = read(name, axes, own - span.start, rows, columns)
                    windows.append(coding.decode(stored, self.dtype, self.nodata))
        return windows[0] if len(windows) == 1 else np.concatenate(windows)


def as_stored(source: Source) -> Source:
    """Without turning missing values into the file's nodata, for when a user replaces that."""
    if not isinstance(source, ContainerSource):
        return source
    parts = (part._replace(coding=Coding(part.coding.dtype)) for part in source.parts)
    return replace(source, parts=tuple(parts))


def reversed_axes(axes: Axes, count: int) -> Axes:
    """The same axes of an array with `count`, in a file that stores it column-major."""
    band, y, x = (axis if axis == NO_AXIS else count - 1 - axis for axis in axes)
    return band, y, x


def ranks_of(axes: Axes) -> Axes:
    """The same axes, once all others are gone."""
    band, y, x = map(sorted(axes).index, axes)
    return band, y, x


def index_of(array: Any, axes: Axes, bands: Any, rows: range, columns: range) -> tuple[Any, ...]:
    """The index of a window; it removes spare axes of length one."""
    spans = bands, slice(rows.start, rows.stop), slice(columns.start, columns.stop)
    wanted = dict(zip(axes, spans, strict=True))
    return tuple(wanted.get(axis, 0) for axis in range(len(array.shape)))


def read_window(array: Any, axes: Axes, bands: Array, rows: range, columns: range) -> Array:
    """A (band, y, x) window of anything that takes slices, in native byte order."""
    first, last = int(bands[0]), int(bands[-1])
    window = np.asarray(array[index_of(array, axes, slice(first, last + 1), rows, columns)])
    window = (window[None] if axes[0] == NO_AXIS else window).transpose(ranks_of(axes))
    native, is_band_last = window.dtype.newbyteorder("="), axes[0] == max(axes)
    # Always a copy, as a view would tie the tile to a mapped file; and along the stored order.
    if is_band_last and len(bands) == len(window):
        return window.astype(native)
    if is_band_last:
        return (
            window.transpose(1, 2, 0)[:, :, bands - first]
            .astype(native, order="C")
            .transpose(2, 0, 1)
        )
    return window[bands - first].astype(native, order="C", copy=False)
