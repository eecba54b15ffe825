"""dbs as a guest: in other people's threads, tasks, event loops and clusters."""

import asyncio
import copy
import logging
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import distributed
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_info, threadpool_limits

import dbs
from dbs.execution import clusters
from dbs.execution.stopping import map_scenes
from dbs.methods.thbscur.clustering import group_bands
from tests.support import make_cube, pixels, write_geotiff

IN_PROCESS = {
    "processes": False,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


@contextmanager
def in_process_cluster(workers):
    with LocalCluster(n_workers=workers, **IN_PROCESS) as cluster, Client(cluster) as client:
        yield client


def choose(scene):
    return dbs.select_bands(scene, 3, method="max-info").bands


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def test_a_job_spills_on_one_cluster(run, tmp_path, monkeypatch):
    for seed in range(3):
        write_geotiff(tmp_path / f"{seed}.tif", make_cube(seed=seed))
    job = tmp_path / "job.toml"
    job.write_text('scenes = "*.tif"\nk = 3\nmethod = "max-info"\n[output]\nfolder = "out"\n')
    started = []
    monkeypatch.setattr(clusters, "_fits_in_memory", lambda size: False)
    monkeypatch.setattr(
        distributed, "LocalCluster", lambda **given: started.append(1) or LocalCluster(**given)
    )
    before = copy.deepcopy(dask.config.config)
    assert run("run", job).out.startswith("3 done")
    assert len(started) == 1
    assert dask.config.config == before


@pytest.mark.slow
def test_a_grid_search_whose_fits_are_dask_tasks(cube):
    table = cube.reshape(-1, cube.shape[2])
    classes = table[:, 0] > np.median(table[:, 0])
    model = make_pipeline(dbs.BandSelector(method="max-info"), KNeighborsClassifier())
    search = GridSearchCV(model, {"bandselector__k": [2, 3]}, cv=2, n_jobs=2, error_score="raise")
    expected = search.fit(table, classes).cv_results_["mean_test_score"]
    with in_process_cluster(2), joblib.parallel_config("dask"):
        found = search.fit(table, classes).cv_results_["mean_test_score"]
    assert np.array_equal(found, expected)


def test_a_task_on_the_only_thread_reads_selects_and_writes(geotiff, cube, tmp_path):
    def reduce():
        scene = dbs.open_scene(geotiff)
        selection = dbs.select_bands(scene, 3, method="max-info")
        dbs.write_scene(selection.apply(scene), tmp_path / "out.tif")
        return selection.bands

    with in_process_cluster(1) as client:
        bands = client.submit(reduce).result(timeout=60)
    assert bands == choose(dbs.open_scene(geotiff))
    written = pixels(dbs.open_scene(tmp_path / "out.tif"))
    assert np.array_equal(written, cube[:, :, np.array(bands) - 1])


@pytest.mark.parametrize("joined_by", ["object", "address", "flag"])
def test_an_adaptive_cluster_is_made_to_scale(run, geotiff, cube, joined_by):
    expected = choose(cube)
    with LocalCluster(n_workers=0, **IN_PROCESS) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=50)
        address = cluster.scheduler_address
        if joined_by == "flag":
            flags = "-k", 3, "--method", "max-info", "--json", "--scheduler", address
            assert run("select", geotiff, *flags).json()["bands"] == expected
        else:
            with Client(cluster if joined_by == "object" else address):
                assert choose(cube) == expected


def test_python_callers_set_the_wait(cube):
    with in_process_cluster(0):
        with (
            dask.config.set({"dbs.wait": 0.3}),
            pytest.raises(dbs.InputError, match=r"after 0\.3 s"),
        ):
            choose(cube)
        with dask.config.set({"dbs.wait": "soon"}), pytest.raises(dbs.InputError, match="positive"):
            choose(cube)


def test_a_stop_reaches_the_waits_of_nested_drivers():
    waiting = threading.Barrier(3, timeout=30)

    def wait_for_ever(_):
        future = client.submit(int, pure=False)
        waiting.wait()
        dbs.execution.ClusterExecutor(client).fetch(future)

    def drive(is_failing):
        if is_failing:
            waiting.wait()
            raise OSError("first")
        map_scenes(wait_for_ever, range(2), 2, "")

    with in_process_cluster(0) as client:
        started = time.monotonic()
        with pytest.raises(OSError, match="first"):
            map_scenes(drive, [True, False], 2, "")
        assert time.monotonic() - started < 5


def test_calls_that_overlap_leave_blas_threads_as_found(cube):
    def overlap(pool):
        call = clusters.open_executor()
        pool.submit(call.__enter__).result()
        return lambda: pool.submit(call.__exit__, None, None, None).result()

    choose(cube)
    before = blas_threads()
    with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        end_first, end_second = overlap(a), overlap(b)
        end_first()
        assert blas_threads() == {1}
        end_second()
        assert blas_threads() == before
        with threadpool_limits(1):
            assert blas_threads() == {1}


def test_grouping_in_threads_leaves_warning_filters_as_found(random):
    distinct, coincident = random.random((12, 3)), np.repeat(random.random((2, 3)), 6, axis=0)
    group_bands(distinct, 4, 0)
    with warnings.catch_warnings(action="error"), ThreadPoolExecutor(3) as pool:
        before = list(warnings.filters)
        found = list(pool.map(lambda points: group_bands(points, 4, 0), [distinct, coincident] * 4))
        assert warnings.filters == before
    assert all(len(set(groups.labels)) == 4 for groups in found)


def test_an_asynchronous_client(geotiff, cube):
    async def session():
        async with (
            LocalCluster(n_workers=1, asynchronous=True, **IN_PROCESS) as cluster,
            Client(cluster, asynchronous=True),
        ):
            scene = dbs.open_scene(geotiff)
            with pytest.raises(dbs.InputError, match=r"asyncio\.to_thread"):
                choose(scene)
            return await asyncio.to_thread(choose, scene)

    assert asyncio.run(session()) == choose(cube)


def test_the_executor_is_logged_once(cube, caplog):
    with caplog.at_level(logging.INFO, "dbs"), dask.config.set(num_workers=3):
        choose(cube)
    assert caplog.messages.count("Running on 3 local threads") == 1
