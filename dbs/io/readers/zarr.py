"""zarr, formats 2 and 3: a group, or a single array."""

import base64
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.io.readers.interface import Hints, Reader, StoredScene
from dbs.io.readers.shared.containers import interpret
from dbs.io.readers.shared.variables import ReadWindow, index_of, ranks_of, read_window
from dbs.io.storage.location import Location
from dbs.io.storage.retries import retrying
from dbs.io.storage.zarr_stores import FORMAT_VERSION, VERSION_ATTRIBUTE, is_store, store_of
from dbs.scene.axes import NO_AXIS, Axes
from dbs.scene.variables import Variable


def read(location: Location, hints: Hints) -> StoredScene:
    return retrying(location, partial(_describe, location, hints))


def _describe(location: Location, hints: Hints) -> StoredScene:
    import zarr

    root = zarr.open(store_of(location), mode="r")
    version: Any = root.attrs.get(VERSION_ATTRIBUTE, FORMAT_VERSION)
    if version > FORMAT_VERSION:
        raise InputError(f"{location} has format version {version}; upgrade dbs to read it.")
    members = {"": root} | ({} if isinstance(root, zarr.Array) else dict(root.members(None)))
    groups = {n: dict(m.attrs) for n, m in members.items() if not isinstance(m, zarr.Array)}
    variables = {
        name: _variable(name, member, _inherited(name, groups))
        for name, member in sorted(members.items())
        if name not in groups
    }
    if hints.variable is None and any("multiscales" in each for each in groups.values()):
        variables = _without_overviews(variables)
    opener = partial(_windows, location, root.metadata.zarr_format)
    return interpret(location, variables, hints, opener)


@contextmanager
def _windows(location: Location, zarr_format: Any) -> Iterator[ReadWindow]:
    import zarr

    store = store_of(location)

    def read(name: str, axes: Axes, bands: Array, rows: range, columns: range) -> Array:
        array = zarr.open_array(store, path=name, mode="r", zarr_format=zarr_format)
        _check_codecs(array)
        if axes[0] == NO_AXIS or array.chunks[axes[0]] > 1:
            return read_window(array, axes, bands, rows, columns)
        # One band per chunk: the chunks of the other bands need not be decoded.
        window = array.oindex[index_of(array, axes, bands, rows, columns)]
        return np.asarray(window).transpose(ranks_of(axes))

    yield lambda *window: retrying(location, partial(read, *window))


def _inherited(name: str, groups: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The attributes of the array's own group. The root's CRS may stand in, but not its grid."""
    own = groups.get(name.rpartition("/")[0], {})
    if any(key.startswith(("proj:", "_CRS")) for key in own):
        return own
    root = groups.get("", {})
    return {key: value for key, value in root.items() if key.startswith(("proj:", "_CRS"))} | own


def _without_overviews(variables: dict[str, Variable]) -> dict[str, Variable]:
    """The levels of a pyramid are groups with the same names in them, or numbered arrays."""

    def identity(variable: Variable) -> str:
        is_level = variable.short_name.isdigit() and len(variable.shape) > 2
        return f"{variable.group}/" if is_level else variable.short_name

    largest = {identity(v): v.size for v in sorted(variables.values(), key=lambda v: v.size)}
    return {name: v for name, v in variables.items() if v.size == largest[identity(v)]}


def _variable(name: str, array: Any, inherited: dict[str, Any]) -> Variable:
    attributes = dict(array.attrs)
    names = attributes.get("_ARRAY_DIMENSIONS") or getattr(array.metadata, "dimension_names", None)
    stated = attributes.get("_FillValue")
    if isinstance(stated, str) and array.dtype.kind == "f":
        # xarray stores a float in format 3 as the base64 of a little-endian double.
        is_packed = stated.endswith("=")
        attributes["_FillValue"] = (
            struct.unpack("<d", base64.b64decode(stated))[0] if is_packed else float(stated)
        )
    fill = array.fill_value if array.dtype.kind in "iuf" else None
    if array.metadata.zarr_format == 3:
        # Every array must have one, so the defaults of zarr and xarray say nothing.
        fill = fill if fill and np.isfinite(fill) else None
    elif not fill and (not names or stated is not None):
        fill = None  # In a bare array, zero is only zarr's default.
    dimensions = tuple(each or "" for each in names) if names else None
    load = partial(_load, array)
    return Variable(
        name, array.shape, array.dtype, load, dimensions, attributes, inherited, array.chunks, fill
    )


def _check_codecs(array: Any) -> None:
    """Format 2 lets an array name pickle as a codec, which would run the store's code."""
    codecs = (*array.filters, *array.compressors)
    if any(getattr(codec, "codec_id", None) == "pickle" for codec in codecs):
        raise InputError(f"The zarr array {array.path!r} holds pickles, which dbs never loads.")


def _load(array: Any) -> Array:
    _check_codecs(array)
    return array[...]


def accepts(location: Location, head: bytes) -> bool:
    # A web server answers for a folder with a page that lists it.
    is_page = not location.is_local and head.lstrip().lower().startswith((b"<!doctype", b"<html"))
    return (is_page or not head) and is_store(location)


READER = Reader(accepts, read)
