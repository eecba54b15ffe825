"""Run the steps until B settles, through lost workers and restarts."""

from dataclasses import dataclass

import numpy as np

from dbs.arrays import Array
from dbs.errors import DbsError, warn
from dbs.execution import Executor, StateLostError, progress
from dbs.methods.thbscur.solver.checkpoints import Checkpoints, Position
from dbs.methods.thbscur.solver.factors import Factors
from dbs.methods.thbscur.solver.history import (
    Step,
    check_progress,
    divergence,
    has_converged,
    is_last,
    record,
)
from dbs.methods.thbscur.solver.step import Problem, low_rank_gram, next_thresholds, submit_step

# The scheduler remembers every task since the last cut. Each step depends on all strips of the
# one before, so replaying that lineage after a loss would cost as much as starting again.
_STEPS_BETWEEN_CUTS = 4
_MOST_RESTARTS = 20


@dataclass(frozen=True)
class Solution:
    factors: Factors | None
    gram: Array  #: BᵀB per pixel, over the valid pixels that carry state
    history: list[Step]
    converged: bool
    resumed_from: int  #: the step of the checkpoint that this run started from


def solve(executor: Executor, problem: Problem, checkpoints: Checkpoints | None = None) -> Solution:
    resumed_from = None
    for _ in range(_MOST_RESTARTS):
        try:
            solver = _Solver(executor, problem, checkpoints)
            resumed_from = solver.steps_done if resumed_from is None else resumed_from
            return solver.finish(resumed_from)
        except StateLostError:
            # Tasks are pure and seeded, so going over the steps again gives the same numbers.
            continue
    raise DbsError(
        f"Workers were lost {_MOST_RESTARTS} times before the solver could finish; "
        "raise their memory limit or lifetime, or use --checkpoint."
    )


class _Solver:
    """The one holder of the state, so that each step's is freed as the next replaces it."""

    def __init__(
        self, executor: Executor, problem: Problem, checkpoints: Checkpoints | None
    ) -> None:
        self.executor, self.problem, self.checkpoints = executor, problem, checkpoints
        self.position = None if checkpoints is None else checkpoints.load(executor, problem)

    @property
    def steps_done(self) -> int:
        return 0 if self.position is None else len(self.position.history)

    def finish(self, resumed_from: int) -> Solution:
        parameters = self.problem.parameters
        with progress.bar("Decomposing", parameters.max_iter, "step") as bar:
            while self.position is None or not is_last(self.position.history, parameters):
                self._step()
                bar.update(self.steps_done - bar.n)
        iterate, _, _, history = self.position
        gram = low_rank_gram(self.executor, self.problem, iterate)
        converged = has_converged(history, parameters)
        if not converged and parameters.tol > 0:
            warn(
                f"The solver stopped at max_iter={parameters.max_iter} with max|ΔB| = "
                f"{history[-1]['change']:.3g}, above tol={parameters.tol:g}."
            )
        factors = Factors(self.problem.cross, iterate.factors)
        return Solution(factors, gram, history, converged, resumed_from)

    def _step(self) -> None:
        executor, problem, parameters = self.executor, self.problem, self.problem.parameters
        number = 0 if self.position is None else self.steps_done + 1
        iterate, thresholds, start, history = self.position or (None, np.zeros(3), 0.0, [])
        self.position = None
        try:
            iterate, pending = submit_step(executor, problem, iterate, thresholds)
            tally = executor.fetch(pending)
        except OverflowError:
            raise divergence(f"B overflowed in step {number}", parameters) from None
        step = record(number, tally, problem.smoothness, parameters.p)
        if number == 0:
            start = step["objective"]
        else:
            history = [*history, step]
            check_progress(history, start, parameters)

        is_final = is_last(history, parameters)
        if not is_final:
            thresholds = next_thresholds(executor, problem, iterate, tally, thresholds)
            if number and number % _STEPS_BETWEEN_CUTS == 0:
                iterate = iterate.holding(executor.cut_lineage(iterate.handles()))
        self.position = Position(iterate, thresholds, start, history)
        if self.checkpoints and number and (is_final or self.checkpoints.is_due()):
            self.checkpoints.save(executor, self.position)
