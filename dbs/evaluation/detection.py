"""The task of detecting targets: a matched filter, scored against all unmarked pixels."""

from dataclasses import dataclass
from functools import partial
from math import inf, prod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import average_precision_score

from dbs.errors import InputError, collecting_warnings, some_of
from dbs.evaluation.scoring import Scorer
from dbs.evaluation.tasks import EvaluationTask, TaskBuilder
from dbs.guides.guide import TARGET, Guide, TrainingData, learn, sample_blocks
from dbs.guides.labelled import LabelledSpectra
from dbs.guides.splits import Split
from dbs.io.truth.answers import plain_name
from dbs.io.truth.drawing import draw_truth
from dbs.io.truth.samples import GROUPS, LABELS, REGIONS, Samples
from dbs.io.truth.targets import read_targets
from dbs.scene.scene import Scene
from dbs.scene.tiles import Window

MEAN = "mean"
_UNMARKED = -1
# Of each band's variance, so that more bands than pixels still give a filter.
_FILTER_RIDGE = 1e-8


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
    # A mask may give each of any number of objects a number of its own.
    draw = partial(
        draw_truth,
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
    # Every marked pixel, or those beyond the sample would pass for background.
    every = marked = draw()
    if blocks := sample_blocks(scene, builder.sample, builder.protocol.seed):
        with collecting_warnings([]):  # The first draw has issued them.
            marked = draw(blocks=blocks)
    if marked.grouping == REGIONS:
        marked = marked.ungrouped()
    areas = blocks.drawn if blocks else [scene.window]
    samples, weights = _with_background(marked, every, areas, builder)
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
    library = learn(executor, statistics, Guide(TARGET, target, own_column), [])
    training = TrainingData(TARGET, list(scorers), np.asarray(library.content)[list(marks)])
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


def _with_background(
    marked: Samples, every: Samples, areas: list[Window], builder: TaskBuilder
) -> tuple[Samples, NDArray]:
    """Up to `max_pixels` of each class and of the unmarked in `areas`, and each kind's weight."""
    shape, most = builder.scene.shape, builder.protocol.max_pixels
    random = np.random.default_rng(builder.protocol.seed)
    taken = np.unique(np.ravel_multi_index(tuple(every.places.T), shape))
    drawn = np.ravel_multi_index(_pixels_in(areas, most + len(taken), random), shape)
    others = np.sort(drawn[~np.isin(drawn, taken)][:most])
    members = [
        random.permutation(np.flatnonzero(marked.answers == at))[:most]
        for at in range(len(marked.names))
    ]
    kept = np.sort(np.concatenate(members))
    samples = Samples(
        np.vstack([marked.places[kept], np.column_stack(np.divmod(others, shape[1]))]),
        np.r_[marked.answers[kept], np.full(len(others), _UNMARKED)],
        np.r_[marked.groups[kept], np.full(len(others), _UNMARKED)],
        marked.names,
        keys=np.arange(len(kept) + len(others)),
        grouping=GROUPS,
    )
    in_scene = np.r_[np.bincount(every.answers), prod(shape) - len(taken)]
    return samples, in_scene / np.maximum([*map(len, members), len(others)], 1)


def _pixels_in(areas: list[Window], most: int, random: np.random.Generator) -> tuple[NDArray, ...]:
    """Rows and columns, in random order and none twice."""
    corners, shapes = np.array([(area.corner, area.shape) for area in areas]).swapaxes(0, 1)
    starts = np.r_[0, shapes.prod(axis=1).cumsum()]
    ranks = random.choice(starts[-1], min(most, starts[-1]), replace=False)
    at = np.searchsorted(starts, ranks, "right") - 1
    return tuple(corners[at].T + np.divmod(ranks - starts[at], shapes[at, 1]))
