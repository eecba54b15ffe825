"""What other programs expect of an output."""

import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from affine import Affine

import dbs
from tests.support import CRS, TRANSFORM, grid_of, write_geotiff

DEGREES = {"crs": "EPSG:4326", "transform": Affine(0.001, 0, -87, 0, -0.001, 40)}
CUSTOM = "+proj=laea +lat_0=12 +lon_0=34 +datum=WGS84 +units=m"


def written(tmp_path, cube, name, format=None, **profile):
    scene = dbs.open_scene(write_geotiff(tmp_path / "in.tif", cube, **profile))
    dbs.write_scene(scene, tmp_path / name, format=format)
    return tmp_path / name


@pytest.mark.parametrize(
    ("profile", "x", "y"),
    [
        ({}, ("projection_x_coordinate", "metre"), ("projection_y_coordinate", "metre")),
        (DEGREES, ("longitude", "degrees_east"), ("latitude", "degrees_north")),
    ],
)
def test_coordinates_follow_cf(tmp_path, cube, profile, x, y):
    plain = xr.open_zarr(written(tmp_path, cube, "a.zarr", **profile))
    assert [(plain[n].standard_name, plain[n].units) for n in "xy"] == [x, y]


def test_a_zarr_converts_to_netcdf_and_gdal_finds_its_crs(tmp_path, cube):
    path = written(tmp_path, cube, "a.zarr", nodata=-1, nm=np.arange(400, 424))
    xr.open_zarr(path).to_netcdf(tmp_path / "a.nc")
    assert grid_of(dbs.open_scene(tmp_path / "a.nc")) == grid_of(dbs.open_scene(path))
    for opened in (path, path / "data"):
        with rasterio.open(opened) as file:
            assert file.crs == CRS


@pytest.mark.filterwarnings("ignore:The zarr keeps the mask")
def test_gdal_finds_the_array_beside_its_mask(tmp_path, geotiff):
    dbs.write_scene(dbs.open_scene(geotiff, mask=np.eye(30, 26)), tmp_path / "a.zarr")
    with rasterio.open(f'ZARR:"{tmp_path}/a.zarr":/data') as file:
        assert (file.crs, file.count) == (CRS, 24)
        assert file.transform.almost_equals(TRANSFORM)


@pytest.mark.parametrize(("crs", "form"), [(CRS, "proj:code"), (CUSTOM, "proj:wkt2")])
def test_zarr_3_follows_geozarr(tmp_path, cube, crs, form):
    stated = zarr.open_group(written(tmp_path, cube, "a.zarr", "zarr3", crs=crs), mode="r").attrs
    assert Affine(*stated["spatial:transform"]) == TRANSFORM
    assert rasterio.CRS.from_user_input(stated[form]) == rasterio.CRS.from_user_input(crs)
    assert (stated["spatial:dimensions"], len(stated["zarr_conventions"])) == (["y", "x"], 2)


@pytest.mark.parametrize(("scale", "factor"), [(1e-4, "10000"), (0.025, None)])
def test_envi_states_its_reflectance_scale_factor(tmp_path, cube, scale, factor):
    with rasterio.open(path := written(tmp_path, cube, "a.bsq", scales=[scale] * 24)) as file:
        assert (file.tags(ns="ENVI").get("reflectance_scale_factor"), file.scales[0]) == (
            factor,
            scale,
        )
    assert dbs.open_scene(path).attrs["scale_factor"] == scale


def test_a_type_that_envi_lacks_is_refused_before_the_solve(tmp_path, cube, run, monkeypatch):
    np.save(tmp_path / "a.npy", (cube // 64).astype("i1"))
    assert run("decompose", tmp_path / "a.npy", "-o", tmp_path / "b.bsq").status == 0
    monkeypatch.setattr("dbs.selection.pipeline.scan_scene", None)
    (tmp_path / "job.toml").write_text(
        'scenes = "a.npy"\nk = 2\n[output]\nfolder = "o"\nformat = "envi"'
    )
    for command in (
        ("select", tmp_path / "a.npy", "-k", 2, "-o", tmp_path / "c.bsq"),
        ("run", tmp_path / "job.toml"),
    ):
        assert "ENVI cannot hold int8" in "".join(run(*command)[1:])


def test_the_command_line_names_flags_where_python_names_keywords(tmp_path, geotiff, run):
    window = ("--mask", write_geotiff(tmp_path / "m.tif", np.ones((30, 26, 1), "u1")))
    arguments = "select", geotiff, "-k", 2, "--method", "uniform", *window, "-o", tmp_path / "a.bsq"
    assert "cannot hold a mask; --format geotiff can." in run(*arguments).err
    assert "give --overwrite to" in run(*arguments).err
