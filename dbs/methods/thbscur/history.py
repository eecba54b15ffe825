"""The record of each step, Algorithm 1's stopping test, and the test for divergence.

A record has the ``objective`` per value; the root mean squares ``fit_residual`` (B + S − Y) and
``split_residual`` (∇B less the X before it); and ``change`` (max|ΔB|). Of several patches, the
history is that of the one that took most steps. An objective that rises a hundredfold, or ends at
twice its start, has diverged.
"""

import math
from typing import TypedDict

from dbs.errors import DivergenceError
from dbs.methods.thbscur import kernels
from dbs.methods.thbscur.fourier_cur import StepTotals
from dbs.methods.thbscur.parameters import SolverParameters

# A healthy objective wavers by a few per cent. These are multiples of its starting value.
_RUNAWAY = 100.0
_WORSE_AT_THE_END = 2.0
# Below this, per value of a scene in [0, 1], a rise in the objective means nothing.
_NEGLIGIBLE_OBJECTIVE = 1e-6


class Step(TypedDict):
    """Means over the valid values that carry state, for the scene scaled to [0, 1]."""

    iteration: int
    objective: float  #: per value
    fit_residual: float  #: root mean square of B + S − Y
    split_residual: float  #: root mean square of ∇ᵢB − Xᵢ, for the Xᵢ of the step before
    change: float  #: max|ΔB|


def record(iteration: int, totals: StepTotals, smoothness: float, p: int) -> Step:
    means = totals.sums / totals.values
    variation = float((means[kernels.VARIATIONS :] ** p).sum())
    return Step(
        iteration=iteration,
        objective=float(means[kernels.MISFIT]) + smoothness * variation,
        fit_residual=math.sqrt(means[kernels.FIT_SQUARES]),
        split_residual=math.sqrt(means[kernels.SPLIT_SQUARES] / 3),
        change=float(totals.sums[kernels.CHANGE]),
    )


def has_converged(history: list[Step], parameters: SolverParameters) -> bool:
    """‖Bʲ⁺¹ − Bʲ‖∞ < ε, over the pixels that carry state."""
    changes = [step["change"] for step in history[-2:]]
    # A smooth patch starts so near its answer that even a diverging run's first moves are small.
    is_doubtful = parameters.step_size > parameters.stable_tau and not parameters.is_distributed
    if is_doubtful and not (len(changes) == 2 and changes[1] < changes[0]):
        return False
    return bool(changes) and changes[-1] < parameters.tol


def is_last(history: list[Step], parameters: SolverParameters) -> bool:
    return has_converged(history, parameters) or len(history) >= parameters.max_iter


def check_progress(history: list[Step], start: float, parameters: SolverParameters) -> None:
    """Raise if the objective has run away from `start`, or ends well above it."""
    step, factor = history[-1], _WORSE_AT_THE_END if is_last(history, parameters) else _RUNAWAY
    allowed = factor * max(start, _NEGLIGIBLE_OBJECTIVE)
    if not step["objective"] <= allowed:
        rise = f"its objective rose from {start:.3g} to {step['objective']:.3g}"
        raise divergence(f"by step {step['iteration']} {rise}", parameters)


def divergence(symptom: str, parameters: SolverParameters) -> DivergenceError:
    if parameters.step_size > parameters.stable_tau:
        mend = (
            f"tau={parameters.step_size:g} is above the stable limit 2/(1 + 12·beta) = "
            f"{parameters.stable_tau:.3g}; lower tau or leave it unset"
        )
    else:
        mend = (
            f"lower tau (now {parameters.step_size:.3g}) or rank (now {parameters.rank}), "
            "or sample more rows and columns"
        )
    return DivergenceError(f"The solver diverged: {symptom}; {mend}.")
