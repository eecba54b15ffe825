"""From a user's scenes to a `Study`, on whatever runs the work."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import InputError, check_integer
from dbs.execution import Runner
from dbs.execution.clusters import running
from dbs.execution.side_by_side import side_by_side
from dbs.io.storage.location import PathOrUrl
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.solver.cross import Cross
from dbs.scene.band_lists import BandList, format_bands, parse_bands
from dbs.scene.bands import check_same_bands
from dbs.scene.scene import Cube
from dbs.selection.checkpoint_folder import open_checkpoints, resumed_survey
from dbs.statistics.one_pass import Survey, survey
from dbs.statistics.pooled import Study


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
def studying(
    cubes: Sequence[Cube], parameters: Any, request: Request
) -> Iterator[tuple[Runner, Study]]:
    source, seed = cubes[0].bands, int(request.seed)
    excluded, kept, candidates = _screen(cubes, request)
    cubes = [cube.take(candidates) for cube in cubes]

    cross, state_bytes = None, 0
    if isinstance(parameters, SolverParameters):
        state_bytes = max(parameters.state_bytes(cube.shape, len(candidates)) for cube in cubes)
        # A collection reads its lines again later, rather than hold those of every scene.
        if len(cubes) == 1:
            cross = Cross.draw(cubes[0].shape, len(candidates), parameters, seed)

    with running(state_bytes) as runner:
        folder = request.checkpoint
        saved = [] if folder is None else open_checkpoints(runner, folder, cubes, parameters, seed)

        def read(at: int) -> Survey | None:
            try:
                if saved:
                    return resumed_survey(runner, cubes[at], cross, saved[at])
                return survey(runner, cubes[at], cross)
            except InputError as error:
                if request.on_bad_scene is None:
                    raise
                request.on_bad_scene(at, error)
                return None

        found = side_by_side(read, range(len(cubes)), runner.scenes_at_once, "Reading")
        if not (surveys := [item for item in found if item is not None]):
            raise InputError("No scene of the collection can be used.")
        yield runner, Study.of(source, surveys, excluded, kept, seed)


def _screen(cubes: Sequence[Cube], request: Request) -> tuple[dict[int, str], list[int], Array]:
    """Reasons by band number, the kept numbers, and the positions of the bands to read."""
    source = cubes[0].bands
    for cube in cubes[1:]:
        check_same_bands(source, cube.bands, "the first scene")
    excluded = {
        int(number): "flagged bad in the source"
        for cube in cubes
        if cube.bands.good is not None
        for number in source.numbers[~cube.bands.good]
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
