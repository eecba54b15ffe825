"""From a user's scenes to a `Statistics`, on whatever runs the work."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError, check_integer
from dbs.execution import Executor
from dbs.execution.clusters import open_executor
from dbs.execution.side_by_side import side_by_side
from dbs.io.storage.location import PathOrUrl
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.solver.cross import Cross
from dbs.scene.band_lists import BandList, format_bands, parse_bands
from dbs.scene.bands import check_same_bands
from dbs.scene.scene import Scene
from dbs.selection.checkpoint_folder import open_checkpoints, resumed_statistics
from dbs.statistics.one_pass import SceneStatistics, gather_statistics
from dbs.statistics.pooled import Statistics


@dataclass(frozen=True)
class Request:
    """What a user asks for, whatever the method."""

    seed: int = 0
    exclude: BandList = None
    keep: BandList = None
    checkpoint: PathOrUrl | None = None
    #: Told the position of a scene that cannot be surveyed, which is then left out.
    on_bad_scene: Callable[[int, InputError], None] | None = None

    def __post_init__(self) -> None:
        check_integer("seed", self.seed, 0)


@contextmanager
def gathering_statistics(
    scenes: Sequence[Scene], parameters: Any, request: Request
) -> Iterator[tuple[Executor, Statistics]]:
    source, seed = scenes[0].bands, int(request.seed)
    excluded, kept, candidates = _screen(scenes, request)
    scenes = [scene.take(candidates) for scene in scenes]

    cross, state_bytes = None, 0
    if isinstance(parameters, SolverParameters):
        state_bytes = max(parameters.state_bytes(scene.shape, len(candidates)) for scene in scenes)
        # A collection reads its lines again later, rather than hold those of every scene.
        if len(scenes) == 1:
            cross = Cross.draw(scenes[0].shape, len(candidates), parameters, seed)

    with open_executor(state_bytes) as executor:
        folder = request.checkpoint
        saved = (
            [] if folder is None else open_checkpoints(executor, folder, scenes, parameters, seed)
        )

        def read(at: int) -> SceneStatistics | None:
            try:
                if saved:
                    return resumed_statistics(executor, scenes[at], cross, saved[at])
                return gather_statistics(executor, scenes[at], cross)
            except InputError as error:
                if request.on_bad_scene is None:
                    raise
                request.on_bad_scene(at, error)
                return None

        found = side_by_side(read, range(len(scenes)), executor.scenes_at_once, "Reading")
        if not (per_scene := [item for item in found if item is not None]):
            raise InputError("No scene of the collection can be used.")
        yield executor, Statistics.of(source, per_scene, excluded, kept, seed)


def _screen(scenes: Sequence[Scene], request: Request) -> tuple[dict[int, str], list[int], Array]:
    """Reasons by band number, the kept numbers, and the positions of the bands to read."""
    source = scenes[0].bands
    for scene in scenes[1:]:
        check_same_bands(source, scene.bands, "the first scene")
    excluded = {
        int(number): "flagged bad in the source"
        for scene in scenes
        if scene.bands.good is not None
        for number in source.numbers[~scene.bands.good]
    }
    unwanted = parse_bands(request.exclude, source, "exclude")
    kept = parse_bands(request.keep, source, "keep")
    if both := sorted(unwanted & kept):
        raise InputError(f"Bands {format_bands(both)} are both excluded and kept.")
    excluded |= dict.fromkeys(unwanted, "excluded on request")
    candidates = np.flatnonzero([number not in excluded for number in source.numbers])
    if not len(candidates):
        raise InputError("Every band is excluded or flagged bad, so none is left to choose.")
    return excluded, sorted(kept), candidates
