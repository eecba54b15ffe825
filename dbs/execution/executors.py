"""Run a `Graph`: in this process, or on a cluster."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import dask.threaded
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef

from dbs.execution import progress
from dbs.execution.abandoning import abandon
from dbs.execution.graph import Graph, Handle
from dbs.execution.side_by_side import check_not_stopped

if TYPE_CHECKING:
    from distributed import Client

_MOST_SCENES_AT_ONCE = 32


class Executor:
    """Runs graphs in this process, where a persisted handle is the value itself."""

    def __init__(self, get: Callable[..., Any] = dask.threaded.get) -> None:
        self._get = get
        #: Whether each task runs just once, so that a value's last reader may write over it.
        self.never_repeats = get in (dask.threaded.get, dask.get)

    @property
    def scenes_at_once(self) -> int:
        """How many scenes to drive together, so that one's serial stretches leave no core idle."""
        return 2

    @property
    def memory_per_thread(self) -> int | None:
        """In bytes, on the worker that has least; None where no limit is set."""
        return None

    def persist(self, graph: Graph, wanted: Sequence[TaskRef], stage: str = "") -> list[Handle]:
        """Start computing `wanted` and keep the results; `stage` labels a progress bar."""
        check_not_stopped()
        keys = [task.key for task in wanted]
        if not stage:
            return list(self._get(graph.tasks, keys))
        watched = {task.key for task in graph.milestones()}
        with progress.bar(stage, len(watched), "part") as bar:
            # Passed by argument: dask's global callbacks are shared between threads.
            counter = Callback(
                pretask=lambda *_: check_not_stopped(),
                posttask=lambda key, *_: bar.update(key in watched),
            )
            return list(self._get(graph.tasks, keys, callbacks=[counter._callback]))

    def fetch(self, handle: Handle) -> Any:
        """Wait for a persisted value and bring it here."""
        return handle

    def share(self, values: Sequence[Any]) -> list[Handle]:
        """Send values that many tasks need to the workers once, and not with each task."""
        return list(values)

    def compute(self, graph: Graph, wanted: TaskRef, stage: str = "") -> Any:
        return self.fetch(self.persist(graph, [wanted], stage)[0])

    def perform(self, graph: Graph, last: TaskRef, stage: str = "") -> Any:
        """`compute` for tasks that write files: on any failure, none is left running."""
        if self._get is not dask.threaded.get:
            return self.compute(graph, last, stage)
        with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
            return Executor(partial(self._get, pool=pool)).compute(graph, last, stage)


class InlineExecutor(Executor):
    """Runs a graph of `Graph.call`s inside a task, one after another."""

    def persist(self, graph: Graph, wanted: Sequence[TaskRef], stage: str = "") -> list[Handle]:
        done: dict[Any, Any] = {}
        for key, task in graph.tasks.items():
            done[key] = task(done)
        return [done[task.key] for task in wanted]


class ClusterExecutor(Executor):
    """Runs graphs on a cluster, where a persisted handle is a future."""

    def __init__(self, client: "Client") -> None:
        self.client, self.never_repeats = client, False

    @property
    def scenes_at_once(self) -> int:
        return min(_MOST_SCENES_AT_ONCE, max(2, len(self.client.nthreads()) // 2))

    @property
    def memory_per_thread(self) -> int | None:
        workers = self.client.scheduler_info()["workers"].values()
        shares = [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]
        return min(shares, default=None)

    def persist(self, graph: Graph, wanted: Sequence[TaskRef], stage: str = "") -> list[Handle]:
        from distributed import as_completed

        check_not_stopped()
        ticks = [graph.call(_tick, task) for task in graph.milestones()] if stage else []
        futures = self.client.get(graph.tasks, [t.key for t in (*wanted, *ticks)], sync=False)
        if ticks:
            with progress.bar(stage, len(ticks), "part") as bar:
                for tick in as_completed(futures[len(wanted) :], loop=self.client.loop):
                    check_not_stopped()
                    if tick.status != "finished":
                        tick.result()
                    bar.update()
        return futures[: len(wanted)]

    def fetch(self, handle: Handle) -> Any:
        return handle.result()

    def share(self, values: Sequence[Any]) -> list[Handle]:
        return self.client.scatter(list(values), broadcast=True, hash=False)

    def perform(self, graph: Graph, last: TaskRef, stage: str = "") -> Any:
        try:
            return self.compute(graph, last, stage)
        except BaseException:
            abandon(self.client, set(graph.tasks))
            raise


def _tick(_: Any) -> None:
    """Marks a task as done without keeping its result alive."""


def current_executor() -> Executor:
    """The executor for whatever dask would use now: the active client, or local threads."""
    get = dask.base.get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    return ClusterExecutor(client) if hasattr(client, "scheduler_info") else Executor(get)  # type: ignore[arg-type]
