"""Drive several scenes at once, each from its own thread, and stop them all together."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TypeVar

from dbs.execution import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_stop: ContextVar[threading.Event | None] = ContextVar("dbs_stop", default=None)


def side_by_side(
    work: Callable[[Item], Result], items: Sequence[Item], at_once: int, stage: str
) -> list[Result]:
    """`work` on each item, in order of `items`. The first exception, or Ctrl-C, stops the rest."""
    if len(items) == 1:
        return [work(items[0])]
    stop = threading.Event()

    def drive(item: Item) -> Result:
        _stop.set(stop)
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


def check_not_stopped() -> None:
    """Only the main thread hears Ctrl-C; this passes it on to the others."""
    if (stop := _stop.get()) is not None and stop.is_set():
        raise KeyboardInterrupt
