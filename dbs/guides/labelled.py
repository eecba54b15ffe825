"""From samples of the truth to their spectra."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, some_of, warn
from dbs.execution.executors import Executor
from dbs.guides.splits import FOLDS, Split, draw_folds
from dbs.io.truth.samples import Samples
from dbs.scene.scene import Scene
from dbs.statistics.pooled import Statistics
from dbs.statistics.rereading import read_pixels
from dbs.statistics.scan import SceneStatistics

_LEAST_MEASURED = 5
#: Of classes or values, in one message.
MOST_NAMES = 8


class LabelledSpectra(NamedTuple):
    """Pixels whose answer is known. A search takes them in the order of their random keys."""

    spectra: NDArray  #: (pixel, band), in physical units or on any common scale
    answers: NDArray  #: a class per pixel; or (pixel, value), NaN where not measured
    groups: NDArray  #: pixels that share a number stay together in every split
    keys: NDArray
    places: NDArray  #: (pixel, 2): row and column

    def take(self, positions: NDArray | slice) -> "LabelledSpectra":
        return LabelledSpectra(*(column[positions] for column in self))

    def in_random_order(self) -> "LabelledSpectra":
        return self.take(np.argsort(self.keys, kind="stable"))

    def ungrouped(self) -> "LabelledSpectra":
        return self._replace(groups=np.arange(len(self.groups)))

    @property
    def classes(self) -> NDArray:
        """Measurements all count as one class."""
        return self.answers if self.answers.ndim == 1 else np.zeros(len(self.answers), int)

    def folds(self, seed: int, count: int = FOLDS) -> list[Split]:
        return draw_folds(self.classes, self.groups, seed, count)


class Scale(NamedTuple):
    """Standardises the columns of a table. One that is constant becomes zero."""

    mean: NDArray
    deviation: NDArray

    @classmethod
    def of(cls, table: NDArray) -> "Scale":
        """From each column's known entries."""
        is_known: Any = np.isfinite(table)
        counts = np.maximum(np.count_nonzero(is_known, axis=0), 1)
        is_known = is_known.all().item() or is_known  # Sums without a mask are far quicker.
        mean = table.sum(axis=0, dtype=float, where=is_known) / counts
        centred = np.subtract(table, mean, out=np.zeros(table.shape), where=is_known)
        deviation = np.sqrt(np.einsum("ij,ij->j", centred, centred) / counts)
        return cls(mean, np.where(deviation > 0, deviation, 1))

    def __call__(self, table: NDArray) -> NDArray:
        centred = table - self.mean
        return np.divide(centred, self.deviation, out=centred)

    def undo(self, table: NDArray) -> NDArray:
        return table * self.deviation + self.mean


def read_labelled(
    executor: Executor,
    statistics: Statistics,
    scan: SceneStatistics,
    scene: Scene,
    samples: Samples,
) -> LabelledSpectra:
    """The samples that count, in physical units. `scene` has the scan's bands, and perhaps more."""
    spectra, is_extreme = read_pixels(executor, scan, scene, samples.places)
    usable = spectra[:, np.isin(scene.bands.numbers, statistics.bands.numbers)]
    counts = np.isfinite(usable).all(axis=1) & (
        ~is_extreme | _explains(samples.answers, is_extreme)
    )
    labelled = LabelledSpectra(
        spectra, samples.answers, samples.groups, samples.keys, samples.places
    )
    return labelled.take(counts)


def _explains(answers: NDArray, is_extreme: NDArray) -> NDArray:
    """Whether a pixel's answer is reason enough for it to be saturated or far out."""
    if answers.ndim == 1:
        classes = np.unique(answers, return_inverse=True)[1]
        return (2 * np.bincount(classes, is_extreme) >= np.bincount(classes))[classes]
    usual = np.isfinite(answers) & ~is_extreme[:, None]
    low = answers.min(axis=0, where=usual, initial=np.inf)
    high = answers.max(axis=0, where=usual, initial=-np.inf)
    return ((answers < low) | (answers > high)).any(axis=1)


def check_labelled(answers: NDArray, names: Sequence[str]) -> None:
    """Refuse truth that can guide nothing, and name the classes of which no pixel is left."""
    if answers.ndim == 2:
        for name, values in zip(names, answers.T, strict=True):
            _check_measured(name, values[np.isfinite(values)])
        return
    sizes = np.bincount(answers, minlength=len(names))
    if lost := [name for name, size in zip(names, sizes, strict=True) if not size]:
        warn(
            "These classes lie only on nodata or fill, and take no part: "
            f"{some_of(lost, MOST_NAMES)}. If that fill is data, give `screen=False`."
        )
    if (count := int((sizes > 1).sum())) < 2:
        raise InputError(
            f"The scene's valid pixels have {count} classes of two pixels or more, and two are "
            "needed. In an image, 0 is unlabelled; for measured numbers, give `values=`."
        )


def _check_measured(name: str, values: NDArray) -> None:
    if len(values) < _LEAST_MEASURED:
        raise InputError(
            f"{name!r} is measured at {len(values)} valid pixels, and {_LEAST_MEASURED} are needed."
        )
    if not np.ptp(values):
        raise InputError(f"{name!r} is {values[0]:g} everywhere, so no band can predict it.")
