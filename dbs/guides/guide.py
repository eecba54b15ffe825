"""From a user's guide to a fitted search, by way of its pixels or spectra."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.execution.executors import Executor
from dbs.guides.base import AllowedBands, Curve, LabelledSpectra, Search
from dbs.guides.classes import ClassSearch
from dbs.guides.linear import TargetSearch, ValueSearch
from dbs.io.truth.drawing import draw_truth
from dbs.io.truth.samples import LABELS, VALUES, Samples, TruthMissesError
from dbs.io.truth.targets import read_targets
from dbs.methods.base import Choice, Fit, with_kept
from dbs.scene.scene import Scene
from dbs.statistics.pooled import Statistics
from dbs.statistics.rereading import read_pixels, sample_differences
from dbs.statistics.scan import SceneStatistics

TARGET = "target"

_MOST_PIXELS = {LABELS: 6000, VALUES: 20_000}
_LEAST_MEASURED = 5
# A target this many standard deviations from the mean, in most bands, is in other units.
_IMPLAUSIBLE = 100


GUIDED = "guided"


@dataclass(frozen=True, eq=False)
class Guide:
    """What a user knows of the purpose of the bands."""

    kind: str
    truth: Any
    column: str | Sequence[str] | None = None
    groups: Any = None

    @classmethod
    def of(
        cls, labels: Any, values: Any, target: Any, column: Any, groups: Any = None
    ) -> "Guide | None":
        kinds = {LABELS: labels, VALUES: values, TARGET: target}
        given = [(kind, truth) for kind, truth in kinds.items() if truth is not None]
        if len(given) > 1:
            raise InputError("Give one of labels, values and target, not several.")
        if column is not None and not given:
            raise InputError("column names a column of the labels, values or target; give one.")
        if groups is not None and labels is None and values is None:
            raise InputError(
                "`groups=` are groups of labelled pixels; give `labels=` or `values=`."
            )
        return cls(*given[0], column, groups) if given else None


class TrainingData(NamedTuple):
    """A guide as it applies to these scenes."""

    kind: str
    names: list[str]  #: of the classes, values or targets
    #: Pixels with their answers, or the targets as (target, usable band).
    content: LabelledSpectra | NDArray

    def search(
        self, statistics: Statistics, candidates: AllowedBands, label_free: Callable[[int], NDArray]
    ) -> Search:
        """`label_free` gives the start for classes."""
        if not isinstance(self.content, LabelledSpectra):
            return TargetSearch(statistics, self.content, candidates)
        if self.kind == VALUES:
            return ValueSearch(self.content, candidates, statistics.seed)
        return ClassSearch(self.content, candidates, statistics.seed, label_free)


@dataclass(frozen=True)
class GuidedSearch:
    training: TrainingData
    search: Search

    @cached_property
    def curve(self) -> Curve:
        return self.search.curve()

    def record(self, more_bands: int) -> dict[str, Any]:
        """As plain JSON values. `more_bands` count toward k, though the search cannot use them."""
        content = self.training.content
        return {
            "kind": self.training.kind,
            "names": self.training.names,
            "pixels": len(content.spectra) if isinstance(content, LabelledSpectra) else None,
            "measure": self.search.measure,
            "k": [count + more_bands for count in self.curve.counts],
            "score": self.curve.mean.round(5).tolist(),
            "error": self.curve.error.round(5).tolist(),
        }


def draw_samples(
    executor: Executor, scenes: Sequence[Scene], guide: Guide, seed: int
) -> list[Samples | None]:
    """Per scene; None where the guide misses it."""
    if guide.kind == TARGET:
        read_targets(guide.truth, scenes[0].bands, guide.column)
        return []
    most, per_scene, missed = -(-_MOST_PIXELS[guide.kind] // len(scenes)), [], []
    for scene, truth in zip(scenes, _per_scene(guide, len(scenes)), strict=True):
        samples = None
        try:
            if truth is not None:
                samples = draw_truth(executor, scene, truth, guide.kind, guide.column, most, seed)
        except TruthMissesError as error:
            missed.append(error)
        per_scene.append(samples)
    if not any(per_scene):
        raise missed[0] if missed else InputError(f"No scene has {guide.kind}.")
    if missed:
        warn(f"The {guide.kind} miss {len(missed)} of the {len(scenes)} scenes.")
    return per_scene


def learn(
    executor: Executor, statistics: Statistics, guide: Guide, samples: Sequence[Samples | None]
) -> TrainingData:
    """`samples` are those of `draw_samples`."""
    if guide.kind == TARGET:
        names, spectra = read_targets(guide.truth, statistics.source, guide.column)
        _check_targets(statistics, spectra := spectra[:, statistics.positions])
        return TrainingData(TARGET, names, spectra)
    samples = [samples[at] for at in statistics.used]
    pairs = [(scan, each) for scan, each in zip(statistics.per_scene, samples, strict=True) if each]
    names = list(dict.fromkeys(name for _, each in pairs for name in each.names))
    parts = [_labelled_spectra(executor, statistics, scan, each, names) for scan, each in pairs]
    # A polygon's number is its scene's own.
    parts = [part._replace(groups=part.groups * len(parts) + n) for n, part in enumerate(parts)]
    labelled = LabelledSpectra(*map(np.concatenate, zip(*parts, strict=True)))
    (check_classes if guide.kind == LABELS else check_values)(labelled.answers, names)
    if guide.kind == LABELS:
        names = [names[at] for at in np.unique(labelled.answers)]
    return TrainingData(guide.kind, names, labelled)


def check_classes(classes: NDArray, names: list[str]) -> None:
    if (count := int((np.unique(classes, return_counts=True)[1] > 1).sum())) < 2:
        raise InputError(
            f"The scene's valid pixels have {count} classes of two pixels or more, and two are "
            "needed; for measured numbers, give values in place of labels."
        )


def check_values(answers: NDArray, names: list[str]) -> None:
    for name, column in zip(names, answers.T, strict=True):
        if len(known := column[np.isfinite(column)]) < _LEAST_MEASURED:
            raise InputError(
                f"{name!r} is measured at {len(known)} valid pixels, "
                f"and {_LEAST_MEASURED} are needed."
            )
        if not np.ptp(known):
            raise InputError(f"{name!r} is {known[0]:g} everywhere, so no band can predict it.")


def _per_scene(guide: Guide, count: int) -> list[Any]:
    """A collection takes a list with an entry per scene, or one georeferenced truth for all."""
    truth = guide.truth
    if not isinstance(truth, list | tuple) or (count == 1 and len(truth) != 1):
        return [truth] * count
    if len(truth) == count:
        return list(truth)
    if all(isinstance(each, str | os.PathLike) for each in truth) and guide.kind == VALUES:
        return [truth] * count
    raise InputError(f"There are {count} scenes and {len(truth)} {guide.kind}; give one for each.")


def _labelled_spectra(
    executor: Executor,
    statistics: Statistics,
    scan: SceneStatistics,
    samples: Samples,
    names: list[str],
) -> LabelledSpectra:
    """With classes, or columns of values, numbered as in `names`."""
    spectra = read_pixels(executor, scan, scan.scene, samples.places)
    spectra = spectra[:, statistics.normaliser(scan).positions]
    places = np.array([names.index(name) for name in samples.names])
    if samples.answers.ndim == 1:
        answers = places[samples.answers]
    else:
        answers = np.full((len(spectra), len(names)), np.nan)
        answers[:, places] = samples.answers
    return LabelledSpectra(spectra, answers, samples.groups).take(
        np.flatnonzero(np.isfinite(spectra).all(axis=1))
    )


def _check_targets(statistics: Statistics, spectra: NDArray) -> None:
    if not (is_known := np.isfinite(spectra).all(axis=0)).any():
        raise InputError("The target has a value in none of the scene's usable bands.")
    moments = statistics.moments.take(np.flatnonzero(is_known))
    deviation, spectra = np.sqrt(np.diag(moments.scatter) / moments.pixels), spectra[:, is_known]
    is_far = np.median(np.abs(spectra - moments.mean) / deviation, axis=1) > _IMPLAUSIBLE
    is_faint = np.abs(spectra).max(axis=1) * _IMPLAUSIBLE < np.abs(moments.mean).max()
    if (is_far | is_faint).any():
        warn(
            f"A target lies between {spectra.min():.3g} and {spectra.max():.3g}, and the scene's "
            f"mean spectrum between {moments.mean.min():.3g} and {moments.mean.max():.3g}; "
            "a target must be in the scene's physical units."
        )


def fit_guided(
    executor: Executor,
    statistics: Statistics,
    training: TrainingData,
    fit_label_free: Callable[[], Fit],
) -> tuple[Fit, GuidedSearch]:
    """Only classes start from the label-free bands, so only they pay for them."""
    start = fit_label_free() if training.kind == LABELS else None
    faults = dict(start.faults if start else {})
    faults = faults or statistics.faults(sample_differences(executor, statistics))

    def label_free(k: int) -> Any:
        assert start is not None
        return with_kept(start.choose(k).chosen, statistics.kept_positions, statistics.covariance)

    search = training.search(statistics, AllowedBands.of(statistics, faults), label_free)
    fit = Fit(lambda k: Choice(search.choose(k)), start and start.solver, faults)
    return fit, GuidedSearch(training, search)
