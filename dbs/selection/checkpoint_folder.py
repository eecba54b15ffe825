"""A checkpoint folder: which of its contents are this run's, and the surveys saved there."""

import re
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from dbs.errors import InputError, warn
from dbs.execution import Executor
from dbs.io.storage.location import Location, PathOrUrl
from dbs.io.storage.records import DamagedRecordError, read_record, write_record
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.solver.checkpoints import Checkpoints
from dbs.methods.thbscur.solver.cross import Cross
from dbs.scene.scene import Scene
from dbs.selection.digests import digest, scene_digest
from dbs.statistics.moments import Moments
from dbs.statistics.one_pass import SceneStatistics, gather_statistics


def open_checkpoints(
    executor: Executor, folder: PathOrUrl, scenes: Sequence[Scene], parameters: Any, seed: int
) -> list[Checkpoints]:
    """One per scene, in a subfolder named after the scenes and the solver's parameters."""
    location = Location.of(folder)
    if not location.is_local:
        raise InputError(
            f"The checkpoint folder must be on a file system, and {location} is a URL."
        )
    solver = None
    if isinstance(parameters, SolverParameters):
        solver = {field.name: getattr(parameters, field.name) for field in fields(SolverParameters)}
    owner = digest([[scene_digest(executor, scene) for scene in scenes], solver, seed])
    own = Path(location.url) / owner
    try:
        others = [path for path in own.parent.glob("*/") if re.fullmatch("[0-9a-f]{16}", path.name)]
        if others and own not in others:
            warn(
                f"{location} holds a checkpoint of another scene or other parameters; "
                "it was not used."
            )
        folders = [own / f"scene-{number}" for number in range(len(scenes))]
        for path in folders:
            path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The checkpoint folder {location} cannot be used: {error.strerror}."
        ) from error
    return [Checkpoints(path, f"{owner}/{path.name}") for path in folders]


def resumed_statistics(
    executor: Executor, scene: Scene, cross: Cross | None, saved: Checkpoints
) -> SceneStatistics:
    """The saved survey if it is sound; otherwise a new one, which is saved."""
    path = saved.folder / "survey.npz"
    if path.exists():
        try:
            header, arrays = read_record(path, saved.owner)
        except DamagedRecordError as error:
            warn(f"The checkpoint was not used: {error}.")
        else:
            read = scene.take(np.flatnonzero(np.isin(scene.bands.numbers, arrays.pop("bands"))))
            counts = arrays.pop("row_counts"), arrays.pop("column_counts")
            moments = Moments(header["pixels"], **arrays)
            return SceneStatistics(
                read, moments, counts, dict(header["excluded"]), checkpoints=saved
            )
    found = gather_statistics(executor, scene, cross, saved)
    arrays = found.moments._asdict() | {"bands": found.scene.bands.numbers}
    arrays["row_counts"], arrays["column_counts"] = found.valid_counts
    header = {"pixels": int(arrays.pop("pixels")), "excluded": list(found.excluded.items())}
    try:
        write_record(path, saved.owner, header, arrays)
    except OSError as error:
        warn(f"No checkpoint could be written in {saved.folder}: {error.strerror or error}.")
    return found
