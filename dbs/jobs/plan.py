"""Which scenes a job means, what their outputs are called, and the manifest of those done."""

import glob
import json
import os
import threading
from collections import Counter
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import takewhile
from typing import Any, Self

from dbs.errors import InputError
from dbs.io.envi_header import find_data
from dbs.io.formats.base import find_writer
from dbs.io.opening import open_within_file
from dbs.jobs.job import Job
from dbs.methods.base import parse_parameters
from dbs.scene.scene import Scene
from dbs.selection.options import Options
from dbs.selection.resume import digest, stated_parameters
from dbs.storage.location import Location
from dbs.storage.text import parse_json, read_text, write_text
from dbs.storage.zarr_stores import is_store

SHARED_NAME = "selection"

_RESERVED = (SHARED_NAME, "manifest", "index")
_SIDECARS = (
    ".xml",
    ".json",
    ".html",
    ".ovr",
    ".msk",
    ".prj",
    ".sta",
    ".properties",
    ".gain",
    ".spc",
)


FORMAT_VERSION = 1
MANIFEST_NAME = "manifest.json"


@dataclass(frozen=True)
class Outcome:
    scene: str
    name: str  #: of its outputs, less their endings
    status: str = "pending"  #: then running, and done, skipped or failed
    outputs: list[str] = field(default_factory=list)  #: files in the folder that this job owns
    bands: list[int] | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    seconds: float | None = None
    #: Of the scene's files, the settings and the outputs, when it was finished.
    fingerprint: str | None = None


class Manifest:
    """Each scene's outcome, kept up to date on disk while the job runs."""

    def __init__(
        self, file: Location, outcomes: dict[str, Outcome], shared: Outcome | None
    ) -> None:
        self.file, self.outcomes, self.shared = file, outcomes, shared
        self._lock = threading.Lock()

    @classmethod
    def read(cls, folder: Location) -> Self:
        """The manifest in `folder`, or an empty one."""
        file = folder.child(MANIFEST_NAME)
        if not file.exists():
            return cls(file, {}, None)
        stored = parse_json(read_text(file), file)
        try:
            if stored["format_version"] != FORMAT_VERSION:
                raise InputError(
                    f"{file} has format version {stored['format_version']}; upgrade dbs."
                )
            outcomes = [Outcome(**entry) for entry in stored["scenes"]]
            shared = Outcome(**stored["shared"]) if stored["shared"] else None
        except (KeyError, TypeError) as error:
            raise InputError(
                f"{file} is not a manifest of dbs; move it, or use another folder."
            ) from error
        if any("/" in outcome.name or "\\" in outcome.name for outcome in outcomes):
            raise InputError(f"{file} names an output outside its folder.")
        return cls(file, {outcome.scene: outcome for outcome in outcomes}, shared)

    def record(self, *outcomes: Outcome, shared: Outcome | None = None) -> None:
        with self._lock:
            self.outcomes |= {outcome.scene: outcome for outcome in outcomes}
            self.shared = shared or self.shared
            stored = {
                "format_version": FORMAT_VERSION,
                "shared": self.shared and asdict(self.shared),
                "scenes": [asdict(outcome) for outcome in self.outcomes.values()],
            }
            write_text(self.file.url, json.dumps(stored, indent=1) + "\n", overwrite=True)


@dataclass(frozen=True)
class JobScene:
    """One scene of a job."""

    job: Job
    location: Location
    previous: Outcome  #: as the manifest had it when the run began

    @cached_property
    def scene(self) -> Scene:
        return open_within_file(self.location.url, **self.job.reading)

    @cached_property
    def guide_files(self) -> list[str]:
        return self.job.guide_files(self.location)

    @property
    def inputs(self) -> tuple[str, ...]:
        """What no output may replace."""
        return *self.scene.files, *self.guide_files

    @cached_property
    def input_fingerprint(self) -> str:
        """Changes with the scene, its sidecars, its mask, its wavelength list or its truth."""
        named = [
            self.job.reading[key] for key in ("mask", "wavelengths") if key in self.job.reading
        ]
        named += self.guide_files
        urls = [self.location.url, *named, *(set(self.scene.files) - {str(self.location)})]
        return digest(sorted({Location.of(url).fingerprint() for url in urls}))

    @property
    def scene_files(self) -> list[Location]:
        """The files of the reduced scene; none if the job writes only selections."""
        if self.job.format == "none":
            return []
        writer = find_writer(self.location, self.job.format)
        return writer.files(self.job.folder.child(self.previous.name + writer.suffix))

    @property
    def documents(self) -> list[Location]:
        return [] if self.job.shared else [document_of(self.job, self.previous.name)]

    def fingerprint(self, collection: str | None) -> str:
        basis = [self.input_fingerprint, collection, self.job.format]
        return fingerprint(self.job, basis, [*self.scene_files, *self.documents])


def document_of(job: Job, name: str) -> Location:
    """Where a selection is saved."""
    return job.folder.child(f"{name}.json")


def fingerprint(job: Job, basis: Any, outputs: list[Location]) -> str:
    """Equal to the recorded one only if the settings, `basis` and the outputs are all unchanged."""
    reading = {key: value for key, value in job.reading.items() if key != "tile"}
    parameters = stated_parameters(parse_parameters(job.stated_method, job.parameters or {}))
    settings = [job.k, job.stated_method, job.seed, job.exclude, job.keep, parameters, reading]
    # Only if set, so that what an earlier release finished stays finished.
    stated = Options(sample=job.sample, screen=job.screen).stated
    settings += [stated] if stated else []
    if guide := job.guide:
        settings.append({"kind": guide.kind, "truth": guide.truth, "column": guide.column})
    settings += [{"groups": job.groups}] if job.groups else []
    return digest(
        [basis, settings, [file.fingerprint() if file.exists() else None for file in outputs]]
    )


def plan(job: Job, manifest: Manifest) -> list[JobScene]:
    """A scene keeps the name that an earlier run gave it; new scenes that clash get a suffix."""
    scenes, known = find_scenes(job), manifest.outcomes
    stems = [scene.stem for scene in scenes if str(scene) not in known]
    # Folded, as many file systems take Scene and scene for one name.
    uses = Counter(
        name.casefold() for name in (*stems, *_RESERVED, *(o.name for o in known.values()))
    )

    def outcome(scene: Location) -> Outcome:
        suffix = "" if uses[scene.stem.casefold()] == 1 else f"-{digest(str(scene))[:8]}"
        return known.get(str(scene)) or Outcome(str(scene), scene.stem + suffix)

    return [JobScene(job, scene, outcome(scene)) for scene in scenes]


def find_scenes(job: Job) -> list[Location]:
    by_real_path: dict[str, Location] = {}
    for pattern in job.patterns:
        matches = _expand(job, pattern)
        # The job's own outputs must not become its inputs on the next run.
        scenes = [match for match in matches if not match.url.startswith(f"{job.folder.url}/")]
        if not scenes:
            where = " outside the output folder" if matches else ""
            raise InputError(f"{job.file}: the pattern {pattern!r} matches no scene{where}.")
        for scene in scenes:
            if scene.suffix == ".hdr":
                with suppress(InputError, OSError):
                    scene = find_data(scene)
            by_real_path.setdefault(
                os.path.realpath(scene.url) if scene.is_local else scene.url, scene
            )
    return list(by_real_path.values())


def _expand(job: Job, pattern: str) -> list[Location]:
    if link := Location(pattern).in_archive:
        archives = _expand(job, pattern.partition("::")[2])
        members = (Location.of(f"{link.kind}://{link.member}::{file.url}") for file in archives)
        return [match for member in members for match in _matches(job, member, link.member)]
    return _matches(job, job.resolve(pattern), pattern)


def _matches(job: Job, location: Location, pattern: str) -> list[Location]:
    if not glob.has_magic(pattern) or location.exists():
        return [location]
    if location.is_local:
        escaped = _escaped(location.url, job.file.parent.url)
        urls = glob.glob(escaped, recursive=True)  # noqa: PTH207 - pathlib takes no absolute pattern
    elif link := location.in_archive:
        names = location.filesystem.glob(link.member)
        urls = [f"{link.kind}://{name}::{link.archive.url}" for name in names]
    else:
        filesystem = location.filesystem
        escaped = _escaped(location.path, job.file.parent.path)
        urls = list(map(filesystem.unstrip_protocol, filesystem.glob(escaped)))
    # A pattern that ends as a metadata file does asks for products by those files.
    sidecars = set(_SIDECARS) - {location.suffix}
    matches = [
        match
        for match in map(Location.of, sorted(urls))
        if match.suffix not in sidecars
        and match not in (job.file, job.folder)
        and not (pattern.endswith("/") and match.is_file())
    ]
    # Under **, a folder comes along with what it holds, and is no further scene.
    parents = {match.parent.url for match in matches}
    return [match for match in matches if match.url not in parents or is_store(match)]


def _escaped(pattern: str, folder: str) -> str:
    """What a pattern shares with the job file's folder is a name, even if it has brackets."""
    # Not by os.path, which on Windows turns the slashes round and refuses two drives.
    parts = pattern.split("/")
    pairs = zip(parts, folder.split("/"), strict=False)
    shared = [part for part, _ in takewhile(lambda pair: pair[0] == pair[1], pairs)]
    return "/".join([*map(glob.escape, shared), *parts[len(shared) :]])
