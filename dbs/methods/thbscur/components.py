"""B and S over the whole scene, as lazy arrays built from the factors."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dbs.arrays import Array
from dbs.execution import Graph
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.solver import strips
from dbs.methods.thbscur.solver.cross import COLUMNS, ROWS
from dbs.methods.thbscur.solver.factors import Factors
from dbs.scene.scene import Scene
from dbs.scene.validity import Normaliser
from dbs.tensor.proximal import soft_threshold


def lazy_components(
    scene: Scene, factors: Factors, normaliser: Normaliser, parameters: SolverParameters
) -> tuple[da.Array, da.Array]:
    """B and S of the usable bands, in the units of the stored values; NaN at invalid pixels."""
    graph, band_count = Graph(), len(normaliser.positions)
    row_spans, column_spans = scene.tile_spans
    lefts = [factors.at(graph, COLUMNS, np.array(span)) for span in row_spans]
    rights = [factors.at(graph, ROWS, np.array(span)) for span in column_spans]
    tiles = [graph.call(_tile_of_product, a, b, band_count) for a in lefts for b in rights]
    scaled = graph.to_array(tiles, scene.take(normaliser.positions).values, parameters.dtype)
    masks = [] if scene.mask is None else [scene.mask[None]]

    def component(lambda1: float | None) -> da.Array:
        finish = partial(_component, normaliser, lambda1)
        return da.map_blocks(
            finish, scaled, scene.values, *masks, chunks=scaled.chunks, meta=scaled._meta
        )

    return component(None), component(parameters.lambda1)


def _component(
    normaliser: Normaliser, lambda1: float | None, low_rank: Array, stored: Array, mask: Any = None
) -> Array:
    """B, or S if `lambda1` is given."""
    observed, valid = normaliser(stored, None if mask is None else mask[0], low_rank.dtype)
    scaled = low_rank if lambda1 is None else soft_threshold(observed - low_rank, lambda1)
    return np.where(valid, normaliser.to_stored(scaled, is_difference=lambda1 is not None), np.nan)


def _tile_of_product(left: Array, right: Array, band_count: int) -> Array:
    return strips.multiply(left, right, band_count).transpose(1, 0, 2)
