"""From the statistics to the bands: solve each scene, pool BᵀB, and pick."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dbs.errors import InputError, warn
from dbs.execution.executors import Executor
from dbs.execution.stopping import map_scenes
from dbs.methods.base import Fit, Method, Requirements
from dbs.methods.thbscur.clustering import Picker
from dbs.methods.thbscur.denoising import IGNORED_PARAMETERS
from dbs.methods.thbscur.history import has_converged
from dbs.methods.thbscur.parameters import WHOLE_SCENE, Parameters, SolverParameters
from dbs.methods.thbscur.patches import Solution, solve_sampled_patches
from dbs.methods.thbscur.whole_scene import solve_whole_scene
from dbs.scene.scene import Scene
from dbs.statistics.faults import merge_differences
from dbs.statistics.pooled import Statistics
from dbs.statistics.scan import SceneStatistics

# One task holds a patch, and a few working copies of it.
_MOST_VALUES_PER_PATCH = 2**26


def fit(executor: Executor, statistics: Statistics, parameters: Parameters) -> Fit:
    def solve_one(scan: SceneStatistics) -> Solution:
        # Without its model, which would fill the workers over a large collection.
        return solve(executor, statistics, scan, parameters)._replace(model=None)

    at_once = executor.scenes_at_once
    solutions = map_scenes(solve_one, statistics.per_scene, at_once, "Decomposing")
    return fit_to_solutions(statistics, solutions, parameters)


def solve(
    executor: Executor, statistics: Statistics, scan: SceneStatistics, parameters: SolverParameters
) -> Solution:
    _warn_of_ignored(parameters)
    solver = solve_whole_scene if parameters.is_distributed else solve_sampled_patches
    solution = solver(executor, statistics, scan, parameters)
    changes = [h[-1]["change"] for h in solution.histories if not has_converged(h, parameters)]
    if changes and parameters.tol > 0:
        count = len(solution.histories)
        where = f" on {len(changes)} of {count} sampled patches," * (count > 1)
        warn(
            f"The solver stopped at max_iter={parameters.max_iter}{where} with max|ΔB| = "
            f"{max(changes):.3g}, above tol={parameters.tol:g}."
        )
    return solution


def fit_to_solutions(
    statistics: Statistics, solutions: Sequence[Solution], parameters: Parameters
) -> Fit:
    # Each scene weighs as its valid pixels do, not as its sampled ones.
    weights = [scan.moments.pixels for scan in statistics.per_scene]
    gram = np.average([solution.gram for solution in solutions], 0, weights)
    picker = Picker(
        statistics, gram, merge_differences([solution.differences for solution in solutions])
    )
    history, resumed_from = max(
        ((history, each.resumed_from) for each in solutions for history in each.histories),
        key=lambda pair: (not has_converged(pair[0], parameters), len(pair[0])),
    )
    report = {
        "iterations": len(history),
        "converged": has_converged(history, parameters),
        "resumed_from": resumed_from,
        "history": history,
    }
    if parameters.pick == "centroid":
        return Fit(picker.central, report)
    return Fit(picker.informative, report, picker.faults)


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
        return Requirements(True, parameters.state_bytes(scene.shape, len(scene.bands)))
    side = parameters.patch_side(scene.shape)
    if np.minimum(scene.shape, side).prod() * len(scene.bands) > _MOST_VALUES_PER_PATCH:
        most = int((_MOST_VALUES_PER_PATCH / len(scene.bands)) ** 0.5)
        raise InputError(
            f"patch={parameters.patch!r} is too large for one task at {len(scene.bands)} bands; "
            f"give at most {most}."
        )
    return Requirements()


def _as_in_version_1(keywords: Mapping[str, Any]) -> Mapping[str, Any] | None:
    is_open = keywords.get("patch") in (None, WHOLE_SCENE)
    is_fourier = keywords.get("transform") in (None, "fourier")
    return {**keywords, "patch": WHOLE_SCENE} if is_open and is_fourier else None


METHOD = Method(
    "THBSCUR splits the scene into a smooth low-rank part and a sparse part, groups the bands "
    "that look alike in the first, and keeps one band of each group: by default those that "
    "together carry the most information above the noise.",
    fit,
    Parameters,
    is_spatial=True,
    requirements=_requirements,
    saved_parameters=SolverParameters,
    as_in_version_1=_as_in_version_1,
)
