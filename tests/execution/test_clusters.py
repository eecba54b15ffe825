import os
import subprocess
import sys

import dask
import numpy as np
import psutil
import pytest
from distributed import get_client

import dbs
from dbs.execution import clusters as cluster
from dbs.methods.thbscur import sampled_lines
from tests.support import make_cube, pixels, process_cluster, write_geotiff


@pytest.fixture(scope="module")
def scene_file(tmp_path_factory):
    return write_geotiff(tmp_path_factory.mktemp("scene") / "a.tif", make_cube(70, 90))


@pytest.fixture(scope="module")
def expected(scene_file):
    parts, whole = (dbs.decompose(dbs.open_scene(scene_file), patch=p) for p in (None, "scene"))
    return parts.select(6).bands, pixels(parts.low_rank), pixels(whole.low_rank)


@pytest.mark.slow
def test_processes_agree_with_threads(expected, scene_file, tmp_path, monkeypatch, run):
    monkeypatch.setattr(sampled_lines, "BLOCK_VALUES", 20_000)
    with process_cluster() as client:
        for patch, on_threads in zip((None, "scene"), expected[1:], strict=True):
            low_rank = dbs.decompose(dbs.open_scene(scene_file, tile=37), patch=patch).low_rank
            np.testing.assert_allclose(pixels(low_rank), on_threads, rtol=1e-4)
        address, out = client.scheduler.address, tmp_path / "out.zarr"
        outcome = run("select", scene_file, "-k", 6, "--json", "--scheduler", address, "-o", out)
    assert outcome.json()["bands"] == dbs.open_scene(out)["band"].values.tolist() == expected[0]


@pytest.mark.slow
def test_local_workers_listen_on_loopback_only(expected, scene_file):
    with cluster.connect_cluster(cluster.ClusterOptions(workers=1)):
        assert dbs.select_bands(dbs.open_scene(scene_file), 6).bands == expected[0]
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [s for process in family for s in process.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}


def test_a_local_worker_that_is_slow_to_restart_is_not_given_up():
    impatient = dask.config.set({"distributed.deploy.lost-worker-timeout": "1ms"})
    with impatient, cluster.connect_cluster(cluster.ClusterOptions(workers=1)):
        client = get_client()
        first = client.submit(os.getpid, pure=False).result()
        psutil.Process(first).kill()
        assert client.submit(os.getpid, pure=False).result(timeout=60) != first
        assert len(client.cluster.workers) == 1


def test_a_scene_too_large_for_threads_gets_a_cluster_that_spills(
    expected, scene_file, monkeypatch
):
    monkeypatch.setattr(cluster, "_fits_in_memory", lambda size: False)
    with cluster.open_executor() as executor:
        assert executor.for_memory(1).client.status == "running"
    low_rank = dbs.decompose(dbs.open_scene(scene_file), patch="scene").low_rank
    np.testing.assert_allclose(pixels(low_rank), expected[2], rtol=1e-4)


@pytest.mark.slow
def test_a_script_needs_no_main_guard(expected, scene_file, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import sys, dbs\nprint(dbs.select_bands(dbs.open_scene(sys.argv[1]), 6).bands)"
    )
    done = subprocess.run([sys.executable, script, scene_file], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == (f"{expected[0]}\n", "")
