"""THBSCUR: group the bands of the smooth low-rank part B, and keep one band of Y per group.

K. Henneberger and J. Qin, "Hyperspectral Band Selection based on Generalized 3DTV and
Tensor CUR Decomposition".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dbs.errors import check_choice
from dbs.graphs import Graph, Runner
from dbs.graphs.drivers import side_by_side
from dbs.selection.grouping import embed, group_bands
from dbs.selection.information import exchange, in_noise_units
from dbs.selection.keeping import with_kept
from dbs.selection.method import Choice, Fit, Method
from dbs.selection.study import Study
from dbs.selection.survey import Survey
from dbs.solver import panels
from dbs.solver.cross import Cross
from dbs.solver.iteration import Solution, solve
from dbs.solver.parameters import SolverParameters
from dbs.solver.step import Problem


@dataclass(frozen=True)
class Parameters(SolverParameters):
    pick: str = "informative"  #: which member stands for its group; the paper's is "centroid"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("pick", self.pick, ("informative", "centroid"))


def fit(runner: Runner, study: Study, parameters: Parameters) -> Fit:
    def solve_one(survey: Survey) -> Solution:
        # Without the factors, which would fill the workers over a large collection.
        return replace(decompose(runner, study, survey, parameters), factors=None)

    solutions = side_by_side(solve_one, study.surveys, runner.scenes_at_once, "Decomposing")
    return fit_to_solutions(study, solutions, parameters.pick)


def decompose(
    runner: Runner, study: Study, survey: Survey, parameters: SolverParameters
) -> Solution:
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
    return solve(runner, problem, survey.checkpoints)


def fit_to_solutions(study: Study, solutions: Sequence[Solution], pick: str) -> Fit:
    # Each scene weighs as its valid pixels do, not as its sampled ones.
    gram = sum(
        solution.gram * survey.moments.pixels
        for solution, survey in zip(solutions, study.surveys, strict=True)
    )
    points = embed(np.asarray(gram))
    signal = in_noise_units(study.covariance, study.noise)

    def choose(k: int) -> Choice:
        labels, central = group_bands(points, k, study.seed)
        if pick == "centroid":
            return Choice(central, labels)
        start = with_kept(central, study.kept_positions, study.covariance)
        allowed = (labels[:, None] == np.arange(k)) & ~np.isin(start, study.kept_positions)
        return Choice(exchange(signal, start, allowed), labels)

    slowest = max(solutions, key=lambda solution: (not solution.converged, len(solution.history)))
    report = {
        "iterations": len(slowest.history),
        "converged": slowest.converged,
        "resumed_from": slowest.resumed_from,
        "history": slowest.history,
    }
    return Fit(choose, report)


METHOD = Method(fit, Parameters, is_spatial=True)
