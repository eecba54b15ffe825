"""Vendor layouts, in files made from their descriptions."""

import zipfile

import h5py
import numpy as np
import pytest
import xarray as xr
from affine import Affine
from rasterio.crs import CRS

import dbs
from dbs.scene.grid import Grid
from tests.support import grid_of, pixels, wavelengths

NM = wavelengths(24).astype("float32")
UTM = Grid(CRS.from_epsg(32611), Affine(30, 0, 257_000, 0, -30, 4_112_000))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "product"


def write_groups(path, groups):
    xr.DataTree.from_dict(groups).to_netcdf(path, engine="h5netcdf")


def test_emit_is_placed_through_its_lookup_table(path, cube, random):
    y, x = random.integers(1, 31, (40, 50)), random.integers(1, 27, (40, 50))
    y[:20, :20] = x[:20, :20] = 0
    swath = xr.Variable(
        ("downtrack", "crosstrack", "bands"), cube.astype("f4"), encoding={"_FillValue": -9999}
    )
    attributes = {"geotransform": UTM.transform.to_gdal(), "spatial_ref": UTM.crs.to_wkt()}
    spectral = {
        "wavelengths": ("bands", NM, {"units": "nm"}),
        "good_wavelengths": ("bands", np.arange(24) % 2),
    }
    groups = {
        "/": xr.Dataset({"reflectance": swath}, attrs=attributes),
        "location": xr.Dataset(
            {"glt_y": (("ortho_y", "ortho_x"), y), "glt_x": (("ortho_y", "ortho_x"), x)}
        ),
        "sensor_band_parameters": xr.Dataset(spectral),
    }
    write_groups(path, groups)
    scene = dbs.open_scene(path, tile=16)
    assert np.array_equal(pixels(scene), np.where(y[:, :, None] > 0, cube[y - 1, x - 1], -9999))
    assert (grid_of(scene), scene.rio.nodata, int(scene["good"].sum())) == (UTM, -9999, 12)
    assert np.array_equal(scene["wavelength"], wavelengths(24))


def test_aviris_netcdf(path, cube):
    terms = " ".join(map(str, UTM.transform.to_gdal()))
    root = xr.Dataset(
        {"transverse_mercator": ((), 0, {"crs_wkt": UTM.crs.to_wkt(), "GeoTransform": terms})},
        {"easting": 257_015 + 30.0 * np.arange(26), "northing": 4_111_985 - 30.0 * np.arange(30)},
    )
    values = (
        ("wavelength", "northing", "easting"),
        np.moveaxis(cube, 2, 0),
        {"grid_mapping": "transverse_mercator"},
    )
    group = xr.Dataset(
        {"reflectance": values, "fwhm": ("wavelength", NM * 0 + 6)},
        {"wavelength": ("wavelength", NM, {"units": "nm"})},
    )
    write_groups(path, {"/": root, "reflectance": group})
    scene = dbs.open_scene(path)
    assert np.array_equal(pixels(scene), cube)
    assert (grid_of(scene), scene["wavelength"][0], scene["fwhm"][0]) == (UTM, 420.5, 6)


def test_neon(path, cube):
    with h5py.File(path, "w") as file:
        group = file.create_group("SITE/Reflectance")
        group["Reflectance_Data"] = cube
        group["Reflectance_Data"].attrs.update(Scale_Factor=[10000.0], Data_Ignore_Value=[-9999.0])
        group["Metadata/Spectral_Data/Wavelength"] = NM
        group["Metadata/Coordinate_System/EPSG Code"] = b"32611"
        group["Metadata/Coordinate_System/Map_Info"] = (
            b"UTM, 1, 1, 257000, 4112000, 30, 30, 11, North, WGS-84, units=Meters, 0"
        )
    scene = dbs.open_scene(path)
    assert np.array_equal(pixels(scene), cube)
    assert (grid_of(scene), scene.rio.nodata, scene.attrs["scale_factor"]) == (UTM, -9999, 1e-4)
    with h5py.File(path, "r+") as file:
        ranges = {
            "Band_Window_1_Nanometers": [1340, 1445],
            "Band_Window_2_Nanometers": [1790, 1955],
        }
        file["SITE/Reflectance"].attrs.update(ranges)
    assert np.flatnonzero(~dbs.open_scene(path)["good"].values).tolist() == [11, 16, 17]


def test_an_aviris_swath_is_placed_through_its_lookup_table(path, cube, random):
    y, x = random.integers(1, 31, (40, 50)), random.integers(1, 27, (40, 50))
    sign = random.choice([-1, 0, 1], y.shape)  # Negative entries fill gaps from a neighbour.
    lines, samples = y * sign, x * sign
    lines[0], samples[0], sign[0] = -9999, -9999, 0
    terms = " ".join(map(str, UTM.transform.to_gdal()))
    mapping = ((), 0, {"spatial_ref": UTM.crs.to_wkt(), "GeoTransform": terms})
    swath = (
        ("wavelength", "lines", "samples"),
        cube.transpose(2, 0, 1).astype("f4"),
        {},
        {"_FillValue": -9999},
    )
    on_map = ("northing", "easting")
    groups = {
        "/": xr.Dataset({"transverse_mercator": mapping}),
        "radiance": xr.Dataset(
            {"radiance": swath}, {"wavelength": ("wavelength", NM, {"units": "nm"})}
        ),
        "geolocation_lookup_table": xr.Dataset(
            {"line": (on_map, lines), "sample": (on_map, samples)}
        ),
    }
    write_groups(path, groups)
    scene = dbs.open_scene(path, tile=16)
    assert np.array_equal(pixels(scene), np.where(sign[:, :, None], cube[y - 1, x - 1], -9999))
    assert (grid_of(scene), scene.rio.nodata, scene["wavelength"][0]) == (UTM, -9999, 420.5)


def test_pace_whole_and_by_arm(path, cube):
    arms = {"blue": slice(10), "red": slice(10, 21), "SWIR": slice(21, None)}
    values = cube.transpose(2, 0, 1).astype("f4")
    cubes = {
        f"{kind}_{arm}": (
            (f"{arm}_bands", "scans", "pixels"),
            values[part],
            {},
            {"_FillValue": -32767},
        )
        for arm, part in arms.items()
        for kind in ("rhot", "qual")
    }
    centres = {f"{arm}_wavelength": (f"{arm}_bands", NM[part]) for arm, part in arms.items()}
    write_groups(
        path, {"observation_data": xr.Dataset(cubes), "sensor_band_parameters": xr.Dataset(centres)}
    )
    for name, part in ((None, slice(None)), ("rhot_red", arms["red"])):
        scene = dbs.open_scene(path, variable=name)
        assert np.array_equal(scene, values[part])
        assert np.array_equal(scene["wavelength"], wavelengths(24)[part])
        assert scene.rio.nodata == -32767
    assert dbs.open_scene(path, variable="qual_blue").shape == (10, 30, 26)


def test_prisma_level_1_whole_and_by_detector(path, cube):
    detectors = {"Vnir": (slice(10), 100), "Swir": (slice(10, None), 50)}
    with h5py.File(path, "w") as file:
        for name, (part, divisor) in detectors.items():
            for swath, shift in (("HCO", 0), ("HRC", 1)):
                where = f"HDFEOS/SWATHS/PRS_L1_{swath}/Data Fields/{name.upper()}_Cube"
                file[where] = cube[:, :, part].transpose(0, 2, 1) + shift
            file.attrs.update({f"List_Cw_{name}": NM[part], f"List_Fwhm_{name}": NM[part] / 99})
            file.attrs.update({f"ScaleFactor_{name}": divisor, f"Offset_{name}": 2.0})
    scene = dbs.open_scene(path)
    assert np.array_equal(pixels(scene), cube)
    assert scene["scale"].values.tolist() == [0.01] * 10 + [0.02] * 14
    assert set(scene["offset"].values) == {-2}
    for name, shift in (("SWIR_Cube", 0), (where, 1)):
        scene = dbs.open_scene(path, variable=name)
        assert np.array_equal(pixels(scene), cube[:, :, 10:] + shift)
        assert np.array_equal(scene["wavelength"], wavelengths(24)[10:])


@pytest.mark.parametrize("inset", [0, 15], ids=["edges", "centres"])
def test_prisma(path, cube, inset):
    centres = np.r_[0, NM[8::-1], NM[:9:-1]]
    with h5py.File(path, "w") as file:
        group = file.create_group("HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields")
        for name, part, high in (("Vnir", slice(10), 1.0), ("Swir", slice(10, None), 0.6)):
            group[f"{name.upper()}_Cube"] = cube[:, :, part].transpose(0, 2, 1).astype("u2")
            file.attrs.update(
                {f"List_Cw_{name}": centres[part], f"List_Fwhm_{name}": centres[part] / 99}
            )
            file.attrs.update({f"L2Scale{name}Min": 0.1, f"L2Scale{name}Max": high})
        file.attrs.update(
            Epsg_Code=32611,
            Product_ULcorner_easting=257_000 + inset,
            Product_ULcorner_northing=4_112_000 - inset,
            Product_LRcorner_easting=257_000 + 26 * 30 - inset,
            Product_LRcorner_northing=4_112_000 - 30 * 30 + inset,
        )
    scene = dbs.open_scene(path)
    assert np.array_equal(pixels(scene), cube)
    assert (grid_of(scene), scene.rio.nodata) == (UTM, 0)
    assert (scene["scale"] * 65535 + scene["offset"]).values == pytest.approx([1] * 10 + [0.6] * 14)
    selection = dbs.select_bands(scene, 2, method="uniform")
    assert (selection.bands, selection.excluded[0]["band"]) == ([7, 19], 1)
    assert np.array_equal(pixels(selection.apply(scene)), cube[:, :, [6, 18]])


@pytest.mark.parametrize(("kind", "grid"), [("GRIDS", UTM), ("SWATHS", Grid())])
def test_tanager(path, cube, kind, grid):
    with h5py.File(path, "w") as file:
        group = file.create_group(f"HDFEOS/{kind}/HYP")
        group.attrs["epsg_code"] = 32611
        for name in ("surface_reflectance_uncertainty", "surface_reflectance"):
            stored = group.create_dataset(f"Data Fields/{name}", data=np.moveaxis(cube, 2, 0))
        stored.attrs.update(
            wavelengths=NM, wavelengths_units="nm", fwhm=NM / 99, good_wavelengths=NM > 500
        )
        file["HDFEOS INFORMATION/StructMetadata.0"] = (
            b"UpperLeftPointMtrs=(257000.0,4112000.0)\nLowerRightMtrs=(257780.0,4111100.0)"
        )
    scene = dbs.open_scene(path)
    assert np.array_equal(pixels(scene), cube)
    assert (grid_of(scene), scene.rio.nodata, scene["wavelength"][0]) == (grid, -9999, 420.5)
    assert scene["good"].values.tolist() == [False] + [True] * 23


@pytest.mark.parametrize("product", ["PACE L1B", "PACE L2", "PRISMA L1", "PRISMA L2C", "Tanager"])
def test_a_swath_has_its_latitudes_and_longitudes(path, cube, product):
    latitude, longitude = np.random.default_rng(0).integers(-9000, 9000, (2, 30, 26), "i2")
    prisma = f"HDFEOS/SWATHS/PRS_{product[7:]}_HCO"
    array, order, names = {
        "PACE L1B": ("observation_data/rhot_red", (2, 0, 1), "geolocation_data/l{}itude"),
        "PACE L2": ("geophysical_data/Rrs", (0, 1, 2), "navigation_data/l{}itude"),
        "PRISMA L1": (
            f"{prisma}/Data Fields/VNIR_Cube",
            (0, 2, 1),
            f"{prisma}/Geolocation Fields/L{{}}itude_VNIR",
        ),
        "PRISMA L2C": (
            f"{prisma}/Data Fields/VNIR_Cube",
            (0, 2, 1),
            f"{prisma}/Geolocation Fields/L{{}}itude",
        ),
        "Tanager": (
            "HDFEOS/SWATHS/HYP/Data Fields/toa_radiance",
            (2, 0, 1),
            "HDFEOS/SWATHS/HYP/Geolocation Fields/L{}itude",
        ),
    }[product]
    with h5py.File(path, "w") as file:
        file[array] = cube.transpose(order)
        if array.startswith("HDFEOS"):
            file["HDFEOS/SWATHS/A_PANCHROMATIC/Latitude"] = 0 * latitude
        for part, values in (("at", latitude), ("ong", longitude)):
            file[names.format(part)] = values
            file[names.format(part)].attrs.update(scale_factor=0.01, _FillValue=values[5, 5])
        file.attrs.update(
            List_Cw_Vnir=NM, List_Fwhm_Vnir=NM / 99, ScaleFactor_Vnir=1, Offset_Vnir=0
        )
        file.attrs.update(L2ScaleVnirMin=0, L2ScaleVnirMax=1)
    with zipfile.ZipFile(zipped := path.with_suffix(".zip"), "w") as archive:
        archive.write(path, "a.h5")
    for each in (path, zipped):
        scene = dbs.open_scene(each, window=(3, 2, 9, 8))
        for name, values in (("latitude", latitude), ("longitude", longitude)):
            expected = np.where(values == values[5, 5], np.nan, values / 100)[2:10, 3:12]
            np.testing.assert_allclose(scene[name], expected, rtol=1e-6)
