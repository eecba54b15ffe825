"""A job's scenes against its manifest: which are done, which cannot be, and which wait."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from dbs.errors import DbsError, collecting_warnings
from dbs.execution.stopping import check_not_stopped
from dbs.io.formats.base import find_writer
from dbs.io.writing import check_scene_output
from dbs.jobs.index import check_pages, pages_of
from dbs.jobs.job import Job
from dbs.jobs.manifest import (
    FAILED,
    PENDING,
    RUNNING,
    SHARED_NAME,
    SKIPPED,
    Manifest,
    Outcome,
)
from dbs.jobs.plan import Fingerprints, JobScene, document_of, plan
from dbs.storage.inputs import Inputs
from dbs.storage.location import Location
from dbs.storage.publish import check_output


class Survey:
    """Writes nothing, so a dry run needs no more."""

    def __init__(
        self,
        job: Job,
        scenes: Sequence[Location],
        announce: Callable[[Outcome], None] = lambda outcome: None,
    ) -> None:
        self.job, self.announce = job, announce
        self.manifest = Manifest.read(job.folder, job.base)
        self.items = plan(job, scenes, self.manifest)
        check_pages(job, [item.name for item in self.items])
        self.manifest.begin(
            [replace(item.previous, status=PENDING, error=None, warnings=[]) for item in self.items]
        )
        self.fingerprints = Fingerprints(job)
        self.inputs = Inputs(())
        self.collection: str | None = None  #: the fingerprint of the scenes that share a selection
        #: Raises what ends the whole run, and is no scene's fault.
        self.check_can_go_on: Callable[[], None] = check_not_stopped

    @property
    def outcomes(self) -> list[Outcome]:
        return [self.manifest.outcomes[item.name] for item in self.items]

    @property
    def unfailed(self) -> list[JobScene]:
        return [item for item in self.items if self.manifest.outcomes[item.name].status != FAILED]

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

    def open_scenes(self) -> None:
        """And refuse a job whose own files would replace an input."""
        job, files = self.job, [self.job.file.url] if self.job.file else []
        for item in self.items:
            files += item.named_files + [item.location.url] * item.location.is_file()
            if inputs := self.attempt(item, self.fingerprints.of_inputs):
                self.update(item, inputs=inputs)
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
