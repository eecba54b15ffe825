"""Run a `Graph`: in this process, or on a cluster."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import dask.threaded
import numpy as np
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.execution import progress
from dbs.execution.dask_internals import local_callbacks
from dbs.execution.graph import Graph, Handle
from dbs.execution.stopping import abandon, as_finished, check_not_stopped, gather

if TYPE_CHECKING:
    from distributed import Client

_MOST_SCENES_AT_ONCE = 32
# dask warns of a graph above 10 MB.
_PIECE_BYTES = 2**22


class Executor:
    """Runs graphs in this process, where a persisted handle is the value itself."""

    def __init__(self, get: Callable[..., Any] = dask.threaded.get) -> None:
        self.get = get
        #: Whether each task runs just once, so that a value's last reader may write over it.
        self.never_repeats = get in (dask.threaded.get, dask.get)

    def __str__(self) -> str:
        if self.get is dask.threaded.get:
            return f"{dask.config.get('num_workers', None) or CPU_COUNT} local threads"
        return "the calling thread" if self.get is dask.get else "dask's configured scheduler"

    def for_memory(self, state_bytes: int) -> "Executor":
        """The executor for work that keeps this much in memory."""
        return self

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
            return list(self.get(graph.tasks, keys))
        watched = {task.key for task in graph.milestones()}
        with progress.bar(stage, len(watched), "part") as bar:
            callbacks = local_callbacks(
                lambda *_: check_not_stopped(), lambda key, *_: bar.update(key in watched)
            )
            return list(self.get(graph.tasks, keys, callbacks=callbacks))

    def fetch(self, handle: Handle) -> Any:
        """Wait for a persisted value and bring it here."""
        return handle

    def share(self, array: NDArray) -> Handle:
        """Send an array that many tasks need to the workers once, and not with each task."""
        return array

    def compute(self, graph: Graph, wanted: TaskRef, stage: str = "") -> Any:
        return self.fetch(self.persist(graph, [wanted], stage)[0])

    def perform(self, graph: Graph, last: TaskRef, stage: str = "") -> Any:
        """`compute` for tasks that write files: on any failure, none is left running."""
        if self.get is not dask.threaded.get:
            return self.compute(graph, last, stage)
        with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
            return Executor(partial(self.get, pool=pool)).compute(graph, last, stage)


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

    def __str__(self) -> str:
        threads = self.client.nthreads()
        return (
            f"the cluster at {self.client.scheduler.address} "
            f"(workers: {len(threads)}, threads: {sum(threads.values())})"
        )

    @property
    def scenes_at_once(self) -> int:
        return min(_MOST_SCENES_AT_ONCE, max(2, len(self.client.nthreads()) // 2))

    @property
    def memory_per_thread(self) -> int | None:
        workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        shares = [w["memory_limit"] // w["nthreads"] for w in workers if w["memory_limit"]]
        return min(shares, default=None)

    def persist(self, graph: Graph, wanted: Sequence[TaskRef], stage: str = "") -> list[Handle]:
        check_not_stopped()
        ticks = [graph.call(_tick, task) for task in graph.milestones()] if stage else []
        futures = self.client.get(graph.tasks, [t.key for t in (*wanted, *ticks)], sync=False)
        if ticks:
            with progress.bar(stage, len(ticks), "part") as bar:
                for _ in as_finished(futures[len(wanted) :]):
                    bar.update()
        return futures[: len(wanted)]

    def fetch(self, handle: Handle) -> Any:
        return gather(self.client, [handle])[0]

    def share(self, array: NDArray) -> Handle:
        # As tasks, which the scheduler can replay: scattered data dies with its workers.
        pieces = np.array_split(array, 1 + array.nbytes // _PIECE_BYTES)
        sent = [self.client.submit(np.asarray, piece, pure=False) for piece in pieces]
        return sent[0] if len(sent) == 1 else self.client.submit(np.concatenate, sent, pure=False)

    def perform(self, graph: Graph, last: TaskRef, stage: str = "") -> Any:
        try:
            return self.compute(graph, last, stage)
        except BaseException:
            abandon(self.client, set(graph.tasks))
            raise


def _tick(_: Any) -> None:
    """Marks a task as done without keeping its result alive."""


def current_executor() -> Executor:
    """The executor for whatever dask would use now. For entry points; all else is handed one."""
    if _is_in_task():
        # Tasks that wait for further tasks can take every thread of the cluster.
        return Executor(dask.get)
    if _is_client_asynchronous():
        raise InputError(
            "dbs would block the event loop of the asynchronous dask client; call it in a thread, "
            "as in `await asyncio.to_thread(dbs.select_bands, scene, k)`."
        )
    get = dask.base.get_scheduler() or dask.threaded.get
    client = getattr(get, "__self__", None)
    return ClusterExecutor(client) if hasattr(client, "scheduler_info") else Executor(get)  # type: ignore[arg-type]


def current_memory_per_thread() -> int | None:
    """That of `current_executor`; None where the cluster cannot be asked without blocking."""
    return None if _is_client_asynchronous() else current_executor().memory_per_thread


def _is_in_task() -> bool:
    # Slow to import, and no worker or client exists without it.
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        get_worker()
    except ValueError:
        return False
    return True


def _is_client_asynchronous() -> bool:
    if "distributed" not in sys.modules:
        return False
    from distributed import Client

    chosen = dask.config.get("scheduler", None)
    if chosen in (None, "distributed", "dask.distributed"):
        try:
            chosen = Client.current()
        except ValueError:
            return False
    return isinstance(chosen, Client) and chosen.asynchronous
