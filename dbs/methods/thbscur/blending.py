"""B from every patch of a scene, as a graph. Where patches overlap, one fades into the next."""

import math
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.execution import Graph, Handle
from dbs.io.windowed_reads import add_pieces, cut_grid, map_windows
from dbs.methods.thbscur.patches import Patch, PatchSolver, overlap_of, patch_spans
from dbs.scene.scene import Scene
from dbs.scene.windows import Window

# A task solves the patches of a square this wide: small, so that a window of B is quick, unless
# that would take more than so many tasks.
_TASK_SIDES, _MOST_TASKS = (64, 128, 256), 1024


class _Fade(NamedTuple):
    """A patch along one axis. At each position the weights of all patches sum to 1."""

    span: range
    weights: Array


def chunk_side(shape: tuple[int, int]) -> int:
    fitting = (side for side in _TASK_SIDES if math.prod(shape) <= _MOST_TASKS * side**2)
    return next(fitting, _TASK_SIDES[-1])


def add_blended(
    graph: Graph, scene: Scene, solver: PatchSolver, chunks: list[Window]
) -> list[Handle]:
    """Tasks for the scaled B on `chunks`, with NaN at invalid pixels. Each patch is solved once."""
    side = solver.parameters.patch_side(scene.shape)
    count = max(1, chunk_side(scene.shape) // (side - overlap_of(side)))
    runs = [
        [fades[start : start + count] for start in range(0, len(fades), count)]
        for fades in (_fades(size, side) for size in scene.shape)
    ]
    spans = [[range(run[0].span.start, run[-1].span.stop) for run in axis] for axis in runs]
    solved = map_windows(
        graph,
        scene,
        [partial(_solve_patches, solver, rows, columns) for rows, columns in product(*runs)],
        [Window(*pair) for pair in product(*spans)],
        "solve",
        through_tiles=True,
    )
    cells = dict(zip(np.ndindex(*map(len, spans)), solved, strict=True))
    return [graph.call(add_pieces, chunk, cut_grid(graph, spans, cells, chunk)) for chunk in chunks]


def _fades(size: int, side: int) -> list[_Fade]:
    spans = patch_spans(size, side)
    inward = np.arange(len(spans[0])) + 0.5
    ramp = np.minimum(np.minimum(inward, inward[::-1]), max(overlap_of(side), 0.5))
    total = np.zeros(size)
    for span in spans:
        total[span.start : span.stop] += ramp
    return [_Fade(span, ramp / total[span.start : span.stop]) for span in spans]


def _solve_patches(
    solver: PatchSolver,
    rows: list[_Fade],
    columns: list[_Fade],
    stored: Array,
    mask: Array | None,
    corner: tuple[int, int],
) -> Array:
    values, valid, _ = solver.patch(stored, mask, corner)
    total = np.zeros_like(values)
    for row, column in product(rows, columns):
        window = Window(row.span, column.span)
        if valid[place := window.slices(corner)].any():
            patch = Patch(np.ascontiguousarray(values[place]), valid[place], window.corner)
            weights = np.outer(row.weights, column.weights).astype(values.dtype)
            total[place] += solver.low_rank(patch) * weights
    total[:, ~valid] = np.nan
    return total
