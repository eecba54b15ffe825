"""From a user's scenes to a `Study`, on whatever runs the work."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from dbs.cluster import running
from dbs.errors import InputError, check_integer
from dbs.graphs import Runner
from dbs.scene.band_lists import BandList, format_bands, parse_bands
from dbs.scene.bands import check_same_bands
from dbs.scene.cube import Cube
from dbs.selection.study import Study
from dbs.selection.survey import survey
from dbs.solver.cross import Cross
from dbs.solver.parameters import SolverParameters


@contextmanager
def studying(
    cubes: Sequence[Cube], parameters: Any, seed: int, exclude: BandList, keep: BandList
) -> Iterator[tuple[Runner, Study]]:
    check_integer("seed", seed, 0)
    source = cubes[0].bands
    for cube in cubes[1:]:
        check_same_bands(source, cube.bands, "the first scene")
    excluded = {
        int(number): "flagged bad in the source"
        for cube in cubes
        if cube.bands.good is not None
        for number in source.numbers[~cube.bands.good]
    }
    unwanted, kept = parse_bands(exclude, source, "exclude"), parse_bands(keep, source, "keep")
    if both := sorted(unwanted & kept):
        raise InputError(f"Bands {format_bands(both)} are both excluded and kept.")
    excluded |= dict.fromkeys(unwanted, "excluded on request")
    candidates = np.flatnonzero([number not in excluded for number in source.numbers])
    if not len(candidates):
        raise InputError("Every band is excluded or flagged bad, so none is left to choose.")

    cross, state_bytes = None, 0
    if isinstance(parameters, SolverParameters):
        state_bytes = max(parameters.state_bytes(cube.shape, len(candidates)) for cube in cubes)
        # A collection reads its lines again later, rather than hold those of every scene.
        if len(cubes) == 1:
            cross = Cross.draw(cubes[0].shape, len(candidates), parameters, seed)
    with running(state_bytes) as runner:
        surveys = [survey(runner, cube.take(candidates), cross) for cube in cubes]
        yield runner, Study.of(source, surveys, excluded, sorted(kept), int(seed))
