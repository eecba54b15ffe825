"""The job file: its keys and their types, and what to say when a file breaks them."""

import re
import tomllib
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import msgspec

from dbs.aliases import PathOrUrl
from dbs.errors import InputError, check_choice, check_integer
from dbs.execution.clusters import ClusterOptions
from dbs.guides.guide import GUIDED, Guide
from dbs.io.formats.base import writer_names
from dbs.io.truth.files import truth_files
from dbs.methods.base import DEFAULT_METHOD, parse_parameters
from dbs.selection.fitted import AUTO
from dbs.selection.options import Options
from dbs.storage.location import Location
from dbs.storage.text import read_text

FORMAT_VERSION = 1

_PATHS = {
    "reading": ("wavelengths", "mask"),
    "output": ("folder", "checkpoint", "report"),
    "cluster": ("tls_ca_file", "tls_cert", "tls_key"),
}


_TYPE_NAMES = {
    "int": "a whole number",
    "float": "a number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}


class _Table(msgspec.Struct, forbid_unknown_fields=True):
    """None marks a key that may be left out; `Job` has the defaults."""


class _Reading(_Table):
    variable: str | None = None
    wavelengths: str | None = None
    mask: str | None = None
    band_axis: int | None = None
    tile: int | None = None
    window: list[Any] | None = None
    bbox: list[Any] | None = None
    nodata: float | None = None


class _Output(_Table):
    folder: str
    format: str | None = None
    overwrite: bool | None = None
    checkpoint: str | None = None
    report: str | None = None


class _Cluster(_Table):
    scheduler: str | None = None
    memory_limit: str | None = None
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    workers: int | None = None
    scenes_at_once: int | None = None
    wait: float | None = None
    slurm: dict[str, Any] | None = None


class _JobFile(_Table):
    scenes: str | list[Any]
    k: int | str
    output: _Output
    format_version: int | None = None
    shared: bool | None = None
    method: str | None = None
    seed: int | None = None
    sample: float | None = None
    screen: bool | None = None
    labels: str | None = None
    values: str | None = None
    target: str | None = None
    column: str | list[Any] | None = None
    groups: str | None = None
    exclude: str | list[Any] | int | None = None
    keep: str | list[Any] | int | None = None
    parameters: dict[str, Any] | None = None
    reading: _Reading | None = None
    cluster: _Cluster | None = None


_TABLES: dict[str, type[_Table]] = {
    "": _JobFile,
    "reading": _Reading,
    "output": _Output,
    "cluster": _Cluster,
}


@dataclass(frozen=True)
class Job:
    file: Location | None  #: None for the scenes of a command line
    base: Location  #: the folder to which its paths are relative
    patterns: list[str]
    folder: Location
    cluster: ClusterOptions
    reading: dict[str, Any]  #: keywords of `open_scene`
    k: int | str
    method: str | None = None
    seed: int = 0
    sample: float | None = None
    screen: bool = True
    labels: str | None = None
    values: str | None = None
    target: str | None = None
    column: str | list[str] | None = None
    groups: str | None = None
    exclude: Any = None
    keep: Any = None
    parameters: dict[str, Any] | None = None
    shared: bool = False
    format: str = "zarr"  #: or "none", for selections only
    overwrite: bool = False
    checkpoint: str | None = None
    report: str | None = None  #: where its index goes
    scenes_at_once: int | None = None

    @property
    def guide(self) -> Guide | None:
        """As the file states it; `guide_for` says what it means for a scene."""
        return Guide.of(self.labels, self.values, self.target, self.column, self.groups)

    @property
    def stated_method(self) -> str:
        return self.method or DEFAULT_METHOD

    @property
    def method_in_words(self) -> str:
        """The default depends on the scenes."""
        return GUIDED if self.guide else self.method or "the default method"

    def guide_for(self, scenes: list[Location]) -> Guide | None:
        """With a truth and groups for each scene, where they differ."""

        def per_scene(text: str) -> str | list[str]:
            meant = [self._file_or_column(text, scene) for scene in scenes]
            texts = [each.url if isinstance(each, Location) else each for each in meant]
            return texts[0] if len(set(texts)) == 1 else texts

        if (guide := self.guide) is None:
            return None
        groups = guide.groups and per_scene(guide.groups)
        return replace(guide, truth=per_scene(guide.truth), groups=groups)

    def guide_files(self, scene: Location) -> list[str]:
        """All that this scene's truth and groups are read from."""
        stated = filter(None, (self.labels, self.values, self.target, self.groups))
        meant = [self._file_or_column(text, scene) for text in stated]
        return truth_files(*(each.url for each in meant if isinstance(each, Location)))

    def _file_or_column(self, text: str, scene: Location) -> Location | str:
        file = self.resolve(text := text.replace("{name}", scene.stem))
        # A column of groups may have a point in its name, as R writes Sample.ID.
        may_be_column = text == self.groups and not Location.of(text).exists()
        return file if file.exists() or (file.suffix and not may_be_column) else text

    def resolve(self, path: str) -> Location:
        return _resolve(self.base, path)

    @property
    def name(self) -> str:
        return (self.file or self.folder).name


def read_job(path: PathOrUrl) -> Job:
    file = Location.of(path)
    try:
        document = tomllib.loads(read_text(file, guess=False))
    except tomllib.TOMLDecodeError as error:
        hint = (
            "; write Windows paths in 'single quotes'"
            if re.search("(?i)escape|hex", str(error))
            else ""
        )
        raise InputError(f"{file} is not valid TOML: {error}{hint}.") from error
    # A guessed code page is harmless in a comment, but would name the wrong folder.
    if "\ufffd" in repr(document):
        raise InputError(f"{file} has letters in an unknown encoding; save it as UTF-8.")
    try:
        return _to_job(file, document)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error


def _to_job(file: Location, document: dict[str, Any]) -> Job:
    version = document.pop("format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(f"format_version is {version!r}, and this dbs reads {FORMAT_VERSION}.")
    check_document(document)
    tables = {name: document.pop(name, {}) for name in _PATHS}
    for name, keys in _PATHS.items():
        tables[name] |= {
            key: _resolve(file.parent, tables[name][key]).url for key in keys if key in tables[name]
        }

    scenes = document.pop("scenes")
    patterns = [scenes] if isinstance(scenes, str) else scenes
    if not patterns or not all(isinstance(pattern, str) and pattern for pattern in patterns):
        raise InputError("scenes must be a path or pattern, or a list of them.")
    at_once = tables["cluster"].pop("scenes_at_once", None)
    return checked(
        Job(
            file=file,
            base=file.parent,
            patterns=patterns,
            folder=Location.of(tables["output"].pop("folder")),
            cluster=ClusterOptions(**tables["cluster"]),
            reading=tables["reading"],
            scenes_at_once=at_once,
            **document,
            **tables["output"],
        )
    )


def checked(job: Job) -> Job:
    """Refuse its settings now, and not once for each scene."""
    if job.k != AUTO:
        check_integer("k", job.k, 1)
    Options(seed=job.seed, sample=job.sample)  # Refuses them if they are wrong.
    check_integer("scenes_at_once", 1 if job.scenes_at_once is None else job.scenes_at_once, 1)
    check_choice("format", job.format, [*writer_names(), "none"])
    Guide.of(job.labels, job.values, job.target, job.column, job.groups)
    parse_parameters(job.stated_method, job.parameters or {})
    return job


def _resolve(base: Location, path: str) -> Location:
    """Relative to the job file, so that a job means the same from any working folder."""
    if "://" in path and not path.startswith("file://"):
        return Location.of(path)
    path = path.replace("\\", "/")
    is_absolute = path.startswith(("/", "~", "file://")) or re.match("[A-Za-z]:/", path)
    return Location.of(path if is_absolute else base.child(path).url)


def check_document(document: dict[str, Any]) -> None:
    """Only checks: fingerprints hash the values as they were written, so 0 must not become 0.0."""
    try:
        # A file without [output] is told which of its keys it needs.
        msgspec.convert(document | {"output": document.get("output", {})}, _JobFile)
    except msgspec.ValidationError as error:
        raise InputError(_in_plain_words(str(error), document)) from error


def _in_plain_words(message: str, document: dict[str, Any]) -> str:
    place = re.search(r" - at `\$\.([\w.]+)`$", message)
    problem, path = (message[: place.start()], place[1]) if place else (message, "")
    prefix = f"{path}." if path else ""
    if match := re.fullmatch(r"(?s)Object contains unknown field `(.*)`", problem):
        check_choice(
            "key", prefix + match[1], [prefix + n for n in _TABLES[path].__struct_fields__]
        )
    if match := re.fullmatch(r"Object missing required field `(\w+)`", problem):
        return f"{prefix}{match[1]} is missing."
    if match := re.match(r"Expected `(.+?)`", problem):
        kinds = [_TYPE_NAMES.get(kind, kind) for kind in match[1].split(" | ") if kind != "null"]
        value = reduce(dict.__getitem__, path.split("."), document)
        return f"{path} must be {' or '.join(kinds)}, not {value!r}."
    return f"{message}."
