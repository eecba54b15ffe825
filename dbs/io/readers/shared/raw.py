"""Pixels that lie in a file as one plain array, as in ENVI and .npy."""

import gzip
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dbs.arrays import Array
from dbs.io.readers.shared.variables import Axes, read_window
from dbs.io.storage.location import Location
from dbs.io.storage.retries import retrying
from dbs.io.storage.truncation import check_size


@dataclass(frozen=True)
class RawSource:
    location: Location
    shape: tuple[int, int, int]
    stored_dtype: np.dtype[Any]
    axes: Axes
    offset: int = 0
    is_gzipped: bool = False

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stored_dtype.newbyteorder("=")

    @property
    def block(self) -> tuple[int, int]:
        return (1, self.shape[2]) if self.axes[1] < self.axes[2] else (self.shape[1], 1)

    @property
    def expected_size(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize

    def check_size(self, actual: int) -> None:
        check_size(self.location, self.expected_size, actual, "its header describes")

    def read(self, bands: Array, rows: range, columns: range) -> Array:
        stored_shape = tuple(self.shape[self.axes.index(axis)] for axis in range(3))
        if self.is_gzipped:
            with self.location.open() as file, gzip.open(file) as stream:
                data = stream.read(self.expected_size)
                stream.read(1)  # Reaching the end is what verifies the checksum.
            self.check_size(len(data))
            whole = np.frombuffer(data, self.stored_dtype, offset=self.offset).reshape(stored_shape)
        elif self.location.is_local:
            self.check_size(self.location.size())
            whole = np.memmap(self.location.url, self.stored_dtype, "r", self.offset, stored_shape)
        else:
            return self._read_ranges(stored_shape, bands, [rows, columns])
        return read_window(whole, self.axes, bands, rows, columns)

    def _read_ranges(
        self, stored_shape: tuple[int, ...], bands: Array, spans: list[range]
    ) -> Array:
        """One request for the window's whole lines; one per band where bands are stored apart."""
        slow = int(self.axes[2] < self.axes[1])
        span, by_band = spans[slow], self.axes[0] == 0
        line = math.prod(stored_shape[1 + by_band :]) * self.dtype.itemsize
        firsts = bands * stored_shape[1] + span.start if by_band else [span.start]
        starts = [self.offset + int(first) * line for first in firsts]
        ends, paths = (
            [start + len(span) * line for start in starts],
            [self.location.path] * len(starts),
        )
        data = retrying(self.location, lambda: self._fetch(paths, starts, ends))
        shape = (len(bands), len(span), -1) if by_band else (len(span), *stored_shape[1:])
        spans[slow] = range(len(span))
        part = np.frombuffer(data, self.stored_dtype).reshape(shape)
        return read_window(part, self.axes, np.arange(len(bands)) if by_band else bands, *spans)

    def _fetch(self, paths: list[str], starts: list[int], ends: list[int]) -> bytes:
        parts = self.location.filesystem.cat_ranges(paths, starts, ends, on_error="raise")
        for part in parts:
            if isinstance(part, Exception):  # Some versions of fsspec ignore on_error.
                raise part
        return b"".join(parts)
