"""Outputs appear whole or not at all, and never at the cost of an input."""

import errno
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dbs.errors import DbsError, InputError
from dbs.io.storage import object_stores
from dbs.io.storage.location import Location
from dbs.io.storage.zarr_stores import is_store

_LONGEST_NAME = 245  # File systems allow 255 bytes, and a sidecar or a draft adds some.


def check_output(target: Location, *, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    """Refuse an output that cannot be written, or that would destroy something."""
    for file in inputs:
        if overlaps(target, Location.of(file)):
            raise InputError(f"The output {target} would replace or alter the input {file}.")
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
        object_stores.check_writable(target)
        with object_stores.reported(target):
            kind = object_stores.kind_of(target)
            if kind is None or (kind == "directory" and object_stores.is_unfinished(target)):
                return
    if not target.is_file() and not is_store(target):
        raise InputError(f"{target} is a folder and not a zarr store, so dbs will not replace it.")
    if not overwrite:
        raise InputError(f"{target} exists; give --overwrite (overwrite=True) to replace it.")


@contextmanager
def staged(
    targets: Sequence[Location], stale: Sequence[Location] = (), *, remotely: bool = True
) -> Iterator[Location]:
    """A hidden folder in which to write files named as `targets`, published if all goes well.

    The last target is the one that readers start from, and appears last. `stale` files go
    with the old output. Unless `remotely`, the folder is local even if the targets are not.
    """
    name = f".dbs-partial-{uuid.uuid4().hex[:12]}"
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
            object_stores.publish(folder, targets, stale)
    except OSError as error:
        cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error
        raise DbsError(f"{targets[0]} was not written: {cause}.") from error
    finally:
        holds_the_only_copy = is_beside and isinstance(
            sys.exception(), object_stores.PublishingError
        )
        if not holds_the_only_copy:
            _discard(folder)


def _discard(folder: Location) -> None:
    if folder.is_local:
        shutil.rmtree(folder.url, ignore_errors=True)
    else:
        object_stores.remove(folder)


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
            raise object_stores.PublishingError(
                f"{targets[0]} could not be put back ({error!r}); its files are in {folder}."
            ) from error
        raise


def overlaps(target: Location, source: Location) -> bool:
    """Whether either is, or holds, the other."""
    a, b = (os.path.realpath(x.url) if x.is_local else str(x) for x in (target, source))
    if target.is_local and source.is_local:
        with suppress(OSError):
            if Path(a).samefile(b):
                return True
    return f"{a}{os.sep}".startswith(f"{b}{os.sep}") or b.startswith(f"{a}{os.sep}")
