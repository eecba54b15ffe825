"""Drive several scenes at once, each from its own thread, and stop them all together."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TypeVar

from dbs.execution import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

# One for each `side_by_side` that this thread works for, as they nest.
_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("dbs_stops", default=())


def side_by_side(
    work: Callable[[Item], Result], items: Sequence[Item], at_once: int, stage: str
) -> list[Result]:
    """`work` on each item, in order of `items`. The first exception, or Ctrl-C, stops the rest."""
    if len(items) == 1:
        return [work(items[0])]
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
