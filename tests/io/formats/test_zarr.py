import json

import numpy as np
import pytest
import rasterio
import xarray as xr

import dbs
from tests.support import CRS, TRANSFORM, no_computing, pixels, wavelengths, write_geotiff


@pytest.fixture
def reduced(tmp_path, cube):
    cube[:3, :4] = -9999
    options = {"nm": wavelengths(24), "nodata": -9999, "scales": [1e-4] * 24}
    scene = dbs.open_scene(write_geotiff(tmp_path / "a.tif", cube, **options), tile=16)
    selection = dbs.select_bands(scene, 5)
    dbs.write_scene(selection.apply(scene), tmp_path / "out.zarr")
    return tmp_path / "out.zarr", selection


def test_plain_xarray_finds_values_grid_and_selection(reduced, cube):
    path, selection = reduced
    stored = xr.open_zarr(path, mask_and_scale=False)["data"]
    assert stored.dtype == cube.dtype
    assert np.array_equal(pixels(stored), cube[:, :, selection.indices])
    assert json.loads(stored.attrs["dbs_selection"])["bands"] == stored["band"].values.tolist()

    decoded = xr.open_zarr(path)["data"]
    assert decoded.rio.crs == CRS
    assert decoded.rio.transform().almost_equals(TRANSFORM)
    expected = np.where(cube == -9999, np.nan, cube * 1e-4)[:, :, selection.indices]
    np.testing.assert_allclose(pixels(decoded), expected)


@pytest.mark.parametrize("inner", ["", "data"])
def test_gdal_finds_values_and_grid(reduced, cube, inner):
    path, selection = reduced
    with rasterio.open(path / inner) as dataset:
        assert np.array_equal(np.moveaxis(dataset.read(), 0, 2), cube[:, :, selection.indices])
        assert (dataset.crs, dataset.nodata, dataset.scales[0]) == (CRS, -9999, 1e-4)
        assert dataset.transform.almost_equals(TRANSFORM)


def test_opening_reads_no_pixels(reduced, tmp_path):
    for chunk in reduced[0].glob("data/0.*"):
        chunk.write_bytes(b"damaged")
    with no_computing():
        scenes = [dbs.open_scene(path) for path in (reduced[0], tmp_path / "a.tif")]
    assert [scene.dims for scene in scenes] == [("band", "y", "x")] * 2
    with pytest.raises(dbs.InputError, match="cannot be read at row 0"):
        scenes[0].compute()
