"""Fit and score classifiers on sets of bands, side by side on dask."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.evaluation.labelled import Labelled
from dbs.evaluation.splits import Split
from dbs.execution import Executor, Graph

MEASURES = ("overall_accuracy", "average_accuracy", "kappa")

Bands = tuple[int, ...]


def score_band_sets(
    executor: Executor,
    pixels: Labelled,
    band_sets: Sequence[Bands],
    classifiers: Sequence[Any],
    splits: Sequence[Split],
) -> dict[Bands, Array]:
    """Per distinct set, its scores as (classifier, split, measure)."""
    distinct, graph = list(dict.fromkeys(band_sets)), Graph()
    spectra, classes = executor.share(pixels.spectra), executor.share(pixels.classes)
    parts = [(executor.share(split.train), executor.share(split.test)) for split in splits]
    fits = [
        graph.call(
            _fit_and_score, classifier, spectra, classes, np.isin(pixels.numbers, bands), *part
        )
        for bands in distinct
        for classifier in classifiers
        for part in parts
    ]
    graph.watch(fits)
    scores = executor.compute(graph, graph.call(np.array, fits), "Classifying")
    return dict(zip(distinct, scores.reshape(len(distinct), -1, len(splits), 3), strict=True))


def agreement(truth: Array, predicted: Array) -> Array:
    """The `MEASURES`: two in per cent, and Cohen's kappa. Only tested classes are averaged."""
    classes, sizes = np.unique(truth, return_counts=True)
    recalls = np.array([np.mean(predicted[truth == label] == label) for label in classes])
    observed = recalls @ sizes / len(truth)
    by_chance = np.array([np.mean(predicted == label) for label in classes]) @ sizes / len(truth)
    kappa = (observed - by_chance) / (1 - by_chance) if by_chance < 1 else np.nan
    return np.array([100 * observed, 100 * recalls.mean(), kappa])


def _fit_and_score(
    classifier: Any, spectra: Array, classes: Array, is_chosen: Array, train: Array, test: Array
) -> Array:
    features = spectra[:, is_chosen]
    try:
        model = clone(classifier).fit(features[train], classes[train])
        predicted = model.predict(features[test])
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"{type(classifier).__name__} cannot be fitted: {error}") from error
    return agreement(classes[test], predicted)
