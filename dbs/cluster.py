"""Where the work runs: an active client, a scheduler, local workers, or threads."""

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from threadpoolctl import threadpool_limits

from dbs.errors import InputError, check_integer
from dbs.graphs import ClusterRunner, Runner, current_runner

_LOOPBACK = "127.0.0.1"
# Threads cannot spill to disk, so they get work that needs at most this share of memory.
_MEMORY_SHARE_FOR_THREADS = 0.6
_FITS_ANYWHERE_BYTES = 2**29


@dataclass(frozen=True)
class ClusterOptions:
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: str | None = None

    def __post_init__(self) -> None:
        if self.scheduler and (self.workers is not None or self.memory_limit):
            raise InputError(
                "A scheduler brings its own workers; leave out the worker count and memory limit."
            )
        if self.workers is not None:
            check_integer("workers", self.workers, 1)
        if self.memory_limit is not None:
            try:
                parse_bytes(self.memory_limit)
            except (ValueError, TypeError, AttributeError):
                raise InputError(
                    f"The memory limit {self.memory_limit!r} is not a size such as 2GB."
                ) from None


@contextmanager
def connected(options: ClusterOptions) -> Iterator[None]:
    """Make the cluster that `options` asks for, if any, dask's default within the block."""
    if options.scheduler:
        from distributed import Client

        with Client(options.scheduler):
            yield
    elif options.workers or options.memory_limit:
        with _local_client(
            n_workers=options.workers or CPU_COUNT,
            threads_per_worker=1,
            memory_limit=options.memory_limit or "auto",
        ):
            yield
    else:
        yield


@contextmanager
def running(state_bytes: int = 0) -> Iterator[Runner]:
    """The active client if there is one; else threads, able to spill if `state_bytes` needs it.

    No process is started here, so a script needs no ``__main__`` guard.
    """
    with ExitStack() as stack:
        # Tasks are the parallelism; BLAS threads inside them would only compete.
        stack.enter_context(threadpool_limits(1))
        if not isinstance(current_runner(), ClusterRunner) and not _fits_in_memory(state_bytes):
            stack.enter_context(_local_client(n_workers=1, processes=False))
        yield current_runner()


def _fits_in_memory(size: int) -> bool:
    if size <= _FITS_ANYWHERE_BYTES:
        return True
    from distributed.system import MEMORY_LIMIT

    return size <= _MEMORY_SHARE_FOR_THREADS * MEMORY_LIMIT


@contextmanager
def _local_client(**layout: Any) -> Iterator[None]:
    from distributed import Client, LocalCluster

    with (
        tempfile.TemporaryDirectory(
            prefix="dbs-", dir=dask.config.get("temporary_directory")
        ) as spill,
        LocalCluster(
            host=_LOOPBACK,
            protocol="tcp://",
            # With no address at all, dask still serves its HTTP routes on every interface.
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=spill,
            silence_logs=logging.ERROR,
            **layout,
        ) as cluster,
        Client(cluster),
    ):
        yield
