"""The sampled cross: which lines carry state, and how they are cut into strips."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from dbs.arrays import Array
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.statistics.lines import COLUMNS, ROWS
from dbs.statistics.sampling import one_per_stratum

#: Values per array of a strip's state. Fixed, so that the arithmetic is the same for any tiling.
STRIP_VALUES = 2_000_000
# A line is drawn only if it has this share of the valid pixels of the fullest line.
_LEAST_FILL = 0.25


@dataclass(frozen=True, eq=False)
class Strip:
    """Some rows (or columns) over part of their length."""

    axis: int  #: ROWS or COLUMNS: what its lines are
    lines: Array
    span: range
    is_sampled: bool  #: whether its lines are I or J
    is_counted: bool  #: whether its pixels enter thresholds, history and band statistics
    has_state: bool = True  #: False for a panel that is cut from the state of a whole patch


@dataclass(frozen=True, eq=False)
class Cross:
    shape: tuple[int, int]
    lines: tuple[Array, Array]  #: sampled rows and columns, rising
    strips: tuple[Strip, ...]

    @classmethod
    def draw(
        cls,
        shape: tuple[int, int],
        band_count: int,
        parameters: SolverParameters,
        seed: int,
        valid_counts: tuple[Array, Array] | None = None,
        corner: tuple[int, int] = (0, 0),
    ) -> Self:
        """Draw lines by seed; given the valid pixels per row and column, among the full enough."""
        counts = valid_counts or (np.ones(shape[0]), np.ones(shape[1]))
        place = corner if any(corner) else ()  # Each patch has lines of its own.
        rows = _draw_lines(counts[ROWS], parameters.rows, (seed, ROWS, *place))
        columns = _draw_lines(counts[COLUMNS], parameters.columns, (seed, COLUMNS, *place))
        exact = parameters.thresholds == "exact"
        row_spans = _even_spans(shape[COLUMNS], band_count * len(rows))
        strips = [Strip(ROWS, rows, span, True, True) for span in row_spans]
        strips += [
            Strip(COLUMNS, columns, span, True, not exact)
            for span in _even_spans(shape[ROWS], band_count * len(columns))
        ]
        if exact:
            others = np.setdiff1d(np.arange(shape[ROWS]), rows)
            strips += [
                Strip(ROWS, others[start : start + len(rows)], span, False, True)
                for start in range(0, len(others), len(rows))
                for span in row_spans
            ]
        return cls(shape, (rows, columns), tuple(strips))

    def filled_in(self, band_count: int) -> Self:
        """With state on every pixel, once, if that is less than the panels would hold."""
        (height, width), (rows, columns) = self.shape, self.lines
        is_dense = len(rows) * width + len(columns) * height >= height * width
        if not is_dense or height * width * band_count > STRIP_VALUES:
            return self
        strips = (
            Strip(ROWS, np.arange(height), range(width), False, True),
            Strip(ROWS, rows, range(width), True, False, has_state=False),
            Strip(COLUMNS, columns, range(height), True, False, has_state=False),
        )
        return replace(self, strips=strips)

    @property
    def carriers(self) -> tuple[Strip, ...]:
        """The strips that have state; they come first."""
        return tuple(strip for strip in self.strips if strip.has_state)

    def sampled(self, axis: int) -> list[int]:
        """The numbers of the strips of one panel, in order along it."""
        return [n for n, strip in enumerate(self.strips) if strip.is_sampled and strip.axis == axis]

    def neighbourhood(self, strip: Strip) -> tuple[Array, Array]:
        """The lines on which a strip needs B, and each line's (previous, own, next) among them.

        At the scene's edge a line is its own neighbour, which makes that difference zero.
        """
        around = np.clip(strip.lines[:, None] + (-1, 0, 1), 0, self.shape[strip.axis] - 1)
        needed, places = np.unique(around, return_inverse=True)
        return needed, places.reshape(around.shape)


def within(positions: Array, span: range) -> Array:
    """Those of the rising `positions` that lie in `span`, counted from its start."""
    first, last = np.searchsorted(positions, (span.start, span.stop))
    return positions[first:last] - span.start


def _draw_lines(valid_counts: Array, wanted: int, seed: tuple[int, ...]) -> Array:
    is_full = valid_counts >= _LEAST_FILL * valid_counts.max()
    # Kept if it serves, so that a few invalid pixels do not move every line.
    blind = one_per_stratum(np.arange(len(valid_counts)), wanted, seed)
    return blind if is_full[blind].all() else one_per_stratum(np.flatnonzero(is_full), wanted, seed)


def _even_spans(length: int, values_per_position: int) -> list[range]:
    count = min(length, -(-length * values_per_position // STRIP_VALUES))
    return [range(a, b) for a, b in pairwise(n * length // count for n in range(count + 1))]
