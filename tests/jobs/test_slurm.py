"""With mocks of sbatch and scancel that run a job's script on this machine."""

import os
import sys
import time
from contextlib import ExitStack, suppress

import dask
import psutil
import pytest
from distributed import Client

import dbs
from dbs.execution.slurm import start_slurm

SETTINGS = {
    "cores": 2,
    "processes": 2,
    "memory": "4GB",
    "python": sys.executable,
    "worker_extra_args": ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"],
    "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture
def sbatch(tmp_path, monkeypatch):
    """Its path; each job's process number is added to the file `jobs` beside it."""
    scripts = {
        "sbatch": f'bash -c "$(cat "$1")" >/dev/null 2>&1 &\necho $! | tee -a "{tmp_path}/jobs"',
        "scancel": 'kill "$1" 2>/dev/null; true',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "jobs").touch()
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    yield tmp_path / "sbatch"
    for job in (tmp_path / "jobs").read_text().split():
        with suppress(psutil.NoSuchProcess):
            for process in (*psutil.Process(int(job)).children(True), psutil.Process(int(job))):
                process.kill()


@pytest.mark.slow
def test_a_job_of_several_workers_is_replaced_when_they_end(sbatch):
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1s"}), ExitStack() as stack:
        client = stack.enter_context(Client(start_slurm(stack, SETTINGS, None)))
        client.wait_for_workers(2, timeout=120)
        time.sleep(1)
        first = set(client.nthreads())
        client.retire_workers(list(first), close_workers=True)  # As at the end of a lifetime.
        assert client.submit(sum, [1, 2]).result(timeout=120) == 3
        assert not first & set(client.nthreads())
    assert len(sbatch.with_name("jobs").read_text().split()) == 2


def test_a_refusal_of_sbatch_is_passed_on(sbatch):
    sbatch.write_text("#!/bin/bash\necho 'Invalid account' >&2; exit 1\n")
    with pytest.raises(dbs.InputError, match="Invalid account"), ExitStack() as stack:
        start_slurm(stack, SETTINGS, None)


@pytest.mark.slow
@pytest.mark.parametrize(("queue", "is_replaced"), [("", True), ("7", False)])
def test_a_job_that_leaves_the_queue_unheard_of_is_replaced(sbatch, queue, is_replaced):
    jobs = sbatch.with_name("jobs.txt")
    sbatch.write_text(f'#!/bin/bash\necho 7 | tee -a "{jobs}"\n')
    for name, script in (("squeue", f"echo {queue}"), ("scancel", "true")):
        sbatch.with_name(name).write_text(f"#!/bin/bash\n{script}\n")
        sbatch.with_name(name).chmod(0o755)
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "0.1s"}), ExitStack() as stack:
        start_slurm(stack, SETTINGS, None)
        deadline = time.monotonic() + (60 if is_replaced else 2)
        while len(jobs.read_text().split()) < 2 and time.monotonic() < deadline:
            time.sleep(0.1)
    assert (len(jobs.read_text().split()) > 1) == is_replaced
