"""THBSCUR: Algorithm 1 of Henneberger and Qin, "Hyperspectral Band Selection based on Generalized
3DTV and Tensor CUR Decomposition".

    1. Optimise the model (2) by ADMM         `solve_scene`, which ends in `admm.solve`
         Initialise B, S, Xᵢ                  `admm.initialise`
         for j = 0, 1, …, T                   `admm.step`:
           Update B (4)                         `gradient_step`, `tensor_cur`
           Update S (5)                         `update_sparse_and_auxiliary`
           Update Xᵢ (6) and X̃ᵢ                 `update_sparse_and_auxiliary`, `find_thresholds`
           Check convergence                  `history.has_converged`
    2. Cluster the faces of B by k-means      `clustering.group_bands`
       Q: the bands closest to the centroids  `Picker.central`; by default `Picker.informative`

By default Y is not the scene but each of 4 to 8 small patches, whose B are pooled for stage 2.
docs/method.md lists every departure from the paper, with its reason.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dbs.errors import InputError, warn
from dbs.execution.executors import Executor
from dbs.execution.stopping import map_scenes
from dbs.methods.base import Fit, Method, Requirements
from dbs.methods.thbscur.admm import Solution
from dbs.methods.thbscur.clustering import Picker
from dbs.methods.thbscur.denoising import IGNORED_PARAMETERS
from dbs.methods.thbscur.history import has_converged
from dbs.methods.thbscur.parameters import WHOLE_SCENE, Parameters, SolverParameters
from dbs.methods.thbscur.patches import solve_sampled_patches
from dbs.methods.thbscur.whole_scene import solve_whole_scene
from dbs.scene.scene import Scene
from dbs.statistics.faults import merge_differences
from dbs.statistics.pooled import Statistics
from dbs.statistics.scan import SceneStatistics

# One task holds a patch, and a few working copies of it.
_MOST_VALUES_PER_PATCH = 2**26


def fit(executor: Executor, statistics: Statistics, parameters: Parameters) -> Fit:
    """Algorithm 1, up to the choice of k."""
    solve = partial(solve_scene, executor, statistics, parameters)
    solutions = map_scenes(solve, statistics.per_scene, executor.scenes_at_once, "Decomposing")
    return prepare_clustering(statistics, solutions, parameters)


def solve_scene(
    executor: Executor, statistics: Statistics, parameters: SolverParameters, scan: SceneStatistics
) -> Solution:
    """Stage 1: Y = B + S, for the whole scene or for a few patches that stand for it."""
    _warn_of_ignored(parameters)
    solve = solve_whole_scene if parameters.is_distributed else solve_sampled_patches
    solution = solve(executor, statistics, scan, parameters)
    _warn_if_unconverged(solution, parameters)
    # The models of a large collection would fill the workers.
    return solution if len(statistics.per_scene) == 1 else solution._replace(model=None)


def prepare_clustering(
    statistics: Statistics, solutions: Sequence[Solution], parameters: Parameters
) -> Fit:
    """Stage 2, as a function from k to Q. k-means on the bands of B needs only BᵀB.

    It runs once per k, when `FittedMethod.select` calls that function.
    """
    # Each scene weighs as its valid pixels do, not as its sampled ones.
    weights = [scan.moments.pixels for scan in statistics.per_scene]
    gram = np.average([solution.gram for solution in solutions], 0, weights)
    differences = merge_differences([solution.differences for solution in solutions])
    report = _report(solutions, parameters)

    def fit_to(statistics: Statistics) -> Fit:
        picker = Picker(statistics, gram, differences)
        if parameters.pick == "centroid":
            return Fit(picker.central, report)
        return Fit(picker.informative, report, picker.faults, refit=fit_to)

    return fit_to(statistics)._replace(solutions=solutions)


def _report(solutions: Sequence[Solution], parameters: SolverParameters) -> dict[str, Any]:
    """On the solve that fared worst."""
    history, resumed_from = max(
        ((history, each.resumed_from) for each in solutions for history in each.histories),
        key=lambda pair: (not has_converged(pair[0], parameters), len(pair[0])),
    )
    return {
        "iterations": len(history),
        "converged": has_converged(history, parameters),
        "resumed_from": resumed_from,
        "history": history,
    }


def _warn_if_unconverged(solution: Solution, parameters: SolverParameters) -> None:
    changes = [h[-1]["change"] for h in solution.histories if not has_converged(h, parameters)]
    if changes and parameters.tol > 0:
        count = len(solution.histories)
        where = f" on {len(changes)} of {count} sampled patches," * (count > 1)
        warn(
            f"The solver stopped at max_iter={parameters.max_iter}{where} with max|ΔB| = "
            f"{max(changes):.3g}, above tol={parameters.tol:g}."
        )


def _warn_of_ignored(parameters: SolverParameters) -> None:
    usual = SolverParameters()
    changed = [n for n in IGNORED_PARAMETERS if getattr(parameters, n) != getattr(usual, n)]
    if changed and parameters.transform == "principal":
        warn(f"transform='principal' makes no use of {', '.join(changed)}.")


def _requirements(parameters: Parameters, scene: Scene, sample: float | None) -> Requirements:
    if parameters.patch == WHOLE_SCENE and sample is not None:
        raise InputError(
            'patch="scene" solves the whole scene, and sample reads only a part; give one of them.'
        )
    if parameters.is_distributed:
        return Requirements(
            every_pixel=True, state_bytes=parameters.state_bytes(scene.shape, len(scene.bands))
        )
    side = parameters.patch_side(scene.shape)
    if np.minimum(scene.shape, side).prod() * len(scene.bands) > _MOST_VALUES_PER_PATCH:
        most = int((_MOST_VALUES_PER_PATCH / len(scene.bands)) ** 0.5)
        raise InputError(
            f"patch={parameters.patch!r} is too large for one task at {len(scene.bands)} bands; "
            f"give at most {most}."
        )
    return Requirements()


METHOD = Method(
    "THBSCUR splits the scene into a smooth low-rank part and a sparse part, groups the bands "
    "that look alike in the first, and keeps one band of each group: by default those that "
    "together carry the most information above the noise.",
    fit,
    Parameters,
    is_spatial=True,
    requirements=_requirements,
    saved_parameters=SolverParameters,
)
