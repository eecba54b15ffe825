"""From samples of the truth to their spectra, and which of those must be held out together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dbs.errors import InputError, some_of, warn
from dbs.execution.executors import Executor
from dbs.guides.splits import FOLDS, Split, draw_folds
from dbs.io.truth.samples import PIXELS, REGIONS, Samples, numbered_rows
from dbs.scene.scene import Scene
from dbs.statistics.pooled import Statistics
from dbs.statistics.rereading import read_pixels
from dbs.statistics.scan import SceneStatistics

_LEAST_MEASURED, _MOST_NAMES = 5, 8
# Fewer may all score alike by chance, and then the error says nothing.
_ENOUGH_GROUPS = 10
# A class that lies mostly in one region would be tested with next to nothing to train on.
_LARGEST_REGION = 0.8
# Among a row's nearest spectra, a jump in distance by this factor sets its replicates apart.
_REPLICATE_GAP, _MOST_REPLICATES, _ROWS_SEARCHED = 5, 30, 200
_REPEATED_BY_CHANCE = 0.15
# Values are alike within this many deviations. So many pixels must lie beside another group.
_ALIKE, _LEAST_APART, _PIXELS_SEARCHED = 0.3, 0.2, 2000

_NEIGHBOURS_LEAK = "Neighbouring pixels are alike, so expect less on other ground."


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


class Holdout(NamedTuple):
    """What a cross-validation holds out whole, and what its score must be read with."""

    unit: str
    caveat: str | None = None
    keeps_groups: bool = True  #: not where they are too few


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


def leak_in(labelled: LabelledSpectra, grouping: str, scene: Scene) -> str | None:
    """The caveat, if samples that are not held out together give each other's answers away."""
    if grouping not in (PIXELS, REGIONS):
        return None
    if not scene.is_table:
        return _NEIGHBOURS_LEAK if _neighbours_leak(labelled) else None
    is_grouped = len(np.unique(labelled.groups)) < len(labelled.groups)
    return None if is_grouped else _warn_of_replicates(labelled.spectra, labelled.answers)


def _warn_of_replicates(spectra: NDArray, answers: NDArray) -> str | None:
    """For a table's rows that have no groups. Gives the caveat, if they seem to need them."""
    if len(spectra) < 2 * FOLDS:
        return None
    rows = np.arange(len(spectra))[:: -(-len(spectra) // _ROWS_SEARCHED)]
    centred = spectra - spectra.mean(axis=0)
    # Not by scikit-learn, whose import would slow every selection by over half a second.
    squares = np.einsum("ij,ij->i", centred, centred)
    distances = np.sqrt((squares[rows, None] + squares - 2 * centred[rows] @ centred.T).clip(0))
    distances[np.arange(len(rows)), rows] = np.inf
    nearest = np.sort(distances)[:, : min(_MOST_REPLICATES, len(spectra) // FOLDS) + 1]
    has_twin = (nearest[:, 1:] > _REPLICATE_GAP * nearest[:, :-1]).any(axis=1)
    if answers.ndim == 2:
        sizes = np.bincount(kinds := numbered_rows(answers))
        if np.square(sizes / sizes.sum()).sum() < _REPEATED_BY_CHANCE:
            has_twin |= kinds[rows] == kinds[distances.argmin(axis=1)]
    if has_twin.mean() <= 0.5:
        return None
    caveat = (
        "Most rows look like replicates. If they are scans of one sample, the score is too high."
    )
    warn(f"{caveat} Name the column that tells the samples apart with `groups=`.")
    return caveat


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
            f"{some_of(lost, _MOST_NAMES)}. If that fill is data, give `screen=False`."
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


def _neighbours_leak(labelled: LabelledSpectra) -> bool:
    """Whether a pixel's nearest, though of another group, mostly gives its answer away.

    So it does in a smooth map of values, and among points that were taken in clusters.
    """
    pixels = np.arange(len(labelled.groups))[:: -(-len(labelled.groups) // _PIXELS_SEARCHED)]
    nearest = KDTree(labelled.places).query(labelled.places[pixels], [2])[1].ravel()
    is_apart = labelled.groups[pixels] != labelled.groups[nearest]
    if is_apart.sum() < max(_ENOUGH_GROUPS, _LEAST_APART * len(pixels)):
        return False
    answers = labelled.answers
    answers = answers[:, None] if answers.ndim == 1 else Scale.of(answers)(answers)

    def alike(others: NDArray) -> float:
        return float((np.abs(answers[pixels[is_apart]] - answers[others]) < _ALIKE).mean())

    by_chance = alike(np.argsort(labelled.keys)[: is_apart.sum()])
    return alike(nearest[is_apart]) > (np.isfinite(answers).mean() + by_chance) / 2


def choose_holdout(labelled: LabelledSpectra, grouping: str, names: Sequence[str]) -> Holdout:
    """Whole groups if there are enough of them, and otherwise single pixels."""
    groups, answers = labelled.groups, labelled.answers
    if is_classes := answers.ndim == 1:
        members = {label: answers == label for label in np.unique(answers)}
    else:
        members = dict(enumerate(np.isfinite(answers).T))
    sizes = {at: np.unique(groups[each], return_counts=True)[1] for at, each in members.items()}
    count = len(np.unique(groups))
    if grouping == REGIONS and (
        count == len(groups)
        or any(each.max() > _LARGEST_REGION * each.sum() for each in sizes.values())
    ):
        caveat = f"The truth has too few separate regions to hold any out. {_NEIGHBOURS_LEAK}"
        return Holdout(PIXELS, caveat, keeps_groups=False)
    untested = [names[label] for label, each in sizes.items() if len(each) == 1]
    if grouping != PIXELS and 2 * len(untested) >= len(sizes):
        caveat = f"There are too few {grouping} to hold any out, so the score is too high."
        more = f"{grouping} of each {'class' if is_classes else 'value'}"
        warn(f"{caveat} Two or more {more} give a fair one.")
        return Holdout(PIXELS, caveat, keeps_groups=False)
    units = "samples" if grouping == PIXELS else grouping
    kinds = "classes" if is_classes else "values"
    caveats = []
    if count < _ENOUGH_GROUPS:
        caveats.append(f"With only {count} {units}, the score is rough.")
    elif any(1 < len(each) < FOLDS for each in sizes.values()):
        caveats.append(f"With so few {units} of some {kinds}, the score is rough.")
    if untested:
        listed = some_of(untested, _MOST_NAMES)
        caveats.append(f"These {kinds} have too few {units} to be tested: {listed}.")
    return Holdout(grouping, " ".join(caveats) or None)
