"""Patches: where they lie, and the solve of one, inside one task."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.execution import Graph, InlineExecutor
from dbs.methods.thbscur import principal
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.solver import panels, strips
from dbs.methods.thbscur.solver.cross import COLUMNS, ROWS, Cross
from dbs.methods.thbscur.solver.factors import Factors
from dbs.methods.thbscur.solver.history import Step, is_last
from dbs.methods.thbscur.solver.iteration import Position, next_position
from dbs.methods.thbscur.solver.step import Problem
from dbs.statistics.normaliser import Normaliser
from dbs.tensor.proximal import soft_threshold


def overlap_of(side: int) -> int:
    """The fewest pixels that neighbouring patches share."""
    return side // 5


def patch_spans(size: int, side: int) -> list[range]:
    """Along one axis: patches of equal side, evenly spread from edge to edge."""
    if size <= side:
        return [range(size)]
    gaps = -(-(size - side) // (side - overlap_of(side)))
    return [range(at := n * (size - side) // gaps, at + side) for n in range(gaps + 1)]


class Patch(NamedTuple):
    values: Array  #: Y as (band, y, x), scaled to [0, 1]; finite but meaningless where not valid
    valid: Array
    corner: tuple[int, int]


class Progress(NamedTuple):
    """A patch part of the way, with a `position`; or solved, with B as `low_rank`."""

    history: list[Step]
    position: Position | None = None
    low_rank: Array | None = None


@dataclass(frozen=True)
class PatchSolver:
    """What the patches of one scene share."""

    normaliser: Normaliser
    parameters: SolverParameters
    smoothness: float
    seed: int
    axes: principal.Axes | None = None  #: for the principal transform

    def patch(self, stored: Array, mask: Array | None, corner: tuple[int, int]) -> Patch:
        return Patch(*self.normaliser(stored, mask, self.parameters.dtype), corner)

    def low_rank(self, patch: Patch) -> Array:
        solved = self.advance(patch, None, self.parameters.max_iter)
        assert solved.low_rank is not None
        return solved.low_rank

    def sparse(self, observed: Array, low_rank: Array) -> Array:
        if self.axes is not None:
            return principal.sparse_part(observed, low_rank, self.axes)
        return soft_threshold(observed - low_rank, self.parameters.lambda1)

    def advance(self, patch: Patch, position: Position | None, last_step: int) -> Progress:
        """Step until B settles, or up to `last_step`. `position` is left as it was."""
        if self.axes is not None:
            low_rank, history = principal.split_patch(*patch[:2], self.axes, self.parameters)
            return Progress(history, low_rank=low_rank)
        executor, problem = InlineExecutor(), self._pose(patch)
        position = position and position._replace(iterate=position.iterate.copy())
        while position is None or not is_last(position.history, self.parameters):
            if position and len(position.history) >= last_step:
                return Progress(position.history, position)
            position = next_position(executor, problem, position)
        factors, graph = Factors(problem.cross, position.iterate.factors), Graph()
        left = factors.at(graph, COLUMNS, np.arange(patch.valid.shape[0]))
        right = factors.at(graph, ROWS, np.arange(patch.valid.shape[1]))
        product = executor.compute(
            graph, graph.call(strips.multiply, left, right, len(patch.values))
        )
        return Progress(position.history, low_rank=product.transpose(1, 0, 2))

    def _pose(self, patch: Patch) -> Problem:
        values, valid, corner = patch
        counts = valid.sum(axis=1), valid.sum(axis=0)
        cross = Cross.draw(valid.shape, len(values), self.parameters, self.seed, counts, corner)
        cross = cross.filled_in(len(values))
        pieces = panels.cut_pieces(cross, values, valid, (0, 0)).values()
        observed = [panels.with_margins(piece.values, piece.mask) for piece in pieces]
        pixels = int(valid.sum())
        mean = values.reshape(len(values), -1) @ valid.ravel().astype(values.dtype) / pixels
        return Problem(cross, observed, mean, pixels, self.smoothness, self.parameters)
