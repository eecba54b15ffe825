"""Which samples a cross-validation holds out together, and what its score must be read with."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dbs.errors import some_of, warn
from dbs.guides.labelled import MOST_NAMES, LabelledSpectra, Scale
from dbs.guides.splits import FOLDS
from dbs.io.truth.samples import PIXELS, REGIONS, numbered_rows
from dbs.scene.scene import Scene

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


class Holdout(NamedTuple):
    """What a cross-validation holds out whole, and what its score must be read with."""

    unit: str
    caveat: str | None = None
    keeps_groups: bool = True  #: not where they are too few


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
        listed = some_of(untested, MOST_NAMES)
        caveats.append(f"These {kinds} have too few {units} to be tested: {listed}.")
    return Holdout(grouping, " ".join(caveats) or None)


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
