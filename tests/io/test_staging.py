"""Scenes in costly chunks are decoded once, and give what they would have given otherwise."""

import gzip
import logging
import os
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import nullcontext
from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import rioxarray
import scipy.io
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import dbs
from dbs.execution import progress
from dbs.execution.executors import LocalExecutor
from dbs.execution.scratch import Scratch
from dbs.io.formats.containers import ContainerSource
from dbs.io.formats.envi import RawSource
from dbs.io.formats.gdal import GdalSource
from dbs.io.staging import copies
from dbs.io.staging.local_copy import LocalCopy
from dbs.io.staging.plan import ONE_PASS, SELECTING, plan_copy
from dbs.io.staging.rioxarray_arrays import by_stored_blocks
from dbs.scene import tiles
from dbs.scene.scene import Scene
from dbs.scene.source import reads_of
from tests.storage.serving import serving
from tests.support import make_cube, write_envi, write_geotiff

pytestmark = pytest.mark.filterwarnings("ignore:Supplying chunks as dimension-order tuples")

CUBE = make_cube(96, 80, 12)
VALUES = np.ascontiguousarray(CUBE.transpose(2, 0, 1))
BY_BAND, IN_GROUPS, BY_TILE = (1, -1, -1), (5, 48, 40), (-1, 16, 16)
COMPRESSED = {"tiled": True, "blockxsize": 32, "blockysize": 32, "compress": "deflate"}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """So that a whole band is larger than a tile, as in a real scene."""
    monkeypatch.setattr(tiles, "_TILE_BYTES", 8000)


@pytest.fixture
def scratch(monkeypatch, tmp_path):
    """The folder to which every copy then goes."""
    monkeypatch.setattr(copies, "_MOST_IN_MEMORY", 10_000)
    with dask.config.set({"temporary-directory": str(folder := tmp_path / "scratch")}):
        yield folder


@pytest.fixture(scope="module")
def bands():
    return dbs.select_bands(CUBE, 4).bands


def named(values):
    return xr.DataArray(values, dims=("band", "y", "x"))


def counted(chunks, then=lambda: None):
    """A lazy scene, and how often each of its chunks has been computed."""
    calls = Counter()

    def compute(chunk, block_id=None):
        calls[block_id] += 1
        then()
        return chunk

    return named(da.from_array(VALUES, chunks).map_blocks(compute, meta=VALUES[:0, :0, :0])), calls


def watch_reads(monkeypatch, kind):
    """The number of values in each read from a kind of source."""
    sizes, read = [], kind.read

    def watched(source, *window):
        sizes.append(np.prod(list(map(len, window))))
        return read(source, *window)

    monkeypatch.setattr(kind, "read", watched)
    return sizes


def open_in(folder):
    """The files that this process has open there, with a name or without."""
    links = [f"/proc/self/fd/{n}" for n in os.listdir("/proc/self/fd")]  # noqa: PTH208
    return [path for path in map(os.path.realpath, links) if path.startswith(str(folder))]


def leave_free(monkeypatch, size):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size))


@given(
    st.tuples(*[st.integers(1, 7)] * 3),
    st.permutations(range(3)),
    st.sets(st.integers(0, 6), min_size=1),
    st.lists(st.integers(0, 7), min_size=2, max_size=2, unique=True).map(sorted),
    st.booleans(),
)
def test_a_copy_gives_any_window_back(tmp_path_factory, chunks, order, bands, ends, on_disk):
    values = np.arange(343, dtype="u1" if on_disk else "f8").reshape(7, 7, 7).transpose(order)
    array = da.from_array(values, chunks).map_blocks(lambda chunk: chunk.copy("K")[::-1][::-1])
    file = Scratch(str(tmp_path_factory.getbasetemp()))
    copy = LocalCopy(array, file if on_disk else None)
    copy.fill(LocalExecutor(), array, "")
    bands, rows = np.array(sorted(bands)), range(*ends)
    window = copy.read(bands, rows, range(2, 7))
    file.close()
    assert np.array_equal(window, values[bands][:, rows, 2:])


@pytest.mark.parametrize("chunks", [BY_BAND, IN_GROUPS, BY_TILE])
@pytest.mark.slow_but_first
def test_a_lazy_array_is_computed_once(scratch, bands, chunks):
    scene, calls = counted(chunks)
    assert dbs.select_bands(scene, 4).bands == bands
    assert set(calls.values()) == {1}


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    "call",
    [
        lambda scene, folder: dbs.select_bands(scene, 4, checkpoint=folder, exclude=[2]),
        lambda scene, folder: dbs.check(scene),
        lambda scene, folder: dbs.decompose(scene),
        lambda scene, folder: dbs.select_bands(scene, 2, values=CUBE[:, :, 3]),
        lambda scene, folder: dbs.select_bands(scene, 4, patch="scene"),
        lambda scene, folder: dbs.evaluate(
            scene, 1 + np.indices((96, 80))[0] // 48, k=3, repeats=1
        ),
    ],
)
def test_every_call_computes_it_once(tmp_path, call):
    scene, calls = counted(BY_BAND)
    call(scene, tmp_path)
    assert set(calls.values()) == {1}


def test_only_the_chosen_bands_are_computed_to_write_them(tmp_path, scratch):
    scene, calls = counted(BY_BAND)
    selection = dbs.select_bands(CUBE, 6, method="uniform")
    dbs.write_scene(selection.apply(scene), tmp_path / "out.zarr")
    assert calls == {(at, 0, 0): 1 for at in selection.indices}
    written = xr.open_zarr(tmp_path / "out.zarr")["data"]
    assert np.array_equal(written, VALUES[selection.indices])


@pytest.mark.parametrize("chunks", [-1, (-1, 2, 2)])
def test_output_chunks_are_tiles_whatever_the_input(tmp_path, chunks):
    dbs.write_scene(named(da.from_array(VALUES, chunks)), tmp_path / "out.zarr")
    written = zarr.open_array(tmp_path / "out.zarr/data")
    assert 4000 < 2 * np.prod(written.chunks) <= 16_000
    assert np.array_equal(written[:], VALUES)


def _zarr_by_band(folder):
    named(VALUES).to_dataset(name="data").chunk(band=1).to_zarr(folder / "a.zarr", zarr_format=2)
    return folder / "a.zarr"


def _matlab(folder):
    scipy.io.savemat(folder / "a.mat", {"cube": CUBE})
    return folder / "a.mat"


def _gzipped_envi(folder):
    path = write_envi(folder / "a.img", CUBE, extra="file compression = 1\n")
    path.write_bytes(gzip.compress(path.read_bytes()))
    return path


@pytest.mark.parametrize(
    ("write", "kind"),
    [
        (_zarr_by_band, ContainerSource),
        (_matlab, ContainerSource),
        (_gzipped_envi, RawSource),
        (lambda folder: write_geotiff(folder / "a.tif", CUBE, **COMPRESSED), GdalSource),
    ],
)
@pytest.mark.parametrize("tile", [[], ["--tile", 200]])
@pytest.mark.slow_but_first
def test_the_command_decodes_a_file_once(run, tmp_path, monkeypatch, bands, write, kind, tile):
    path, sizes, output = write(tmp_path), watch_reads(monkeypatch, kind), tmp_path / "out.zarr"
    assert run("select", path, "-k", 4, "-o", output, "--json", *tile).json()["bands"] == bands
    assert sum(sizes) == CUBE.size
    assert np.array_equal(xr.open_zarr(output)["data"], VALUES[np.subtract(bands, 1)])


def test_a_window_of_a_file_is_copied_in_its_place(run, tmp_path, scratch):
    path, output = write_geotiff(tmp_path / "a.tif", CUBE, **COMPRESSED), tmp_path / "out.tif"
    flags = "--window", 7, 19, 60, 70, "--exclude", "1,5", "--json"
    chosen = run("select", path, "-k", 4, "-o", output, *flags).json()["bands"]
    with rasterio.open(output) as dataset:
        assert np.array_equal(dataset.read(), VALUES[np.subtract(chosen, 1), 19:89, 7:67])


@pytest.mark.slow
def test_a_job_decodes_each_scene_once(run, tmp_path, monkeypatch):
    for name in "ab":
        write_geotiff(tmp_path / f"{name}.tif", CUBE, **COMPRESSED)
    (tmp_path / "job.toml").write_text(
        'format_version = 1\nscenes = ["*.tif"]\nk = 4\n[output]\nfolder = "out"'
    )
    sizes = watch_reads(monkeypatch, GdalSource)
    assert run("run", tmp_path / "job.toml").status == 0
    assert sum(sizes) == 2 * CUBE.size


def test_a_remote_file_is_downloaded_once(tmp_path, monkeypatch, bands):
    write_geotiff(tmp_path / "a.tif", CUBE)
    sizes = watch_reads(monkeypatch, GdalSource)
    with serving(tmp_path) as server:
        assert dbs.select_bands(dbs.open_scene(f"{server.url}/a.tif"), 4).bands == bands
    assert sum(sizes) == CUBE.size


def test_a_sample_reads_only_its_share(tmp_path, monkeypatch):
    scene = dbs.open_scene(write_geotiff(tmp_path / "a.tif", CUBE, **COMPRESSED))
    monkeypatch.setattr(LocalCopy, "fill", None)
    assert dbs.select_bands(scene, 4, sample=0.3, method="uniform").bands


def test_a_sample_is_the_same_from_a_copy(monkeypatch):
    scene, calls = counted(BY_BAND)
    copied = dbs.check(scene, sample=0.4)
    assert set(calls.values()) == {1}
    monkeypatch.setattr(copies, "plan_copy", lambda *_: None)
    assert dbs.check(scene, sample=0.4).pixels == copied.pixels


def test_a_checkpoint_is_the_same_from_a_copy(tmp_path, monkeypatch):
    scene, _ = counted(BY_BAND)
    dbs.select_bands(scene, 4, checkpoint=tmp_path, method="uniform")
    monkeypatch.setattr(copies, "plan_copy", lambda *_: None)
    dbs.select_bands(scene, 4, checkpoint=tmp_path, method="uniform")
    assert len(list(tmp_path.iterdir())) == 1


def test_cheap_windows_need_no_copy(tmp_path):
    raw = Scene.of(dbs.open_scene(write_geotiff(tmp_path / "a.tif", CUBE)))
    assert plan_copy(raw.values, SELECTING) is None
    terabyte = da.ones((200, 50_000, 50_000), dtype="i2", chunks=(-1, 512, 512))
    assert plan_copy(terabyte, SELECTING) is None
    assert plan_copy(terabyte[:, :2048, :2048], SELECTING) is not None
    assert plan_copy(terabyte[:, :2048, :2048], ONE_PASS) is None


def test_the_choice_is_logged_and_has_a_progress_bar(scratch, caplog, capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_SHOWING", 0)
    with caplog.at_level(logging.INFO, "dbs"):
        dbs.check(counted(BY_BAND)[0], progress=True)
    assert f"once, into a scratch file in {scratch}" in caplog.text
    assert "Tiling" in capsys.readouterr().err


def test_short_scratch_space_is_refused_before_any_work(scratch, monkeypatch):
    leave_free(monkeypatch, CUBE.nbytes - 1)
    scene, calls = counted(BY_BAND)
    with pytest.raises(dbs.InputError, match=f"scratch space, where {scratch} has.*temporary-dir"):
        dbs.select_bands(scene, 4)
    assert not calls


def test_a_copy_that_only_saves_time_is_done_without(scratch, monkeypatch, bands):
    leave_free(monkeypatch, 0)
    with pytest.warns(dbs.DbsWarning, match="read more slowly"):
        assert dbs.select_bands(counted(BY_TILE)[0], 4).bands == bands


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.parametrize("error", [None, ZeroDivisionError, KeyboardInterrupt])
def test_scratch_space_is_freed(scratch, error):
    seen = []

    def look():
        seen.extend(open_in(scratch))
        if error and len(seen) > 5:
            raise error

    with pytest.raises(error) if error else nullcontext():
        dbs.select_bands(counted(BY_BAND, look)[0], 4, method="uniform")
    assert seen
    assert not open_in(scratch)
    assert not list(scratch.iterdir())


@pytest.mark.slow
def test_a_killed_process_leaves_nothing(tmp_path):
    script = (
        "import os, signal, dask.array as da, xarray as xr, dbs\n"
        "def die(chunk, block_id=None):\n"
        "    if block_id[0] == 20: os.kill(os.getpid(), signal.SIGTERM)\n"
        "    return chunk\n"
        "lazy = da.ones((40, 2048, 2048), dtype='i2', chunks=(1, -1, -1))\n"
        "dbs.check(xr.DataArray(lazy.map_blocks(die, meta=lazy._meta), dims=('band', 'y', 'x')))"
    )
    environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path / "scratch")}
    assert subprocess.call([sys.executable, "-c", script], env=environment) == -signal.SIGTERM
    assert list((tmp_path / "scratch").iterdir()) == []


@pytest.mark.slow
def test_a_decomposition_outlives_the_copy(scratch):
    is_valid = da.from_array(CUBE[:, :, 0] > np.quantile(CUBE[:, :, 0], 0.1), 30)
    scene = counted(BY_BAND)[0].assign_coords(valid=(("y", "x"), is_valid))
    parts, expected = dbs.decompose(scene), dbs.decompose(scene.compute())
    assert np.array_equal(parts.observed, VALUES)
    np.testing.assert_allclose(parts.low_rank, expected.low_rank, rtol=1e-3)


def test_a_chunk_of_another_shape_than_it_claims_is_refused():
    lazy = da.from_array(VALUES, BY_BAND).map_blocks(lambda c: c[:, :1], meta=VALUES[:0, :0, :0])
    with pytest.raises(dbs.InputError, match="claims"):
        dbs.check(named(lazy))


@pytest.mark.parametrize("chunks", [True, None])
def test_rioxarrays_array_is_read_as_its_file(tmp_path, monkeypatch, bands, chunks):
    path, sizes = (
        write_geotiff(tmp_path / "a.tif", CUBE, **COMPRESSED),
        watch_reads(monkeypatch, GdalSource),
    )
    with rioxarray.open_rasterio(path, chunks=chunks) as scene:
        assert dbs.select_bands(scene, 4).bands == bands
    assert sum(sizes) == CUBE.size


def _assigned(scene):
    scene[7] = 5
    return scene


@pytest.mark.parametrize("chunks", [True, None])
@pytest.mark.parametrize(
    ("keywords", "change"),
    [
        ({}, _assigned),
        ({}, lambda scene: scene * 2),
        ({}, lambda scene: scene[::-1]),
        ({}, lambda scene: scene[:, ::-1]),
        ({}, lambda scene: scene[:, 3:]),
        ({}, lambda scene: scene.astype("u1")),
        ({}, lambda scene: scene.rename(x="y", y="x")),
        ({"masked": True}, lambda scene: scene),
        ({"mask_and_scale": True}, lambda scene: scene),
        ({"overview_level": 0}, lambda scene: scene),
    ],
)
@pytest.mark.slow_but_first
def test_a_changed_array_is_never_swapped_for_its_file(tmp_path, chunks, keywords, change):
    square, scales = CUBE[:80], [0.5] * CUBE.shape[2]
    path = write_geotiff(tmp_path / "a.tif", square, nodata=square[4, 4, 4], scales=scales)
    with rasterio.open(path, "r+") as dataset:
        dataset.build_overviews([2])
    with rioxarray.open_rasterio(path, chunks=chunks, **keywords) as opened:
        values = Scene.of(change(opened).drop_vars(["x", "y", "spatial_ref"])).values
        if (swapped := by_stored_blocks(values)) is not None:
            np.testing.assert_array_equal(swapped, values, strict=True)
        assert swapped is None or not reads_of(swapped)


def test_another_file_of_the_same_name_is_not_read(tmp_path, monkeypatch):
    for name, cube in (("a", CUBE), ("b", CUBE + 1)):
        (tmp_path / name).mkdir()
        write_geotiff(tmp_path / name / "scene.tif", cube)
    monkeypatch.chdir(tmp_path / "a")
    with rioxarray.open_rasterio("scene.tif", chunks=True) as scene:
        monkeypatch.chdir(tmp_path / "b")
        assert np.array_equal(by_stored_blocks(Scene.of(scene).values).compute(), scene)


def test_chunks_that_cannot_be_mended_get_a_warning(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", CUBE)
    with (
        rioxarray.open_rasterio(path, chunks=True) as scene,
        rasterio.Env(GDAL_CACHEMAX=100_000),
        pytest.warns(dbs.DbsWarning, match="decodes all bands.*open_scene"),
    ):
        dbs.check(scene * 2)


def test_workers_refuse_a_scratch_folder_that_cannot_be_written(geotiff, run):
    with dask.config.set({"temporary-directory": f"{geotiff}/scratch"}):
        outcome = run("select", geotiff, "-k", 2, "--workers", 1)
    assert (outcome.status, "scratch folder" in outcome.err) == (2, True)
