"""Arrays with a header in one .npz: written atomically, checked when read, never pickled."""

import json
import shutil
import socket
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import DbsError, InputError

FORMAT_VERSION = 2

Record = tuple[dict[str, Any], dict[str, Array]]  #: the header and the arrays


class DamagedRecordError(DbsError):
    """A file is missing, fails its checksum, or belongs elsewhere."""


@dataclass(frozen=True)
class RecordFolder:
    """Each record names its owner, so that one which was copied or moved is not trusted."""

    path: Path
    owner: str

    def __str__(self) -> str:
        return str(self.path)

    def child(self, name: str, owner: object) -> "RecordFolder":
        return RecordFolder(self.path / name, f"{self.owner}/{owner}")

    def children(self) -> list[str]:
        return sorted(path.name for path in self.path.glob("*/"))

    def make(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def holds(self, name: str) -> bool:
        return (self.path / f"{name}.npz").exists()

    def write(self, name: str, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        if not self.path.is_dir():
            raise InputError(
                f"The checkpoint folder {self} cannot be found on {socket.gethostname()}; "
                "every worker must see it at that path."
            )
        text = json.dumps({"format_version": FORMAT_VERSION, "owner": self.owner} | header)
        members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
        draft = self.path / f".{uuid.uuid4().hex}.npz"
        try:
            np.savez(draft, **members)
            draft.replace(self.path / f"{name}.npz")
        finally:
            draft.unlink(missing_ok=True)

    def read(self, name: str) -> Record:
        path = self.path / f"{name}.npz"
        try:
            # Reading each member to its end verifies the archive's CRC-32.
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            version, owner = header["format_version"], header["owner"]
        except MemoryError:
            raise
        except Exception as error:  # zipfile, NumPy and json each fail in their own ways.
            raise DamagedRecordError(f"{path} is damaged ({error})") from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise DamagedRecordError(f"{path} has format version {version}, from a later dbs")
        if owner != self.owner:
            raise DamagedRecordError(f"{path} belongs to another scene, step or set of parameters")
        return header, arrays
