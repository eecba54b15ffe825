"""Every use of a part of dask that is not public, each with its reason."""

from collections.abc import Callable
from typing import Any


def expects_workers(cluster: Any) -> bool:
    """Whether a cluster object has asked for workers, or will once there is work.

    `adapt` returns its controller to whoever called it, and no public attribute shows it.
    """
    adaptive = getattr(cluster, "_adaptive", None)
    return bool(getattr(cluster, "plan", None) or getattr(adaptive, "periodic_callback", None))


def live_futures(client: Any, keys: set[Any]) -> list[Any]:
    """The futures that the client still holds for these keys.

    Keeping our own until a failure would keep every written tile in the workers' memory.
    """
    from distributed import Future

    return [Future(key, client) for key in keys if key in client.futures]


def is_running_any(keys: set[Any], dask_worker: Any) -> bool:
    """For `Client.run`: the scheduler forgets a cancelled task while its thread still runs."""
    return any(task.key in keys for task in dask_worker.state.executing)


def local_callbacks(before: Callable[..., Any], after: Callable[..., Any]) -> list[tuple[Any, ...]]:
    """Hooks around each task of one local run, in the order that dask's `get` unpacks them.

    The public ``with Callback()`` would also hook the runs of every other thread.
    """
    return [(None, None, before, after, None)]
