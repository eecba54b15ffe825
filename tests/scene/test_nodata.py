"""CF's and zarr's ways to say that a value is missing, in files and on DataArrays."""

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
import zarr

import dbs
from dbs.scene.nodata import measured
from dbs.scene.scene import Scene
from tests.support import pixels

i2 = np.int16
PACKED = {"scale_factor": np.float32(1e-4), "add_offset": np.float32(-0.1)}
# The dtype, attributes, values that are missing, and values that are not.
CASES = {
    "range": ("i2", {"valid_range": i2([0, 12000])}, [-28672, 12001], [0, 12000]),
    "least": ("f4", {"valid_min": np.float32(0.1)}, [0.05], [0.1, 9]),
    "most": ("i2", {"valid_max": i2(100), "_FillValue": i2(-1)}, [101, -1], [100, -2]),
    "packed": ("i2", {"valid_range": i2([1, 12000])} | PACKED, [0, 12001], [1, 12000]),
    "physical": ("i2", {"valid_range": np.float32([0, 1])} | PACKED, [999, 11001], [1000, 11000]),
    "two": ("i2", {"_FillValue": i2(-1), "missing_value": i2(-2)}, [-1, -2], [-3, -32767]),
    "vector": ("i2", {"missing_value": i2([-9999, -8888])}, [-9999, -8888], [-1]),
    "default": ("f4", {}, [9.969209968386869e36], [1, -9999]),
    "packed default": ("i2", PACKED, [-32767], [-32766]),
    "unsigned": ("i2", {"_Unsigned": "true", "_FillValue": i2(-1)}, [-1], [-32767, 5]),
    "unsigned range": ("i2", {"_Unsigned": "true", "valid_range": i2([1, -9])}, [0, -8], [-9, 1]),
}


def write_classic(path, values, attributes):
    with scipy.io.netcdf_file(path, "w") as file:
        for name, size in zip(("band", "y", "x"), values.shape, strict=True):
            file.createDimension(name, size)
        variable = file.createVariable("cube", values.dtype, ("band", "y", "x"))
        variable[:] = values
        for name, value in attributes.items():
            setattr(variable, name, value)


def write_hdf5(path, values, attributes):
    with h5py.File(path, "w") as file:
        file["cube"] = values
        file["cube"].attrs.update(attributes)
        for axis, name in enumerate(("band", "y", "x")):
            file[name] = np.arange(values.shape[axis]) + 1
            file[name].make_scale(name)
            file["cube"].dims[axis].attach_scale(file[name])


OPENERS = {
    "dbs": dbs.open_scene,
    "decoded": xr.load_dataset,
    "raw": lambda path: xr.load_dataset(path, mask_and_scale=False),
}


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("write", [write_classic, write_hdf5])
@pytest.mark.parametrize("case", CASES)
def test_cf(tmp_path, write, case):
    dtype, attributes, missing, present = CASES[case]
    values = np.tile(np.array(missing + present, dtype), (2, 2, 1))
    write(tmp_path / "a.nc", values, attributes)
    meant = values.view("u2") if "_Unsigned" in attributes else values
    physical = meant * attributes.get("scale_factor", 1.0) + attributes.get("add_offset", 0)
    expected = [np.nan] * len(missing) + physical[0, 0, len(missing) :].tolist()
    for name, opener in OPENERS.items():
        # Twice, as what dbs returns must not be decoded again.
        scene = Scene.of(Scene.of(opener(tmp_path / "a.nc")).to_dataarray())
        row = scene.values[0, 0].compute()
        found = row * scene.bands.scale_or_one[0] + scene.bands.offset_or_zero[0]
        found = np.where(measured(row, scene.nodata), found, np.nan)
        np.testing.assert_allclose(found, expected, atol=1e-6, err_msg=name)


def test_the_default_fill_of_floats_is_known_on_an_array_that_names_no_file(tmp_path):
    write_classic(tmp_path / "a", np.float32([[[9.969209968386869e36, 1]]]), {})
    scene = Scene.of(xr.load_dataset(tmp_path / "a")["cube"])
    np.testing.assert_array_equal(scene.values.compute(), [[[np.nan, 1]]])


def test_a_packed_range_on_rescaled_values_is_not_applied(cube):
    scene = xr.DataArray(cube / 1e4, dims=("y", "x", "band"), attrs={"valid_min": i2(1)})
    with pytest.warns(dbs.DbsWarning, match="valid range"):
        assert np.isfinite(Scene.of(scene).values).all()


@pytest.mark.parametrize(("fill", "nodata"), [(0, None), (-9999, -9999)])
def test_the_fill_of_zarr_3_is_nodata_unless_it_is_the_default(tmp_path, fill, nodata):
    zarr.create_array(tmp_path / "a", shape=(8, 12, 4), dtype="i2", fill_value=fill)
    assert dbs.open_scene(tmp_path / "a").rio.nodata == nodata


def test_info_says_which_attributes_it_followed(run, tmp_path):
    write_hdf5(tmp_path / "a.nc", np.ones((2, 3, 4), "i2"), {"_FillValue": i2(-1)} | PACKED)
    assert run("info", tmp_path / "a.nc", "--json").json()["provenance"] == {
        "wavelengths": None,
        "scale": "the attribute scale_factor",
        "nodata": "the attribute _FillValue",
    }


def test_a_given_nodata_replaces_all_of_the_files_missing_values(tmp_path, cube):
    cube[0, 0], cube[0, 1] = -9999, -8888
    scene = xr.DataArray(cube, dims=("y", "x", "band"), attrs={"missing_value": [-9999, -8888]})
    scene.to_dataset(name="data").to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert np.array_equal(pixels(dbs.open_scene(tmp_path / "a.nc", nodata=-1)), cube)
