"""Bring the chunks of lazy arrays here one by one, in bounded memory, running each task once.

The graph is cut into batches. A value that a later batch needs is kept until then, and the
next batches run while the caller deals with this one.
"""

from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import dask.threaded
from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT
from dask.task_spec import DataNode
from dask.typing import Key

from dbs.execution.executors import ClusterExecutor, Executor
from dbs.execution.stopping import abandon, check_not_stopped, gather

_BATCH_BYTES_PER_THREAD = 32 * 2**20
_MOST_CHUNKS_PER_THREAD = 32
# Finished batches wait on the workers, beside what their tasks work with.
_BATCHES_PER_MEMORY = 40


class Chunk(NamedTuple):
    key: Key
    size: int  #: in bytes


class _Batch(NamedTuple):
    tasks: dict[Key, Any]
    wanted: list[Key]  #: for the caller
    largest: int  #: the size of the largest of those
    kept: list[Key]  #: for later batches
    spent: list[Key]  #: kept by earlier batches, and needed by no later one


def stream(
    executor: Executor, arrays: Sequence[da.Array], chunks: Sequence[Chunk]
) -> Generator[Any, None, None]:
    """The values of these chunks of `arrays`, in order. Once closed, it leaves no task running."""
    keys = [chunk.key for chunk in chunks]
    # Optimised together: one by one, each array would fuse its own copy of a shared task.
    merged = HighLevelGraph.merge(*(array.dask for array in arrays))
    tasks = dict(da.Array.__dask_optimize__(merged, keys))
    runner = _OnCluster(executor) if isinstance(executor, ClusterExecutor) else _OnThreads(executor)
    size = _BATCH_BYTES_PER_THREAD
    if (memory := executor.memory_per_thread) is not None:
        size = min(size, memory // _BATCHES_PER_MEMORY)
    started: deque[Iterator[Any]] = deque()
    with closing(runner):
        for batch in _batches(tasks, chunks, runner.count_threads, size):
            check_not_stopped()
            started.append(runner.start(batch))
            if len(started) > runner.batches_ahead:
                yield from started.popleft()
        while started:
            check_not_stopped()
            yield from started.popleft()


def _batches(
    tasks: dict[Key, Any],
    chunks: Sequence[Chunk],
    count_threads: Callable[[], int],
    size_per_thread: int,
) -> Iterator[_Batch]:
    own_tasks, last_use = _share_out(tasks, [chunk.key for chunk in chunks])
    held: list[Key] = []
    stop = 0
    while (start := stop) < len(chunks):
        # Asked for each batch, as a cluster may grow.
        threads = count_threads()
        room = threads * size_per_thread
        for chunk in chunks[start : start + threads * _MOST_CHUNKS_PER_THREAD]:
            room -= chunk.size
            if room < 0 and stop > start:
                break
            stop += 1
        own = {key: tasks[key] for keys in own_tasks[start:stop] for key in keys}
        kept = [key for key in own if last_use[key] >= stop]
        spent = [key for key in held if last_use[key] < stop]
        held = [key for key in held if last_use[key] >= stop] + kept
        wanted, sizes = zip(*chunks[start:stop], strict=True)
        yield _Batch(own, list(wanted), max(sizes), kept, spent)


def _share_out(tasks: dict[Key, Any], wanted: list[Key]) -> tuple[list[list[Key]], dict[Key, int]]:
    """Per wanted key, the tasks that it is the first to need; per task, the last to read it."""
    own_tasks: list[list[Key]] = [[] for _ in wanted]
    last_use: dict[Key, int] = {}
    for position, root in enumerate(wanted):
        pending = [root]
        while pending:
            key = pending.pop()
            # A key without a task is a value that the cluster already holds.
            if key in tasks and key not in last_use:
                own_tasks[position].append(key)
                pending += get_dependencies(tasks, key)
            last_use[key] = position
    return own_tasks, last_use


class _OnThreads:
    """One batch at a time, driven by a thread of its own so that the caller is free."""

    batches_ahead = 1

    def __init__(self, executor: Executor) -> None:
        self._driver, self._pool = ThreadPoolExecutor(1), ThreadPoolExecutor(self.count_threads())
        get = executor.get
        self._get = partial(get, pool=self._pool) if get is dask.threaded.get else get
        self._held: dict[Key, DataNode] = {}

    def count_threads(self) -> int:
        return dask.config.get("num_workers", None) or CPU_COUNT

    def start(self, batch: _Batch) -> Iterator[Any]:
        running = self._driver.submit(self._run, batch)

        def values() -> Iterator[Any]:
            yield from running.result()

        return values()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._driver.shutdown(cancel_futures=True)

    def _run(self, batch: _Batch) -> Sequence[Any]:
        keys: list[Any] = [batch.wanted, batch.kept]
        wanted, kept = self._get(batch.tasks | self._held, keys)
        for key in batch.spent:
            del self._held[key]
        self._held |= {k: DataNode(k, value) for k, value in zip(batch.kept, kept, strict=True)}
        return wanted


class _OnCluster:
    """Several batches at a time, so that no worker waits for the last task of one."""

    batches_ahead = 4

    def __init__(self, executor: ClusterExecutor) -> None:
        self._client: Any = executor.client
        self._held: dict[Key, Any] = {}
        self._unfinished: set[Key] = set()
        self._priority = 0

    def count_threads(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def start(self, batch: _Batch) -> Iterator[Any]:
        self._unfinished.update(batch.tasks)
        self._priority -= 1
        wanted, kept = self._client.get(
            batch.tasks | {key: self._held[key] for key in batch.wanted if key in self._held},
            [batch.wanted, batch.kept],
            sync=False,
            priority=self._priority,
        )
        self._held.update(zip(batch.kept, kept, strict=True))
        return self._gather(batch, wanted, [self._held.pop(key) for key in batch.spent])

    def close(self) -> None:
        if self._unfinished:
            abandon(self._client, self._unfinished)

    def _gather(self, batch: _Batch, wanted: list[Any], spent: list[Any]) -> Iterator[Any]:
        # A few at a time: the client's memory does not grow with the cluster's.
        count = max(1, _BATCH_BYTES_PER_THREAD // max(1, batch.largest))
        while wanted:
            yield from gather(self._client, wanted[:count])
            del wanted[:count]
        spent.clear()
        self._unfinished.difference_update(batch.tasks)
