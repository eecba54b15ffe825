"""Which of a checkpoint folder's contents are this run's, in any format version."""

import hashlib
import json
import re
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, warn
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.methods.base import find_method, parse_parameters, stated_parameters
from dbs.scene.scene import Scene
from dbs.scene.source import reads_of
from dbs.selection.options import Request
from dbs.storage.checkpoints import FORMAT_VERSION, RecordFolder
from dbs.storage.location import Location
from dbs.storage.publish import check_writable


def open_checkpoints(
    executor: Executor,
    scenes: Sequence[Scene],
    method: str,
    keywords: Mapping[str, Any],
    request: Request,
) -> tuple[list[RecordFolder], Any]:
    """A folder per scene, and the parameters to run with.

    If the same command left a checkpoint of version 1, they are those that go on with its solve.
    """
    parameters = parse_parameters(method, keywords)
    if request.checkpoint is None:
        return [], parameters
    location = Location.of(request.checkpoint)
    if not location.is_local:
        check_writable(location.child("checkpoint"))
    candidates = request.candidates(scenes).positions
    pixels = [scene_digest(executor, scene.take(candidates)) for scene in scenes]
    known = find_method(method)
    saved = known.saved_parameters and stated_parameters(parameters, known.saved_parameters)
    owner = digest([FORMAT_VERSION, pixels, saved, request.seed, request.pass_options.stated])
    try:
        present = RecordFolder(location, "").children()
        as_before = None if request.pass_options.stated else known.as_in_version_1(keywords)
        first_fields = known.saved_parameters and stated_parameters(
            parameters, known.saved_parameters, version_1_only=True
        )
        first_owner = digest([pixels, first_fields, request.seed])
        if as_before is not None and first_owner in present and owner not in present:
            owner, parameters = first_owner, parse_parameters(method, as_before)
        if owner not in present and any(re.fullmatch("[0-9a-f]{16}", name) for name in present):
            warn(
                f"{location} holds a checkpoint of another scene or other parameters; "
                "it was not used."
            )
        own = RecordFolder(location.child(owner), owner)
        folders = [own.child(f"scene-{n}", f"scene-{n}") for n in range(len(scenes))]
        for folder in folders:
            folder.make()
    except OSError as error:
        raise InputError(
            f"The checkpoint folder {location} cannot be used: {error.strerror or error}."
        ) from error
    return folders, parameters


def digest(value: Any) -> str:
    """Of plain JSON values; the same in every process and release, unlike dask's tokens."""
    text = json.dumps(value, sort_keys=True, default=np.generic.item)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def scene_digest(executor: Executor, scene: Scene) -> str:
    """Of all that a selection depends on. Pixels straight from a file are not read for it."""
    bands = scene.bands
    pixels: list[Any]
    if reads := reads_of(scene.values):
        pixels = [reads.origin.fingerprint, reads.bands.tolist(), *reads.corner]
    else:
        pixels = _checksums(executor, scene.values)
    mask = None if scene.mask is None else _checksums(executor, scene.mask[None])
    columns = [
        column.tolist() for column in (bands.numbers, bands.scale_or_one, bands.offset_or_zero)
    ]
    return digest([pixels, mask, columns, scene.shape, str(scene.values.dtype), str(scene.nodata)])


def _checksums(executor: Executor, values: da.Array) -> list[int]:
    graph = Graph()
    tiles = graph.map_tiles(_checksum, values, None, name="checksum")
    return executor.compute(graph, graph.call(list, tiles), "Checking")


def _checksum(tile: NDArray, mask: None, corner: tuple[int, int]) -> int:
    return zlib.crc32(np.ascontiguousarray(tile).data)
