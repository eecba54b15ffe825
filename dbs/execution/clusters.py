"""Start, join and check a cluster: an active client, a scheduler, local workers or SLURM.

Without a cluster, a whole-scene solve that would need over 60% of the memory gets one worker inside
this process, which can spill to disk. A call inside a dask task runs on that task's own thread.
"""

import logging
import math
import pkgutil
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import format_bytes, parse_bytes

from dbs.errors import DbsError, InputError, check_integer, check_number
from dbs.execution.blas import one_blas_thread, one_blas_thread_on_workers
from dbs.execution.dask_internals import expects_workers
from dbs.execution.executors import ClusterExecutor, Executor, LocalExecutor, current_executor
from dbs.execution.scratch import scratch_folder
from dbs.execution.slurm import start_slurm
from dbs.execution.stopping import (
    LOST_SCHEDULER,
    SECONDS_BETWEEN_LOOKS,
    check_connected,
    check_not_stopped,
)
from dbs.process import MALLOC_SETTINGS
from dbs.version import __version__

_LOOPBACK = "127.0.0.1"
# Threads cannot spill to disk, so they get work that needs at most this share of memory.
_MEMORY_SHARE_FOR_THREADS = 0.6
_FITS_ANYWHERE_BYTES = 2**29
# A worker's libraries alone take 300 MB, and dask pauses it at 80% of its limit.
_LEAST_WORKER_BYTES = 600e6
_WORKER_ENVIRONMENT = "distributed.nanny.pre-spawn-environ"
# A cluster object closes for good a worker that is down 15 s after a death, even a restarting one.
KEEP_LOST_WORKERS = {"distributed.deploy.lost-worker-timeout": "365d"}
# With no dashboard to show them, these measurements only interrupt the tasks.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
# A terminal sends it to every process; the client alone should hear it, and close the workers.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
# Changes to dask's configuration that overlap would each restore the other's.
_CONFIGURING = threading.Lock()

_log = logging.getLogger("dbs")


WAIT_KEY = "dbs.wait"
_DEFAULT_WAIT_SECONDS = 10


def configured_wait(default: float = _DEFAULT_WAIT_SECONDS) -> float:
    """The seconds that dask's configuration allows for a first worker."""
    if (seconds := dask.config.get(WAIT_KEY, None)) is None:
        return default
    check_number(f"dask's setting {WAIT_KEY}", seconds)
    return seconds


@dataclass(frozen=True)
class ClusterOptions:
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: str | None = None
    #: For the scheduler, and then for its first worker.
    wait: float = field(default_factory=configured_wait)
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None
    slurm: dict[str, Any] | None = None  #: arguments of ``SLURMCluster``, and ``jobs``

    def __post_init__(self) -> None:
        is_local = self.workers is not None or self.memory_limit is not None
        if is_local + (self.scheduler is not None) + (self.slurm is not None) > 1:
            raise InputError(
                "Give one of a scheduler, SLURM, or local workers and their memory limit."
            )
        if self.workers is not None:
            check_integer("workers", self.workers, 1)
        check_number("wait", self.wait)
        if self.memory_limit is not None:
            _check_memory_limit(self.memory_limit)
        for file in (self.tls_ca_file, self.tls_cert, self.tls_key):
            if file is not None and not Path(file).is_file():
                raise InputError(f"The TLS file {file} does not exist.")
        if (self.tls_ca_file or self.tls_cert or self.tls_key) and not (
            self.tls_ca_file and self.tls_cert
        ):
            raise InputError("TLS needs both the authority's file and a certificate.")

    def overridden(self, changes: dict[str, Any]) -> "ClusterOptions":
        """With these options changed; naming one kind of cluster replaces any other."""
        if "scheduler" in changes:
            changes = {"workers": None, "memory_limit": None, "slurm": None} | changes
        elif changes.keys() & {"workers", "memory_limit"}:
            changes = {"scheduler": None, "slurm": None} | changes
        return replace(self, **changes)


@contextmanager
def connect_cluster(options: ClusterOptions) -> Iterator[bool]:
    """Make the cluster that `options` asks for dask's default in the block; True if any."""
    is_asked_for = True
    with ExitStack() as stack:
        if options.slurm is not None:
            _start_slurm(stack, options)
        elif options.workers or options.memory_limit:
            _start_workers(stack, options)
        # The Kubernetes operator gives the address as DASK_SCHEDULER_ADDRESS.
        elif address := options.scheduler or dask.config.get("scheduler-address", None):
            _join(stack, address, options)
        else:
            is_asked_for = False
        yield is_asked_for


@contextmanager
def open_executor() -> Iterator[Executor]:
    """The one executor of a call or job: the active client if there is one, or else threads.

    No process is started here, so a script needs no ``__main__`` guard.
    """
    with ExitStack() as stack:
        stack.enter_context(one_blas_thread())
        executor = current_executor()
        if isinstance(executor, ClusterExecutor):
            stack.enter_context(_plain_failures(executor.client))
            check_cluster(executor.client)
            stack.enter_context(one_blas_thread_on_workers(executor.client))
        elif isinstance(executor, LocalExecutor):
            executor = LocalExecutor(executor.get, _SpillWorker(stack))
        _log.info("Running on %s", str(executor))
        yield executor


class _SpillWorker:
    """One worker for all work that is too large for threads. It lasts as long as `stack`."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack, self._starting = stack, threading.Lock()
        self._executor: ClusterExecutor | None = None

    def __call__(self, state_bytes: int) -> Executor | None:
        if _fits_in_memory(state_bytes):
            return None
        with self._starting:
            self._executor = self._executor or _start_spilling(self._stack)
        _log.info("Running on a worker that spills, for %s of state", format_bytes(state_bytes))
        return self._executor


def _check_memory_limit(limit: Any) -> None:
    try:
        size = parse_bytes(limit)
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"The memory limit {limit!r} is not a size such as 2GB.") from None
    if size < _LEAST_WORKER_BYTES:
        raise InputError(f"The memory limit {limit!r} is below the 600MB that a worker needs.")


def _fits_in_memory(size: int) -> bool:
    if size <= _FITS_ANYWHERE_BYTES:
        return True
    from distributed.system import MEMORY_LIMIT

    return size <= _MEMORY_SHARE_FOR_THREADS * MEMORY_LIMIT


def _start_spilling(stack: ExitStack) -> ClusterExecutor:
    from distributed import Client

    with _CONFIGURING, dask.config.set(_UNWATCHED):
        cluster = _start_local(stack, n_workers=1, processes=False)
    # Not as dask's default, which other threads would pick up and then lose.
    client = Client(cluster, set_as_default=False)
    stack.callback(client.close)
    stack.enter_context(_plain_failures(client))
    return ClusterExecutor(client)


def _start_workers(stack: ExitStack, options: ClusterOptions) -> None:
    from distributed import Client

    environment = dask.config.get(_WORKER_ENVIRONMENT) | MALLOC_SETTINGS
    stack.enter_context(
        dask.config.set({_WORKER_ENVIRONMENT: environment} | KEEP_LOST_WORKERS | _UNWATCHED)
    )
    cluster = _start_local(
        stack,
        n_workers=options.workers or CPU_COUNT,
        threads_per_worker=1,
        preload=[_IGNORE_CTRL_C],
        memory_limit=options.memory_limit or "auto",
    )
    client = stack.enter_context(Client(cluster))
    stack.enter_context(_plain_failures(client))


def _start_local(stack: ExitStack, **layout: Any) -> Any:
    from distributed import LocalCluster

    folder = scratch_folder()
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
        spill = tempfile.TemporaryDirectory(prefix="dbs-", dir=folder)
    except OSError as error:
        raise InputError(
            f"The workers' scratch folder {folder} cannot be written ({error.strerror}); name "
            "another in dask's setting temporary-directory (DASK_TEMPORARY_DIRECTORY)."
        ) from error
    cluster = LocalCluster(
        host=_LOOPBACK,
        protocol="tcp://",
        # With no address at all, dask still serves its HTTP routes on every interface.
        dashboard_address=f"{_LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=stack.enter_context(spill),
        # A failed task's error reaches the client; the workers need not print it too.
        silence_logs=logging.CRITICAL,
        **layout,
    )
    return stack.enter_context(cluster)


def _start_slurm(stack: ExitStack, options: ClusterOptions) -> None:
    from distributed import Client

    cluster = start_slurm(stack, dict(options.slurm or {}), _security(options))
    client = stack.enter_context(Client(cluster))
    stack.enter_context(_plain_failures(client))
    wait_for_a_worker(client, options.wait)


def _join(stack: ExitStack, address: str, options: ClusterOptions) -> None:
    from distributed import Client
    from distributed.comm.core import CommClosedError, FatalCommClosedError

    try:
        # Not as the default yet: a client that fails to start would stay so.
        client = Client(
            address, timeout=options.wait, security=_security(options), set_as_default=False
        )
    except (
        OSError,
        ValueError,
        TypeError,
        RuntimeError,
        CommClosedError,
        FatalCommClosedError,
    ) as error:
        raise InputError(
            f"No dask scheduler answers at {address} ({error.__cause__ or error}); check the "
            "address and any TLS settings, or raise `wait=`."
        ) from error
    stack.enter_context(_quiet_once_lost(client))
    stack.callback(client.close)
    stack.enter_context(client.as_current())
    stack.enter_context(dask.config.set({WAIT_KEY: options.wait}))
    stack.enter_context(_plain_failures(client))
    check_cluster(client)


@contextmanager
def _quiet_once_lost(client: Any) -> Iterator[None]:
    """A client logs its vain attempts to send and reconnect, with tracebacks; dbs says it once."""
    from distributed.comm import CommClosedError

    def is_of_note(record: logging.LogRecord) -> bool:
        is_loss = record.exc_info and isinstance(record.exc_info[1], CommClosedError)
        return client.status == "running" and not is_loss

    with ExitStack() as stack:
        for logger in map(logging.getLogger, ("distributed.client", "distributed.batched")):
            logger.addFilter(is_of_note)
            stack.callback(logger.removeFilter, is_of_note)
        yield


def _security(options: ClusterOptions) -> Any:
    """None leaves TLS to dask's own configuration."""
    from distributed import Security

    if options.tls_ca_file is None:
        return None
    files = {"cert": options.tls_cert, "key": options.tls_key}
    roles = {
        f"tls_{role}_{kind}": file
        for role in ("client", "scheduler", "worker")
        for kind, file in files.items()
    }
    return Security(require_encryption=True, tls_ca_file=options.tls_ca_file, **roles)


@contextmanager
def _plain_failures(client: Any) -> Iterator[None]:
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm.core import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise DbsError(
            "The same task killed several workers, most likely for lack of memory; "
            "raise their memory limit or lower `tile=`."
        ) from error
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        raise DbsError(LOST_SCHEDULER) from error
    except Exception as error:
        if not isinstance(error, DbsError):
            check_connected(client)
        raise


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
                    f"start some, or raise `wait=` or dask's setting {WAIT_KEY}."
                )
            time.sleep(SECONDS_BETWEEN_LOOKS)
    finally:
        demand.release()
