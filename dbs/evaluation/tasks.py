"""What bands are tested on: pixels, splits and scorers, here for classes and values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.evaluation.protocol import Protocol
from dbs.evaluation.scoring import Scorer, classify, regress
from dbs.execution.executors import Executor
from dbs.guides.guide import Guide, TrainingData
from dbs.guides.holdout import choose_holdout, leak_in
from dbs.guides.labelled import LabelledSpectra, check_labelled, read_labelled
from dbs.guides.splits import Split
from dbs.io.truth.samples import LABELS, REGIONS, VALUES, Samples
from dbs.scene.bands import format_bands
from dbs.scene.scene import Scene
from dbs.statistics.pooled import Statistics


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
    #: What the scores must be read with, as reading the truth has shown.
    caveats: list[str] = field(default_factory=list)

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
        # The paper's protocol splits a label image by pixel. Measured plots stay whole.
        is_by_pixel = samples.grouping == REGIONS and (
            kind == LABELS or not choose_holdout(pixels, REGIONS, samples.names).keeps_groups
        )
        pixels = pixels.ungrouped() if is_by_pixel else pixels
        if self.scene.is_table or protocol.split == "random":
            usable = pixels._replace(spectra=self.usable_spectra(pixels, slice(None)))
            self.caveats.extend(filter(None, [leak_in(usable, samples.grouping, self.scene)]))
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
