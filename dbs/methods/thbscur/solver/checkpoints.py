"""Save and restore the solver's state. Workers write and read their own parts."""

import shutil
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.errors import warn
from dbs.execution import Executor, Graph
from dbs.io.storage.records import DamagedRecordError, read_record, write_record
from dbs.methods.thbscur.solver.history import Step
from dbs.methods.thbscur.solver.step import Iterate, Problem
from dbs.methods.thbscur.solver.strips import State
from dbs.tensor.cur import CoreInverse

#: The least time between two checkpoints.
SECONDS_BETWEEN = 10.0
# Checkpoints are spaced to take at most one part in this many of the solver's time.
_SPACING_PER_COST = 8


class Position(NamedTuple):
    """Everything that the next step needs."""

    iterate: Iterate
    thresholds: Array
    start: float  #: the objective before the first step
    history: list[Step]


class Checkpoints:
    """One folder per saved step. It counts only once its manifest, written last, is there."""

    def __init__(self, folder: Path, owner: str) -> None:
        self.folder, self.owner = folder, owner
        self._due = 0.0

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, executor: Executor, position: Position) -> None:
        started, number = time.monotonic(), len(position.history)
        folder, owner = self.folder / f"step-{number}", f"{self.owner}/{number}"
        header = {"start": position.start, "history": position.history}
        graph = Graph()
        written = [
            graph.call(_save_part, folder / f"{name}.npz", f"{owner}/{name}", part)
            for name, part in zip(_names(position.iterate), position.iterate.handles(), strict=True)
        ]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            executor.perform(graph, graph.reduce(len, written))
            write_record(
                folder / "manifest.npz", owner, header, {"thresholds": position.thresholds}
            )
            outdated = [other for other in self.folder.glob("step-*") if other != folder]
        except OSError as error:
            warn(f"No checkpoint could be written in {self.folder}: {error.strerror or error}.")
            outdated = [folder]
        for other in outdated:
            shutil.rmtree(other, ignore_errors=True)
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN, _SPACING_PER_COST * (now - started))

    def load(self, executor: Executor, problem: Problem) -> Position | None:
        """The latest sound checkpoint, if there is one."""
        names = [
            path.parent.name.removeprefix("step-")
            for path in self.folder.glob("step-*/manifest.npz")
        ]
        for number in sorted((int(name) for name in names if name.isdecimal()), reverse=True):
            try:
                position = self._load_step(executor, problem, number)
            except DamagedRecordError as error:
                warn(f"The checkpoint was not used: {error}.")
                shutil.rmtree(self.folder / f"step-{number}", ignore_errors=True)
            else:
                self._due = time.monotonic() + SECONDS_BETWEEN
                return position
        return None

    def _load_step(self, executor: Executor, problem: Problem, number: int) -> Position:
        folder, owner = self.folder / f"step-{number}", f"{self.owner}/{number}"
        header, arrays = read_record(folder / "manifest.npz", owner)
        strips = problem.cross.strips
        sampled = dict.fromkeys(n for n, strip in enumerate(strips) if strip.is_sampled)
        layout, graph = Iterate([None] * len(strips), None, sampled), Graph()
        parts = [
            graph.call(_load_part, folder / f"{n}.npz", f"{owner}/{n}") for n in _names(layout)
        ]
        sound = graph.reduce(len, [graph.call(len, part) for part in parts])
        *handles, pending = executor.persist(graph, [*parts, sound])
        executor.fetch(pending)
        # Cut loose from the files, which the next checkpoint deletes.
        iterate = layout.holding(executor.cut_lineage(handles))
        return Position(iterate, arrays["thresholds"], header["start"], header["history"])


def _names(iterate: Iterate) -> list[str]:
    """In the order of `Iterate.handles`."""
    states = [f"state-{number}" for number in range(len(iterate.states))]
    return [*states, "inverse", *(f"factor-{number}" for number in iterate.factors)]


def _save_part(path: Path, owner: str, part: Any) -> None:
    if isinstance(part, State):
        write_record(path, owner, {}, {"slots": part.slots})
    else:
        write_record(
            path, owner, {}, part._asdict() if isinstance(part, CoreInverse) else {"factor": part}
        )


def _load_part(path: Path, owner: str) -> Any:
    _, arrays = read_record(path, owner)
    if "slots" in arrays:
        return State(np.ascontiguousarray(arrays["slots"]), None)
    return arrays["factor"] if "factor" in arrays else CoreInverse(**arrays)
