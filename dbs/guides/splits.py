"""Splits of labelled pixels into training and test: stratified by class, with every group whole."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

FOLDS = 5
# Test pixels this near a training pixel, across a block's edge, are dropped.
_GAP = 2
_UNDECIDED = -1


class Split(NamedTuple):
    train: NDArray
    test: NDArray

    def within(self, pixels: NDArray) -> "Split":
        """From a split of just these pixels to one of all."""
        return Split(pixels[self.train], pixels[self.test])


def draw_split(
    classes: NDArray, groups: NDArray, share: float, random: np.random.Generator
) -> Split:
    """This share of each class's groups trains: at least one and, if it has two, not all."""
    leaders = _leaders(groups)
    trains = np.full(len(groups), _UNDECIDED)
    for members, _ in _groups_per_class(classes, leaders, random):
        wanted = max(1, min(round(share * len(members)), len(members) - 1))
        lacking = wanted - np.count_nonzero(trains[members] == 1)
        undecided = members[trains[members] == _UNDECIDED]
        trains[undecided] = np.arange(len(undecided)) < lacking
    return Split(np.flatnonzero(trains[leaders]), np.flatnonzero(trains[leaders] == 0))


def draw_folds(classes: NDArray, groups: NDArray, seed: int, count: int = FOLDS) -> list[Split]:
    """Up to `count` splits, which test each pixel once, unless its class then has none to train."""
    leaders = _leaders(groups)
    folds, totals = np.full(len(groups), _UNDECIDED), [0] * count
    for members, sizes in _groups_per_class(classes, leaders, np.random.default_rng(seed)):
        is_new = folds[members] == _UNDECIDED
        held = np.bincount(folds[members[~is_new]], sizes[~is_new], count).tolist()
        # The largest first, each to the fold that has least of this class, and then of all.
        order = np.argsort(-sizes[is_new], kind="stable")
        for member, size in zip(members[is_new][order], sizes[is_new][order].tolist(), strict=True):
            folds[member] = fold = min(zip(held, totals, range(count), strict=True))[2]
            held[fold] += size
            totals[fold] += size
    splits = []
    for fold in range(count):
        is_held = folds[leaders] == fold
        is_testable = is_held & np.isin(classes, classes[~is_held])
        splits.append(Split(np.flatnonzero(~is_held), np.flatnonzero(is_testable)))
    return [split for split in splits if len(split.test)]


def draw_block_split(
    classes: NDArray,
    groups: NDArray,
    places: NDArray,
    side: int,
    share: float,
    random: np.random.Generator,
) -> Split:
    """Whole squares train: one per class, and then others until the share is reached."""
    cells = places[_leaders(groups)] // side
    blocks = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    blocks = random.permutation(blocks.max() + 1)[blocks]
    is_taken = np.zeros(blocks.max() + 1, bool)
    for label in np.unique(classes):
        if not is_taken[class_blocks := blocks[classes == label]].any():
            is_taken[class_blocks.min()] = True
    sizes = np.bincount(blocks)
    free = np.flatnonzero(~is_taken)[:-1]
    halfway_through = sizes[is_taken].sum() + sizes[free].cumsum() - sizes[free] / 2
    is_taken[free] = halfway_through <= share * len(blocks)
    train, rest = np.flatnonzero(is_taken[blocks]), np.flatnonzero(~is_taken[blocks])
    distance = KDTree(places[train]).query(places[rest], p=np.inf)[0]
    return Split(train, rest[distance > _GAP])


def _leaders(groups: NDArray) -> NDArray:
    """Per pixel, the first of its group, whose side it takes."""
    _, firsts, numbers = np.unique(groups, return_index=True, return_inverse=True)
    return firsts[numbers]


def _groups_per_class(
    classes: NDArray, leaders: NDArray, random: np.random.Generator
) -> list[tuple[NDArray, NDArray]]:
    """Each class's groups in random order, with their sizes.

    A group may hold several classes, so the class with the fewest groups comes first.
    """
    shuffled = []
    for label in np.unique(classes):
        members, sizes = np.unique(leaders[classes == label], return_counts=True)
        order = random.permutation(len(members))
        shuffled.append((members[order], sizes[order]))
    return sorted(shuffled, key=lambda each: len(each[0]))
