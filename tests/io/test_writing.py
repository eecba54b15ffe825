import tempfile
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.crs import CRS

import dbs
from dbs.scene.bands import BandTable
from dbs.scene.grid import Grid
from dbs.scene.place import Place
from dbs.scene.scene import Scene, describe
from tests.support import ROTATED, TRANSFORM, pixels

FORMATS = {"zarr": "a.zarr", "zarr3": "a.zarr", "geotiff": "a.tif", "cog": "a.tif", "envi": "a.bsq"}
SHEARED = Affine(30, 2, 4e5, -7, -20, 5e6)
GRIDS = [
    Grid(),
    Grid(None, TRANSFORM),
    Grid(CRS.from_epsg(4326), Affine(1 / 3000, 0, 13.1, 0, -1 / 7000, 52.3)),
    *(Grid(CRS.from_epsg(32633), t) for t in (TRANSFORM, ROTATED, SHEARED)),
]


@st.composite
def cubes(draw):
    shape = draw(st.tuples(st.integers(1, 6), st.integers(1, 9), st.integers(1, 9)))
    dtype = np.dtype(draw(st.sampled_from(["u1", "i2", "u2", "i4", "u4", "f4", "f8"])))
    random = np.random.default_rng(draw(st.integers(0, 99)))
    values = np.frombuffer(random.bytes(int(np.prod(shape)) * dtype.itemsize), dtype).reshape(shape)
    fills = [None, 0, 255] if dtype.kind == "u" else [None, 0, -9999]
    nodata = draw(st.sampled_from(fills + [np.nan] * (dtype.kind == "f")))
    columns = {
        "wavelength": random.uniform(400, 2500, shape[0]).round(4),
        "good": random.random(shape[0]) > 0.3,
        "scale": np.resize(random.uniform(1e-4, 2, draw(st.sampled_from([1, 6]))), shape[0]),
        "offset": random.normal(size=shape[0]),
        "band_name": [f"Kanal <{n}> ü" for n in range(shape[0])],
    }
    columns = {name: column for name, column in columns.items() if draw(st.booleans())}
    if "wavelength" in columns:
        columns["fwhm"] = random.uniform(3, 12, shape[0]).round(5)
    chunks = -1, draw(st.integers(1, 9)), draw(st.integers(3, 9))
    return Scene(
        da.from_array(values, chunks),
        BandTable.numbered(shape[0], **columns),
        Place(draw(st.sampled_from(GRIDS))),
        None if nodata is None else dtype.type(nodata),
    )


@pytest.mark.parametrize("kind", FORMATS)
@settings(max_examples=20)
@given(cube=cubes())
@pytest.mark.slow_but_first
def test_what_is_written_reads_back_whole(kind, cube):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / FORMATS[kind]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The grid is rotated|ENVI cannot state")
            dbs.write_scene(cube.to_dataarray(), path, format=kind)
        found = Scene.of(dbs.open_scene(path, tile=4))
        assert found.values.compute().tobytes() == cube.values.compute().tobytes()
    assert describe(found, {}) == describe(cube, {})
    if cube.bands.band_name is not None:
        assert list(found.bands.band_name) == list(cube.bands.band_name)


@pytest.mark.parametrize("kind", ["geotiff", "cog", "envi"])
@pytest.mark.parametrize("transform", [TRANSFORM, ROTATED])
def test_gdal_reads_the_same(tmp_path, cube, kind, transform):
    bands = BandTable.numbered(24, wavelength=np.arange(24) + 500.25, scale=np.arange(1, 25) / 7)
    values = da.from_array(np.moveaxis(cube, 2, 0), (-1, 16, 7))
    scene = Scene(
        values, bands, Place(Grid(CRS.from_epsg(32633), transform)), np.int16(-5)
    ).to_dataarray()
    dbs.write_scene(scene, tmp_path / FORMATS[kind], format=kind)
    with rasterio.open(tmp_path / FORMATS[kind]) as dataset:
        assert np.array_equal(dataset.read(), np.moveaxis(cube, 2, 0))
        assert (dataset.crs, dataset.nodata) == ("EPSG:32633", -5)
        assert dataset.transform.almost_equals(transform, 1e-6)
        assert dataset.scales == pytest.approx(bands.scale)
        assert float(dataset.tags(3)["wavelength"]) == 502.25
        assert (dataset.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG") == (kind == "cog")


@pytest.mark.parametrize("kind", ["zarr", "zarr3"])
def test_a_rotated_zarr_keeps_its_grid_and_says_what_gdal_needs(tmp_path, cube, kind):
    values, grid = da.from_array(np.moveaxis(cube, 2, 0)), Grid(CRS.from_epsg(32633), ROTATED)
    with pytest.warns(dbs.DbsWarning, match="GDAL.*GeoTIFF"):
        dbs.write_scene(
            Scene(values, BandTable.numbered(24), Place(grid)).to_dataarray(),
            tmp_path / "a",
            format=kind,
        )
    plain = xr.open_zarr(tmp_path / "a")["data"]
    assert (plain.rio.crs, plain.rio.transform()) == (grid.crs, ROTATED)
    assert np.array_equal(pixels(plain), cube)


def test_text_and_flag_coordinates_do_not_trouble_gdal(tmp_path, cube):
    bands = BandTable.numbered(24, band_name=["a"] * 24, good=[True] * 24, scale=np.arange(1, 25))
    scene = Scene(da.from_array(np.moveaxis(cube, 2, 0)), bands, Place(GRIDS[3])).to_dataarray()
    dbs.write_scene(scene, tmp_path / "a.zarr")
    with rasterio.open(tmp_path / "a.zarr") as dataset:
        assert np.array_equal(np.moveaxis(dataset.read(), 0, 2), cube)


@pytest.mark.parametrize("kind", FORMATS)
def test_half_floats_are_widened_only_where_the_format_lacks_them(tmp_path, cube, kind):
    values = (cube / 1e4).astype("f2")
    values[:2] = -1
    scene = xr.DataArray(values, dims=("y", "x", "band"), attrs={"_FillValue": -1})
    dbs.write_scene(scene, tmp_path / FORMATS[kind], format=kind)
    found = dbs.open_scene(tmp_path / FORMATS[kind])
    assert (found.dtype, found.attrs["_FillValue"]) == ("f2" if "zarr" in kind else "f4", -1)
    assert np.array_equal(pixels(found), values)
    means = dbs.select_bands(found, 3, method="max-info").spectrum["mean"]
    assert means == pytest.approx(values[2:].mean((0, 1), float), 1e-4)


@pytest.mark.parametrize("kind", ["geotiff", "cog"])
def test_four_bands_of_bytes_are_no_colours_and_transparency(tmp_path, random, kind):
    dbs.write_scene(random.integers(0, 9, (9, 9, 4), "uint8"), tmp_path / "a.tif", format=kind)
    with rasterio.open(tmp_path / "a.tif") as dataset:
        assert {each.name for each in dataset.colorinterp} <= {"gray", "undefined"}
        assert dataset.read_masks().all()


@pytest.mark.parametrize("kind", ["zarr", "zarr3"])
def test_a_tile_of_nothing_but_nodata_is_stored_too(tmp_path, cube, kind):
    cube[:16] = -9999
    values = da.from_array(cube, (16, 13, -1))
    scene = xr.DataArray(values, dims=("y", "x", "band"), attrs={"_FillValue": -9999})
    dbs.write_scene(scene, tmp_path / "a.zarr", format=kind)
    array = zarr.open_array(tmp_path / "a.zarr" / "data")
    assert array.nchunks_initialized == 4
    assert array.fill_value == -9999  # GDAL takes the nodata from here.


def test_a_cogs_overviews_hold_only_measured_values(tmp_path, random):
    values = 100 * random.integers(1, 3, (600, 600, 1), "int16")
    scene = xr.DataArray(values, dims=("y", "x", "band"))
    dbs.write_scene(scene, tmp_path / "a.tif", format="cog")
    with rasterio.open(tmp_path / "a.tif", overview_level=0) as overview:
        assert np.unique(overview.read()).tolist() == [100, 200]


def test_gdal_reads_the_envi_header_of_very_many_bands(tmp_path):
    nm = np.linspace(400, 2500, 1500)
    scene = xr.DataArray(
        np.ones((1500, 2, 2), "int16"),
        {"wavelength": ("band", nm, {"units": "nm"})},
        ("band", "y", "x"),
    )
    dbs.write_scene(scene, tmp_path / "a.bsq")
    with rasterio.open(tmp_path / "a.bsq") as dataset:
        assert float(dataset.tags(1500)["wavelength"]) == 2500
