"""A job's scenes with the names of their outputs, and the fingerprints that say what is done."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from dbs.errors import DbsError, collecting_warnings
from dbs.io.formats.base import find_writer
from dbs.io.opening import open_within_file
from dbs.jobs.job import Job
from dbs.jobs.manifest import SHARED_NAME, Manifest, Outcome, relative_path
from dbs.methods.base import parse_parameters
from dbs.scene.scene import Scene
from dbs.selection.options import Options
from dbs.selection.resume import digest, stated_parameters
from dbs.storage.location import Location

_RESERVED = (SHARED_NAME, "manifest", "index")
_FILES_IN_READING = ("mask", "wavelengths")


@dataclass(frozen=True, eq=False)
class JobScene:
    """One scene of a job."""

    job: Job
    location: Location
    previous: Outcome  #: as the manifest had it when the run began

    @property
    def name(self) -> str:
        return self.previous.name

    @cached_property
    def scene(self) -> Scene:
        return open_within_file(self.location.url, **self.job.reading)

    @cached_property
    def named_files(self) -> list[str]:
        """Its mask, wavelength list, truth and groups."""
        reading = self.job.reading
        named = [reading[key] for key in _FILES_IN_READING if key in reading]
        return named + self.job.guide_files(self.location)

    @cached_property
    def files(self) -> list[Location]:
        """All that is read for it."""
        # The job's own URLs have the credentials that the scene's list lacks.
        urls = {
            str(Location.of(url)): url
            for url in (*self.scene.files, self.location.url, *self.named_files)
        }
        return list(map(Location.of, urls.values()))

    @property
    def scene_files(self) -> list[Location]:
        """The files of the reduced scene; none if the job writes only selections."""
        if self.job.format == "none":
            return []
        writer = find_writer(self.location, self.job.format)
        return writer.files(self.job.folder.child(self.name + writer.suffix))

    @property
    def outputs(self) -> list[Location]:
        return self.scene_files + ([] if self.job.shared else [document_of(self.job, self.name)])


def document_of(job: Job, name: str) -> Location:
    """Where a selection is saved."""
    return job.folder.child(f"{name}.json")


def plan(job: Job, scenes: Sequence[Location], manifest: Manifest) -> list[JobScene]:
    """A scene keeps the name that an earlier run gave it; new scenes that clash get a suffix."""

    def is_unchanged(scene: Location, outcome: Outcome) -> bool:
        # Whatever is wrong with it is said when the run opens it.
        with suppress(DbsError, OSError), collecting_warnings([]):
            return Fingerprints(job).of_inputs(JobScene(job, scene, outcome)) == outcome.inputs
        return False

    known = manifest.recall(scenes, is_unchanged)
    stems = [scene.stem for scene, outcome in zip(scenes, known, strict=True) if outcome is None]
    kept = {each.name for each in (*known, *manifest.outcomes.values()) if each and each.owned}
    kept |= {each.name for each in known if each}
    # Folded, as many file systems take Scene and scene for one name.
    uses = Counter(name.casefold() for name in (*stems, *_RESERVED, *kept))

    def new(scene: Location) -> Outcome:
        path = manifest.path_of(scene)
        suffix = "" if uses[scene.stem.casefold()] == 1 else f"-{digest(path)[:8]}"
        return Outcome(str(scene), scene.stem + suffix, path=path)

    return [JobScene(job, s, outcome or new(s)) for s, outcome in zip(scenes, known, strict=True)]


@dataclass(frozen=True)
class Fingerprints:
    """Each equals the recorded one only if the settings, inputs and outputs are all unchanged.

    An input is looked at once in a run, so that a change during the run shows in the next.
    """

    job: Job
    movable: bool = True  #: those of manifest version 1 held absolute paths
    _of_inputs: dict[JobScene, str] = field(default_factory=dict)

    def of_inputs(self, item: JobScene) -> str:
        if item not in self._of_inputs:
            self._of_inputs[item] = digest(sorted(set(map(self._of_file, item.files))))
        return self._of_inputs[item]

    def of_collection(self, items: Sequence[JobScene]) -> str:
        return digest(list(map(self.of_inputs, items)))

    def of_scene(self, item: JobScene, collection: str | None) -> str:
        return self._with_settings(
            [self.of_inputs(item), collection, self.job.format], item.outputs
        )

    def of_shared(self, items: Sequence[JobScene]) -> str:
        return self._with_settings(self.of_collection(items), [document_of(self.job, SHARED_NAME)])

    def _of_file(self, file: Location) -> str:
        return file.fingerprint(movable=self.movable)

    def _with_settings(self, basis: Any, outputs: list[Location]) -> str:
        stamps = [self._of_file(file) if file.exists() else None for file in outputs]
        return digest([basis, self._settings, stamps])

    @cached_property
    def _settings(self) -> list[Any]:
        job = self.job
        reading = {key: value for key, value in job.reading.items() if key != "tile"}
        for key in reading.keys() & _FILES_IN_READING if self.movable else ():
            reading[key] = relative_path(Location.of(reading[key]).real_path, job.base.real_path)
        parameters = stated_parameters(parse_parameters(job.stated_method, job.parameters or {}))
        settings = [job.k, job.stated_method, job.seed, job.exclude, job.keep, parameters, reading]
        # Only if set, so that what an earlier release finished stays finished.
        stated = Options(sample=job.sample, screen=job.screen).stated
        settings += [stated] if stated else []
        if guide := job.guide:
            settings.append({"kind": guide.kind, "truth": guide.truth, "column": guide.column})
        return settings + ([{"groups": job.groups}] if job.groups else [])
