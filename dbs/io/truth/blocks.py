"""Keeping a draw of truth to about as many of a file's blocks as `sample=` reads.

More blocks are read only until each class has 30 samples and 5 polygons or regions, and values have
100 samples and 20 polygons or regions, or all that there are.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dbs.io.truth.samples import LEAST_PER_CLASS, Drawn, ranks_within
from dbs.scene.scene import Scene
from dbs.scene.tiles import Window

# However few blocks are asked for, each class keeps this many polygons or regions...
_LEAST_GROUPS = 5
# ...and values keep this many samples, of this many polygons or regions.
_LEAST_VALUES, _LEAST_VALUE_GROUPS = 100, 20


class BlockSample(NamedTuple):
    grid: tuple[list[range], list[range]]  #: the rows and the columns of the file's blocks
    drawn: list[Window]  #: the blocks that the scan reads

    def numbers_at(self, rows: NDArray, columns: NDArray) -> NDArray:
        """The number of the block that holds each pixel."""
        down, across = (
            np.searchsorted([span.stop for span in spans], at, "right")
            for spans, at in zip(self.grid, (rows, columns), strict=True)
        )
        return down * len(self.grid[1]) + across


def draw_in_blocks(
    draw: Callable[[da.Array | None], Drawn], scene: Scene, blocks: BlockSample | None
) -> Drawn:
    """From as many blocks as the scan reads, its own first, and more where a class has too little.

    `draw` takes a mask. A first draw shows where the truth is.
    """
    everywhere = draw(scene.mask)
    if blocks is None or not len(everywhere.pixels):
        return everywhere
    numbers = blocks.numbers_at(*np.divmod(everywhere.pixels, scene.shape[1]))

    def draw_within(chosen: NDArray) -> Drawn:
        if np.isin(numbers, chosen).all():
            return everywhere
        holds = partial(_holds, blocks._replace(drawn=[]), chosen)
        mask = da.map_blocks(holds, chunks=scene.values.chunks[1:], meta=np.empty((0, 0), bool))
        return draw(mask if scene.mask is None else mask & scene.mask)

    scanned = blocks.numbers_at(*np.transpose([window.corner for window in blocks.drawn]))
    holding = pd.unique(numbers)  # In key order, so a block with more truth tends to be earlier.
    ranked = holding[np.argsort(~np.isin(holding, scanned), kind="stable")]
    drawn = draw_within(chosen := ranked[: len(scanned)])
    ranks = pd.Index(ranked).get_indexer(pd.Index(numbers))
    others = np.argsort(ranks, kind="stable")[(ranks < len(scanned)).sum() :]
    offered = Drawn(*map(np.concatenate, zip(drawn, everywhere.take(others), strict=True)))
    needed = others[_is_needed(offered)[len(drawn.pixels) :]]
    return draw_within(np.union1d(chosen, numbers[needed])) if len(needed) else drawn


def _is_needed(drawn: Drawn) -> NDArray:
    """The first few samples of each class, and the first of its first few groups."""
    classes, samples, groups = np.zeros(len(drawn.pixels)), _LEAST_VALUES, _LEAST_VALUE_GROUPS
    if drawn.classes is not None:
        classes, samples, groups = drawn.classes, LEAST_PER_CLASS, _LEAST_GROUPS
    is_needed = ranks_within(classes) < samples
    firsts = np.flatnonzero(ranks_within(drawn.groups) == 0)
    is_needed[firsts[ranks_within(classes[firsts]) < groups]] = True
    return is_needed


def _holds(blocks: BlockSample, chosen: NDArray, block_info: Any = None) -> NDArray:
    rows, columns = (np.arange(*span) for span in block_info[None]["array-location"])
    return np.isin(blocks.numbers_at(rows[:, None], columns), chosen)
