"""``patch="scene"``: the paper's one problem, its state on the workers and a graph per step.

The state is on the sampled lines, so max|ΔB| and BᵀB are estimated there; where a row and a column
cross, a pixel counts twice. ``thresholds="exact"`` takes both from every pixel.
"""

import numpy as np
from numpy.typing import NDArray

from dbs.execution import progress
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.methods.thbscur import admm, saved
from dbs.methods.thbscur.admm import AdmmState, Problem, Solution
from dbs.methods.thbscur.fourier_cur import gram_sums
from dbs.methods.thbscur.history import is_last
from dbs.methods.thbscur.kernels import UNOBSERVED
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.sampled_lines import SampledLines, add_reading, observe
from dbs.scene.tiles import COLUMNS, ROWS
from dbs.statistics.faults import NeighbourDifferences, differences_along, merge_differences
from dbs.statistics.pooled import Statistics
from dbs.statistics.scan import SceneStatistics
from dbs.storage.checkpoints import Checkpoints

_STEPS_SEARCHED_PER_BLOCK = 2500


def solve_whole_scene(
    executor: Executor, statistics: Statistics, scan: SceneStatistics, parameters: SolverParameters
) -> Solution:
    problem = build_problem(executor, statistics, scan, parameters)
    differences = _differences(executor, problem)
    checkpoints = Checkpoints(scan.checkpoints) if scan.checkpoints else None
    state = _resume(executor, checkpoints, problem) if checkpoints else None
    resumed_from = len(state.history) if state else 0

    def after_step(state: AdmmState) -> None:
        step = len(state.history)
        bar.update(step - bar.n)
        if checkpoints and (is_last(state.history, parameters) or checkpoints.is_due()):
            manifest, parts = saved.manifest_of(state), saved.parts_of(state)
            checkpoints.save(executor, step, manifest, parts, saved.part_to_record)

    with progress.bar("Decomposing", parameters.max_iter, "step") as bar:
        state = admm.solve(executor, problem, state, after_step=after_step)
    return Solution(
        gram=_gram(executor, problem, state),
        differences=differences,
        histories=[state.history],
        resumed_from=resumed_from,
        model=state.low_rank(problem),
    )


def build_problem(
    executor: Executor, statistics: Statistics, scan: SceneStatistics, parameters: SolverParameters
) -> Problem:
    """Draw the rows and columns, and persist Y on them."""
    scene, graph, normaliser = scan.scene, Graph(), statistics.normaliser(scan)
    sampled = SampledLines.draw(
        scene.shape, len(scene.bands), parameters, statistics.seed, scan.valid_counts
    )
    observed = [
        graph.call(observe, stored, normaliser, parameters.dtype)
        for stored in add_reading(graph, scene, sampled)
    ]
    return Problem(
        sampled=sampled,
        observed=executor.persist(graph, observed, "Reading lines"),
        mean=statistics.scaled_mean(scan),
        valid_pixels=scan.moments.pixels,
        smoothness=parameters.smoothness_for(scan.moments.pixels, len(statistics.bands)),
        parameters=parameters,
        in_place=executor.never_repeats,
    )


def _resume(executor: Executor, checkpoints: Checkpoints, problem: Problem) -> AdmmState | None:
    latest = checkpoints.load(executor, saved.part_names(problem.sampled), saved.part_from_record)
    return None if latest is None else saved.restore_state(latest.manifest, latest.parts)


def _gram(executor: Executor, problem: Problem, state: AdmmState) -> NDArray:
    """BᵀB per pixel, over the valid pixels of the blocks that count."""
    total = admm.sum_over_blocks(executor, problem, state, gram_sums, problem.mean)
    # Summed about the mean spectrum to spare float32; b = [I mean]·[b − mean; 1] puts it back.
    restore = np.column_stack([np.eye(len(problem.mean)), problem.mean])
    return restore @ total @ restore.T / total[-1, -1]


def _differences(executor: Executor, problem: Problem) -> NeighbourDifferences:
    graph, numbers = Graph(), problem.sampled.blocks_of(ROWS) + problem.sampled.blocks_of(COLUMNS)
    parts = [graph.call(_differences_of_block, problem.observed[number]) for number in numbers]
    return executor.compute(graph, graph.reduce(merge_differences, parts))


def _differences_of_block(observed: NDArray) -> NeighbourDifferences:
    lines = observed[:, :, 1:-1]
    return differences_along(lines, np.asarray(lines[:, 0] > UNOBSERVED), _STEPS_SEARCHED_PER_BLOCK)
