"""scikit-learn classifiers, from the names and objects that users give."""

from collections.abc import Mapping
from typing import Any

from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils import all_estimators

from dbs.assignments import parse_assignment
from dbs.errors import InputError, check_choice
from dbs.evaluation.cnn import SpectralCNN, import_torch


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
