"""The manifest: each scene's outcome, kept up to date on disk while the job runs."""

import json
import threading
from dataclasses import asdict, dataclass, field
from typing import Self

from dbs.errors import InputError
from dbs.io.storage.location import Location
from dbs.io.storage.text_files import parse_json, read_text, write_text

FORMAT_VERSION = 1
FILE_NAME = "manifest.json"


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
    def __init__(
        self, file: Location, outcomes: dict[str, Outcome], shared: Outcome | None
    ) -> None:
        self.file, self.outcomes, self.shared = file, outcomes, shared
        self._lock = threading.Lock()

    @classmethod
    def read(cls, folder: Location) -> Self:
        """The manifest in `folder`, or an empty one."""
        file = folder.child(FILE_NAME)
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
