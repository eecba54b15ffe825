"""The exam for a target: a matched filter must rank its pixels above all others."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
from sklearn.metrics import average_precision_score

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.evaluation.exams import Exam, Examiner
from dbs.evaluation.labelled import Labelled, draw, gather
from dbs.evaluation.scoring import Judge
from dbs.evaluation.splits import Split
from dbs.guides.gathering import TARGET, Guide, Lesson, learn
from dbs.io.truth import LABELS, Samples, read_targets
from dbs.scene.scene import Scene

MEAN = "mean"
_UNMARKED = -1
# Of each band's variance, so that more bands than pixels still give a filter.
_RIDGE = 1e-8


@dataclass(frozen=True)
class _MatchedFilter:
    name: str
    classes: list[int]  #: those that mark this target
    spectrum: Array | None  #: like the pixels'; None for the mean of the training pixels
    weights: Array  #: how many of the scene's pixels a sample stands for, by class; unmarked last

    def __call__(self, spectra: Array, classes: Array, is_chosen: Array, split: Split) -> Array:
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
        loaded = covariance + _RIDGE * np.diag(np.diag(covariance))
        responses = centred[test] @ np.linalg.solve(loaded, (target - mean)[is_used])
        return np.array(
            [average_precision_score(is_target[test], responses, sample_weight=weights[test])]
        )


def detection_exam(examiner: Examiner, labels: Any, target: Any, column: Any) -> Exam:
    executor, scene, statistics = examiner.executor, examiner.scene, examiner.statistics
    is_mean = isinstance(target, str) and target == MEAN
    own_column = None if is_mean else _among_targets(column, target, scene)
    # Every marked pixel, or those beyond the sample would pass for background.
    marked = draw(
        executor, scene, labels, LABELS, None if own_column else column, prod(scene.shape), 0
    )
    samples, weights = _with_background(marked, examiner)
    pixels = gather(executor, scene, samples, statistics, examiner.numbers)
    if not (present := np.setdiff1d(pixels.answers, _UNMARKED).tolist()):
        raise InputError("The labels mark no valid pixel of the scene as a target.")
    classes = {marked.names[at]: at for at in present}
    if is_mean:
        return _exam_of_means(examiner, pixels, classes, weights)

    names, spectra = read_targets(target, scene.bands, own_column)
    marks = _marks(names, classes)
    if any(np.isin(pixels.answers, each).all() for each in marks.values()):
        raise InputError("The labels mark every pixel as the target; leave the others unlabelled.")
    spectra = statistics.scaled(spectra[:, np.isin(scene.bands.numbers, pixels.numbers)])
    judges: dict[str, Judge] = {
        names[at]: _MatchedFilter(names[at], each, spectra[at], weights)
        for at, each in marks.items()
    }
    every = learn(executor, statistics, Guide(TARGET, target, own_column), [])
    lesson = Lesson(TARGET, list(judges), np.asarray(every.content)[list(marks)])
    # A known spectrum needs no training, so one test of all pixels says everything.
    split = Split(np.zeros(0, int), np.arange(len(pixels.answers)))
    return Exam(pixels, [split], TARGET, judges, lambda _: lesson, {"repeats": 1})


def _exam_of_means(
    examiner: Examiner, pixels: Labelled, classes: dict[str, int], weights: Array
) -> Exam:
    statistics, is_marked = examiner.statistics, pixels.answers != _UNMARKED
    if len(np.unique(pixels.answers)) < 2:
        raise InputError("The labels mark every pixel as the target; leave the others unlabelled.")
    marked, others = np.flatnonzero(is_marked), np.flatnonzero(~is_marked)
    own = pixels._replace(places=pixels.places[marked], groups=pixels.groups[marked])
    splits = [split.within(marked) for split in examiner.splits(own, pixels.answers[marked])]
    splits = [Split(train, np.union1d(test, others)) for train, test in splits]

    def lesson(train: Array) -> Lesson:
        members = [train[pixels.answers[train] == at] for at in classes.values()]
        means = np.array([examiner.usable_spectra(pixels, each).mean(axis=0) for each in members])
        return Lesson(
            TARGET, list(classes), means * statistics.extent + statistics.moments.low.min()
        )

    judges: dict[str, Judge] = {
        name: _MatchedFilter(name, [at], None, weights) for name, at in classes.items()
    }
    return Exam(pixels, splits, TARGET, judges, lesson, {})


def _among_targets(column: Any, target: Any, scene: Scene) -> Any:
    """`column` if it names spectra of the target; otherwise it is the labels'."""
    try:
        read_targets(target, scene.bands, column)
    except InputError:
        return None
    return column


def _marks(names: list[str], classes: dict[str, int]) -> dict[int, list[int]]:
    """By position of a spectrum: the class of its name or, for a lone spectrum, all."""
    if named := {at: [classes[name]] for at, name in enumerate(names) if name in classes}:
        return named
    if len(names) > 1:
        raise InputError(
            f"No class of the labels ({', '.join(list(classes)[:5])}) has the name of a target "
            f"({', '.join(names[:5])}); name them alike, or choose one target with column."
        )
    return {0: list(classes.values())}


def _with_background(marked: Samples, examiner: Examiner) -> tuple[Samples, Array]:
    """Up to `max_pixels` of each class and of the unmarked pixels, and the weight of each kind."""
    shape, most = examiner.scene.shape, examiner.protocol.max_pixels
    random = np.random.default_rng(examiner.protocol.seed)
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
    )
    return samples, np.maximum(np.divide([*map(len, members), free], most), 1)
