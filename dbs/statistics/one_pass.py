"""The one read of a scene: its moments, its empty and constant bands, and the solver's lines."""

import math
from dataclasses import dataclass
from functools import partial
from operator import getitem
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError
from dbs.execution import Executor, Graph, Handle
from dbs.methods.thbscur.solver.checkpoints import Checkpoints
from dbs.methods.thbscur.solver.cross import Cross
from dbs.methods.thbscur.solver.panels import add_strips, cut_pieces
from dbs.scene.scene import Scene
from dbs.statistics.moments import Moments, Summary, merge_summaries, summarise_tile

# Beyond this many pixels, float32's rounding averages out over the batches.
_PIXELS_IN_FLOAT64 = 2**18
# A band with fewer values than this share of the typical band's would mask too many pixels.
_LEAST_PRESENCE = 0.5


@dataclass(frozen=True)
class SceneStatistics:
    scene: Scene  #: the bands that were read
    moments: Moments  #: of physical values
    valid_counts: tuple[Array, Array]  #: valid pixels per row and per column
    excluded: dict[int, str]  #: the reason, by band number
    cross: Cross | None = None
    strips: list[Handle] | None = None  #: a `StoredStrip` for each strip of `cross`
    checkpoints: Checkpoints | None = None  #: where this scene's solver state is saved


def gather_statistics(
    executor: Executor,
    scene: Scene,
    cross: Cross | None = None,
    checkpoints: Checkpoints | None = None,
) -> SceneStatistics:
    """Read `scene` once; twice if a band that is left out had masked pixels of the others."""
    excluded: dict[int, str] = {}
    while True:
        summary, strips = _read(executor, scene, cross)
        reasons = _find_unusable(summary)
        excluded |= {int(scene.bands.numbers[at]): reason for at, reason in reasons.items()}
        if not any(0 < summary.present[at] < summary.present.max() for at in reasons):
            break
        scene = scene.take(np.setdiff1d(np.arange(len(scene.bands)), list(reasons)))
    if not summary.moments.pixels:
        raise InputError(
            "The scene has no valid pixel: each is masked, or is nodata or NaN in some band."
        )
    moments = summary.moments.calibrated(scene.bands.gains, scene.bands.biases)
    counts = summary.row_counts, summary.column_counts
    return SceneStatistics(scene, moments, counts, excluded, cross, strips, checkpoints)


def _read(executor: Executor, scene: Scene, cross: Cross | None) -> tuple[Summary, list[Handle]]:
    precision = np.float64 if math.prod(scene.shape) <= _PIXELS_IN_FLOAT64 else np.float32
    graph = Graph()
    visit = partial(_summarise, scene.shape, scene.nodata, precision, cross)
    tiles = graph.map_tiles(visit, scene.values, scene.mask, name="survey")
    summary = graph.reduce(merge_summaries, [graph.call(getitem, t, "summary") for t in tiles])
    strips = [] if cross is None else add_strips(graph, scene, cross, tiles)
    pending, *persisted = executor.persist(graph, [summary, *strips], "Reading")
    return executor.fetch(pending), persisted


def _summarise(
    shape: tuple[int, int],
    nodata: Any,
    precision: Any,
    cross: Cross | None,
    tile: Array,
    mask: Array | None,
    corner: tuple[int, int],
) -> dict[Any, Any]:
    pieces = {} if cross is None else cut_pieces(cross, tile, mask, corner)
    return {"summary": summarise_tile(tile, mask, corner, shape, nodata, precision), **pieces}


def _find_unusable(summary: Summary) -> dict[int, str]:
    """Reasons by position."""
    present, moments = summary.present, summary.moments
    reasons = {int(at): "no valid pixel" for at in np.flatnonzero(present == 0)}
    if not present.any():
        return reasons
    is_sparse = (present > 0) & (present < _LEAST_PRESENCE * np.median(present[present > 0]))
    if is_sparse.any():
        # The moments cover only the few pixels that these bands have, and prove nothing else.
        return reasons | {int(at): "mostly nodata" for at in np.flatnonzero(is_sparse)}
    is_constant = (present > 0) & (moments.low == moments.high)
    if np.array_equal(is_constant, present > 0):
        raise InputError("Every band is constant over the valid pixels, so none can be preferred.")
    return reasons | {int(at): "constant" for at in np.flatnonzero(is_constant)}
