"""Guided selection against label-free bands and three supervised rivals, on the same splits.

    python -m pipelines.experiments.guided DATA [--only values target classes] [--rivals]

DATA holds labelled/, values/ and targets/; docs/measurements.md names the sets. The rivals need
``pip install chemotools mrmr-selection``. No selector sees a test sample.
"""

import argparse
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.io
from joblib import Parallel, delayed
from sklearn.cross_decomposition import PLSRegression
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.metrics import average_precision_score
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.svm import SVC

import dbs
from dbs.evaluation.protocol import Protocol
from pipelines.experiments.protocol import print_table, read_houston, read_unmixed

COUNTS = {"values": [3, 5, 8], "target": [3, 5, 8], "classes": [3, 5, 8, 12, 20]}
MOST_TRAINING_PIXELS, TIMED_K = 2000, 10
TARGETS = "HYDICE-urban", "abu-airport-1", "abu-beach-2", "sandiego_plane"


class Case(NamedTuple):
    """One split of one set. `train` and `test` count the pixels of `scene` row by row."""

    name: str
    kind: str
    scene: np.ndarray  #: a cube or a table
    truth: np.ndarray  #: per pixel
    train: np.ndarray
    test: np.ndarray

    @property
    def spectra(self) -> np.ndarray:
        return self.scene.reshape(-1, self.scene.shape[-1]).astype(float)


def value_cases(data: Path, repeats: int) -> Iterator[Case]:
    soil = pd.read_csv(data / "values/soil_moisture/soilmoisture_dataset.csv")
    roots, carotene = (pd.read_csv(data / f"values/cassava/cassav_{n}.csv", sep=";") for n in "XY")
    sets = {
        "soil moisture": (soil.iloc[:, 4:], soil.soil_moisture),
        "cassava": (roots, carotene.tbc),
    }
    for name, (table, values) in sets.items():
        for split in KFold(5, shuffle=True, random_state=0).split(table):
            yield Case(name, "values", table.to_numpy(), values.to_numpy(), *split)


def target_cases(data: Path, repeats: int) -> Iterator[Case]:
    """Half of a target's pixels give its spectrum."""
    for name in TARGETS:
        stored = scipy.io.loadmat(data / f"targets/{name}.mat")
        truth = stored["map"].ravel() > 0
        for seed in range(repeats):
            known = np.random.default_rng(seed).permutation(np.flatnonzero(truth))[
                : truth.sum() // 2
            ]
            rest = np.setdiff1d(np.arange(len(truth)), known)
            yield Case(name, "target", stored["data"], truth, known, rest)


def class_cases(data: Path, repeats: int) -> Iterator[Case]:
    folder = data / "labelled"
    salinas = [
        scipy.io.loadmat(folder / f"salinas_a/SalinasA_{n}.mat") for n in ("corrected", "gt")
    ]
    ksc = next(v for v in scipy.io.loadmat(folder / "ksc/testKSC1.mat").values() if np.ndim(v) == 2)
    liver = pd.read_csv(folder / "liver_ftir/collagen.csv", skiprows=[1, 2])
    sets = {
        "Indian Pines": (
            dbs.demo.indian_pines().values.transpose(1, 2, 0),
            dbs.demo.indian_pines_labels(),
        ),
        "Houston 2018": read_houston(folder / "houston2018/houston_dataset.mat"),
        "Salinas-A": (salinas[0]["salinasA_corrected"], salinas[1]["salinasA_gt"]),
        "Jasper Ridge": read_unmixed(folder / "jasper_ridge/Jasper.mat"),
        "KSC": (ksc[:, :-1], ksc[:, -1].astype(int) + 1),
        "liver": (liver.drop(columns="type").to_numpy(), pd.factorize(liver["type"])[0] + 1),
    }
    for name, (scene, labels) in sets.items():
        labelled = np.flatnonzero(truth := labels.ravel())
        share = min(0.2, MOST_TRAINING_PIXELS / len(labelled))
        for repeat in range(repeats):
            split = Protocol(train=share).draw(truth[labelled], labelled, repeat).within(labelled)
            yield Case(name, "classes", scene, truth, *split)


def guided(case: Case, counts: list[int]) -> list[list[int]]:
    if case.kind == "target":
        guide = {"target": case.spectra[case.train].mean(axis=0)}
    else:
        known = np.full(len(case.truth), np.nan)
        known[case.train] = case.truth[case.train]
        guide = {
            "labels" if case.kind == "classes" else "values": known.reshape(case.scene.shape[:-1])
        }
    return [each.indices for each in dbs.select_bands(case.scene, counts, **guide)]


def label_free(case: Case, counts: list[int]) -> list[list[int]]:
    return [each.indices for each in dbs.select_bands(case.scene, counts)]


class _RecordingSelector(SequentialFeatureSelector):
    """Forward selection is nested, so one run serves every k; only this hook shows the order."""

    def _get_best_new_feature_score(self, *arguments: Any, **options: Any) -> Any:
        found = super()._get_best_new_feature_score(*arguments, **options)
        self.order_ = [*getattr(self, "order_", []), found[0]]
        return found


def forward(case: Case, counts: list[int]) -> list[list[int]]:
    is_values = case.kind == "values"
    selector = _RecordingSelector(
        Ridge(1e-3) if is_values else KNeighborsClassifier(3),
        n_features_to_select=max(counts),
        cv=(KFold if is_values else StratifiedKFold)(3, shuffle=True, random_state=0),
    ).fit(scale(case.spectra[case.train]), case.truth[case.train])
    return [selector.order_[:k] for k in counts]


def pls_vip(case: Case, counts: list[int]) -> list[list[int]]:
    from chemotools.feature_selection import VIPSelector

    spectra, truth = scale(case.spectra[case.train]), case.truth[case.train]
    wanted = truth if case.kind == "values" else pd.get_dummies(truth).to_numpy(float)
    scores = VIPSelector(PLSRegression(10).fit(spectra, wanted)).fit(spectra).feature_scores_
    return [np.argsort(-scores)[:k].tolist() for k in counts]


def mrmr(case: Case, counts: list[int]) -> list[list[int]]:
    from mrmr import mrmr_classif, mrmr_regression

    rank = mrmr_regression if case.kind == "values" else mrmr_classif
    table, truth = pd.DataFrame(case.spectra[case.train]), pd.Series(case.truth[case.train])
    order = rank(table, truth, max(counts), n_jobs=1, show_progress=False)
    return [order[:k] for k in counts]


def score(case: Case, bands: list[int]) -> float:
    spectra = case.spectra[:, bands]
    if case.kind == "target":
        direction = spectra[case.train].mean(axis=0) - spectra.mean(axis=0)
        response = spectra[case.test] @ np.linalg.solve(np.cov(spectra.T), direction)
        return average_precision_score(case.truth[case.test], response)
    model = RidgeCV(np.logspace(-6, 2, 9)) if case.kind == "values" else SVC(C=100)
    fitted = make_pipeline(StandardScaler(), model).fit(spectra[case.train], case.truth[case.train])
    return fitted.score(spectra[case.test], case.truth[case.test]) * (
        100 if case.kind == "classes" else 1
    )


def trial(case: Case, selector: Callable[[Case, list[int]], list[list[int]]]) -> float:
    with warnings.catch_warnings(action="ignore"):
        return np.mean([score(case, bands) for bands in selector(case, COUNTS[case.kind])])


def compare_speed(case: Case) -> None:
    def seconds(selector: Callable[[Case, list[int]], Any]) -> float:
        started = time.perf_counter()
        selector(case, [TIMED_K])
        return time.perf_counter() - started

    guided(case, [2])  # Loads the modules and kernels.
    pairs = np.array([(seconds(forward), seconds(guided)) for _ in range(3)])
    ratio, (theirs, ours) = np.median(np.divide(*pairs.T)), np.median(pairs, axis=0)
    print(f"{case.name}, k = {TIMED_K}: {ratio:.1f}× as fast ({theirs:.1f} s and {ours:.1f} s)")


def main() -> None:
    makers = {"values": value_cases, "target": target_cases, "classes": class_cases}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=makers, default=list(makers))
    parser.add_argument("--repeats", type=int, default=3, help="splits; values take 5 folds")
    parser.add_argument("--rivals", action="store_true", help="for values and classes")
    parser.add_argument("--speed", action="store_true", help="time the first set of each kind")
    arguments = parser.parse_args()
    for kind in arguments.only:
        cases = list(makers[kind](arguments.data, arguments.repeats))
        if arguments.speed:
            compare_speed(cases[0])
            continue
        rivals = [forward, pls_vip, mrmr] if arguments.rivals and kind != "target" else []
        runs = [(case, selector) for case in cases for selector in (guided, label_free, *rivals)]
        scores: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        results = Parallel(-1)(delayed(trial)(*run) for run in runs)
        for (case, selector), result in zip(runs, results, strict=True):
            for row in (case.name, "mean"):
                scores[selector.__name__][row].append(result)
        digits = 2 if kind == "classes" else 3
        table = {
            column: {
                row: f"{np.mean(rows[row]):.{digits}f}" for row in sorted(rows, key="mean".__eq__)
            }
            for column, rows in scores.items()
        }
        print_table(f"{kind}: the mean over k = {COUNTS[kind]}", table)


if __name__ == "__main__":
    main()
