"""What headers, tags and products' own files say, and where `dbs info` says it came from."""

import ctypes
import json
import math
import re
import zipfile

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
import zarr
from affine import Affine

import dbs
from tests.support import braced, grid_of, make_cube, pixels, shared_data, write_envi, write_geotiff

CUBE = make_cube(bands=5)
NM = [450, 550, 650, 750, 850]
LISTED = f"wavelength units = nm\nwavelength = {braced(NM)}\n"


def enmap(folder, level):
    bands = "".join(
        f'<bandID number="{n}"><wavelengthCenterOfBand>{nm}</wavelengthCenterOfBand>'
        f"<GainOfBand>{n}</GainOfBand><OffsetOfBand>0.5</OffsetOfBand></bandID>"
        for n, nm in enumerate(NM, 1)
    )
    (folder / "E-METADATA.XML").write_text(
        f"<level_X><base><level>{level}</level></base><specific><backgroundValue>0"
        "</backgroundValue><numberOfVNIRBands>2</numberOfVNIRBands><bandCharacterisation>"
        f"{bands}</bandCharacterisation></specific></level_X>"
    )
    return folder / "E-METADATA.XML"


@pytest.mark.parametrize(
    ("level", "dtype", "fill"), [("L1C", "uint16", 0), ("L2A", "int16", -32768)]
)
def test_enmap_by_image_metadata_or_folder(run, tmp_path, level, dtype, fill):
    image = write_geotiff(tmp_path / "E-SPECTRAL_IMAGE.TIF", CUBE.astype(dtype))
    write_geotiff(tmp_path / "E-QL_PIXELMASK.TIF", CUBE)
    write_geotiff(tmp_path / "E-SPECTRAL_IMAGE_mine.tif", CUBE[:9])
    for path in (image, enmap(tmp_path, level), tmp_path):
        info = run("info", path, "--json").json()
        assert (info["height"], info["wavelengths_nm"], info["nodata"]) == (30, NM, fill)
        assert set(info["provenance"].values()) == {"E-METADATA.XML"}


def test_enmap_detectors_alone_and_joined(tmp_path):
    values, metadata = CUBE.astype("uint16"), enmap(tmp_path, "L1B")
    write_geotiff(tmp_path / "E-SPECTRAL_IMAGE_VNIR.TIF", values[:, :, :2])
    swir = write_geotiff(tmp_path / "E-SPECTRAL_IMAGE_SWIR.TIF", values[:, :, 2:])
    assert dbs.open_scene(swir)["scale"].values.tolist() == [3, 4, 5]
    with pytest.warns(dbs.DbsWarning, match="joined"):
        scene = dbs.open_scene(metadata)
    assert np.array_equal(pixels(scene), values)
    assert (scene["wavelength"].values.tolist(), scene.rio.nodata) == (NM, 0)


@pytest.mark.parametrize(
    ("name", "values"), [("_SWIR_cut", CUBE[:, :, :2].astype("u2")), ("_float", CUBE / 1e4)]
)
def test_enmap_metadata_does_not_apply_to_a_derivative(run, tmp_path, name, values):
    metadata, path = enmap(tmp_path, "L1B"), tmp_path / f"E-SPECTRAL_IMAGE{name}.tif"
    outcome = run("info", write_geotiff(path, values), "--json")
    assert set(outcome.json()["provenance"].values()) == {None}
    assert "was ignored" in outcome.err
    if name == "_float":
        assert f"--wavelengths {metadata}" in outcome.err
        assert run("info", path, "--wavelengths", metadata, "--json").json()["wavelengths_nm"] == NM


def test_enmap_with_dlrs_own_metadata(run, tmp_path):
    archive = shared_data("formats/enmap_products/enmap_L1B_gtif_qualification.zip")
    zipfile.ZipFile(archive).extractall(tmp_path)
    for detector, count in (("VNIR", 88), ("SWIR", 130)):
        (path,) = tmp_path.rglob(f"*IMAGE_{detector}.TIF")
        write_geotiff(path, np.ones((4, 4, count), "uint16"))
    info = run("info", tmp_path, "--json").json()
    assert (info["band_count"], info["wavelengths_nm"][0], info["nodata"]) == (218, 423.03, 0)


def test_desis(tmp_path):
    bands = "".join(
        f"<band><bandNumber>{n}</bandNumber><wavelengthCenterOfBand>{NM[n - 1]}"
        "</wavelengthCenterOfBand><wavelengthWidthOfBand>3.5</wavelengthWidthOfBand>"
        f"<gainOfBand>{n}</gainOfBand><offsetOfBand>2</offsetOfBand></band>"
        for n in (5, 4, 3, 2, 1)
    )
    text = f"<hsi_doc><bandCharacterisation>{bands}</bandCharacterisation></hsi_doc>"
    (tmp_path / "D-METADATA.xml").write_text(text)
    write_geotiff(tmp_path / "D-SPECTRAL_IMAGE.tif", CUBE)
    scene = dbs.open_scene(tmp_path)
    found = [scene[name].values.tolist() for name in ("wavelength", "fwhm", "scale", "offset")]
    assert found == [NM, [3.5] * 5, [1, 2, 3, 4, 5], [2] * 5]


def test_aviris_classic_gains_are_for_the_radiance_alone(run, tmp_path):
    gains = tmp_path / "f180820t01p00r09rdn_e.gain"
    gains.write_text("200.0 2\n100.0 1\n200.0 3\n400.0 4\n400.0 5\n")
    scene = dbs.open_scene(write_envi(tmp_path / f"{gains.stem}_sc01_ort_img", CUBE))
    assert (1 / scene["scale"].values).tolist() == [100, 200, 200, 400, 400]
    assert scene.rio.nodata == -50
    other = dbs.open_scene(write_envi(tmp_path / f"{gains.stem}_corr_img", CUBE))
    assert ("scale" in other.coords, other.rio.nodata) == (False, None)
    gains.write_text("100 1\n1oo 2\n")
    assert "Line 2" in run("info", tmp_path / f"{gains.stem}_sc01_ort_img").refusal()


def test_crism_fill(tmp_path):
    np.moveaxis(CUBE, 2, 0).astype("<f4").tofile(tmp_path / "a.img")
    (tmp_path / "a.lbl").write_text(
        "PDS_VERSION_ID = PDS3\nINSTRUMENT_ID = CRISM\nRECORD_TYPE = FIXED_LENGTH\n"
        'RECORD_BYTES = 104\n^IMAGE = "a.img"\nOBJECT = IMAGE\nLINES = 30\nLINE_SAMPLES = 26\n'
        "BANDS = 5\nSAMPLE_TYPE = PC_REAL\nSAMPLE_BITS = 32\n"
        "BAND_STORAGE_TYPE = BAND_SEQUENTIAL\nEND_OBJECT = IMAGE\nEND\n"
    )
    for path in (tmp_path / "a.lbl", tmp_path / "a.img", tmp_path):
        scene = dbs.open_scene(path)
        assert np.array_equal(pixels(scene), CUBE)
        assert scene.rio.nodata == 65535


def test_stac_bands_inherit_from_their_asset_and_item(run, tmp_path):
    bands = [{"eo:center_wavelength": nm / 1000} for nm in NM]
    bands[1]["raster:scale"] = 3
    assets = {
        "data": {"href": "a.tif", "bands": bands, "raster:scale": 2, "nodata": -7},
        "mask": {"href": "m.tif", "raster:offset": 9, "nodata": 0},
    }
    item = {"properties": {"eo:full_width_half_max": 0.01}, "assets": assets}
    (tmp_path / "a.json").write_text(json.dumps(item))
    for path in (write_geotiff(tmp_path / "a.tif", CUBE), tmp_path / "a.json"):
        info = run("info", path, "--json").json()
        found = [info[key] for key in ("wavelengths_nm", "fwhm_nm", "scale", "offset", "nodata")]
        assert found == [NM, [10] * 5, [2, 3, 2, 2, 2], 0, -7]


def test_a_stac_item_with_two_cubes_asks_which(run, tmp_path):
    assets = {name: {"href": f"{name}.tif", "raster:scale": n} for n, name in enumerate("ab", 2)}
    (item := tmp_path / "item.json").write_text(json.dumps({"assets": assets}))
    write_geotiff(tmp_path / "b.tif", CUBE)
    assert "--variable: a, b" in run("info", item).refusal()
    assert run("info", item, "--variable", "b", "--json").json()["scale"] == 3
    assert "same folder" in run("info", item, "--variable", "a").refusal()


def test_a_geotiff_that_gdal_made_of_netcdf(tmp_path):
    centres = ("wavelength", np.array(NM) / 1000, {"units": "um"})
    cube = xr.DataArray(np.moveaxis(CUBE, 2, 0), {"wavelength": centres}, ("wavelength", "y", "x"))
    cube.to_netcdf(tmp_path / "a.nc", engine="scipy")
    rasterio.shutil.copy(tmp_path / "a.nc", tmp_path / "a.tif")
    assert dbs.open_scene(tmp_path / "a.tif")["wavelength"].values.tolist() == NM


@pytest.mark.parametrize("tag", [{"good_band": "false"}, {"good_wavelength": "0"}], ids=str)
def test_gdals_flags(tmp_path, tag):
    with rasterio.open(write_geotiff(tmp_path / "a.tif", CUBE), "r+") as dataset:
        dataset.update_tags(2, **tag)
    assert dbs.open_scene(tmp_path / "a.tif")["good"].values.tolist() == [1, 0, 1, 1, 1]


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({"reflectance gain": 2, "reflectance offset": 3}, (2, 3)),
        ({"gain": 2, "offset": 3, "factor": 100}, (0.02, 0.03)),
        ({"gain": 1, "reflectance gain": 2, "factor": 100}, (0.02, 0)),
        ({"gain": 0.01, "factor": 100}, (0.01, 0)),
        ({"gain": 5, "reflectance gain": 2, "reflectance offset": 3}, (5, 0)),
    ],
    ids=str,
)
def test_envi_gains(run, tmp_path, stated, expected):
    extra = "\n".join(
        f"reflectance scale factor = {v}"
        if key == "factor"
        else f"data {key} values = {braced([v] * 5)}"
        for key, v in stated.items()
    )
    info = run("info", write_envi(tmp_path / "a", CUBE, extra=extra), "--json").json()
    assert (info["scale"], info["offset"]) == pytest.approx(expected)


@pytest.mark.parametrize("height", [4, 7])
def test_a_rotated_grid_turns_about_its_tie_pixel(run, tmp_path, height):
    extra = f"map info = {{UTM, 11.5, 6, 5e5, 4e6, 4, {height}, 33, North, WGS-84, rotation=30}}"
    scene = dbs.open_scene(write_envi(tmp_path / "a.img", CUBE, extra=extra))
    t, (cos, sin) = grid_of(scene).transform, (math.sqrt(3) / 2, 0.5)
    assert (t.a, t.d, t.b, t.e) == pytest.approx((4 * cos, 4 * sin, height * sin, -height * cos))
    assert t * (10.5, 5) == pytest.approx((5e5, 4e6), abs=1e-6)

    header = tmp_path / "b.hdr"
    outcome = run("select", tmp_path / "a.img", "-k", 2, "--method", "uniform", "-o", header)
    assert ("GDAL misplaces" in outcome.err) == (height != 4)
    assert grid_of(dbs.open_scene(header)).transform == t
    header.write_text(re.sub("geotransform.*\n", "", header.read_text()))
    assert grid_of(dbs.open_scene(header)).transform.almost_equals(t, 1e-6)


def test_an_exact_transform_beside_gdals_map_info_is_kept(tmp_path):
    extra = "map info = {UTM, 1, 1, 5e5, 4e6, 4, 7, 33, North, WGS-84, rotation=30}\n"
    with rasterio.open(write_envi(tmp_path / "a.img", CUBE, extra=extra)) as dataset:
        terms = dataset.transform.to_gdal()
    path = write_envi(tmp_path / "a.img", CUBE, extra=f"{extra}geotransform = {braced(terms)}")
    assert grid_of(dbs.open_scene(path)).transform == Affine.from_gdal(*terms)


def test_a_spectral_library(tmp_path):
    spectra, names = CUBE[:, 0].astype("f4"), [f"rock {n}" for n in range(30)]
    extra = f"file type = ENVI Spectral Library\nspectra names = {braced(names)}\n{LISTED}"
    scene = dbs.open_scene(write_envi(tmp_path / "a.sli", spectra[:, :, None], extra=extra))
    assert np.array_equal(pixels(scene), spectra[:, None])
    assert (scene["wavelength"].values.tolist(), scene.attrs["spectra_names"]) == (NM, names)
    reduced = dbs.select_bands(scene, 2, method="max-info").apply(scene)
    assert reduced.shape == (2, 30, 1)


def test_info_says_where_things_came_from_and_outputs_do_not(run, tmp_path):
    extra = f"{LISTED}data ignore value = -1\nreflectance scale factor = 100"
    path, listed = write_envi(tmp_path / "source.img", CUBE, extra=extra), tmp_path / "nm.txt"
    assert run("info", path).out.count("(from source.hdr)") == 3
    listed.write_text("wavelength (nm)\n" + "\n".join(map(str, NM)))
    info = run("info", path, "--wavelengths", listed, "--nodata", 0, "--json").json()
    assert list(info["provenance"].values()) == ["--wavelengths nm.txt", "source.hdr", "--nodata"]
    dbs.write_scene(dbs.open_scene(path), tmp_path / "out.zarr")
    stored = [file.read_bytes() for file in (tmp_path / "out.zarr").rglob("*") if file.is_file()]
    assert b"source.hdr" not in b"".join(stored)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("band,nm\n1,450\n2,55O\n3,650\n4,750\n5,850", "'55O' on line 3"),
        ("# list\n450 550 n/a 750 850", "'n/a' on line 2"),
        ("450\n550\n\n-650\n750\n850", "'-650' on line 4"),
        ("450\n550\n0.65\n750\n850", "'0.65' on line 3"),
        ("45O\n550\n650\n750\n850", "Line 1, '45O'"),
        ("450\n550\n#N/A\n750\n850", "Line 3"),
        ("ENVI\nwavelength = {450, 550,\n65O, 750, 850}", "'65O' on line 3"),
    ],
)
def test_a_bad_wavelength_is_named_by_line_and_text(run, tmp_path, text, cause):
    (tmp_path / "nm.txt").write_text(text)
    path = write_geotiff(tmp_path / "a.tif", CUBE)
    assert cause in run("info", path, "--wavelengths", tmp_path / "nm.txt").refusal()


@pytest.mark.parametrize("is_zipped", [False, True])
def test_a_given_nodata_leaves_the_stored_values_as_they_are(tmp_path, is_zipped):
    attributes = {"_FillValue": np.int16(-1), "valid_max": np.int16(4000)}
    xr.Dataset({"a": (("y", "x", "band"), CUBE, attributes)}).to_netcdf(path := tmp_path / "a.nc")
    if is_zipped:
        with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
            archive.write(tmp_path / "a.nc", "a.nc")
    assert np.array_equal(pixels(dbs.open_scene(path)), np.where(CUBE > 4000, -1, CUBE))
    assert np.array_equal(pixels(dbs.open_scene(path, nodata=0)), CUBE)


def test_hyperion_is_scaled_by_its_spectrometers(tmp_path):
    name = "EO1H0380342012191110KF"
    for at, number in enumerate(range(69, 73)):
        write_geotiff(tmp_path / f"{name}_B{number:03}_L1T.TIF", CUBE[:, :, [at]])
    (tmp_path / f"{name}_MTL_L1T.TXT").write_text(
        "SCALING_FACTOR_VNIR = 40\nSCALING_FACTOR_SWIR = 80\n"
    )
    assert (1 / dbs.open_scene(tmp_path)["scale"].values).tolist() == [40, 40, 80, 80]


def test_stac_null_states_no_nodata(tmp_path):
    write_geotiff(tmp_path / "a.tif", CUBE, nodata=-7)
    asset = {
        "href": "a.tif",
        "bands": [{"eo:center_wavelength": nm / 1000} for nm in NM],
        "nodata": "null",
    }
    (tmp_path / "a.json").write_text(
        json.dumps({"stac_version": "1.1.0", "assets": {"image": asset}})
    )
    assert dbs.open_scene(tmp_path / "a.json").rio.nodata == -7


def test_enpt_ends_its_image_in_geotiff(tmp_path):
    enmap(tmp_path, "L2A")
    write_geotiff(tmp_path / "E-SPECTRAL_IMAGE.GEOTIFF", CUBE)
    assert dbs.open_scene(tmp_path / "E-METADATA.XML")["wavelength"].values.tolist() == NM


def test_an_hdf5_fill_may_be_undefined(tmp_path):
    undefined = h5py.h5p.create(h5py.h5p.DATASET_CREATE)  # h5py has no call for it.
    handles = map(ctypes.c_int64, (undefined.id, h5py.h5t.NATIVE_FLOAT.id))
    ctypes.CDLL(h5py.h5p.__file__).H5Pset_fill_value(*handles, None)
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.create_dataset("a", data=CUBE.astype("f4"), dcpl=undefined)
    assert np.array_equal(pixels(dbs.open_scene(tmp_path / "a.nc")), CUBE)


@pytest.mark.parametrize("asset", ["{}", "{}/data"])
def test_geozarr_states_a_levels_grid_in_its_layout(tmp_path, asset):
    layout = [
        {"asset": asset.format(n), "spatial:transform": [10 * n, 0, 5e5, 0, -10 * n, 5e6]}
        for n in (1, 2)
    ]
    attributes = {"multiscales": {"layout": layout}, "proj:code": "EPSG:32633"}
    root = zarr.open_group(tmp_path / "a.zarr", mode="w", attributes=attributes)
    for n in (1, 2):
        root.create_array(f"{n}/data", data=CUBE[::n, ::n], dimension_names=("y", "x", "band"))
    for variable, side in ((None, 10), ("2/data", 20)):
        grid = grid_of(dbs.open_scene(tmp_path / "a.zarr", variable=variable))
        assert (grid.crs, grid.transform) == ("EPSG:32633", Affine(side, 0, 5e5, 0, -side, 5e6))


@pytest.mark.parametrize("gains", ["{0.1}", "{0, 0.1, 0.1, 0.1, 0.1}"])
def test_faulty_reflectance_gains_are_ignored(tmp_path, gains):
    path = write_envi(tmp_path / "a.img", CUBE, extra=f"data reflectance gain values = {gains}\n")
    with pytest.warns(dbs.DbsWarning, match="was ignored"):
        assert "scale_factor" not in dbs.open_scene(path).attrs


@pytest.mark.parametrize(
    ("name", "given"), [("a.spc", "a.hdr"), ("a.msk", "a.hdr"), ("a.csv", "a.csv")]
)
def test_raw_values_may_have_any_ending(tmp_path, name, given):
    write_envi(tmp_path / name, CUBE.astype("f4"))
    assert np.array_equal(pixels(dbs.open_scene(tmp_path / given)), CUBE)


def test_a_comment_may_look_like_a_spreadsheets_error(tmp_path):
    (tmp_path / "w.txt").write_text("nm\n450\n550\n#TODO! check\n650\n750\n850\n")
    scene = dbs.open_scene(write_geotiff(tmp_path / "a.tif", CUBE), wavelengths=tmp_path / "w.txt")
    assert scene["wavelength"].values.tolist() == NM
