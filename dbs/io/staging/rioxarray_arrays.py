"""Arrays from `rioxarray.open_rasterio`, whose chunks of one band may each decode a whole file.

``encoding["source"]`` survives arithmetic and assignment, so it proves nothing. The graph does: it
is either nothing but reads of the file, or not. Its parts are private to xarray and rioxarray, and
one that is not recognised only leaves the array to be read as any other.
"""

from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from rasterio.enums import Interleaving
from rasterio.env import get_gdal_config

from dbs.errors import warn, without_secrets
from dbs.io.formats.gdal import source_of
from dbs.scene.source import Origin, given_of, lazy_array, take_bands
from dbs.scene.tiles import Window, spans, tile_shape
from dbs.storage.gdal import open_dataset, window_of
from dbs.storage.location import Location

# What xarray wraps around a file's array. Once one holds changed values, it wraps those instead.
_WRAPPERS = {"ImplicitToExplicitIndexingAdapter", "MemoryCachedArray", "CopyOnWriteArray"}
_WINDOW_OF_FILE, _FILE = "LazilyIndexedArray", "RasterioArrayWrapper"


def by_stored_blocks(values: da.Array) -> da.Array | None:
    """The same values, in tiles of their file's blocks. None unless they are those of a file."""
    array, positions = given_of(values)
    roots = [
        layer[name]
        for name, layer in array.dask.layers.items()
        if name.startswith("original-") and name in layer
    ]
    files = [file for file in map(_file_in, roots) if file is not None]
    if not files:
        return None
    with files[0].manager.acquire_context() as dataset:
        if not _only_reads(array, roots[0]):
            _warn_if_slow(array, dataset)
            return None
        shape, pixel_bytes = (array.shape[1], array.shape[2]), len(array) * array.itemsize
        tile = tile_shape(shape, dataset.block_shapes[0], pixel_bytes)
        tiled = _from_file(files[0], roots[0], dataset, tile)
    if tiled is None:
        tiled = da.from_array(roots[0], (-1, *tile), name=False, asarray=True, meta=array._meta)
    return take_bands(tiled, positions)


def _file_in(root: Any) -> Any:
    while type(root).__name__ in (*_WRAPPERS, _WINDOW_OF_FILE):
        root = root.array
    return root if type(root).__name__ == _FILE else None


def _only_reads(array: da.Array, root: Any) -> bool:
    """Whether it is ``dask.array.from_array(root)``."""
    layers = array.dask.layers.keys()
    is_alike = (array.shape, array.dtype) == (root.shape, root.dtype)
    return is_alike and layers == {array.name, f"original-{array.name}"}


def _from_file(file: Any, root: Any, dataset: Any, tile: tuple[int, int]) -> da.Array | None:
    """Through dbs's reader, if `root` is a whole local file as it is stored."""
    while type(root).__name__ in _WRAPPERS:
        root = root.array
    is_whole = root is file or all(
        isinstance(key, slice) and key.indices(size) == (0, size, 1)
        for key, size in zip(root.key.tuple, file.shape, strict=True)
    )
    is_as_stored = not (file.masked or file.mask_and_scale or file.vrt_params)
    if not (is_whole and is_as_stored and Path(dataset.name).is_file()):
        return None
    location = Location.of(dataset.name)
    with open_dataset(location) as now:
        # Another file may have the name by now, or the array may be of an overview.
        if not _is_same_file(dataset, now):
            return None
        source = source_of(location, now)
    if (source.shape, source.dtype) != (file.shape, file.dtype):
        return None
    rows, columns = map(spans, Window.at((0, 0), source.shape[1:]), tile)
    origin = Origin((str(location),), repr(location.fingerprint()))
    return lazy_array(source, origin, np.arange(source.shape[0]), rows, columns)


def _is_same_file(then: Any, now: Any) -> bool:
    # As text, in which NaN equals itself.
    if repr(then.profile) != repr(now.profile):
        return False
    middle = window_of(range(then.height // 2, then.height // 2 + 1), range(min(256, then.width)))
    return np.array_equal(then.read(1, window=middle), now.read(1, window=middle), equal_nan=True)


def _warn_if_slow(array: da.Array, dataset: Any) -> None:
    size = dataset.count * dataset.height * dataset.width * np.dtype(dataset.dtypes[0]).itemsize
    is_by_pixel = dataset.count > 1 and dataset.interleaving == Interleaving.pixel
    if is_by_pixel and array.numblocks[0] > 1 and size > get_gdal_config("GDAL_CACHEMAX"):
        warn(
            f"Each of this array's {array.numblocks[0]} chunks along the bands decodes all bands "
            f"of {without_secrets(dataset.name)}, which is slow. Open it with dbs.open_scene, or "
            'with chunks={"band": -1, "y": 512, "x": 512}.'
        )
