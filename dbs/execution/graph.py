"""Build a dask graph.

Graphs are plain task dictionaries: ``dask.delayed`` costs more per solver step than
the step itself does on a small scene.
"""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Alias, List, Task, TaskRef

#: A value that tasks can take: a task of the same graph, a future, or the value itself.
Handle = Any

_FAN_IN = 8
_MOST_PROGRESS_TICKS = 100


class Graph:
    """Pure tasks, to be run together."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self._token = uuid.uuid4().hex
        self._watched: list[TaskRef] = []
        # Futures must outlive the graph's submission, or the scheduler forgets their values.
        self._borrowed: list[TaskRef] = []
        self._arrays: list[da.Array] = []

    def call(self, function: Callable[..., Any], *arguments: Any, name: str = "") -> TaskRef:
        """Add ``function(*arguments)``; handles may stand alone or in a list."""
        name = name or getattr(function, "__name__", "task").strip("_")
        key = (f"{name}-{self._token}", len(self.tasks))
        self.tasks[key] = Task(key, function, *map(self._argument, arguments))
        return TaskRef(key)

    def chunks(self, array: da.Array, indices: Sequence[tuple[int, ...]]) -> list[TaskRef]:
        """Add what computes these chunks of `array`, and no others."""
        keys = [(array.name, *index) for index in indices]
        self.tasks.update(array.__dask_optimize__(array.dask, keys))
        self._arrays.append(array)
        return [TaskRef(key) for key in keys]

    def without_alias(self, task: TaskRef) -> TaskRef:
        """Fusing leaves an alias under each old key, which would double the scheduler's work."""
        if isinstance(self.tasks[task.key], Alias):
            return TaskRef(self.tasks.pop(task.key).target)
        return task

    def reduce(self, merge: Callable[[list[Any]], Any], parts: Sequence[Handle]) -> TaskRef:
        """Merge `parts` in a tree whose shape, and so whose rounding, is the same on every run."""
        level = list(parts)
        while True:
            level = [
                self.call(merge, level[i : i + _FAN_IN]) for i in range(0, len(level), _FAN_IN)
            ]
            if len(level) == 1:
                return level[0]

    def to_array(
        self, tiles: Sequence[TaskRef], chunks: tuple[tuple[int, ...], ...], dtype: Any
    ) -> da.Array:
        """A lazy array of these tasks' results, one per chunk, row by row."""
        name = f"array-{uuid.uuid4().hex}"
        keys = [(name, *index) for index in np.ndindex(*map(len, chunks))]
        aliases = {key: Alias(key, tile.key) for key, tile in zip(keys, tiles, strict=True)}
        # As in a persisted collection, the futures stand in the graph and so live as long.
        futures = {item.key: item for item in self._borrowed if item.key not in self.tasks}
        meta = np.empty((0,) * len(chunks), dtype)
        return da.Array(self.tasks | futures | aliases, name, chunks, meta=meta)

    def release_inputs(self) -> None:
        """Once a scheduler has the graph, so that workers free each input after its last use."""
        self._borrowed.clear()

    def watch(self, tasks: Sequence[TaskRef]) -> None:
        """Measure progress by the ends of these tasks, as by those of tiles."""
        self._watched += tasks

    def milestones(self) -> list[TaskRef]:
        """An evenly spaced choice of the watched tasks."""
        return self._watched[:: -(-len(self._watched) // _MOST_PROGRESS_TICKS) or 1]

    def _argument(self, value: Any) -> Any:
        if isinstance(value, TaskRef):
            self._borrowed.append(value)
            return TaskRef(value.key)
        if isinstance(value, list) and any(isinstance(item, TaskRef) for item in value):
            return List(*map(self._argument, value))
        return value
