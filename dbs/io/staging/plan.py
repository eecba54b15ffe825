"""What it would cost to read a scene straight from its source, and whether a copy is better.

A selection reads every tile once, and about 32 small windows. If that would decode each chunk over
1.2 times, each is decoded once into a copy. Raw local files, arrays in memory, many small chunks,
and a `sample` that leaves chunks out are read straight.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import dask.array as da
import numpy as np

from dbs.scene.source import given_of, lazy_array, reads_of
from dbs.scene.tiles import Window, cells_meeting, spans, spans_of, whole_chunks

# A copy costs about a fifth of a decode to write and read back.
_MOST_DECODES = 1.2
_WINDOW_SIDE = 64


class Reading(NamedTuple):
    """What is going to be read of a scene."""

    passes: int  #: over every tile
    windows: int  #: small ones, anywhere
    blocks: Sequence[Window] | None = None  #: the sample to which both keep


#: A pass, with the windows of the screen, a second look, and the patches.
SELECTING = Reading(passes=1, windows=32)
#: The same, when a checkpoint holds what the pass would find.
RESUMING = Reading(passes=0, windows=8)
ONE_PASS = Reading(passes=1, windows=0)


class Plan(NamedTuple):
    chunks: da.Array  #: the values, in pieces that decode each stored chunk once
    decodes: float  #: how often each chunk would be decoded without a copy
    #: Whether, without one, even a single pass would repeat its work or hold the whole scene.
    is_needed: bool


def plan_copy(values: da.Array, reading: Reading) -> Plan | None:
    """None where tiles and windows are best read straight from the source of `values`."""
    given = given_of(values).values
    if (grid := _stored_grid(given)) is None or not _meets_every_chunk(reading.blocks, grid):
        return None
    tiles = [spans_of(sizes) for sizes in values.chunks[1:]]
    per_pass = math.prod(map(_decodes_along, grid, tiles))
    if given.numblocks[0] == 1 and given.numblocks != values.numblocks:
        per_pass = 1  # dask computes such a chunk once, and cuts it into tiles.
    per_window = math.prod(
        min(1, (max(map(len, chunks)) + _WINDOW_SIDE) / size)
        for chunks, size in zip(grid, values.shape[1:], strict=True)
    )
    decodes = reading.passes * per_pass + reading.windows * per_window
    if decodes <= _MOST_DECODES:
        return None
    is_needed = per_pass > _MOST_DECODES
    return Plan(_in_stored_chunks(given), decodes, is_needed)


def _stored_grid(given: da.Array) -> list[list[range]] | None:
    """The rows and the columns of its chunks. None if it is a file in which windows are cheap."""
    if not (reads := reads_of(given)):
        return [spans_of(sizes) for sizes in given.chunks[1:]]
    if (chunk := reads.source.chunk) is None:
        return None
    return [
        spans_of([len(span) for span in spans(extent, side)])
        for extent, side in zip(reads.window, chunk[1:], strict=True)
    ]


def _meets_every_chunk(blocks: Sequence[Window] | None, grid: list[list[range]]) -> bool:
    """A copy must not read more than a sample would."""
    if blocks is None:
        return True
    met = {cell for block in blocks for cell in cells_meeting(grid, block)}
    return len(met) == math.prod(map(len, grid))


def _decodes_along(chunks: list[range], tiles: list[range]) -> float:
    """How many tiles meet a chunk, on average."""
    cuts = {tile.start for tile in tiles} - {chunk.start for chunk in chunks}
    return 1 + len(cuts) / len(chunks)


def _in_stored_chunks(given: da.Array) -> da.Array:
    if not (reads := reads_of(given)):
        return given
    source = reads.source
    assert source.chunk is not None
    depth, *sides = whole_chunks(source.shape, source.chunk, source.dtype.itemsize)
    rows, columns = map(spans, reads.window, sides)
    groups = np.split(reads.bands, np.flatnonzero(np.diff(reads.bands // depth)) + 1)
    return da.concatenate([lazy_array(source, reads.origin, g, rows, columns) for g in groups])
