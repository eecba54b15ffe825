"""What a reader is, and how the one for a file is found."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

from dbs.errors import DbsError, InputError
from dbs.io.metadata.envi_header import find_data
from dbs.io.storage.location import Location
from dbs.io.storage.retries import gave_up, store_failure
from dbs.plugins import plugin_names
from dbs.redaction import without_secrets
from dbs.scene.bands import BandTable
from dbs.scene.grid import Grid
from dbs.scene.source import Source
from dbs.scene.table import Table

_PACKAGE = "dbs.io.readers"


@dataclass(frozen=True)
class StoredScene:
    """A scene as a reader finds it, before any pixel is read."""

    source: Source
    bands: BandTable
    files: tuple[Location, ...]  #: everything that it is read from, the pixels first
    grid: Grid = field(default_factory=Grid)
    nodata: Any = None
    mask: Source | None = None  #: one band, zero where the file marks a pixel as invalid
    attributes: dict[str, Any] = field(default_factory=dict)
    loads_whole: bool = False  #: whether reading any part costs as much as reading all
    #: Where the "wavelengths", "scale" and "nodata" came from, in words, for `dbs info`.
    provenance: dict[str, str] = field(default_factory=dict)
    alpha: tuple[int, ...] = ()  #: the positions of bands that only say which pixels count
    table: Table | None = None  #: if its rows are separate spectra


@dataclass(frozen=True)
class Hints:
    """What a user may have to say about a file."""

    variable: str | None = None
    band_axis: int | None = None
    header: Location | None = None  #: if the scene was named by its header
    item: Location | None = None  #: the STAC item that led to it
    archives: tuple[Location, ...] = ()  #: those that it was unpacked from, the outermost first


@dataclass(frozen=True)
class Reader:
    """Each module of `dbs.io.readers` holds one, as ``READER``."""

    accepts: Callable[[Location, bytes], bool]  #: given the file's first bytes
    read: Callable[[Location, Hints], StoredScene]
    #: Readers are asked in rising order: 0 for those that know their files by signature.
    order: int = 0


def read_stored(location: Location, hints: Hints) -> StoredScene:
    """The scene at a file, a header or a folder, by whichever reader knows it."""
    with opening_errors(location):
        if location.suffix == ".hdr":
            location, hints = find_data(location), replace(hints, header=location)
        return find_reader(location).read(location, hints)


def find_reader(location: Location) -> Reader:
    readers = [import_module(f"{_PACKAGE}.{name}").READER for name in plugin_names(_PACKAGE)]
    head = location.head(1024)
    return next(r for r in sorted(readers, key=lambda r: r.order) if r.accepts(location, head))


@contextmanager
def opening_errors(location: Location) -> Iterator[None]:
    """Every library has its own exceptions for a file that it cannot open; users get one."""
    try:
        if not location.exists():
            raise InputError(f"{location} does not exist.")
        if location.is_file() and not location.size():
            raise InputError(f"{location} is empty.")
        yield
    except (DbsError, MemoryError, Warning):
        raise
    except Exception as error:
        if cause := store_failure(error):
            raise gave_up(location, cause) from None
        cause = without_secrets(str(error))
        problem = InputError(f"{location} cannot be read: {cause} ({type(error).__name__})")
        raise problem from (error if cause == str(error) else None)
