"""What a release stored must open whole in every later one. Never rewrite these samples."""

import json
import pickle
import pickletools
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dbs
from dbs.scene.find_place import find_place
from tests.support import CRS, TRANSFORM, grid_of, pixels

FROZEN = Path(__file__).parent / "frozen"
FROZEN_PARAMETERS = {"rank": 2, "rows": 4, "columns": 4, "max_iter": 3, "tol": 0}


@pytest.mark.parametrize("name", ["selection-1.json", "reduced-1.zarr", "reduced-1-v3.zarr"])
def test_selection(name):
    selection = dbs.Selection.load(FROZEN / name)
    assert (selection.method, selection.bands, selection.indices) == ("thbscur", [2, 5], [1, 4])
    assert selection.wavelengths_nm == [500, 800]
    assert selection.excluded == [{"band": 1, "reason": "excluded on request"}]
    assert selection.solver["iterations"] == len(selection.solver["history"]) > 0
    assert selection.params["rank"] == 12
    assert selection.apply(dbs.open_scene(FROZEN / "scene.tif")).shape == (2, 6, 7)


@pytest.mark.parametrize("name", ["reduced-1.zarr", "reduced-1-v3.zarr"])
def test_reduced_zarr(name):
    reduced, source = dbs.open_scene(FROZEN / name), dbs.open_scene(FROZEN / "scene.tif")
    assert np.array_equal(reduced, source.sel(band=[2, 5]))
    assert reduced["band"].values.tolist() == [2, 5]
    assert reduced["wavelength"].values.tolist() == [500, 800]
    assert (reduced.dtype, reduced.rio.nodata, reduced.attrs["scale_factor"]) == (
        "int16",
        -9999,
        1e-4,
    )
    assert (reduced.rio.crs, grid_of(reduced).transform) == (CRS, TRANSFORM)


def test_reduced_zarr_with_a_mask_and_no_grid():
    reduced = dbs.open_scene(FROZEN / "reduced-1-swath.zarr")
    rows, columns = np.mgrid[:6, :7]
    assert np.array_equal(reduced, dbs.open_scene(FROZEN / "scene.tif").sel(band=[2, 5]))
    assert np.array_equal(reduced["valid"], rows != columns)
    assert np.array_equal([reduced["latitude"], reduced["longitude"]], [50 - rows, 10 + columns])
    sensor = find_place(reduced).sensor
    assert [(p.row, p.col, p.x, p.y) for p in sensor.points] == [
        (0, 0, 9.5, 50.5),
        (0, 7, 16.5, 50.5),
        (6, 0, 9.5, 44.5),
    ]
    assert (sensor.crs, sensor.rpcs.line_off) == ("EPSG:4326", 2.5)


@pytest.mark.parametrize(("version", "patch"), [(1, "scene"), (2, None)])
def test_checkpoint(tmp_path, version, patch):
    shutil.copytree(FROZEN / f"checkpoint-{version}", tmp_path / "saved")
    scene = pixels(dbs.open_scene(FROZEN / "scene.tif"))
    resumed = dbs.select_bands(scene, 2, checkpoint=tmp_path / "saved", **FROZEN_PARAMETERS)
    fresh = dbs.select_bands(scene, 2, patch=patch, **FROZEN_PARAMETERS)
    assert resumed.params == fresh.params
    assert (resumed.solver["resumed_from"], resumed.bands) == (1, fresh.bands)
    last, expected = (dict(each.solver["history"][-1]) for each in (resumed, fresh))
    # One difference of two float32 values, which each BLAS rounds in its own way.
    rounding = 2 * float(np.finfo(np.float32).eps)
    assert last.pop("change") == pytest.approx(expected.pop("change"), rel=1e-3, abs=rounding)
    assert last == pytest.approx(expected, rel=1e-3)


@pytest.mark.filterwarnings("ignore:Left out of the statistics")
def test_checkpoint_with_every_rule_of_screening(tmp_path, monkeypatch):
    shutil.copytree(FROZEN / "checkpoint-2-screened", tmp_path / "saved")
    values = np.load(FROZEN / "dirty-scene.npy")
    scene = xr.DataArray(values, dims=("y", "x", "band"), attrs={"_FillValue": -9999})
    parameters = FROZEN_PARAMETERS | {"rows": 3, "columns": 3, "patch": 16}
    fresh = dbs.decompose(scene, **parameters)
    monkeypatch.setattr("dbs.selection.pipeline.scan_scene", lambda *_, **__: pytest.fail("read"))
    resumed = dbs.decompose(scene, checkpoint=tmp_path / "saved", **parameters)
    selection, expected = resumed.select(3), fresh.select(3)
    assert selection.bands == expected.bands == [2, 4, 7]
    assert selection.pixels == expected.pixels
    assert selection.pixels["mended"] == 183
    np.testing.assert_equal(tuple(selection._overview), tuple(expected._overview))
    np.testing.assert_allclose(resumed.low_rank, fresh.low_rank, rtol=1e-3)
    (scan,) = resumed._fitted.statistics.per_scene
    assert all(
        [scan.screen.fills, scan.screen.blended_edges, scan.screen.outliers, scan.screen.imputer]
    )


def test_checkpoint_of_a_scene_with_a_mask(tmp_path, monkeypatch):
    shutil.copytree(FROZEN / "checkpoint-2-masked", tmp_path / "saved")
    values = pixels(dbs.open_scene(FROZEN / "scene.tif"))
    scene = xr.DataArray(
        values, {"valid": (("y", "x"), ~np.eye(6, 7, dtype=bool))}, ("y", "x", "band")
    )
    fresh = dbs.select_bands(scene, 2, method="max-info")
    monkeypatch.setattr("dbs.selection.pipeline.scan_scene", lambda *_, **__: pytest.fail("read"))
    assert dbs.select_bands(scene, 2, method="max-info", checkpoint=tmp_path / "saved") == fresh


def test_a_pickled_selector_names_only_what_stays(cube):
    """Users pickle fitted pipelines, so these paths and fields are a stored format too."""
    selector = dbs.BandSelector(2, "uniform").fit(cube)
    steps = pickletools.genops(pickle.dumps(selector, protocol=2))
    named = {text for step, text, _ in steps if step.name == "GLOBAL"}
    assert named == {"dbs.estimator BandSelector", "dbs.selection.selection Selection"}
    assert set(selector.selection_.__getstate__()) >= {
        *("method", "bands", "excluded", "pixels", "alternatives", "guide"),
        *("params", "timings", "solver", "spectrum", "versions"),
    }


@pytest.mark.parametrize("version", [1, 2])
def test_job_file_and_manifest(run, tmp_path, version):
    """They were written in /data, so the job has also been moved."""
    for name in ("job-1.toml", "scene.tif"):
        shutil.copy(FROZEN / name, tmp_path)
    shutil.copytree(FROZEN / "reduced-1.zarr", tmp_path / "out" / "scene.zarr")
    shutil.copy(FROZEN / f"manifest-{version}.json", tmp_path / "out" / "manifest.json")
    assert run("run", tmp_path / "job-1.toml").status == 0
    assert dbs.Selection.load(tmp_path / "out" / "selection.json").bands == [2, 5]
    (entry,) = json.loads((tmp_path / "out" / "manifest.json").read_text())["scenes"]
    (stored,) = json.loads((FROZEN / f"manifest-{version}.json").read_text())["scenes"]
    assert all(entry[key] == stored[key] for key in ("name", "status", "outputs", "bands"))


def test_a_manifest_keeps_the_entry_of_a_scene_that_has_left(run, tmp_path):
    shutil.copy(FROZEN / "scene.tif", tmp_path / "other.tif")
    (tmp_path / "job.toml").write_text(
        (FROZEN / "job-1.toml").read_text().replace("scene.tif", "*.tif")
    )
    shutil.copytree(FROZEN / "reduced-1.zarr", tmp_path / "out" / "scene.zarr")
    shutil.copy(FROZEN / "manifest-1.json", tmp_path / "out" / "manifest.json")
    assert run("run", tmp_path / "job.toml").status == 0
    kept = json.loads((tmp_path / "out" / "manifest.json").read_text())["scenes"][1]
    (stored,) = json.loads((FROZEN / "manifest-1.json").read_text())["scenes"]
    assert kept.items() >= (stored | {"status": "removed"}).items()
