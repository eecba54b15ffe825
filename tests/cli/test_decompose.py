import numpy as np
import pytest
import rasterio
import xarray as xr

import dbs
from dbs.selection import decompose
from tests.support import CRS, TRANSFORM, snapshot, wavelengths, write_geotiff


@pytest.fixture
def flawed(tmp_path, cube):
    cube[3, 4], cube[:, :, 6] = -9999, 7
    return write_geotiff(tmp_path / "flawed.tif", cube, nm=wavelengths(24), nodata=-9999)


@pytest.mark.parametrize("names", [("b.zarr", "s.tif"), ("b.bsq", "s.zarr")])
def test_both_parts_are_written_with_the_grid_and_bands(run, flawed, names):
    low_rank, sparse = map(flawed.with_name, names)
    flags = "--exclude", "1-2", "--seed", 3, "--max-iter", 4, "--tol", 0, "--json"
    outcome = run("decompose", flawed, "-o", low_rank, "--sparse", sparse, *flags)
    parts = dbs.decompose(dbs.open_scene(flawed), exclude="1-2", seed=3, max_iter=4, tol=0)
    assert outcome.json() == {"params": parts.params, "converged": False, "steps": 4}
    omissions = [line for line in outcome.err.splitlines() if line.startswith("Left out")]
    assert [line.split(": ")[-1] for line in omissions] == ["1-2", "7"]
    assert "on request" in omissions[0]

    for path, part in ((low_rank, parts.low_rank), (sparse, parts.sparse)):
        if path.suffix == ".zarr":
            stored = xr.open_zarr(path, mask_and_scale=False)["data"]
            values, nodata = stored.values, stored.attrs["_FillValue"]
        else:
            with rasterio.open(path) as dataset:
                values, nodata = dataset.read(), dataset.nodata
                assert (dataset.crs, dataset.transform) == (CRS, TRANSFORM)
        np.testing.assert_allclose(values, part.values, rtol=1e-4, atol=0.01)
        assert np.isnan(nodata)
        assert np.argwhere(np.isnan(values).any(axis=0)).tolist() == [[3, 4]]
        written = dbs.open_scene(path)
        assert written.rio.transform().almost_equals(TRANSFORM)
        assert np.allclose(written["wavelength"], np.delete(wavelengths(24), [0, 1, 6]))


@pytest.mark.parametrize(
    ("low_rank", "sparse", "cause"),
    [
        ("b.zarr", "b.zarr", "share a file"),
        ("b.bsq", "b.img", "share a file"),
        ("b.tif", "b.bsq", "share a file"),
        ("b.zarr", "scene.tif", "input"),
        ("b.zarr", "absent/s.zarr", "does not exist"),
        ("b.zarr", "s.png", "--format"),
    ],
)
def test_bad_outputs_are_refused_before_any_work(
    run, geotiff, monkeypatch, low_rank, sparse, cause
):
    folder, before = geotiff.parent, snapshot(geotiff.parent)
    monkeypatch.setattr(decompose, "decompose", None)
    outputs = "-o", folder / low_rank, "--sparse", folder / sparse, "--overwrite"
    assert cause in run("decompose", geotiff, *outputs).refusal()
    assert snapshot(folder) == before
