"""What runs a `Graph`, or streams a lazy array: this process, or a cluster."""

import itertools
import shutil
import sys
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import dask.threaded
import numpy as np
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, TaskRef
from dask.typing import Key
from numpy.typing import NDArray

from dbs.errors import InputError
from dbs.execution import progress
from dbs.execution.dask_internals import local_callbacks
from dbs.execution.graph import Graph, Handle
from dbs.execution.stopping import abandon, as_finished, check_connected, check_not_stopped, gather
from dbs.execution.streaming import Batch, Chunk, cut_into_batches

if TYPE_CHECKING:
    from distributed import Client

_MOST_SCENES_AT_ONCE = 32
# dask warns of a graph above 10 MB.
_PIECE_BYTES = 2**22
# Batches that run while the caller deals with one. On a cluster, several, so that no worker waits
# for the last task of a batch.
_AHEAD_ON_THREADS, _AHEAD_ON_CLUSTER = 1, 4


class Executor(ABC):
    """Hides whether a persisted `Handle` is a value or a future."""

    #: Whether each task runs just once, so that a value's last reader may write over it.
    never_repeats = False

    @abstractmethod
    def count_threads(self) -> int: ...

    @property
    def scenes_at_once(self) -> int:
        """How many scenes to drive together, so that one's serial stretches leave no core idle."""
        return 2

    @property
    def memory_per_thread(self) -> int | None:
        """In bytes, on the worker that has least; None where no limit is set."""
        return None

    def check_connected(self) -> None:  # noqa: B027 - threads cannot be lost
        """Raise if nothing can run any more."""

    def for_memory(self, state_bytes: int) -> "Executor":
        """The executor for work that keeps this much in memory."""
        return self

    @abstractmethod
    def persist(self, graph: Graph, wanted: Sequence[TaskRef], stage: str = "") -> list[Handle]:
        """Start computing `wanted` and keep the results; `stage` labels a progress bar."""

    @abstractmethod
    def fetch(self, handle: Handle) -> Any:
        """Wait for a persisted value and bring it here."""

    @abstractmethod
    def detach(self, handle: Handle) -> Handle:
        """A handle that still serves once the call that opened this executor has returned."""

    @abstractmethod
    def share(self, array: NDArray) -> Handle:
        """Send an array that many tasks need to the workers once, and not with each task."""

    def compute(self, graph: Graph, wanted: TaskRef, stage: str = "") -> Any:
        return self.fetch(self.persist(graph, [wanted], stage)[0])

    @abstractmethod
    def perform(self, graph: Graph, last: TaskRef, stage: str = "") -> Any:
        """`compute` for tasks that write files: on any failure, none is left running."""

    def stream(
        self, arrays: Sequence[da.Array], chunks: Sequence[Chunk]
    ) -> Generator[Any, None, None]:
        """These chunks of `arrays`, in order and in bounded memory. Closing it ends every task."""
        batches = cut_into_batches(arrays, chunks, self.count_threads, self.memory_per_thread)
        return self._run_batches(batches)

    @abstractmethod
    def _run_batches(self, batches: Iterator[Batch]) -> Generator[Any, None, None]: ...


class LocalExecutor(Executor):
    """Runs graphs in this process, where a persisted handle is the value itself."""

    def __init__(
        self,
        get: Callable[..., Any] = dask.threaded.get,
        spill_worker: Callable[[int], Executor | None] = lambda state_bytes: None,
    ) -> None:
        """`get` is a dask scheduler. `spill_worker` offers one for state that outgrows memory."""
        self.get, self._spill_worker = get, spill_worker
        self.never_repeats = get in (dask.threaded.get, dask.get, run_in_order)

    def __str__(self) -> str:
        if self.get is dask.threaded.get:
            return f"{self.count_threads()} local threads"
        return "the calling thread" if self.get is dask.get else "dask's configured scheduler"

    def count_threads(self) -> int:
        return dask.config.get("num_workers", None) or CPU_COUNT

    def for_memory(self, state_bytes: int) -> Executor:
        return self._spill_worker(state_bytes) or self

    def persist(self, graph: Graph, wanted: Sequence[TaskRef], stage: str = "") -> list[Handle]:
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
        return handle

    def detach(self, handle: Handle) -> Handle:
        # A future is the spill worker's, which closes with this executor.
        return handle.result() if hasattr(handle, "result") else handle

    def share(self, array: NDArray) -> Handle:
        return array

    def perform(self, graph: Graph, last: TaskRef, stage: str = "") -> Any:
        with ThreadPoolExecutor(self.count_threads()) as pool:
            return LocalExecutor(self._get_on(pool)).compute(graph, last, stage)

    def _run_batches(self, batches: Iterator[Batch]) -> Generator[Any, None, None]:
        held: dict[Key, DataNode] = {}
        # A thread of its own drives the batches, so that the caller is free.
        driver, pool = ThreadPoolExecutor(1), ThreadPoolExecutor(self.count_threads())

        def run(batch: Batch) -> Sequence[Any]:
            wanted, kept = self._get_on(pool)(batch.tasks | held, [batch.wanted, batch.kept])
            for key in batch.spent:
                del held[key]
            held.update((k, DataNode(k, v)) for k, v in zip(batch.kept, kept, strict=True))
            return wanted

        try:
            for running in _ahead(
                lambda batch: driver.submit(run, batch), batches, _AHEAD_ON_THREADS
            ):
                yield from running.result()
        finally:
            pool.shutdown(cancel_futures=True)
            driver.shutdown(cancel_futures=True)

    def _get_on(self, pool: ThreadPoolExecutor) -> Callable[..., Any]:
        """dask's shared pool cannot be waited for, so tasks would run on after a failure."""
        return partial(self.get, pool=pool) if self.get is dask.threaded.get else self.get


class ClusterExecutor(Executor):
    """Runs graphs on a cluster, where a persisted handle is a future."""

    def __init__(self, client: "Client") -> None:
        self.client: Any = client

    def __str__(self) -> str:
        threads = self.client.nthreads()
        return (
            f"the cluster at {self.client.scheduler.address} "
            f"(workers: {len(threads)}, threads: {sum(threads.values())})"
        )

    def check_connected(self) -> None:
        check_connected(self.client)

    def count_threads(self) -> int:
        return max(1, sum(self.client.nthreads().values()))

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
        graph.release_inputs()
        if ticks:
            with progress.bar(stage, len(ticks), "part") as bar:
                for _ in as_finished(futures[len(wanted) :]):
                    bar.update()
        return futures[: len(wanted)]

    def fetch(self, handle: Handle) -> Any:
        return gather(self.client, [handle])[0]

    def detach(self, handle: Handle) -> Handle:
        return handle

    def share(self, array: NDArray) -> Handle:
        # As tasks, which the scheduler can replay: scattered data dies with its workers.
        pieces = np.array_split(array, 1 + array.nbytes // _PIECE_BYTES)
        sent = [self.client.submit(np.asarray, piece, pure=False) for piece in pieces]
        return sent[0] if len(sent) == 1 else self.client.submit(np.concatenate, sent, pure=False)

    def scratch_room(self) -> int:
        """The bytes that the workers can keep: on their disks, and in half of their memory."""
        workers = self.client.scheduler_info(n_workers=-1)["workers"]
        free = self.client.run(_free_on_disk, on_error="ignore")
        per_host = {workers[at]["host"]: size for at, size in free.items() if at in workers}
        return sum(per_host.values()) + sum(w["memory_limit"] or 0 for w in workers.values()) // 2

    @contextmanager
    def holding(self, array: da.Array, stage: str) -> Iterator[da.Array]:
        """`array`, persisted until the block ends. The workers may spill it."""
        from distributed import futures_of

        persisted = self.client.persist(array)
        futures = futures_of(persisted)
        try:
            with progress.bar(stage, len(futures), "tile") as bar:
                for _ in as_finished(futures):
                    bar.update()
            yield persisted
        finally:
            for future in futures:
                future.release()

    def perform(self, graph: Graph, last: TaskRef, stage: str = "") -> Any:
        try:
            return self.compute(graph, last, stage)
        except BaseException:
            abandon(self.client, set(graph.tasks))
            raise

    def _run_batches(self, batches: Iterator[Batch]) -> Generator[Any, None, None]:
        held: dict[Key, Any] = {}
        unfinished: set[Key] = set()
        priorities = itertools.count(-1, -1)

        def start(batch: Batch) -> Iterator[Any]:
            unfinished.update(batch.tasks)
            tasks = batch.tasks | {key: held[key] for key in batch.wanted if key in held}
            wanted, kept = self.client.get(
                tasks, [batch.wanted, batch.kept], sync=False, priority=next(priorities)
            )
            held.update(zip(batch.kept, kept, strict=True))
            return collect(batch, wanted, [held.pop(key) for key in batch.spent])

        def collect(batch: Batch, wanted: list[Any], spent: list[Any]) -> Iterator[Any]:
            while wanted:
                yield from gather(self.client, wanted[: batch.at_once])
                del wanted[: batch.at_once]
            spent.clear()
            unfinished.difference_update(batch.tasks)

        try:
            for values in _ahead(start, batches, _AHEAD_ON_CLUSTER):
                yield from values
        finally:
            if unfinished:
                abandon(self.client, unfinished)


def run_in_order(tasks: Mapping[Key, Any], keys: Sequence[Key]) -> list[Any]:
    """A scheduler for a graph of `Graph.call`s inside a task, where dask's own cost too much."""
    done: dict[Key, Any] = {}
    for key, task in tasks.items():
        done[key] = task(done)
    return [done[key] for key in keys]


def _ahead(start: Callable[[Batch], Any], batches: Iterator[Batch], count: int) -> Iterator[Any]:
    """Each batch as `start` returned it, once `count` more have been started too."""
    started: deque[Any] = deque()
    for batch in batches:
        check_not_stopped()
        started.append(start(batch))
        if len(started) > count:
            yield started.popleft()
    while started:
        check_not_stopped()
        yield started.popleft()


def _free_on_disk(dask_worker: Any) -> int:
    return shutil.disk_usage(dask_worker.local_directory).free


def _tick(_: Any) -> None:
    """Marks a task as done without keeping its result alive."""


def current_executor() -> Executor:
    """The executor for whatever dask would use now. For entry points; all else is handed one."""
    if _is_in_task():
        # Tasks that wait for further tasks can take every thread of the cluster.
        return LocalExecutor(dask.get)
    if _is_client_asynchronous():
        raise InputError(
            "dbs would block the event loop of the asynchronous dask client; call it in a thread, "
            "as in `await asyncio.to_thread(dbs.select_bands, scene, k)`."
        )
    # dask would import distributed, only to find that there is no client.
    may_be_chosen = "distributed" in sys.modules or dask.config.get("scheduler", None)
    get = (may_be_chosen and dask.base.get_scheduler()) or dask.threaded.get
    client = getattr(get, "__self__", None)
    return ClusterExecutor(client) if hasattr(client, "scheduler_info") else LocalExecutor(get)  # type: ignore[arg-type]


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
