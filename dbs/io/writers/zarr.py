"""zarr, laid out so that both GDAL and plain ``xarray.open_zarr`` find its grid."""

import json
import posixpath
import socket
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dbs.arrays import Array
from dbs.errors import InputError, warn
from dbs.io.storage.location import Location
from dbs.io.storage.zarr_stores import FORMAT_VERSION, VERSION_ATTRIBUTE, store_of
from dbs.io.writers.interface import Sink, Writer
from dbs.scene.grid import GRID_MAPPING
from dbs.scene.scene import Scene

# Threads take turns, or each would put back the warning filters that the other had changed.
_FILTERS = threading.Lock()


@contextmanager
def open_zarr(scene: Scene, target: Location, zarr_format: Any) -> Iterator[Sink]:
    import zarr

    if scene.grid.is_rotated:
        warn(
            "The grid is rotated. The zarr keeps its transform for dbs and rioxarray, "
            "but GDAL and QGIS need a GeoTIFF output to place it."
        )
    # One chunk per tile, so that no two tasks write to the same chunk.
    values = scene.values.rechunk(scene.values.chunksize)
    _write_metadata(replace(scene, values=values, mask=None), target, zarr_format)
    store = store_of(target, read_only=False)
    array = zarr.open_array(store, path="data", mode="r+", zarr_format=zarr_format)
    # A missing chunk would read as zeros in some programs and as nodata in others.
    array = array.with_config({"write_empty_chunks": True})
    yield Sink(values, partial(_write_tile, target, array), on_workers=True)
    _confirm_written(target, array.nchunks)


def _confirm_written(target: Location, chunk_count: int) -> None:
    """A missing chunk reads as nodata, so nothing later would notice it."""
    names = map(posixpath.basename, target.child("data").files())
    found = sum(name.replace(".", "").isdigit() for name in names)
    if found != chunk_count:
        raise OSError(f"only {found} of its {chunk_count} chunks reached the store")


def _write_metadata(scene: Scene, target: Location, zarr_format: Any) -> None:
    table = scene.table and scene.table.storable()
    array = replace(scene, table=table).to_dataarray().drop_encoding()
    array.attrs = json.loads(json.dumps(array.attrs, default=_plain))
    encoding: dict[str, Any] = {"chunks": scene.values.chunksize, "_FillValue": scene.nodata}
    array.attrs.pop("_FillValue", None)
    if scene.nodata is not None and zarr_format == 3:
        encoding["fill_value"] = scene.nodata  # GDAL reads this one, xarray the other.
    if GRID_MAPPING in array.coords:
        # In the attributes: from the encoding, only decode_coords="all" would bring it back.
        array.attrs["grid_mapping"] = GRID_MAPPING
    if scene.grid.crs is not None:
        array.attrs["_CRS"] = {"wkt": scene.grid.crs.to_wkt()}
    for name in list(array.coords):
        if array[name].dtype.kind == "O" and zarr_format == 2:
            array[name] = array[name].astype(str)  # GDAL lacks the codec for objects.
    dataset = xr.Dataset({"data": array}, attrs={VERSION_ATTRIBUTE: FORMAT_VERSION})
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        dataset.to_zarr(
            store_of(target, read_only=False),
            mode="w-",
            compute=False,
            consolidated=True,
            zarr_format=zarr_format,
            encoding={"data": encoding},
        )


def _write_tile(target: Location, array: Any, tile: Array, corner: tuple[int, int]) -> None:
    name = ".zarray" if array.metadata.zarr_format == 2 else "zarr.json"
    if not target.child("data").child(name).exists():
        raise InputError(
            f"The output folder {target.parent.parent} cannot be found on {socket.gethostname()}; "
            "every worker must see it at that path."
        )
    top, left = corner
    array[:, top : top + tile.shape[1], left : left + tile.shape[2]] = tile


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


WRITERS = (
    Writer("zarr", ".zarr", (".zarr",), partial(open_zarr, zarr_format=2), writes_remotely=True),
    Writer("zarr3", ".zarr", (), partial(open_zarr, zarr_format=3), writes_remotely=True),
)
