"""How an evaluation splits its pixels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, check_choice, check_integer, check_number
from dbs.guides.splits import Split, draw_block_split, draw_split

_BLOCKS_PER_SIDE = 12
_SMALLEST_BLOCK = 8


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
        groups = np.arange(len(classes)) if groups is None else groups
        if self.split == "random":
            split = draw_split(classes, groups, share, random)
        else:
            side = self.block or _usual_block(places)
            split = draw_block_split(classes, groups, places, side, share, random)
        if not len(split.test):
            raise InputError(
                "No labelled pixel is left to test on; lower train, "
                "use smaller blocks, or give more polygons or groups."
            )
        return split


def _usual_block(places: NDArray) -> int:
    area = np.prod(np.ptp(places, axis=0) + 1.0)
    return max(_SMALLEST_BLOCK, round(np.sqrt(area) / _BLOCKS_PER_SIDE))
