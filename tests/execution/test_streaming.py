"""Several scenes that share costly tasks, written together."""

import threading
import uuid
import weakref
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr

import dbs
from dbs.execution import streaming
from dbs.execution.executors import Executor
from dbs.io.writing import write_scenes
from dbs.storage.location import Location
from tests.support import process_cluster, snapshot

SIDE = 8


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(streaming, "_MOST_CHUNKS_PER_THREAD", 2)
    with dask.config.set(num_workers=2):
        yield


@pytest.fixture(scope="module")
def client():
    with process_cluster() as client:
        yield client


def scene_of(values):
    return xr.DataArray(values, dims=("band", "y", "x"))


def blended(solve, rows, columns):
    """Each chunk is the sum of the four solves at its corners."""
    solve = dask.delayed(solve, name=f"solve-{uuid.uuid4().hex}")
    solves = [[solve(i, j) for j in range(columns + 1)] for i in range(rows + 1)]

    def chunk(i, j):
        corners = dask.delayed(sum)([*solves[i][j : j + 2], *solves[i + 1][j : j + 2]])
        return da.from_delayed(corners, (2, SIDE, SIDE), float)

    return da.block([[chunk(i, j) for j in range(columns)] for i in range(rows)])


def value_at(i, j):
    return np.full((2, SIDE, SIDE), 100.0 * i + j)


def write(arrays, paths):
    write_scenes(list(map(scene_of, arrays)), list(map(Location.of, paths)), None, overwrite=False)


def check_solved_once(folder, names):
    def solve(i, j):
        (folder / f"call-{i}-{j}-{uuid.uuid4().hex}").touch()
        return np.full((2, SIDE, SIDE), 100.0 * i + j)

    low_rank, paths = blended(solve, 5, 4), [folder / name for name in names]
    write([low_rank, 1 - low_rank], paths)
    calls = Counter(path.name.rpartition("-")[0] for path in folder.glob("call-*"))
    assert list(calls.values()) == [1] * 30
    y, x = np.mgrid[: 5 * SIDE, : 4 * SIDE] // SIDE
    expected = np.stack([400 * y + 4 * x + 202] * 2)
    assert np.array_equal(dbs.open_scene(paths[0]).values, expected)
    assert np.array_equal(dbs.open_scene(paths[1]).values, 1 - expected)


PAIRS = [("b.zarr", "s.zarr"), ("b.bsq", "s.zarr"), ("b.tif", "s.bsq")]


@pytest.mark.parametrize("names", PAIRS)
def test_each_shared_task_runs_once_on_threads(tmp_path, names):
    with dask.config.set(scheduler="threads"):
        check_solved_once(tmp_path, names)


def test_a_value_is_let_go_once_no_later_tile_needs_it(tmp_path):
    made, most_alive, lock = [], [], threading.Lock()

    def solve(i, j):
        value = value_at(i, j)
        with lock:
            made.append(weakref.ref(value))
            most_alive.append(sum(reference() is not None for reference in made))
        return value

    with dask.config.set(scheduler="threads"):
        low_rank = blended(solve, 30, 4)
        write([low_rank, -low_rank], [tmp_path / "b.bsq", tmp_path / "s.zarr"])
    assert len(made) == 31 * 5
    assert max(most_alive) <= 15


def test_neither_output_appears_if_one_fails(tmp_path):
    def solve(i, j):
        return value_at(i, j) + 1 / (i - 5)

    with dask.config.set(scheduler="threads"), pytest.raises(ZeroDivisionError):
        write([da.ones((2, 9, 9)), blended(solve, 5, 4)], [tmp_path / "b.tif", tmp_path / "s.zarr"])
    assert snapshot(tmp_path) == {}


@pytest.mark.parametrize("tile", [(64, 64), (100, 300), (7, 600)])
def test_small_tiles_do_not_swell_a_geotiff(tmp_path, random, tile):
    values = random.integers(0, 999, (3, 530, 600), "int16")
    whole, tiled = tmp_path / "whole.tif", tmp_path / "tiled.tif"
    # With so small a cache, GDAL cannot keep a block until the rest of it comes.
    with dask.config.set(scheduler="threads"), rasterio.Env(GDAL_CACHEMAX=200_000):
        dbs.write_scene(scene_of(da.from_array(values, -1)), whole)
        dbs.write_scene(scene_of(da.from_array(values, (-1, *tile))), tiled)
    assert tiled.stat().st_size == whole.stat().st_size
    assert np.array_equal(dbs.open_scene(tiled).values, values)


@pytest.mark.parametrize("names", PAIRS)
@pytest.mark.slow
def test_each_shared_task_runs_once_on_a_cluster(client, tmp_path, names):
    check_solved_once(tmp_path, names)


@pytest.mark.slow
def test_a_cluster_holds_only_the_front_of_the_work(client, tmp_path):
    held, stream = [], Executor.stream

    def watched(executor, arrays, chunks):
        for value in stream(executor, arrays, chunks):
            held.append(len(solves & in_memory()))
            yield value

    def in_memory():
        return {key for key, holders in client.who_has().items() if holders}

    low_rank = blended(lambda i, j: np.zeros((2, SIDE, SIDE)), 20, 4)
    solves = {key for key in low_rank.dask if str(key).startswith(("lambda", "solve"))}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Executor, "stream", watched)
        write([low_rank], [tmp_path / "b.bsq"])
    assert 0 < max(held) < len(solves) / 3


@pytest.mark.parametrize("name", ["b.zarr", "b.bsq"])
def test_values_that_the_cluster_holds_can_be_written(client, tmp_path, random, name):
    values = random.random((2, 30, 30))
    persisted = da.from_array(values, (-1, 9, 9)).persist()
    dbs.write_scene(scene_of(persisted), tmp_path / name)
    assert np.array_equal(dbs.open_scene(tmp_path / name).values, values)
    assert np.array_equal(persisted.compute(), values)
