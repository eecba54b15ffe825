"""The score that a guided selection prints, against that of its bands on groups that it never saw.

    python -m pipelines.experiments.held_out DATA [--only values target classes]

A group is a square of a scene, an hour of the soil's time series, or else a row of a table. The
held-out score is that of `guided.score`: a standardised SVM, or a ridge regression.
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import dbs
from dbs.guides.splits import draw_split
from pipelines.experiments.guided import Case, class_cases, score, target_cases, value_cases
from pipelines.experiments.protocol import print_table

COUNTS, SQUARE, TRAINING_SHARE, MOST_TRAINING_PIXELS = [3, 8, 20], 8, 0.6, 3000
MAKERS = {"values": value_cases, "target": target_cases, "classes": class_cases}


def groups_of(case: Case, data: Path) -> np.ndarray:
    if case.name == "soil moisture":
        times = pd.read_csv(data / "values/soil_moisture/soilmoisture_dataset.csv").datetime
        return pd.factorize(times.str[:13])[0]
    if case.scene.ndim == 2:
        return np.arange(len(case.scene))
    rows, columns = np.indices(case.scene.shape[:2]) // SQUARE
    return (rows * case.scene.shape[1] + columns).ravel()


def splits(case: Case, groups: np.ndarray, repeats: int) -> Iterator[Case]:
    has_classes = case.kind == "classes"
    known = np.flatnonzero(case.truth) if has_classes else np.arange(len(case.truth))
    classes = case.truth[known] * has_classes
    for random in map(np.random.default_rng, range(repeats)):
        train, test = draw_split(classes, groups[known], TRAINING_SHARE, random).within(known)
        yield case._replace(train=random.permutation(train)[:MOST_TRAINING_PIXELS], test=test)


def compare(case: Case, groups: np.ndarray) -> np.ndarray:
    """Per k: the printed score, its error, and the held-out score."""
    warnings.simplefilter("ignore")
    if case.kind == "target":
        target = case.spectra[case.truth].mean(axis=0)
        selections = dbs.select_bands(case.spectra[case.train], COUNTS, target=target)
        held_out = [decibels(case, target, each.indices) for each in selections]
    else:
        known, shape = np.full(len(case.truth), np.nan), case.scene.shape[:-1]
        known[case.train] = case.truth[case.train]
        guide = {"labels" if case.kind == "classes" else "values": known.reshape(shape)}
        selections = dbs.select_bands(case.scene, COUNTS, groups=1 + groups.reshape(shape), **guide)
        held_out = [score(case, each.indices) for each in selections]
    printed = [
        np.take(selections[0].guide[name], np.add(COUNTS, -1)) for name in ("score", "error")
    ]
    return np.column_stack([*printed, held_out])


def decibels(case: Case, target: np.ndarray, bands: list[int]) -> float:
    seen, fresh = (case.spectra[part][:, bands] for part in (case.train, case.test))
    direction = target[bands] - seen.mean(axis=0)
    weights = np.linalg.solve(np.cov(seen.T), direction)
    clutter = np.square((fresh - seen.mean(axis=0)) @ weights).mean()
    return 10 * np.log10((weights @ direction) ** 2 / clutter)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=MAKERS, default=list(MAKERS))
    parser.add_argument("--repeats", type=int, default=10, help="draws of the held-out groups")
    arguments = parser.parse_args()
    for kind in arguments.only:
        table: dict[str, dict[str, str]] = defaultdict(dict)
        for name, case in {case.name: case for case in MAKERS[kind](arguments.data, 1)}.items():
            groups = groups_of(case, arguments.data)
            runs = (delayed(compare)(c, groups) for c in splits(case, groups, arguments.repeats))
            for k, means in zip(COUNTS, np.mean(Parallel(-1)(runs), axis=0), strict=True):
                printed, error, held_out = means
                gap = (printed - held_out) / error
                table[f"k = {k}"][name] = (
                    f"{printed:.3f} ± {error:.3f}, {held_out:.3f} ({gap:+.1f})"
                )
        print_table(f"{kind}: printed ± error, held out (the gap in errors)", table)


if __name__ == "__main__":
    main()
