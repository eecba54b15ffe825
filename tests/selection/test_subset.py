import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr

import dbs
from dbs.scene.scene import Scene
from dbs.scene.source import reads_of
from tests.support import TRANSFORM, make_cube, no_computing, wavelengths, write_geotiff

CUBE, NM, SCALES = make_cube(8, 7, 9), wavelengths(9), np.linspace(1, 3, 9)
AT = [1, 2, 8]
SELECTION = dbs.Selection(
    method="uniform",
    bands=[2, 3, 9],
    spectrum={"band": list(range(1, 10)), "wavelength_nm": list(NM)},
)
pytestmark = pytest.mark.filterwarnings("ignore:Scales differ")


@pytest.fixture
def path(tmp_path):
    with rasterio.open(
        write_geotiff(tmp_path / "a.tif", CUBE, nm=NM, scales=SCALES, nodata=-1), "r+"
    ) as file:
        file.descriptions = list("abcdefghi")
    return tmp_path / "a.tif"


@pytest.mark.parametrize("decoded", [False, True])
def test_rioxarray_can_write_its_own_array_back(tmp_path, path, decoded):
    mine = rioxarray.open_rasterio(path, chunks=True, mask_and_scale=decoded).rename("mine")
    mine = mine.transpose("y", "x", "band").assign_coords(day=np.datetime64("2024-06-01"))
    before = dict(mine.attrs)
    with no_computing():
        cut = SELECTION.subset(mine)
    xr.testing.assert_equal(cut, mine.isel(band=AT))
    assert (cut.name, mine.attrs, "wavelength" in cut.attrs) == ("mine", before, False)
    assert (cut.attrs | cut.encoding)["scales"] == pytest.approx(SCALES[AT])
    cut.transpose("band", "y", "x").rio.to_raster(tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.descriptions, file.nodata) == (tuple("bci"), -1)


def test_lists_that_were_cut_still_follow_their_bands(tmp_path, path):
    cut = SELECTION.subset(rioxarray.open_rasterio(path))
    cut.rio.to_raster(tmp_path / "b.tif")
    with xr.set_options(keep_attrs=True):
        for sliced in (cut[:2], (cut * 1)[:2]):
            bands = Scene.of(sliced).bands
            assert (bands.scale.tolist(), list(bands.band_name)) == (list(SCALES[1:3]), ["b", "c"])
    assert list(Scene.of(rioxarray.open_rasterio(tmp_path / "b.tif")[1:]).bands.band_name) == [
        "c",
        "i",
    ]


def test_a_datasets_fourth_dimension_need_not_be_a_time():
    mine = xr.DataArray(CUBE, dims=("y", "x", "band")).expand_dims(angle=2).to_dataset(name="a")
    xr.testing.assert_identical(SELECTION.subset(mine), mine.isel(band=AT))


def test_only_lists_of_the_bands_are_cut():
    attributes = {"gain": list(range(9)), "transform": tuple(TRANSFORM), "corner": [1, 2]}
    cut = SELECTION.subset(xr.DataArray(CUBE, dims=("y", "x", "band"), attrs=attributes))
    assert cut.attrs == attributes | {"gain": AT}


def test_bands_in_another_order_are_found_by_number(path):
    backwards = dbs.open_scene(path)[::-1]
    for cut in (SELECTION.subset(backwards), SELECTION.apply(backwards)):
        assert np.array_equal(cut, CUBE.transpose(2, 0, 1)[AT])


def test_a_file_is_asked_only_for_the_chosen_bands(path):
    assert reads_of(SELECTION.subset(dbs.open_scene(path)).data).bands.tolist() == AT


@pytest.mark.parametrize("dates", [1, 2])
def test_other_dimensions_and_variables_stay(tmp_path, dates):
    cube = xr.DataArray(
        CUBE, {"wavelength": ("wavelength", NM, {"units": "nm"})}, ("lat", "lon", "wavelength")
    )
    cube = cube.expand_dims(time=pd.date_range("2024-01-01", periods=dates))
    whole = xr.Dataset(
        {"Rrs": cube.assign_attrs(fwhm=NM / 100), "qa": cube[..., 0].drop_vars("wavelength") % 2}
    )
    whole.chunk(wavelength=2).to_zarr(tmp_path / "a.zarr", zarr_format=2)
    mine = xr.open_zarr(tmp_path / "a.zarr")
    cut = SELECTION.subset(mine)
    xr.testing.assert_equal(cut, mine.isel(wavelength=AT))
    xr.testing.assert_identical(SELECTION.subset(mine["Rrs"]), cut["Rrs"])
    assert (cut["Rrs"].attrs["fwhm"], len(mine["Rrs"].attrs["fwhm"])) == (list(NM[AT] / 100), 9)
    cut.to_zarr(tmp_path / "b.zarr", zarr_format=2)
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "b.zarr"), cut)


def test_a_variable_per_band():
    layers = {f"B{n + 1}": (("y", "x"), CUBE[:, :, n]) for n in range(9)}
    mine = xr.Dataset(layers | {"qa": layers["B1"], "wl": ("band", NM, {"units": "nm"})})
    cut = SELECTION.subset(mine)
    assert (list(cut), cut["wl"].values.tolist()) == (["B2", "B3", "B9", "qa", "wl"], list(NM[AT]))


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array, np.ma.masked_array])
@pytest.mark.parametrize("values", [CUBE, CUBE[0], CUBE[None], np.stack([CUBE, CUBE])])
def test_a_bare_array_stays_one(wrap, values):
    cut = SELECTION.subset(mine := wrap(values))
    assert type(cut) is type(mine)
    assert np.array_equal(np.asarray(cut), values[..., AT])


def test_a_frame_keeps_its_other_columns():
    frame = pd.DataFrame(CUBE[0], list("abcdefg"), [f"{nm} nm" for nm in NM]).assign(crop="corn")
    pd.testing.assert_frame_equal(SELECTION.subset(frame), frame.iloc[:, [*AT, 9]])


@pytest.mark.parametrize(("given", "cause"), [(CUBE[:, :, 1:], "8 bands"), ("a.tif", "open_scene")])
def test_what_has_other_bands_is_refused(given, cause):
    with pytest.raises(dbs.InputError, match=cause):
        SELECTION.subset(given)


def test_an_array_that_is_lazy_without_dask_stays_so(path, monkeypatch):
    mine = rioxarray.open_rasterio(path)
    with monkeypatch.context() as patch:
        patch.setattr("rioxarray._io.RasterioArrayWrapper._getitem", None)
        cut = SELECTION.subset(mine)
    assert np.array_equal(cut, CUBE.transpose(2, 0, 1)[AT])
