import subprocess
import sys
import warnings

import numpy as np
import pytest
import rioxarray
import xarray as xr

import dbs
from tests.support import CRS, braced, make_cube, wavelengths, write_envi, write_geotiff


@pytest.mark.parametrize("imports", ["dbs, xarray", "xarray, dbs"])
@pytest.mark.slow_but_first
def test_it_is_there_in_either_order_of_import(imports):
    code = f"import {imports}; xarray.DataArray(0).dbs.select"
    assert subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code]).returncode == 0


# rioxarray itself hands xarray a tuple for chunks=True.
@pytest.mark.filterwarnings("ignore:Supplying chunks as dimension-order tuples::rioxarray._io")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"chunks": True},
        {"chunks": {"band": 5, "x": 9}},
        {"masked": True},
        {"mask_and_scale": True, "chunks": True},
    ],
    ids=str,
)
def test_what_rioxarray_opens_gives_the_same_bands(tmp_path, options):
    cube = make_cube()
    cube[:3] = -9999
    path = write_geotiff(
        tmp_path / "a.tif", cube, nm=wavelengths(24), nodata=-9999, scales=[1e-4] * 24
    )
    scene = rioxarray.open_rasterio(path, **options)
    selection = scene.dbs.select(k=5)
    assert selection.bands == dbs.select_bands(dbs.open_scene(path), 5).bands
    assert scene.dbs.decompose().select(5).bands == selection.bands
    dbs.write_scene(selection.apply(scene), tmp_path / "out.tif")
    written, source = (
        rioxarray.open_rasterio(p, mask_and_scale=True) for p in (tmp_path / "out.tif", path)
    )
    np.testing.assert_allclose(written, source.sel(band=selection.bands), rtol=1e-6)
    assert (written.rio.crs, written.rio.transform()) == (CRS, source.rio.transform())


def test_rioxarrays_envi_wavelengths_come_out_in_nm(tmp_path, cube):
    extra = f"wavelength units = Micrometers\nwavelength = {braced(wavelengths(24) / 1000)}\n"
    scene = rioxarray.open_rasterio(write_envi(tmp_path / "a.bsq", cube, extra=extra))
    selection = scene.dbs.select(3)
    assert selection.wavelengths_nm == pytest.approx(wavelengths(24)[selection.indices])


@pytest.mark.parametrize("bands", [slice(None, None, -1), slice(3, 20, 2)])
def test_rioxarrays_scales_follow_their_bands(tmp_path, cube, bands):
    scales, offsets = np.linspace(1, 3, 24), np.arange(24.0)
    path = write_geotiff(tmp_path / "a.tif", cube, scales=scales, offsets=offsets)
    with pytest.warns(UserWarning, match="(Scales|Offsets) differ across bands"):
        scene = rioxarray.open_rasterio(path)
    selection = scene[bands].dbs.select(3, method="uniform")
    means = cube.mean(axis=(0, 1)) * scales + offsets
    assert selection.spectrum["mean"] == pytest.approx(means[bands], rel=1e-5)


def test_a_dataset_of_half_floats_serves_everywhere(cube):
    halves = (cube / 1e4).astype("float16")
    dataset = xr.Dataset({f"b{n + 1}": (("y", "x"), halves[:, :, n]) for n in range(24)})
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        selection = dataset.dbs.select(3, method="max-info")
    assert selection.bands == dbs.select_bands(halves.astype(float), 3, method="max-info").bands
    reduced = dbs.BandSelector(3, "max-info").fit_transform(dataset)
    assert reduced["band"].values.tolist() == selection.bands
