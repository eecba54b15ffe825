"""The pixels of a scene whose answer is known, and their splits into training and test pixels."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from dbs.errors import InputError, check_choice, check_integer, check_number
from dbs.execution.executors import Executor
from dbs.io.truth.drawing import draw_truth
from dbs.io.truth.samples import Samples
from dbs.scene.scene import Scene
from dbs.statistics.pooled import Statistics
from dbs.statistics.rereading import read_pixels

_BLOCKS_PER_SIDE = 12
_SMALLEST_BLOCK = 8
# Test pixels this near a training pixel, across a block's edge, are dropped.
_GAP = 2


class Labelled(NamedTuple):
    """In the order of the samples."""

    spectra: NDArray  #: (pixel, band), on the scale on which the usable bands span [0, 1]
    numbers: NDArray  #: the source's number of each band
    answers: NDArray  #: a class per pixel, or (pixel, value)
    places: NDArray  #: (pixel, 2): row and column
    groups: NDArray  #: shared by the pixels of one polygon


class OfWholeScene(NamedTuple):
    """Truth that belongs to the scene from which these rows and columns were cut."""

    truth: Any
    whole: Scene
    rows: range
    columns: range


def draw(
    executor: Executor, scene: Scene, truth: Any, kind: str, column: Any, most: int, seed: int
) -> Samples:
    if not isinstance(truth, OfWholeScene):
        return draw_truth(executor, scene, truth, kind, column, most, seed)
    truth, whole, rows, columns = truth
    y, x = (
        da.arange(spans[-1].stop, chunks=(tuple(map(len, spans)),)) for spans in whole.tile_spans
    )
    mask = (
        ((y >= rows.start) & (y < rows.stop))[:, None] & (x >= columns.start) & (x < columns.stop)
    )
    whole = replace(whole, mask=mask if whole.mask is None else mask & whole.mask)
    samples = draw_truth(executor, whole, truth, kind, column, most, seed)
    return samples._replace(places=samples.places - (rows.start, columns.start))


def labelled_pixels(
    executor: Executor, scene: Scene, samples: Samples, statistics: Statistics, numbers: NDArray
) -> Labelled:
    """The samples that are valid, in these bands."""
    (scan,) = statistics.per_scene
    scene = scene.take(
        np.flatnonzero(np.isin(scene.bands.numbers, [*numbers, *scan.scene.bands.numbers]))
    )
    physical = read_pixels(executor, scan, scene, samples.places)
    wanted = np.flatnonzero(np.isin(scene.bands.numbers, numbers))
    scene, physical = scene.take(wanted), physical[:, wanted]
    present = np.isfinite(physical)
    valid = present[:, np.isin(scene.bands.numbers, statistics.bands.numbers)].all(axis=1)
    if (gaps := (~present[valid]).sum(axis=0)).any():
        raise InputError(
            f"Band {scene.bands.numbers[gaps.argmax()]} has no value at {gaps.max()} of the "
            f"{valid.sum()} labelled pixels, so a selection with it cannot be classified."
        )
    known = (column[valid] for column in (samples.answers, samples.places, samples.groups))
    return Labelled(statistics.scaled(physical[valid]), scene.bands.numbers, *known)


class Split(NamedTuple):
    train: NDArray
    test: NDArray

    def within(self, pixels: NDArray) -> "Split":
        """From a split of just these pixels to one of all."""
        return Split(pixels[self.train], pixels[self.test])


@dataclass(frozen=True)
class Protocol:
    split: str = "random"
    train: float = 0.2
    repeats: int = 5
    block: int | None = None
    max_pixels: int = 20_000
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("split", self.split, ("random", "blocks"))
        check_number("train", self.train)
        if self.train >= 1:
            raise InputError(f"train is a share, such as 0.9, and cannot be {self.train!r}.")
        for name, least in (("repeats", 1), ("max_pixels", 4), ("seed", 0)):
            check_integer(name, getattr(self, name), least)
        if self.block is not None:
            check_integer("block", self.block, 1)
            if self.split != "blocks":
                raise InputError("block is the side of a block, and needs the split 'blocks'.")

    def draw(
        self,
        classes: NDArray,
        places: NDArray,
        repeat: int,
        train: float | None = None,
        groups: NDArray | None = None,
    ) -> Split:
        """Pixels that share a number in `groups` are never on both sides."""
        random, share = np.random.default_rng([self.seed, repeat]), train or self.train
        leaders = np.arange(len(classes)) if groups is None else _leaders(groups)
        if self.split == "random":
            split = _stratified(classes, leaders, share, random)
        else:
            side = self.block or _usual_block(places)
            split = _by_blocks(classes, places, places[leaders] // side, share, random)
        if not len(split.test):
            raise InputError(
                "No labelled pixel is left to test on; lower train, "
                "use smaller blocks, or give more polygons."
            )
        return split


def _leaders(groups: NDArray) -> NDArray:
    """Per pixel, the first of its group, whose side it takes."""
    _, firsts, numbers = np.unique(groups, return_index=True, return_inverse=True)
    return firsts[numbers]


def _stratified(
    classes: NDArray, leaders: NDArray, share: float, random: np.random.Generator
) -> Split:
    """Every class trains on at least one group and, if it has two, is tested on at least one."""
    is_training = np.zeros(len(classes), bool)
    for label in np.unique(classes):
        members = random.permutation(np.unique(leaders[classes == label]))
        is_training[members[: max(1, min(round(share * len(members)), len(members) - 1))]] = True
    return Split(np.flatnonzero(is_training[leaders]), np.flatnonzero(~is_training[leaders]))


def _by_blocks(
    classes: NDArray, places: NDArray, cells: NDArray, share: float, random: np.random.Generator
) -> Split:
    """Whole blocks train: one per class, and then others until the share is reached."""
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


def _usual_block(places: NDArray) -> int:
    area = np.prod(np.ptp(places, axis=0) + 1.0)
    return max(_SMALLEST_BLOCK, round(np.sqrt(area) / _BLOCKS_PER_SIDE))
