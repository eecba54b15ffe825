"""Work on several scenes, and waits on a cluster, that all stop on Ctrl-C or on an error."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import suppress
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING, Any, TypeVar

from dbs.errors import DbsError
from dbs.execution import progress
from dbs.execution.dask_internals import is_running_any, live_futures

if TYPE_CHECKING:
    from distributed import Client


Item = TypeVar("Item")
Result = TypeVar("Result")

# One for each `map_scenes` that this thread works for, as they nest.
_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("dbs_stops", default=())


SECONDS_BETWEEN_LOOKS = 0.2
LOST_SCHEDULER = "The connection to the scheduler was lost; run this again once it is back."


_SECONDS_FOR_STRAGGLERS = 20


def map_scenes(
    work: Callable[[Item], Result], items: Sequence[Item], at_once: int, stage: str
) -> list[Result]:
    """`work` on each item, in order of `items`. The first exception, or Ctrl-C, stops the rest."""
    if len(items) <= 1:
        return list(map(work, items))
    stop = threading.Event()

    def drive(item: Item) -> Result:
        _stops.set((*_stops.get(), stop))
        with progress.showing(False):
            result = work(item)
        bar.update()
        return result

    with progress.bar(stage, len(items), "scene") as bar, ThreadPoolExecutor(at_once) as pool:
        try:
            pending = [pool.submit(copy_context().run, drive, item) for item in items]
            for future in as_completed(pending):
                future.result()
            return [future.result() for future in pending]
        except BaseException:
            stop.set()
            pool.shutdown(cancel_futures=True)
            raise


def can_be_stopped() -> bool:
    """Whether this thread relies on `check_not_stopped` to hear of a stop."""
    return bool(_stops.get())


def check_not_stopped() -> None:
    """Only the main thread hears Ctrl-C; this passes it on to the others."""
    if any(stop.is_set() for stop in _stops.get()):
        raise KeyboardInterrupt


def check_connected(client: Any) -> None:
    """Without its scheduler, a client fails in many ways that do not say so."""
    try:
        if client.status == "running":
            client.nthreads()  # It may not have noticed yet.
            return
    except Exception as error:
        raise DbsError(LOST_SCHEDULER) from error
    raise DbsError(LOST_SCHEDULER)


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


def abandon(client: "Client", keys: set[Any]) -> None:
    """Cancel these tasks, and wait for those that have already begun."""
    # The cluster may be the very thing that failed.
    with suppress(OSError, RuntimeError):
        client.cancel(live_futures(client, keys), force=True)
        deadline = time.monotonic() + _SECONDS_FOR_STRAGGLERS
        while time.monotonic() < deadline:
            time.sleep(0.2)
            if not any(client.run(is_running_any, keys, on_error="ignore").values()):
                break
