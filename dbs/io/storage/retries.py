"""Tell a store's failure from bad input, and try again a few times before giving up."""

import logging
import random
import re
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from dbs.errors import DbsError
from dbs.redaction import without_secrets

T = TypeVar("T")

#: The longest wait before each further attempt, in seconds.
PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0)
_PASSING_STATUSES = (408, 429, 500, 502, 503, 504)
# By name, as the clients (Python's own, aiohttp, requests, botocore, Azure's) are optional.
_LOST_CONTACT = re.compile(
    r"(Client)?ConnectionError|Timeout(Error)?|ClientPayloadError|HTTPClientError"
    r"|IncompleteRead(Error)?|Service(Request|Response)Error"
)
_LOG = logging.getLogger("dbs")
_JITTER = random.SystemRandom()  # Leaves the user's seeded generator alone.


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
        _LOG.info("Retrying %s in %.2f s: %s", str(name), pause, cause)
        time.sleep(pause)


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
