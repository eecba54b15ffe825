"""Arrays with a header in one .npz: written atomically, checked when read, never pickled."""

import json
import socket
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.errors import DbsError, InputError

FORMAT_VERSION = 1


class DamagedRecordError(DbsError):
    """A file is missing, fails its checksum, or belongs elsewhere."""


def write_record(path: Path, owner: str, header: dict[str, Any], arrays: dict[str, Array]) -> None:
    if not path.parent.is_dir():
        raise InputError(
            f"The checkpoint folder {path.parent} cannot be found on {socket.gethostname()}; "
            "every worker must see it at that path."
        )
    text = json.dumps({"format_version": FORMAT_VERSION, "owner": owner} | header)
    members: dict[str, Any] = {"header": np.frombuffer(text.encode(), np.uint8), **arrays}
    draft = path.with_name(f".{uuid.uuid4().hex}.npz")
    try:
        np.savez(draft, **members)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_record(path: Path, owner: str) -> tuple[dict[str, Any], dict[str, Array]]:
    try:
        # Reading each member to its end verifies the archive's CRC-32.
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("header").tobytes())
        version, found = header["format_version"], header["owner"]
    except MemoryError:
        raise
    except Exception as error:  # zipfile, NumPy and json each fail in their own ways.
        raise DamagedRecordError(f"{path} is damaged ({error})") from error
    if version != FORMAT_VERSION:
        raise DamagedRecordError(f"{path} has format version {version}, from a later dbs")
    if found != owner:
        raise DamagedRecordError(f"{path} belongs to another scene, step or set of parameters")
    return header, arrays
