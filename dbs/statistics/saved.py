"""A scene's statistics in a checkpoint folder."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.errors import warn
from dbs.execution.executors import Executor
from dbs.scene.scene import Scene
from dbs.statistics.overview import Overview
from dbs.statistics.sampling import Specimens, draw_blocks
from dbs.statistics.scan import PassOptions, SceneStatistics, gather_statistics
from dbs.statistics.screening.edges import without_rim
from dbs.statistics.screening.rules import Fence, Fills, Mender, Rim, Screen
from dbs.statistics.tile_statistics import Census, Moments
from dbs.storage.checkpoints import DamagedRecordError, RecordFolder

_NAME, _NAME_IN_VERSION_1 = "statistics", "survey"
_RULES: dict[str, Any] = {"fills": Fills, "rim": Rim, "fence": Fence, "mender": Mender}
_OVERVIEW = ("bands", "values", "is_read", "fates", "dead_bands")


def resume_statistics(
    executor: Executor, scene: Scene, options: PassOptions, folder: RecordFolder
) -> SceneStatistics:
    """The saved statistics if they are sound; otherwise new ones, which are saved."""
    if folder.holds(_NAME_IN_VERSION_1):
        # The work that was saved beside it is on the pixels as they are.
        options = replace(options, screen=False)
    # Version 1 holds no dead lines. Only a solve needs them, and that reads the scene anyway.
    names = [_NAME] if options.every_pixel else [_NAME, _NAME_IN_VERSION_1]
    for name in filter(folder.holds, names):
        try:
            found = _restore(scene, options, *folder.read(name))
            masked, _ = without_rim(executor, found.scene, found.blocks, found.screen)
            return replace(found, scene=masked, checkpoints=folder)
        except DamagedRecordError as error:
            warn(f"The checkpoint was not used: {error}.")
    found = gather_statistics(executor, scene, options)
    try:
        folder.write(_NAME, *_flatten(found))
    except OSError as error:
        warn(f"No checkpoint could be written in {folder}: {error.strerror or error}.")
    return replace(found, checkpoints=folder)


def _flatten(found: SceneStatistics) -> tuple[dict[str, Any], dict[str, NDArray]]:
    arrays = found.moments._asdict() | found.specimens._asdict()
    arrays |= {"bands": found.scene.bands.numbers, "dead_lines": found.dead_lines}
    arrays["row_counts"], arrays["column_counts"] = found.valid_counts
    header = {"pixels": int(arrays.pop("pixels")), "excluded": list(found.excluded.items())}
    header["census"] = found.census._replace(holes=np.asarray(found.census.holes).tolist())
    if (screen := found.screen) is not None:
        header["screen"] = {"ceilings": screen.ceilings, "limits": screen.limits}
        arrays["judged"] = screen.bands
        for name in _RULES:
            if rule := getattr(screen, name):
                arrays |= {f"{name}.{key}": array for key, array in rule._asdict().items()}
    if found.overview is not None:
        arrays |= {f"overview.{key}": getattr(found.overview, key) for key in _OVERVIEW}
    return header, arrays


def _restore(
    scene: Scene, options: PassOptions, header: dict[str, Any], arrays: dict[str, NDArray]
) -> SceneStatistics:
    scene = scene.take(np.flatnonzero(np.isin(scene.bands.numbers, arrays["bands"])))
    pixels, left_out, holes, mended = header.get("census", (0, {}, 0, 0))
    overview = None
    if options.overview and "overview.values" in arrays:
        members: dict[str, Any] = {key: arrays[f"overview.{key}"] for key in _OVERVIEW}
        overview = Overview(shape=scene.shape, nodata=scene.nodata, **members)
    return SceneStatistics(
        scene,
        draw_blocks(scene, options.sample, options.seed),
        Moments(header["pixels"], *(arrays[name] for name in Moments._fields[1:])),
        (arrays["row_counts"], arrays["column_counts"]),
        arrays.get("dead_lines", np.zeros(len(scene.bands), int)),
        Specimens(*(arrays.get(name, np.empty(0)) for name in Specimens._fields)),
        dict(header["excluded"]),
        _restore_screen(scene.nodata, header["screen"], arrays) if "screen" in header else None,
        Census(pixels, Counter(left_out), np.array(holes), mended),
        overview,
    )


def _restore_screen(nodata: Any, header: dict[str, Any], arrays: dict[str, NDArray]) -> Screen:
    rules: dict[str, Any] = {
        name: kind(*(arrays[f"{name}.{key}"] for key in kind._fields))
        for name, kind in _RULES.items()
        if f"{name}.{kind._fields[0]}" in arrays
    }
    rules |= {name: tuple(header[name]) for name in ("ceilings", "limits")}
    return Screen(nodata, arrays["judged"], **rules)
