"""Workers as SLURM jobs, each replaced when its workers have ended."""

import getpass
import logging
import subprocess
import threading
import time
from collections.abc import Collection
from contextlib import ExitStack, suppress
from typing import Any

import dask
from dask.utils import parse_timedelta

from dbs.errors import InputError, check_integer, require

_SECONDS_BETWEEN_LOOKS = 0.25
_log = logging.getLogger("dbs")


def start_slurm(stack: ExitStack, settings: dict[str, Any], security: Any) -> Any:
    """A cluster that `stack` closes; `settings` are those of ``SLURMCluster``, and ``jobs``."""
    settings = dict(settings)
    jobs = settings.pop("jobs", 1)
    check_integer("jobs", jobs, 1)
    jobqueue = require("dask_jobqueue", "slurm", "A SLURM cluster")
    try:
        cluster = jobqueue.SLURMCluster(security=security, **settings)
        stack.callback(_close, cluster)
        _submit(cluster, jobs)
    except (TypeError, ValueError, RuntimeError, OSError) as error:
        raise InputError(f"The SLURM workers cannot be started: {error}") from error
    stop = threading.Event()
    keeper = threading.Thread(target=_keep_jobs, args=(cluster, jobs, stop), daemon=True)
    keeper.start()
    stack.callback(keeper.join, 5)
    stack.callback(stop.set)
    return cluster


def _close(cluster: Any) -> None:
    # Last of all, dask asserts that every job has run, which a refused one has not.
    with suppress(AssertionError):
        cluster.close()


def _submit(cluster: Any, jobs: int) -> None:
    async def scaled() -> None:
        # Awaited at once, as scaling alone would lose sbatch's refusal.
        cluster.scale(jobs=jobs)
        try:
            await cluster
        except RuntimeError:
            # A refused job would otherwise hold its place for ever.
            await cluster.scale_down([n for n, job in cluster.workers.items() if not job.job_id])
            raise

    cluster.sync(scaled)


def _keep_jobs(cluster: Any, jobs: int, stop: threading.Event) -> None:
    """`cluster.adapt` never notices that a job of several workers has ended."""
    # A nanny may be restarting its worker.
    patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))
    last_seen: dict[str, float] = {}
    asked_at = time.monotonic()
    while not stop.wait(_SECONDS_BETWEEN_LOOKS):
        now = time.monotonic()
        try:
            last_seen |= dict.fromkeys(cluster.sync(_jobs_at_work, cluster), now)
            if ended := [name for name, seen in last_seen.items() if now - seen > patience]:
                _log.info("Replacing the SLURM jobs whose workers have ended: %s", ", ".join(ended))
            elif now - asked_at > patience:
                asked_at = now
                if ended := _left_the_queue(cluster, but=last_seen):
                    _log.warning(
                        "A SLURM job ended before its workers connected, and is replaced. "
                        "If that goes on, see the job's log."
                    )
            if ended:
                cluster.sync(cluster.scale_down, ended)
                _submit(cluster, jobs)
                last_seen = {name: seen for name, seen in last_seen.items() if name not in ended}
        except (RuntimeError, OSError) as error:
            _log.warning("A SLURM job could not be replaced, and will be tried again: %s", error)
            stop.wait(patience)


def _left_the_queue(cluster: Any, but: Collection[str]) -> list[str]:
    """The jobs that SLURM no longer lists; none, if it cannot be asked."""
    waiting = {name: job.job_id for name, job in dict(cluster.workers).items() if name not in but}
    if not any(waiting.values()):
        return []
    # By user, as squeue fails when it is asked for a job that it has forgotten.
    command = ["squeue", "--noheader", "--all", "--format=%A", f"--user={getpass.getuser()}"]
    try:
        queue = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return []
    return [name for name, job in waiting.items() if job and job not in queue.stdout.split()]


async def _jobs_at_work(cluster: Any) -> list[str]:
    connected = {worker.name for worker in cluster.scheduler.workers.values()}
    return [
        name
        for name, spec in cluster.worker_spec.items()
        if any(f"{name}{suffix}" in connected for suffix in spec.get("group", [""]))
    ]
