"""Masks, labels and values lie as a scene in the same file would."""

import zipfile

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from rasterio.warp import calculate_default_transform

import dbs
from dbs.io import resampling
from dbs.io.aligned import open_measurements
from dbs.scene.scene import Scene
from tests.io.saving import SAVERS
from tests.support import CRS, ROTATED, TRANSFORM, write_envi, write_geotiff

MASK = (np.random.default_rng(0).random((30, 26)) < 0.6).astype("i2")


def mask_on(scene, mask, **options):
    return dbs.open_scene(scene, mask=mask, **options)["valid"].values


@pytest.mark.parametrize("kind", SAVERS)
@pytest.mark.parametrize("order", [("y", "x"), ("x", "y"), ("time", "y", "x")])
def test_a_container_keeps_its_rows(tmp_path, geotiff, kind, order):
    layer = xr.DataArray(MASK.astype(bool), dims=("y", "x"))
    layer = layer.expand_dims("time") if "time" in order else layer.transpose(*order)
    SAVERS[kind](layer.to_dataset(name="cover"), tmp_path / "a")
    assert np.array_equal(mask_on(geotiff, tmp_path / "a", window=(1, 2, 20, 9)), MASK[2:11, 1:21])


def test_a_netcdf_that_runs_northwards(tmp_path, geotiff, cube):
    rasterio.shutil.copy(
        write_geotiff(tmp_path / "m.tif", MASK[..., None]), tmp_path / "m.nc", driver="netCDF"
    )
    assert np.array_equal(mask_on(geotiff, tmp_path / "m.nc"), MASK)
    with pytest.warns(dbs.DbsWarning, match="south to north"):
        assert np.array_equal(
            mask_on(write_envi(tmp_path / "a.img", cube), tmp_path / "m.nc"), MASK
        )


def test_a_container_of_several_images_is_refused(tmp_path, geotiff):
    xr.Dataset(dict.fromkeys(["cloud", "land"], (("y", "x"), MASK))).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(dbs.InputError, match="one image, and has cloud, land"):
        mask_on(geotiff, tmp_path / "a.nc")


def test_a_rotated_envi_mask_turns_about_its_tie_pixel(tmp_path, cube):
    grid = "map info = {UTM, 9, 7, 499000, 4482000, 20, 20, 16, North, WGS-84, rotation=30}\n"
    scene, mask = (
        write_envi(tmp_path / n, v, extra=grid)
        for n, v in (("a.img", cube), ("m.img", MASK[..., None]))
    )
    assert np.array_equal(mask_on(scene, mask), MASK)


def test_a_zipped_mask(tmp_path, geotiff):
    with zipfile.ZipFile(tmp_path / "m.zip", "w") as archive:
        archive.write(write_geotiff(tmp_path / "m.tif", MASK[..., None]), "m.tif")
    for path in (tmp_path / "m.zip", f"zip://m.tif::{tmp_path}/m.zip"):
        assert np.array_equal(mask_on(geotiff, path), MASK)


@pytest.mark.parametrize("crs", [CRS, "EPSG:4326", "EPSG:3035"])
@pytest.mark.parametrize("transform", [TRANSFORM, ROTATED])
def test_another_grid_is_resampled_as_gdal_does(tmp_path, cube, monkeypatch, crs, transform):
    monkeypatch.setattr(resampling, "_MOST_VALUES_AT_ONCE", 200)
    scene = Scene.of(
        dbs.open_scene(write_geotiff(tmp_path / "a.tif", cube, transform=transform), tile=16)
    )
    xs, ys = np.transpose([transform * corner for corner in ((3, 2), (22, 27), (3, 27), (22, 2))])
    own, width, height = calculate_default_transform(
        CRS, crs, 41, 37, min(xs), min(ys), max(xs), max(ys)
    )
    own *= Affine.translation(0.123, 0.217)
    stored = np.random.default_rng(0).integers(0, 9, (height, width, 2), "i2")
    path = write_geotiff(
        tmp_path / "v.tif", stored, crs=crs, transform=own, nodata=0, scales=[2, 3]
    )
    centres = rasterio.transform.xy(transform, *np.indices((30, 26)).reshape(2, -1))
    with rasterio.open(path) as file:
        sampled = list(file.sample(zip(*rasterio.warp.transform(CRS, crs, *centres), strict=True)))
    expected = np.where(sampled, np.multiply(sampled, [2, 3]), np.nan).T.reshape(2, 30, 26)
    found = open_measurements(path, "values", scene.place, scene.shape, scene.tile_spans).compute()
    np.testing.assert_array_equal(found, expected)
    assert np.isfinite(found).mean() > 0.2


def test_longitudes_may_run_from_zero(tmp_path, cube):
    scene, mask = (
        write_geotiff(
            tmp_path / name, values, crs="EPSG:4326", transform=Affine(1, 0, west, 0, -1, 50)
        )
        for name, values, west in (("a.tif", cube, -100), ("m.tif", MASK[..., None], 260))
    )
    assert np.array_equal(mask_on(scene, mask), MASK)


def write_layer(folder, kind):
    """Each holds `MASK`, beside something that would mean more in a scene."""
    image, plain = MASK[..., None], {"crs": None, "transform": None}
    x, y = (TRANSFORM * (np.arange(26) + 0.5, 0))[0], (TRANSFORM * (0, np.arange(30) + 0.5))[1]
    if kind == "netcdf by gdal":
        rasterio.shutil.copy(
            write_geotiff(folder / "m.tif", image, **plain), folder / "m", driver="netCDF"
        )
    elif kind == "positions":
        xr.DataArray(MASK, {"y": range(30), "x": range(26)}, name="m").to_netcdf(folder / "m")
    elif kind == "netcdf's fill":
        xr.DataArray(MASK.astype("u2") * 65535, dims=("y", "x"), name="m").to_netcdf(
            folder / "m", engine="h5netcdf"
        )
    elif kind == "aux file":
        nodata = '<PAMRasterBand band="1"><NoDataValue>9</NoDataValue></PAMRasterBand>'
        (folder / "m.aux.xml").write_text(f"<PAMDataset>{nodata}</PAMDataset>")
        write_envi(folder / "m", 9 - 8 * image)
    elif kind == "another's header":
        write_envi(folder / "m.img", image, extra="data ignore value = 1\n")
        write_geotiff(folder / "m", image, scales=[0])
    elif kind == "array in a group":
        xr.DataArray(MASK, {"y": y, "x": x}, name="m").sortby("y").to_zarr(
            folder, zarr_format=2, mode="a"
        )
    elif kind == "xyz":
        rows = (f"{x[j]},{y[i]},{value}\n" for (i, j), value in np.ndenumerate(MASK))
        (folder / "m.csv").write_text("x,y,z\n" + "".join(rows))
        return folder / "m.csv"
    return folder / "m"


@pytest.mark.parametrize(
    "kind",
    [
        "netcdf by gdal",
        "positions",
        "netcdf's fill",
        "aux file",
        "another's header",
        "array in a group",
        "xyz",
    ],
)
def test_a_layer_is_no_scene(tmp_path, geotiff, kind):
    (tmp_path / "layer").mkdir()
    assert np.array_equal(mask_on(geotiff, write_layer(tmp_path / "layer", kind)), MASK)


@pytest.mark.parametrize("attributes", [{"transform": (1, 0, 0, 0, 1, 0)}, {"epsg": 4326}])
def test_an_array_may_have_stale_attributes(geotiff, attributes):
    assert np.array_equal(
        mask_on(geotiff, xr.DataArray(MASK, dims=("y", "x"), attrs=attributes)), MASK
    )


@pytest.mark.parametrize("as_file", [True, False])
@pytest.mark.parametrize("is_swath", [True, False])
def test_a_mask_that_starts_elsewhere_on_no_grid_is_refused(tmp_path, cube, as_file, is_swath):
    y, x = np.arange(30.0) ** 1.3, np.arange(26.0)
    swath = {"lat": (("y", "x"), y[:, None] + x / 9), "lon": (("y", "x"), x + y[:, None] / 9)}
    scene = xr.DataArray(cube, swath if is_swath else {"y": y, "x": x}, ("y", "x", "band"), "a")
    scene.to_netcdf(tmp_path / "a.nc")

    def masked(step):
        mask = scene[:, :, 0].copy(data=MASK)[::step]
        mask.to_netcdf(path := tmp_path / f"m{step}.nc")
        return mask_on(tmp_path / "a.nc", path if as_file else mask, window=(2, 3, 9, 9))

    assert np.array_equal(masked(1), MASK[3:12, 2:11])
    with pytest.raises(dbs.InputError, match="starts elsewhere"):
        masked(-1)


def test_a_mask_in_degrees_needs_no_grid_mapping(tmp_path, geotiff):
    (middle,), _ = rasterio.warp.transform(CRS, "EPSG:4326", *zip(TRANSFORM * (13, 15)))
    lon, lat = middle + np.array([-0.5, 0.5]), [53.0, 52.0]
    coordinates = {"lat": lat, "lon": ("lon", lon, {"units": "degrees_east"})}
    xr.DataArray([[1, 0], [1, 0]], coordinates, ("lat", "lon"), "m").to_netcdf(tmp_path / "m.nc")
    mask = mask_on(geotiff, tmp_path / "m.nc")
    assert (mask[:, :12].all(), mask[:, 14:].any()) == (True, False)
