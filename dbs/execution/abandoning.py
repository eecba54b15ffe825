"""Stop tasks on a cluster for certain, so that the files which they write can be removed."""

import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client

_SECONDS_FOR_STRAGGLERS = 20


def abandon(client: "Client", keys: set[Any]) -> None:
    """Cancel these tasks, and wait for those that have already begun."""
    from distributed import Future

    # The cluster may be the very thing that failed.
    with suppress(OSError, RuntimeError):
        client.cancel([Future(key, client) for key in keys if key in client.futures], force=True)
        deadline = time.monotonic() + _SECONDS_FOR_STRAGGLERS
        while time.monotonic() < deadline:
            time.sleep(0.2)
            if not any(client.run(_is_running_any, keys, on_error="ignore").values()):
                break


def _is_running_any(keys: set[Any], dask_worker: Any) -> bool:
    return any(task.key in keys for task in dask_worker.state.executing)
