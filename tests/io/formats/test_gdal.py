import json
import warnings

import numpy as np
import pytest
import rasterio
import rasterio.shutil

import dbs
from tests.support import make_cube, pixels, write_envi, write_geotiff


@pytest.fixture
def small(tmp_path):
    return write_geotiff(tmp_path / "X-SPECTRAL_IMAGE.TIF", make_cube(bands=2))


def column(path, name):
    scene = dbs.open_scene(path)
    return scene[name].values.tolist() if name in scene.coords else None


@pytest.mark.parametrize(
    "profile",
    [
        {},
        {"interleave": "band"},
        {"tiled": True, "blockxsize": 16, "blockysize": 16},
        {"compress": "lzw", "predictor": 2},
        {"bigtiff": "yes", "endianness": "big"},
        {"driver": "COG"},
        {"driver": "HFA"},
        {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True, "nodata": -1},
    ],
    ids=str,
)
def test_every_layout_reads_exactly(tmp_path, cube, profile):
    cube[:16, :16] = -1
    scene = dbs.open_scene(write_geotiff(tmp_path / "a", cube, **profile), tile=11)
    assert np.array_equal(pixels(scene), cube)
    selection = dbs.select_bands(scene, 3, method="uniform", screen=False)
    assert np.array_equal(pixels(selection.apply(scene)), cube[:, :, selection.indices])


@pytest.mark.parametrize(
    ("domain", "first", "second"),
    [
        (
            None,
            {"Wavelength": 0.4554, "FWHM": 0.01, "wavelength_units": "um"},
            {"Wavelength": 2, "FWHM": 0.02},
        ),
        (None, {"wavelength": "455.4 nm", "fwhm": 10}, {"wavelength": "2000 nm", "fwhm": 20}),
        (
            "ENVI",
            {"wavelength": 455.4, "fwhm": 10, "wavelength units": "n"},
            {"wavelength": 2000, "fwhm": 20, "wavelength units": "m"},
        ),
        (
            None,
            {"wavelength": 455.4, "fwhm": 10, "wavelength_units": "nm"},
            {"wavelength": 2, "fwhm": 0.02, "wavelength_units": "um"},
        ),
        (
            "IMAGERY",
            {"CENTRAL_WAVELENGTH_UM": 0.4554, "FWHM_UM": 0.01},
            {"CENTRAL_WAVELENGTH_UM": 2, "FWHM_UM": 0.02},
        ),
    ],
)
def test_band_tags(small, domain, first, second):
    with rasterio.open(small, "r+") as dataset:
        dataset.update_tags(1, ns=domain, **first)
        dataset.update_tags(2, ns=domain, **second, bbl="0.0")
    assert (column(small, "wavelength"), column(small, "fwhm")) == ([455.4, 2000], [10, 20])
    assert column(small, "good") == (None if domain == "IMAGERY" else [True, False])


def test_exact_tags_win_over_imagery_values_rounded_from_them(tmp_path):
    extra = "wavelength units = Nanometers\nwavelength = {455.44, 2000.12}\n"
    rasterio.shutil.copy(
        write_envi(tmp_path / "a.img", make_cube(bands=2), extra=extra), tmp_path / "b.tif"
    )
    assert column(tmp_path / "b.tif", "wavelength") == [455.44, 2000.12]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["band 1 (0.4554 Micrometers)", "band 2 (2 Micrometers)"], [455.4, 2000]),
        (["B1 30m 455.4nm", "B2 30m 2000nm"], [455.4, 2000]),
        (["Band_464", "Band_478"], [464, 478]),
        (["0.4554", "2.0"], [455.4, 2000]),
        (["Band 1", "Band 2"], None),
        (["band 401", "band 402"], None),
        (["channel_8", "channel_90"], None),
        (["20200101", "20200301"], None),
        (["red", "nir"], None),
    ],
)
def test_wavelengths_in_names(small, names, expected):
    with rasterio.open(small, "r+") as dataset:
        dataset.descriptions = names
    with warnings.catch_warnings(action="ignore", category=dbs.DbsWarning):
        assert column(small, "wavelength") == expected


ENMAP = "<l><specific><bandCharacterisation>{}</bandCharacterisation></specific></l>".format(
    "".join(
        f'<bandID number="{n}"><wavelengthCenterOfBand>{n}50</wavelengthCenterOfBand>'
        f"<FWHMOfBand>7</FWHMOfBand><GainOfBand>0.{n}</GainOfBand>"
        "<OffsetOfBand>0</OffsetOfBand></bandID>"
        for n in (5, 4)
    )
)
STAC_1_0 = {
    "eo:bands": [{"center_wavelength": um, "full_width_half_max": 0.007} for um in (0.45, 0.55)],
    "raster:bands": [{"scale": scale, "nodata": -32768} for scale in (0.4, 0.5)],
}
STAC_1_1 = {
    "bands": [
        {
            "eo:center_wavelength": um,
            "eo:full_width_half_max": 0.007,
            "raster:scale": s,
            "nodata": -32768,
        }
        for um, s in ((0.45, 0.4), (0.55, 0.5))
    ]
}
HEADER = (
    "ENVI\nfile type = TIFF\nbands = 2\nwavelength = {450, 550}\nwavelength units = nm\n"
    "fwhm = {7, 7}\ndata gain values = {0.4, 0.5}\ndata ignore value = -32768"
)


def item(asset):
    return json.dumps({"assets": {"image": {"href": "./X-SPECTRAL_IMAGE.TIF"} | asset}})


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("X-METADATA.XML", ENMAP),
        ("X-SPECTRAL_IMAGE.hdr", HEADER),
        ("X-SPECTRAL_IMAGE.json", item(STAC_1_0)),
        ("X-SPECTRAL_IMAGE.stac.json", item(STAC_1_1)),
    ],
    ids=["enmap", "header", "stac 1.0", "stac 1.1"],
)
def test_sidecars(small, name, text):
    small.with_name(name).write_text(text)
    found = [column(small, name) for name in ("wavelength", "fwhm", "scale")]
    assert found == [[450, 550], [7, 7], [0.4, 0.5]]
    assert dbs.open_scene(small).rio.nodata == -32768


def test_a_sidecar_of_another_scene_is_ignored_aloud(small):
    small.with_suffix(".hdr").write_text(HEADER.replace("bands = 2", "bands = 3"))
    with pytest.warns(dbs.DbsWarning, match="3 bands"):
        assert column(small, "wavelength") is None


def test_an_internal_mask_counts(tmp_path, cube):
    path, valid = write_geotiff(tmp_path / "a.tif", cube), cube[:, :, 0] > np.median(cube[:, :, 0])
    with rasterio.open(path, "r+") as dataset:
        dataset.write_mask(valid)
    assert np.array_equal(dbs.open_scene(path)["valid"], valid)


@pytest.mark.parametrize(
    "profile", [{}, {"compress": "deflate"}, {"bigtiff": "yes"}, {"driver": "COG"}], ids=str
)
@pytest.mark.parametrize("kept", [0.001, 0.5, 0.995])
def test_a_truncated_tiff_is_refused_with_both_sizes(run, tmp_path, cube, profile, kept):
    path = write_geotiff(tmp_path / "a.tif", cube, nm=range(400, 424), **profile)
    size = int(path.stat().st_size * kept)
    path.write_bytes(path.read_bytes()[:size])
    assert f"bytes, and it has {size};" in run("info", path).refusal()


@pytest.mark.parametrize("write", [write_geotiff, write_envi])
def test_a_vrt_is_read_and_its_parts_are_checked(run, tmp_path, cube, write):
    part, vrt = write(tmp_path / "part.img", cube), tmp_path / "a.vrt"
    rasterio.shutil.copy(part, vrt, "VRT")
    assert np.array_equal(pixels(dbs.open_scene(vrt)), cube)
    part.write_bytes(part.read_bytes()[:-100])
    assert "cut short" in run("info", vrt).refusal()


@pytest.mark.parametrize(
    ("content", "cause"), [(b"", "empty"), (b"hello", "no format"), (None, "no format")]
)
def test_other_files_are_refused(run, tmp_path, content, cause):
    (tmp_path / "a").mkdir() if content is None else (tmp_path / "a").write_bytes(content)
    assert cause in run("info", tmp_path / "a").refusal()


def test_an_isis_cubes_wavelengths_need_no_unit(tmp_path):
    groups = {
        "Dimensions": "Samples = 2\nLines = 2\nBands = 3",
        "Pixels": "Type = UnsignedByte\nByteOrder = Lsb",
        "BandBin": "Center = (0.5, 0.75, 1)\nWidth = (0.01, 0.01, 0.02)",
    }
    size, pixels, bins = (f"Group = {name}\n{keys}\nEnd_Group\n" for name, keys in groups.items())
    core = f"Object = Core\nStartByte = 1025\nFormat = BandSequential\n{size}{pixels}End_Object\n"
    label = f"Object = IsisCube\n{core}{bins}End_Object\nEnd\n"
    (tmp_path / "a.cub").write_bytes(label.encode().ljust(1024, b"\0") + bytes(range(3, 15)))
    with pytest.warns(dbs.DbsWarning, match="micrometres"):
        scene = dbs.open_scene(tmp_path / "a.cub")
    assert scene["wavelength"].values.tolist() == [500, 750, 1000]
    assert scene["fwhm"].values.tolist() == [10, 10, 20]
