"""`evaluate`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from dbs.aliases import BandList, ClassifierLike, SceneLike, Split, Truth
from dbs.errors import InputError, check_integer, warn
from dbs.evaluation.detection import detection_task
from dbs.evaluation.methods import (
    ALL_BANDS,
    EVENLY_SPACED,
    ComparedMethod,
    choose_in_splits,
    compared_methods,
)
from dbs.evaluation.protocol import Protocol
from dbs.evaluation.results import BandSets, rebuilding, tabulate
from dbs.evaluation.scoring import MEASURES, Bands, named_classifiers, score_band_sets
from dbs.evaluation.tasks import EvaluationTask, TaskBuilder
from dbs.execution.clusters import open_executor
from dbs.execution.executors import Executor
from dbs.execution.progress import showing
from dbs.guides.guide import GUIDED
from dbs.io.staging.copies import keeping_copies
from dbs.methods.base import method_for
from dbs.scene.bands import format_bands
from dbs.scene.scene import Scene
from dbs.selection.fitted import check_usable
from dbs.selection.options import Options
from dbs.selection.pipeline import Scanned, scan_scenes
from dbs.selection.selection import Selection
from dbs.statistics.pooled import Statistics

_Named: TypeAlias = str | Selection
_Ready: TypeAlias = Iterable[int] | Iterable[Selection | Iterable[int]]
Methods: TypeAlias = _Named | Sequence[_Named] | Mapping[str, _Named | _Ready]
Classifiers: TypeAlias = ClassifierLike | Sequence[ClassifierLike] | Mapping[str, ClassifierLike]

_USUAL_COUNTS = range(3, 31, 3)


def evaluate(
    scene: SceneLike,
    labels: Truth | None = None,
    methods: Methods | None = None,
    k: int | Iterable[int] | None = None,
    *,
    values: Truth | None = None,
    target: Truth | None = None,
    column: str | list[str] | None = None,
    groups: Truth | None = None,
    classifier: Classifiers = "svm",
    split: Split = "random",
    train: float = 0.2,
    repeats: int = 5,
    block: int | None = None,
    max_pixels: int = 20_000,
    seed: int = 0,
    exclude: BandList = None,
    sample: float | None = None,
    screen: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compare ways of choosing bands on identical splits, beside evenly spaced and all bands.

    Parameters
    ----------
    scene : DataArray, Dataset, array or DataFrame
        As for `select_bands`.
    labels : path, array or column name, optional
        Classes, in any form that `select_bands` takes. With no labels or values, only the
        rebuilding of the spectrum is measured.
    values : path, array or column name, optional
        Measurements, as for `select_bands`, for a standardised ridge regression to predict.
    target : path, array or "mean", optional
        A spectrum, as for `select_bands`, for a matched filter to find at the pixels that `labels`
        mark; or ``"mean"``, for the mean of each class's training pixels.
    column : str or list of str, optional
        Of the labels, the values or the target.
    groups : column name, path or array, optional
        As for `select_bands`. No group is both trained and tested on.
    methods : str, Selection, list or dict, optional
        A method's name, such as ``"onr"`` or ``"thbscur:pick=centroid,rank=8"``; ``"all"``; a
        `Selection`; a list of those; or a dict from the names to show, whose values may also be
        band numbers. ``"guided"`` is fitted on each split's training pixels. By default the
        label-free method and, with values or a target, ``"guided"``.
    k : int or list of int, optional
        One or several. By default 3, 6, …, 30; or the given selections' own, if there is no
        method to run.
    classifier : str, classifier, list or dict, default "svm"
        ``"svm"`` (standardised, RBF, C = 100), ``"knn"`` (3 neighbours), ``"cnn"``, a
        scikit-learn classifier or its name, such as ``"SVC:C=1e4,gamma=0.5"``; a list of those, or
        a dict.
    split : {"random", "blocks"}, default "random"
        ``"random"``, stratified by class; or ``"blocks"``, squares of `block` pixels a side, so
        that neighbouring pixels do not leak from training to test. Neither divides a polygon, one
        of `groups`, or a plot in a raster of values.
    train : float, default 0.2
        The share of the pixels to train on or, where they have groups, of those.
    repeats : int, default 5
        How many splits to draw.
    block : int, optional
        The side in pixels of the squares of ``split="blocks"``.
    max_pixels : int, default 20000
        With more labelled pixels than this, a random sample is used.
    seed, exclude, sample, screen, progress
        As for `select_bands`. The seed also draws the splits.

    Returns
    -------
    xarray.Dataset
        ``overall_accuracy``, ``average_accuracy`` (per cent) and ``kappa`` over (selector, k,
        classifier, repeat); ``chosen`` and ``rebuilt`` (R²) over (selector, k, band); and
        ``rebuilt_signal`` over (selector, k); NaN where a given selection has no such k.
        ``trained_share`` is the share of the pixels that each repeat trained on.
        Values give ``r2`` and ``rmse`` over (selector, k, value, repeat), and a target gives
        ``average_precision`` over (selector, k, target, repeat). The bands of ``"guided"`` are
        the first split's. ``results.dbs.summary()`` shows it as a card, and
        ``results.dbs.to_dataframe()`` as a table.

    Raises
    ------
    InputError
        If an argument cannot be used, or too few labelled pixels lie in the scene to split.

    Examples
    --------
    >>> import dbs
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((20, 20, 12)).cumsum(axis=2)  # (y, x, band)
    >>> labels = 1 + (cube[:, :, 5] > 3)
    >>> results = dbs.evaluate(cube, labels, {"mine": [6]}, classifier="knn", repeats=2)
    >>> accuracy = results["overall_accuracy"].mean("repeat")
    >>> accuracy.sel(selector="mine").item() > accuracy.sel(selector="uniform").item()
    True
    """
    source, protocol = Scene.of(scene), Protocol(split, train, repeats, block, max_pixels, seed)
    is_classified = values is None and target is None
    if methods is None:
        methods = [method_for(None, source), *([] if is_classified else [GUIDED])]
    compared, models = compared_methods(methods, source), named_classifiers(classifier, seed)
    guided = {name: each for name, each in compared.items() if each.is_guided}
    _check_truth(labels, values, target, column, groups, is_guided=bool(guided))
    if not is_classified and list(models) != ["svm"]:
        raise InputError("Values and targets are scored without a classifier; leave it out.")
    asked = _asked_counts(k)
    # Only classes start from the label-free bands.
    solved = [each for each in compared.values() if is_classified or not each.is_guided]
    to_run = [(each.method, each.parameters) for each in solved if each.method]
    options = Options.of([source], exclude, seed=seed, sample=sample, screen=screen)
    with showing(progress), open_executor() as executor, keeping_copies():
        scanned = scan_scenes(executor, [source], options, to_run)
        executor, statistics = scanned.executor, scanned.statistics
        counts = _counts(statistics, compared, asked)
        _warn_of_unusable(statistics, {name: each.ready for name, each in compared.items()})
        given = [n for each in compared.values() for bands in each.ready.values() for n in bands]
        numbers = source.bands.numbers
        numbers = numbers[np.isin(numbers, [*statistics.bands.numbers, *given])]
        builder = TaskBuilder(executor, source, statistics, protocol, numbers, groups, sample)
        task = None
        if target is not None:
            task = detection_task(builder, labels, target, column)
        elif values is not None:
            task = builder.values(values, column)
        elif labels is not None:
            task = builder.classes(labels, column, models)
        per_split = _choose(scanned, compared, counts, task)
        results = rebuilding(statistics, per_split[0])
        if task is None:
            return results
        table = _score(executor, task, numbers, per_split)

    for at, name in enumerate(MEASURES[task.dimension]):
        results[name] = ("selector", "k", task.dimension, "repeat"), table[..., at]
    count = len(task.pixels.answers)
    results["trained_share"] = "repeat", [len(each.train) / count for each in task.splits]
    settings = {name: value for name, value in asdict(protocol).items() if value is not None}
    if source.is_table:
        settings["unit"] = "samples"
    if builder.caveats:
        settings["caveat"] = " ".join(builder.caveats)
    coordinates = {task.dimension: list(task.scorers), "repeat": range(len(task.splits))}
    return results.assign_coords(coordinates).assign_attrs(settings, pixels=count, **task.facts)


def _check_truth(
    labels: Any, values: Any, target: Any, column: Any, groups: Any, *, is_guided: bool
) -> None:
    if values is not None and (labels is not None or target is not None):
        raise InputError("Give values alone, without labels or a target.")
    if target is not None and labels is None:
        raise InputError("To score a target, give labels that mark its pixels.")
    if (
        labels is None
        and values is None
        and (is_guided or column is not None or groups is not None)
    ):
        asked = (
            f"The method {GUIDED!r}" if is_guided else "`groups=`" if column is None else "column"
        )
        raise InputError(f"{asked} needs labels or values; give one of them.")


def _asked_counts(k: Any) -> list[int] | None:
    if k is None:
        return None
    counts = list(k) if isinstance(k, Iterable) and not isinstance(k, str) else [k]
    if not counts:
        raise InputError("k is empty; give at least one number of bands.")
    for count in counts:
        check_integer("k", count, 1)
    return list(map(int, counts))


def _counts(
    statistics: Statistics, compared: Mapping[str, ComparedMethod], asked: list[int] | None
) -> list[int]:
    given = {count for each in compared.values() for count in each.ready}
    only_given = all(not each.method for name, each in compared.items() if name != EVENLY_SPACED)
    usual = [count for count in _USUAL_COUNTS if count <= len(statistics.bands)] or [1]
    counts = sorted(given.union(asked or ([] if given and only_given else usual)))
    check_usable(max(counts), statistics)
    return counts


def _choose(
    scanned: Scanned,
    compared: Mapping[str, ComparedMethod],
    counts: list[int],
    task: EvaluationTask | None,
) -> list[BandSets]:
    """Per split; or once for all, if no compared method is guided."""
    executor, statistics = scanned.executor, scanned.statistics
    solved: dict[str, dict[int, Bands]] = {}

    def label_free(entry: ComparedMethod) -> dict[int, Bands]:
        if entry.method is None:
            return entry.ready
        if (key := f"{entry.method} {entry.parameters}") not in solved:
            fitted = scanned.fit(entry.method, entry.parameters)
            solved[key] = {count: tuple(fitted.select(count).bands) for count in counts}
        return solved[key]

    everything = {ALL_BANDS: dict.fromkeys(counts, tuple(statistics.bands.numbers.tolist()))}
    guided = next((each for each in compared.values() if each.is_guided), None)
    per_split: list[dict[int, Bands]] = [{}]
    if guided and task:
        starts = label_free(guided) if task.dimension == "classifier" else {}
        per_split = choose_in_splits(executor, statistics, task, counts, starts)
    return [
        {
            name: guided_sets if each.is_guided else label_free(each)
            for name, each in compared.items()
        }
        | everything
        for guided_sets in per_split
    ]


def _score(
    executor: Executor, task: EvaluationTask, numbers: NDArray, per_split: list[BandSets]
) -> NDArray:
    """As (selector, k, scorer, split, measure)."""
    batches = [[split] for split in task.splits] if len(per_split) > 1 else [task.splits]
    scorers, tables = list(task.scorers.values()), []
    for band_sets, splits in zip(per_split, batches, strict=True):
        wanted = [bands for sets in band_sets.values() for bands in sets.values()]
        scores = score_band_sets(executor, task.pixels, numbers, wanted, scorers, splits)
        tables.append(tabulate(band_sets, scores.__getitem__))
    return np.concatenate(tables, axis=3)


def _warn_of_unusable(statistics: Statistics, band_sets: BandSets) -> None:
    for name, sets in band_sets.items():
        if unusable := sorted(set(statistics.excluded) & set().union(*sets.values())):
            warn(
                f"{name} has bands that dbs leaves out of this scene: {format_bands(unusable)} "
                f"({statistics.excluded[unusable[0]]}). They are classified, but rebuild nothing."
            )
