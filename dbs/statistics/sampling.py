"""Seeded draws of blocks and pixels. They go by position, so tiles and workers change nothing."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.scene.scene import Scene
from dbs.scene.source import reads_of
from dbs.scene.tiles import Window, cells_meeting, random_keys, spans, spans_of

# Small blocks are drawn several together, as a patch needs some room.
_LEAST_BLOCK_SIDE = 32
# A larger "block" is a whole image in one strip, of which a part can be read.
_MOST_BLOCK_PIXELS = 2**20
_SAMPLED_PIXELS = 512


class PixelSample(NamedTuple):
    """A few valid pixels, each as likely as any other, in the order of their random keys."""

    keys: NDArray
    places: NDArray  #: (pixel, 2): row and column
    spectra: NDArray  #: (pixel, band), as stored

    @classmethod
    def among(cls, places: NDArray, spectra: NDArray, width: int, seed: int) -> "PixelSample":
        keys = random_keys(places[:, 0] * width + places[:, 1], seed)
        return cls(keys, places, spectra)._thinned()

    @classmethod
    def merge(cls, samples: Sequence["PixelSample"]) -> "PixelSample":
        return cls(*map(np.concatenate, zip(*samples, strict=True)))._thinned()

    def _thinned(self) -> "PixelSample":
        kept = np.arange(len(self.keys))
        if len(kept) > _SAMPLED_PIXELS:
            kept = np.argpartition(self.keys, _SAMPLED_PIXELS)[:_SAMPLED_PIXELS]
        kept = kept[np.argsort(self.keys[kept])]
        return PixelSample(self.keys[kept], self.places[kept], self.spectra[kept])


def one_per_stratum(candidates: NDArray, wanted: int, seed: Any) -> NDArray:
    """One from each of `wanted` equal stretches; all, if there are no more."""
    count = min(wanted, len(candidates))
    edges = np.arange(count + 1) * len(candidates) // count
    return candidates[np.random.default_rng(seed).integers(edges[:-1], edges[1:])]


def on_lattice(window: Window, stride: int, seed: int) -> NDArray:
    """(y, x): every `stride`-th pixel of each row, starting at a place drawn for that row."""
    starts = (random_keys(np.array(window.rows), seed) % np.uint64(stride)).astype(np.int64)
    return np.arange(window.columns.start, window.columns.stop) % stride == starts[:, None]


def draw_blocks(scene: Scene, share: float | None, seed: int) -> list[Window] | None:
    """This share of the blocks in which the scene is stored, evenly spread; None for all."""
    if share is None:
        return None
    rows, columns = block_spans(scene)
    count = len(rows) * len(columns)
    if (wanted := math.ceil(share * count - 1e-9)) >= count:
        return None
    drawn = one_per_stratum(np.arange(count), max(1, wanted), seed)
    return [Window(rows[at // len(columns)], columns[at % len(columns)]) for at in drawn]


def cut_to_tiles(scene: Scene, blocks: list[Window] | None) -> list[Window] | None:
    """Sampled blocks as windows for `map_tiles`, none of which is larger than a tile."""
    if blocks is None:
        return None
    rows, columns = scene.tile_spans
    return [
        block.intersection(Window(rows[i], columns[j]))
        for block in blocks
        for i, j in cells_meeting((rows, columns), block)
    ]


def area_holding(scene: Scene, blocks: list[Window] | None, place: Sequence[int]) -> Window:
    """The sampled block in which a (row, column) lies; without a sample, the whole scene."""
    return next(area for area in blocks or [scene.window] if area.holds(*place))


def block_spans(scene: Scene) -> tuple[list[range], list[range]]:
    """An array that dbs did not open shows no blocks but its chunks."""
    if (reads := reads_of(scene.original)) is None:
        return spans_of(scene.original.chunks[1]), spans_of(scene.original.chunks[2])
    block = reads.source.block
    if math.prod(block) > _MOST_BLOCK_PIXELS:
        block = 1, block[1]
    rows, columns = (
        [
            range(span.start - start, span.stop - start)
            for span in spans(range(start, start + size), side * -(-_LEAST_BLOCK_SIDE // side))
        ]
        for start, size, side in zip(reads.corner, scene.shape, block, strict=True)
    )
    return rows, columns
