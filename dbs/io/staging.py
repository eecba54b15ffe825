"""Outputs appear whole or not at all, and never at the cost of an input."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from dbs.errors import DbsError, InputError
from dbs.io.location import Location
from dbs.io.zarr_stores import is_store


def check_output(target: Location, *, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    """Refuse an output that cannot be written, or that would destroy something."""
    for file in inputs:
        if _overlaps(target, Location.of(file)):
            raise InputError(f"The output {target} would replace or alter the input {file}.")
    if target.is_local:
        folder = Path(target.url).parent
        if not folder.is_dir():
            raise InputError(f"The folder {folder} does not exist; create it first.")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"The folder {folder} is not writable.")
    if not target.exists():
        return
    if not target.is_file() and not is_store(target):
        raise InputError(f"{target} is a folder and not a zarr store, so dbs will not replace it.")
    if not overwrite:
        raise InputError(f"{target} exists; give --overwrite (overwrite=True) to replace it.")


@contextmanager
def staged(targets: Sequence[Location], stale: Sequence[Location] = ()) -> Iterator[Location]:
    """A hidden folder in which to write files named as `targets`, published if all goes well.

    The last target is the one that readers start from, and appears last. `stale` files go
    with the old output.
    """
    folder = targets[0].sibling(f".dbs-partial-{uuid.uuid4().hex[:12]}")
    try:
        Path(folder.url).mkdir()
        yield folder
        _publish_locally(
            Path(folder.url), [Path(t.url) for t in targets], [Path(s.url) for s in stale]
        )
    except OSError as error:
        cause = "the disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else error
        raise DbsError(f"{targets[0]} was not written: {cause}.") from error
    finally:
        _discard(Path(folder.url))


def _publish_locally(folder: Path, targets: list[Path], stale: list[Path]) -> None:
    if len(targets) == 1 and (folder / targets[0].name).is_file() and not targets[0].is_dir():
        (folder / targets[0].name).replace(targets[0])
        for path in stale:
            path.unlink(missing_ok=True)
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
        for source, destination in reversed(done):
            if not os.path.lexists(source):
                destination.rename(source)
        raise


def _discard(folder: Path) -> None:
    # Renamed first, so that a task which is still writing sees at once that it is gone.
    with suppress(OSError):
        folder = folder.rename(folder.with_name(f"{folder.name}-gone"))
    shutil.rmtree(folder, ignore_errors=True)


def _overlaps(target: Location, source: Location) -> bool:
    """Whether either is, or holds, the other."""
    a, b = (os.path.realpath(x.url) if x.is_local else str(x) for x in (target, source))
    if target.is_local and source.is_local:
        with suppress(OSError):
            if Path(a).samefile(b):
                return True
    return f"{a}{os.sep}".startswith(f"{b}{os.sep}") or b.startswith(f"{a}{os.sep}")
