"""Checkpoints: a folder of records per step. Workers write and read their own parts.

A record is arrays with a header in one .npz: written atomically, checked when read, never pickled.
"""

import io
import json
import posixpath
import socket
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import DbsError, InputError, warn
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph, Handle
from dbs.storage.location import Location

FORMAT_VERSION = 2
#: The least time between two checkpoints.
SECONDS_BETWEEN = 10.0
# Checkpoints are spaced to take at most one part in this many of the solver's time.
_SPACING_PER_COST = 8


class Record(NamedTuple):
    header: dict[str, Any]
    arrays: dict[str, NDArray]


class DamagedRecordError(DbsError):
    """A file is missing, fails its checksum, or belongs elsewhere."""


@dataclass(frozen=True)
class RecordFolder:
    """Each record names its owner, so that one which was copied or moved is not trusted."""

    location: Location  #: on a file system or an object store
    owner: str

    def __str__(self) -> str:
        return str(self.location)

    def child(self, name: str, owner: object) -> "RecordFolder":
        location = self.location.child(name) if name else self.location
        return RecordFolder(location, f"{self.owner}/{owner}")

    def children(self) -> list[str]:
        with _as_os_errors(), suppress(FileNotFoundError):
            listed = self.location.filesystem.ls(self.location.path, detail=True)
            folders = [entry["name"] for entry in listed if entry["type"] == "directory"]
            return sorted(posixpath.basename(name.rstrip("/")) for name in folders)
        return []

    def make(self) -> None:
        if self.location.is_local:
            Path(self.location.url).mkdir(parents=True, exist_ok=True)

    def holds(self, name: str) -> bool:
        return self.location.child(f"{name}.npz").is_file()

    def write(self, name: str, record: Record) -> None:
        header, arrays = record
        text = json.dumps({"format_version": FORMAT_VERSION, "owner": self.owner} | header)
        members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
        file = self.location.child(f"{name}.npz")
        if not file.is_local:
            np.savez(content := io.BytesIO(), **members)
            with _as_os_errors():
                file.filesystem.pipe_file(file.path, content.getvalue())
            return
        if not Path(self.location.url).is_dir():
            raise InputError(
                f"The checkpoint folder {self} cannot be found on {socket.gethostname()}; "
                "every worker must see it at that path. Without a shared disk, give a URL."
            )
        draft = Path(self.location.url, f".{uuid.uuid4().hex}.npz")
        try:
            np.savez(draft, **members)
            draft.replace(file.url)
        finally:
            draft.unlink(missing_ok=True)

    def read(self, name: str) -> Record:
        path = self.location.child(f"{name}.npz")
        try:
            # Reading each member to its end verifies the archive's CRC-32.
            with path.open() as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            version, owner = header["format_version"], header["owner"]
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and json each fail in their own ways.
            raise DamagedRecordError(f"{path} is damaged ({error})") from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise DamagedRecordError(f"{path} has format version {version}, from a later dbs")
        if owner != self.owner:
            raise DamagedRecordError(f"{path} belongs to another scene, step or set of parameters")
        return Record(header, arrays)


@contextmanager
def _as_os_errors() -> Iterator[None]:
    """Each store's client has exceptions of its own."""
    try:
        yield
    except (OSError, DbsError, MemoryError):
        raise
    except Exception as error:
        raise OSError(f"{error} ({type(error).__name__})") from error


class Saved(NamedTuple):
    step: int
    manifest: Record
    parts: dict[str, Handle]  #: by name


class Checkpoints:
    """One folder per saved step. It counts only once its manifest, written last, is there."""

    def __init__(self, folder: RecordFolder) -> None:
        self.folder = folder
        self._due = 0.0
        # A lost worker's state is replayed from these files, so they stay until the next run.
        self._resumed_from: int | None = None

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(
        self,
        executor: Executor,
        step: int,
        manifest: Record,
        parts: Mapping[str, Handle],
        to_record: Callable[[Any], Record],
    ) -> None:
        started, folder, graph = time.monotonic(), self._folder_of(step), Graph()
        written = [graph.call(_save_part, folder, n, to_record, part) for n, part in parts.items()]
        try:
            folder.make()
            executor.perform(graph, graph.reduce(len, written))
            folder.write("manifest", manifest)
            outdated = set(self._steps()) - {step, self._resumed_from}
        except OSError as error:
            warn(f"No checkpoint could be written in {self.folder}: {error.strerror or error}.")
            outdated = {step}
        for other in outdated:
            self._folder_of(other).location.remove()
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN, _SPACING_PER_COST * (now - started))

    def load(
        self, executor: Executor, names: Sequence[str], from_record: Callable[[Record], Any]
    ) -> Saved | None:
        """The latest sound checkpoint, if there is one."""
        for step in sorted(self._steps(), reverse=True):
            if not (folder := self._folder_of(step)).holds("manifest"):
                continue
            graph = Graph()
            parts = [graph.call(_load_part, folder, name, from_record) for name in names]
            sound = graph.reduce(len, [graph.call(len, part) for part in parts])
            try:
                manifest = folder.read("manifest")
                *handles, pending = executor.persist(graph, [*parts, sound])
                executor.fetch(pending)
            except DamagedRecordError as error:
                warn(f"The checkpoint was not used: {error}.")
                folder.location.remove()
            else:
                self._due, self._resumed_from = time.monotonic() + SECONDS_BETWEEN, step
                return Saved(step, manifest, dict(zip(names, handles, strict=True)))
        return None

    def _steps(self) -> list[int]:
        numbers = [name.removeprefix("step-") for name in self.folder.children()]
        return [int(number) for number in numbers if number.isdecimal()]

    def _folder_of(self, step: int) -> RecordFolder:
        return self.folder.child(f"step-{step}", step)


def _save_part(
    folder: RecordFolder, name: str, to_record: Callable[[Any], Record], part: Any
) -> None:
    folder.child("", name).write(name, to_record(part))


def _load_part(folder: RecordFolder, name: str, from_record: Callable[[Record], Any]) -> Any:
    return from_record(folder.child("", name).read(name))
