"""zarr, formats 2 and 3: a group, or a single array."""

import base64
import struct
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.variables import Axes, Variable, interpret, read_window
from dbs.io.storage.location import Location
from dbs.io.storage.zarr_stores import FORMAT_VERSION, VERSION_ATTRIBUTE, is_store, store_of


@dataclass(frozen=True)
class ZarrSource:
    location: Location
    name: str
    zarr_format: Any
    axes: Axes
    shape: tuple[int, int, int]
    dtype: np.dtype[Any]
    block: tuple[int, int]

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        import zarr

        store = store_of(self.location)
        array = zarr.open_array(store, path=self.name, mode="r", zarr_format=self.zarr_format)
        _check_codecs(array)
        if array.chunks[self.axes[0]] > 1:
            return read_window(array, self.axes, bands, rows, columns)
        # One band per chunk: the chunks of the other bands need not be decoded.
        spans = bands, slice(rows.start, rows.stop), slice(columns.start, columns.stop)
        window = array.oindex[tuple(spans[self.axes.index(axis)] for axis in range(3))]
        return np.asarray(window, self.dtype).transpose(self.axes)


def read(location: Location, hints: Hints) -> StoredScene:
    import zarr

    root = zarr.open(store_of(location), mode="r")
    version: Any = root.attrs.get(VERSION_ATTRIBUTE, FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise InputError(f"{location} has format version {version}; upgrade dbs to read it.")
    members = [("", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    arrays = {name: member for name, member in members if isinstance(member, zarr.Array)}

    def make_source(scene: Variable, axes: Axes) -> ZarrSource:
        array = arrays[scene.name]
        block = array.chunks[axes[1]], array.chunks[axes[2]]
        dtype, kind = array.dtype.newbyteorder("="), array.metadata.zarr_format
        return ZarrSource(location, scene.name, kind, axes, scene.sizes(axes), dtype, block)

    variables = {name: _variable(name, array) for name, array in arrays.items()}
    return interpret(location, variables, hints, make_source, dict(root.attrs))


def _variable(name: str, array: Any) -> Variable:
    attributes = dict(array.attrs)
    dimensions = attributes.get("_ARRAY_DIMENSIONS") or getattr(
        array.metadata, "dimension_names", None
    )
    fill = attributes.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f":
        # xarray stores a float in format 3 as the base64 of a little-endian double.
        is_packed = fill.endswith("=")
        attributes["_FillValue"] = (
            struct.unpack("<d", base64.b64decode(fill))[0] if is_packed else float(fill)
        )
    # In format 2 the fill value is nodata; but in a bare array, zero is only zarr's default.
    elif fill is None and array.metadata.zarr_format == 2 and (dimensions or array.fill_value):
        attributes["_FillValue"] = array.fill_value
    load = partial(_load, array)
    return Variable(
        name, array.shape, array.dtype, load, dimensions and tuple(dimensions), attributes
    )


def _check_codecs(array: Any) -> None:
    """Format 2 lets an array name pickle as a codec, which would run the store's code."""
    codecs = (*array.filters, *array.compressors)
    if any(getattr(codec, "codec_id", None) == "pickle" for codec in codecs):
        raise InputError(f"The zarr array {array.path!r} holds pickles, which dbs never loads.")


def _load(array: Any) -> Array:
    _check_codecs(array)
    return array[...]


READER = Reader(lambda location, head: not head and is_store(location), read)
