"""A variable per band, in files and in Datasets."""

import re

import numpy as np
import pytest
import rasterio.shutil
import xarray as xr

import dbs
from dbs.scene.scene import Scene
from tests.io.saving import SAVERS
from tests.support import CRS, TRANSFORM, grid_of, make_cube, no_computing, pixels, write_geotiff

CUBE = make_cube(7, 9, 4)
YX = ("y", "x")


def layers(names, cube=CUBE, attributes=({},) * 4):
    return {name: (YX, cube[:, :, at], attributes[at]) for at, name in enumerate(names)}


@pytest.fixture(params=[*SAVERS, "dataset"])
def opened(request, tmp_path):
    def call(dataset):
        if request.param == "dataset":
            with no_computing():
                return Scene.of(dataset).to_dataarray()
        SAVERS[request.param](dataset, tmp_path / "a")
        return dbs.open_scene(tmp_path / "a", tile=5)

    return call


def test_bands_go_by_number_and_other_layers_stay_out(opened):
    others = layers(["lat", "lon", "quality_1", "quality_2"], CUBE * 0)
    x, y = (TRANSFORM.c + 30 * (np.arange(9) + 0.5)), TRANSFORM.f - 30 * (np.arange(7) + 0.5)
    dataset = xr.Dataset(layers(["r_443", "r_865", "r_1610", "r_2200"]) | others, {"x": x, "y": y})
    dataset = dataset[sorted(dataset)].rio.write_crs(CRS).expand_dims(time=[0])
    scene = opened(dataset.assign(r_865=dataset["r_865"].T))
    assert np.array_equal(pixels(scene), CUBE)
    assert scene["wavelength"].values.tolist() == [443, 865, 1610, 2200]
    assert scene.rio.crs == CRS
    assert grid_of(scene).transform.almost_equals(TRANSFORM)


def test_each_band_has_its_own_wavelength_scale_and_fill(opened):
    cube = CUBE.copy()
    cube[0, 0] = [-1, -1, 0, 0]
    attributes = [
        {"wavelength": um, "wavelength_units": "um", "scale_factor": um, "missing_value": fill}
        for um, fill in zip([0.4, 0.5, 0.6, 0.8], [-1, 0, -1, 0], strict=True)
    ]
    scene = opened(xr.Dataset(layers(["blue", "green", "red", "nir"], cube, attributes)))
    assert scene["wavelength"].values.tolist() == [400, 500, 600, 800]
    assert scene["scale"].values.tolist() == [0.4, 0.5, 0.6, 0.8]
    assert pixels(scene)[0, 0].tolist() == [scene.rio.nodata, -1, 0, scene.rio.nodata]
    assert np.array_equal(pixels(scene)[1:], cube[1:])


@pytest.mark.parametrize(
    ("names", "nm"),
    [
        ("B2 B8 B8A B11", None),
        ("Oa01_radiance Oa02_radiance Oa10_radiance Oa21_radiance", None),
        ("b1_450nm b2_451nm b3_452nm b10_453nm", [450, 451, 452, 453]),
        ("L2_0.45 L2_0.5 L2_1.6 L2_2.25", [450, 500, 1600, 2250]),
    ],
)
def test_names(names, nm):
    dataset = xr.Dataset(layers(names.split()))
    scene = Scene.of(dataset[sorted(dataset, reverse=True)])
    assert scene.bands.band_name.tolist() == names.split()
    assert np.array_equal(scene.bands.wavelength, nm)


@pytest.mark.parametrize(
    ("names", "shapes"),
    [("rhos_443 rhos_865 rhot_443 rhot_865", [(2, 7, 9)] * 2), ("a b c d", [(4, 7, 9)])],
)
def test_every_hint_works(tmp_path, names, shapes):
    SAVERS["netcdf4"](xr.Dataset(layers(names.split())), tmp_path / "a")
    with pytest.raises(dbs.InputError, match="`variable=`") as refusal:
        dbs.open_scene(tmp_path / "a")
    hints = re.findall(r"(\S+) \(", str(refusal.value))
    assert [dbs.open_scene(tmp_path / "a", variable=hint).shape for hint in hints] == shapes


def test_bands_of_another_size_are_not_dropped_in_silence(tmp_path):
    coarse = {"B3": (("row", "col"), CUBE[::2, ::2, 0])}
    SAVERS["netcdf4"](xr.Dataset(layers(["B1", "B2"]) | coarse), tmp_path / "a")
    with pytest.raises(dbs.InputError, match=r"differ in size.*`variable=`: B1,B2"):
        dbs.open_scene(tmp_path / "a")
    assert dbs.open_scene(tmp_path / "a", variable="B1,B2").shape == (2, 7, 9)


def test_the_netcdf_that_gdal_writes(tmp_path, cube):
    source = write_geotiff(tmp_path / "a.tif", cube, nodata=-9999)
    rasterio.shutil.copy(source, tmp_path / "a.nc", driver="netCDF")
    scene = dbs.open_scene(tmp_path / "a.nc").sortby("y", ascending=False)
    assert np.array_equal(pixels(scene), cube)
    assert (scene.rio.crs, scene.rio.nodata) == (CRS, -9999)
    assert grid_of(scene).transform.almost_equals(TRANSFORM)


def test_a_dataset_with_one_cube_is_selected_from_applied_to_and_written(tmp_path):
    nm = ("bands", [400, 500, 600, 700], {"units": "nm"})
    dataset = xr.Dataset({"rfl": ((*YX, "bands"), CUBE), "wavelengths": nm} | layers(["lat"]))
    selection = dbs.select_bands(dataset, 2, method="uniform")
    assert selection.wavelengths_nm == [300 + 100 * band for band in selection.bands]
    assert np.array_equal(pixels(selection.apply(dataset)), CUBE[:, :, selection.indices])
    dbs.write_scene(dataset, tmp_path / "a.tif")
    assert np.array_equal(pixels(dbs.open_scene(tmp_path / "a.tif")), CUBE)
    with pytest.raises(dbs.InputError, match=r"dataset\[name\].*rfl .*twin "):
        Scene.of(dataset.assign(twin=dataset["rfl"]))
