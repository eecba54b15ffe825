"""Save and restore the solver's state. Workers write and read their own parts."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from dbs.errors import warn
from dbs.execution import Executor, Graph, Handle
from dbs.io.storage.records import DamagedRecordError, Record, RecordFolder

#: The least time between two checkpoints.
SECONDS_BETWEEN = 10.0
# Checkpoints are spaced to take at most one part in this many of the solver's time.
_SPACING_PER_COST = 8


class Saved(NamedTuple):
    step: int
    manifest: Record
    parts: list[Handle]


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
            folder.write("manifest", *manifest)
            outdated = set(self._steps()) - {step, self._resumed_from}
        except OSError as error:
            warn(f"No checkpoint could be written in {self.folder}: {error.strerror or error}.")
            outdated = {step}
        for other in outdated:
            self._folder_of(other).remove()
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN, _SPACING_PER_COST * (now - started))

    def load(
        self, executor: Executor, names: Sequence[str], from_record: Callable[..., Any]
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
                folder.remove()
            else:
                self._due, self._resumed_from = time.monotonic() + SECONDS_BETWEEN, step
                return Saved(step, manifest, handles)
        return None

    def _steps(self) -> list[int]:
        numbers = [name.removeprefix("step-") for name in self.folder.children()]
        return [int(number) for number in numbers if number.isdecimal()]

    def _folder_of(self, step: int) -> RecordFolder:
        return self.folder.child(f"step-{step}", step)


def _save_part(
    folder: RecordFolder, name: str, to_record: Callable[[Any], Record], part: Any
) -> None:
    folder.child("", name).write(name, *to_record(part))


def _load_part(folder: RecordFolder, name: str, from_record: Callable[..., Any]) -> Any:
    return from_record(*folder.child("", name).read(name))
