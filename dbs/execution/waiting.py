"""Waits on a cluster, which may last for ever and so must all hear a stop."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from dbs.execution.side_by_side import can_be_stopped, check_not_stopped

SECONDS_BETWEEN_LOOKS = 0.2


def as_finished(futures: Sequence[Any]) -> Iterator[Any]:
    """Each future once it has its value; the first that fails raises its error."""
    pending = list(futures)
    while pending:
        check_not_stopped()
        if pending[0].status != "finished":
            with suppress(TimeoutError):
                pending[0].exception(timeout=SECONDS_BETWEEN_LOOKS)
        looked_at, pending = pending, []
        for future in looked_at:
            if (status := future.status) in ("error", "cancelled"):
                future.result()
            if status == "finished":
                yield future
            else:
                pending.append(future)


def gather(client: Any, futures: list[Any]) -> list[Any]:
    """The values of these futures."""
    # Awaited first: a gather that is interrupted logs an error for each pending future.
    for _ in as_finished(futures):
        pass
    if not can_be_stopped():
        return client.gather(futures)
    # A value lost on its way is awaited anew, and a timeout would cut a long transfer short.
    outcome: Future[list[Any]] = Future()

    def transfer() -> None:
        try:
            outcome.set_result(client.gather(futures))
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=transfer, daemon=True)
    thread.start()
    while thread.is_alive():
        check_not_stopped()
        thread.join(SECONDS_BETWEEN_LOOKS)
    return outcome.result()
