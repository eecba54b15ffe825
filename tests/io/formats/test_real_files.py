import h5py
import numpy as np
import pytest
import rasterio
import scipy.io

import dbs
from tests.support import pixels, shared_data

pytestmark = pytest.mark.filterwarnings("ignore::dbs.errors.DbsWarning")

EMIT = "formats/emit_netcdf/EMIT_L2A_MASK_001_20220827T060753_9999999_999.nc"
RASTERS = {
    "avirisng_envi/ang20160910t185702_2rdn_img": 376.44,
    "emit_envi/emit20250324t221005_jpl_unmix_ex": 381.0055927,
    "enmap_geotiff/enmap_potsdam_tile_64_0.tif": 418.24,
    "gzip_envi/EnMAP_BerlinUrbanGradient.bsq": 460,
    "headwall_envi/corn-kernel-hyperspectral.raw": 366.551,
    "stale_aux_envi/envi": 460,
}
OTHERS = {"matlab/salton_sea_roi.mat": 365.9136593, "neon_h5/ex.h5": 383.534301758}


@pytest.mark.parametrize(("name", "first_nm"), (RASTERS | OTHERS).items())
@pytest.mark.slow_but_first
def test_goes_through_info_and_select(run, tmp_path, name, first_nm):
    path = shared_data(f"formats/{name}")
    assert run("info", path, "--json").json()["wavelengths_nm"][0] == first_nm
    saved = run("select", path, "-k", 10, "--json", "-o", tmp_path / "o.zarr").json()
    expected = dbs.open_scene(path).sel(band=saved["bands"])
    assert np.array_equal(dbs.open_scene(tmp_path / "o.zarr"), expected, equal_nan=True)
    assert not set(saved["bands"]) & {entry["band"] for entry in saved["excluded"]}


@pytest.mark.parametrize("name", RASTERS)
def test_agrees_with_gdal(name):
    path = shared_data(f"formats/{name}")
    scene = dbs.open_scene(path)
    with rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES=False), rasterio.open(path) as dataset:
        assert np.array_equal(scene, dataset.read())
        assert (scene.rio.crs, scene.rio.nodata) == (dataset.crs, dataset.nodata)
        assert scene.rio.transform().almost_equals(dataset.transform)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("enmapbox_envidomain_bandlevel.tif", [400, 500]),
        ("enmapbox_envidomain_dslevel.tif", [400, 500]),
        ("envi_wl_fwhm.bsq", [400, 500]),
        ("envi_wl_implicit_nm.bsq", [400, 500]),
        ("envi_wl_implicit_um.bsq", [400, 500]),
        ("gdal_wl_fwhm.tif", [400, 500]),
        ("gdal_wl_only.tif", [400, 500]),
        ("staclike.tif", [4000, 5000]),
        ("gdal_no_info.tif", None),
        ("enmap.tif", None),
    ],
)
def test_wavelength_conventions(run, name, expected):
    path = shared_data(f"formats/wavelength_conventions/{name}")
    assert run("info", path, "--json").json()["wavelengths_nm"] == expected
    assert run("select", path, "-k", 1, "--json").json()["k"] == 1


def test_an_emit_mask_has_no_spectra_but_its_table_is_followed(run):
    path = shared_data(EMIT)
    assert "no reflectance or radiance" in run("select", path, "-k", 2).refusal()
    with h5py.File(path) as file:
        y, x, swath = file["location/glt_y"][:], file["location/glt_x"][:], file["mask"][:]
    expected = np.where(y[:, :, None] > 0, swath[y - 1, x - 1], -9999)
    assert np.array_equal(pixels(dbs.open_scene(path, variable="mask")), expected)


def test_jasper_ridge_is_the_table_and_not_its_abundances():
    path = shared_data("labelled/jasper_ridge/Jasper.mat")
    expected = scipy.io.loadmat(path)["Y"].T.reshape(100, 100, 198, order="F")
    assert np.array_equal(pixels(dbs.open_scene(path)), expected)
