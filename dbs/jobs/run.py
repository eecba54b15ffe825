"""Run a job: scenes side by side, each failure kept to its own scene."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dbs.errors import DbsError, InputError, collecting_warnings
from dbs.execution.clusters import connect_cluster, open_executor
from dbs.execution.executors import Executor
from dbs.execution.stopping import check_not_stopped, map_scenes
from dbs.io.formats.base import find_writer
from dbs.io.staging.copies import keeping_copies
from dbs.io.writing import check_scene_output, write_scenes
from dbs.jobs.index import check_pages, write_page, write_pages
from dbs.jobs.job import Job
from dbs.jobs.plan import SHARED_NAME, JobScene, Manifest, Outcome, document_of, fingerprint, plan
from dbs.scene.bands import check_same_bands
from dbs.scene.scene import Scene
from dbs.selection.options import Options
from dbs.selection.pipeline import select_from_scenes
from dbs.selection.resume import digest
from dbs.selection.selection import Selection
from dbs.storage.location import Location
from dbs.storage.publish import check_output


def preview_job(job: Job) -> list[Outcome]:
    """What a run would do, as pending, skipped or failed outcomes. Writes nothing."""
    run = _Run(job, lambda outcome: None)
    items = run.open_all()
    collection = _collection(items) if job.shared else None
    for item in items:
        run.attempt(item, lambda item: run.needs_work(item, collection))
    return list(run.outcomes.values())


def run_job(job: Job, announce: Callable[[Outcome], None]) -> list[Outcome]:
    """Each scene's outcome; `announce` hears of each as soon as it is known."""
    run = _Run(job, announce)
    try:
        if job.folder.is_local:
            Path(job.folder.url).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"The folder {job.folder} cannot be made: {error.strerror}.") from error
    run.is_recorded = True
    with connect_cluster(job.cluster), open_executor() as executor:
        items = run.open_all()
        at_once = job.scenes_at_once or executor.scenes_at_once
        selection, collection = None, None
        if job.shared and items:
            selection, items = run.share(executor, items)
            collection = _collection(items)
        run.manifest.record(*run.outcomes.values())
        map_scenes(
            lambda item: run.attempt(
                item, lambda item: run.reduce(executor, item, selection, collection)
            ),
            items,
            at_once,
            "Scenes",
        )
    write_pages(job, list(run.outcomes.values()))
    return list(run.outcomes.values())


class _Run:
    def __init__(self, job: Job, announce: Callable[[Outcome], None]) -> None:
        self.job, self.announce, self.is_recorded = job, announce, False
        self.manifest = Manifest.read(job.folder)
        self.items = plan(job, self.manifest)
        check_pages(job, [item.previous.name for item in self.items])
        self.outcomes = {
            item.previous.scene: replace(item.previous, status="pending", error=None, warnings=[])
            for item in self.items
        }

    def update(self, item: JobScene, **changes: object) -> None:
        outcome = replace(self.outcomes[item.previous.scene], **changes)  # type: ignore[arg-type]
        self.outcomes[outcome.scene] = outcome
        if self.is_recorded and "status" in changes:
            self.manifest.record(outcome)
            if outcome.status != "running":
                self.announce(outcome)

    def fail(self, item: JobScene, error: Exception) -> None:
        message = str(error) if isinstance(error, DbsError) else f"{type(error).__name__}: {error}"
        self.update(item, status="failed", error=message, bands=None, fingerprint=None)

    def attempt(self, item: JobScene, action: Callable[[JobScene], object]) -> bool:
        """Whether `action` succeeded; its failure and its warnings are the scene's alone."""
        with collecting_warnings(self.outcomes[item.previous.scene].warnings):
            try:
                action(item)
            except Exception as error:
                check_not_stopped()
                self.fail(item, error)
                return False
        return True

    def open_all(self) -> list[JobScene]:
        """The scenes that open and, for a shared selection, have the collection's bands."""
        items = [
            item for item in self.items if self.attempt(item, lambda item: item.input_fingerprint)
        ]
        if not (self.job.shared and items):
            return items
        usual = Counter(len(item.scene.bands) for item in items).most_common(1)[0][0]
        model = next(item for item in items if len(item.scene.bands) == usual)
        bands = model.scene.bands

        def check(item: JobScene) -> None:
            check_same_bands(bands, item.scene.bands, str(model.location))

        return [item for item in items if self.attempt(item, check)]

    def needs_work(self, item: JobScene, collection: str | None) -> bool:
        if item.previous.fingerprint == item.fingerprint(collection):
            self.update(item, status="skipped", warnings=item.previous.warnings)
            return False
        if item.scene_files:
            target = item.scene_files[0]
            find_writer(target, self.job.format).check(item.scene, target)
        self.check_outputs([*item.scene_files, *item.documents], item.previous, item.inputs)
        if item.scene_files and self.job.folder.is_local and self.job.folder.exists():
            check_scene_output(
                item.scene_files[0], self.job.format, overwrite=True, inputs=item.inputs
            )
        return True

    def check_outputs(
        self, files: list[Location], previous: Outcome, inputs: tuple[str, ...]
    ) -> None:
        """What an earlier run of the job wrote may be replaced; anything else, only on request."""
        for file in files:
            if file.exists():
                overwrite = self.job.overwrite or file.name in previous.outputs
                check_output(file, overwrite=overwrite, inputs=inputs)

    def reduce(
        self,
        executor: Executor,
        item: JobScene,
        selection: Selection | None,
        collection: str | None,
    ) -> None:
        if not self.needs_work(item, collection):
            return
        started = time.perf_counter()
        for file in item.scene_files[:1]:
            find_writer(file, self.job.format).check(Scene.of(item.scene), file)
        # Claimed before they are written, so that a killed run may replace them next time.
        owned = sorted(
            {*item.previous.outputs, *(f.name for f in (*item.scene_files, *item.documents))}
        )
        self.update(item, status="running", outputs=owned, fingerprint=None)
        with keeping_copies():
            selection = selection or self.select(executor, [item], item.previous.name)
            if item.scene_files:
                reduced, target = [selection.apply(item.scene)], item.scene_files[:1]
                write_scenes(reduced, target, self.job.format, overwrite=True, executor=executor)
        _write_documents(selection, item.documents)
        seconds = round(time.perf_counter() - started, 2)
        if not self.job.shared:
            write_page(self.job, item.previous.name, item.location.name, selection)
        self.update(
            item,
            status="done",
            bands=selection.bands,
            seconds=seconds,
            fingerprint=item.fingerprint(collection),
        )

    def share(
        self, executor: Executor, items: list[JobScene]
    ) -> tuple[Selection | None, list[JobScene]]:
        """The collection's selection, made unless it is unchanged, and the scenes it covers."""
        files = [document_of(self.job, SHARED_NAME)]
        previous = self.manifest.shared or Outcome("all scenes", SHARED_NAME)
        if previous.fingerprint == fingerprint(self.job, _collection(items), files):
            return Selection.load(files[0].url), items
        self.check_outputs(files, previous, tuple(file for item in items for file in item.inputs))
        shared = Outcome(
            previous.scene,
            SHARED_NAME,
            "running",
            sorted({*previous.outputs, *(f.name for f in files)}),
        )
        self.manifest.record(shared=shared)
        try:
            selection = self.select(
                executor, items, SHARED_NAME, lambda at, error: self.fail(items[at], error)
            )
        except DbsError as error:
            self.manifest.record(shared=replace(shared, status="failed", error=str(error)))
            for item in self.unfailed(items):
                self.fail(item, error)
            return None, []
        used = self.unfailed(items)
        _write_documents(selection, files)
        write_page(self.job, SHARED_NAME, f"{len(used)} scenes", selection)
        finished = fingerprint(self.job, _collection(used), files)
        self.manifest.record(
            shared=replace(shared, status="done", bands=selection.bands, fingerprint=finished)
        )
        return selection, used

    def unfailed(self, items: list[JobScene]) -> list[JobScene]:
        return [item for item in items if self.outcomes[item.previous.scene].status != "failed"]

    def select(
        self,
        executor: Executor,
        items: list[JobScene],
        name: str,
        on_bad_scene: Callable[[int, InputError], None] | None = None,
    ) -> Selection:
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
            on_bad_scene=on_bad_scene,
        )
        keywords = job.parameters or {}
        with keeping_copies():
            return select_from_scenes(executor, scenes, [job.k], job.method, keywords, options)[0]


def _collection(items: list[JobScene]) -> str:
    return digest([item.input_fingerprint for item in items])


def _write_documents(selection: Selection, files: list[Location]) -> None:
    for file in files:
        selection.save(file.url, overwrite=True)
