"""Arrays with a header in one .npz: written atomically, checked when read, never pickled."""

import io
import json
import posixpath
import shutil
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import DbsError, InputError
from dbs.io.storage.location import Location

FORMAT_VERSION = 2

Record = tuple[dict[str, Any], dict[str, Array]]  #: the header and the arrays


class DamagedRecordError(DbsError):
    """A file is missing, fails its checksum, or belongs elsewhere."""


@dataclass(frozen=True)
class RecordFolder:
    """Each record names its owner, so that one which was copied or moved is not trusted."""

    location: Location  #: on a file system or an object store
    owner: str

    def __str__(self) -> str:
        return str(self.location)

    def child(self, name: str, owner: object) -> "RecordFolder":
        location = self.location.child(name) if name else self.location
        return RecordFolder(location, f"{self.owner}/{owner}")

    def children(self) -> list[str]:
        with _as_os_errors(), suppress(FileNotFoundError):
            listed = self.location.filesystem.ls(self.location.path, detail=True)
            folders = [entry["name"] for entry in listed if entry["type"] == "directory"]
            return sorted(posixpath.basename(name.rstrip("/")) for name in folders)
        return []

    def make(self) -> None:
        if self.location.is_local:
            Path(self.location.url).mkdir(parents=True, exist_ok=True)

    def remove(self) -> None:
        if self.location.is_local:
            shutil.rmtree(self.location.url, ignore_errors=True)
            return
        with suppress(OSError), _as_os_errors():
            # One by one, as `rm` would take a key for a pattern.
            for path in self.location.files():
                self.location.filesystem.rm_file(path)

    def holds(self, name: str) -> bool:
        return self.location.child(f"{name}.npz").is_file()

    def write(self, name: str, header: dict[str, Any], arrays: dict[str, Array]) -> None:
        text = json.dumps({"format_version": FORMAT_VERSION, "owner": self.owner} | header)
        members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
        file = self.location.child(f"{name}.npz")
        if not file.is_local:
            np.savez(content := io.BytesIO(), **members)
            with _as_os_errors():
                file.filesystem.pipe_file(file.path, content.getvalue())
            return
        if not Path(self.location.url).is_dir():
            raise InputError(
                f"The checkpoint folder {self} cannot be found on {socket.gethostname()}; "
                "every worker must see it at that path. Without a shared disk, give a URL."
            )
        draft = Path(self.location.url, f".{uuid.uuid4().hex}.npz")
        try:
            np.savez(draft, **members)
            draft.replace(file.url)
        finally:
            draft.unlink(missing_ok=True)

    def read(self, name: str) -> Record:
        path = self.location.child(f"{name}.npz")
        try:
            # Reading each member to its end verifies the archive's CRC-32.
            with path.open() as file, np.load(file, allow_pickle=False) as archive:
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


@contextmanager
def _as_os_errors() -> Iterator[None]:
    """Each store's client has exceptions of its own."""
    try:
        yield
    except (OSError, DbsError, MemoryError):
        raise
    except Exception as error:
        raise OSError(f"{error} ({type(error).__name__})") from error
