"""``patch="scene"``: one problem, its strips spread over the workers, a graph per step."""

import numpy as np
from numpy.typing import NDArray

from dbs.execution import progress
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph, Handle
from dbs.methods.thbscur import sampled_lines
from dbs.methods.thbscur.admm import (
    AdmmState,
    Problem,
    low_rank_gram,
    next_position,
    part_from_record,
    part_names,
    part_to_record,
)
from dbs.methods.thbscur.fourier_cur import Factors
from dbs.methods.thbscur.history import is_last
from dbs.methods.thbscur.kernels import UNOBSERVED
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.patches import Solution
from dbs.methods.thbscur.sampled_lines import SampledLines
from dbs.statistics.dead_lines import COLUMNS, ROWS
from dbs.statistics.faults import NeighbourDifferences, differences_along, merge_differences
from dbs.statistics.pooled import Statistics
from dbs.statistics.scan import SceneStatistics
from dbs.storage.checkpoints import Checkpoints

_STEPS_SEARCHED_PER_BLOCK = 2500


def solve_whole_scene(
    executor: Executor, statistics: Statistics, scan: SceneStatistics, parameters: SolverParameters
) -> Solution:
    problem = build_problem(executor, statistics, scan, parameters)
    sampled = problem.sampled
    differences = _differences(
        executor,
        [problem.observed[n] for n in sampled.blocks_of(ROWS) + sampled.blocks_of(COLUMNS)],
    )
    checkpoints = Checkpoints(scan.checkpoints) if scan.checkpoints else None
    position = _load(executor, checkpoints, sampled) if checkpoints else None
    resumed_from = len(position.history) if position else 0

    with progress.bar("Decomposing", parameters.max_iter, "step") as bar:
        while position is None or not is_last(position.history, parameters):
            position = next_position(executor, problem, position)
            step = len(position.history)
            bar.update(step - bar.n)
            is_final = is_last(position.history, parameters)
            if checkpoints and step and (is_final or checkpoints.is_due()):
                checkpoints.save(
                    executor, step, position.manifest, position.iterate.parts(), part_to_record
                )
    gram = low_rank_gram(executor, problem, position.iterate)
    factors = Factors(sampled, position.iterate.factors)
    return Solution(gram, differences, [position.history], resumed_from, factors)


def build_problem(
    executor: Executor, statistics: Statistics, scan: SceneStatistics, parameters: SolverParameters
) -> Problem:
    scene, graph, normaliser = scan.scene, Graph(), statistics.normaliser(scan)
    sampled = SampledLines.draw(
        scene.shape, len(scene.bands), parameters, statistics.seed, scan.valid_counts
    )
    observed = [
        graph.call(sampled_lines.observe, block, normaliser, parameters.dtype)
        for block in sampled_lines.add_reading(graph, scene, sampled)
    ]
    mean, pixels = statistics.scaled_mean(scan), scan.moments.pixels
    smoothness = parameters.smoothness_for(pixels, len(mean))
    observed = executor.persist(graph, observed, "Reading lines")
    return Problem(sampled, observed, mean, pixels, smoothness, parameters)


def _load(executor: Executor, checkpoints: Checkpoints, sampled: SampledLines) -> AdmmState | None:
    names = part_names(sampled)
    saved = checkpoints.load(executor, names, part_from_record)
    return saved and AdmmState.restored(saved.manifest, dict(zip(names, saved.parts, strict=True)))


def _differences(executor: Executor, blocks: list[Handle]) -> NeighbourDifferences:
    graph = Graph()
    parts = [graph.call(_differences_of_block, block) for block in blocks]
    return executor.compute(graph, graph.reduce(merge_differences, parts))


def _differences_of_block(observed: NDArray) -> NeighbourDifferences:
    lines = observed[:, :, 1:-1]
    return differences_along(lines, np.asarray(lines[:, 0] > UNOBSERVED), _STEPS_SEARCHED_PER_BLOCK)
