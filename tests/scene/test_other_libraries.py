"""Arrays as rioxarray, stackstac, odc-geo and HyperCoast lay them out."""

from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from rasterio.control import GroundControlPoint

import dbs
from dbs.scene.grid import Grid
from dbs.scene.scene import Scene
from tests.support import CRS, ROTATED, TRANSFORM, make_cube, wavelengths, write_geotiff

CUBE, NM = make_cube(12, 14, 6), wavelengths(6)
VALUES, DIMENSIONS = CUBE.transpose(2, 0, 1), ("band", "y", "x")


def stacked(inset=0.0, prefix=""):
    """As from stackstac, whose x and y are by default each pixel's first corner."""
    coordinates = {
        "time": [np.datetime64("2024-06-01")],
        "band": list("abcdef"),
        "y": TRANSFORM.f + TRANSFORM.e * (np.arange(12) + inset),
        "x": TRANSFORM.c + TRANSFORM.a * (np.arange(14) + inset),
        f"{prefix}center_wavelength": ("band", np.array([*NM[:5] / 1000, None])),
        f"{prefix}full_width_half_max": 0.01,
        "epsg": 32633,
    }
    values = da.from_array(VALUES[None], (1, 1, 8, 8))
    return xr.DataArray(values, coordinates, ("time", *DIMENSIONS), attrs={"transform": TRANSFORM})


def assert_on(scene, transform):
    grid = Scene.of(scene).grid
    assert grid.crs == CRS
    assert grid.transform.almost_equals(transform, 1e-5)


@pytest.mark.parametrize("prefix", ["", "eo:"])
def test_stac_coordinates_are_the_band_table(prefix):
    bands = Scene.of(stacked(prefix=prefix)).bands
    np.testing.assert_allclose(bands.wavelength, [*NM[:5], np.nan])
    assert (set(bands.fwhm), "".join(bands.band_name)) == ({10}, "abcdef")


@pytest.mark.parametrize("inset", [0, 0.5], ids=["corners", "centres"])
def test_a_stack_and_its_slices_lie_on_its_grid(inset):
    assert_on(stacked(inset), TRANSFORM)
    assert_on(stacked(inset)[..., 3:, 5:], TRANSFORM * Affine.translation(5, 3))
    assert_on(stacked(inset).rio.write_crs(CRS)[..., 3:, 5:], TRANSFORM * Affine.translation(5, 3))
    spec = SimpleNamespace(transform=TRANSFORM)
    window = (
        stacked(inset)
        .assign_attrs(spec=spec)
        .rio.write_crs(CRS)
        .rio.isel_window(rasterio.windows.Window(5, 3, 4, 4))
    )
    assert_on(window, TRANSFORM * Affine.translation(5, 3))
    assert_on(stacked(inset)[..., 1::3, 1::3], TRANSFORM * Affine.scale(3))


@pytest.mark.parametrize("inset", [0, 0.5])
def test_corners_that_may_be_centres_are_warned_of(inset):
    with pytest.warns(dbs.DbsWarning, match="half a pixel"):
        coarse = Scene.of(stacked(inset).coarsen(y=2, x=2).mean())
    assert_on(coarse, TRANSFORM * Affine.translation(inset - 0.5, inset - 0.5) * Affine.scale(2))


def test_coordinates_outrank_the_attribute():
    moved = stacked(0.5).assign_coords(x=lambda a: a.x + 7)
    assert_on(moved, Affine.translation(7, 0) * TRANSFORM)
    assert "transform" not in Scene.of(moved).attributes


def test_a_transform_that_is_only_an_attribute():
    assert_on(stacked().drop_vars(["x", "y"]), TRANSFORM)
    assert_on(stacked().assign_coords(x=np.arange(14), y=np.arange(12)), TRANSFORM)
    for stated in ({"spec": SimpleNamespace(shape=(12, 14))}, {"proj:shape": [12, 14]}):
        with pytest.warns(dbs.DbsWarning, match="stale"):
            part = Scene.of(stacked().drop_vars(["x", "y"]).assign_attrs(stated)[..., 2:])
        assert part.grid.transform is None


def test_hypercoast_runs_from_edge_to_edge():
    (left, top), (right, bottom) = TRANSFORM * (0, 0), TRANSFORM * (14, 12)
    coordinates = {"y": np.linspace(top, bottom, 12), "x": np.linspace(left, right, 14)}
    dataset = xr.Dataset({"reflectance": (("y", "x", "band"), CUBE)}, coordinates)
    dataset = dataset.assign_attrs(crs=CRS, transform=TRANSFORM[:6])
    assert_on(dataset, TRANSFORM)
    assert_on(dataset.isel(x=slice(3, 9)), TRANSFORM * Affine.translation(3, 0))


@pytest.mark.parametrize("dimensions", [("latitude", "longitude"), ("scan", "pixel")])
@pytest.mark.parametrize("are_coordinates", [True, False])
def test_a_swath_keeps_its_latitudes(dimensions, are_coordinates):
    latitude, longitude = np.random.default_rng(0).random((2, 12, 14))
    places = {"latitude": (dimensions, latitude), "longitude": (dimensions[::-1], longitude.T)}
    cube = {"Rrs": ((*dimensions, "band"), CUBE)}
    dataset = xr.Dataset(cube, places) if are_coordinates else xr.Dataset(cube | places)
    reduced = dbs.select_bands(dataset, 2, method="uniform").apply(dataset)
    assert np.array_equal([reduced["latitude"], reduced["longitude"]], [latitude, longitude])


@pytest.mark.parametrize("step", [1, 2, -1])
def test_a_slice_of_a_rotated_raster(tmp_path, step):
    whole = rioxarray.open_rasterio(write_geotiff(tmp_path / "a.tif", CUBE, transform=ROTATED))
    first_centre = Affine.translation(4.5, 3.5) * Affine.scale(step, 1)
    assert_on(whole[:, 3:, 4::step], ROTATED * first_centre * Affine.translation(-0.5, -0.5))


@pytest.mark.parametrize("by_points", [True, False])
def test_a_slice_without_coordinates_loses_its_place_with_a_warning(tmp_path, by_points):
    points = [GroundControlPoint(r, c, c, -r) for r, c in ((0, 0), (0, 14), (12, 0))]
    profile = {"gcps": points, "transform": None} if by_points else {}
    path = write_geotiff(tmp_path / "a.tif", CUBE, **profile)
    whole = rioxarray.open_rasterio(path, parse_coordinates=False)
    place = Scene.of(whole).place
    assert len(place.sensor.points) == 3 if by_points else place.grid.transform == TRANSFORM
    with pytest.warns(dbs.DbsWarning, match="stale"):
        place = Scene.of(whole[:, 2:]).place
    assert (place.grid.transform, place.parts) == (None, [])
    if by_points:
        with pytest.warns(dbs.DbsWarning, match="hold only if"):
            Scene.of(whole[:, 2:].astype("f4"))


def test_descriptions_give_names_and_wavelengths_after_any_slice(tmp_path):
    with rasterio.open(path := write_geotiff(tmp_path / "a.tif", CUBE), "r+") as file:
        file.descriptions = [f"{nm} Nanometers" for nm in NM]
    bands = Scene.of(rioxarray.open_rasterio(path)[[4, 1, 2]]).bands
    assert bands.wavelength.tolist() == NM[[4, 1, 2]].tolist()
    assert bands.band_name[0] == f"{NM[4]} Nanometers"


def test_wavelengths_in_an_attribute_need_band_numbers():
    attributes = {"wavelength": NM, "wavelength_units": "nm"}
    scene = xr.DataArray(VALUES, dims=DIMENSIONS, attrs=attributes)
    numbered = scene.assign_coords(band=np.arange(1, 7))
    assert Scene.of(numbered[::-2]).bands.wavelength.tolist() == NM[::-2].tolist()
    assert Scene.of(scene[::-1]).bands.wavelength is None
    with pytest.warns(dbs.DbsWarning, match="lists 6 values for 4 bands"):
        assert Scene.of(scene[2:]).bands.wavelength is None


@pytest.mark.parametrize("name", ["bbl", "good_wavelengths"])
def test_a_coordinate_flags_bad_bands(name):
    scene = xr.DataArray(VALUES, {name: ("band", [1, 0, 1, 1, 0, 1])}, DIMENSIONS)
    assert [entry["band"] for entry in dbs.select_bands(scene, 2, method="uniform").excluded] == [
        2,
        5,
    ]


def test_odc_keeps_its_nodata_and_a_rotated_grid_in_pixels():
    mapping = Grid(rasterio.CRS.from_string(CRS), ROTATED).coordinates(12, 14)
    scene = xr.DataArray(VALUES, mapping, DIMENSIONS, attrs={"nodata": -999})
    assert Scene.of(scene).nodata == -999
    assert_on(scene[:, 2:], ROTATED * Affine.translation(0, 2))


@pytest.mark.parametrize("scale", [1e-4, 0.025])
def test_values_that_were_scaled_by_hand_are_warned_of(scale):
    packed = xr.DataArray(VALUES, dims=DIMENSIONS, attrs={"scale_factor": scale})
    with xr.set_options(keep_attrs=True):
        for still_packed in (packed.where(packed > 0), packed.coarsen(x=2).mean()):
            dbs.select_bands(still_packed, 2, method="uniform")
        with pytest.warns(dbs.DbsWarning, match="applied already"):
            dbs.select_bands((packed * scale).astype("f4"), 2, method="uniform")


def test_a_masked_array_keeps_its_nodata(tmp_path):
    cube = np.where(np.arange(14)[:, None] < 3, -9999, CUBE).astype("i2")
    scene = rioxarray.open_rasterio(
        write_geotiff(tmp_path / "a.tif", cube, nodata=-9999), masked=True
    )
    dbs.select_bands(scene, 2, method="uniform").apply(scene).rio.to_raster(tmp_path / "b.tif")
    dbs.write_scene(scene, tmp_path / "c.tif")
    for name in ("b.tif", "c.tif"):
        with rasterio.open(tmp_path / name) as file:
            assert np.array_equal(file.read_masks(1) > 0, cube[:, :, 0] != -9999)


@pytest.mark.parametrize(("dtype", "nodata"), [("f4", None), ("f4", -1), ("i2", -1)])
def test_what_xarray_has_masked_is_masked_for_gdal(tmp_path, dtype, nodata):
    opened = dbs.open_scene(write_geotiff(tmp_path / "a.tif", CUBE.astype(dtype), nodata=nodata))
    for name, scene in (("same.tif", opened[:, 1:]), ("masked.tif", opened.where(opened > 3000))):
        selection = dbs.select_bands(opened, 6, method="uniform")
        dbs.write_scene(selection.apply(scene), tmp_path / name)
        with rasterio.open(tmp_path / name) as file:
            assert np.array_equal(file.read_masks() > 0, scene.notnull())
            assert file.nodata == nodata or name == "masked.tif"


def test_an_attribute_of_one_element_holds_for_all_bands():
    scene = xr.DataArray(VALUES, dims=DIMENSIONS, attrs={"scale_factor": np.array([2.0])})
    assert Scene.of(scene).bands.scale.tolist() == [2] * 6


def test_centres_that_were_moved_onto_corners_stay_centres():
    scene = stacked(0.5).drop_attrs(deep=False).rio.write_crs(CRS).rio.write_transform(TRANSFORM)
    moved = scene.assign_coords(x=scene.x + 15, y=scene.y - 15)
    assert_on(moved, TRANSFORM * Affine.translation(0.5, 0.5))


def test_a_transform_may_be_in_gdals_order():
    assert_on(
        stacked().drop_vars(["x", "y"]).assign_attrs(transform=TRANSFORM.to_gdal()), TRANSFORM
    )


@pytest.mark.parametrize(
    "name", ["history", "epsg", "crs", "transform", "proj:shape", "centers", "scale"]
)
@pytest.mark.parametrize(
    "value", [[["crop", [0, 10]], ["scale", 2]], {"a": 1}, 12, "none", np.ones((2, 3))]
)
def test_an_attribute_may_mean_something_else(name, value):
    scene = Scene.of(
        xr.DataArray(VALUES, {"band": np.arange(1, 7)}, DIMENSIONS, attrs={name: value})
    )
    assert (scene.grid, scene.bands.wavelength, scene.bands.scale) == (Grid(), None, None)


def test_a_valid_range_is_not_believed_after_arithmetic():
    scene = xr.DataArray(VALUES / 1e4, dims=DIMENSIONS, attrs={"valid_range": (0.0, 1.0)})
    with (
        xr.set_options(keep_attrs=True),
        pytest.warns(dbs.DbsWarning, match="outside their valid range"),
    ):
        assert np.isfinite(Scene.of(scene * 100).values).all()
    assert np.isnan(Scene.of(scene.where(scene.x > 9, 7)).values[:, :, :10]).all()
