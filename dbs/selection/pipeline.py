"""The one sequence from scenes to bands: resume, scan, fit, choose."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dbs.errors import InputError, warn
from dbs.execution.executors import Executor
from dbs.execution.stopping import map_scenes
from dbs.guides.guide import GUIDED, draw_samples, fit_guided, learn
from dbs.io.staging.copies import prepare_reading
from dbs.io.staging.plan import RESUMING, SELECTING
from dbs.io.truth.samples import LABELS, Samples
from dbs.methods.base import find_method, method_for, parse_parameters
from dbs.scene.scene import Scene
from dbs.selection.fitted import FittedMethod, check_k, check_usable
from dbs.selection.options import Options
from dbs.selection.resume import holds_scan, resume, resume_scan
from dbs.selection.selection import Selection
from dbs.statistics.pooled import Statistics, issue_data_warnings
from dbs.statistics.sampling import draw_blocks
from dbs.statistics.scan import SceneStatistics, scan_scene
from dbs.storage.checkpoints import RecordFolder


def select_from_scenes(
    executor: Executor,
    scenes: Sequence[Scene],
    counts: Sequence[Any],
    method: str | None,
    keywords: Mapping[str, Any],
    options: Options,
) -> list[Selection]:
    """One selection per k in `counts`, for all of `scenes` together."""
    if not counts:
        raise InputError("k is empty; give at least one number of bands.")
    fitted = fit_scenes(executor, scenes, method_for(method, scenes[0]), keywords, options, counts)
    return [fitted.select(k) for k in counts]


def fit_scenes(
    executor: Executor,
    scenes: Sequence[Scene],
    method: str,
    keywords: Mapping[str, Any],
    options: Options,
    counts: Sequence[Any] = (),
) -> FittedMethod:
    """All but the choice. A k among `counts` that cannot be had is refused as soon as is known."""
    for k in counts:
        check_k(k, len(scenes[0].bands), len(options.kept))
    parameters, folders = parse_parameters(method, keywords), list[RecordFolder]()
    if options.checkpoint is not None:
        parameters, folders = resume(executor, scenes, method, keywords, parameters, options)
    # Before the scan, so that truth which misses the scenes fails soon.
    guide, solved = options.guide, [(method, parameters)]
    samples = draw_samples(executor, scenes, guide, options.seed, options.sample) if guide else []
    if guide and guide.kind != LABELS:  # Only classes start from the label-free bands.
        solved = []
        if unused := [f"`{name}=`" for name, value in keywords.items() if value is not None]:
            warn(f"No solver runs for {guide.kind}, so these have no effect: {', '.join(unused)}.")
    scanned = scan_scenes(executor, scenes, options, solved, folders)
    for k in counts:
        check_usable(k, scanned.statistics)
    return scanned.fit(method, parameters, samples)


@dataclass(frozen=True)
class Scanned:
    """Scenes that have been read, so that any number of methods can be fitted."""

    executor: Executor  #: one with the memory that those methods need
    statistics: Statistics
    options: Options
    seconds: float

    def fit(
        self, method: str, parameters: Any, samples: Sequence[Samples | None] = ()
    ) -> FittedMethod:
        """Do the method's costly part. With a guide, `samples` are its truth, per scene."""
        started, guide, guided = time.perf_counter(), self.options.guide, None
        label_free = partial(find_method(method).fit, self.executor, self.statistics, parameters)
        if guide is None:
            fit = label_free()
        else:
            training = learn(self.executor, self.statistics, guide, samples)
            fit, guided = fit_guided(self.executor, self.statistics, training, label_free)
        return FittedMethod(
            name=GUIDED if guided else method,
            parameters=parameters,
            statistics=self.statistics,
            stated_options=self.options.stated,
            fit=fit,
            timings={"read": self.seconds, "solve": time.perf_counter() - started},
            guided=guided,
        )


def scan_scenes(
    executor: Executor,
    scenes: Sequence[Scene],
    options: Options,
    methods: Iterable[tuple[str, Any]] = (),
    folders: Sequence[RecordFolder] = (),
) -> Scanned:
    """Read the scenes once for all `methods`, each a name and its parameters."""
    started, source, seed = time.perf_counter(), scenes[0].bands, int(options.seed)
    scenes = list(map(options.without_excluded, scenes))
    required = [
        find_method(name).requirements(parameters, scene, options.sample)
        for name, parameters in methods
        for scene in scenes
    ]
    every_pixel = any(each.every_pixel for each in required)
    executor = executor.for_memory(max((each.state_bytes for each in required), default=0))

    def scan_one(at: int) -> SceneStatistics:
        blocks = draw_blocks(scenes[at], options.sample, seed)
        reading = RESUMING if folders and holds_scan(folders[at]) else SELECTING
        scene = prepare_reading(executor, scenes[at], reading._replace(blocks=blocks))
        scan = partial(
            scan_scene,
            executor,
            scene,
            blocks,
            seed=seed,
            screen=bool(options.screen),
            every_pixel=every_pixel,
            with_overview=at == 0,
        )
        if folders:
            return resume_scan(executor, folders[at], scene, blocks, scan, every_pixel)
        return scan()

    def try_one(at: int) -> SceneStatistics | None:
        try:
            return scan_one(at)
        except InputError as error:
            if options.on_bad_scene is None:
                raise
            options.on_bad_scene(at, error)
            return None

    scans = map_scenes(try_one, range(len(scenes)), executor.scenes_at_once, "Reading")
    statistics = Statistics.of(source, scans, options.excluded, options.kept, seed)
    issue_data_warnings(statistics, is_screened=options.screen)
    return Scanned(executor, statistics, options, time.perf_counter() - started)
