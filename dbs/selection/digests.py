"""Digests that tell whether stored work belongs to this scene."""

import hashlib
import json
import zlib
from typing import Any

import dask.array as da
import numpy as np

from dbs.arrays import Array
from dbs.execution import Graph, Runner
from dbs.scene.scene import Cube
from dbs.scene.source import describe_reads


def digest(value: Any) -> str:
    """Of plain JSON values; the same in every process and release, unlike dask's tokens."""
    text = json.dumps(value, sort_keys=True, default=np.generic.item)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def scene_digest(runner: Runner, cube: Cube) -> str:
    """Of all that a selection depends on. Pixels straight from a file are not read for it."""
    bands = cube.bands
    pixels = describe_reads(cube.values) or _checksums(runner, cube.values)
    mask = None if cube.mask is None else _checksums(runner, cube.mask[None])
    columns = [column.tolist() for column in (bands.numbers, bands.gains, bands.biases)]
    return digest([pixels, mask, columns, cube.shape, str(cube.values.dtype), str(cube.nodata)])


def _checksums(runner: Runner, values: da.Array) -> list[int]:
    graph = Graph()
    tiles = graph.map_tiles(_checksum, values, None, name="checksum")
    return runner.compute(graph, graph.call(list, tiles), "Checking")


def _checksum(tile: Array, mask: None, corner: tuple[int, int]) -> int:
    return zlib.crc32(np.ascontiguousarray(tile).data)
