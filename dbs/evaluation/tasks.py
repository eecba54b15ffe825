"""What bands are tested on: classification, regression, or the detection of a target."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import average_precision_score

from dbs.errors import InputError, some_of, warn
from dbs.evaluation.protocol import Protocol
from dbs.evaluation.scoring import Scorer, classify, regress
from dbs.execution.executors import Executor
from dbs.guides.guide import TARGET, Guide, TrainingData, learn
from dbs.guides.labelled import (
    LabelledSpectra,
    check_labelled,
    choose_holdout,
    read_labelled,
    warn_of_replicates,
)
from dbs.guides.splits import Split
from dbs.io.truth.answers import plain_name
from dbs.io.truth.drawing import draw_truth
from dbs.io.truth.samples import GROUPS, LABELS, PIXELS, REGIONS, VALUES, Samples
from dbs.io.truth.targets import read_targets
from dbs.scene.bands import format_bands
from dbs.scene.scene import Scene
from dbs.statistics.pooled import Statistics

MEAN = "mean"
_UNMARKED = -1
# Of each band's variance, so that more bands than pixels still give a filter.
_FILTER_RIDGE = 1e-8


class EvaluationTask(NamedTuple):
    pixels: LabelledSpectra
    splits: list[Split]
    dimension: str  #: of the results, with an entry per scorer
    scorers: dict[str, Scorer]
    #: All that a guided method may know, from a split's training pixels.
    training: Callable[[NDArray], TrainingData]
    facts: dict[str, Any]  #: attributes of the results


@dataclass(frozen=True)
class TaskBuilder:
    """Reads the truth, and sets a task in the bands of `numbers`."""

    executor: Executor
    scene: Scene
    statistics: Statistics
    protocol: Protocol
    numbers: NDArray  #: of the bands that are read, in the scene's order
    groups: Any = None
    sample: float | None = None

    def classes(self, labels: Any, column: Any, models: dict[str, Any]) -> EvaluationTask:
        pixels, names = self.labelled(labels, column)
        splits = self.splits(pixels, pixels.answers)
        _warn_of_untested(pixels.answers, names, splits)
        scorers: dict[str, Scorer] = {
            name: partial(classify, each) for name, each in models.items()
        }
        training = partial(self._training_data, LABELS, list(names.values()), pixels)
        facts = {"classes": len(np.unique(pixels.answers))}
        return EvaluationTask(
            pixels=pixels,
            splits=splits,
            dimension="classifier",
            scorers=scorers,
            training=training,
            facts=facts,
        )

    def values(self, values: Any, column: Any) -> EvaluationTask:
        pixels, names = self._read(values, VALUES, column)
        # Stratified by which values a pixel has, so that a rare one both trains and is tested.
        strata = np.unique(np.isfinite(pixels.answers), axis=0, return_inverse=True)[1].ravel()
        scorers: dict[str, Scorer] = {n: partial(regress, n, at) for at, n in enumerate(names)}
        training = partial(self._training_data, VALUES, names, pixels)
        return EvaluationTask(
            pixels=pixels,
            splits=self.splits(pixels, strata),
            dimension="value",
            scorers=scorers,
            training=training,
            facts={},
        )

    def labelled(self, labels: Any, column: Any) -> tuple[LabelledSpectra, dict[int, str]]:
        """With the name of each class. Numbered classes keep their numbers, for `class_weight`."""
        pixels, names = self._read(labels, LABELS, column)
        is_numbered = all(name.isdecimal() and name == str(int(name[:18])) for name in names)
        codes = list(map(int, names)) if is_numbered else list(range(len(names)))
        pixels = pixels._replace(answers=np.array(codes)[pixels.answers])
        return pixels, dict(zip(codes, names, strict=True))

    def splits(self, pixels: LabelledSpectra, strata: NDArray) -> list[Split]:
        return [
            self.protocol.draw(strata, pixels.places, repeat, groups=pixels.groups)
            for repeat in range(self.protocol.repeats)
        ]

    def usable_spectra(self, pixels: LabelledSpectra, which: NDArray | slice) -> NDArray:
        return pixels.spectra[which][:, np.isin(self.numbers, self.statistics.bands.numbers)]

    def spectra_of(self, samples: Samples) -> LabelledSpectra:
        """On the scale on which the usable bands span [0, 1]."""
        (scan,), numbers = self.statistics.per_scene, self.scene.bands.numbers
        scene = self.scene.take(
            np.flatnonzero(np.isin(numbers, [*self.numbers, *scan.scene.bands.numbers]))
        )
        pixels = read_labelled(self.executor, self.statistics, scan, scene, samples)
        spectra = pixels.spectra[:, np.isin(scene.bands.numbers, self.numbers)]
        if (gaps := np.isnan(spectra).sum(axis=0)).any():
            raise InputError(
                f"Band {self.numbers[gaps.argmax()]} has no value at {gaps.max()} of the "
                f"{len(spectra)} labelled pixels, so a selection with it cannot be classified."
            )
        return pixels._replace(spectra=self.statistics.scaled(spectra))

    def _read(self, truth: Any, kind: str, column: Any) -> tuple[LabelledSpectra, list[str]]:
        guide, protocol = Guide(kind, truth, column, self.groups), self.protocol
        samples = guide.draw(
            self.executor, self.scene, protocol.max_pixels, protocol.seed, self.sample
        )
        pixels = self.spectra_of(samples)
        check_labelled(pixels.answers, samples.names)
        if samples.grouping == REGIONS:
            # The paper's protocol splits a label image by pixel. Measured plots stay whole.
            if kind == LABELS or choose_holdout(pixels, REGIONS, samples.names).unit == PIXELS:
                pixels = pixels.ungrouped()
        elif samples.grouping == PIXELS and self.scene.is_table:
            warn_of_replicates(self.usable_spectra(pixels, slice(None)), pixels.answers)
        return pixels, samples.names

    def _training_data(
        self, kind: str, names: list[str], pixels: LabelledSpectra, train: NDArray
    ) -> TrainingData:
        spectra = self.usable_spectra(pixels, train)
        return TrainingData(kind, names, pixels.take(train)._replace(spectra=spectra))


def _warn_of_untested(classes: NDArray, names: dict[int, str], splits: list[Split]) -> None:
    tested = np.concatenate([classes[split.test] for split in splits])
    if untested := np.setdiff1d(classes, tested).tolist():
        is_numbered = all(names[code] == str(code) for code in untested)
        listed = (
            format_bands(untested) if is_numbered else ", ".join(map(names.__getitem__, untested))
        )
        warn(
            f"No split tests these classes, so they count in no score: {listed}. "
            "Each has one pixel, polygon or group, or lies within the blocks that train."
        )


@dataclass(frozen=True)
class _MatchedFilter:
    name: str
    classes: list[int]  #: those that mark this target
    spectrum: NDArray | None  #: like the pixels'; None for the mean of the training pixels
    weights: NDArray  #: how many of the scene's pixels a sample stands for, by class; unmarked last

    def __call__(
        self, spectra: NDArray, classes: NDArray, is_chosen: NDArray, split: Split
    ) -> NDArray:
        is_target, weights = np.isin(classes, self.classes), self.weights[classes]
        target = self.spectrum
        if target is None:
            target = spectra[split.train[is_target[split.train]]].mean(axis=0)
        if not is_target[test := split.test].any():
            raise InputError(
                f"No pixel of {self.name!r} is left to test on; mark more pixels or polygons, "
                "use smaller blocks, or give the target's spectrum."
            )
        is_used = is_chosen & np.isfinite(target) & (np.ptp(spectra, axis=0) > 0)
        mean = np.average(spectra, axis=0, weights=weights)
        centred = (spectra - mean)[:, is_used]
        covariance = centred.T * weights @ centred / weights.sum()
        loaded = covariance + _FILTER_RIDGE * np.diag(np.diag(covariance))
        responses = centred[test] @ np.linalg.solve(loaded, (target - mean)[is_used])
        return np.array(
            [average_precision_score(is_target[test], responses, sample_weight=weights[test])]
        )


def detection_task(builder: TaskBuilder, labels: Any, target: Any, column: Any) -> EvaluationTask:
    executor, scene, statistics = builder.executor, builder.scene, builder.statistics
    is_mean = isinstance(target, str) and target == MEAN
    own_column = None if is_mean else _among_targets(column, target, scene)
    # Every marked pixel, or those beyond the sample would pass for background.
    # A mask may give each of any number of objects a number of its own.
    marked = draw_truth(
        executor,
        scene,
        labels,
        LABELS,
        None if own_column else column,
        prod(scene.shape),
        0,
        groups=builder.groups,
        most_classes=inf,
    )
    if marked.grouping == REGIONS:
        marked = marked.ungrouped()
    samples, weights = _with_background(marked, builder)
    pixels = builder.spectra_of(samples)
    if not (present := np.setdiff1d(pixels.answers, _UNMARKED).tolist()):
        raise InputError("The labels mark no valid pixel of the scene as a target.")
    classes = {marked.names[at]: at for at in present}
    if is_mean:
        return _task_of_means(builder, pixels, classes, weights)

    names, spectra = read_targets(target, scene.bands, own_column, mean=statistics.moments.mean)
    marks = _marks(names, classes)
    if any(np.isin(pixels.answers, each).all() for each in marks.values()):
        raise InputError("The labels mark every pixel as the target; leave the others unlabelled.")
    spectra = statistics.scaled(spectra[:, np.isin(scene.bands.numbers, builder.numbers)])
    scorers: dict[str, Scorer] = {
        names[at]: _MatchedFilter(names[at], each, spectra[at], weights)
        for at, each in marks.items()
    }
    every = learn(executor, statistics, Guide(TARGET, target, own_column), [])
    training = TrainingData(TARGET, list(scorers), np.asarray(every.content)[list(marks)])
    # A known spectrum needs no training, so one test of all pixels says everything.
    split = Split(np.zeros(0, int), np.arange(len(pixels.answers)))
    return EvaluationTask(
        pixels=pixels,
        splits=[split],
        dimension=TARGET,
        scorers=scorers,
        training=lambda _: training,
        facts={"repeats": 1},
    )


def _task_of_means(
    builder: TaskBuilder, pixels: LabelledSpectra, classes: dict[str, int], weights: NDArray
) -> EvaluationTask:
    statistics, is_marked = builder.statistics, pixels.answers != _UNMARKED
    if len(np.unique(pixels.answers)) < 2:
        raise InputError("The labels mark every pixel as the target; leave the others unlabelled.")
    marked, others = np.flatnonzero(is_marked), np.flatnonzero(~is_marked)
    marked_pixels = pixels.take(marked)
    splits = [
        split.within(marked) for split in builder.splits(marked_pixels, pixels.answers[marked])
    ]
    splits = [Split(train, np.union1d(test, others)) for train, test in splits]

    def training(train: NDArray) -> TrainingData:
        members = [train[pixels.answers[train] == at] for at in classes.values()]
        means = np.array([builder.usable_spectra(pixels, each).mean(axis=0) for each in members])
        return TrainingData(
            TARGET, list(classes), means * statistics.value_range + statistics.moments.low.min()
        )

    scorers: dict[str, Scorer] = {
        name: _MatchedFilter(name, [at], None, weights) for name, at in classes.items()
    }
    return EvaluationTask(
        pixels=pixels, splits=splits, dimension=TARGET, scorers=scorers, training=training, facts={}
    )


def _among_targets(column: Any, target: Any, scene: Scene) -> Any:
    """`column` if it names spectra of the target; otherwise it is the labels'."""
    try:
        read_targets(target, scene.bands, column)
    except InputError:
        return None
    return column


def _marks(names: list[str], classes: dict[str, int]) -> dict[int, list[int]]:
    """By position of a spectrum: the class of its name or, for a lone spectrum, all."""
    if named := {
        at: [classes[name]] for at, name in enumerate(map(plain_name, names)) if name in classes
    }:
        return named
    if len(names) > 1:
        raise InputError(
            f"No class of the labels ({some_of(classes, 5)}) has the name of a target "
            f"({some_of(names, 5)}); name them alike, or choose one target with column."
        )
    return {0: list(classes.values())}


def _with_background(marked: Samples, builder: TaskBuilder) -> tuple[Samples, NDArray]:
    """Up to `max_pixels` of each class and of the unmarked pixels, and the weight of each kind."""
    shape, most = builder.scene.shape, builder.protocol.max_pixels
    random = np.random.default_rng(builder.protocol.seed)
    taken = np.unique(np.ravel_multi_index(tuple(marked.places.T), shape))
    free = prod(shape) - len(taken)
    ranks = np.sort(random.choice(free, min(most, free), replace=False))
    others = ranks + np.searchsorted(taken - np.arange(len(taken)), ranks, "right")
    members = [np.flatnonzero(marked.answers == at) for at in range(len(marked.names))]
    kept = np.sort(np.concatenate([random.permutation(each)[:most] for each in members]))
    samples = Samples(
        np.vstack([marked.places[kept], np.column_stack(np.divmod(others, shape[1]))]),
        np.r_[marked.answers[kept], np.full(len(others), _UNMARKED)],
        np.r_[marked.groups[kept], np.full(len(others), _UNMARKED)],
        marked.names,
        keys=np.arange(len(kept) + len(others)),
        grouping=GROUPS,
    )
    return samples, np.maximum(np.divide([*map(len, members), free], most), 1)
