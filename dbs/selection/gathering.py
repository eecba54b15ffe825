"""From a user's scenes to their `Statistics`, on whatever runs the work."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from dbs.errors import InputError
from dbs.execution import Executor
from dbs.execution.clusters import open_executor
from dbs.execution.side_by_side import side_by_side
from dbs.io.storage.records import RecordFolder
from dbs.methods.interface import find_method
from dbs.scene.scene import Scene
from dbs.selection.request import Request
from dbs.statistics.doubts import warn_of_doubts
from dbs.statistics.one_pass import SceneStatistics, gather_statistics
from dbs.statistics.pooled import Statistics
from dbs.statistics.saved import resume_statistics


@contextmanager
def gathering_statistics(
    scenes: Sequence[Scene], request: Request, methods: Iterable[tuple[str, Any]] = ()
) -> Iterator[tuple[Executor, Statistics]]:
    """For an entry point: open the call's executor, and begin with `read_statistics`."""
    with open_executor() as executor:
        yield read_statistics(executor, scenes, request, methods)


def read_statistics(
    executor: Executor,
    scenes: Sequence[Scene],
    request: Request,
    methods: Iterable[tuple[str, Any]],
    checkpoints: Sequence[RecordFolder] = (),
) -> tuple[Executor, Statistics]:
    """An executor and statistics that serve all `methods`, each a name and its parameters."""
    source, candidates = scenes[0].bands, request.candidates(scenes)
    scenes = [scene.take(candidates.positions) for scene in scenes]
    needs = [
        find_method(name).needs(parameters, scene, request.sample)
        for name, parameters in methods
        for scene in scenes
    ]
    options = replace(request.pass_options, every_pixel=any(each.every_pixel for each in needs))

    executor = executor.with_room_for(max((each.state_bytes for each in needs), default=0))

    def read(at: int) -> SceneStatistics | None:
        own = replace(options, overview=at == 0)
        try:
            if checkpoints:
                return resume_statistics(executor, scenes[at], own, checkpoints[at])
            return gather_statistics(executor, scenes[at], own)
        except InputError as error:
            if request.on_bad_scene is None:
                raise
            request.on_bad_scene(at, error)
            return None

    found = side_by_side(read, range(len(scenes)), executor.scenes_at_once, "Reading")
    statistics = Statistics.of(source, found, candidates.excluded, candidates.kept, options)
    warn_of_doubts(statistics)
    return executor, statistics
