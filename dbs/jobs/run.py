"""Run a job: scenes side by side, each failure kept to its own scene."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from dbs.errors import DbsError, InputError, collecting_warnings, warn
from dbs.execution.clusters import connect_cluster, open_executor
from dbs.execution.executors import Executor
from dbs.execution.stopping import check_not_stopped, map_scenes
from dbs.io.formats.base import find_writer
from dbs.io.staging.copies import keeping_copies
from dbs.io.writing import check_scene_output, write_scenes
from dbs.jobs.index import check_pages, pages_of, write_page, write_pages
from dbs.jobs.job import Job
from dbs.jobs.manifest import (
    DONE,
    FAILED,
    PENDING,
    REMOVED,
    RUNNING,
    SHARED_NAME,
    SKIPPED,
    Manifest,
    Outcome,
)
from dbs.jobs.plan import Fingerprints, JobScene, document_of, plan
from dbs.selection.collection import misfits
from dbs.selection.options import Options
from dbs.selection.pipeline import fit_scenes
from dbs.selection.selection import Selection, find_chosen
from dbs.storage.claims import Claim, claim
from dbs.storage.inputs import Inputs
from dbs.storage.location import Location
from dbs.storage.publish import check_output


class JobResult(NamedTuple):
    outcomes: list[Outcome]
    shared: Selection | None


def preview_job(job: Job) -> list[Outcome]:
    """What a run would do, as pending, skipped or failed outcomes. Writes nothing."""
    run = _Run(job)
    run.open_scenes()
    if job.shared:
        items = run.unfailed
        for at, error in misfits([item.scene for item in items]).items() if items else ():
            run.fail(items[at], error)
    run.find_work()
    return run.outcomes


def run_job(job: Job, announce: Callable[[Outcome], None]) -> JobResult:
    """`announce` hears of each scene's outcome as soon as it is known."""
    if not job.folder.exists():
        _Run(job)  # What can be refused is, before the folder is made.
    try:
        if job.folder.is_local:
            Path(job.folder.url).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {job.folder} cannot be made: {error.strerror}.") from error
    index_folders = [Location.of(job.report).parent] if job.report else []
    with claim(job.folder, index_folders) as held:
        run = _Run(job, announce, held)
        with connect_cluster(job.cluster), open_executor() as executor:
            run.work(executor)
        write_pages(job, run.outcomes)
    return JobResult(run.outcomes, run.selection)


class _Run:
    def __init__(
        self,
        job: Job,
        announce: Callable[[Outcome], None] = lambda outcome: None,
        held: Claim | None = None,
    ) -> None:
        """Only a run that has `held` the folder writes anything."""
        self.job, self.announce, self.held = job, announce, held
        self.manifest = Manifest.read(job.folder, job.base)
        self.items = plan(job, self.manifest)
        check_pages(job, [item.name for item in self.items])
        self.manifest.begin(
            [replace(item.previous, status=PENDING, error=None, warnings=[]) for item in self.items]
        )
        self.fingerprints = Fingerprints(job)
        self.inputs = Inputs(())
        self.executor: Executor | None = None
        self.selection: Selection | None = None  #: the shared one
        self.collection: str | None = None

    @property
    def outcomes(self) -> list[Outcome]:
        return [self.manifest.outcomes[item.name] for item in self.items]

    @property
    def unfailed(self) -> list[JobScene]:
        return [item for item in self.items if self.manifest.outcomes[item.name].status != FAILED]

    def work(self, executor: Executor) -> None:
        assert self.held is not None
        self.executor = executor
        self.open_scenes()
        try:
            if not self.job.shared:
                shared = self.manifest.shared
                self.manifest.shared = shared and replace(shared, status=REMOVED, error=None)
            elif self.unfailed:
                self.share(executor)
            waiting = self.find_work()
            # Their outputs are claimed before any is written, so a killed run's may be replaced.
            self.save()
            self.held.on_beat = self.manifest.save_if_due
            at_once = self.job.scenes_at_once or executor.scenes_at_once
            reduce = partial(self.reduce, executor)
            map_scenes(lambda item: self.attempt(item, reduce), waiting, at_once, "Scenes")
        except BaseException:
            with suppress(DbsError, OSError):  # That must not hide why the run has ended.
                self.finish()
            raise
        self.finish()

    def finish(self) -> None:
        self.manifest.settle()
        self.save()

    def save(self) -> None:
        assert self.held is not None
        self.held.check()
        self.manifest.save()

    def update(self, item: JobScene, **changes: Any) -> None:
        self.manifest.record(outcome := replace(self.manifest.outcomes[item.name], **changes))
        if outcome.status not in (PENDING, RUNNING):
            self.announce(outcome)

    def fail(self, item: JobScene, error: Exception) -> None:
        message = str(error) if isinstance(error, DbsError) else f"{type(error).__name__}: {error}"
        self.update(item, status=FAILED, error=message, bands=None, fingerprint=None)

    def attempt(self, item: JobScene, action: Callable[[JobScene], object]) -> Any:
        """What `action` gives, or None. Its failure and its warnings are the scene's alone."""
        with collecting_warnings(self.manifest.outcomes[item.name].warnings):
            try:
                return action(item)
            except Exception as error:
                self.check_can_go_on()
                self.fail(item, error)
                return None

    def check_can_go_on(self) -> None:
        """Raise what ends the whole run, and is no scene's fault."""
        check_not_stopped()
        if self.executor is not None:
            self.executor.check_connected()
        if self.held is not None:
            self.held.check()

    def open_scenes(self) -> None:
        """And refuse a job whose own files would replace an input."""
        job, files = self.job, [self.job.file.url] if self.job.file else []
        for item in self.items:
            files += item.named_files + [item.location.url] * item.location.is_file()
            if self.attempt(item, self.fingerprints.of_inputs):
                files += item.scene.files
        self.inputs = Inputs(files)
        shared = [document_of(job, SHARED_NAME)] if job.shared else []
        for file in (
            self.manifest.file,
            *shared,
            *pages_of(job, [each.name for each in self.items]),
        ):
            self.inputs.check(file)

    def find_work(self) -> list[JobScene]:
        """The scenes that are not done, and whose outputs can be written."""
        items, earlier = self.unfailed, Fingerprints(self.job, movable=False)
        if self.job.shared:
            self.collection = self.fingerprints.of_collection(items)
        earlier_collection = cache(
            lambda: earlier.of_collection(items) if self.job.shared else None
        )

        def needs_work(item: JobScene) -> bool:
            previous, names = item.previous, [file.name for file in item.outputs]
            outputs = {"outputs": sorted(names), "superseded": sorted({*previous.owned} - {*names})}
            fingerprint = self.fingerprints.of_scene(item, self.collection)
            if previous.fingerprint and (
                previous.fingerprint == fingerprint
                or previous.fingerprint == earlier.of_scene(item, earlier_collection())
            ):
                self.update(
                    item,
                    status=SKIPPED,
                    warnings=previous.warnings,
                    fingerprint=fingerprint,
                    **outputs,
                )
                return False
            self.check_outputs(item.outputs, previous)
            for target in item.scene_files[:1]:
                find_writer(target, self.job.format).check(item.scene, target)
                if self.job.folder.is_local and self.job.folder.exists():
                    inputs = item.scene.files
                    check_scene_output(target, self.job.format, overwrite=True, inputs=inputs)
            self.update(item, bands=None, seconds=None, fingerprint=None, **outputs)
            return True

        return [item for item in items if self.attempt(item, needs_work)]

    def check_outputs(self, files: list[Location], previous: Outcome) -> None:
        """What an earlier run of the job wrote may be replaced; anything else, only on request."""
        for file in files:
            self.inputs.check(file)
            if file.exists():
                check_output(file, overwrite=self.job.overwrite or file.name in previous.owned)

    def reduce(self, executor: Executor, item: JobScene) -> None:
        assert self.held is not None
        started = time.perf_counter()
        self.held.check()
        self.update(item, status=RUNNING)
        self.manifest.save_if_due()
        with keeping_copies():
            selection = self.selection or self.select(executor, [item], item.name)
            if item.scene_files:
                reduced, target = [selection.apply(item.scene)], item.scene_files[:1]
                write_scenes(reduced, target, self.job.format, overwrite=True, executor=executor)
        seconds = round(time.perf_counter() - started, 2)
        if not self.job.shared:
            selection.save(document_of(self.job, item.name).url, overwrite=True)
            write_page(self.job, item.name, item.location.name, selection)
        fingerprint = self.fingerprints.of_scene(item, self.collection)
        bands = sorted(item.scene.bands.numbers[find_chosen(selection, item.scene)].tolist())
        self.update(item, status=DONE, bands=bands, seconds=seconds, fingerprint=fingerprint)
        self.manifest.save_if_due()

    def share(self, executor: Executor) -> None:
        """Make the collection's selection, unless it is unchanged."""
        items, file = self.unfailed, document_of(self.job, SHARED_NAME)
        previous = self.manifest.shared or Outcome("all scenes", SHARED_NAME)
        kinds = self.fingerprints, Fingerprints(self.job, movable=False)
        if previous.fingerprint and any(previous.fingerprint == f.of_shared(items) for f in kinds):
            self.selection, shared = Selection.load(file.url), previous
        else:
            self.check_outputs([file], previous)
            shared = self.manifest.shared = Outcome(
                previous.scene, SHARED_NAME, RUNNING, [file.name]
            )
            self.save()
            try:
                with collecting_warnings(shared.warnings):
                    self.selection = self.select(executor, items, SHARED_NAME)
            except DbsError as error:
                self.check_can_go_on()
                self.manifest.shared = replace(shared, status=FAILED, error=str(error))
                for item in self.unfailed:
                    self.fail(item, error)
            else:
                self.selection.save(file.url, overwrite=True)
                write_page(self.job, SHARED_NAME, f"{len(self.unfailed)} scenes", self.selection)
        if self.selection is not None:
            fingerprint = self.fingerprints.of_shared(self.unfailed)
            self.manifest.shared = replace(
                shared, status=DONE, bands=self.selection.bands, fingerprint=fingerprint
            )
        for message in dict.fromkeys(shared.warnings):
            warn(message)

    def select(self, executor: Executor, items: Sequence[JobScene], name: str) -> Selection:
        job, scenes = self.job, [item.scene for item in items]
        checkpoint = job.checkpoint and Location.of(job.checkpoint).child(name).url
        options = Options.of(
            scenes,
            job.exclude,
            job.keep,
            seed=job.seed,
            sample=job.sample,
            screen=job.screen,
            checkpoint=checkpoint,
            guide=job.guide_for([item.location for item in items]),
            on_bad_scene=(lambda at, error: self.fail(items[at], error)) if job.shared else None,
        )
        keywords = job.parameters or {}
        with keeping_copies():
            fitted = fit_scenes(executor, scenes, job.method, keywords, options, [job.k])
        return fitted.without_pixels().select(job.k)
