"""What goes in comes out: GDAL or plain xarray finds each pixel's place, value and validity."""

import warnings
from typing import NamedTuple

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from hypothesis import example, given, settings
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import AffineTransformer, GCPTransformer, RPCTransformer
from rasterio.windows import Window

import dbs
from dbs.storage.gdal import quietly
from tests.support import CRS, ROTATED, TRANSFORM, make_cube

HEIGHT, WIDTH, FILL = 20, 24, -9999
ROWS, COLUMNS = np.mgrid[:HEIGHT, :WIDTH]
OWN_MASK, GIVEN_MASK = (ROWS + COLUMNS) % 5 > 0, COLUMNS % 7 > 1
SELECTION = dbs.Selection(
    method="uniform",
    bands=[2, 3, 5],
    spectrum={"band": [1, 2, 3, 4, 5], "wavelength_nm": [None] * 5},
)


def points(x, y, size):
    corners = [(row, column) for row in (0, HEIGHT) for column in (0, WIDTH)]
    return [GroundControlPoint(r, c, x + size * (c + r / 5), y - size * r) for r, c in corners]


def rpcs():
    one, east, north = np.eye(20)[:3]
    line, sample = (0.1 * east - north).tolist(), (east + 0.2 * north).tolist()
    return RPC(0, 100, 40, 0.01, one.tolist(), line, 9, 10, -87, 0.01, one.tolist(), sample, 11, 12)


PROFILES = {
    "grid": {"crs": CRS, "transform": TRANSFORM},
    "rotated": {"crs": CRS, "transform": ROTATED},
    "points": {"crs": "EPSG:4326", "gcps": points(-87, 40, 2e-4)},
    "points on a map": {"crs": CRS, "gcps": points(4e5, 5e6, 30)},
    "rpcs": {"rpcs": rpcs()},
}
COORDINATES = {
    "swath": {
        "longitude": (("y", "x"), -87 + 0.01 * COLUMNS + 0.002 * ROWS**2),
        "latitude": (("y", "x"), 40 - 0.01 * ROWS + 0.002 * COLUMNS),
    },
    "uneven": {
        "x": 4e5 + 30.0 * np.arange(WIDTH) ** 1.2,
        "y": 5e6 - 30.0 * np.arange(HEIGHT) ** 1.2,
    },
}
OUTPUTS = {"zarr": ".zarr", "zarr3": ".zarr", "geotiff": ".tif", "cog": ".tif", "envi": ".bsq"}
#: What each kind of file loses for GDAL, or for plain xarray if it is a zarr.
LOST = {
    ".tif": {"swath", "uneven"},
    ".bsq": {"swath", "uneven", "points on a map", "mask"},
    ".zarr": {"rotated", "points", "points on a map", "rpcs"},
}


class Found(NamedTuple):
    values: np.ndarray
    valid: np.ndarray
    ground: np.ndarray | None  #: (2, y, x)


def by_gdal(path):
    with quietly(), rasterio.open(path) as file:
        rows, columns = np.indices(file.shape).reshape(2, -1)
        if file.gcps[0]:
            transformer = GCPTransformer(file.gcps[0])
        elif file.rpcs:
            transformer = RPCTransformer(file.rpcs, RPC_PIXEL_ERROR_THRESHOLD=1e-7)
        else:
            transformer = AffineTransformer(file.transform) if file.crs else None
        ground = transformer and np.reshape(transformer.xy(rows, columns), (2, *file.shape))
        return Found(file.read(), file.read_masks(1) > 0, ground)


def by_xarray(path):
    data = xr.open_zarr(path, mask_and_scale=False)["data"]
    valid = data.values[0] != data.attrs.get("_FillValue")
    ground = None
    if "latitude" in data.coords:
        ground = np.array([data["longitude"], data["latitude"]])
    elif "x" in data.coords and data["x"].attrs.get("units") != "pixel":
        ground = np.array(np.meshgrid(data["x"], data["y"]))
    return Found(
        data.values, valid & data["valid"].values if "valid" in data.coords else valid, ground
    )


def write_source(folder, place, has_mask, has_nodata):
    values = make_cube(HEIGHT, WIDTH, 5).transpose(2, 0, 1)
    values[:, 3:5, 4:9] = FILL
    nodata = FILL if has_nodata else None
    if place in COORDINATES:
        mask = {"valid": (("y", "x"), OWN_MASK)} if has_mask else {}
        data = xr.DataArray(values, COORDINATES[place] | mask, ("band", "y", "x"), name="data")
        data.to_zarr(
            path := folder / "a.zarr", zarr_format=2, encoding={"data": {"_FillValue": nodata}}
        )
        found = by_xarray(path)
    else:
        profile = {"dtype": values.dtype, "nodata": nodata} | PROFILES[place]
        with (
            quietly(),
            rasterio.open(
                path := folder / "a.tif", "w", "GTiff", WIDTH, HEIGHT, 5, **profile
            ) as file,
        ):
            file.write(values)
            if has_mask:
                file.write_mask(OWN_MASK)
        found = by_gdal(path)
    return path, found._replace(valid=found.valid & (values[0] != nodata))


def spans(size):
    return st.tuples(st.integers(0, 6), st.integers(size - 6, size)).map(lambda ends: range(*ends))


def check_round_trip(folder, place, masks, has_nodata, rows, columns, step, format):
    path, source = write_source(folder, place, "own" in masks, has_nodata)
    window = columns.start, rows.start, len(columns), len(rows)
    mask = GIVEN_MASK if "given" in masks else None
    output = folder / f"out{OUTPUTS[format]}"
    with warnings.catch_warnings(record=True, action="always", category=dbs.DbsWarning) as said:
        scene = dbs.open_scene(path, window=window, mask=mask, tile=16)[:, 1:, 2::step]
        dbs.write_scene(SELECTION.apply(scene), output, format=format)
    said = " ".join(str(each.message) for each in said if each.category is dbs.DbsWarning)

    def cut(array):
        return array[..., rows.start : rows.stop, columns.start : columns.stop][..., 1:, 2::step]

    found, lost = (by_xarray if output.suffix == ".zarr" else by_gdal)(output), LOST[output.suffix]
    assert np.array_equal(found.values, cut(source.values)[SELECTION.indices])
    if masks and "mask" in lost:
        assert "cannot hold a mask; `format='geotiff'` can" in said
    else:
        assert np.array_equal(found.valid, cut(source.valid & (True if mask is None else mask)))
    if place in lost:
        assert found.ground is None
        assert "GeoTIFF output" in said or "` can." in said
    elif not (format == "envi" and "GeoTIFF" in said):
        pixel = np.abs(np.diff(source.ground)).max()
        np.testing.assert_allclose(found.ground, cut(source.ground), rtol=0, atol=1e-4 * pixel)
        assert masks or not said


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from([*PROFILES, *COORDINATES]),
    st.sets(st.sampled_from(["own", "given"])),
    st.booleans(),
    spans(HEIGHT),
    spans(WIDTH),
    st.sampled_from([1, 1, 2]),
    st.sampled_from(list(OUTPUTS)),
)
@example("rpcs", {"own"}, True, range(2, 19), range(3, 24), 2, "cog")
@pytest.mark.slow
def test_each_pixel_is_found_or_dbs_warned(
    tmp_path_factory, place, masks, has_nodata, rows, columns, step, format
):
    folder = tmp_path_factory.mktemp("trip")
    check_round_trip(folder, place, masks, has_nodata, rows, columns, step, format)


@pytest.mark.slow
@pytest.mark.parametrize("format", OUTPUTS)
@pytest.mark.parametrize("place", [*PROFILES, *COORDINATES])
@pytest.mark.parametrize("masks", [(), ("own", "given")])
def test_each_place_in_each_format(tmp_path, place, masks, format):
    check_round_trip(tmp_path, place, masks, True, range(2, 19), range(3, 24), 1, format)


@pytest.mark.filterwarnings("ignore:The zarr keeps", "ignore:The grid is rotated")
@pytest.mark.parametrize("between", ["zarr", "zarr3", "envi"])
@pytest.mark.parametrize("place", ["rotated", "points", "rpcs"])
def test_dbs_finds_again_what_only_it_can_read(tmp_path, place, between):
    path, source = write_source(tmp_path, place, between != "envi", False)
    middle = tmp_path / f"b{OUTPUTS[between]}"
    dbs.write_scene(dbs.open_scene(path, window=(2, 1, 20, 18)), middle, format=between)
    dbs.write_scene(dbs.open_scene(middle, window=(1, 3, 9, 8)), tmp_path / "c.tif")
    found = by_gdal(tmp_path / "c.tif")
    assert np.array_equal(found.valid, source.valid[4:12, 3:12])
    np.testing.assert_allclose(found.ground, source.ground[:, 4:12, 3:12], rtol=1e-10)


@pytest.mark.parametrize("command", ["select", "check", "decompose"])
def test_every_command_keeps_the_place_and_the_mask(tmp_path, run, command):
    path, source = write_source(tmp_path, "points", True, True)
    options = ["-k", "2"] * (command == "select")
    run(command, path, *options, "--window", 1, 2, 22, 18, "-o", tmp_path / "b.tif")
    found = by_gdal(tmp_path / "b.tif")
    assert np.array_equal(found.valid, source.valid[2:, 1:23])
    np.testing.assert_allclose(found.ground, source.ground[:, 2:, 1:23], rtol=1e-10)


def test_rpcs_beside_a_grid_follow_a_slice(tmp_path):
    profile = {"dtype": "uint8", "rpcs": rpcs()} | PROFILES["grid"]
    rasterio.open(tmp_path / "a.tif", "w", "GTiff", WIDTH, HEIGHT, 2, **profile).close()
    dbs.write_scene(dbs.open_scene(tmp_path / "a.tif")[:, 3:, 5:], tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as file:
        assert (file.rpcs.line_off, file.rpcs.samp_off) == pytest.approx((6, 6))
        assert file.transform.almost_equals(TRANSFORM * Affine.translation(5, 3))


def test_a_crs_is_never_written_without_a_place(tmp_path):
    scene = xr.DataArray(np.ones((2, 3, 4)), dims=("band", "y", "x")).rio.write_crs(CRS)
    with pytest.warns(dbs.DbsWarning, match="a CRS but no place"):
        dbs.write_scene(scene, tmp_path / "a.tif")
    with quietly(), rasterio.open(tmp_path / "a.tif") as file:
        assert file.crs is None


@pytest.mark.parametrize("place", ["grid", "rotated", "points", "rpcs"])
def test_rioxarrays_window_moves_the_place_once(tmp_path, place):
    path, source = write_source(tmp_path, place, False, False)
    dbs.write_scene(dbs.open_scene(path).rio.isel_window(Window(7, 5, 9, 8)), tmp_path / "b.tif")
    np.testing.assert_allclose(
        by_gdal(tmp_path / "b.tif").ground, source.ground[:, 5:13, 7:16], rtol=1e-10
    )


def test_nodata_that_a_geotiffs_mask_would_hide_is_warned_of(tmp_path):
    path, _ = write_source(tmp_path, "grid", True, True)
    with rasterio.open(path, "r+") as file:
        file.write(np.full((1, 2), FILL, "i2"), 2, window=Window(1, 0, 2, 1))
    with pytest.warns(dbs.DbsWarning, match="2 pixels inside the mask are nodata"):
        dbs.write_scene(dbs.open_scene(path), tmp_path / "b.tif")


def test_envi_says_that_it_drops_the_heights_of_control_points(tmp_path):
    high = [GroundControlPoint(p.row, p.col, p.x, p.y, 300) for p in PROFILES["points"]["gcps"]]
    rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", 4, 4, 2, "EPSG:4326", dtype="uint8", gcps=high
    ).close()
    with pytest.warns(dbs.DbsWarning, match="heights"):
        dbs.write_scene(dbs.open_scene(tmp_path / "a.tif"), tmp_path / "b.bsq")


def test_a_swath_may_have_a_time_of_one_step(tmp_path):
    path, source = write_source(tmp_path, "swath", False, False)
    xr.open_zarr(path).reset_coords().drop_encoding().expand_dims("time").to_netcdf(
        tmp_path / "b.nc"
    )
    assert np.array_equal(dbs.open_scene(tmp_path / "b.nc")["latitude"], source.ground[1])
