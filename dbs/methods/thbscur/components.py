"""B and S over the whole scene, as lazy arrays. Where patches overlap, one fades into the next."""

import math
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dbs.execution.graph import Graph, Handle
from dbs.execution.map_tiles import add_pieces, cut_grid, map_windows
from dbs.methods.thbscur import fourier_cur
from dbs.methods.thbscur.fourier_cur import Factors
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.patches import Patch, PatchSolver, overlap_of, patch_spans
from dbs.scene.scene import Scene
from dbs.scene.tiles import Window, spans
from dbs.statistics.dead_lines import COLUMNS, ROWS
from dbs.statistics.pooled import Normaliser
from dbs.tensor.proximal import soft_threshold

#: S from the scaled Y and B.
_SparseRule = Callable[[NDArray, NDArray], NDArray]


# A task solves the patches of a square this wide: small, so that a window of B is quick, unless
# that would take more than so many tasks.
_TASK_SIDES, _MOST_TASKS = (64, 128, 256), 1024


def lazy_components(
    scene: Scene, model: Factors | PatchSolver, normaliser: Normaliser, parameters: SolverParameters
) -> tuple[da.Array, da.Array]:
    """B and S of the usable bands, in the units of the stored values; NaN at invalid pixels."""
    graph, band_count = Graph(), len(normaliser.positions)
    rows, columns = scene.tile_spans
    if isinstance(model, PatchSolver):
        rows, columns = (spans(range(size), chunk_side(scene.shape)) for size in scene.shape)
    chunks = [Window(*pair) for pair in product(rows, columns)]
    observed = map_windows(
        graph,
        scene,
        partial(_observe, normaliser, parameters.dtype),
        chunks,
        "observe",
        through_tiles=True,
    )
    rule: _SparseRule
    if isinstance(model, PatchSolver):
        scaled, rule = add_blended(graph, scene, model, chunks), model.sparse
    else:
        scaled = _add_products(graph, model, rows, columns, observed)
        rule = partial(_beyond, parameters.lambda1)
    low_rank = [graph.call(normaliser.to_stored, chunk) for chunk in scaled]
    sparse = [
        graph.call(_sparse, normaliser, rule, *pair) for pair in zip(observed, scaled, strict=True)
    ]
    sizes = ((band_count,), tuple(map(len, rows)), tuple(map(len, columns)))
    return graph.to_array(low_rank, sizes, parameters.dtype), graph.to_array(
        sparse, sizes, parameters.dtype
    )


def _add_products(
    graph: Graph, factors: Factors, rows: list[range], columns: list[range], observed: list[Handle]
) -> list[Handle]:
    lefts = [factors.at(graph, COLUMNS, np.array(span)) for span in rows]
    rights = [factors.at(graph, ROWS, np.array(span)) for span in columns]
    return [
        graph.call(_product, left, right, tile)
        for (left, right), tile in zip(product(lefts, rights), observed, strict=True)
    ]


def _observe(
    normaliser: Normaliser,
    dtype: str,
    stored: NDArray,
    mask: NDArray | None,
    corner: tuple[int, int],
) -> NDArray:
    values, valid = normaliser(stored, mask, dtype)
    values[:, ~valid] = np.nan
    return values


def _product(left: NDArray, right: NDArray, observed: NDArray) -> NDArray:
    low_rank = fourier_cur.multiply(left, right, len(observed)).transpose(1, 0, 2)
    return np.where(np.isnan(observed[0]), np.nan, low_rank)


def _beyond(lambda1: float, observed: NDArray, low_rank: NDArray) -> NDArray:
    return soft_threshold(observed - low_rank, lambda1)


def _sparse(
    normaliser: Normaliser, rule: _SparseRule, observed: NDArray, low_rank: NDArray
) -> NDArray:
    sparse = np.where(np.isnan(low_rank[0]), np.nan, rule(observed, low_rank))
    return normaliser.to_stored(sparse, is_difference=True)


class _Fade(NamedTuple):
    """A patch along one axis. At each position the weights of all patches sum to 1."""

    span: range
    weights: NDArray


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
    stored: NDArray,
    mask: NDArray | None,
    corner: tuple[int, int],
) -> NDArray:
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
