"""zarr 2 and 3, written so that both GDAL and plain ``xarray.open_zarr`` find the grid.

NetCDF has no attributes that are mappings, so GDAL's ``_CRS`` is left out of the consolidated
metadata that xarray reads, and ``to_netcdf`` takes the result as it is. GDAL needs its Blosc codec
for zarr 2, which rasterio's wheels have from 1.4.4 on.
"""

import base64
import json
import posixpath
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dbs.errors import WARNING_FILTERS, InputError, ignoring, warn
from dbs.io.formats.base import MASK, Hints, Reader, Sink, StoredScene, Writer
from dbs.io.formats.containers import ReadWindow, index_of, interpret, ranks_of, read_window
from dbs.scene.axes import DIMENSIONS, Axes
from dbs.scene.grid import GRID_MAPPING
from dbs.scene.place import POINTS_IN_DEGREES, POINTS_ON_A_MAP, RPCS, SWATH, UNEVEN
from dbs.scene.scene import MASK_COORDINATE, Scene
from dbs.scene.tiles import Tile
from dbs.scene.variables import Variable
from dbs.storage.location import Location
from dbs.storage.remote import retrying
from dbs.storage.zarr_stores import FORMAT_VERSION, VERSION_ATTRIBUTE, is_store, store_of

_HOLDS = (MASK, POINTS_IN_DEGREES, POINTS_ON_A_MAP, RPCS, SWATH, UNEVEN)
_OF_ALL_LEVELS = ("proj:", "spatial:dimensions", "spatial:registration")
_PROJ = {"uuid": "f17cb550-5864-4468-aeb7-f3180cfb622f", "name": "proj:"}
_SPATIAL = {"uuid": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4", "name": "spatial:"}


def read(location: Location, hints: Hints) -> StoredScene:
    return retrying(location, partial(_describe, location, hints))


def _describe(location: Location, hints: Hints) -> StoredScene:
    import zarr

    root = zarr.open(store_of(location), mode="r")
    # Its coordinates are beside it.
    if hints.is_layer and isinstance(root, zarr.Array) and is_store(location.parent):
        return _describe(location.parent, replace(hints, variable=location.name))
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

    def read(name: str, axes: Axes, bands: NDArray, rows: range, columns: range) -> NDArray:
        array = zarr.open_array(store, path=name, mode="r", zarr_format=zarr_format)
        _check_codecs(array)
        is_run = bands[-1] - bands[0] + 1 == len(bands)
        if is_run or array.chunks[axes[0]] > 1:
            return read_window(array, axes, bands, rows, columns)
        # One band per chunk: the chunks of the other bands need not be decoded.
        window = array.oindex[index_of(array, axes, bands, rows, columns)]
        return np.asarray(window).transpose(ranks_of(axes))

    yield lambda *window: retrying(location, partial(read, *window))


def _inherited(name: str, groups: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The attributes of the array's own group. The root's CRS may stand in, but not its grid."""
    group = groups.get(name.rpartition("/")[0], {}) | _level_of(name, groups)
    if any(key.startswith(("proj:", "_CRS")) for key in group):
        return group
    root = groups.get("", {})
    return {key: value for key, value in root.items() if key.startswith(("proj:", "_CRS"))} | group


def _level_of(name: str, groups: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """What the layout of a GeoZarr pyramid says of the level that this array is, or is in."""
    for path, attributes in groups.items():
        pyramid = attributes.get("multiscales")
        for level in pyramid.get("layout", ()) if isinstance(pyramid, dict) else ():
            if posixpath.join(path, str(level.get("asset"))) in (name, posixpath.dirname(name)):
                shared = {k: v for k, v in attributes.items() if k.startswith(_OF_ALL_LEVELS)}
                own = (
                    groups.get(posixpath.dirname(name), {})
                    if posixpath.dirname(name) != path
                    else {}
                )
                return shared | {k: v for k, v in level.items() if k.startswith("spatial:")} | own
    return {}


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
        name=name,
        shape=array.shape,
        dtype=array.dtype,
        load=load,
        dimensions=dimensions,
        attributes=attributes,
        inherited=inherited,
        chunks=array.chunks,
        fill=fill,
    )


def _check_codecs(array: Any) -> None:
    """Format 2 lets an array name pickle as a codec, which would run the store's code."""
    codecs = (*array.filters, *array.compressors)
    if any(getattr(codec, "codec_id", None) == "pickle" for codec in codecs):
        raise InputError(f"The zarr array {array.path!r} holds pickles, which dbs never loads.")


def _load(array: Any) -> NDArray:
    _check_codecs(array)
    return array[...]


def accepts(location: Location, head: bytes) -> bool:
    # A web server answers for a folder with a page that lists it.
    is_page = not location.is_local and head.lstrip().lower().startswith((b"<!doctype", b"<html"))
    return (is_page or not head) and is_store(location)


@contextmanager
def create_zarr(scene: Scene, target: Location, zarr_format: Any) -> Iterator[list[Sink]]:
    _warn_of_what_gdal_misses(scene)
    dataset = _as_dataset(scene, zarr_format)
    # One chunk per tile, so that no two tasks write to the same chunk.
    chunks = dict(zip(DIMENSIONS, scene.values.chunksize, strict=True))
    tiled = {
        str(name): da.asarray(each.data).rechunk(tuple(chunks[str(d)] for d in each.dims))
        for name, each in dataset.variables.items()
        if each.ndim > 1
    }
    arrays = _write_metadata(dataset, tiled, target, zarr_format)
    if scene.grid.crs is not None:
        # GDAL needs this to open the array's own folder. It comes after the consolidated metadata,
        # which xarray reads, as NetCDF has no attributes that are mappings.
        arrays["data"].attrs["_CRS"] = {"wkt": scene.grid.crs.to_wkt()}
    yield [
        Sink(
            values if values.ndim == 3 else values[None],
            partial(_write_tile, target, arrays[name]),
            on_workers=True,
        )
        for name, values in tiled.items()
    ]
    for array in arrays.values():
        _confirm_written(target, array)


def _warn_of_what_gdal_misses(scene: Scene) -> None:
    if scene.grid.is_rotated:
        warn(
            "The grid is rotated. The zarr keeps its transform for dbs and rioxarray, "
            "but GDAL and QGIS need a GeoTIFF output to place it."
        )
    if scene.place.sensor:
        warn(
            "The zarr keeps the control points or RPCs for dbs, "
            "but GDAL and QGIS need a GeoTIFF output to place it."
        )
    if scene.mask is not None:
        warn(
            f"The zarr keeps the mask as its coordinate {MASK_COORDINATE!r}. GDAL and QGIS list "
            "that beside the array 'data', and apply only the mask of a GeoTIFF output."
        )


def _confirm_written(target: Location, array: Any) -> None:
    """A missing chunk reads as nodata, so nothing later would notice it."""
    names = map(posixpath.basename, target.child(array.path).files())
    written = sum(name.replace(".", "").isdigit() for name in names)
    if written != array.nchunks:
        raise OSError(f"only {written} of its {array.nchunks} chunks reached the store")


def _as_dataset(scene: Scene, zarr_format: Any) -> xr.Dataset:
    table = scene.table and scene.table.storable()
    array = replace(scene, table=table).to_dataarray().drop_encoding()
    array.attrs = json.loads(json.dumps(array.attrs, default=_plain))
    array.attrs.pop("_FillValue", None)
    if others := sorted(map(str, array.coords.keys() - array.dims)):
        array.attrs["coordinates"] = " ".join(others)
    if GRID_MAPPING in array.coords:
        # In the attributes: from the encoding, only decode_coords="all" would bring it back.
        array.attrs["grid_mapping"] = GRID_MAPPING
    for name in list(array.coords):
        if array[name].dtype.kind == "O" and zarr_format == 2:
            array[name] = array[name].astype(str)  # GDAL lacks the codec for objects.
    array.encoding = {"_FillValue": scene.nodata}
    if scene.nodata is not None and zarr_format == 3:
        array.encoding["fill_value"] = scene.nodata  # GDAL reads this one, xarray the other.
    attributes = {VERSION_ATTRIBUTE: FORMAT_VERSION} | (_geozarr(scene) if zarr_format == 3 else {})
    return xr.Dataset({"data": array}, attrs=attributes).reset_coords()


def _geozarr(scene: Scene) -> dict[str, Any]:
    """The attributes of its conventions, which a group states for its arrays."""
    crs, transform = scene.grid.crs, scene.grid.transform
    if transform is None:
        return {}
    attributes: dict[str, Any] = {
        "zarr_conventions": [_SPATIAL] + [_PROJ] * (crs is not None),
        "spatial:dimensions": ["y", "x"],
        "spatial:transform": list(transform)[:6],
        "spatial:shape": list(scene.shape),
        "spatial:registration": "pixel",
    }
    if crs is not None and (authority := crs.to_authority(confidence_threshold=100)):
        attributes["proj:code"] = ":".join(authority)
    elif crs is not None:
        attributes["proj:wkt2"] = crs.to_wkt(version="WKT2_2019")
    return attributes


def _write_metadata(
    dataset: xr.Dataset, tiled: dict[str, da.Array], target: Location, zarr_format: Any
) -> dict[str, Any]:
    """Write all but the chunks of the `tiled` variables, whose arrays are returned.

    Those are written empty and then resized, as xarray would build a task for each chunk.
    """
    import zarr

    empty = xr.Dataset()
    for name, values in tiled.items():
        like = dataset.variables[name]
        nothing = np.empty((0,) * like.ndim, like.dtype)
        empty[name] = like.dims, nothing, like.attrs, like.encoding | {"chunks": values.chunksize}
    store = store_of(target, read_only=False)
    with WARNING_FILTERS, ignoring(Warning, "Consolidated metadata"):
        empty.to_zarr(store, mode="w-", consolidated=False, zarr_format=zarr_format)
        arrays = {
            name: zarr.open_array(store, path=name, mode="r+", zarr_format=zarr_format)
            for name in tiled
        }
        for name, array in arrays.items():
            array.resize(tiled[name].shape)
        rest = dataset.drop_vars(list(tiled))
        rest.to_zarr(store, mode="a", consolidated=True, zarr_format=zarr_format)
    # A missing chunk would read as zeros in some programs and as nodata in others.
    return {n: array.with_config({"write_empty_chunks": True}) for n, array in arrays.items()}


def _write_tile(target: Location, array: Any, tile: Tile) -> None:
    name = ".zarray" if array.metadata.zarr_format == 2 else "zarr.json"
    if not target.child(array.path).child(name).exists():
        raise InputError(
            f"The output folder {target.parent.parent} cannot be found on {socket.gethostname()}; "
            "every worker must see it at that path."
        )
    array[tile.window.slices()] = tile.values if array.ndim == 3 else tile.values[0]


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


READER = Reader(accepts, read)
WRITERS = tuple(
    Writer(
        name, ".zarr", endings, partial(create_zarr, zarr_format=n), _HOLDS, writes_remotely=True
    )
    for name, endings, n in (("zarr", (".zarr",), 2), ("zarr3", (), 3))
)
