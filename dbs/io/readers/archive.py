"""A scene in a zip or tar archive: unpacked, and then read as any folder or file is."""

import sys
import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError, collecting_warnings
from dbs.io.readers.interface import Hints, Reader, StoredScene, opening_errors, read_stored
from dbs.io.storage.archives import Unpacked, allowed_bytes, archive_kind, unpack
from dbs.io.storage.location import Location
from dbs.scene.source import Source

#: EnMAP is delivered as a zip in a tar.gz.
MOST_NESTED = 2

# Scenes that this process has unpacked for itself, by the folder that it could not see.
_own_copies: dict[str, StoredScene] = {}
_COPYING = threading.Lock()


@dataclass(frozen=True)
class ArchivedSource:
    """Keeps the unpacked files alive, and unpacks them again where they cannot be seen."""

    inner: Source
    unpacked: Unpacked
    location: Location
    hints: Hints
    is_mask: bool

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.inner.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.inner.dtype

    @property
    def block(self) -> tuple[int, int]:
        return self.inner.block

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        # An archive in an archive is mended by the outer one.
        if self.location.unpacked_from or Path(self.unpacked.folder).is_dir():
            return self.inner.read(bands, rows, columns)
        key = repr((self.unpacked.folder, self.location.url, self.hints))
        with _COPYING, collecting_warnings([]):
            if key not in _own_copies:
                _own_copies[key] = read(self.location, self.hints, _scratch_folder())
        source = _own_copies[key].mask if self.is_mask else _own_copies[key].source
        assert isinstance(source, ArchivedSource)
        return source.inner.read(bands, rows, columns)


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
    return replace(
        stored,
        source=ArchivedSource(stored.source, unpacked, location, hints, False),
        mask=stored.mask and ArchivedSource(stored.mask, unpacked, location, hints, True),
        files=(location, archive) if members else (archive,),
    )


def _member(folder: Location, name: str) -> Location:
    if ".." in name.split("/"):
        raise InputError(f"{name!r} is no member of {folder}; name it from the archive's top.")
    return folder.child(name)


def _scratch_folder() -> str | None:
    """A worker's own folder, which dask clears even after the worker was killed."""
    with suppress(KeyError, ValueError):
        return str(sys.modules["distributed"].get_worker().local_directory)
    return None


READER = Reader(lambda location, head: archive_kind(location, head) is not None, read, order=1)
