"""Run a job: scenes side by side, each failure kept to its own scene."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dbs.errors import DbsError, InputError, collecting_warnings, warn
from dbs.execution.clusters import connect_cluster, open_executor
from dbs.execution.executors import Executor
from dbs.execution.stopping import check_not_stopped, map_scenes
from dbs.io.staging.copies import keeping_copies
from dbs.io.writing import write_scenes
from dbs.jobs.index import write_page, write_pages
from dbs.jobs.job import Job
from dbs.jobs.manifest import DONE, FAILED, REMOVED, RUNNING, SHARED_NAME, Outcome
from dbs.jobs.plan import Fingerprints, JobScene, document_of
from dbs.jobs.scenes import find_scenes
from dbs.jobs.survey import Survey
from dbs.selection.collection import misfits
from dbs.selection.options import Options
from dbs.selection.pipeline import fit_scenes
from dbs.selection.selection import Selection, find_chosen
from dbs.storage.claims import Claim, claim
from dbs.storage.location import Location


class JobResult(NamedTuple):
    outcomes: list[Outcome]
    shared: Selection | None


def preview_job(job: Job) -> list[Outcome]:
    """What a run would do, as pending, skipped or failed outcomes. Writes nothing."""
    survey = Survey(job, find_scenes(job))
    survey.open_scenes()
    if job.shared:
        items = survey.unfailed
        for at, error in misfits([item.scene for item in items]).items():
            survey.fail(items[at], error)
    survey.find_work()
    return survey.outcomes


def run_job(job: Job, announce: Callable[[Outcome], None]) -> JobResult:
    """`announce` hears of each scene's outcome as soon as it is known."""
    scenes = find_scenes(job)
    if not job.folder.exists():
        Survey(job, scenes)  # What can be refused is, before the folder is made.
    try:
        if job.folder.is_local:
            Path(job.folder.url).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {job.folder} cannot be made: {error.strerror}.") from error
    index_folders = [Location.of(job.report).parent] if job.report else []
    with claim(job.folder, index_folders) as held:
        survey = Survey(job, scenes, announce)  # Only now can no other run change the manifest.
        with connect_cluster(job.cluster), open_executor() as executor:
            run = _Run(survey, held, executor)
            run.work()
        write_pages(job, survey.outcomes)
    return JobResult(survey.outcomes, run.selection)


class _Run:
    def __init__(self, survey: Survey, held: Claim, executor: Executor) -> None:
        self.survey, self.held, self.executor = survey, held, executor
        self.job, self.manifest = survey.job, survey.manifest
        self.selection: Selection | None = None  #: the shared one
        survey.check_can_go_on = self.check_can_go_on

    def work(self) -> None:
        self.survey.open_scenes()
        try:
            if not self.job.shared:
                shared = self.manifest.shared
                self.manifest.shared = shared and replace(shared, status=REMOVED, error=None)
            elif self.survey.unfailed:
                self.share()
            waiting = self.survey.find_work()
            # Their outputs are claimed before any is written, so a killed run's may be replaced.
            self.save()
            self.held.on_beat = self.manifest.save_if_due
            at_once = self.job.scenes_at_once or self.executor.scenes_at_once
            map_scenes(
                lambda item: self.survey.attempt(item, self.reduce), waiting, at_once, "Scenes"
            )
        except BaseException:
            with suppress(DbsError, OSError):  # That must not hide why the run has ended.
                self.finish()
            raise
        self.finish()

    def finish(self) -> None:
        self.manifest.settle()
        self.save()

    def save(self) -> None:
        self.held.check()
        self.manifest.save()

    def check_can_go_on(self) -> None:
        check_not_stopped()
        self.executor.check_connected()
        self.held.check()

    def reduce(self, item: JobScene) -> None:
        started = time.perf_counter()
        self.held.check()
        self.survey.update(item, status=RUNNING)
        self.manifest.save_if_due()
        with keeping_copies():
            selection = self.selection or self.select([item], item.name)
            if item.scene_files:
                reduced, target = [selection.apply(item.scene)], item.scene_files[:1]
                write_scenes(
                    reduced, target, self.job.format, overwrite=True, executor=self.executor
                )
        seconds = round(time.perf_counter() - started, 2)
        if not self.job.shared:
            selection.save(document_of(self.job, item.name).url, overwrite=True)
            write_page(self.job, item.name, item.location.name, selection)
        fingerprint = self.survey.fingerprints.of_scene(item, self.survey.collection)
        bands = sorted(item.scene.bands.numbers[find_chosen(selection, item.scene)].tolist())
        self.survey.update(item, status=DONE, bands=bands, seconds=seconds, fingerprint=fingerprint)
        self.manifest.save_if_due()

    def share(self) -> None:
        """Make the collection's selection, unless it is unchanged."""
        items, file = self.survey.unfailed, document_of(self.job, SHARED_NAME)
        previous = self.manifest.shared or Outcome("all scenes", SHARED_NAME)
        kinds = self.survey.fingerprints, Fingerprints(self.job, movable=False)
        if previous.fingerprint and any(previous.fingerprint == f.of_shared(items) for f in kinds):
            self.selection, shared = Selection.load(file.url), previous
        else:
            self.survey.check_outputs([file], previous)
            shared = self.manifest.shared = Outcome(
                previous.scene, SHARED_NAME, RUNNING, [file.name]
            )
            self.save()
            try:
                with collecting_warnings(shared.warnings):
                    self.selection = self.select(items, SHARED_NAME)
            except DbsError as error:
                self.check_can_go_on()
                self.manifest.shared = replace(shared, status=FAILED, error=str(error))
                for item in self.survey.unfailed:
                    self.survey.fail(item, error)
            else:
                self.selection.save(file.url, overwrite=True)
                write_page(
                    self.job, SHARED_NAME, f"{len(self.survey.unfailed)} scenes", self.selection
                )
        if self.selection is not None:
            fingerprint = self.survey.fingerprints.of_shared(self.survey.unfailed)
            self.manifest.shared = replace(
                shared, status=DONE, bands=self.selection.bands, fingerprint=fingerprint
            )
        for message in dict.fromkeys(shared.warnings):
            warn(message)

    def select(self, items: Sequence[JobScene], name: str) -> Selection:
        def leave_out(at: int, error: InputError) -> None:
            self.survey.fail(items[at], error)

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
            on_bad_scene=leave_out if job.shared else None,
        )
        keywords = job.parameters or {}
        with keeping_copies():
            fitted = fit_scenes(self.executor, scenes, job.method, keywords, options, [job.k])
        return fitted.without_pixels().select(job.k)
