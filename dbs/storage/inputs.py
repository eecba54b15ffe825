"""The files that a command reads, none of which an output may replace, alter or hold."""

import posixpath
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from dbs.errors import InputError
from dbs.storage.location import Location


class Inputs:
    """Indexed, as a job checks thousands of outputs against thousands of inputs."""

    def __init__(self, files: Iterable[str]) -> None:
        self._files: dict[Hashable, Location] = {}
        self._below: dict[str, Location] = {}  #: an input in each folder that has any
        for file in map(Location.of, dict.fromkeys(files)):
            self._files |= dict.fromkeys(_identities(file), file)
            self._below |= dict.fromkeys(_folders_above(file), file)

    def touched_by(self, output: Location) -> Location | None:
        """An input that is the output, holds it or lies in it."""
        keys = (*_identities(output), *_folders_above(output))
        held = next((self._files[key] for key in keys if key in self._files), None)
        return held or self._below.get(_path(output))

    def check(self, output: Location) -> None:
        if file := self.touched_by(output):
            raise InputError(f"The output {output} would replace or alter the input {file}.")


def _path(location: Location) -> str:
    while link := location.in_archive:
        location = link.archive
    return location.real_path


def _identities(location: Location) -> Iterator[Hashable]:
    yield _path(location)
    if location.is_local:  # A hard link, or the same name in another letter case.
        with suppress(OSError):
            if (status := Path(location.url).stat()).st_ino:
                yield status.st_dev, status.st_ino


def _folders_above(location: Location) -> Iterator[str]:
    path = _path(location)
    while path != (parent := posixpath.dirname(path)):
        yield (path := parent)
