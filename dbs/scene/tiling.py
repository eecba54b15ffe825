"""How a scene is cut into tiles, each with all bands."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise

from dbs.errors import check_integer

_TILE_BYTES = 32 * 2**20
_LEAST_TILE_BYTES = 2 * 2**20
# A task holds the decoder's copy, the tile and working copies, beside the solver's state.
_TILES_PER_THREAD_MEMORY = 24
# Reading part of a block decodes all of it, so a block may exceed the budget by this much.
_BLOCK_ALLOWANCE = 8


def tile_shape(
    shape: tuple[int, int],
    block: tuple[int, int],
    pixel_bytes: int,
    side: int | None = None,
    memory_per_thread: int | None = None,
) -> tuple[int, int]:
    """The tile for a scene stored in `block`s: whole blocks, within the memory budget."""
    if side is not None:
        check_integer("tile", side, 1)
        return min(side, shape[0]), min(side, shape[1])
    budget = _TILE_BYTES
    if memory_per_thread is not None:
        budget = max(_LEAST_TILE_BYTES, min(budget, memory_per_thread // _TILES_PER_THREAD_MEMORY))
    pixels = max(1, budget // pixel_bytes)
    height, width = min(block[0], shape[0]), min(block[1], shape[1])
    while height * width > _BLOCK_ALLOWANCE * pixels:
        height, width = (-(-height // 2), width) if height > 1 else (1, -(-width // 2))
    widest = max(math.isqrt(pixels), pixels // shape[0])
    width = min(shape[1], width * max(1, min(widest, pixels // height) // width))
    return min(shape[0], height * max(1, pixels // (height * width))), width


def spans(extent: range, size: int) -> list[range]:
    """Cut `extent` at the multiples of `size`, so that a window's tiles stay on the blocks."""
    inner = range((extent.start // size + 1) * size, extent.stop, size)
    return [range(a, b) for a, b in pairwise([extent.start, *inner, extent.stop])]


def spans_of(sizes: Sequence[int]) -> list[range]:
    """From the sizes of chunks along an axis."""
    return [range(a, b) for a, b in pairwise(accumulate(sizes, initial=0))]


def meeting(rising: Sequence[range], span: range) -> range:
    """The numbers of those `rising` spans that share a position with `span`."""
    return range(
        bisect_right(rising, span.start, key=lambda other: other.stop),
        bisect_left(rising, span.stop, key=lambda other: other.start),
    )
