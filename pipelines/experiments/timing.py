"""Seconds that each method takes to choose 15 bands from a scene in memory."""

import statistics
import timeit
from functools import partial

import dbs
from pipelines.experiments.protocol import print_table, start


def main() -> None:
    experiment, columns = start(__doc__, repeats=3), {}
    for scene in experiment.scenes:
        columns[scene.name] = {}
        for method in experiment.methods:
            select = partial(dbs.select_bands, scene.cube, 15, method=method, progress=False)
            select()  # Compiles and imports.
            seconds = statistics.median(timeit.repeat(select, number=1, repeat=experiment.repeats))
            columns[scene.name][method] = f"{seconds:.2f}"
    print_table(f"Seconds, the median of {experiment.repeats} warm runs", columns)


if __name__ == "__main__":
    main()
