"""Take the solver from one position to the next: on a cluster's strips, or inside one task."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.execution import Executor, Handle
from dbs.io.storage.records import Record
from dbs.methods.thbscur.solver.history import Step, check_progress, divergence, is_last, record
from dbs.methods.thbscur.solver.step import Iterate, Problem, next_thresholds, submit_step
from dbs.methods.thbscur.solver.strips import State
from dbs.tensor.cur import CoreInverse


class Position(NamedTuple):
    """Everything that the next step needs."""

    iterate: Iterate
    thresholds: Array
    start: float  #: the objective before the first step
    history: list[Step]

    @property
    def manifest(self) -> Record:
        """All but the iterate, whose parts are saved one by one."""
        return {"start": self.start, "history": self.history}, {"thresholds": self.thresholds}

    @classmethod
    def restored(cls, manifest: Record, parts: Mapping[str, Handle]) -> "Position":
        header, arrays = manifest
        return cls(Iterate.of(parts), arrays["thresholds"], header["start"], header["history"])


def next_position(executor: Executor, problem: Problem, position: Position | None) -> Position:
    """One step on; from no position, the t-CUR of Y."""
    parameters = problem.parameters
    iterate, thresholds, start, history = position or (None, np.zeros(3), 0.0, [])
    number = 0 if position is None else len(history) + 1
    try:
        iterate, pending = submit_step(executor, problem, iterate, thresholds)
        if position is not None:
            position.iterate.release()
        tally = executor.fetch(pending)
    except OverflowError:
        raise divergence(f"B overflowed in step {number}", parameters) from None
    step = record(number, tally, problem.smoothness, parameters.p)
    if position is None:
        start = step["objective"]
    else:
        history = [*history, step]
        check_progress(history, start, parameters)
    if not is_last(history, parameters):
        thresholds = next_thresholds(executor, problem, iterate, tally, thresholds)
    return Position(iterate, thresholds, start, history)


def part_to_record(part: Any) -> Record:
    if isinstance(part, State):
        return {}, {"slots": part.slots}
    return {}, part._asdict() if isinstance(part, CoreInverse) else {"factor": part}


def part_from_record(header: dict[str, Any], arrays: dict[str, Array]) -> Any:
    if "slots" in arrays:
        return State(np.array(arrays["slots"], order="C"), None)
    return arrays["factor"] if "factor" in arrays else CoreInverse(**arrays)
