"""Outputs appear whole or not at all, and never at the cost of an input.

On a disk they are renamed into place. An object store cannot rename, so there the data goes first,
and last what marks it as whole. fsspec's `rm`, `copy`, `put` and `cat` take ``[``, ``*`` and ``?``
in a key for a pattern, so only their forms for one file are used.
"""

import errno
import os
import posixpath
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from dbs.errors import DbsError, InputError
from dbs.storage.inputs import Inputs
from dbs.storage.location import Location
from dbs.storage.remote import request_each
from dbs.storage.zarr_stores import METADATA_FILES, is_store

_LONGEST_NAME = 245  # File systems allow 255 bytes, and a sidecar or a draft adds some.


#: Lies in a store while it is replaced, and names the folder that holds the whole new one.
UNFINISHED_NOTE = ".dbs-unfinished"
#: Marks this process's drafts, so that they can be cleared away if it is killed.
PROCESS_TOKEN = uuid.uuid4().hex[:8]
_DRAFT = ".dbs-partial-"


class PublishingError(DbsError):
    """The old output may be gone, so the staged one must be kept."""


def check_output(target: Location, *, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    """Refuse an output that cannot be written, or that would destroy something."""
    Inputs(inputs).check(target)
    if target.is_local:
        folder = Path(target.url).parent
        if not folder.is_dir():
            raise InputError(f"The folder {folder} does not exist; create it first.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"The folder {folder} is not writable.")
        if len(os.fsencode(target.name)) > _LONGEST_NAME:
            raise InputError(f"The output's name is longer than {_LONGEST_NAME} bytes.")
        if not target.exists():
            return
    else:
        check_writable(target)
        with naming_failures(target):
            kind = target.kind()
            if kind is None or (kind == "directory" and is_unfinished(target)):
                return
    if not target.is_file() and not is_store(target):
        raise InputError(f"{target} is a folder and not a zarr store, so dbs will not replace it.")
    if not overwrite:
        raise InputError(f"{target} exists; give `overwrite=True` to replace it.")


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


def is_unfinished(target: Location) -> bool:
    """Whether this is what a write left when it was cut off, which no reader opens."""
    note, *markers = (target.child(name) for name in (UNFINISHED_NOTE, *METADATA_FILES))
    return note.kind() == "file" and not any(marker.kind() for marker in markers)


@contextmanager
def staged(
    targets: Sequence[Location], stale: Sequence[Location] = (), *, remotely: bool = True
) -> Iterator[Location]:
    """A hidden folder in which to write files named as `targets`, published if all goes well.

    The last target is the one that readers start from, and appears last. `stale` files go
    with the old output. Unless `remotely`, the folder is local even if the targets are not.
    """
    name = f"{_DRAFT}{PROCESS_TOKEN}{uuid.uuid4().hex[:8]}"
    is_beside = targets[0].is_local or remotely
    folder = (
        targets[0].sibling(name) if is_beside else Location.of(tempfile.gettempdir()).child(name)
    )
    try:
        if folder.is_local:
            Path(folder.url).mkdir()
        yield folder
        if targets[0].is_local:
            _publish_locally(Path(folder.url), _paths(targets), _paths(stale))
        else:
            _publish_remotely(folder, targets, stale)
    except OSError as error:
        cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error
        raise DbsError(f"{targets[0]} was not written: {cause}.") from error
    finally:
        holds_the_only_copy = is_beside and isinstance(sys.exception(), PublishingError)
        if not holds_the_only_copy:
            folder.remove()


def remove_drafts(folder: Location, token: str) -> None:
    """Those that the dead process with this token left."""
    for entry in folder.children(hidden=True):
        if entry.name.startswith(_DRAFT + token):
            entry.remove()


def _paths(locations: Sequence[Location]) -> list[Path]:
    return [Path(location.url) for location in locations]


def _publish_locally(folder: Path, targets: list[Path], stale: list[Path]) -> None:
    stale = [path for path in stale if path.is_symlink() or path.is_file()]
    new = folder / targets[0].name
    if len(targets) == 1 and not stale and new.is_file() and not targets[0].is_dir():
        new.replace(targets[0])
        return
    # A folder or a pair cannot be swapped in one step, so every move is undone if one fails.
    old = [path for path in (*reversed(targets), *stale) if os.path.lexists(path)]
    moves = [(path, folder / f"old-{n}") for n, path in enumerate(old)]
    moves += [(folder / path.name, path) for path in targets]
    done = []
    try:
        for source, destination in moves:
            done.append((source, destination))
            source.rename(destination)
    except BaseException:
        try:
            for source, destination in reversed(done):
                if not os.path.lexists(source):
                    destination.rename(source)
        except BaseException as error:
            raise PublishingError(
                f"{targets[0]} could not be put back ({error!r}); its files are in {folder}."
            ) from error
        raise


def put_object(target: Location, data: bytes) -> None:
    """Replace an object in one step."""
    with naming_failures(target):
        target.filesystem.pipe_file(target.path, data)


def _publish_remotely(
    folder: Location, targets: Sequence[Location], stale: Sequence[Location]
) -> None:
    """Replace `targets` by their namesakes in `folder`, which may be local."""
    first = targets[0]
    with naming_failures(first):
        stale = [file for file in stale if file.kind() == "file"]
        if not folder.is_local:
            _replace_objects(folder, targets, stale)
        elif len(targets) == 1 and not stale and first.kind() != "directory":
            # An upload replaces an object in one step, and only once it is complete.
            first.filesystem.put_file(folder.child(first.name).url, first.path)
        else:
            _upload_and_replace(folder, targets, stale)


@contextmanager
def naming_failures(target: Location) -> Iterator[None]:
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
        _replace_objects(uploaded, targets, stale)
    except PublishingError:
        raise
    except BaseException:
        uploaded.remove()
        raise
    uploaded.remove()


def _replace_objects(
    folder: Location, targets: Sequence[Location], stale: Sequence[Location]
) -> None:
    try:
        # What readers start from goes first, so that none pairs an old file with a new one.
        for old in (*reversed(targets), *stale):
            _withdraw(old, folder)
        for target in targets:
            _copy_objects(folder.child(target.name), target)
    except BaseException as error:
        whole = folder.child(targets[0].name)
        raise PublishingError(
            f"{targets[0]} may be incomplete ({error!r}); the whole output is at {whole}."
        ) from error


def _withdraw(old: Location, folder: Location) -> None:
    filesystem, kind = old.filesystem, old.kind()
    if kind == "file":
        filesystem.rm_file(old.path)
    elif kind is not None:
        note = _leave_note(old, folder)
        for wave in reversed(_in_waves([path for path in old.files() if path != note])):
            request_each(filesystem, filesystem.rm_file, wave)
        filesystem.rm_file(note)
        old.remove_empty_folders()


def _copy_objects(source: Location, target: Location) -> None:
    filesystem, origin, destination = target.filesystem, source.path, target.path
    if source.kind() == "file":
        filesystem.cp_file(origin, destination)
        return

    def copy_file(path: str) -> None:
        filesystem.cp_file(path, destination + path.removeprefix(origin))

    note = _leave_note(target, source.parent)
    for wave in _in_waves(list(source.files())):
        request_each(filesystem, copy_file, wave)
    filesystem.rm_file(note)


def _leave_note(store: Location, folder: Location) -> str:
    """Without it, a rerun would take a store that lacks its marker for someone else's folder."""
    path = store.child(UNFINISHED_NOTE).path
    store.filesystem.pipe_file(path, folder.name.encode())
    return path


def _in_waves(paths: list[str]) -> list[list[str]]:
    """Chunks, then the arrays' metadata, then the root's: the consolidated metadata comes last."""

    def wave(path: str) -> tuple[int, int]:
        name = posixpath.basename(path)
        return (
            (METADATA_FILES.index(name) + 1, -path.count("/")) if name in METADATA_FILES else (0, 0)
        )

    return [[path for path in paths if wave(path) == key] for key in sorted(set(map(wave, paths)))]
