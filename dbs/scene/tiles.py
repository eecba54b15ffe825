"""Windows of pixels, the tiles that a scene is cut into, and random keys that ignore the tiles.

Tiles follow the file's blocks and aim at 32 MiB, or a 24th of a worker thread's memory if less.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate, pairwise, product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from dbs.errors import InputError, check_integer
from dbs.scene.grid import Grid, compose

#: The two axes of an image, and the places of their spans in a `Window`.
ROWS, COLUMNS = 0, 1

# A box that ends on a pixel's edge must not take in the next pixel through rounding.
_SNAP = 1e-6


_TILE_BYTES = 32 * 2**20
_LEAST_TILE_BYTES = 2 * 2**20
# A task holds the decoder's copy, the tile and working copies, beside the solver's state.
_TILES_PER_THREAD_MEMORY = 24
# Reading part of a block decodes all of it, so a block may exceed the budget by this much.
_BLOCK_ALLOWANCE = 8


class Window(NamedTuple):
    rows: range
    columns: range

    @classmethod
    def at(cls, corner: tuple[int, int], shape: Sequence[int]) -> "Window":
        return cls(*(range(start, start + size) for start, size in zip(corner, shape, strict=True)))

    @property
    def corner(self) -> tuple[int, int]:
        return self.rows.start, self.columns.start

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def area(self) -> int:
        return len(self.rows) * len(self.columns)

    def grown(self, width: int) -> "Window":
        return Window(*(range(span.start - width, span.stop + width) for span in self))

    def holds(self, row: int, column: int) -> bool:
        return row in self.rows and column in self.columns

    def intersection(self, other: "Window") -> "Window":
        pairs = zip(self, other, strict=True)
        return Window(*(range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs))

    def around(self, place: Sequence[int], shape: Sequence[int]) -> "Window":
        """The part of this shape that is most nearly centred on a (row, column)."""
        row, column = (
            min(max(at - size // 2, span.start), span.stop - size)
            for at, size, span in zip(place, shape, self, strict=True)
        )
        return Window.at((row, column), shape).intersection(self)

    def slices(self, corner: tuple[int, int] = (0, 0)) -> tuple[Any, slice, slice]:
        """Its place in a (…, y, x) array whose first pixel is `corner`."""
        rows, columns = (slice(s.start - c, s.stop - c) for s, c in zip(self, corner, strict=True))
        return ..., rows, columns


class Tile(NamedTuple):
    """The pixels that one task holds, in all bands."""

    values: NDArray  #: (band, y, x), as stored
    mask: NDArray | None = None  #: (y, x), True where a pixel may count
    corner: tuple[int, int] = (0, 0)  #: the row and column of its first pixel in the scene

    @property
    def window(self) -> Window:
        return Window.at(self.corner, self.values.shape[1:])


def find_extent(
    shape: tuple[int, int], grid: Grid, window: Sequence[int] | None, bbox: Sequence[float] | None
) -> tuple[range, range]:
    """The rows and the columns."""
    if window is not None and bbox is not None:
        raise InputError("Give a window or a bounding box, not both.")
    if window is not None:
        return pixel_window(shape, window)
    return (range(shape[0]), range(shape[1])) if bbox is None else _of_box(shape, grid, bbox)


def pixel_window(shape: tuple[int, int], window: Any) -> tuple[range, range]:
    if np.shape(window) != (4,) or not all(isinstance(n, Integral) for n in window):
        raise InputError(
            f"A window is four whole numbers (column, row, width, height), not {window}."
        )
    column, row, width, height = map(int, window)
    if not (0 <= row < row + height <= shape[0] and 0 <= column < column + width <= shape[1]):
        raise InputError(
            f"The window (column {column}, row {row}, width {width}, height {height}) is not "
            f"within the scene's {shape[1]} columns and {shape[0]} rows."
        )
    return range(row, row + height), range(column, column + width)


def _of_box(shape: tuple[int, int], grid: Grid, bbox: Any) -> tuple[range, range]:
    if grid.transform is None:
        raise InputError(
            "The scene is not georeferenced by a grid, so it has no bounding box; give a window."
        )
    box = np.asarray(bbox)
    if (
        box.shape != (4,)
        or box.dtype.kind not in "iuf"
        or not (np.isfinite(box).all() and (box[:2] < box[2:]).all())
    ):
        raise InputError(
            f"A bounding box is (least x, least y, greatest x, greatest y), not {bbox}."
        )
    corners = [
        compose(~grid.transform, Affine.translation(x, y)) for x in box[::2] for y in box[1::2]
    ]
    rows, columns = (
        range(max(0, math.floor(min(at) + _SNAP)), min(size, math.ceil(max(at) - _SNAP)))
        for at, size in zip(([c.f for c in corners], [c.c for c in corners]), shape, strict=True)
    )
    if not (rows and columns):
        raise InputError(
            f"The bounding box {bbox} misses the scene; give it in the scene's CRS ({grid.crs})."
        )
    return rows, columns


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
    pixels = tile_pixels(pixel_bytes, memory_per_thread)
    block = min(block[0], shape[0]), min(block[1], shape[1])
    height, width = halved_to(_BLOCK_ALLOWANCE * pixels, block)
    widest = max(math.isqrt(pixels), pixels // shape[0])
    width = min(shape[1], width * max(1, min(widest, pixels // height) // width))
    return min(shape[0], height * max(1, pixels // (height * width))), width


def tile_pixels(pixel_bytes: int, memory_per_thread: int | None = None) -> int:
    """How many pixels a tile should have at most."""
    budget = _TILE_BYTES
    if memory_per_thread is not None:
        budget = max(_LEAST_TILE_BYTES, min(budget, memory_per_thread // _TILES_PER_THREAD_MEMORY))
    return max(1, budget // pixel_bytes)


def whole_chunks(
    shape: Sequence[int], chunk: Sequence[int], value_bytes: int
) -> tuple[int, int, int]:
    """The (bands, rows, columns) for one task to decode: a tile's worth of whole chunks."""
    depth, height, width = map(min, chunk, shape)
    pixels = tile_pixels(shape[0] * value_bytes)
    if height * width <= _BLOCK_ALLOWANCE * pixels:
        tile = tile_shape((shape[1], shape[2]), (height, width), shape[0] * value_bytes)
        return shape[0], *tile
    return depth * max(1, tile_pixels(height * width * value_bytes) // depth), height, width


def halved_to(pixels: int, shape: Sequence[int]) -> tuple[int, int]:
    """`shape`, halved until it has at most this many pixels. Rows stay whole if they can."""
    height, width = shape
    while height * width > pixels:
        height, width = (-(-height // 2), width) if height > 1 else (1, -(-width // 2))
    return height, width


def spans(extent: range, size: int) -> list[range]:
    """Cut `extent` at the multiples of `size`, so that a window's tiles stay on the blocks."""
    inner = range((extent.start // size + 1) * size, extent.stop, size)
    return [range(a, b) for a, b in pairwise([extent.start, *inner, extent.stop])]


def spans_of(sizes: Sequence[int]) -> list[range]:
    """From the sizes of chunks along an axis."""
    return [range(a, b) for a, b in pairwise(accumulate(sizes, initial=0))]


def cells_meeting(grid: Sequence[Sequence[range]], window: Window) -> list[tuple[int, int]]:
    """In a grid of rising row and column spans, the cells that share a pixel with `window`."""
    rows, columns = (
        range(
            bisect_right(rising, span.start, key=lambda other: other.stop),
            bisect_left(rising, span.stop, key=lambda other: other.start),
        )
        for rising, span in zip(grid, window, strict=True)
    )
    return list(product(rows, columns))


def random_keys(numbers: NDArray, seed: int) -> NDArray:
    """A random-looking number for each, which depends on it and on the seed alone."""
    return _scrambled(_scrambled(numbers.astype(np.uint64)) + np.uint64(seed % 2**64))


def _scrambled(numbers: NDArray) -> NDArray:
    """SplitMix64's mixing step."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        numbers = (numbers ^ (numbers >> shift)) * np.uint64(factor)
    return numbers ^ (numbers >> 31)
