"""Run the steps until B settles."""

from dataclasses import dataclass

import numpy as np

from dbs import progress
from dbs.arrays import Array
from dbs.errors import warn
from dbs.graphs import Runner
from dbs.solver.factors import Factors
from dbs.solver.history import Step, check_progress, divergence, record
from dbs.solver.step import Problem, low_rank_gram, next_thresholds, submit_step


@dataclass(frozen=True)
class Solution:
    factors: Factors
    gram: Array  #: BᵀB per pixel, over the valid pixels that carry state
    history: list[Step]
    converged: bool
    resumed_from: int = 0


def solve(runner: Runner, problem: Problem) -> Solution:
    parameters = problem.parameters
    history: list[Step] = []
    iterate, thresholds, converged = None, np.zeros(3), False
    with progress.bar("Decomposing", parameters.max_iter, "step") as bar:
        for number in range(parameters.max_iter + 1):
            try:
                iterate, pending = submit_step(runner, problem, iterate, thresholds)
                tally = runner.fetch(pending)
            except OverflowError:
                raise divergence(f"B overflowed in step {number}", parameters) from None
            step = record(number, tally, problem.smoothness, parameters.p)
            if number == 0:
                start = step["objective"]
            else:
                history.append(step)
                converged = step["change"] < parameters.tol
                check_progress(step, start, parameters, converged or number == parameters.max_iter)
                bar.update()
            if converged:
                break
            thresholds = next_thresholds(runner, problem, iterate, tally, thresholds)
    assert iterate is not None
    if not converged and parameters.tol > 0:
        warn(
            f"The solver stopped at max_iter={parameters.max_iter} with max|ΔB| = "
            f"{history[-1]['change']:.3g}, above tol={parameters.tol:g}."
        )
    gram = low_rank_gram(runner, problem, iterate)
    return Solution(Factors(problem.cross, iterate.factors), gram, history, converged)
