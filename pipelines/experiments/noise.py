"""Every method on Indian Pines with Gaussian noise, dead columns or impulses."""

from dataclasses import replace
from functools import partial

from pipelines.experiments.damage import DAMAGE, with_gaussian_noise
from pipelines.experiments.protocol import mean_accuracy, print_table, start


def main() -> None:
    experiment, columns = start(__doc__, repeats=50), {}
    scene, counts = experiment.scenes[0], experiment.few_counts
    sigmas = [3] if experiment.quick else [1, 3, 5]
    harms = {f"sigma {sigma}": partial(with_gaussian_noise, sigma=sigma) for sigma in sigmas}
    for kind, harm in (harms | DAMAGE).items():
        cube, harmed = harm(scene.cube)
        results = experiment.evaluate(
            kind, replace(scene, cube=cube), experiment.methods, counts, as_in_paper=False
        )
        columns[kind] = mean_accuracy(results, "SVM")
        if len(harmed):
            mistakes = results["chosen"].isel(band=harmed).sum(["k", "band"])
            for method in (*experiment.methods, "uniform"):
                columns[kind][method] += f" ({mistakes.sel(selector=method).item()})"
    title = f"k = {counts}, 20% training, {experiment.repeats} splits (damaged bands chosen)"
    print_table(title, columns)


if __name__ == "__main__":
    main()
