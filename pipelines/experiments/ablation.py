"""What each part of the default adds, on clean and on damaged Indian Pines."""

from dataclasses import replace

import numpy as np

import dbs
from dbs.execution.clusters import open_executor
from dbs.methods.thbscur.algorithm import solve_scene
from dbs.methods.thbscur.clustering import Picker
from dbs.methods.thbscur.parameters import Parameters
from dbs.scene.scene import Scene
from dbs.selection.options import Options
from dbs.selection.pipeline import scan_scenes
from dbs.tensor.algebra import t_product, t_svd, t_transpose
from pipelines.experiments.damage import with_dead_columns, with_impulses
from pipelines.experiments.protocol import mean_accuracy, print_table, start
from pipelines.whole_cube import low_rank_part

# Each gives the threshold that the default does when the mean of |∇B| is 0.01.
SMOOTHNESS = {p: 0.002 / (p * 0.01 ** (p - 1)) for p in (1, 3, 4)}


def variants(cube: np.ndarray, counts: list[int]) -> dict[str, list[list[int]]]:
    """Band numbers per variant and k."""
    settings = Parameters()
    with open_executor() as executor:
        statistics = scan_scenes(executor, [Scene.of(cube)], Options()).statistics
        solution, whole = (
            solve_scene(executor, statistics, parameters, statistics.per_scene[0])
            for parameters in (settings, Parameters(patch="scene"))
        )

    def by_t_svd(tensor: np.ndarray) -> np.ndarray:
        u, s, v = t_svd(tensor, settings.rank)
        return t_product(t_product(u, s), t_transpose(v))

    spectra = low_rank_part(cube[:, :, statistics.positions], by_t_svd, len(whole.histories[0]))
    spectra = spectra.reshape(-1, len(statistics.bands)).astype(np.float64)
    grams = {
        "t-CUR, p = 2": solution.gram,
        "no decomposition": statistics.gram,
        "whole scene, t-CUR": whole.gram,
        "whole scene, t-SVD": spectra.T @ spectra,
    }
    found = {}
    for name, gram in grams.items():
        picker = Picker(statistics, gram, solution.differences)
        for pick, choose in (("informative", picker.informative), ("centroid", picker.central)):
            found[f"{name}, {pick}"] = [
                statistics.bands.numbers[choose(k).chosen].tolist() for k in counts
            ]
    for p, smoothness in SMOOTHNESS.items():
        parts = dbs.decompose(cube, p=p, smoothness=smoothness)
        for pick in ("informative", "centroid"):
            found[f"t-CUR, p = {p}, {pick}"] = [parts.select(k, pick=pick).bands for k in counts]
    return found


def main() -> None:
    experiment, columns = start(__doc__, repeats=50), {}
    scene, counts = experiment.scenes[0], experiment.few_counts
    cubes = {"clean": scene.cube}
    if not experiment.quick:
        cubes |= {
            "dead columns": with_dead_columns(scene.cube)[0],
            "impulses": with_impulses(scene.cube)[0],
        }
    for kind, cube in cubes.items():
        results = experiment.evaluate(
            f"ablation {kind}",
            replace(scene, cube=cube),
            variants(cube, counts),
            counts,
            as_in_paper=False,
        )
        columns[kind] = mean_accuracy(results, "SVM")
    print_table(f"20% training, standardised SVM, {experiment.repeats} splits", columns)


if __name__ == "__main__":
    main()
