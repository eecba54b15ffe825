"""Fit and score models on sets of bands, side by side on dask."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import RidgeCV
from sklearn.metrics import accuracy_score, cohen_kappa_score, recall_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.evaluation.labelled import Labelled
from dbs.evaluation.splits import Split
from dbs.execution import Executor, Graph

#: By the dimension of the results that has an entry per judge.
MEASURES = {
    "classifier": ("overall_accuracy", "average_accuracy", "kappa"),
    "value": ("r2", "rmse"),
    "target": ("average_precision",),
}
_RIDGES = np.logspace(-6, 3, 19)

Bands = tuple[int, ...]
#: From spectra, answers, which bands are chosen, and a split, to its measures.
Judge = Callable[[Array, Array, Array, Split], Array]


def score_band_sets(
    executor: Executor,
    pixels: Labelled,
    band_sets: Sequence[Bands],
    judges: Sequence[Judge],
    splits: Sequence[Split],
) -> dict[Bands, Array]:
    """Per distinct set, its scores as (judge, split, measure)."""
    distinct, graph = list(dict.fromkeys(band_sets)), Graph()
    spectra, answers = executor.share(pixels.spectra), executor.share(pixels.answers)
    parts = [(executor.share(split.train), executor.share(split.test)) for split in splits]
    fits = [
        graph.call(_score, judge, spectra, answers, np.isin(pixels.numbers, bands), *part)
        for bands in distinct
        for judge in judges
        for part in parts
    ]
    graph.watch(fits)
    scores = executor.compute(graph, graph.call(np.array, fits), "Scoring")
    shape = len(distinct), len(judges), len(splits), -1
    return dict(zip(distinct, scores.reshape(shape), strict=True))


def agreement(truth: Array, predicted: Array) -> Array:
    """Two accuracies in per cent, and Cohen's kappa. Only tested classes are averaged."""
    average = recall_score(truth, predicted, labels=np.unique(truth), average="macro")
    # With a single class, chance agrees every time, and kappa is 0 / 0.
    is_defined = len(np.union1d(truth, predicted)) > 1
    kappa = cohen_kappa_score(truth, predicted) if is_defined else np.nan
    return np.array([100 * accuracy_score(truth, predicted), 100 * average, kappa])


def classify(
    classifier: Any, spectra: Array, classes: Array, is_chosen: Array, split: Split
) -> Array:
    features, (train, test) = spectra[:, is_chosen], split
    try:
        model = clone(classifier).fit(features[train], classes[train])
        return agreement(classes[test], model.predict(features[test]))
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"{type(classifier).__name__} cannot be fitted: {error}") from error


def regress(
    name: str, at: int, spectra: Array, answers: Array, is_chosen: Array, split: Split
) -> Array:
    """R² and RMSE of one value, where it is measured."""
    features, values = spectra[:, is_chosen], answers[:, at]
    train, test = (part[np.isfinite(values[part])] for part in split)
    if min(len(train), len(test)) < 2:
        raise InputError(
            f"A split has {len(train)} measurements of {name!r} to train on and {len(test)} to "
            "test on, and two of each are needed; bring train nearer to 0.5."
        )
    model = make_pipeline(StandardScaler(), RidgeCV(_RIDGES)).fit(features[train], values[train])
    error = np.mean((model.predict(features[test]) - values[test]) ** 2)
    return np.array(
        [1 - error / values[test].var() if np.ptp(values[test]) else np.nan, error**0.5]
    )


def _score(
    judge: Judge, spectra: Array, answers: Array, is_chosen: Array, train: Array, test: Array
) -> Array:
    return judge(spectra, answers, is_chosen, Split(train, test))
