"""B and S over the whole scene, as lazy arrays."""

from collections.abc import Callable
from functools import partial
from itertools import product

import dask.array as da
import numpy as np

from dbs.arrays import Array
from dbs.execution import Graph, Handle
from dbs.io.windowed_reads import map_windows
from dbs.methods.thbscur.blending import add_blended, chunk_side
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.patches import PatchSolver
from dbs.methods.thbscur.solver import strips
from dbs.methods.thbscur.solver.factors import Factors
from dbs.scene.scene import Scene
from dbs.scene.tiling import spans
from dbs.scene.windows import Window
from dbs.statistics.lines import COLUMNS, ROWS
from dbs.statistics.normaliser import Normaliser
from dbs.tensor.proximal import soft_threshold

#: S from the scaled Y and B.
_SparseRule = Callable[[Array, Array], Array]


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
    normaliser: Normaliser, dtype: str, stored: Array, mask: Array | None, corner: tuple[int, int]
) -> Array:
    values, valid = normaliser(stored, mask, dtype)
    values[:, ~valid] = np.nan
    return values


def _product(left: Array, right: Array, observed: Array) -> Array:
    low_rank = strips.multiply(left, right, len(observed)).transpose(1, 0, 2)
    return np.where(np.isnan(observed[0]), np.nan, low_rank)


def _beyond(lambda1: float, observed: Array, low_rank: Array) -> Array:
    return soft_threshold(observed - low_rank, lambda1)


def _sparse(normaliser: Normaliser, rule: _SparseRule, observed: Array, low_rank: Array) -> Array:
    sparse = np.where(np.isnan(low_rank[0]), np.nan, rule(observed, low_rank))
    return normaliser.to_stored(sparse, is_difference=True)
