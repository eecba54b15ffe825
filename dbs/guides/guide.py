"""From a user's guide to the pixels or spectra that a search learns from."""

import os
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.execution.executors import Executor
from dbs.guides.base import AllowedBands, Search
from dbs.guides.classes import ClassSearch
from dbs.guides.holdout import Holdout, choose_holdout, leak_in
from dbs.guides.labelled import LabelledSpectra, check_labelled, read_labelled
from dbs.guides.pooling import pool
from dbs.guides.targets import TargetSearch
from dbs.guides.values import ValueSearch
from dbs.io.truth.blocks import BlockSample
from dbs.io.truth.drawing import draw_truth
from dbs.io.truth.rows import names_columns
from dbs.io.truth.samples import (
    GROUPS,
    LABELS,
    PIXELS,
    POLYGONS,
    REGIONS,
    VALUES,
    Samples,
    TruthMissesError,
)
from dbs.io.truth.targets import check_targets, read_targets
from dbs.scene.scene import Scene
from dbs.statistics.pooled import Statistics
from dbs.statistics.sampling import block_spans, draw_blocks
from dbs.storage.location import Location

TARGET, GUIDED = "target", "guided"

_MOST_PIXELS = {LABELS: 6000, VALUES: 20_000}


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

    def per_scene(self, scenes: Sequence[Scene]) -> list["Guide"]:
        """A collection takes lists with an entry per scene, or one georeferenced file for all."""
        if self.kind == VALUES and all(names_columns(self.truth, scene) for scene in scenes):
            truths = [self.truth] * len(scenes)
        else:
            truths = _per_scene(self.truth, self.kind, len(scenes))
        groups = _per_scene(self.groups, "groups", len(scenes))
        return [replace(self, truth=t, groups=g) for t, g in zip(truths, groups, strict=True)]

    def draw(
        self, executor: Executor, scene: Scene, most: int, seed: int, sample: float | None
    ) -> Samples:
        return draw_truth(
            executor,
            scene,
            self.truth,
            self.kind,
            self.column,
            most,
            seed,
            groups=self.groups,
            blocks=sample_blocks(scene, sample, seed),
        )


def sample_blocks(scene: Scene, sample: float | None, seed: int) -> BlockSample | None:
    """Those that the scan reads; None for all."""
    drawn = draw_blocks(scene, sample, seed)
    return None if drawn is None else BlockSample(block_spans(scene), drawn)


class TrainingData(NamedTuple):
    """A guide as it applies to these scenes."""

    kind: str
    names: list[str]  #: of the classes, values or targets
    #: Pixels with their answers, or the targets as (target, usable band).
    content: LabelledSpectra | NDArray
    holdout: Holdout = Holdout(PIXELS)

    def search(
        self, statistics: Statistics, faults: dict[int, str], label_free: Callable[[int], NDArray]
    ) -> Search:
        """`label_free` gives the start for classes."""
        candidates = AllowedBands.of(statistics, faults, has_truth=self.kind != TARGET)
        if not isinstance(self.content, LabelledSpectra):
            return TargetSearch(statistics, self.content, candidates)
        labelled = self.content.in_random_order()
        if self.kind == VALUES:
            return ValueSearch(labelled, candidates, statistics.seed)
        return ClassSearch(labelled, candidates, statistics.seed, label_free)


def draw_samples(
    executor: Executor,
    scenes: Sequence[Scene],
    guide: Guide,
    seed: int,
    sample: float | None,
    left_out: Container[int] = (),
    on_bad_truth: Callable[[int, InputError], None] | None = None,
) -> list[Samples | None]:
    """Of labels or values, per scene; None where they miss it, or it is `left_out`.

    `on_bad_truth` is told the position of a scene whose truth cannot be used, and the rest go on.
    """
    count = sum(at not in left_out for at in range(len(scenes)))
    most, per_scene = -(-_MOST_PIXELS[guide.kind] // count), []
    missed, refused = list[InputError](), list[InputError]()
    for at, own in enumerate(guide.per_scene(scenes)):
        samples = None
        try:
            if own.truth is not None and at not in left_out:
                samples = own.draw(executor, scenes[at], most, seed, sample)
        except TruthMissesError as error:
            missed.append(error)
        except InputError as error:
            if on_bad_truth is None:
                raise
            on_bad_truth(at, error)
            refused.append(error)
        per_scene.append(samples)
    if not any(per_scene):
        raise next(iter(missed + refused), InputError(f"No scene has {guide.kind}."))
    if missed:
        warn(f"The {guide.kind} miss {len(missed)} of the {count} scenes.")
    return per_scene


def learn(
    executor: Executor, statistics: Statistics, guide: Guide, samples: Sequence[Samples | None]
) -> TrainingData:
    """`samples` are those of `draw_samples`."""
    if guide.kind == TARGET:
        mean, deviation = statistics.moments.mean, np.sqrt(np.diag(statistics.covariance))
        names, spectra = read_targets(guide.truth, statistics.source, guide.column, mean=mean)
        check_targets(spectra := spectra[:, statistics.positions], mean, deviation)
        return TrainingData(TARGET, names, spectra)
    used = zip(statistics.per_scene, (samples[at] for at in statistics.used), strict=True)
    if not (pairs := [(scan, each) for scan, each in used if each]):
        raise InputError(f"No scene that can be read has {guide.kind}.")
    scans, drawn = zip(*pairs, strict=True)
    names, drawn = _with_shared_names(guide, drawn)
    parts = []
    for scan, each in zip(scans, drawn, strict=True):
        part = read_labelled(executor, statistics, scan, scan.scene, each)
        parts.append(part._replace(spectra=part.spectra[:, statistics.normaliser(scan).positions]))
    scenes, is_one_truth = [scan.scene for scan in scans], not isinstance(guide.truth, list | tuple)
    labelled = pool(parts, drawn, scenes, is_one_truth=is_one_truth)
    check_labelled(labelled.answers, names)
    grouping = max((each.grouping for each in drawn), key=(PIXELS, REGIONS, POLYGONS, GROUPS).index)
    holdout = choose_holdout(labelled, grouping, names)
    if not holdout.keeps_groups:
        labelled = labelled.ungrouped()
    elif caveat := leak_in(labelled, grouping, scenes[0]):
        holdout = Holdout(PIXELS, " ".join(filter(None, (caveat, holdout.caveat))))
    if guide.kind == LABELS:
        names = [names[at] for at in np.unique(labelled.answers)]
    return TrainingData(guide.kind, names, labelled, holdout)


def _with_shared_names(guide: Guide, drawn: Sequence[Samples]) -> tuple[list[str], Any]:
    """The names over all scenes, and the samples with their answers numbered by those."""
    names = list(dict.fromkeys(name for each in drawn for name in each.names))
    if guide.kind == VALUES and len(names) > 1 and all(len(each.names) == 1 for each in drawn):
        # A raster whose band has no name is called after its file, which differs by scene.
        paths = [each for each in guide.truth if isinstance(each, str | os.PathLike)]
        if set(names) <= {Location.of(path).stem for path in paths}:
            return ["value"], drawn
    renumbered = []
    for each in drawn:
        places = np.array([names.index(name) for name in each.names])
        if guide.kind == LABELS:
            answers = places[each.answers]
        else:
            answers = np.full((len(each.answers), len(names)), np.nan)
            answers[:, places] = each.answers
        renumbered.append(each._replace(answers=answers))
    return names, renumbered


def _per_scene(given: Any, kind: str, count: int) -> list[Any]:
    if not isinstance(given, list | tuple) or (count == 1 and len(given) != 1):
        return [given] * count
    if len(given) == count:
        return list(given)
    if all(isinstance(each, str | os.PathLike) for each in given) and kind == VALUES:
        return [given] * count
    raise InputError(f"There are {count} scenes and {len(given)} {kind}; give one for each.")
