"""The sampled rows I and columns J: their draw, their blocks, and the graph that reads Y on them.

t-CUR needs a tensor only on these lines, so a whole scene's state is kept only there, in blocks.
In a patch of the default size they cover most pixels, and one block holds it all (`as_one_block`).

One line is drawn from each of equal stretches, among those with at least a quarter as many valid
pixels as the fullest. The state takes up to 14 · 32·(height + width) · bands · 4 bytes by default.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from operator import getitem
from typing import Any, NamedTuple, Self

import numpy as np
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from dbs.execution.graph import Graph
from dbs.execution.map_tiles import map_tiles
from dbs.methods.thbscur.kernels import UNOBSERVED
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.scene.scene import Scene
from dbs.scene.tiles import COLUMNS, ROWS, Tile, Window
from dbs.statistics.pooled import Normaliser
from dbs.statistics.sampling import one_per_stratum

#: Values per array of a block's state. Fixed, so that the arithmetic is the same for any tiling.
BLOCK_VALUES = 2_000_000
# A line is drawn only if it has this share of the valid pixels of the fullest line.
_LEAST_FILL = 0.25


@dataclass(frozen=True, eq=False)
class LineBlock:
    """Some rows (or columns) over part of their length."""

    axis: int  #: ROWS or COLUMNS: what its lines are
    lines: NDArray
    span: range
    is_sampled: bool  #: whether its lines are I or J
    is_counted: bool  #: whether its pixels enter thresholds, history and band statistics
    has_state: bool = True  #: False for lines that are cut from the state of a whole patch


@dataclass(frozen=True, eq=False)
class SampledLines:
    shape: tuple[int, int]
    lines: tuple[NDArray, NDArray]  #: sampled rows and columns, rising
    blocks: tuple[LineBlock, ...]

    @classmethod
    def draw(
        cls,
        shape: tuple[int, int],
        band_count: int,
        parameters: SolverParameters,
        seed: int,
        valid_counts: tuple[NDArray, NDArray] | None = None,
        corner: tuple[int, int] = (0, 0),
    ) -> Self:
        """Draw lines by seed; given the valid pixels per row and column, among the full enough."""
        counts = valid_counts or (np.ones(shape[0]), np.ones(shape[1]))
        place = corner if any(corner) else ()  # Each patch has lines of its own.
        rows = _draw_lines(counts[ROWS], parameters.rows, (seed, ROWS, *place))
        columns = _draw_lines(counts[COLUMNS], parameters.columns, (seed, COLUMNS, *place))
        exact = parameters.thresholds == "exact"
        row_spans = _even_spans(shape[COLUMNS], band_count * len(rows))
        blocks = [
            LineBlock(ROWS, rows, span, is_sampled=True, is_counted=True) for span in row_spans
        ]
        blocks += [
            LineBlock(COLUMNS, columns, span, is_sampled=True, is_counted=not exact)
            for span in _even_spans(shape[ROWS], band_count * len(columns))
        ]
        if exact:
            others = np.setdiff1d(np.arange(shape[ROWS]), rows)
            blocks += [
                LineBlock(
                    ROWS, others[start : start + len(rows)], span, is_sampled=False, is_counted=True
                )
                for start in range(0, len(others), len(rows))
                for span in row_spans
            ]
        return cls(shape, (rows, columns), tuple(blocks))

    def as_one_block(self, band_count: int) -> Self:
        """If the rows and columns add up to more pixels than there are, keep each pixel once."""
        (height, width), (rows, columns) = self.shape, self.lines
        is_dense = len(rows) * width + len(columns) * height >= height * width
        if not is_dense or height * width * band_count > BLOCK_VALUES:
            return self
        blocks = (
            LineBlock(ROWS, np.arange(height), range(width), is_sampled=False, is_counted=True),
            LineBlock(ROWS, rows, range(width), is_sampled=True, is_counted=False, has_state=False),
            LineBlock(
                COLUMNS, columns, range(height), is_sampled=True, is_counted=False, has_state=False
            ),
        )
        return replace(self, blocks=blocks)

    @property
    def blocks_with_state(self) -> tuple[LineBlock, ...]:
        """The blocks that have state; they come first."""
        return tuple(block for block in self.blocks if block.has_state)

    def blocks_of(self, axis: int) -> list[int]:
        """The numbers of the blocks that make up the sampled rows, or the columns, in order."""
        return [n for n, block in enumerate(self.blocks) if block.is_sampled and block.axis == axis]

    def neighbourhood(self, block: LineBlock) -> tuple[NDArray, NDArray]:
        """The lines on which a block needs B, and each line's (previous, itself, next) among them.

        At the scene's edge a line is its own neighbour, which makes that difference zero.
        """
        around = np.clip(block.lines[:, None] + (-1, 0, 1), 0, self.shape[block.axis] - 1)
        needed, places = np.unique(around, return_inverse=True)
        return needed, places.reshape(around.shape)


def within(positions: NDArray, span: range) -> NDArray:
    """Those of the rising `positions` that lie in `span`, counted from its start."""
    first, last = np.searchsorted(positions, (span.start, span.stop))
    return positions[first:last] - span.start


def _draw_lines(valid_counts: NDArray, wanted: int, seed: tuple[int, ...]) -> NDArray:
    is_full = valid_counts >= _LEAST_FILL * valid_counts.max()
    # Kept if it serves, so that a few invalid pixels do not move every line.
    blind = one_per_stratum(np.arange(len(valid_counts)), wanted, seed)
    return blind if is_full[blind].all() else one_per_stratum(np.flatnonzero(is_full), wanted, seed)


def _even_spans(length: int, values_per_position: int) -> list[range]:
    count = min(length, -(-length * values_per_position // BLOCK_VALUES))
    return [range(a, b) for a, b in pairwise(n * length // count for n in range(count + 1))]


class BlockPiece(NamedTuple):
    """What one tile holds of one block."""

    first_line: int
    first_position: int
    values: NDArray
    mask: NDArray | None


def add_reading(graph: Graph, scene: Scene, sampled: SampledLines) -> list[TaskRef]:
    """Tasks that give each block's stored values. A tile that no line crosses is never read."""
    tiles = map_tiles(graph, partial(cut_pieces, sampled), scene.values, scene.mask, name="cut")
    pieces = defaultdict(list)
    for tile, spans in zip(tiles, product(*scene.tile_spans), strict=True):
        for number, block in enumerate(sampled.blocks):
            if _meets(block, Window(*spans)):
                pieces[number].append(graph.call(getitem, tile, number))
    return [graph.call(join_pieces, block, pieces[n]) for n, block in enumerate(sampled.blocks)]


def cut_pieces(sampled: SampledLines, tile: Tile) -> dict[int, BlockPiece]:
    """A tile's pieces, by the number of their block."""
    pieces, window = {}, tile.window
    for number, block in enumerate(sampled.blocks_with_state):
        if not _meets(block, window):
            continue
        across, along = window[block.axis], window[1 - block.axis]
        start, stop = max(block.span.start, along.start), min(block.span.stop, along.stop)
        lines, positions = (
            within(block.lines, across),
            slice(start - along.start, stop - along.start),
        )
        values, mask = tile.values, tile.mask
        if block.axis == COLUMNS:
            values, mask = values.mT, None if mask is None else mask.T
        pieces[number] = BlockPiece(
            first_line=int(np.searchsorted(block.lines, across.start)),
            first_position=start - block.span.start,
            values=values[:, lines, positions],
            mask=None if mask is None else mask[lines, positions],
        )
    return pieces


def join_pieces(block: LineBlock, pieces: list[BlockPiece]) -> Tile:
    """As (band, line, position)."""
    shape = len(block.lines), len(block.span)
    values = np.empty((len(pieces[0].values), *shape), pieces[0].values.dtype)
    mask = np.ones(shape, bool)
    for piece in pieces:
        lines = slice(piece.first_line, piece.first_line + piece.values.shape[1])
        positions = slice(piece.first_position, piece.first_position + piece.values.shape[2])
        values[:, lines, positions] = piece.values
        if piece.mask is not None:
            mask[lines, positions] = piece.mask
    return Tile(values, mask)


def observe(stored: Tile, normaliser: Normaliser, dtype: Any) -> NDArray:
    scaled = normaliser(stored, dtype)
    return with_margins(scaled.values, scaled.valid)


def with_margins(values: NDArray, valid: Any) -> NDArray:
    """The scaled Y on a block, as (line, band, position) with the kernels' margins and marks."""
    bands, lines, width = values.shape
    padded = np.full((lines, bands, width + 2), UNOBSERVED, values.dtype)
    padded[..., 1:-1] = values.transpose(1, 0, 2)
    padded[..., 1:-1].transpose(1, 0, 2)[:, ~valid] = UNOBSERVED
    return padded


def _meets(block: LineBlock, window: Window) -> bool:
    across, along = window[block.axis], window[1 - block.axis]
    overlaps = block.span.start < along.stop and along.start < block.span.stop
    return overlaps and len(within(block.lines, across)) > 0
