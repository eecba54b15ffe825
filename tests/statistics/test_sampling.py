import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dbs
from dbs.execution.executors import LocalExecutor
from dbs.io.formats.gdal import GdalSource
from dbs.methods.base import method_names
from dbs.scene.scene import Scene
from dbs.statistics import scan
from dbs.statistics.sampling import draw_blocks
from dbs.statistics.scan import scan_scene
from tests.support import make_cube, write_geotiff

TILED = {"tiled": True, "blockxsize": 48, "blockysize": 48}


def gather(cube, chunks, sample=None, seed=0, **options):
    scene = Scene.of(da.from_array(cube, (*chunks, -1)))
    return scan_scene(
        LocalExecutor(), scene, draw_blocks(scene, sample, seed), seed=seed, **options
    )


@pytest.fixture
def few_pixels(monkeypatch):
    monkeypatch.setattr(scan, "COVARIANCE_PIXELS", 4000)


@pytest.fixture
def windows(monkeypatch):
    asked, read = [], GdalSource.read
    monkeypatch.setattr(GdalSource, "read", lambda *a: asked.append(a[2:]) or read(*a))
    return asked


@pytest.mark.usefixtures("few_pixels")
def test_the_covariance_is_sampled_by_position_and_the_ranges_are_exact():
    cube = make_cube(200, 210, 8)
    one, other = gather(cube, (200, 210)).moments, gather(cube, (37, 55)).moments
    spectra = cube.reshape(-1, 8)
    assert_allclose(one.scatter, other.scatter, rtol=1e-9)
    assert one.pixels == len(spectra)
    assert np.array_equal([one.low, one.high], [spectra.min(axis=0), spectra.max(axis=0)])
    exact = np.cov(spectra.T, bias=True)
    assert 1e-6 < np.abs(one.scatter / one.pixels - exact).max() / exact.max() < 0.05
    every = gather(cube, (37, 55), every_pixel=True).moments
    assert_allclose(every.scatter / every.pixels, exact, atol=1e-9 * exact.max())


@pytest.mark.usefixtures("few_pixels")
def test_a_sample_that_would_mislead_is_taken_again():
    cube = make_cube(200, 210, 8).astype(float)
    cube[:, :, 3] = 0
    cube[77, 5, 3] = 900
    assert gather(cube, (64, 64)).moments.scatter[3, 3] == pytest.approx(900**2, rel=1e-3)


@pytest.mark.parametrize("chunks", [(300, 300), (7, 151), (150, 1)])
@pytest.mark.parametrize("turn", [False, True])
def test_one_dead_line_is_found_on_any_tiles(chunks, turn):
    cube = make_cube(160, 155, 9).astype("float32")
    cube[:, 150, 4] = cube[:, 60:62, 7] = 0
    cube[:30, :70] = np.nan
    cube = cube.transpose(1, 0, 2) if turn else cube
    assert gather(cube, chunks).dead_lines.tolist() == [0, 0, 0, 0, 1, 0, 0, 1, 0]


def test_a_band_whose_only_fault_is_one_dead_column_is_not_chosen():
    cube = make_cube(500, 700, 12)
    band = dbs.select_bands(cube, 4).indices[1]
    cube[:, 333, band] = cube[:, :, band].mean()
    selection = dbs.select_bands(cube, 4)
    assert band not in selection.indices
    assert selection.spectrum["fault"][band] == "dead lines"


@pytest.mark.parametrize("method", method_names())
def test_every_method_reads_only_the_sampled_blocks(tmp_path, windows, method):
    path = write_geotiff(tmp_path / "a.tif", make_cube(384, 384, 8), **TILED)
    selection = dbs.select_bands(dbs.open_scene(path), 3, method=method, sample=0.05)
    blocks = {(r // 48, c // 48) for rows, columns in windows for r in rows for c in columns}
    assert (len(blocks), selection.params["sample"]) == (4, 0.05)


@pytest.mark.parametrize("layout", [TILED, {}], ids=["tiled", "striped"])
def test_a_sample_is_the_same_for_any_tiles(tmp_path, windows, layout):
    cube = make_cube(300, 290, 8)
    path = write_geotiff(tmp_path / "a.tif", cube, **layout)
    reading = {"window": (10, 20, 270, 275), "mask": cube[:, :, 0] > 1500}
    one = dbs.select_bands(dbs.open_scene(path, **reading), 3, sample=0.3, method="max-info")
    was_read = np.zeros(cube.shape[:2], bool)
    for window in windows:
        was_read[np.ix_(*window)] = True
    assert 0.15 < was_read.mean() < 0.4
    assert one.spectrum["mean"] == pytest.approx(cube[was_read & reading["mask"]].mean(0), 1e-5)
    other = dbs.open_scene(path, tile=25, **reading)
    assert dbs.select_bands(other, 3, sample=0.3, method="max-info").spectrum == one.spectrum


def test_sample_on_the_command_line_and_in_a_job(run, tmp_path):
    path = write_geotiff(tmp_path / "a.tif", make_cube(200, 200, 8), **TILED)
    saved = run("select", path, "-k", 3, "--sample", 0.2, "--patch", 32, "--json").json()
    assert (saved["params"]["sample"], saved["params"]["patch"]) == (0.2, 32)
    assert "blocks was read: 20%" in run("select", path, "-k", 3, "--sample", 0.2).out
    (tmp_path / "job.toml").write_text(
        'scenes = "*.tif"\nk = 3\nsample = 0.2\n[output]\nfolder = "o"'
    )
    assert run("run", tmp_path / "job.toml").status == 0
    assert (
        dbs.Selection.load(tmp_path / "o" / "a.json").spectrum["mean"] == saved["spectrum"]["mean"]
    )


def test_the_pass_takes_little_more_than_a_task_per_tile(tmp_path):
    scene = dbs.open_scene(write_geotiff(tmp_path / "a.tif", make_cube(80, 80, 6)), tile=8)
    sizes = []

    def counting(graph, keys, **options):
        sizes.append(len(graph))
        return dask.get(graph, keys, **options)

    scan_scene(LocalExecutor(counting), Scene.of(scene))
    assert 100 < max(sizes) < 125
