"""Stop tasks on a cluster for certain, so that the files which they write can be removed."""

import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from dbs.execution.dask_internals import is_running_any, live_futures

if TYPE_CHECKING:
    from distributed import Client

_SECONDS_FOR_STRAGGLERS = 20


def abandon(client: "Client", keys: set[Any]) -> None:
    """Cancel these tasks, and wait for those that have already begun."""
    # The cluster may be the very thing that failed.
    with suppress(OSError, RuntimeError):
        client.cancel(live_futures(client, keys), force=True)
        deadline = time.monotonic() + _SECONDS_FOR_STRAGGLERS
        while time.monotonic() < deadline:
            time.sleep(0.2)
            if not any(client.run(is_running_any, keys, on_error="ignore").values()):
                break
