"""The command, as a process of its own, killed or interrupted."""

import json
import logging
import os
import signal
import subprocess
import sys
import time

import psutil
import pytest
from distributed import Event, LocalCluster
from distributed.comm import CommClosedError

import dbs
from dbs.execution.clusters import ClusterOptions, connect_cluster
from dbs.execution.stopping import check_not_stopped, map_scenes
from tests.support import make_cube, process_cluster, snapshot, write_geotiff

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")

# Makes the write last until the test has sent its signal.
SLOW_WRITES = """
import signal, sys, time, zarr
from dbs.cli import main
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # The tests may run under nohup.
store = zarr.Array.__setitem__
zarr.Array.__setitem__ = lambda *a: store(*a) or time.sleep(0.3 * (a[0].ndim == 3))
if __name__ == "__main__":
    sys.exit(main())
"""


@pytest.fixture
def scene(tmp_path):
    (tmp_path / "data").mkdir()
    return write_geotiff(tmp_path / "data" / "a.tif", make_cube(70, 90))


def start(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return psutil.Popen([sys.executable, *map(str, arguments)], start_new_session=True, **pipes)


def wait_for_file(process, folder, pattern):
    deadline = time.monotonic() + 180
    while not any(folder.glob(pattern)):
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_all_end(processes):
    _, alive = psutil.wait_procs(processes, timeout=20)
    assert not [process for process in alive if process.status() != psutil.STATUS_ZOMBIE]


@pytest.mark.slow
def test_a_killed_job_resumes_with_the_same_bands(scene, tmp_path, run):
    arguments = [
        "select",
        scene,
        "-k",
        6,
        "--json",
        "--max-iter",
        200,
        "--tol",
        0,
        "--checkpoint",
        tmp_path,
    ]
    process = start("-m", "dbs", *arguments, "--workers", 2)
    wait_for_file(process, tmp_path, "*/*/step-*/manifest.npz")
    family = process.children(recursive=True)
    process.kill()
    process.communicate()
    assert_all_end(family)

    resumed = run(*arguments).json()
    fresh = dbs.select_bands(dbs.open_scene(scene), 6, max_iter=200, tol=0)
    assert 0 < resumed["solver"]["resumed_from"] < 200
    assert (resumed["bands"], resumed["solver"]["history"]) == (
        fresh.bands,
        fresh.solver["history"],
    )


@pytest.mark.parametrize(
    ("send", "number", "options"),
    [
        (os.killpg, signal.SIGINT, ["--workers", 2]),
        (os.kill, signal.SIGTERM, ["--workers", 2]),
        (os.kill, signal.SIGTERM, []),
        (os.kill, signal.SIGHUP, []),
    ],
    ids=["ctrl-c", "sigterm", "sigterm on threads", "a closed terminal"],
)
@pytest.mark.slow
def test_an_interrupted_write_leaves_nothing(scene, tmp_path, send, number, options):
    (tmp_path / "slow.py").write_text(SLOW_WRITES)
    before, out = snapshot(scene.parent), scene.with_name("out.zarr")
    process = start(
        tmp_path / "slow.py",
        "select",
        scene,
        "-k",
        3,
        "--method",
        "uniform",
        "--tile",
        12,
        "-o",
        out,
        *options,
    )
    wait_for_file(process, scene.parent, ".dbs-partial-*/out.zarr/data/0.*")
    family = process.children(recursive=True)
    send(process.pid, number)
    assert process.communicate(timeout=60) == (
        "",
        "dbs: stopped: interrupted before the work was done.\n",
    )
    assert process.returncode == 1
    assert_all_end(family)
    assert snapshot(scene.parent) == before


@pytest.mark.slow
def test_a_disk_that_takes_no_more_leaves_nothing(scene, tmp_path):
    """A limit on file size fails writes as a full disk does, and needs no privileges."""
    outputs = [("o.zarr", "zarr"), ("o.tif", "geotiff"), ("o.tif", "cog"), ("o.bsq", "envi")]
    dbs.select_bands(dbs.open_scene(scene), 20, method="uniform").save(tmp_path / "s.json")
    (tmp_path / "full.py").write_text(
        "import resource, sys\nfrom dbs.cli import main\n"
        "if __name__ == '__main__':\n"
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))\n"
        f"    for name, kind in {outputs}:\n"
        "        where = ['--workers', '1'] * (kind == 'zarr')\n"
        "        out = ['-o', sys.argv[3] + name, '--format', kind]\n"
        "        print(main(['apply', *sys.argv[1:3], *out, *where]))\n"
    )
    before = snapshot(scene.parent)
    out, err = start(
        "-B", tmp_path / "full.py", tmp_path / "s.json", scene, f"{scene.parent}/"
    ).communicate()
    assert list(map(json.loads, out.split())) == [1] * 4
    assert err.count("was not written") == 4
    assert "Traceback" not in err
    assert snapshot(scene.parent) == before


@pytest.mark.slow
def test_a_job_with_no_worker_left_hears_sigterm(scene, tmp_path):
    write_geotiff(scene.with_name("b.tif"), make_cube())
    job = tmp_path / "job.toml"
    job.write_text('scenes = "data/*.tif"\nk = 3\nmethod = "max-info"\n[output]\nfolder = "out"\n')
    with process_cluster(1, processes=False, protocol="tcp://") as client:
        # Its only thread is taken, so the job's tasks are still to do when the worker goes.
        release = Event()
        busy = client.submit(release.wait, pure=False)
        process = start("-m", "dbs", "run", job, "--scheduler", client.scheduler.address)
        try:
            wait_for_file(process, tmp_path, "out/manifest.json")
            while len(client.cluster.scheduler.tasks) < 3:
                assert process.poll() is None, process.communicate()
                time.sleep(0.05)
            client.sync(client.cluster.workers[0].close, executor_wait=False)
            assert not client.nthreads()
            process.terminate()
            process.communicate(timeout=15)
        finally:
            release.set()
            busy.cancel()
            if process.poll() is None:
                process.kill()
    assert process.returncode == 1


def test_a_later_scenes_failure_stops_an_earlier_one_at_once():
    def work(at):
        while not at:
            check_not_stopped()
            time.sleep(0.01)
        raise dbs.InputError("the second")

    with pytest.raises(dbs.InputError, match="the second"):
        map_scenes(work, [0, 1], 2, "Reading")


@pytest.mark.slow
def test_whatever_fails_without_a_scheduler_is_blamed_on_that(caplog, monkeypatch):
    loggers = "distributed.client", "distributed.batched"
    for name in loggers:
        monkeypatch.setattr(logging.getLogger(name), "handlers", [caplog.handler])
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}

    def work(cluster):
        with connect_cluster(ClusterOptions(cluster.scheduler_address, wait=2)):
            # As the client does if it sends before it has noticed the loss.
            logging.getLogger(loggers[1]).warning("Closed", exc_info=CommClosedError())
            cluster.close()
            raise AttributeError

    with (
        LocalCluster(n_workers=1, processes=False, **loopback) as cluster,
        pytest.raises(dbs.DbsError, match="scheduler was lost"),
    ):
        work(cluster)
    assert not [record for record in caplog.records if record.name in loggers]
