"""Room on the local disk for arrays, in files that have no name.

The system frees such a file when its process ends, so not even SIGKILL leaves it behind.
"""

import math
import mmap
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import dask
import numpy as np
from numpy.typing import NDArray

from dbs.errors import DbsError

#: The remedy for scratch space that is short.
HOW_TO_MOVE = (
    "name a folder with more room in dask's setting temporary-directory (DASK_TEMPORARY_DIRECTORY)"
)


def scratch_folder() -> str:
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def free_bytes(folder: str) -> int:
    """The folder is made if need be, as dask would."""
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        return shutil.disk_usage(folder).free if os.access(folder, os.W_OK) else 0
    except OSError:
        return 0


class Placed(NamedTuple):
    """Where an array lies, and how."""

    file: IO[bytes]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int
    strides: tuple[int, ...]

    def view(self) -> NDArray:
        """Mapped for each use, as pages that were touched count as the process's until let go."""
        file, shape, dtype, offset, strides = self
        skipped = offset % mmap.ALLOCATIONGRANULARITY
        size = skipped + math.prod(shape) * dtype.itemsize
        mapped = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ, offset=offset - skipped)
        return np.ndarray(shape, dtype, mapped, skipped, strides)


class Scratch:
    """Any thread may add arrays to it, and read them back."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        # Writes to one file would take turns, so each that is under way has a file to itself.
        self._files: list[IO[bytes]] = []
        self._idle: list[IO[bytes]] = []

    def add(self, array: NDArray) -> Placed:
        """The array keeps its order in memory, as changing that costs more than writing it."""
        slowest_first = np.argsort(-np.abs(array.strides), kind="stable")
        stored = np.ascontiguousarray(array.transpose(slowest_first))
        strides = stored.transpose(np.argsort(slowest_first)).strides
        try:
            file = self._take_file()
            offset = file.seek(0, os.SEEK_END)
            file.write(stored.data)
            file.write(bytes(-stored.nbytes % 8))  # Whatever comes next starts where any type may.
            file.flush()
        except OSError as error:
            raise DbsError(
                f"The scratch file in {self._folder} cannot be written ({error.strerror}); "
                f"{HOW_TO_MOVE}."
            ) from error
        self._idle.append(file)
        return Placed(file, array.shape, array.dtype, offset, strides)

    def close(self) -> None:
        for file in self._files:
            # On a full disk, closing tries once more to write what is left.
            with suppress(OSError):
                file.close()

    def _take_file(self) -> IO[bytes]:
        with suppress(IndexError):
            return self._idle.pop()
        file = tempfile.TemporaryFile(prefix="dbs-", dir=self._folder)  # noqa: SIM115
        self._files.append(file)
        return file
