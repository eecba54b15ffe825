"""What bands are tested on: classes, or measured values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError, warn
from dbs.evaluation.labelled import Labelled, draw, gather
from dbs.evaluation.scoring import Judge, classify, regress
from dbs.evaluation.splits import Protocol, Split
from dbs.execution import Executor
from dbs.guides.gathering import Lesson, check_values
from dbs.guides.interface import Examples
from dbs.io.truth import LABELS, VALUES
from dbs.scene.band_lists import format_bands
from dbs.scene.scene import Scene
from dbs.statistics.pooled import Statistics


class Exam(NamedTuple):
    pixels: Labelled
    splits: list[Split]
    dimension: str  #: of the results, with an entry per judge
    judges: dict[str, Judge]
    #: All that a guided method may know, from a split's training pixels.
    lesson: Callable[[Array], Lesson]
    facts: dict[str, Any]  #: attributes of the results


@dataclass(frozen=True)
class Examiner:
    """Reads the truth, and sets an exam in the bands of `numbers`."""

    executor: Executor
    scene: Scene
    statistics: Statistics
    protocol: Protocol
    numbers: Array

    def classes(self, labels: Any, column: Any, models: dict[str, Any]) -> Exam:
        pixels, names = self.labelled(labels, column)
        splits = self.splits(pixels, pixels.answers)
        _warn_of_untested(pixels.answers, names, splits)
        judges: dict[str, Judge] = {name: partial(classify, each) for name, each in models.items()}
        lesson = partial(self._lesson, LABELS, list(names.values()), pixels)
        facts = {"classes": len(np.unique(pixels.answers))}
        return Exam(pixels, splits, "classifier", judges, lesson, facts)

    def values(self, values: Any, column: Any) -> Exam:
        pixels, names = self._read(values, VALUES, column)
        check_values(pixels.answers, names)
        # Stratified by which values a pixel has, so that a rare one both trains and is tested.
        strata = np.unique(np.isfinite(pixels.answers), axis=0, return_inverse=True)[1].ravel()
        judges: dict[str, Judge] = {n: partial(regress, n, at) for at, n in enumerate(names)}
        lesson = partial(self._lesson, VALUES, names, pixels)
        return Exam(pixels, self.splits(pixels, strata), "value", judges, lesson, {})

    def labelled(self, labels: Any, column: Any) -> tuple[Labelled, dict[int, str]]:
        """With the name of each class. Numbered classes keep their numbers, for `class_weight`."""
        pixels, names = self._read(labels, LABELS, column)
        if (found := int((np.bincount(pixels.answers) > 1).sum())) < 2:
            raise InputError(
                f"The scene's valid pixels have {found} classes of two pixels or more, and two are "
                "needed; labels are names or numbers above 0, on the scene's grid or georeferenced."
            )
        is_numbered = all(name.isdecimal() and name == str(int(name[:18])) for name in names)
        codes = list(map(int, names)) if is_numbered else list(range(len(names)))
        pixels = pixels._replace(answers=np.array(codes)[pixels.answers])
        return pixels, dict(zip(codes, names, strict=True))

    def splits(self, pixels: Labelled, strata: Array) -> list[Split]:
        return [
            self.protocol.draw(strata, pixels.places, repeat, groups=pixels.groups)
            for repeat in range(self.protocol.repeats)
        ]

    def usable_spectra(self, pixels: Labelled, which: Array) -> Array:
        return pixels.spectra[which][:, np.isin(pixels.numbers, self.statistics.bands.numbers)]

    def _read(self, truth: Any, kind: str, column: Any) -> tuple[Labelled, list[str]]:
        most, seed = self.protocol.max_pixels, self.protocol.seed
        samples = draw(self.executor, self.scene, truth, kind, column, most, seed)
        pixels = gather(self.executor, self.scene, samples, self.statistics, self.numbers)
        return pixels, samples.names

    def _lesson(self, kind: str, names: list[str], pixels: Labelled, train: Array) -> Lesson:
        spectra = self.usable_spectra(pixels, train)
        return Lesson(kind, names, Examples(spectra, pixels.answers[train], pixels.groups[train]))


def _warn_of_untested(classes: Array, names: dict[int, str], splits: list[Split]) -> None:
    tested = np.concatenate([classes[split.test] for split in splits])
    if untested := np.setdiff1d(classes, tested).tolist():
        is_numbered = all(names[code] == str(code) for code in untested)
        listed = (
            format_bands(untested) if is_numbered else ", ".join(map(names.__getitem__, untested))
        )
        warn(
            f"No split tests these classes, so they count in no score: {listed}. "
            "Each has one pixel or polygon, or lies within the blocks that train."
        )
