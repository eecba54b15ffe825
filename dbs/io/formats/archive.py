"""A scene in a zip or tar archive: unpacked within limits, and then read as any folder or file.

The folder is deleted with the scene or the process, though not after SIGKILL, and a job needs room
for all its archives at once. A worker that cannot see it unpacks its own copy. Links are left out,
and an absolute or ``..`` name is refused.
"""

import bz2
import gzip
import lzma
import os
import re
import shutil
import stat
import sys
import tarfile
import tempfile
import threading
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import IO, Any, NamedTuple

from numpy.typing import NDArray

from dbs.errors import InputError, collecting_warnings, warn
from dbs.io.formats.base import Hints, Reader, StoredScene, opening_errors, read_stored
from dbs.scene.source import WrappedSource, with_nodata
from dbs.storage.location import Location, UnpackedFrom

#: EnMAP is delivered as a zip in a tar.gz.
MOST_NESTED = 2

# Scenes that this process has unpacked for itself, by the folder that it could not see.
_own_copies: dict[str, StoredScene] = {}
_COPYING = threading.Lock()


MOST_MEMBERS = 10_000
MOST_UNPACKED_BYTES = 32 * 2**30
#: Scenes shrink to a half or a tenth. What grows more than this is hardly one, unless it is small.
MOST_GROWTH = 200
SMALL_BYTES = 256 * 2**20

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
_TAR_MARK = slice(257, 262)
# What a tar may spend on headers, long names and padding.
_MOST_TAR_OVERHEAD = 4096 * MOST_MEMBERS
_COPY_BYTES = 2**16
_WAY_FORWARD = "If you trust it, unpack it yourself and give the folder."


class Unpacked:
    """Owns the folder, which goes with it or with the process. Copies of it own nothing."""

    def __init__(self, folder: str, skipped: tuple[str, ...] = ()) -> None:
        self.folder = folder
        self.skipped = skipped  #: members that are neither files nor folders


class _Member(NamedTuple):
    name: str
    open: Callable[[], Any] | None  #: None for a link or a device


_in_use: weakref.WeakValueDictionary[tuple[str, str], Unpacked] = weakref.WeakValueDictionary()


_UNPACKING = threading.Lock()


@dataclass(frozen=True)
class ArchivedSource(WrappedSource):
    """Keeps the unpacked files alive, and unpacks them again where they cannot be seen."""

    unpacked: Unpacked
    location: Location
    hints: Hints
    part: str  #: the field of `StoredScene` that it is
    #: What `with_nodata` was given, if it changed anything.
    given_nodata: tuple[Any, ...] = ()

    def read(self, bands: NDArray, rows: range, columns: range) -> NDArray:
        # An archive in an archive is mended by the outer one.
        if self.location.unpacked_from or Path(self.unpacked.folder).is_dir():
            return self.stored.read(bands, rows, columns)
        key = repr((self.unpacked.folder, self.location.url, self.hints))
        with _COPYING, collecting_warnings([]):
            if key not in _own_copies:
                _own_copies[key] = read(self.location, self.hints, _worker_folder())
        source = getattr(_own_copies[key], self.part)
        assert isinstance(source, ArchivedSource)
        return reduce(with_nodata, self.given_nodata, source.stored).read(bands, rows, columns)

    def with_nodata(self, nodata: Any) -> "ArchivedSource":
        inner = with_nodata(self.stored, nodata)
        return self if inner == self.stored else replace(self, stored=inner, given_nodata=(nodata,))


def read_anywhere(location: Location, hints: Hints) -> StoredScene:
    """As `read_stored`, which knows no chained URL of something in an archive."""
    return (read if location.in_archive else read_stored)(location, hints)


def read(location: Location, hints: Hints, parent: str | None = None) -> StoredScene:
    """`location` is an archive, or a chained URL of something in it."""
    archive, members = location, list[str]()
    while (link := archive.in_archive) is not None:
        archive, members = link.archive, [link.member, *members]
    return _read_members(location, archive, members, hints, parent)


def _read_members(
    location: Location, archive: Location, members: list[str], hints: Hints, parent: str | None
) -> StoredScene:
    """`members` lead from `archive` inwards, through any archives that it holds."""
    if len(hints.archives) >= MOST_NESTED:
        raise InputError(
            f"{archive} is past the limit of {MOST_NESTED} archives inside one another; "
            "unpack it yourself and give the folder."
        )
    within = replace(hints, archives=(*hints.archives, archive))
    if archive.unpacked_from:
        parent = str(Path(archive.unpacked_from.folder).parent)
    with opening_errors(archive):
        # The outermost archive sets the limit, or each level could grow by the whole factor.
        unpacked, inside = unpack(archive, allowed_bytes(within.archives[0]), parent)
    inside = _member(inside, members[0]) if members else inside
    if members[1:]:
        stored = _read_members(inside, inside, members[1:], within, parent)
    else:
        stored = read_stored(inside, within)
    sources: dict[str, Any] = {
        part: ArchivedSource(source, unpacked, location, hints, part)
        for part in ("source", "mask", "geolocation")
        if (source := getattr(stored, part))
    }
    return replace(stored, **sources, files=(location, archive) if members else (archive,))


def _member(folder: Location, name: str) -> Location:
    if ".." in name.split("/"):
        raise InputError(f"{name!r} is no member of {folder}; name it from the archive's top.")
    return folder.child(name)


def _worker_folder() -> str | None:
    """A worker's own folder, which dask clears even after the worker was killed."""
    with suppress(KeyError, ValueError):
        return str(sys.modules["distributed"].get_worker().local_directory)
    return None


def archive_kind(location: Location, head: bytes) -> str | None:
    """fsspec's name for the kind of archive that starts with `head`, if it is one."""
    if head.startswith((b"PK\3\4", b"PK\5\6")):
        return "zip"
    if head.startswith(tuple(_DECOMPRESSORS)):
        try:
            with location.open() as file:
                head = _decompressed(file).read(tarfile.BLOCKSIZE)
        except (OSError, EOFError, zlib.error, lzma.LZMAError):
            return None
    return "tar" if head[_TAR_MARK] == b"ustar" else None


def allowed_bytes(archive: Location) -> int:
    return min(MOST_UNPACKED_BYTES, max(SMALL_BYTES, MOST_GROWTH * archive.size()))


def unpack(archive: Location, allowed: int, parent: str | None) -> tuple[Unpacked, Location]:
    """The folder's owner and the folder, in `parent` or else among the temporary files."""
    kind = archive_kind(archive, archive.head(tarfile.BLOCKSIZE))
    if kind is None:
        raise InputError(f"{archive} is no zip or tar archive; give its own path or URL.")
    key = archive.url, archive.fingerprint()
    with _UNPACKING:
        unpacked = _in_use.get(key)
        if unpacked is None or not Path(unpacked.folder).is_dir():
            unpacked = Unpacked(Path(tempfile.mkdtemp(prefix="dbs-", dir=parent)).as_posix())
            remove = weakref.finalize(unpacked, _remove, unpacked.folder, os.getpid())
            try:
                unpacked.skipped = _extract(archive, kind, Path(unpacked.folder), allowed)
            except BaseException:
                remove()
                raise
            _in_use[key] = unpacked
    if unpacked.skipped:
        warn(
            f"Links and devices in {archive} were left out, such as {unpacked.skipped[0][:80]!r}. "
            "If the scene needs them, unpack it yourself and give the folder."
        )
    origin = UnpackedFrom(unpacked.folder, kind, str(archive))
    return unpacked, Location(unpacked.folder, unpacked_from=origin)


def _remove(folder: str, owner: int) -> None:
    # A forked child inherits the finaliser, and not the folder.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


def _extract(archive: Location, kind: str, folder: Path, allowed: int) -> tuple[str, ...]:
    """Only plain files are ever made, so no path can lead out of the folder through a link."""
    free, skipped = shutil.disk_usage(folder).free, []

    def check(count: int, size: int) -> None:
        if count > MOST_MEMBERS:
            raise InputError(
                f"{archive} has more than the limit of {MOST_MEMBERS:,} members. {_WAY_FORWARD}"
            )
        if size > allowed:
            raise InputError(
                f"{archive} unpacks to {size:,} bytes or more, and the limit for an archive of "
                f"its size is {allowed:,}. {_WAY_FORWARD}"
            )
        if size > free:
            raise InputError(
                f"{archive} unpacks to {size:,} bytes or more, and {folder.parent} has room for "
                f"{free:,}; set TMPDIR to a folder with more."
            )

    with archive.open() as file:
        for member in (_zip_members if kind == "zip" else _tar_members)(file, check):
            target = folder.joinpath(*_safe_parts(member.name, archive))
            if member.open is None:
                skipped.append(member.name)
                continue
            target.parent.mkdir(parents=True, exist_ok=True)
            with member.open() as source, target.open("wb") as copy:
                shutil.copyfileobj(source, copy, _COPY_BYTES)
    return tuple(skipped)


def _safe_parts(name: str, archive: Location) -> list[str]:
    parts = re.split(r"[/\\]", name)
    if not parts[0] or ".." in parts or any(re.match("[A-Za-z]:", part) for part in parts):
        raise InputError(
            f"The member {name[:80]!r} of {archive} names a place outside the archive. "
            f"{_WAY_FORWARD}"
        )
    return parts


def _zip_members(file: IO[bytes], check: Callable[[int, int], None]) -> Iterator[_Member]:
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        # zipfile gives no more of a member than its stated size.
        check(len(entries), sum(entry.file_size for entry in entries))
        for entry in entries:
            if not entry.filename.endswith(("/", "\\")):
                is_link = stat.S_ISLNK(entry.external_attr >> 16)
                yield _Member(entry.filename, None if is_link else partial(archive.open, entry))


def _tar_members(file: IO[bytes], check: Callable[[int, int], None]) -> Iterator[_Member]:
    stream, size = _TarStream(_decompressed(file)), 0
    with tarfile.open(fileobj=stream, mode="r|", bufsize=_COPY_BYTES) as archive:  # type: ignore[call-overload]
        for count, entry in enumerate(archive, 1):
            size += max(entry.size, 0)
            check(count, size)
            stream.limit = size + _MOST_TAR_OVERHEAD
            if not entry.isdir():
                opener = partial(archive.extractfile, entry) if entry.isreg() else None
                yield _Member(entry.name, opener)
        stream.check_ends_at(archive.offset)


def _decompressed(file: IO[bytes]) -> Any:
    head = file.read(8)
    file.seek(0)
    return next(
        (read(file) for mark, read in _DECOMPRESSORS.items() if head.startswith(mark)), file
    )


class _TarStream:
    """tarfile reads headers of any size, and takes a missing or damaged one for the end."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.limit = file, _MOST_TAR_OVERHEAD
        self.position = self.end_of_content = 0

    def read(self, size: int) -> bytes:
        data = self.file.read(size)
        if content := len(data.rstrip(b"\0")):
            self.end_of_content = self.position + content
        self.position += len(data)
        if self.position > self.limit:
            raise tarfile.ReadError("it holds far more than its members")
        return data

    def check_ends_at(self, end: int) -> None:
        """Only zeros may follow. Reading them all is also what verifies a checksum."""
        while self.read(_COPY_BYTES):
            pass
        if self.end_of_content > end or self.position < end + tarfile.BLOCKSIZE:
            raise tarfile.ReadError("it is damaged or cut short; copy or download it again")


READER = Reader(lambda location, head: archive_kind(location, head) is not None, read)
