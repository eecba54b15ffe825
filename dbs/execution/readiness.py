"""Check that a cluster has a worker, and this release of dbs everywhere."""

import logging
import math
import pkgutil
import time
from typing import Any

import dask

from dbs.errors import InputError, check_number
from dbs.execution.dask_internals import expects_workers
from dbs.execution.side_by_side import check_not_stopped
from dbs.execution.waiting import SECONDS_BETWEEN_LOOKS
from dbs.version import __version__

WAIT_KEY = "dbs.wait"
_DEFAULT_WAIT_SECONDS = 10

_log = logging.getLogger("dbs")


def configured_wait(default: float = _DEFAULT_WAIT_SECONDS) -> float:
    """The seconds that dask's configuration allows for a first worker."""
    if (seconds := dask.config.get(WAIT_KEY, None)) is None:
        return default
    check_number(f"dask's setting {WAIT_KEY}", seconds)
    return seconds


def check_cluster(client: Any) -> None:
    # A cluster object that has asked for workers, or adapts, may rightly take long to get them.
    is_patient = expects_workers(client.cluster)
    wait_for_a_worker(client, configured_wait(math.inf) if is_patient else configured_wait())
    # Asked through the standard library, as a process without dbs could load no function of ours.
    question = pkgutil.resolve_name, "dbs.version:__version__"
    answers = {f"worker {a}": v for a, v in client.run(*question, on_error="return").items()}
    try:
        answers["scheduler"] = client.run_on_scheduler(*question)
    except ImportError as error:
        answers["scheduler"] = error
    for name, answer in answers.items():
        if isinstance(answer, ImportError | str) and answer != __version__:
            has = f"dbs {answer}" if isinstance(answer, str) else "no dbs"
            raise InputError(f"The {name} has {has}; install dbs {__version__} on every node.")


def wait_for_a_worker(client: Any, seconds: float) -> None:
    if client.nthreads():
        return
    address, deadline = client.scheduler.address, time.monotonic() + seconds
    _log.info("Waiting for a first worker at %s", address)
    # An adaptive cluster starts a worker only for a task that waits.
    demand = client.submit(int, pure=False)
    try:
        while not client.nthreads():
            check_not_stopped()
            if time.monotonic() > deadline:
                raise InputError(
                    f"The scheduler at {address} has no workers after {seconds:g} s; "
                    f"start some, or raise --wait (in Python, dask's setting {WAIT_KEY})."
                )
            time.sleep(SECONDS_BETWEEN_LOOKS)
    finally:
        demand.release()
