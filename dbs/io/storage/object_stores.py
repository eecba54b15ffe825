"""Publish an output where nothing can be renamed: the data first, and last what marks it whole."""

import posixpath
import uuid
from collections.abc import Sequence
from contextlib import suppress

from dbs.errors import DbsError, InputError
from dbs.io.storage.location import Location
from dbs.io.storage.zarr_stores import METADATA_FILES


class PublishingError(DbsError):
    """The old output may be gone, so the staged one must be kept."""


def check_writable(target: Location) -> None:
    probe, filesystem = target.sibling(f".dbs-probe-{uuid.uuid4().hex[:12]}"), target.filesystem
    try:
        filesystem.pipe_file(probe.path, b"")
        filesystem.rm_file(probe.path)
    except Exception as error:  # Each store's client has exceptions of its own.
        raise InputError(f"{target} cannot be written: {error} ({type(error).__name__})") from error


def publish(folder: Location, targets: Sequence[Location], stale: Sequence[Location]) -> None:
    filesystem = targets[0].filesystem
    if folder.is_local:
        # An upload replaces an object in one step, and only once it is complete.
        for target in targets:
            filesystem.put_file(folder.child(target.name).url, target.path)
        for file in stale:
            remove(file)
        return
    (target,) = targets
    staged = folder.child(target.name)
    new, old = _in_waves(list(staged.files())), _in_waves(list(target.files()))
    try:
        for wave in reversed(old):
            filesystem.rm(wave)
        for wave in new:
            filesystem.copy(wave, [target.path + path.removeprefix(staged.path) for path in wave])
    except BaseException as error:
        raise PublishingError(
            f"{target} is incomplete ({error!r}); the whole output is at {staged}."
        ) from error


def remove(location: Location) -> None:
    with suppress(OSError):
        location.filesystem.rm(location.path, recursive=True)


def _in_waves(paths: list[str]) -> list[list[str]]:
    """Chunks, then the arrays' metadata, then the root's: the consolidated metadata comes last."""

    def wave(path: str) -> tuple[int, int]:
        name = posixpath.basename(path)
        return (
            (METADATA_FILES.index(name) + 1, -path.count("/")) if name in METADATA_FILES else (0, 0)
        )

    return [[path for path in paths if wave(path) == key] for key in sorted(set(map(wave, paths)))]
