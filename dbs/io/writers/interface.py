"""What a writer is, and how one is found."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from importlib import import_module
from typing import NamedTuple

import dask.array as da
import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError, check_choice
from dbs.io.storage.location import Location
from dbs.plugins import plugin_names
from dbs.scene.scene import Scene

_PACKAGE = "dbs.io.writers"


class Sink(NamedTuple):
    """An open output. It takes its tiles either here or on the workers."""

    values: da.Array  #: the scene's, cut into the tiles that suit the format
    write: Callable[[Array, tuple[int, int]], None]  #: given a tile, and its first row and column
    on_workers: bool = False


@dataclass(frozen=True)
class Writer:
    """Each module of `dbs.io.writers` lists its own, as ``WRITERS``."""

    name: str
    suffix: str  #: the usual ending
    default_for: tuple[str, ...]  #: endings that imply it
    open: Callable[[Scene, Location], AbstractContextManager[Sink]]
    #: The files of an output; the one that readers start from comes last.
    files: Callable[[Location], list[Location]] = lambda target: [target]
    #: Endings of sidecars that would describe the output which this one replaces.
    sidecars: tuple[str, ...] = ()
    #: Whether it writes to an object store itself, or needs a local copy to be uploaded.
    writes_remotely: bool = False
    #: Refuses a scene that the format cannot hold; cheap, so that it can come before long work.
    check: Callable[[Scene, Location], None] = lambda scene, target: None


def without_half_floats(scene: Scene) -> Scene:
    """For formats that lack float16; float32 holds each of its values exactly."""
    if scene.values.dtype != np.float16:
        return scene
    nodata = None if scene.nodata is None else np.float32(scene.nodata)
    return replace(scene, values=scene.values.astype(np.float32), nodata=nodata)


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
