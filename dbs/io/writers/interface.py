"""What a writer is, how one is found, and the tile stream that single-file formats share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module

import dask
import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError, check_choice
from dbs.execution import Executor, progress
from dbs.execution.side_by_side import check_not_stopped
from dbs.io.storage.location import Location
from dbs.plugins import plugin_names
from dbs.scene.scene import Scene

_PACKAGE = "dbs.io.writers"
_BYTES_PER_BATCH = 64 * 2**20


@dataclass(frozen=True)
class Writer:
    """Each module of `dbs.io.writers` lists its own, as ``WRITERS``."""

    name: str
    suffix: str  #: the usual ending
    default_for: tuple[str, ...]  #: endings that imply it
    write: Callable[[Executor, Scene, Location], None]
    #: The files of an output; the one that readers start from comes last.
    files: Callable[[Location], list[Location]] = lambda target: [target]
    #: Endings of sidecars that would describe the output which this one replaces.
    sidecars: tuple[str, ...] = ()
    #: Whether it writes to an object store itself, or needs a local copy to be uploaded.
    writes_remotely: bool = False


def _writers() -> dict[str, Writer]:
    modules = [import_module(f"{_PACKAGE}.{name}") for name in plugin_names(_PACKAGE)]
    return {writer.name: writer for module in modules for writer in module.WRITERS}


def writer_names() -> list[str]:
    return sorted(_writers())


def find_writer(target: Location, name: str | None) -> Writer:
    writers = _writers()
    if name is not None:
        check_choice("format", name, sorted(writers))
        return writers[name]
    by_suffix = {suffix: writer for writer in writers.values() for suffix in writer.default_for}
    if target.suffix not in by_suffix:
        raise InputError(
            f"The format of {target} is not plain from its name; end it in one of "
            f"{', '.join(sorted(by_suffix))}, or give --format."
        )
    return by_suffix[target.suffix]


def stream_tiles(scene: Scene) -> Iterator[tuple[range, range, Array]]:
    """Rows, columns and values of each tile in raster order, a bounded batch in memory."""
    row_spans, column_spans = scene.tile_spans
    tiles = scene.values.to_delayed()[0]
    places = list(np.ndindex(tiles.shape))
    tile_bytes = int(np.prod(scene.values.chunksize)) * scene.values.itemsize
    size = max(1, _BYTES_PER_BATCH // tile_bytes)
    with progress.bar("Writing", len(places), "tile") as bar:
        for start in range(0, len(places), size):
            check_not_stopped()
            batch = places[start : start + size]
            computed = dask.compute(*(tiles[place] for place in batch))
            for (row, column), values in zip(batch, computed, strict=True):
                yield row_spans[row], column_spans[column], np.asarray(values)
                bar.update()
