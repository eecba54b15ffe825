"""A job's manifest: each scene's outcome, and the outputs that the job owns."""

import json
import posixpath
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from dbs.errors import InputError
from dbs.io.formats.folder import MANIFEST_NAME
from dbs.storage.location import Location
from dbs.storage.text import decode, parse_json, read_bytes, write_text

FORMAT_VERSION = 2
SHARED_NAME = "selection"
PENDING, RUNNING, DONE, SKIPPED, FAILED = "pending", "running", "done", "skipped", "failed"
#: Of a scene that has left the job, while its outputs remain.
REMOVED = "removed"

# It is written whole, so only once this share of the scenes has changed, or after so long.
_CHANGED_SHARE, _MOST_SECONDS = 0.1, 30
_MOST_BYTES = 2**30
_ROOT = re.compile(r"[\w+.-]+://[^/]*|[A-Za-z]:(?=/)")


@dataclass(frozen=True)
class Outcome:
    scene: str
    name: str  #: of its outputs, less their endings
    status: str = PENDING
    outputs: list[str] = field(default_factory=list)  #: its files in the output folder
    bands: list[int] | None = None
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    seconds: float | None = None
    #: Of the scene's files, the settings and the outputs, when it was finished.
    fingerprint: str | None = None
    #: Outputs that the job wrote under other settings. They need not have these bands.
    superseded: list[str] = field(default_factory=list)
    #: The scene's, from the job's folder and with links resolved.
    path: str | None = None
    #: The fingerprint of just the scene's files, when they were last opened.
    inputs: str | None = None

    @property
    def owned(self) -> list[str]:
        return [*self.outputs, *self.superseded]


class Manifest:
    def __init__(self, folder: Location, base: Location) -> None:
        """`base` is the job's folder."""
        self.file, self._base = folder.child(MANIFEST_NAME), base.real_path
        self._folder = folder.real_path
        self.outcomes: dict[str, Outcome] = {}  #: by name
        self.shared: Outcome | None = None
        self._stored: dict[str, Any] = {}
        self._lock, self._changes, self._saved_at = threading.RLock(), 0, time.monotonic()

    @classmethod
    def read(cls, folder: Location, base: Location) -> Self:
        """The manifest in `folder`, or an empty one."""
        manifest = cls(folder, base)
        if not (file := manifest.file).exists():
            return manifest
        data = read_bytes(file, _MOST_BYTES, "{name} has {size} bytes; a manifest may have {most}.")
        stored = manifest._stored = parse_json(decode(data), file)
        try:
            if stored["format_version"] not in (1, FORMAT_VERSION):
                raise InputError(
                    f"{file} has format version {stored['format_version']}; upgrade dbs."
                )
            outcomes = [Outcome(**entry) for entry in stored["scenes"]]
            manifest.shared = Outcome(**stored["shared"]) if stored["shared"] else None
            if any("/" in outcome.name or "\\" in outcome.name for outcome in outcomes):
                raise InputError(f"{file} names an output outside its folder.")
        except (KeyError, TypeError) as error:
            raise InputError(
                f"{file} is not a manifest of dbs; move it, or use another folder."
            ) from error
        manifest.outcomes = {outcome.name: outcome for outcome in outcomes}
        return manifest

    def path_of(self, scene: Location) -> str:
        return relative_path(scene.real_path, self._base)

    def recall(
        self, scenes: Sequence[Location], is_unchanged: Callable[[Location, Outcome], bool]
    ) -> list[Outcome | None]:
        """Each scene's outcome in the last run, though the job may have been moved since.

        Another job may share the output folder, with other scenes at the same relative paths. So a
        scene must lie where it lay, have moved with that folder, or have the same files as before.
        """
        outcomes = self.outcomes.values()
        by_place = {
            place: each for each in outcomes for place in (each.scene, self._place_of(each))
        } | {self._moved_place_of(each): each for each in outcomes if each.path}
        by_path: dict[str, list[Outcome]] = {}
        for each in sorted(outcomes, key=lambda each: len(each.scene)):
            for path in [each.path] if each.path else _endings(each.scene):
                by_path.setdefault(path, []).append(each)
        taken: set[str] = set()

        def candidates(scene: Location) -> Iterator[Outcome]:
            yield from filter(None, map(by_place.get, (scene.real_path, str(scene))))
            for each in by_path.get(self.path_of(scene), []):
                if each.inputs and self._is_gone(each) and is_unchanged(scene, each):
                    yield each
            # Version 1 does not say where its folder lay.
            ending = re.sub(r"^(\.\./)+", "", relative_path(scene.real_path, self._folder))
            yield from (e for e in by_path.get(ending, []) if not e.path and self._is_gone(e))

        def recall(scene: Location) -> Outcome | None:
            if found := next((e for e in candidates(scene) if e.name not in taken), None):
                taken.add(found.name)
            return found and replace(found, scene=str(scene), path=self.path_of(scene))

        return list(map(recall, scenes))

    def _place_of(self, outcome: Outcome) -> str:
        """Where its scene lay."""
        if outcome.path is None:  # Version 1 has only the path by which the scene was reached.
            return Location.of(outcome.scene).real_path
        return _absolute_path(outcome.path, self._stored.get("base", self._base))

    def _moved_place_of(self, outcome: Outcome) -> str:
        """Where its scene lies, if that has moved with the output folder."""
        from_folder = relative_path(
            self._place_of(outcome), self._stored.get("folder", self._folder)
        )
        return _absolute_path(from_folder, self._folder)

    def _is_gone(self, outcome: Outcome) -> bool:
        return Location.of(self._place_of(outcome)).visible_details() is None

    def begin(self, outcomes: Sequence[Outcome]) -> None:
        """With these scenes, in this order. Any others have left the job."""
        current = {each.name: each for each in outcomes}
        for name, each in self.outcomes.items():
            if name not in current:
                place, moved = self._place_of(each), self._moved_place_of(each)
                place = moved if moved != place and Location.of(moved).exists() else place
                path = relative_path(place, self._base)
                current[name] = replace(each, status=REMOVED, error=None, path=path)
        self.outcomes = current

    def record(self, outcome: Outcome) -> None:
        with self._lock:
            self.outcomes[outcome.name] = outcome
            self._changes += 1

    def settle(self) -> None:
        """Once nothing runs: list only the outputs that exist, and nothing as running."""
        present = {entry.name for entry in self.file.parent.children(hidden=True)}

        def settled(outcome: Outcome) -> Outcome:
            return replace(
                outcome,
                status=PENDING if outcome.status == RUNNING else outcome.status,
                outputs=[name for name in outcome.outputs if name in present],
                superseded=[name for name in outcome.superseded if name in present],
            )

        def matters(outcome: Outcome) -> bool:
            return outcome.status != REMOVED or bool(outcome.owned)

        with self._lock:
            outcomes = filter(matters, map(settled, self.outcomes.values()))
            self.outcomes = {each.name: each for each in outcomes}
            shared = self.shared and settled(self.shared)
            self.shared = shared if shared and matters(shared) else None

    def save_if_due(self) -> None:
        with self._lock:
            is_late = time.monotonic() - self._saved_at > _MOST_SECONDS
            if self._changes > (0 if is_late else _CHANGED_SHARE * len(self.outcomes)):
                self.save()

    def save(self) -> None:
        with self._lock:
            stored = {
                "format_version": FORMAT_VERSION,
                "base": self._base,
                "folder": self._folder,
                "shared": self.shared and asdict(self.shared),
                "scenes": [vars(outcome) for outcome in self.outcomes.values()],
            }
            write_text(self.file.url, json.dumps(stored, indent=1) + "\n", overwrite=True)
            self._changes, self._saved_at = 0, time.monotonic()


def relative_path(real_path: str, base: str) -> str:
    """As it is, if the two are on different drives or stores."""
    head, mark, path = real_path.rpartition("::")  # What lies in an archive moves with it.
    (root, rest), (own_root, own_rest) = _from_root(path), _from_root(base)
    return head + mark + posixpath.relpath(rest, own_rest) if root == own_root else real_path


def _absolute_path(relative: str, base: str) -> str:
    head, mark, path = relative.rpartition("::")
    if _ROOT.match(path) or path.startswith("/"):
        return relative
    root, rest = _from_root(base)
    return head + mark + root + posixpath.normpath(posixpath.join(rest, path))


def _from_root(path: str) -> tuple[str, str]:
    """A bucket, a drive or nothing; and the path from there."""
    root = match[0] if (match := _ROOT.match(path)) else ""
    return root, path.removeprefix(root) or "/"


def _endings(path: str) -> list[str]:
    """The relative paths that it may have had."""
    parts = path.split("/")
    return ["/".join(parts[start:]) for start in range(1, len(parts))]
