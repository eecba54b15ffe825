"""`evaluate`."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from dbs.arrays import Array
from dbs.errors import InputError, check_integer, warn
from dbs.evaluation.classifiers import named_classifiers
from dbs.evaluation.contenders import ALL_BANDS, EVENLY_SPACED, Contender, named_contenders
from dbs.evaluation.labelled import draw_labelled, gather, open_labels
from dbs.evaluation.scoring import MEASURES, Bands, score_band_sets
from dbs.evaluation.splits import Protocol, Split
from dbs.execution import Executor
from dbs.execution.progress import showing
from dbs.scene.band_lists import BandList, format_bands
from dbs.scene.scene import Scene
from dbs.selection.gathering import gathering_statistics
from dbs.selection.request import Request
from dbs.selection.selector import Selector, check_usable
from dbs.statistics.pooled import Statistics
from dbs.statistics.rebuilding import rebuilt_share
from dbs.version import __version__

_USUAL_COUNTS = range(3, 31, 3)

#: Band numbers by contender and k.
BandSets = dict[str, dict[int, Bands]]


def evaluate(
    scene: Any,
    labels: Any = None,
    methods: Any = "thbscur",
    k: int | Iterable[int] | None = None,
    *,
    classifier: Any = "svm",
    split: str = "random",
    train: float = 0.2,
    repeats: int = 5,
    block: int | None = None,
    max_pixels: int = 20_000,
    seed: int = 0,
    exclude: BandList = None,
    screen: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Compare ways of choosing bands on identical splits, beside evenly spaced and all bands.

    Parameters
    ----------
    scene
        As for `select_bands`.
    labels
        A (y, x) array, or a file, which is aligned by its georeferencing. Classes are whole
        numbers above 0. Without labels, only the rebuilding of the spectrum is measured.
    methods
        A method's name, such as ``"onr"`` or ``"thbscur:pick=centroid,rank=8"``; ``"all"``; a
        `Selection`; a list of those; or a dict from the names to show, whose values may also be
        band numbers.
    k
        One or several. By default 3, 6, …, 30; or the given selections' own, if there is no
        method to run.
    classifier
        ``"svm"`` (standardised, RBF, C = 100), ``"knn"`` (3 neighbours), a scikit-learn classifier
        or its name, such as ``"SVC:C=1e4,gamma=0.5"``; a list of those, or a dict.
    split
        ``"random"``, stratified by class; or ``"blocks"``, squares of `block` pixels a side, so
        that neighbouring pixels do not leak from training to test.
    train, repeats
        The share of the pixels to train on, and how many splits to draw.
    max_pixels
        With more labelled pixels than this, a random sample is used.

    Returns
    -------
    xarray.Dataset
        ``overall_accuracy``, ``average_accuracy`` (per cent) and ``kappa`` over (selector, k,
        classifier, repeat); ``chosen`` and ``rebuilt`` (R²) over (selector, k, band); and
        ``rebuilt_signal`` over (selector, k); NaN where a given selection has no such k.
        ``trained_share`` is the share of the pixels that each repeat trained on.
    """
    scene, protocol = Scene.of(scene), Protocol(split, train, repeats, block, max_pixels, seed)
    contenders, models = named_contenders(methods, scene), named_classifiers(classifier, seed)
    layer = None if labels is None else open_labels(labels, scene)
    asked = _asked_counts(k)
    to_run = [(each.method, each.parameters) for each in contenders.values() if each.method]
    request = Request(seed, exclude, screen=screen)
    with (
        showing(progress),
        gathering_statistics([scene], request, to_run) as (executor, statistics),
    ):
        drawn = None if layer is None else draw_labelled(executor, layer, max_pixels, seed)
        band_sets = _choose(executor, statistics, contenders, asked)
        _warn_of_unusable(statistics, band_sets)
        results = _rebuilding(statistics, band_sets)
        if drawn is None:
            return results
        wanted = [bands for sets in band_sets.values() for bands in sets.values()]
        pixels = gather(executor, scene, drawn, statistics, np.concatenate(wanted))
        splits = [protocol.draw(pixels.classes, pixels.places, n) for n in range(repeats)]
        scores = score_band_sets(executor, pixels, wanted, list(models.values()), splits)

    table = _tabulate(band_sets, scores.__getitem__)
    for at, name in enumerate(MEASURES):
        results[name] = ("selector", "k", "classifier", "repeat"), table[..., at]
    results["trained_share"] = "repeat", [len(s.train) / len(pixels.classes) for s in splits]
    _warn_of_untested(pixels.classes, splits)
    settings = {name: value for name, value in asdict(protocol).items() if value is not None}
    return results.assign_coords(classifier=list(models), repeat=range(repeats)).assign_attrs(
        settings, pixels=len(pixels.classes), classes=len(np.unique(pixels.classes))
    )


def _asked_counts(k: Any) -> list[int] | None:
    if k is None:
        return None
    counts = list(k) if isinstance(k, Iterable) and not isinstance(k, str) else [k]
    if not counts:
        raise InputError("k is empty; give at least one number of bands.")
    for count in counts:
        check_integer("k", count, 1)
    return list(map(int, counts))


def _choose(
    executor: Executor,
    statistics: Statistics,
    contenders: Mapping[str, Contender],
    asked: list[int] | None,
) -> BandSets:
    given = {count for each in contenders.values() for count in each.ready}
    only_given = all(not each.method for name, each in contenders.items() if name != EVENLY_SPACED)
    usual = [count for count in _USUAL_COUNTS if count <= len(statistics.bands)] or [1]
    counts = sorted(given.union(asked or ([] if given and only_given else usual)))
    check_usable(max(counts), statistics)

    def band_sets(contender: Contender) -> dict[int, Bands]:
        if contender.method is None:
            return contender.ready
        selector = Selector.of(executor, statistics, contender.method, contender.parameters)
        return {count: tuple(selector.select(count).bands) for count in counts}

    everything = dict.fromkeys(counts, tuple(statistics.bands.numbers.tolist()))
    return {name: band_sets(each) for name, each in contenders.items()} | {ALL_BANDS: everything}


def _warn_of_unusable(statistics: Statistics, band_sets: BandSets) -> None:
    for name, sets in band_sets.items():
        if unusable := sorted(set(statistics.excluded) & set().union(*sets.values())):
            warn(
                f"{name} has bands that dbs leaves out of this scene: {format_bands(unusable)} "
                f"({statistics.excluded[unusable[0]]}). They are classified, but rebuild nothing."
            )


def _warn_of_untested(classes: Array, splits: list[Split]) -> None:
    tested = np.concatenate([classes[split.test] for split in splits])
    if len(untested := np.setdiff1d(classes, tested)):
        warn(
            f"No split tests these classes, so they count in no score: {format_bands(untested)}. "
            "Each has one pixel, or lies within the blocks that train."
        )


def _rebuilding(statistics: Statistics, band_sets: BandSets) -> xr.Dataset:
    source = statistics.source

    def among_usable(bands: Bands) -> Any:
        return np.flatnonzero(np.isin(statistics.bands.numbers, bands))

    def shares(bands: Bands) -> Any:
        spread = np.full(len(source), np.nan)
        spread[statistics.positions] = rebuilt_share(statistics.covariance, among_usable(bands))
        return spread

    def signal(bands: Bands) -> float:
        return statistics.rebuilt_signal(among_usable(bands))

    chosen = _tabulate(band_sets, lambda bands: np.isin(source.numbers, bands)) == 1
    results = xr.Dataset(
        {
            "chosen": (("selector", "k", "band"), chosen),
            "rebuilt": (("selector", "k", "band"), _tabulate(band_sets, shares)),
            "rebuilt_signal": (("selector", "k"), _tabulate(band_sets, signal)),
        },
        {"selector": list(band_sets), "k": list(band_sets[ALL_BANDS]), "band": source.numbers},
        {"seed": statistics.seed, "dbs_version": __version__},
    )
    if source.wavelength is not None:
        results.coords["wavelength"] = "band", source.wavelength
    return results


def _tabulate(band_sets: BandSets, measure: Any) -> Any:
    """`measure` of each set, as (selector, k, …); NaN where there is no set."""
    everything = band_sets[ALL_BANDS]
    missing = np.full(np.shape(measure(next(iter(everything.values())))), np.nan)
    return np.array(
        [
            [measure(sets[count]) if count in sets else missing for count in everything]
            for sets in band_sets.values()
        ],
        float,
    )
