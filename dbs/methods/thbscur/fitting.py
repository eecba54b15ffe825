"""THBSCUR: group the bands of the smooth low-rank part B, and keep one band of Y per group.

K. Henneberger and J. Qin, "Hyperspectral Band Selection based on Generalized 3DTV and
Tensor CUR Decomposition".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dbs.errors import check_choice
from dbs.execution import Executor, Graph
from dbs.execution.side_by_side import side_by_side
from dbs.methods.interface import Fit, Method
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.picking import Picker
from dbs.methods.thbscur.solver import panels
from dbs.methods.thbscur.solver.cross import COLUMNS, ROWS, Cross
from dbs.methods.thbscur.solver.iteration import Solution, solve
from dbs.methods.thbscur.solver.step import Problem
from dbs.statistics.faulty_bands import Texture, inspect, merge_textures
from dbs.statistics.one_pass import SceneStatistics
from dbs.statistics.pooled import Statistics


@dataclass(frozen=True)
class Parameters(SolverParameters):
    pick: str = "informative"  #: which member stands for its group; the paper's is "centroid"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("pick", self.pick, ("informative", "centroid"))


class Outcome(NamedTuple):
    """Of one scene."""

    solution: Solution
    texture: Texture


def fit(executor: Executor, statistics: Statistics, parameters: Parameters) -> Fit:
    def solve_one(own: SceneStatistics) -> Outcome:
        solution, texture = decompose(executor, statistics, own, parameters)
        # Without the factors, which would fill the workers over a large collection.
        return Outcome(replace(solution, factors=None), texture)

    outcomes = side_by_side(solve_one, statistics.per_scene, executor.scenes_at_once, "Decomposing")
    return fit_to_outcomes(statistics, outcomes, parameters.pick)


def decompose(
    executor: Executor, statistics: Statistics, own: SceneStatistics, parameters: SolverParameters
) -> Outcome:
    """Solve for one scene, on the strips of its survey unless nodata calls for other lines."""
    scene, graph = own.scene, Graph()
    cross = Cross.draw(scene.shape, len(scene.bands), parameters, statistics.seed, own.valid_counts)
    if own.cross is not None and own.strips and cross.has_lines_of(own.cross):
        cross, stored = own.cross, list(own.strips)
        own.strips.clear()  # Only their scaled copies are needed from here on.
    else:
        stored = panels.add_reading(graph, scene, cross)
    normaliser = statistics.normaliser(own)
    scaled = [graph.call(panels.observe, strip, normaliser, parameters.dtype) for strip in stored]
    observed = executor.persist(graph, scaled)
    del graph, stored
    problem = Problem(cross, observed, statistics.scaled_mean(own), own.moments.pixels, parameters)
    texture = inspect(executor, [observed[n] for n in cross.sampled(ROWS) + cross.sampled(COLUMNS)])
    return Outcome(solve(executor, problem, own.checkpoints), texture)


def fit_to_outcomes(statistics: Statistics, outcomes: Sequence[Outcome], pick: str) -> Fit:
    solutions = [outcome.solution for outcome in outcomes]
    # Each scene weighs as its valid pixels do, not as its sampled ones.
    gram = np.average(
        [solution.gram for solution in solutions],
        0,
        [s.moments.pixels for s in statistics.per_scene],
    )
    texture = merge_textures([outcome.texture for outcome in outcomes])
    picker = Picker(statistics, gram, texture)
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
