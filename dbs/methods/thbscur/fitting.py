"""THBSCUR: group the bands of the smooth low-rank part B, and keep one band of Y per group.

K. Henneberger and J. Qin, "Hyperspectral Band Selection based on Generalized 3DTV and
Tensor CUR Decomposition".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dbs.errors import check_choice
from dbs.execution import Graph, Runner
from dbs.execution.side_by_side import side_by_side
from dbs.methods.interface import Fit, Method
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.picking import Picker
from dbs.methods.thbscur.solver import panels
from dbs.methods.thbscur.solver.cross import COLUMNS, ROWS, Cross
from dbs.methods.thbscur.solver.iteration import Solution, solve
from dbs.methods.thbscur.solver.step import Problem
from dbs.statistics.faulty_bands import Inspection, inspect, merge_inspections
from dbs.statistics.one_pass import Survey
from dbs.statistics.pooled import Study


@dataclass(frozen=True)
class Parameters(SolverParameters):
    pick: str = "informative"  #: which member stands for its group; the paper's is "centroid"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("pick", self.pick, ("informative", "centroid"))


class Outcome(NamedTuple):
    """Of one scene."""

    solution: Solution
    inspection: Inspection


def fit(runner: Runner, study: Study, parameters: Parameters) -> Fit:
    def solve_one(survey: Survey) -> Outcome:
        solution, inspection = decompose(runner, study, survey, parameters)
        # Without the factors, which would fill the workers over a large collection.
        return Outcome(replace(solution, factors=None), inspection)

    outcomes = side_by_side(solve_one, study.surveys, runner.scenes_at_once, "Decomposing")
    return fit_to_outcomes(study, outcomes, parameters.pick)


def decompose(
    runner: Runner, study: Study, survey: Survey, parameters: SolverParameters
) -> Outcome:
    """Solve for one scene, on the strips of its survey unless nodata calls for other lines."""
    cube, graph = survey.cube, Graph()
    cross = Cross.draw(cube.shape, len(cube.bands), parameters, study.seed, survey.valid_counts)
    if survey.cross is not None and survey.strips and cross.has_lines_of(survey.cross):
        cross, stored = survey.cross, list(survey.strips)
        survey.strips.clear()  # Only their scaled copies are needed from here on.
    else:
        stored = panels.add_reading(graph, cube, cross)
    normaliser = study.normaliser(survey)
    scaled = [graph.call(panels.observe, strip, normaliser, parameters.dtype) for strip in stored]
    observed = runner.persist(graph, scaled)
    del graph, stored
    problem = Problem(cross, observed, study.scaled_mean(survey), survey.moments.pixels, parameters)
    inspection = inspect(
        runner, [observed[n] for n in cross.sampled(ROWS) + cross.sampled(COLUMNS)]
    )
    return Outcome(solve(runner, problem, survey.checkpoints), inspection)


def fit_to_outcomes(study: Study, outcomes: Sequence[Outcome], pick: str) -> Fit:
    solutions = [outcome.solution for outcome in outcomes]
    # Each scene weighs as its valid pixels do, not as its sampled ones.
    gram = np.average(
        [solution.gram for solution in solutions], 0, [s.moments.pixels for s in study.surveys]
    )
    inspection = merge_inspections([outcome.inspection for outcome in outcomes])
    picker = Picker(study, gram, inspection)
    slowest = max(solutions, key=lambda solution: (not solution.converged, len(solution.history)))
    report = {
        "iterations": len(slowest.history),
        "converged": slowest.converged,
        "resumed_from": slowest.resumed_from,
        "history": slowest.history,
    }
    if pick == "centroid":
        return Fit(picker.central, report)
    return Fit(picker.informative, report, picker.faults)


METHOD = Method(
    "THBSCUR splits the scene into a smooth low-rank part and a sparse part, groups the bands "
    "that look alike in the first, and keeps one band of each group: by default those that "
    "together carry the most information above the noise.",
    fit,
    Parameters,
    is_spatial=True,
)
