"""Every method's accuracy against k: by the paper's protocol, and with 20% training."""

import json
from pathlib import Path

from matplotlib.figure import Figure

import dbs
from pipelines.experiments.protocol import mean_accuracy, print_table, start


def main() -> None:
    experiment, papers, sparing = start(__doc__, repeats=50), {}, {}
    published = json.loads(Path(__file__).with_name("published_bands.json").read_text())
    for scene in experiment.scenes:
        methods: dict[str, object] = {
            name: dbs.select_bands(scene.cube, experiment.counts, method=name)
            for name in experiment.methods
        }
        if scene is experiment.scenes[0]:
            methods["the paper's sets"] = [published[str(k)] for k in experiment.counts]
        results = experiment.evaluate(
            "accuracy", scene, methods, experiment.counts, as_in_paper=True
        )
        figure = Figure((11, 4.2), layout="constrained")
        for ax, classifier in zip(figure.subplots(1, 2), ("SVM", "3-NN"), strict=True):
            dbs.plot.accuracy(results, classifier=classifier, ax=ax).set_title(
                f"{scene.name}, {classifier}"
            )
            papers[f"{scene.name}, {classifier}"] = mean_accuracy(results, classifier)
        figure.axes[0].get_legend().remove()
        figure.savefig(experiment.file("accuracy", scene, ".png"), dpi=100)

        results = experiment.evaluate(
            "accuracy 20", scene, methods, experiment.counts, as_in_paper=False
        )
        sparing[scene.name] = mean_accuracy(results, "SVM")
    print_table(f"90% training, {experiment.repeats} splits", papers)
    print_table(f"20% training, standardised SVM, {experiment.repeats} splits", sparing)


if __name__ == "__main__":
    main()
