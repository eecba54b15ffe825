"""The default: solve a few small patches that stand for the scene, each inside one task."""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage

from dbs.execution import progress
from dbs.execution.executors import Executor, LocalExecutor, run_in_order
from dbs.execution.graph import Graph, Handle
from dbs.execution.map_tiles import map_tiles
from dbs.methods.thbscur import admm, denoising, fourier_cur
from dbs.methods.thbscur.admm import AdmmState, Problem, Solution
from dbs.methods.thbscur.history import Step, is_last
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.sampled_lines import SampledLines, cut_pieces, with_margins
from dbs.methods.thbscur.saved import state_from_record, state_to_record
from dbs.scene.tiles import Tile, Window
from dbs.statistics.faults import NeighbourDifferences, differences_in_window, merge_differences
from dbs.statistics.pooled import Normaliser, ScaledTile, Statistics
from dbs.statistics.sampling import area_holding
from dbs.statistics.scan import SceneStatistics
from dbs.storage.checkpoints import Checkpoints, Record

# Patches solved per scene: a third of it, within these bounds. The principal axes are learnt from
# them, and need more.
_PATCHES, _SOLVED_SHARE = {"fourier": (4, 8), "principal": (32, 32)}, 1 / 3
_LEADING_AXES = 8
#: Between rounds the state rests on the workers, where it can be saved.
STEPS_PER_ROUND = 25
_INSIDE_A_TASK = LocalExecutor(run_in_order)
_log = logging.getLogger("dbs")


class SolvedPatch(NamedTuple):
    """All that selection needs of a patch's B."""

    history: list[Step]
    covariance: NDArray
    shift: NDArray  #: B's mean less Y's

    @classmethod
    def of(cls, patch: ScaledTile, low_rank: NDArray, history: list[Step]) -> "SolvedPatch":
        spectra = low_rank[:, patch.valid].astype(np.float64)
        mean = spectra.mean(axis=1)
        spectra -= mean[:, None]
        shift = mean - patch.values[:, patch.valid].mean(axis=1, dtype=np.float64)
        return cls(history, spectra @ spectra.T / spectra.shape[1], shift)


@dataclass(frozen=True)
class PatchSolver:
    """What the patches of one scene share."""

    normaliser: Normaliser
    parameters: SolverParameters
    smoothness: float
    seed: int
    axes: denoising.PrincipalAxes | None = None  #: for the principal transform, in place of ADMM

    def scale(self, tile: Tile) -> ScaledTile:
        return self.normaliser(tile, self.parameters.dtype)

    def low_rank(self, patch: ScaledTile) -> NDArray:
        """B, as (band, y, x)."""
        if self.axes is not None:
            return denoising.split_patch(patch.values, patch.valid, self.axes, self.parameters)[0]
        problem = self.build_problem(patch)
        return _on_every_pixel(problem, admm.solve(_INSIDE_A_TASK, problem))

    def solve_round(
        self, patch: ScaledTile, state: AdmmState | SolvedPatch | None, last_step: int
    ) -> AdmmState | SolvedPatch:
        """Step until B settles, or up to `last_step`. `state` is left as it was."""
        if isinstance(state, SolvedPatch):
            return state
        if self.axes is not None:
            split = denoising.split_patch(patch.values, patch.valid, self.axes, self.parameters)
            return SolvedPatch.of(patch, *split)
        problem, copy = self.build_problem(patch), state.copy() if state else None
        state = admm.solve(_INSIDE_A_TASK, problem, copy, last_step=last_step)
        if not is_last(state.history, self.parameters):
            return state
        return SolvedPatch.of(patch, _on_every_pixel(problem, state), state.history)

    def build_problem(self, patch: ScaledTile) -> Problem:
        values, valid, corner = patch
        counts, pixels = (valid.sum(axis=1), valid.sum(axis=0)), int(valid.sum())
        sampled = SampledLines.draw(
            valid.shape, len(values), self.parameters, self.seed, counts, corner
        ).as_one_block(len(values))
        pieces = cut_pieces(sampled, Tile(values, valid)).values()
        return Problem(
            sampled=sampled,
            observed=[with_margins(piece.values, piece.mask) for piece in pieces],
            mean=values.reshape(len(values), -1) @ valid.ravel().astype(values.dtype) / pixels,
            valid_pixels=pixels,
            smoothness=self.smoothness,
            parameters=self.parameters,
            in_place=True,
        )


def solve_sampled_patches(
    executor: Executor, statistics: Statistics, scan: SceneStatistics, parameters: SolverParameters
) -> Solution:
    scene, pixels = scan.scene, scan.moments.pixels
    smoothness = parameters.smoothness_for(pixels, len(statistics.bands))
    solver = PatchSolver(statistics.normaliser(scan), parameters, smoothness, statistics.seed)
    side = parameters.patch_side(scene.shape)
    count = int(np.clip(_SOLVED_SHARE * pixels // side**2, *_PATCHES[parameters.transform]))
    chosen = choose_patches(scan, statistics.sampled_in(scan), side, count)
    windows, weights, graph = list(chosen), list(chosen.values()), Graph()
    reads = map_tiles(graph, solver.scale, scene.values, scene.mask, name="patch", windows=windows)
    patches = executor.persist(graph, reads)
    if parameters.transform == "principal":
        graph, covariance = Graph(), statistics.covariance / statistics.value_range**2
        axes = graph.call(_find_axes, patches, covariance, statistics.scaled_mean(scan))
        solver = replace(solver, axes=executor.compute(graph, axes))

    checkpoints = Checkpoints(scan.checkpoints) if scan.checkpoints else None
    solved, differences, resumed_from = _solve_in_rounds(executor, solver, patches, checkpoints)
    covariance = np.average([patch.covariance for patch in solved], 0, weights)
    # A few patches tell how B varies locally, but their level would be a poor guess of the scene's.
    mean = statistics.scaled_mean(scan) + np.average([patch.shift for patch in solved], 0, weights)
    shares = list(map(NeighbourDifferences.weighted, differences, weights))
    return Solution(
        gram=covariance + np.outer(mean, mean),
        # Each scene of a collection weighs as its valid pixels do.
        differences=merge_differences(shares).weighted(pixels),
        histories=[patch.history for patch in solved],
        resumed_from=resumed_from,
        model=solver,
    )


def choose_patches(
    scan: SceneStatistics, spectra: NDArray, side: int, most: int
) -> dict[Window, float]:
    """Patches with weights that sum to 1; `spectra` are those of the scan's sampled pixels.

    The pixels are grouped by spectrum, and each group sends the patch around one of its pixels,
    weighted by the group's share. So a little land in a scene of sea is solved too, and the
    weighted mean of the patches' BᵀB estimates the scene's.
    """
    grid = [patch_spans(size, side) for size in scan.scene.shape]
    groups, weights = _group_spectra(spectra, most), Counter[Window]()
    # The pixels come in random order, so a group's first is a random one.
    _, firsts, sizes = np.unique(groups, return_index=True, return_counts=True)
    for place, size in zip(scan.pixel_sample.places[firsts].tolist(), sizes, strict=True):
        patch = Window(*map(_most_central, grid, place))
        weights[patch.intersection(area_holding(scan.scene, scan.blocks, place))] += int(size)
    return {patch: size / len(groups) for patch, size in weights.items()}


def patch_spans(size: int, side: int) -> list[range]:
    """Along one axis: patches of equal side, evenly spread from edge to edge."""
    if size <= side:
        return [range(size)]
    gaps = -(-(size - side) // (side - overlap_of(side)))
    return [range(at := n * (size - side) // gaps, at + side) for n in range(gaps + 1)]


def overlap_of(side: int) -> int:
    """The fewest pixels that neighbouring patches share."""
    return side // 5


def _group_spectra(spectra: NDArray, most: int) -> NDArray:
    if len(spectra) <= most:
        return np.arange(len(spectra))
    centred = spectra - spectra.mean(axis=0)
    if centred.shape[1] > len(centred):
        centred = np.transpose(
            np.linalg.qr(centred.T, "r")
        )  # The same distances, in fewer dimensions.
    leading = np.linalg.eigh(centred.T @ centred)[1][:, -_LEADING_AXES:]
    return fcluster(linkage(centred @ leading, "ward"), most, "maxclust")


def _most_central(spans: list[range], position: int) -> range:
    return min(spans, key=lambda span: abs(span.start + span.stop - 1 - 2 * position))


def _solve_in_rounds(
    executor: Executor, solver: PatchSolver, patches: list[Handle], checkpoints: Checkpoints | None
) -> tuple[list[SolvedPatch], list[NeighbourDifferences], int]:
    """Each patch's result and its differences, and the step from which this run started."""
    named = {f"patch-{number}": patch for number, patch in enumerate(patches)}
    latest = checkpoints.load(executor, list(named), _from_record) if checkpoints else None
    states: dict[str, Handle] = latest.parts if latest else dict.fromkeys(named)
    step = resumed_from = latest.step if latest else 0
    _log.info("Solving %d sampled patches, from step %d", len(patches), step)
    solved: dict[str, SolvedPatch] = {}
    differences: list[Handle] = []
    with progress.bar("Decomposing", len(patches), "patch") as bar:
        while unsolved := [name for name in named if name not in solved]:
            graph, first_step = Graph(), step
            rounds = [
                graph.call(solver.solve_round, named[name], states[name], step + STEPS_PER_ROUND)
                for name in unsolved
            ]
            news = graph.call(list, [graph.call(_steps_and_result, state) for state in rounds])
            # In the first round, where they occupy the cores that wait for the slowest patch.
            measuring = [] if differences else [graph.call(_differences, p) for p in patches]
            news, *kept = executor.persist(graph, [news, *rounds, *measuring])
            states |= dict(zip(unsolved, kept[: len(rounds)], strict=True))
            differences = differences or kept[len(rounds) :]
            for name, (steps, result) in zip(unsolved, executor.fetch(news), strict=True):
                step = max(step, steps)
                if result is not None:
                    solved[name] = result
            bar.update(len(solved) - bar.n)
            is_final = len(solved) == len(patches)
            if checkpoints and step > first_step and (is_final or checkpoints.is_due()):
                checkpoints.save(executor, step, Record({}, {}), states, _to_record)
    return [solved[name] for name in named], list(map(executor.fetch, differences)), resumed_from


def _steps_and_result(state: AdmmState | SolvedPatch) -> tuple[int, SolvedPatch | None]:
    """What the client needs to know; an unfinished state stays on its worker."""
    return len(state.history), state if isinstance(state, SolvedPatch) else None


def _on_every_pixel(problem: Problem, state: AdmmState) -> NDArray:
    """B of a patch, as (band, y, x)."""
    factors, graph = state.low_rank(problem), Graph()
    height, width = problem.sampled.shape
    of_c = factors.c_at_rows(graph, np.arange(height))
    of_r = factors.r_at_columns(graph, np.arange(width))
    product = graph.call(fourier_cur.multiply_factors, of_c, of_r, len(problem.mean))
    return _INSIDE_A_TASK.compute(graph, product)


def _differences(patch: ScaledTile) -> NeighbourDifferences:
    return differences_in_window(patch.values, patch.valid)


def _find_axes(
    patches: list[ScaledTile], covariance: NDArray, mean: NDArray
) -> denoising.PrincipalAxes:
    return denoising.find_axes([(patch.values, patch.valid) for patch in patches], covariance, mean)


def _to_record(state: AdmmState | SolvedPatch) -> Record:
    if isinstance(state, AdmmState):
        return state_to_record(state)
    return Record(
        {"history": state.history}, {"covariance": state.covariance, "shift": state.shift}
    )


def _from_record(record: Record) -> AdmmState | SolvedPatch:
    header, arrays = record
    if "covariance" not in arrays:
        return state_from_record(record)
    return SolvedPatch(header["history"], arrays["covariance"], arrays["shift"])
