"""Cut the graph of lazy arrays into batches, for `Executor.stream` to run one after another.

Each task runs once: a value that a later batch needs is kept until then.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import dask.array as da
from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.typing import Key

_BATCH_BYTES_PER_THREAD = 32 * 2**20
_MOST_CHUNKS_PER_THREAD = 32
# Finished batches wait on the workers, beside what their tasks work with.
_BATCHES_PER_MEMORY = 40


class Chunk(NamedTuple):
    key: Key
    size: int  #: in bytes


class Batch(NamedTuple):
    tasks: dict[Key, Any]
    wanted: list[Key]  #: for the caller
    at_once: int  #: how many of those to fetch together; more would fill the client's memory
    kept: list[Key]  #: for later batches
    spent: list[Key]  #: kept by earlier batches, and needed by no later one


def cut_into_batches(
    arrays: Sequence[da.Array],
    chunks: Sequence[Chunk],
    count_threads: Callable[[], int],
    memory_per_thread: int | None,
) -> Iterator[Batch]:
    """The batches that compute these chunks of `arrays`, in order."""
    keys = [chunk.key for chunk in chunks]
    # Optimised together: one by one, each array would fuse its own copy of a shared task.
    merged = HighLevelGraph.merge(*(array.dask for array in arrays))
    tasks = dict(da.Array.__dask_optimize__(merged, keys))
    tasks_by_chunk, last_use = _share_out(tasks, keys)
    bytes_per_thread = _BATCH_BYTES_PER_THREAD
    if memory_per_thread is not None:
        bytes_per_thread = min(bytes_per_thread, memory_per_thread // _BATCHES_PER_MEMORY)

    held: list[Key] = []
    stop = 0
    while (start := stop) < len(chunks):
        threads = count_threads()  # Asked for each batch, as a cluster may grow.
        room = threads * bytes_per_thread
        for chunk in chunks[start : start + threads * _MOST_CHUNKS_PER_THREAD]:
            room -= chunk.size
            if room < 0 and stop > start:
                break
            stop += 1
        to_run = {key: tasks[key] for needed in tasks_by_chunk[start:stop] for key in needed}
        kept = [key for key in to_run if last_use[key] >= stop]
        spent = [key for key in held if last_use[key] < stop]
        held = [key for key in held if last_use[key] >= stop] + kept
        largest = max(chunk.size for chunk in chunks[start:stop])
        at_once = max(1, _BATCH_BYTES_PER_THREAD // max(1, largest))
        yield Batch(to_run, keys[start:stop], at_once, kept, spent)


def _share_out(tasks: dict[Key, Any], wanted: list[Key]) -> tuple[list[list[Key]], dict[Key, int]]:
    """Per wanted key, the tasks that it is the first to need; per task, the last to read it."""
    tasks_by_chunk: list[list[Key]] = [[] for _ in wanted]
    last_use: dict[Key, int] = {}
    for position, root in enumerate(wanted):
        pending = [root]
        while pending:
            key = pending.pop()
            # A key without a task is a value that the cluster already holds.
            if key in tasks and key not in last_use:
                tasks_by_chunk[position].append(key)
                pending += get_dependencies(tasks, key)
            last_use[key] = position
    return tasks_by_chunk, last_use
