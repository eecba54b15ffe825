"""Requests to remote stores: repeated while the store fails, and by ranges so that they can be.

A timeout, a lost connection or status 408, 429, 500, 502, 503 or 504 is tried six times. The error
after that is no `InputError`, as the input may be fine.
"""

import io
import logging
import random
import re
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from dbs.errors import DbsError, without_secrets

T = TypeVar("T")

#: The longest wait before each further attempt, in seconds.
PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)

_REQUESTS_AT_ONCE = 16
# By name, as the clients (Python's own, aiohttp, requests, botocore, Azure's) are optional.
_LOST_CONTACT = re.compile(
    r"(Client)?ConnectionError|Timeout(Error)?|ClientPayloadError|HTTPClientError"
    r"|IncompleteRead(Error)?|Service(Request|Response)Error"
)
_log = logging.getLogger("dbs")
_JITTER = random.SystemRandom()  # Leaves the user's seeded generator alone.


_LEAST_REQUEST, _MOST_READ_AHEAD = 2**18, 2**23
# Formats go back and forth between their index and their pixels.
_KEPT_RANGES = 4


class StoreError(DbsError):
    """A server failed or cannot be reached; the same call may work later."""


def retrying(name: object, request: Callable[[], T]) -> T:
    """Repeat `request` while the store of `name` fails. Other errors pass at once."""
    pauses = list(PAUSES)
    while True:
        try:
            return request()
        except DbsError:
            raise
        except Exception as error:  # Each store's client has exceptions of its own.
            if (cause := store_failure(error)) is None:
                raise
        if not pauses:
            # Unchained, as a client's exception holds the signed URL and may not pickle.
            raise gave_up(name, f"{cause}, in the last of {len(PAUSES) + 1} attempts")
        # Uneven, so that workers do not all come back at once.
        pause = pauses.pop(0) * _JITTER.uniform(0.5, 1)
        _log.info("Retrying %s in %.2f s: %s", str(name), pause, cause)
        time.sleep(pause)


def request_each(filesystem: Any, request: Callable[[str], object], paths: list[str]) -> None:
    # Only the asynchronous file systems are sure to bear several threads.
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list((pool.map if filesystem.async_impl else map)(request, paths))


def gave_up(name: object, cause: str) -> StoreError:
    return StoreError(f"The store of {name} failed ({cause}); try again later.")


def store_failure(error: BaseException) -> str | None:
    """The cause in words, if the store is at fault. fsspec may wrap it in FileNotFoundError."""
    for link in _chain(error):
        if (status := _status(link)) in _PASSING_STATUSES:
            return f"HTTP status {status}"
        if any(_LOST_CONTACT.fullmatch(kind.__name__) for kind in type(link).__mro__):
            return without_secrets(f"{type(link).__name__}: {link}").removesuffix(": ")
    return None


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def _status(error: BaseException) -> object:
    if isinstance(response := getattr(error, "response", None), dict):
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    values = (getattr(error, name, None) for name in ("status", "status_code", "code"))
    return next(filter(None, values), None)


class RemoteFile(io.RawIOBase):
    """Read by ranges, so that each request can be repeated on its own.

    Requests start small, for a header, and grow along a run of reads. fsspec's caches have one
    size: for 128 MiB, at 256 KiB they make over 500 requests where this makes 25.
    """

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
