"""B and S over the whole scene, as lazy arrays. Where patches overlap, one fades into the next."""

import math
from functools import partial
from itertools import product
from typing import NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dbs.execution.graph import Graph, Handle
from dbs.execution.map_tiles import add_pieces, cut_grid, map_tiles
from dbs.methods.thbscur.denoising import PrincipalAxes, sparse_part
from dbs.methods.thbscur.fourier_cur import CurFactors, multiply_factors
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.patches import PatchSolver, overlap_of, patch_spans
from dbs.scene.scene import Scene
from dbs.scene.tiles import Tile, Window, spans
from dbs.statistics.pooled import Normaliser, ScaledTile
from dbs.tensor.proximal import soft_threshold

# A task solves the patches of a square this wide: small, so that a window of B is quick, unless
# that would take more than so many tasks.
_TASK_SIDES, _MOST_TASKS = (64, 128, 256), 1024


class _Fade(NamedTuple):
    """A patch along one axis. At each position the weights of all patches sum to 1."""

    span: range
    weights: NDArray


def lazy_components(
    scene: Scene,
    model: CurFactors | PatchSolver,
    normaliser: Normaliser,
    parameters: SolverParameters,
) -> tuple[da.Array, da.Array]:
    """B and S of the usable bands, in the units of the stored values; NaN at invalid pixels."""
    graph, (rows, columns) = Graph(), scene.tile_spans
    if isinstance(model, PatchSolver):
        rows, columns = (spans(range(size), chunk_side(scene.shape)) for size in scene.shape)
    chunks = [Window(*pair) for pair in product(rows, columns)]
    visit = partial(_observe, normaliser, parameters.dtype)
    observed = map_tiles(
        graph,
        visit,
        scene.values,
        scene.mask,
        name="observe",
        windows=chunks,
        windows_cover_tiles=True,
    )
    if isinstance(model, PatchSolver):
        scaled, axes = _add_blended(graph, scene, model, chunks), model.axes
    else:
        scaled, axes = _add_products(graph, model, rows, columns, observed), None
    low_rank = [graph.call(normaliser.to_stored, chunk) for chunk in scaled]
    sparse = [
        graph.call(_sparse, normaliser, parameters.lambda1, axes, y, b)
        for y, b in zip(observed, scaled, strict=True)
    ]
    sizes = ((len(normaliser.positions),), tuple(map(len, rows)), tuple(map(len, columns)))
    dtype = parameters.dtype
    return graph.to_array(low_rank, sizes, dtype), graph.to_array(sparse, sizes, dtype)


def _observe(normaliser: Normaliser, dtype: str, tile: Tile) -> NDArray:
    values, valid, _ = normaliser(tile, dtype)
    values[:, ~valid] = np.nan
    return values


def _sparse(
    normaliser: Normaliser,
    lambda1: float,
    axes: PrincipalAxes | None,
    observed: NDArray,
    low_rank: NDArray,
) -> NDArray:
    if axes is None:
        sparse = soft_threshold(observed - low_rank, lambda1)  # As in `kernels._update_sparse`.
    else:
        sparse = sparse_part(observed, low_rank, axes)
    return normaliser.to_stored(np.where(np.isnan(low_rank[0]), np.nan, sparse), is_difference=True)


def _add_products(
    graph: Graph,
    factors: CurFactors,
    rows: list[range],
    columns: list[range],
    observed: list[Handle],
) -> list[Handle]:
    """Tasks for the scaled B of a scene that was solved whole."""
    of_c = [factors.c_at_rows(graph, np.array(span)) for span in rows]
    of_r = [factors.r_at_columns(graph, np.array(span)) for span in columns]
    return [
        graph.call(_product, *pair, tile)
        for pair, tile in zip(product(of_c, of_r), observed, strict=True)
    ]


def _product(of_c: NDArray, of_r: NDArray, observed: NDArray) -> NDArray:
    return np.where(np.isnan(observed[0]), np.nan, multiply_factors(of_c, of_r, len(observed)))


def chunk_side(shape: tuple[int, int]) -> int:
    fitting = (side for side in _TASK_SIDES if math.prod(shape) <= _MOST_TASKS * side**2)
    return next(fitting, _TASK_SIDES[-1])


def _add_blended(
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
    solved = map_tiles(
        graph,
        [partial(_solve_patches, solver, rows, columns) for rows, columns in product(*runs)],
        scene.values,
        scene.mask,
        name="solve",
        windows=[Window(*pair) for pair in product(*spans)],
        windows_cover_tiles=True,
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
    solver: PatchSolver, rows: list[_Fade], columns: list[_Fade], tile: Tile
) -> NDArray:
    values, valid, corner = solver.scale(tile)
    total = np.zeros_like(values)
    for row, column in product(rows, columns):
        window = Window(row.span, column.span)
        if valid[place := window.slices(corner)].any():
            patch = ScaledTile(np.ascontiguousarray(values[place]), valid[place], window.corner)
            weights = np.outer(row.weights, column.weights).astype(values.dtype)
            total[place] += solver.low_rank(patch) * weights
    total[:, ~valid] = np.nan
    return total
