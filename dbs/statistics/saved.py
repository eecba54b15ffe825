"""A scene's statistics in a checkpoint folder."""

from dataclasses import replace
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import warn
from dbs.execution import Executor
from dbs.io.storage.records import DamagedRecordError, RecordFolder
from dbs.scene.scene import Scene
from dbs.statistics.moments import Moments
from dbs.statistics.one_pass import PassOptions, SceneStatistics, gather_statistics
from dbs.statistics.sampling import Specimens, draw_blocks

_NAME, _NAME_IN_VERSION_1 = "statistics", "survey"


def resume_statistics(
    executor: Executor, scene: Scene, options: PassOptions, folder: RecordFolder
) -> SceneStatistics:
    """The saved statistics if they are sound; otherwise new ones, which are saved."""
    # Version 1 holds no dead lines. Only a solve needs them, and that reads the scene anyway.
    names = [_NAME] if options.every_pixel else [_NAME, _NAME_IN_VERSION_1]
    for name in filter(folder.holds, names):
        try:
            return replace(_restore(scene, options, *folder.read(name)), checkpoints=folder)
        except DamagedRecordError as error:
            warn(f"The checkpoint was not used: {error}.")
    found = gather_statistics(executor, scene, options)
    try:
        folder.write(_NAME, *_flatten(found))
    except OSError as error:
        warn(f"No checkpoint could be written in {folder}: {error.strerror or error}.")
    return replace(found, checkpoints=folder)


def _flatten(found: SceneStatistics) -> tuple[dict[str, Any], dict[str, Array]]:
    arrays = found.moments._asdict() | found.specimens._asdict()
    arrays |= {"bands": found.scene.bands.numbers, "dead_lines": found.dead_lines}
    arrays["row_counts"], arrays["column_counts"] = found.valid_counts
    return {"pixels": int(arrays.pop("pixels")), "excluded": list(found.excluded.items())}, arrays


def _restore(
    scene: Scene, options: PassOptions, header: dict[str, Any], arrays: dict[str, Array]
) -> SceneStatistics:
    scene = scene.take(np.flatnonzero(np.isin(scene.bands.numbers, arrays["bands"])))
    return SceneStatistics(
        scene,
        draw_blocks(scene, options.sample, options.seed),
        Moments(header["pixels"], *(arrays[name] for name in Moments._fields[1:])),
        (arrays["row_counts"], arrays["column_counts"]),
        arrays.get("dead_lines", np.zeros(len(scene.bands), int)),
        Specimens(*(arrays.get(name, np.empty(0)) for name in Specimens._fields)),
        dict(header["excluded"]),
    )
