"""Digests that tell whether stored work belongs to this scene."""

import hashlib
import json
import zlib
from typing import Any

import dask.array as da
import numpy as np

from dbs.arrays import Array
from dbs.execution import Executor, Graph
from dbs.scene.scene import Scene
from dbs.scene.source import reads_of


def digest(value: Any) -> str:
    """Of plain JSON values; the same in every process and release, unlike dask's tokens."""
    text = json.dumps(value, sort_keys=True, default=np.generic.item)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def scene_digest(executor: Executor, scene: Scene) -> str:
    """Of all that a selection depends on. Pixels straight from a file are not read for it."""
    bands = scene.bands
    pixels: list[Any]
    if reads := reads_of(scene.values):
        pixels = [reads.origin.stamp, reads.bands.tolist(), *reads.corner]
    else:
        pixels = _checksums(executor, scene.values)
    mask = None if scene.mask is None else _checksums(executor, scene.mask[None])
    columns = [column.tolist() for column in (bands.numbers, bands.gains, bands.biases)]
    return digest([pixels, mask, columns, scene.shape, str(scene.values.dtype), str(scene.nodata)])


def _checksums(executor: Executor, values: da.Array) -> list[int]:
    graph = Graph()
    tiles = graph.map_tiles(_checksum, values, None, name="checksum")
    return executor.compute(graph, graph.call(list, tiles), "Checking")


def _checksum(tile: Array, mask: None, corner: tuple[int, int]) -> int:
    return zlib.crc32(np.ascontiguousarray(tile).data)
