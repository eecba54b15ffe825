"""Workers that die, join and leave, on a real multi-process cluster."""

import os

import dask
import dask.array as da
import numpy as np
import pytest
from dask.utils import key_split
from distributed import WorkerPlugin
from threadpoolctl import threadpool_info, threadpool_limits

import dbs
from dbs.execution import executors
from dbs.execution.clusters import open_executor
from dbs.methods.thbscur import admm, sampled_lines
from dbs.scene import tiles
from tests.support import make_cube, pixels, process_cluster, write_geotiff

pytestmark = pytest.mark.slow

STEPS = {"max_iter": 12, "tol": 0}
WHOLE = STEPS | {"patch": "scene"}
# Within one small block: patches are laid out on the workers, which keep the usual blocks.
PATCHES = STEPS | {"patch": 32}


class DieOnce(WorkerPlugin):
    """Ends the first worker that starts its n-th task of this name."""

    def __init__(self, task, nth, marker):
        self.task, self.left, self.marker = task, nth, marker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and self.task in key_split(key):
            self.left -= 1
            if self.left == 0:
                try:
                    self.marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os._exit(1)


@pytest.fixture(scope="module", autouse=True)
def small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampled_lines, "BLOCK_VALUES", 30_000)
        yield


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    path = write_geotiff(tmp_path_factory.mktemp("scene") / "a.tif", make_cube(70, 90))
    return dbs.open_scene(path, tile=24)


@pytest.fixture(scope="module")
def expected(scene, small_blocks):
    return dbs.select_bands(scene, 6, **WHOLE), pixels(scene), dbs.decompose(scene, **PATCHES)


@pytest.fixture(scope="module")
def client(expected):
    with process_cluster() as client:
        yield client


def add_plugin(plugin, dask_worker):
    dask_worker.plugins["die-here"] = plugin


def after_each_step(monkeypatch, action):
    check = admm.check_progress
    monkeypatch.setattr(admm, "check_progress", lambda h, *a: action(len(h)) or check(h, *a))


@pytest.mark.parametrize(("task", "nth"), [("patch", 1), ("solve_round", 2)])
def test_a_killed_workers_patches_are_replayed(client, scene, expected, tmp_path, task, nth):
    client.register_plugin(DieOnce(task, nth, tmp_path / "died"), name="die")
    selection = dbs.select_bands(scene, 6, **PATCHES)
    client.unregister_worker_plugin("die")
    assert (tmp_path / "died").exists()
    assert selection == expected[2].select(6)


@pytest.mark.parametrize("task", ["rechunk-transfer", "scan"])
def test_a_lost_copy_is_made_again(client, tmp_path, monkeypatch, task):
    monkeypatch.setattr(tiles, "_TILE_BYTES", 8000)
    cube = make_cube(96, 80)
    with dask.config.set(scheduler="threads"):
        bands = dbs.select_bands(cube, 6, **PATCHES).bands
    client.wait_for_workers(2)
    client.register_plugin(DieOnce(task, 2, tmp_path / "died"), name="die")
    selection = dbs.select_bands(da.from_array(cube, (-1, -1, 1)), 6, **PATCHES)
    client.unregister_worker_plugin("die")
    assert (tmp_path / "died").exists()
    assert selection.bands == bands


def test_scores_outlive_every_worker(client, cube, tmp_path, monkeypatch):
    monkeypatch.setattr(executors, "_PIECE_BYTES", 20_000)
    labels = 1 + (cube[:, :, 0] > np.median(cube[:, :, 0]))
    options = {"methods": "max-info", "k": [2, 3], "repeats": 3}
    with dask.config.set(scheduler="threads"):
        on_threads = dbs.evaluate(cube, labels, **options)
    client.wait_for_workers(2)
    # Each worker dies once, so that no copy of the pixels is left.
    for at, address in enumerate(client.nthreads()):
        plugin = DieOnce("score", 1, tmp_path / f"died-{at}")
        client.run(add_plugin, plugin, workers=[address])
    assert dbs.evaluate(cube, labels, **options).identical(on_threads)
    assert len(list(tmp_path.glob("died-*"))) == 2


def test_workers_get_their_blas_threads_back(client):
    def blas_threads():
        answers = client.run(threadpool_info).values()
        return {each["num_threads"] for a in answers for each in a if each["user_api"] == "blas"}

    client.wait_for_workers(2)
    client.run(exec, "import dbs.execution.blas", {})
    client.run(lambda: threadpool_limits(2, "blas") and None)
    with open_executor():
        assert blas_threads() == {1}
    assert blas_threads() == {2}
    client.run(lambda: threadpool_limits(1, "blas") and None)


def test_b_outlives_a_worker(client, scene, expected, tmp_path):
    low_rank = dbs.decompose(scene, **PATCHES).low_rank
    client.register_plugin(DieOnce("solve", 1, tmp_path / "died"), name="die")
    dbs.write_scene(low_rank, tmp_path / "b.zarr")
    client.unregister_worker_plugin("die")
    assert (tmp_path / "died").exists()
    written = dbs.open_scene(tmp_path / "b.zarr")
    np.testing.assert_allclose(written, expected[2].low_rank, rtol=1e-5)


@pytest.mark.parametrize(
    ("task", "nth"),
    [("scan", 3), ("update_block", 3), ("update_block", 18), ("gram_sums", 1), ("write", 2)],
)
def test_a_killed_worker_changes_nothing(client, scene, expected, tmp_path, task, nth):
    client.register_plugin(DieOnce(task, nth, tmp_path / "died"), name="die")
    selection = dbs.select_bands(scene, 6, **WHOLE)
    dbs.write_scene(selection.apply(scene), tmp_path / "out.zarr")
    client.unregister_worker_plugin("die")
    assert (tmp_path / "died").exists()
    assert selection == expected[0]
    assert np.array_equal(
        pixels(dbs.open_scene(tmp_path / "out.zarr")), expected[1][:, :, selection.indices]
    )


def test_a_worker_killed_between_checkpoints_changes_nothing(
    client, scene, expected, tmp_path, monkeypatch
):
    steps = []
    after_each_step(monkeypatch, steps.append)
    client.register_plugin(DieOnce("update_block", 18, tmp_path / "died"), name="die")
    selection = dbs.select_bands(scene, 6, checkpoint=tmp_path / "saved", **WHOLE)
    client.unregister_worker_plugin("die")
    assert (tmp_path / "died").exists()
    assert selection == expected[0]
    assert steps.count(1) == 1


def test_workers_may_join_and_leave_and_the_last_may_die(scene, expected, monkeypatch, tmp_path):
    sizes = set()

    def reshape(step):
        if step == 2 and not sizes:
            client.cluster.scale(2)
            client.wait_for_workers(2)
            sizes.add(2)
        if step == 6 and sizes == {2}:
            client.retire_workers([first], close_workers=True)
            client.register_plugin(DieOnce("update_block", 18, tmp_path / "died"))
            sizes.add(len(client.nthreads()))

    after_each_step(monkeypatch, reshape)
    with process_cluster(1) as client:
        (first,) = client.nthreads()
        assert dbs.select_bands(scene, 6, **WHOLE) == expected[0]
    assert (sizes, (tmp_path / "died").exists()) == ({1, 2}, True)
