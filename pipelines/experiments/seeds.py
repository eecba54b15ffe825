"""The default over several seeds: its accuracy, and how many damaged bands it chooses."""

import numpy as np

import dbs
from pipelines.experiments.damage import DAMAGE
from pipelines.experiments.protocol import mean_accuracy, print_table, start


def main() -> None:
    experiment, accuracies, mistakes = start(__doc__, repeats=50), {}, {}
    seeds, counts = range(1 if experiment.quick else 5), experiment.counts
    for scene in experiment.scenes:
        runs = {f"seed {n}": dbs.select_bands(scene.cube, counts, seed=n) for n in seeds}
        results = experiment.evaluate("seeds", scene, runs, counts, as_in_paper=True)
        for classifier in ("SVM", "3-NN"):
            accuracies[f"{scene.name}, {classifier}"] = mean_accuracy(results, classifier)
        mistakes[scene.name] = {}
        for kind, harm in DAMAGE.items():
            chosen = 0
            for seed in seeds:
                cube, harmed = harm(scene.cube, seed)
                for selection in dbs.select_bands(cube, experiment.few_counts, seed=seed):
                    chosen += np.isin(selection.indices, harmed).sum()
            mistakes[scene.name][kind] = f"{chosen} of {len(seeds) * sum(experiment.few_counts)}"
    print_table(f"90% training, {experiment.repeats} splits", accuracies)
    print_table(f"Damaged bands chosen, k = {experiment.few_counts}, {len(seeds)} seeds", mistakes)


if __name__ == "__main__":
    main()
