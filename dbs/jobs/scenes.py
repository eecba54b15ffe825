"""Which scenes a job's paths, patterns and folders stand for."""

import glob
import posixpath
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any

from dbs.errors import InputError
from dbs.io.envi_header import find_data
from dbs.io.formats.base import Hints
from dbs.io.scene_folders import scenes_in
from dbs.jobs.job import Job
from dbs.storage.location import Location
from dbs.storage.zarr_stores import is_store

_SIDECARS = (
    ".xml",
    ".json",
    ".html",
    ".ovr",
    ".msk",
    ".prj",
    ".tfw",
    ".sta",
    ".properties",
    ".gain",
    ".spc",
)


def find_scenes(job: Job) -> list[Location]:
    by_real_path: dict[str, Location] = {}
    outputs, hints = f"{job.folder.real_path}/", hints_of(job.reading)
    for pattern in job.patterns:
        matches = _expand(job, pattern)
        # The job's own outputs must not become its inputs on the next run.
        found = [match for match in matches if not match.real_path.startswith(outputs)]
        if not found:
            where = " outside the output folder; give the outputs their own" if matches else ""
            source = f"{job.file}: the" if job.file else "The"
            raise InputError(f"{source} pattern {pattern!r} matches no scene{where}.")
        for scene in (scene for match in found for scene in scenes_in(match, hints)):
            if scene.suffix == ".hdr":
                with suppress(InputError, OSError):
                    scene = find_data(scene)
            by_real_path.setdefault(scene.real_path if scene.is_local else scene.url, scene)
    return [scene for path, scene in by_real_path.items() if not path.startswith(outputs)]


def hints_of(reading: Mapping[str, Any]) -> Hints:
    return Hints(reading.get("variable"), reading.get("band_axis"))


def without_sidecars(paths: Sequence[str]) -> list[str]:
    """Less those that describe another of them, which a shell's pattern brings along."""
    stems = {posixpath.splitext(path)[0] for path in paths if not path.lower().endswith(_SIDECARS)}
    return [
        path
        for path in paths
        if not path.lower().endswith(_SIDECARS)
        or not stems & {path.rsplit(".", count)[0] for count in (1, 2, 3)}
    ]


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
        escaped = _escaped(location.url, job.base.url)
        urls = glob.glob(escaped, recursive=True)  # noqa: PTH207 - pathlib takes no absolute pattern
    elif link := location.in_archive:
        names = location.filesystem.glob(link.member)
        urls = [f"{link.kind}://{name}::{link.archive.url}" for name in names]
    else:
        filesystem = location.filesystem
        escaped = _escaped(location.path, job.base.path)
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
