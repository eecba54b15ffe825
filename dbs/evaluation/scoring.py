"""Fit and score models, given by name or as objects, on sets of bands."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.linear_model import RidgeCV
from sklearn.metrics import accuracy_score, cohen_kappa_score, recall_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils import all_estimators

from dbs.assignments import parse_assignment
from dbs.errors import InputError, check_choice
from dbs.evaluation.cnn import SpectralCNN, import_torch
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.guides.labelled import LabelledSpectra
from dbs.guides.splits import Split

#: By the dimension of the results that has an entry per scorer.
MEASURES = {
    "classifier": ("overall_accuracy", "average_accuracy", "kappa"),
    "value": ("r2", "rmse"),
    "target": ("average_precision",),
}
_RIDGES = np.logspace(-6, 3, 19)

Bands = tuple[int, ...]
#: From spectra, answers, which bands are chosen, and a split, to its measures.
Scorer = Callable[[NDArray, NDArray, NDArray, Split], NDArray]


def _cnn() -> SpectralCNN:
    import_torch()  # so that a missing extra is named before the scene is read
    return SpectralCNN()


_PRESETS = {
    "svm": lambda: make_pipeline(StandardScaler(), SVC(C=100)),
    "knn": lambda: KNeighborsClassifier(3),
    "cnn": _cnn,
}


def named_classifiers(given: Any, seed: int) -> dict[str, BaseEstimator]:
    """From one classifier, a list of them, or a mapping from the names to show."""
    if not isinstance(given, Mapping):
        items = given if isinstance(given, list | tuple) else [given]
        given = {item if isinstance(item, str) else type(item).__name__: item for item in items}
        if len(given) < len(items):
            raise InputError("Two classifiers have one name; give a dict that names each.")
    if not given:
        raise InputError("Give at least one classifier.")
    return {str(name): _seeded(_classifier(item), seed) for name, item in given.items()}


def _classifier(item: Any) -> BaseEstimator:
    if isinstance(item, BaseEstimator) and is_classifier(item):
        return clone(item)
    if not isinstance(item, str):
        raise InputError(f"{item!r} is not a scikit-learn classifier.")
    name, _, settings = item.partition(":")
    makers = _PRESETS if name in _PRESETS else _PRESETS | dict(all_estimators("classifier"))
    check_choice("classifier", name, makers)
    try:
        model = makers[name]()
    except TypeError:
        raise InputError(f"{name} wraps other estimators; build it in Python.") from None
    last = model[-1] if isinstance(model, Pipeline) else model
    for key, value in map(parse_assignment, filter(None, settings.split(","))):
        check_choice(f"{name} parameter", key, last.get_params())
        last.set_params(**{key: value})
    return model


def _seeded(model: BaseEstimator, seed: int) -> BaseEstimator:
    unset = [n for n, v in model.get_params().items() if n.endswith("random_state") and v is None]
    return model.set_params(**dict.fromkeys(unset, seed % 2**32))


def score_band_sets(
    executor: Executor,
    pixels: LabelledSpectra,
    numbers: NDArray,
    band_sets: Sequence[Bands],
    scorers: Sequence[Scorer],
    splits: Sequence[Split],
) -> dict[Bands, NDArray]:
    """Per distinct set, its scores as (scorer, split, measure). `numbers` are the pixels' bands."""
    distinct, graph = list(dict.fromkeys(band_sets)), Graph()
    spectra, answers = executor.share(pixels.spectra), executor.share(pixels.answers)
    parts = [(executor.share(split.train), executor.share(split.test)) for split in splits]
    fits = [
        graph.call(_score, scorer, spectra, answers, np.isin(numbers, bands), *part)
        for bands in distinct
        for scorer in scorers
        for part in parts
    ]
    graph.watch(fits)
    scores = executor.compute(graph, graph.call(np.array, fits), "Scoring")
    shape = len(distinct), len(scorers), len(splits), -1
    return dict(zip(distinct, scores.reshape(shape), strict=True))


def agreement(truth: NDArray, predicted: NDArray) -> NDArray:
    """Two accuracies in per cent, and Cohen's kappa. Only tested classes are averaged."""
    average = recall_score(truth, predicted, labels=np.unique(truth), average="macro")
    # With a single class, chance agrees every time, and kappa is 0 / 0.
    is_defined = len(np.union1d(truth, predicted)) > 1
    kappa = cohen_kappa_score(truth, predicted) if is_defined else np.nan
    return np.array([100 * accuracy_score(truth, predicted), 100 * average, kappa])


def classify(
    classifier: Any, spectra: NDArray, classes: NDArray, is_chosen: NDArray, split: Split
) -> NDArray:
    features, (train, test) = spectra[:, is_chosen], split
    try:
        model = clone(classifier).fit(features[train], classes[train])
        return agreement(classes[test], model.predict(features[test]))
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(f"{type(classifier).__name__} cannot be fitted: {error}") from error


def regress(
    name: str, at: int, spectra: NDArray, answers: NDArray, is_chosen: NDArray, split: Split
) -> NDArray:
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
    scorer: Scorer,
    spectra: NDArray,
    answers: NDArray,
    is_chosen: NDArray,
    train: NDArray,
    test: NDArray,
) -> NDArray:
    return scorer(spectra, answers, is_chosen, Split(train, test))
