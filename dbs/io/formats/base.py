"""What a reader and a writer are, and the table of formats."""

import pkgutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from dbs.errors import DbsError, InputError, check_choice, warn, without_secrets
from dbs.io.envi_header import find_data
from dbs.scene.bands import BandTable
from dbs.scene.grid import Grid
from dbs.scene.place import GEOLOCATION, SWATH, Place
from dbs.scene.scene import Scene
from dbs.scene.source import Origin, Source, lazy_array
from dbs.scene.table import Table
from dbs.scene.tiles import Tile
from dbs.storage.location import Location
from dbs.storage.remote import gave_up, store_failure

#: Where each `Reader` is defined, under `dbs.io.formats`. The first that accepts a file reads it.
READERS = [
    # These know their files by what is in them.
    "swaths:AVIRIS",
    "swaths:EMIT",
    "arrays:MATLAB",
    "neon:READER",
    "netcdf:CLASSIC",
    "arrays:NPY",
    "pace:READER",
    "prisma:READER",
    "tanager:READER",
    "zarr:READER",
    "csv:WORKBOOK",  # It is a zip too.
    "archive:READER",
    "netcdf:HDF5",  # After the products that are HDF5 too.
    "product:READER",
    "csv:READER",  # Before ENVI, which would take the header of a scene with the same stem.
    "envi:READER",
    "folder:READER",
    "gdal:READER",  # It accepts anything.
]


MASK = "a mask"

#: Likewise for each format's `Writer`s.
WRITERS = ["csv:WRITERS", "envi:WRITERS", "gdal:WRITERS", "zarr:WRITERS"]


@dataclass(frozen=True)
class StoredScene:
    """A scene as a reader finds it, before any pixel is read."""

    source: Source
    bands: BandTable
    files: tuple[Location, ...]  #: everything that it is read from, the pixels first
    place: Place = field(default_factory=Place)
    geolocation: Source | None = None  #: a swath's latitude and longitude, as two bands
    nodata: Any = None
    mask: Source | None = None  #: one band, zero where the file marks a pixel as invalid
    attributes: dict[str, Any] = field(default_factory=dict)
    loads_whole: bool = False  #: whether reading any part costs as much as reading all
    #: Where the "wavelengths", "scale" and "nodata" came from, in words, for `dbs info`.
    provenance: dict[str, str] = field(default_factory=dict)
    alpha: tuple[int, ...] = ()  #: the positions of bands that only say which pixels count
    table: Table | None = None  #: if its rows are separate spectra

    @property
    def grid(self) -> Grid:
        return self.place.grid

    def lazy(self, part: str, origin: Origin, rows: list[range], columns: list[range]) -> da.Array:
        """Its "mask" or "geolocation", on these tiles."""
        source, own = (
            getattr(self, part),
            origin._replace(fingerprint=f"{part} {origin.fingerprint}"),
        )
        return lazy_array(source, own, np.arange(source.shape[0]), rows, columns)

    def place_of(self, origin: Origin, rows: list[range], columns: list[range]) -> Place:
        """Of the part that these tiles cover."""
        place = self.place.cut(*(range(axis[0].start, axis[-1].stop) for axis in (rows, columns)))
        if self.geolocation is None:
            return place
        images = zip(GEOLOCATION, self.lazy("geolocation", origin, rows, columns), strict=True)
        swath = {name: xr.Variable(("y", "x"), image) for name, image in images}
        return replace(place, coordinates={**place.coordinates, **swath})


@dataclass(frozen=True)
class Hints:
    """What a user may have to say about a file."""

    variable: str | None = None
    band_axis: int | None = None
    header: Location | None = None  #: if the scene was named by its header
    item: Location | None = None  #: the STAC item that led to it
    archives: tuple[Location, ...] = ()  #: those that it was unpacked from, the outermost first
    mosaics: tuple[str, ...] = ()  #: the VRTs that led to it, which may refer to each other
    is_layer: bool = False  #: whether it is a mask, labels or values, and so may be one image


@dataclass(frozen=True)
class Reader:
    accepts: Callable[[Location, bytes], bool]  #: given the file's first bytes
    read: Callable[[Location, Hints], StoredScene]


class Sink(NamedTuple):
    """An array of an open output. It takes its tiles either here or on the workers."""

    values: da.Array  #: (band, y, x), cut into the tiles that suit the format
    write: Callable[[Tile], None]
    on_workers: bool = False


@dataclass(frozen=True)
class Writer:
    name: str
    suffix: str  #: the usual ending
    default_for: tuple[str, ...]  #: endings that imply it
    create: Callable[[Scene, Location], AbstractContextManager[list[Sink]]]
    #: Which of `MASK` and the `Place.parts` it keeps.
    holds: tuple[str, ...] = ()
    #: The files of an output; the one that readers start from comes last.
    files: Callable[[Location], list[Location]] = lambda target: [target]
    #: Endings of sidecars that would describe the output which this one replaces.
    sidecars: tuple[str, ...] = ()
    #: Whether it writes to an object store itself, or needs a local copy to be uploaded.
    writes_remotely: bool = False
    #: Refuses a scene that the format cannot hold; cheap, so that it can come before long work.
    check: Callable[[Scene, Location], None] = lambda scene, target: None


def read_stored(location: Location, hints: Hints) -> StoredScene:
    """The scene at a file, a header or a folder, by whichever reader knows it."""
    with opening_errors(location):
        if location.suffix == ".hdr":
            location, hints = find_data(location), replace(hints, header=location)
        return find_reader(location).read(location, hints)


def find_reader(location: Location) -> Reader:
    head = location.head(1024)
    return next(reader for reader in map(_load, READERS) if reader.accepts(location, head))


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


def _writers() -> dict[str, Writer]:
    return {writer.name: writer for entry in WRITERS for writer in _load(entry)}


def _load(entry: str) -> Any:
    return pkgutil.resolve_name(f"dbs.io.formats.{entry}")


def without_half_floats(scene: Scene) -> Scene:
    """For formats that lack float16; float32 holds each of its values exactly."""
    if scene.values.dtype != np.float16:
        return scene
    nodata = None if scene.nodata is None else np.float32(scene.nodata)
    return replace(scene, values=scene.values.astype(np.float32), nodata=nodata)


def writer_names() -> list[str]:
    return sorted(_writers())


def writer_suffixes() -> set[str]:
    return {suffix for writer in _writers().values() for suffix in writer.default_for}


def fitted_to(writer: Writer, scene: Scene) -> Scene:
    """The scene as this format is to state it, with a warning for each part that it loses."""
    parts = scene.place.parts + [MASK] * (scene.mask is not None)
    for part in parts:
        if part not in writer.holds:
            able = next(name for name, other in _writers().items() if part in other.holds)
            warn(f"The {writer.name} output cannot hold {part}; `format={able!r}` can.")
    place = scene.place
    is_placed = place.grid.transform is not None or (place.coordinates and SWATH in writer.holds)
    if place.grid.crs is not None and not is_placed:
        # Other programs would put the first pixel at the origin of the map.
        if not place.coordinates:
            warn("The scene has a CRS but no place in it, so the output has neither.")
        place = replace(place, grid=Grid())
    if scene.is_masked and np.isfinite(scene.declared_nodata):
        scene = scene.with_values(da.where(da.isnan(scene.values), scene.nodata, scene.values))
    return replace(scene, place=place, nodata=scene.declared_nodata)


def find_writer(target: Location, name: str | None) -> Writer:
    writers = _writers()
    if name is not None:
        check_choice("format", name, sorted(writers))
        return writers[name]
    by_suffix = {suffix: writer for writer in writers.values() for suffix in writer.default_for}
    if target.suffix not in by_suffix:
        raise InputError(
            f"The format of {target} is not plain from its name; end it in one of "
            f"{', '.join(sorted(by_suffix))}, or give `format=`."
        )
    return by_suffix[target.suffix]


def check_size(location: Location, expected: int, actual: int, basis: str) -> None:
    if actual < expected:
        raise InputError(
            f"{location} is cut short: {basis} {expected} bytes, and it has {actual}; "
            "copy or download it again."
        )
