"""Solve the few patches that selection needs, in rounds of steps, each on its own worker."""

import logging
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.execution import Executor, Graph, Handle, progress
from dbs.io.storage.records import Record
from dbs.io.windowed_reads import map_windows
from dbs.methods.thbscur import principal
from dbs.methods.thbscur.checkpoints import Checkpoints
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.patches import Patch, PatchSolver
from dbs.methods.thbscur.representatives import draw_representatives
from dbs.methods.thbscur.solution import Solution
from dbs.methods.thbscur.solver.history import Step
from dbs.methods.thbscur.solver.iteration import Position, part_from_record, part_to_record
from dbs.statistics.one_pass import SceneStatistics
from dbs.statistics.pooled import Statistics
from dbs.statistics.texture import Texture, merge_textures, texture_of_window

# Patches solved per scene: a third of it, within these bounds. The principal axes are learnt from
# them, and need more.
_PATCHES, _SOLVED_SHARE = {"fourier": (4, 8), "principal": (32, 32)}, 1 / 3
#: Between rounds the state rests on the workers, where it can be saved.
STEPS_PER_ROUND = 25
_log = logging.getLogger("dbs")


class _State(NamedTuple):
    history: list[Step]
    position: Position | None  #: until the patch is solved
    covariance: Array | None = None  #: of B, from then on
    shift: Array | None = None  #: B's mean less Y's


def solve_sampled_patches(
    executor: Executor, statistics: Statistics, own: SceneStatistics, parameters: SolverParameters
) -> Solution:
    normaliser, side = statistics.normaliser(own), parameters.patch_side(own.scene.shape)
    smoothness = parameters.smoothness_for(own.moments.pixels, len(statistics.bands))
    solver = PatchSolver(normaliser, parameters, smoothness, statistics.seed)
    count = np.clip(_SOLVED_SHARE * own.moments.pixels // side**2, *_PATCHES[parameters.transform])
    weights = draw_representatives(own, statistics.specimens(own), side, int(count))

    graph = Graph()
    read = map_windows(graph, own.scene, solver.patch, list(weights), "patch")
    patches = executor.persist(graph, read)
    if parameters.transform == "principal":
        solver = replace(solver, axes=_find_axes(executor, statistics, own, patches))

    checkpoints = Checkpoints(own.checkpoints) if own.checkpoints else None
    states, textures, resumed_from = _solve_in_rounds(executor, solver, patches, checkpoints)
    covariance, shift = (
        np.average(parts, 0, list(weights.values()))
        for parts in zip(*((state.covariance, state.shift) for state in states), strict=True)
    )
    # A few patches tell how B varies locally, but their level would be a poor guess of the scene's.
    mean = statistics.scaled_mean(own) + shift
    gram = covariance + np.outer(mean, mean)
    # Each scene of a collection weighs as its valid pixels do.
    shares = map(Texture.weighted, textures, weights.values())
    pooled = merge_textures(list(shares)).weighted(own.moments.pixels)
    return Solution(gram, pooled, [state.history for state in states], resumed_from, solver)


def _solve_in_rounds(
    executor: Executor, solver: PatchSolver, patches: list[Handle], checkpoints: Checkpoints | None
) -> tuple[list[_State], list[Texture], int]:
    """Each patch's last state and its texture, and the step from which this run started."""
    names = [f"patch-{number}" for number in range(len(patches))]
    saved = checkpoints.load(executor, names, _from_record) if checkpoints else None
    states: list[Handle] = saved.parts if saved else [None] * len(patches)
    step = resumed_from = saved.step if saved else 0
    _log.info("Solving %d sampled patches, from step %d", len(patches), step)
    solved: dict[int, _State] = {}
    textures: list[Handle] = []
    with progress.bar("Decomposing", len(patches), "patch") as bar:
        while unsolved := [number for number in range(len(patches)) if number not in solved]:
            graph, last_step = Graph(), step + STEPS_PER_ROUND
            advanced = [
                graph.call(_solve_round, solver, patches[n], states[n], last_step) for n in unsolved
            ]
            reports = graph.call(list, [graph.call(_report, state) for state in advanced])
            # In the first round, where they occupy the cores that wait for the slowest patch.
            measured = [] if textures else [graph.call(_texture, patch) for patch in patches]
            reports, *kept = executor.persist(graph, [reports, *advanced, *measured])
            advanced, textures = kept[: len(unsolved)], textures or kept[len(unsolved) :]
            before = step
            for n, state, report in zip(unsolved, advanced, executor.fetch(reports), strict=True):
                states[n], step = state, max(step, len(report.history))
                if report.covariance is not None:
                    solved[n] = report
            bar.update(len(solved) - bar.n)
            is_final = len(solved) == len(patches)
            if checkpoints and step > before and (is_final or checkpoints.is_due()):
                parts = dict(zip(names, states, strict=True))
                checkpoints.save(executor, step, ({}, {}), parts, _to_record)
    return [solved[n] for n in sorted(solved)], list(map(executor.fetch, textures)), resumed_from


def _solve_round(solver: PatchSolver, patch: Patch, state: _State | None, last_step: int) -> _State:
    if state is not None and state.position is None:
        return state
    history, position, low_rank = solver.advance(patch, state and state.position, last_step)
    if low_rank is None:
        return _State(history, position)
    spectra = low_rank[:, patch.valid].astype(np.float64)
    mean = spectra.mean(axis=1)
    spectra -= mean[:, None]
    shift = mean - patch.values[:, patch.valid].mean(axis=1, dtype=np.float64)
    return _State(history, None, spectra @ spectra.T / spectra.shape[1], shift)


def _report(state: _State) -> _State:
    return state._replace(position=None)


def _texture(patch: Patch) -> Texture:
    return texture_of_window(patch.values, patch.valid)


def _find_axes(
    executor: Executor, statistics: Statistics, own: SceneStatistics, patches: list[Handle]
) -> principal.Axes:
    graph, covariance = Graph(), statistics.covariance / statistics.extent**2
    axes = graph.call(_axes_of, patches, covariance, statistics.scaled_mean(own))
    return executor.compute(graph, axes)


def _axes_of(patches: list[Patch], covariance: Array, mean: Array) -> principal.Axes:
    return principal.find_axes([patch[:2] for patch in patches], covariance, mean)


def _to_record(state: _State) -> Record:
    if state.position is None:
        moments: dict[str, Any] = {"covariance": state.covariance, "shift": state.shift}
        return {"history": state.history}, moments
    header, arrays = state.position.manifest
    for name, part in state.position.iterate.parts().items():
        arrays |= {f"{name}.{key}": array for key, array in part_to_record(part)[1].items()}
    return header, arrays


def _from_record(header: dict[str, Any], arrays: dict[str, Array]) -> _State:
    if "covariance" in arrays:
        return _State(header["history"], None, **arrays)
    members: dict[str, dict[str, Array]] = defaultdict(dict)
    for name, _, key in (full.partition(".") for full in arrays if "." in full):
        members[name][key] = arrays[f"{name}.{key}"]
    parts = {name: part_from_record({}, own) for name, own in members.items()}
    return _State(header["history"], Position.restored((header, arrays), parts))
