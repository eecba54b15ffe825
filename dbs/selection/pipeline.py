"""The one sequence from scenes to bands: resume, scan, fit, choose."""

import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from dbs.errors import InputError, warn
from dbs.execution.clusters import open_executor
from dbs.execution.executors import Executor
from dbs.execution.progress import showing
from dbs.execution.stopping import map_scenes
from dbs.guides.fitting import fit_guided
from dbs.guides.guide import GUIDED, TARGET, Guide, draw_samples, learn
from dbs.io.staging.copies import keeping_copies, prepare_reading
from dbs.io.staging.plan import RESUMING, SELECTING
from dbs.io.truth.samples import LABELS, Samples
from dbs.io.truth.targets import read_targets
from dbs.methods.base import find_method, method_for, parse_parameters
from dbs.scene.scene import Scene, name_scenes
from dbs.selection.fitted import FittedMethod, check_k, check_usable
from dbs.selection.options import Options
from dbs.selection.resume import holds_scan, resume, resume_scan
from dbs.statistics.pooled import Statistics, issue_data_warnings
from dbs.statistics.sampling import draw_blocks
from dbs.statistics.scan import BlankSceneError, SceneStatistics, scan_scene
from dbs.storage.checkpoints import RecordFolder

_OPTIONS = ("exclude", "keep", "avoid", "seed", "sample", "screen", "checkpoint")


def fit_as_asked(
    scene: Any, counts: Sequence[Any], keywords: Mapping[str, Any], **more: Any
) -> FittedMethod:
    """From the arguments of `select_bands`, and `more` options. It then holds no pixels."""
    rest = dict(keywords)
    truth = (rest.pop(name, None) for name in ("labels", "values", "target", "column", "groups"))
    guide, scenes = Guide.of(*truth), Scene.each_of(scene)
    method, progress = rest.pop("method", None), rest.pop("progress", None)
    stated = {name: rest.pop(name) for name in _OPTIONS if name in rest}
    options = Options.of(scenes, guide=guide, **stated, **more)
    with showing(progress), open_executor() as executor, keeping_copies():
        fitted = fit_scenes(executor, scenes, method, rest, options, counts)
    return fitted.without_pixels()


def fit_scenes(
    executor: Executor,
    scenes: Sequence[Scene],
    method: str | None,
    keywords: Mapping[str, Any],
    options: Options,
    counts: Sequence[Any] = (),
) -> FittedMethod:
    """All but the choice. A k among `counts` that cannot be had is refused as soon as is known."""
    source, remaining = options.source_of(scenes), options.remaining(scenes)
    method = method_for(method, next(iter(remaining.values())))
    for k in counts:
        check_k(k, len(source), len(options.kept))
    parameters, folders = parse_parameters(method, keywords), dict[int, RecordFolder]()
    if options.checkpoint is not None:
        given = list(remaining.values())
        parameters, found = resume(executor, given, method, keywords, parameters, options)
        folders = dict(zip(remaining, found, strict=True))
    guide, solved, samples = options.guide, [(method, parameters)], list[Samples | None]()
    if guide:  # Before the scan, so that truth which misses the scenes fails soon.
        samples, options = _draw_samples(executor, scenes, guide, options)
    if guide and guide.kind != LABELS:  # Only classes start from the label-free bands.
        solved = []
        if unused := [f"`{name}=`" for name, value in keywords.items() if value is not None]:
            warn(f"No solver runs for {guide.kind}, so these have no effect: {', '.join(unused)}.")
    scanned = scan_scenes(executor, scenes, options, solved, folders)
    for k in counts:
        check_usable(k, scanned.statistics)
    return scanned.fit(method, parameters, samples)


def _draw_samples(
    executor: Executor, scenes: Sequence[Scene], guide: Guide, options: Options
) -> tuple[list[Samples | None], Options]:
    """Also returns the options without the scenes whose own truth cannot be used."""
    if guide.kind == TARGET:
        read_targets(guide.truth, options.source_of(scenes), guide.column)
        return [], options
    errors: dict[int, InputError] = {}
    on_bad_truth = errors.__setitem__ if options.on_bad_scene else None
    try:
        samples = draw_samples(
            executor, scenes, guide, options.seed, options.sample, options.left_out, on_bad_truth
        )
    finally:
        options = options.leaving_out(errors)
    return samples, options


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
            guided = fit_guided(self.executor, self.statistics, training, label_free)
            fit = guided.fit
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
    folders: Mapping[int, RecordFolder] | None = None,
) -> Scanned:
    """Read the scenes once for all `methods`, each a name and its parameters."""
    started, source, seed = time.perf_counter(), options.source_of(scenes), int(options.seed)
    matched = {at: options.without_excluded(s) for at, s in options.remaining(scenes).items()}
    required = [
        find_method(name).requirements(parameters, scene, options.sample)
        for name, parameters in methods
        for scene in matched.values()
    ]
    every_pixel = any(each.every_pixel for each in required)
    executor = executor.for_memory(max((each.state_bytes for each in required), default=0))

    def scan_one(at: int) -> SceneStatistics:
        blocks = draw_blocks(matched[at], options.sample, seed)
        reading = RESUMING if folders and holds_scan(folders[at]) else SELECTING
        scene = prepare_reading(executor, matched[at], reading._replace(blocks=blocks))
        scan = partial(
            scan_scene,
            executor,
            scene,
            blocks,
            seed=seed,
            screen=bool(options.screen),
            every_pixel=every_pixel,
            thumbnail=options.thumbnail if at == next(iter(matched)) else None,
        )
        if folders:
            return resume_scan(executor, folders[at], scene, blocks, scan, every_pixel)
        return scan()

    blank_steps: list[int] = []

    def try_one(at: int) -> SceneStatistics | None:
        try:
            return scan_one(at) if at in matched else None
        except InputError as error:
            is_blank = isinstance(error, BlankSceneError)
            if is_blank and scenes[at].step:
                blank_steps.append(at)
            elif options.on_bad_scene:
                options.on_bad_scene(at, error)
            elif is_blank and len(scenes) > 1:
                raise InputError(f"{error} Leave out {name_scenes(scenes, [at])}.") from error
            else:
                raise
            return None

    scans = map_scenes(try_one, range(len(scenes)), executor.scenes_at_once, "Reading")
    if blank_steps:
        warn(f"Left out, with nothing but nodata: {name_scenes(scenes, sorted(blank_steps))}.")
    statistics = Statistics.of(source, scans, options.excluded, options.kept, seed)
    statistics = replace(statistics, avoided=options.avoided) if options.avoided else statistics
    _warn_of_far_scenes(statistics, scenes)
    issue_data_warnings(statistics, is_screened=options.screen)
    return Scanned(executor, statistics, options, time.perf_counter() - started)


def _warn_of_far_scenes(statistics: Statistics, scenes: Sequence[Scene]) -> None:
    far = statistics.detail.far
    for why in dict.fromkeys(far.values()):
        positions = sorted(statistics.used[at] for at in far if far[at] == why)
        warn(
            f"Far from the other scenes, with {why}: {name_scenes(scenes, positions)}. Such a "
            "scene has no say in an automatic k, but sways which bands are chosen; rescale it "
            "or leave it out."
        )
