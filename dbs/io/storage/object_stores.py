"""Publish an output where nothing can be renamed: the data first, and last what marks it whole.

fsspec's `rm`, `copy`, `put` and `cat` take ``[``, ``*`` and ``?`` in a key for a pattern, so only
their forms for one file are used.
"""

import posixpath
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from dbs.errors import DbsError, InputError
from dbs.io.storage.location import Location
from dbs.io.storage.zarr_stores import METADATA_FILES

#: Lies in a store while it is replaced, and names the folder that holds the whole new one.
UNFINISHED_NOTE = ".dbs-unfinished"

_REQUESTS_AT_ONCE = 16


class PublishingError(DbsError):
    """The old output may be gone, so the staged one must be kept."""


def check_writable(target: Location) -> None:
    if "?" in target.path and "?" not in str(target):
        # The files beside it would be named for another key.
        raise InputError(f"The '?' after {target} would begin a query; use a name without one.")
    probe, filesystem = target.sibling(f".dbs-probe-{uuid.uuid4().hex[:12]}"), target.filesystem
    try:
        filesystem.pipe_file(probe.path, b"")
        filesystem.rm_file(probe.path)
    except Exception as error:  # Each store's client has exceptions of its own.
        raise InputError(f"{target} cannot be written: {error} ({type(error).__name__})") from error


def kind_of(location: Location) -> str | None:
    """Its type, or None if absent. fsspec's `exists` may take a failed request for absence."""
    try:
        return str(location.filesystem.info(location.path)["type"])
    except FileNotFoundError:
        return None


def is_unfinished(target: Location) -> bool:
    """Whether this is what a write left when it was cut off, which no reader opens."""
    note, *markers = (target.child(name) for name in (UNFINISHED_NOTE, *METADATA_FILES))
    return kind_of(note) == "file" and not any(map(kind_of, markers))


def put(target: Location, data: bytes) -> None:
    """Replace an object in one step."""
    with reported(target):
        target.filesystem.pipe_file(target.path, data)


def publish(folder: Location, targets: Sequence[Location], stale: Sequence[Location]) -> None:
    """Replace `targets` by their namesakes in `folder`, which may be local."""
    first = targets[0]
    with reported(first):
        stale = [file for file in stale if kind_of(file) == "file"]
        if not folder.is_local:
            _replace(folder, targets, stale)
        elif len(targets) == 1 and not stale and kind_of(first) != "directory":
            # An upload replaces an object in one step, and only once it is complete.
            first.filesystem.put_file(folder.child(first.name).url, first.path)
        else:
            _upload_and_replace(folder, targets, stale)


def remove(folder: Location) -> None:
    """Clear a staging folder away, if possible: a failure here must not hide the outcome."""
    with suppress(Exception):
        filesystem = folder.filesystem
        _for_each(filesystem, filesystem.rm_file, list(folder.files()))
        _remove_empty_folders(folder)


@contextmanager
def reported(target: Location) -> Iterator[None]:
    try:
        yield
    except DbsError:
        raise
    except Exception as error:  # Each store's client has exceptions of its own.
        raise DbsError(f"{target} was not written: {error} ({type(error).__name__}).") from error


def _upload_and_replace(
    folder: Location, targets: Sequence[Location], stale: Sequence[Location]
) -> None:
    """Files that belong together all reach the store before any old one goes."""
    uploaded = targets[0].sibling(folder.name)
    try:
        if not uploaded.filesystem.async_impl:  # Object stores have no folders to make.
            uploaded.filesystem.makedirs(uploaded.path, exist_ok=True)
        for name in (target.name for target in targets):
            uploaded.filesystem.put_file(folder.child(name).url, uploaded.child(name).path)
        _replace(uploaded, targets, stale)
    except PublishingError:
        raise
    except BaseException:
        remove(uploaded)
        raise
    remove(uploaded)


def _replace(folder: Location, targets: Sequence[Location], stale: Sequence[Location]) -> None:
    try:
        # What readers start from goes first, so that none pairs an old file with a new one.
        for old in (*reversed(targets), *stale):
            _withdraw(old, folder)
        for target in targets:
            _copy(folder.child(target.name), target)
    except BaseException as error:
        whole = folder.child(targets[0].name)
        raise PublishingError(
            f"{targets[0]} may be incomplete ({error!r}); the whole output is at {whole}."
        ) from error


def _withdraw(old: Location, folder: Location) -> None:
    filesystem, kind = old.filesystem, kind_of(old)
    if kind == "file":
        filesystem.rm_file(old.path)
    elif kind is not None:
        note = _leave_note(old, folder)
        for wave in reversed(_in_waves([path for path in old.files() if path != note])):
            _for_each(filesystem, filesystem.rm_file, wave)
        filesystem.rm_file(note)
        _remove_empty_folders(old)


def _copy(source: Location, target: Location) -> None:
    filesystem, origin, destination = target.filesystem, source.path, target.path
    if kind_of(source) == "file":
        filesystem.cp_file(origin, destination)
        return

    def copy_file(path: str) -> None:
        filesystem.cp_file(path, destination + path.removeprefix(origin))

    note = _leave_note(target, source.parent)
    for wave in _in_waves(list(source.files())):
        _for_each(filesystem, copy_file, wave)
    filesystem.rm_file(note)


def _leave_note(store: Location, folder: Location) -> str:
    """Without it, a rerun would take a store that lacks its marker for someone else's folder."""
    path = store.child(UNFINISHED_NOTE).path
    store.filesystem.pipe_file(path, folder.name.encode())
    return path


def _remove_empty_folders(root: Location) -> None:
    """Some file systems, such as SFTP, have real folders, which outlast their files."""
    if kind_of(root) == "directory":
        for path in sorted({root.path, *root.filesystem.find(root.path, withdirs=True)})[::-1]:
            with suppress(OSError, ValueError):
                root.filesystem.rmdir(path)


def _for_each(filesystem: Any, request: Callable[[str], object], paths: list[str]) -> None:
    # Only the asynchronous file systems are sure to bear several threads.
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list((pool.map if filesystem.async_impl else map)(request, paths))


def _in_waves(paths: list[str]) -> list[list[str]]:
    """Chunks, then the arrays' metadata, then the root's: the consolidated metadata comes last."""

    def wave(path: str) -> tuple[int, int]:
        name = posixpath.basename(path)
        return (
            (METADATA_FILES.index(name) + 1, -path.count("/")) if name in METADATA_FILES else (0, 0)
        )

    return [[path for path in paths if wave(path) == key] for key in sorted(set(map(wave, paths)))]
