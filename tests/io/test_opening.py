import numpy as np
import pytest
import rioxarray
import scipy.io
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.enums import Resampling

import dbs
from dbs.io.wavelength_lists import parse_wavelengths
from tests.support import TRANSFORM, grid_of, make_cube, pixels, write_geotiff


@pytest.mark.parametrize(
    "content",
    [
        b"420.5\n1000\n2400.25\n",
        b"420.5, 1000, 2400.25",
        b"# centres\r\n0.4205 \r\n\r\n1\r\n2.40025\r\n\r\n",
        "Wavelength (µm)\n0.4205\n1\n2.40025".encode("cp1252"),
        "band\tnm\r\n1\t420,5\r\n2\t1000\r\n3\t2400,25\r\n".encode("utf-16"),
        "sep=;\nTitle;;\nBand;FWHM;Wavelength\n1;5;420,5\n2;5;1.000,0\n3;5;2.400,25\n;;".encode(
            "utf-8-sig"
        ),
        b'"name","wavelength"\n"a","420.5"\n"b","1,000.0"\n"c","2,400.25"',
        b"Wavelength\n420,5\n1000\n2400,25",
        b"0 420.5 5\n1 1000 5\n2 2400.25 5",
        b"ENVI\nwavelength = {420.5,\n1000, 2400.25}",
        b"wavelength\nB1 420.5\nB2 1000\nB3 2400.25",
        b"wl fwhm\n420.5\n1000\n2400.25",
        b"wl,fwhm\n420.5,\n1000,\n2400.25,",
        b"nm\n,420.5\n,1000\n,2400.25",
    ],
)
@pytest.mark.filterwarnings("ignore:The wavelengths have no unit")
def test_wavelength_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "list.txt").write_bytes(content)
    scene = write_geotiff(tmp_path / "a.tif", make_cube(bands=3), nm=[700, 800, 900])
    found = dbs.open_scene(scene, wavelengths=tmp_path / "list.txt")
    assert found["wavelength"].values.tolist() == [420.5, 1000, 2400.25]


@pytest.mark.parametrize(
    ("text", "wavelengths"),
    [
        ("wavelength\nB1;450\n", [450]),
        ("nm\n450|\n", [450]),
        ("450, 10\n470, 10\n", [450, 470]),
        ("nm\n,1450\n,1470\n", [1450, 1470]),
    ],
)
def test_a_wavelength_list_needs_few_rows_to_show_its_delimiter(text, wavelengths):
    assert parse_wavelengths(text, len(wavelengths), "list").wavelength.tolist() == wavelengths


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("420\n430", "lists 2 wavelengths"),
        ("420,5\n430,5\n440,5", "one number or two"),
        ("420\nabc\n440", "Line 2"),
        ("420\n0.43\n440", "one unit"),
        ("420 500\n430 510\n440 520", "which column"),
        ("band,wavelength\n3,440\n1,420\n2,430", "order"),
        ("", "lists 0"),
    ],
)
def test_doubtful_wavelength_lists_are_refused(text, cause):
    with pytest.raises(dbs.InputError, match=cause):
        parse_wavelengths(text, 3, "list")


@settings(max_examples=300)
@given(st.text('0123456789.,;\t "\n\n\n-enm#', max_size=24), st.integers(1, 3))
def test_any_wavelength_list_parses_or_gets_the_products_own_error(text, count):
    try:
        claims = parse_wavelengths(text, count, "list")
    except dbs.InputError:
        return
    assert len(claims.wavelength) == count
    assert (claims.wavelength > 0).all()


def test_window_and_box_name_the_same_pixels(geotiff, cube):
    left, top = TRANSFORM * (3, 5)
    for part in ({"window": (3, 5, 10, 7)}, {"bbox": (left, top - 7 * 30, left + 9.2 * 30, top)}):
        scene = dbs.open_scene(geotiff, tile=4, **part)
        assert np.array_equal(pixels(scene), cube[5:12, 3:13])
        assert grid_of(scene).transform.almost_equals(Affine(30, 0, left, 0, -30, top))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--window", 20, 0, 10, 5], "not within"),
        (["--bbox", 13, 52, 14, 53], "EPSG:32633"),
        (["--bbox", 1, 1, -1, 2], "least x"),
        (["--window", 0, 0, 1, 1, "--bbox", 0, 0, 1, 1], "not both"),
        (["--nodata", "-3.4e38"], "int16"),
        (["--mask", "absent.tif"], "does not exist"),
        (["--wavelengths", "absent.txt"], "does not exist"),
    ],
)
def test_bad_options_are_refused(run, geotiff, options, cause):
    assert cause in run("info", geotiff, *options).refusal()


def test_nodata_can_be_replaced_or_lifted(geotiff):
    assert dbs.open_scene(geotiff, nodata=0).rio.nodata == 0
    assert dbs.open_scene(geotiff, nodata=float("nan")).rio.nodata is None


@pytest.mark.parametrize("form", ["array", "tif", "npy", "mat"])
def test_masked_pixels_count_as_nodata_does(tmp_path, cube, random, form):
    mask = (random.random((30, 26)) > 0.3).astype("uint8")
    write_geotiff(
        tmp_path / "m.tif", np.where(mask, 1, 255).astype("uint8")[:, :, None], nodata=255
    )
    np.save(tmp_path / "m.npy", np.where(mask, 1, np.nan))
    scipy.io.savemat(tmp_path / "m.mat", {"m": mask})
    path = write_geotiff(
        tmp_path / "a.tif", np.where(mask[:, :, None], cube, 31000).astype("int16")
    )
    given = mask if form == "array" else tmp_path / f"m.{form}"
    found = dbs.select_bands(dbs.open_scene(path, mask=given, window=(2, 3, 20, 25), tile=9), 5)
    expected = dbs.select_bands(
        dbs.open_scene(path, nodata=31000, window=(2, 3, 20, 25), tile=9), 5
    )
    assert found == expected


@pytest.mark.parametrize("crs", ["EPSG:32633", "EPSG:4326"])
def test_a_mask_on_another_grid_is_aligned(tmp_path, geotiff, random, crs):
    coarse = random.integers(0, 2, (9, 20, 1)).astype("uint8")
    path = write_geotiff(
        tmp_path / "m.tif", coarse, transform=TRANSFORM * Affine(2, 0, 4, 0, 2, -2)
    )
    expected = np.zeros((30, 26), bool)
    expected[:16, 4:] = coarse[1:, :11, 0].repeat(2, axis=0).repeat(2, axis=1)
    if crs == "EPSG:4326":
        # Not 0, which the mask holds: a newer GDAL would turn its zeros into ones.
        fine = rioxarray.open_rasterio(path).rio.reproject(
            crs, resolution=2e-5, resampling=Resampling.nearest, nodata=255
        )
        fine.rio.to_raster(path := tmp_path / "degrees.tif")
    assert np.array_equal(dbs.open_scene(geotiff, mask=path, tile=7)["valid"], expected)


def test_a_mask_that_cannot_be_placed_is_refused(geotiff):
    with pytest.raises(dbs.InputError, match=r"\(26, 30\)"):
        dbs.open_scene(geotiff, mask=np.ones((26, 30)))
    with pytest.raises(dbs.InputError, match="24 bands"):
        dbs.open_scene(geotiff, mask=geotiff)
