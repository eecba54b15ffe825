"""Patches: where they lie, which few stand for a scene, and their solve, each inside one task."""

import logging
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage

from dbs.execution import progress
from dbs.execution.executors import Executor, InlineExecutor
from dbs.execution.graph import Graph, Handle
from dbs.execution.map_tiles import map_windows
from dbs.methods.thbscur import denoising, fourier_cur, sampled_lines
from dbs.methods.thbscur.admm import (
    AdmmState,
    Problem,
    next_position,
    part_from_record,
    part_to_record,
)
from dbs.methods.thbscur.fourier_cur import Factors
from dbs.methods.thbscur.history import Step, is_last
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.sampled_lines import SampledLines
from dbs.scene.tiles import Window
from dbs.statistics.dead_lines import COLUMNS, ROWS
from dbs.statistics.faults import NeighbourDifferences, differences_in_window, merge_differences
from dbs.statistics.pooled import Normaliser, Statistics
from dbs.statistics.scan import SceneStatistics
from dbs.storage.checkpoints import Checkpoints, Record
from dbs.tensor.proximal import soft_threshold

_LEADING_AXES = 8


# Patches solved per scene: a third of it, within these bounds. The principal axes are learnt from
# them, and need more.
_PATCHES, _SOLVED_SHARE = {"fourier": (4, 8), "principal": (32, 32)}, 1 / 3
#: Between rounds the state rests on the workers, where it can be saved.
STEPS_PER_ROUND = 25
_log = logging.getLogger("dbs")


def overlap_of(side: int) -> int:
    """The fewest pixels that neighbouring patches share."""
    return side // 5


def patch_spans(size: int, side: int) -> list[range]:
    """Along one axis: patches of equal side, evenly spread from edge to edge."""
    if size <= side:
        return [range(size)]
    gaps = -(-(size - side) // (side - overlap_of(side)))
    return [range(at := n * (size - side) // gaps, at + side) for n in range(gaps + 1)]


class Patch(NamedTuple):
    values: NDArray  #: Y as (band, y, x), scaled to [0, 1]; finite but meaningless where not valid
    valid: NDArray
    corner: tuple[int, int]


class Progress(NamedTuple):
    """A patch part of the way, with a `position`; or solved, with B as `low_rank`."""

    history: list[Step]
    position: AdmmState | None = None
    low_rank: NDArray | None = None


@dataclass(frozen=True)
class PatchSolver:
    """What the patches of one scene share."""

    normaliser: Normaliser
    parameters: SolverParameters
    smoothness: float
    seed: int
    axes: denoising.PrincipalAxes | None = None  #: for the principal transform

    def patch(self, stored: NDArray, mask: NDArray | None, corner: tuple[int, int]) -> Patch:
        return Patch(*self.normaliser(stored, mask, self.parameters.dtype), corner)

    def low_rank(self, patch: Patch) -> NDArray:
        solved = self.advance(patch, None, self.parameters.max_iter)
        assert solved.low_rank is not None
        return solved.low_rank

    def sparse(self, observed: NDArray, low_rank: NDArray) -> NDArray:
        if self.axes is not None:
            return denoising.sparse_part(observed, low_rank, self.axes)
        return soft_threshold(observed - low_rank, self.parameters.lambda1)

    def advance(self, patch: Patch, position: AdmmState | None, last_step: int) -> Progress:
        """Step until B settles, or up to `last_step`. `position` is left as it was."""
        if self.axes is not None:
            low_rank, history = denoising.split_patch(*patch[:2], self.axes, self.parameters)
            return Progress(history, low_rank=low_rank)
        executor, problem = InlineExecutor(), self.build_problem(patch)
        position = position and position._replace(iterate=position.iterate.copy())
        while position is None or not is_last(position.history, self.parameters):
            if position and len(position.history) >= last_step:
                return Progress(position.history, position)
            position = next_position(executor, problem, position)
        factors, graph = Factors(problem.sampled, position.iterate.factors), Graph()
        left = factors.at(graph, COLUMNS, np.arange(patch.valid.shape[0]))
        right = factors.at(graph, ROWS, np.arange(patch.valid.shape[1]))
        product = executor.compute(
            graph, graph.call(fourier_cur.multiply, left, right, len(patch.values))
        )
        return Progress(position.history, low_rank=product.transpose(1, 0, 2))

    def build_problem(self, patch: Patch) -> Problem:
        values, valid, corner = patch
        counts = valid.sum(axis=1), valid.sum(axis=0)
        sampled = SampledLines.draw(
            valid.shape, len(values), self.parameters, self.seed, counts, corner
        )
        sampled = sampled.filled_in(len(values))
        pieces = sampled_lines.cut_pieces(sampled, values, valid, (0, 0)).values()
        observed = [sampled_lines.with_margins(piece.values, piece.mask) for piece in pieces]
        pixels = int(valid.sum())
        mean = values.reshape(len(values), -1) @ valid.ravel().astype(values.dtype) / pixels
        return Problem(sampled, observed, mean, pixels, self.smoothness, self.parameters)


class Solution(NamedTuple):
    gram: NDArray  #: BᵀB per valid pixel
    differences: NeighbourDifferences  #: of Y, on the pixels that were solved
    histories: list[list[Step]]  #: one per patch
    resumed_from: int  #: the step of the checkpoint that this run started from
    #: What gives B anywhere in the scene; None once it is no longer needed.
    model: Factors | PatchSolver | None


def draw_representatives(
    scan: SceneStatistics, spectra: NDArray, side: int, most: int
) -> dict[Window, float]:
    """Patches with weights that sum to 1; `spectra` are the specimens', scaled.

    The specimens are grouped by spectrum, and each group sends the patch around one of its pixels,
    weighted by the group's share. So a little land in a scene of sea is solved too, and the
    weighted mean of the patches' BᵀB estimates the scene's.
    """
    grid = [patch_spans(size, side) for size in scan.scene.shape]
    groups, weights = _group_spectra(spectra, most), Counter[Window]()
    # The specimens come in random order, so a group's first is a random one.
    for first, size in zip(
        *np.unique(groups, return_index=True, return_counts=True)[1:], strict=True
    ):
        place = scan.pixel_sample.places[first].tolist()
        patch = Window(*map(_most_central, grid, place))
        if scan.blocks is not None:
            patch = patch.intersection(next(b for b in scan.blocks if b.holds(*place)))
        weights[patch] += int(size)
    return {patch: size / len(groups) for patch, size in weights.items()}


def _group_spectra(spectra: NDArray, most: int) -> NDArray:
    if len(spectra) <= most:
        return np.arange(len(spectra))
    centred = spectra - spectra.mean(axis=0)
    leading = np.linalg.eigh(centred.T @ centred)[1][:, -_LEADING_AXES:]
    return fcluster(linkage(centred @ leading, "ward"), most, "maxclust")


def _most_central(spans: list[range], position: int) -> range:
    return min(spans, key=lambda span: abs(span.start + span.stop - 1 - 2 * position))


class _State(NamedTuple):
    history: list[Step]
    position: AdmmState | None  #: until the patch is solved
    covariance: NDArray | None = None  #: of B, from then on
    shift: NDArray | None = None  #: B's mean less Y's


def solve_sampled_patches(
    executor: Executor, statistics: Statistics, scan: SceneStatistics, parameters: SolverParameters
) -> Solution:
    normaliser, side = statistics.normaliser(scan), parameters.patch_side(scan.scene.shape)
    smoothness = parameters.smoothness_for(scan.moments.pixels, len(statistics.bands))
    solver = PatchSolver(normaliser, parameters, smoothness, statistics.seed)
    count = np.clip(_SOLVED_SHARE * scan.moments.pixels // side**2, *_PATCHES[parameters.transform])
    weights = draw_representatives(scan, statistics.sampled_in(scan), side, int(count))

    graph = Graph()
    read = map_windows(graph, scan.scene, solver.patch, list(weights), "patch")
    patches = executor.persist(graph, read)
    if parameters.transform == "principal":
        solver = replace(solver, axes=_find_axes(executor, statistics, scan, patches))

    checkpoints = Checkpoints(scan.checkpoints) if scan.checkpoints else None
    states, patch_differences, resumed_from = _solve_in_rounds(
        executor, solver, patches, checkpoints
    )
    covariance, shift = (
        np.average(parts, 0, list(weights.values()))
        for parts in zip(*((state.covariance, state.shift) for state in states), strict=True)
    )
    # A few patches tell how B varies locally, but their level would be a poor guess of the scene's.
    mean = statistics.scaled_mean(scan) + shift
    gram = covariance + np.outer(mean, mean)
    # Each scene of a collection weighs as its valid pixels do.
    shares = map(NeighbourDifferences.weighted, patch_differences, weights.values())
    pooled = merge_differences(list(shares)).weighted(scan.moments.pixels)
    return Solution(gram, pooled, [state.history for state in states], resumed_from, solver)


def _solve_in_rounds(
    executor: Executor, solver: PatchSolver, patches: list[Handle], checkpoints: Checkpoints | None
) -> tuple[list[_State], list[NeighbourDifferences], int]:
    """Each patch's last state and its texture, and the step from which this run started."""
    names = [f"patch-{number}" for number in range(len(patches))]
    saved = checkpoints.load(executor, names, _from_record) if checkpoints else None
    states: list[Handle] = saved.parts if saved else [None] * len(patches)
    step = resumed_from = saved.step if saved else 0
    _log.info("Solving %d sampled patches, from step %d", len(patches), step)
    solved: dict[int, _State] = {}
    patch_differences: list[Handle] = []
    with progress.bar("Decomposing", len(patches), "patch") as bar:
        while unsolved := [number for number in range(len(patches)) if number not in solved]:
            graph, last_step = Graph(), step + STEPS_PER_ROUND
            advanced = [
                graph.call(_solve_round, solver, patches[n], states[n], last_step) for n in unsolved
            ]
            reports = graph.call(list, [graph.call(_report, state) for state in advanced])
            # In the first round, where they occupy the cores that wait for the slowest patch.
            measured = (
                [] if patch_differences else [graph.call(_differences, patch) for patch in patches]
            )
            reports, *kept = executor.persist(graph, [reports, *advanced, *measured])
            advanced, patch_differences = (
                kept[: len(unsolved)],
                patch_differences or kept[len(unsolved) :],
            )
            before = step
            for n, state, report in zip(unsolved, advanced, executor.fetch(reports), strict=True):
                states[n], step = state, max(step, len(report.history))
                if report.covariance is not None:
                    solved[n] = report
            bar.update(len(solved) - bar.n)
            is_final = len(solved) == len(patches)
            if checkpoints and step > before and (is_final or checkpoints.is_due()):
                parts = dict(zip(names, states, strict=True))
                checkpoints.save(executor, step, Record({}, {}), parts, _to_record)
    return (
        [solved[n] for n in sorted(solved)],
        list(map(executor.fetch, patch_differences)),
        resumed_from,
    )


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


def _differences(patch: Patch) -> NeighbourDifferences:
    return differences_in_window(patch.values, patch.valid)


def _find_axes(
    executor: Executor, statistics: Statistics, scan: SceneStatistics, patches: list[Handle]
) -> denoising.PrincipalAxes:
    graph, covariance = Graph(), statistics.covariance / statistics.extent**2
    axes = graph.call(_axes_of, patches, covariance, statistics.scaled_mean(scan))
    return executor.compute(graph, axes)


def _axes_of(patches: list[Patch], covariance: NDArray, mean: NDArray) -> denoising.PrincipalAxes:
    return denoising.find_axes([patch[:2] for patch in patches], covariance, mean)


def _to_record(state: _State) -> Record:
    if state.position is None:
        moments: dict[str, Any] = {"covariance": state.covariance, "shift": state.shift}
        return Record({"history": state.history}, moments)
    header, arrays = state.position.manifest
    for name, part in state.position.iterate.parts().items():
        arrays |= {f"{name}.{key}": array for key, array in part_to_record(part)[1].items()}
    return Record(header, arrays)


def _from_record(header: dict[str, Any], arrays: dict[str, NDArray]) -> _State:
    if "covariance" in arrays:
        return _State(header["history"], None, **arrays)
    members: dict[str, dict[str, NDArray]] = defaultdict(dict)
    for name, _, key in (full.partition(".") for full in arrays if "." in full):
        members[name][key] = arrays[f"{name}.{key}"]
    parts = {name: part_from_record({}, scan) for name, scan in members.items()}
    return _State(header["history"], AdmmState.restored(Record(header, arrays), parts))
