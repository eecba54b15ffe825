"""A remote file that is read by ranges, so that each request can be repeated on its own."""

import io
from collections import deque
from collections.abc import Callable
from typing import Any

_LEAST_REQUEST, _MOST_READ_AHEAD = 2**18, 2**23
# Formats go back and forth between their index and their pixels.
_KEPT_RANGES = 4


class RemoteFile(io.RawIOBase):
    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        """`fetch` gives the bytes from a start to an end."""
        self._fetch, self._size, self._position = fetch, size, 0
        self._ranges: deque[tuple[int, bytes]] = deque(maxlen=_KEPT_RANGES)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, (0, self._position, self._size)[whence] + offset)
        return self._position

    def readall(self) -> bytes:
        return self.read(max(0, self._size - self._position)) or b""

    def readinto(self, buffer: Any) -> int:
        target, done = memoryview(buffer).cast("B"), 0
        while done < len(target) and self._position < self._size:
            if not (part := self._next_bytes(len(target) - done)):
                break
            target[done : done + len(part)] = part
            done, self._position = done + len(part), self._position + len(part)
        return done

    def close(self) -> None:
        self._ranges.clear()
        super().close()

    def _next_bytes(self, most: int) -> memoryview:
        position, ahead = self._position, _LEAST_REQUEST
        for start, data in self._ranges:
            if start <= position < start + len(data):
                return memoryview(data)[position - start :][:most]
            if position == start + len(data):  # A run of reads is likely to go on.
                ahead = max(ahead, min(2 * len(data), _MOST_READ_AHEAD))
        data = self._fetch(position, min(position + max(most, ahead), self._size))
        # A server that knows no ranges sends the whole file.
        start = 0 if len(data) == self._size else position
        self._ranges.append((start, data))
        return memoryview(data)[position - start :][:most]
