"""How long the widget takes to answer, on a 6.7 GB scene and on a small one.

    python -m pipelines.benchmarks.exploring FOLDER [--shrink 4]

An answer is all the work in Python, from the change to the state that is sent to the page.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

import dbs
from pipelines.benchmarks.runs import Bench, report, start_table

CHANGES = 20


def seconds_to_set(explorer: Any, trait: str, value: Any) -> float:
    started = time.perf_counter()
    setattr(explorer, trait, value)
    return time.perf_counter() - started


def one_round(explorer: Any, k: int, random: np.random.Generator) -> list[float]:
    def wish(**changes: Any) -> float:
        return seconds_to_set(explorer, "_wishes", explorer._wishes | changes)

    return [
        wish(k=k, keep=[], avoid=[]),
        wish(keep=[band := int(random.choice(explorer.selection.bands))]),
        wish(keep=[], avoid=[band]),
        seconds_to_set(explorer, "_pointer", random.random(2).tolist()),
        seconds_to_set(explorer, "_shown_band", band)
        + seconds_to_set(explorer, "_shown_band", None),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="where the scene is made, and kept")
    parser.add_argument("--shrink", type=int, default=1, help="divides the scene's side")
    arguments = parser.parse_args()
    scenes = (
        dbs.open_scene(Bench(arguments.folder, 1, arguments.shrink).scene(4096)),
        dbs.demo.indian_pines(),
    )
    explorers, random = list(map(dbs.explore, scenes)), np.random.default_rng(0)
    counts = random.permutation(np.arange(3, 31))[:CHANGES].tolist()
    times = np.array([[one_round(each, k, random) for each in explorers] for k in counts])
    start_table("change", "median (s)", "longest (s)", "against Indian Pines")
    names = "k", "a band kept", "a band excluded", "a pixel", "one band shown, and back"
    for name, (large, small) in zip(names, times.T, strict=True):
        report(
            name,
            f"{np.median(large):.3f}",
            f"{large.max():.3f}",
            f"{np.median(large / small):.1f}×",
        )


if __name__ == "__main__":
    main()
