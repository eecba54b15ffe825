"""Regions of an image: pixels of one answer that are connected by their sides.

Each tile finds its own, and merging joins them across the seams. Only the seams whose other side
is still to come are held, so memory goes with an image's outline and not with its area.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.io.truth.samples import Drawn, components
from dbs.scene.tiles import Window


class Seams(NamedTuple):
    """Pixels' sides that face another tile."""

    sides: NDArray  #: a number that the two pixels at a side share
    answers: NDArray  #: (side, value)
    regions: NDArray


def find_regions(
    image: NDArray, wanted: NDArray, window: Window, shape: tuple[int, int]
) -> tuple[NDArray, Seams]:
    """The regions of the `wanted` flat positions in a (value, y, x) tile that has no NaN."""
    height, width = window.shape
    continues = np.zeros((height, width), bool)
    continues[:, 1:] = (image[:, :, 1:] == image[:, :, :-1]).all(axis=0)
    runs = np.cumsum(~continues).reshape(height, width) - 1
    # Two runs are linked once, where the later of them starts.
    links = (image[:, 1:] == image[:, :-1]).all(axis=0) & ~(continues[1:] & continues[:-1])
    of_run = components(runs[:-1][links], runs[1:][links], runs[-1, -1] + 1)

    def in_scene(positions: NDArray) -> NDArray:
        rows, columns = np.divmod(positions, width)
        return (window.rows.start + rows) * shape[1] + window.columns.start + columns

    def regions_at(positions: NDArray) -> NDArray:
        # A tile has no more regions than pixels, so no other tile uses these numbers.
        return in_scene(of_run[runs.ravel()[positions]].astype(np.int64))

    top, left = np.arange(width), np.arange(height) * width
    bottom, right = top + left[-1], left + top[-1]
    # A side is numbered by the pixel below it, or to its right.
    edges = [
        (top, 2 * in_scene(top), window.rows.start > 0),
        (bottom, 2 * (in_scene(bottom) + shape[1]), window.rows.stop < shape[0]),
        (left, 2 * in_scene(left) + 1, window.columns.start > 0),
        (right, 2 * in_scene(right) + 3, window.columns.stop < shape[1]),
    ]
    positions, sides, _ = zip(*edges, strict=True)
    is_seam = np.repeat([faces_tile for *_, faces_tile in edges], list(map(len, sides)))
    at = np.concatenate(positions)[is_seam]
    answers = image[:, *np.divmod(at, width)].T
    return regions_at(wanted), Seams(np.concatenate(sides)[is_seam], answers, regions_at(at))


def join_regions(drawn: Drawn, parts: list[Seams]) -> tuple[Drawn, Seams]:
    """With one number for the regions that meet at a seam, and the seams that remain."""
    sides, answers, regions = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(sides, kind="stable")
    pairs = np.flatnonzero(np.diff(sides[order]) == 0)
    first, second = order[pairs], order[pairs + 1]
    is_same = (answers[first] == answers[second]).all(axis=1)
    numbers, nodes = np.unique(np.r_[regions, drawn.groups], return_inverse=True)
    whole = components(nodes[first[is_same]], nodes[second[is_same]], len(numbers))
    renumbered = numbers[np.unique(whole, return_index=True)[1]][whole[nodes]]
    rest = np.delete(np.arange(len(sides)), np.r_[first, second])
    return (
        drawn._replace(groups=renumbered[len(sides) :]),
        Seams(sides[rest], answers[rest], renumbered[rest]),
    )
