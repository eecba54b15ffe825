"""How a scene is cut into tiles, each with all bands."""

import math
from itertools import pairwise

from dbs.errors import check_integer
from dbs.execution import ClusterExecutor, current_executor

_TILE_BYTES = 32 * 2**20
_LEAST_TILE_BYTES = 2 * 2**20
# A task holds the decoder's copy, the tile and working copies, beside the solver's state.
_TILES_PER_THREAD_MEMORY = 24
# Reading part of a block decodes all of it, so a block may exceed the budget by this much.
_BLOCK_ALLOWANCE = 8


def tile_shape(
    shape: tuple[int, int], block: tuple[int, int], pixel_bytes: int, side: int | None = None
) -> tuple[int, int]:
    """The tile for a scene stored in `block`s: whole blocks, within the memory budget."""
    if side is not None:
        check_integer("tile", side, 1)
        return min(side, shape[0]), min(side, shape[1])
    pixels = max(1, _tile_bytes() // pixel_bytes)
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


def _tile_bytes() -> int:
    executor = current_executor()
    if not isinstance(executor, ClusterExecutor):
        return _TILE_BYTES
    shares = [
        worker["memory_limit"] // (worker["nthreads"] * _TILES_PER_THREAD_MEMORY)
        for worker in executor.client.scheduler_info()["workers"].values()
        if worker["memory_limit"]
    ]
    return max(_LEAST_TILE_BYTES, min([_TILE_BYTES, *shares]))
