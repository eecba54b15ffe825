"""Where the work runs: an active client, a scheduler, local workers, SLURM, or threads."""

import logging
import pkgutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from threadpoolctl import threadpool_limits

from dbs.allocator import MALLOC_SETTINGS
from dbs.errors import DbsError, InputError, check_integer, check_number, require
from dbs.execution import ClusterExecutor, Executor, current_executor
from dbs.version import __version__

_LOOPBACK = "127.0.0.1"
_DEFAULT_WAIT_SECONDS = 10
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


@dataclass(frozen=True)
class ClusterOptions:
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: str | None = None
    wait: float = _DEFAULT_WAIT_SECONDS  #: for the scheduler, and then for its first worker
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
def connect_cluster(options: ClusterOptions) -> Iterator[None]:
    """Make the cluster that `options` asks for, if any, dask's default within the block."""
    with ExitStack() as stack:
        if options.slurm is not None:
            _start_slurm(stack, options)
        elif options.workers or options.memory_limit:
            layout = {
                "n_workers": options.workers or CPU_COUNT,
                "threads_per_worker": 1,
                "preload": [_IGNORE_CTRL_C],
            }
            _start_local(stack, **layout, memory_limit=options.memory_limit or "auto")
        # The Kubernetes operator gives the address as DASK_SCHEDULER_ADDRESS.
        elif address := options.scheduler or dask.config.get("scheduler-address", None):
            _join(stack, address, options)
        with _plain_failures():
            yield


@contextmanager
def open_executor(state_bytes: int = 0) -> Iterator[Executor]:
    """The active client if there is one; else threads, able to spill if `state_bytes` needs it.

    No process is started here, so a script needs no ``__main__`` guard.
    """
    with ExitStack() as stack:
        # Tasks are the parallelism; BLAS threads inside them would only compete.
        stack.enter_context(threadpool_limits(1))
        if isinstance(executor := current_executor(), ClusterExecutor):
            _check_cluster(executor.client, _DEFAULT_WAIT_SECONDS)
        elif not _fits_in_memory(state_bytes):
            _start_local(stack, n_workers=1, processes=False)
        with _plain_failures():
            yield current_executor()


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


def _start_local(stack: ExitStack, **layout: Any) -> None:
    from distributed import Client, LocalCluster

    spill = tempfile.TemporaryDirectory(prefix="dbs-", dir=dask.config.get("temporary_directory"))
    environment = dask.config.get(_WORKER_ENVIRONMENT) | MALLOC_SETTINGS
    stack.enter_context(
        dask.config.set({_WORKER_ENVIRONMENT: environment} | KEEP_LOST_WORKERS | _UNWATCHED)
    )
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
    stack.enter_context(Client(stack.enter_context(cluster)))


def _start_slurm(stack: ExitStack, options: ClusterOptions) -> None:
    from distributed import Client

    settings = dict(options.slurm or {})
    jobs = settings.pop("jobs", 1)
    check_integer("jobs", jobs, 1)
    jobqueue = require("dask_jobqueue", "slurm", "A SLURM cluster")
    try:
        cluster = stack.enter_context(
            jobqueue.SLURMCluster(security=_security(options), **settings)
        )
        cluster.scale(jobs=jobs)
        # Scaling is asynchronous, and would lose sbatch's refusal.
        cluster.sync(cluster._correct_state)
    except (TypeError, ValueError, RuntimeError, OSError) as error:
        raise InputError(f"The SLURM workers cannot be started: {error}") from error
    client = stack.enter_context(Client(cluster))
    _wait_for_a_worker(client, options.wait)
    # From here on, a worker that reaches its walltime is replaced.
    cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)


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
            "address and any TLS settings, or raise --wait."
        ) from error
    stack.callback(client.close)
    stack.enter_context(client.as_current())
    _check_cluster(client, options.wait)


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


def _check_cluster(client: Any, wait: float) -> None:
    # A cluster object that has asked for workers, or adapts, may rightly take long to get them.
    if not (getattr(client.cluster, "plan", None) or getattr(client.cluster, "_adaptive", None)):
        _wait_for_a_worker(client, wait)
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
    client.run(_limit_blas_threads, on_error="ignore")


def _limit_blas_threads() -> None:
    """A nanny does this for its worker; a worker without one has no limit."""
    threadpool_limits(1, "blas")


def _wait_for_a_worker(client: Any, seconds: float) -> None:
    try:
        client.wait_for_workers(1, timeout=seconds)
    except TimeoutError:
        raise InputError(
            f"The scheduler at {client.scheduler.address} has no workers after {seconds:g} s; "
            "start some, or raise --wait."
        ) from None


@contextmanager
def _plain_failures() -> Iterator[None]:
    if not isinstance(current_executor(), ClusterExecutor):
        yield
        return
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm.core import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise DbsError(
            "The same task killed several workers, most likely for lack of memory; "
            "raise their memory limit or lower --tile."
        ) from error
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        raise DbsError(f"The connection to the scheduler was lost ({error}).") from error
