"""Which of a checkpoint folder's contents are this run's, and all that version 1 needs.

Version 1 knew only the whole-scene solve in the Fourier domain, with no screening or sampling.
"""

import hashlib
import json
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from functools import partial
from itertools import product
from typing import Any

import dask.array as da
import numpy as np

from dbs.errors import InputError, warn
from dbs.execution.executors import Executor
from dbs.execution.graph import Graph
from dbs.execution.map_tiles import Visit, map_tiles
from dbs.io.staging.copies import prepare_reading
from dbs.io.staging.plan import SELECTING
from dbs.methods.base import find_method
from dbs.scene.scene import Scene
from dbs.scene.source import reads_of
from dbs.scene.tiles import Tile, Window, random_keys, spans_of
from dbs.selection.options import Options
from dbs.statistics.saved import scan_from_record, scan_to_record
from dbs.statistics.scan import SceneStatistics
from dbs.statistics.screening.edges import mask_blended_edges
from dbs.storage.checkpoints import FORMAT_VERSION, DamagedRecordError, RecordFolder
from dbs.storage.location import Location
from dbs.storage.publish import check_writable

_STATISTICS, _STATISTICS_IN_VERSION_1 = "statistics", "survey"
#: Parameters that version 1 lacked, with the values that it worked by.
_AS_IN_VERSION_1 = {"patch": "scene", "transform": "fourier"}


def resume(
    executor: Executor,
    scenes: Sequence[Scene],
    method: str,
    keywords: Mapping[str, Any],
    parameters: Any,
    options: Options,
) -> tuple[Any, list[RecordFolder]]:
    """The `parameters` to run with, and a checkpoint folder per scene.

    If the same command left a checkpoint of version 1, they are those that go on with its solve.
    """
    assert options.checkpoint is not None
    location = Location.of(options.checkpoint)
    if not location.is_local:
        check_writable(location.child("checkpoint"))
    digests = [_scene_digests(executor, options.without_excluded(scene)) for scene in scenes]
    pixels, by_tile = map(list, zip(*digests, strict=True))
    kind = find_method(method).saved_parameters
    solver = None if kind is None else stated_parameters(parameters, kind)
    owner, owner_by_tile = (
        digest([FORMAT_VERSION, each, solver, options.seed, options.stated])
        for each in (pixels, by_tile)
    )
    try:
        present = RecordFolder(location, "").children()
        if owner_by_tile in present and owner not in present:
            owner = owner_by_tile
        first_owner = _owner_in_version_1(by_tile, solver, keywords, options)
        if first_owner in present and owner not in present:
            owner = first_owner
            parameters = replace(parameters, **_AS_IN_VERSION_1) if solver else parameters
        if owner not in present and any(re.fullmatch("[0-9a-f]{16}", name) for name in present):
            warn(
                f"{location} holds a checkpoint of another scene or other parameters; "
                "it was not used."
            )
        of_run = RecordFolder(location.child(owner), owner)
        folders = [of_run.child(f"scene-{n}", f"scene-{n}") for n in range(len(scenes))]
        for folder in folders:
            folder.make()
    except OSError as error:
        raise InputError(
            f"The checkpoint folder {location} cannot be used: {error.strerror or error}."
        ) from error
    return parameters, folders


def holds_scan(folder: RecordFolder) -> bool:
    return any(map(folder.holds, (_STATISTICS, _STATISTICS_IN_VERSION_1)))


def resume_scan(
    executor: Executor,
    folder: RecordFolder,
    scene: Scene,
    blocks: list[Window] | None,
    scan: Callable[..., SceneStatistics],
    every_pixel: bool,
) -> SceneStatistics:
    """The saved statistics if they are sound; otherwise those of `scan`, which are saved."""
    if folder.holds(_STATISTICS_IN_VERSION_1):
        # The work that was saved beside it is on the pixels as they are.
        scan = partial(scan, screen=False)
    # Version 1 holds no dead lines. Only the whole-scene solve, which counts every pixel, can
    # resume from it and needs them; and that reads the scene anyway.
    names = [_STATISTICS] if every_pixel else [_STATISTICS, _STATISTICS_IN_VERSION_1]
    for name in filter(folder.holds, names):
        try:
            saved = scan_from_record(scene, blocks, folder.read(name))
        except DamagedRecordError as error:
            warn(f"The checkpoint was not used: {error}.")
        else:
            masked, _ = mask_blended_edges(executor, saved.scene, blocks, saved.screen)
            return replace(saved, scene=masked, checkpoints=folder)
    fresh = scan()
    try:
        folder.write(_STATISTICS, scan_to_record(fresh))
    except OSError as error:
        warn(f"No checkpoint could be written in {folder}: {error.strerror or error}.")
    return replace(fresh, checkpoints=folder)


def stated_parameters(parameters: Any, kind: type | None = None) -> dict[str, Any]:
    """For digests. One that version 1 lacked counts only if it is set, so old digests hold."""
    return {
        field.name: getattr(parameters, field.name)
        for field in fields(kind or parameters)
        if field.name not in _AS_IN_VERSION_1 or getattr(parameters, field.name) != field.default
    }


def _owner_in_version_1(
    pixels: list[str], solver: dict[str, Any] | None, keywords: Mapping[str, Any], options: Options
) -> str:
    """Empty if this run asks for something that version 1 could not do."""
    is_same = all(keywords.get(name) in (None, value) for name, value in _AS_IN_VERSION_1.items())
    if options.stated or not is_same:
        return ""
    known = solver and {name: solver[name] for name in solver if name not in _AS_IN_VERSION_1}
    return digest([pixels, known, options.seed])


def digest(value: Any) -> str:
    """Of plain JSON values; the same in every process and release, unlike dask's tokens."""
    text = json.dumps(value, sort_keys=True, default=np.generic.item)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _scene_digests(executor: Executor, scene: Scene) -> tuple[str, str]:
    """Of all that a selection depends on. Pixels straight from a file are not read for it.

    The second is the one that earlier releases saved, in which the mask goes by its tiles.
    """
    bands = scene.bands
    pixels: list[Any]
    if reads := reads_of(scene.original):
        pixels = [reads.origin.fingerprint, reads.bands.tolist(), *reads.corner]
    else:
        tiles = [Window(*pair) for pair in product(*map(spans_of, scene.original.chunks[1:]))]
        copy = prepare_reading(executor, scene, SELECTING).values
        windows = None if copy.chunks == scene.original.chunks else tiles
        pixels = _per_tile(executor, _checksum, copy, windows)
    masks: list[Any] = [None, None]
    if scene.mask is not None:
        sums = _per_tile(executor, partial(_mask_checksums, scene.shape[1]), scene.mask[None])
        masks = [sum(by_place for by_place, _ in sums) % 2**64, [by_tile for _, by_tile in sums]]
    columns = [
        column.tolist() for column in (bands.numbers, bands.scale_or_one, bands.offset_or_zero)
    ]
    rest = [columns, scene.shape, str(scene.values.dtype), str(scene.nodata)]
    return digest([pixels, masks[0], *rest]), digest([pixels, masks[1], *rest])


def _per_tile(
    executor: Executor, visit: Visit, values: da.Array, windows: list[Window] | None = None
) -> list[Any]:
    graph = Graph()
    tiles = map_tiles(graph, visit, values, name="checksum", windows=windows)
    return executor.compute(graph, graph.call(list, tiles), "Checking")


def _checksum(tile: Tile) -> int:
    return zlib.crc32(np.ascontiguousarray(tile.values).data)


def _mask_checksums(width: int, tile: Tile) -> tuple[int, int]:
    """One that adds up to the same over any tiles, and the plain one."""
    rows, columns = (np.argwhere(~tile.values[0]) + tile.corner).T
    return int(random_keys(rows * width + columns + 1, 0).sum()), _checksum(tile)
