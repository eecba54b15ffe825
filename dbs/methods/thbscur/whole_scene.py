"""``patch="scene"``: one problem, its strips spread over the workers, a graph per step."""

import numpy as np
from numpy.typing import NDArray

from dbs.execution import progress
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph, Handle
from dbs.methods.thbscur import sampled_lines
from dbs.methods.thbscur.admm import (
    Position,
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
from dbs.methods.thbscur.sampled_lines import Cross
from dbs.statistics.dead_lines import COLUMNS, ROWS
from dbs.statistics.faults import Texture, merge_textures, texture_along
from dbs.statistics.pooled import Statistics
from dbs.statistics.scan import SceneStatistics
from dbs.storage.checkpoints import Checkpoints

_STEPS_SEARCHED_PER_STRIP = 2500


def solve_whole_scene(
    executor: Executor, statistics: Statistics, own: SceneStatistics, parameters: SolverParameters
) -> Solution:
    problem = _pose(executor, statistics, own, parameters)
    cross = problem.cross
    texture = _texture(
        executor, [problem.observed[n] for n in cross.sampled(ROWS) + cross.sampled(COLUMNS)]
    )
    checkpoints = Checkpoints(own.checkpoints) if own.checkpoints else None
    position = _load(executor, checkpoints, cross) if checkpoints else None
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
    factors = Factors(cross, position.iterate.factors)
    return Solution(gram, texture, [position.history], resumed_from, factors)


def _pose(
    executor: Executor, statistics: Statistics, own: SceneStatistics, parameters: SolverParameters
) -> Problem:
    scene, graph, normaliser = own.scene, Graph(), statistics.normaliser(own)
    cross = Cross.draw(scene.shape, len(scene.bands), parameters, statistics.seed, own.valid_counts)
    observed = [
        graph.call(sampled_lines.observe, strip, normaliser, parameters.dtype)
        for strip in sampled_lines.add_reading(graph, scene, cross)
    ]
    mean, pixels = statistics.scaled_mean(own), own.moments.pixels
    smoothness = parameters.smoothness_for(pixels, len(mean))
    observed = executor.persist(graph, observed, "Reading lines")
    return Problem(cross, observed, mean, pixels, smoothness, parameters)


def _load(executor: Executor, checkpoints: Checkpoints, cross: Cross) -> Position | None:
    names = part_names(cross)
    saved = checkpoints.load(executor, names, part_from_record)
    return saved and Position.restored(saved.manifest, dict(zip(names, saved.parts, strict=True)))


def _texture(executor: Executor, strips: list[Handle]) -> Texture:
    graph = Graph()
    parts = [graph.call(_texture_of_strip, strip) for strip in strips]
    return executor.compute(graph, graph.reduce(merge_textures, parts))


def _texture_of_strip(observed: NDArray) -> Texture:
    lines = observed[:, :, 1:-1]
    return texture_along(lines, np.asarray(lines[:, 0] > UNOBSERVED), _STEPS_SEARCHED_PER_STRIP)
