"""Gather the scene's values on the cross: cut pieces from tiles, and join them into strips."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import product
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dbs.arrays import Array
from dbs.execution import Graph, Handle
from dbs.methods.thbscur.solver.cross import COLUMNS, Cross, Strip, within
from dbs.methods.thbscur.solver.kernels import UNOBSERVED
from dbs.scene.scene import Scene
from dbs.statistics.normaliser import Normaliser


class Piece(NamedTuple):
    """What one tile holds of one strip."""

    first_line: int
    first_position: int
    values: Array
    mask: Array | None


class StoredStrip(NamedTuple):
    values: Array
    mask: Array


def cut_pieces(
    cross: Cross, tile: Array, mask: Array | None, corner: tuple[int, int]
) -> dict[int, Piece]:
    """A tile's pieces, by strip number."""
    extent = (
        range(corner[0], corner[0] + tile.shape[1]),
        range(corner[1], corner[1] + tile.shape[2]),
    )
    pieces = {}
    for number, strip in enumerate(cross.carriers):
        if not _meets(strip, extent):
            continue
        across, along = extent[strip.axis], extent[1 - strip.axis]
        start, stop = max(strip.span.start, along.start), min(strip.span.stop, along.stop)
        part = within(strip.lines, across), slice(start - along.start, stop - along.start)
        is_turned = strip.axis == COLUMNS
        pieces[number] = Piece(
            int(np.searchsorted(strip.lines, across.start)),
            start - strip.span.start,
            (tile.mT if is_turned else tile)[:, part[0], part[1]],
            None if mask is None else (mask.T if is_turned else mask)[part],
        )
    return pieces


def _add_strips(graph: Graph, scene: Scene, cross: Cross, tiles: Sequence[Handle]) -> list[TaskRef]:
    """Tasks for each `StoredStrip`, from tile results that map strip numbers to pieces."""
    extents = product(*scene.tile_spans)
    pieces = defaultdict(list)
    for tile, extent in zip(tiles, extents, strict=True):
        for number, strip in enumerate(cross.strips):
            if _meets(strip, extent):
                pieces[number].append(graph.call(getitem, tile, number))
    return [graph.call(join_pieces, strip, pieces[n]) for n, strip in enumerate(cross.strips)]


def add_reading(graph: Graph, scene: Scene, cross: Cross) -> list[TaskRef]:
    """Tasks that read each `StoredStrip`; tiles that the cross misses are never read."""
    tiles = graph.map_tiles(partial(cut_pieces, cross), scene.values, scene.mask, name="cut")
    return _add_strips(graph, scene, cross, tiles)


def join_pieces(strip: Strip, pieces: list[Piece]) -> StoredStrip:
    shape = len(strip.lines), len(strip.span)
    values = np.empty((len(pieces[0].values), *shape), pieces[0].values.dtype)
    mask = np.ones(shape, bool)
    for piece in pieces:
        lines = slice(piece.first_line, piece.first_line + piece.values.shape[1])
        positions = slice(piece.first_position, piece.first_position + piece.values.shape[2])
        values[:, lines, positions] = piece.values
        if piece.mask is not None:
            mask[lines, positions] = piece.mask
    return StoredStrip(values, mask)


def observe(stored: StoredStrip, normaliser: Normaliser, dtype: Any) -> Array:
    return with_margins(*normaliser(stored.values, stored.mask, dtype))


def with_margins(values: Array, valid: Any) -> Array:
    """The scaled Y on a strip, as (line, band, position) with the kernels' margins and marks."""
    bands, lines, width = values.shape
    padded = np.full((lines, bands, width + 2), UNOBSERVED, values.dtype)
    padded[..., 1:-1] = values.transpose(1, 0, 2)
    padded[..., 1:-1].transpose(1, 0, 2)[:, ~valid] = UNOBSERVED
    return padded


def _meets(strip: Strip, extent: tuple[range, ...]) -> bool:
    along = extent[1 - strip.axis]
    overlaps = strip.span.start < along.stop and along.start < strip.span.stop
    return overlaps and len(within(strip.lines, extent[strip.axis])) > 0
