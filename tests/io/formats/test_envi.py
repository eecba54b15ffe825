import gzip
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st

import dbs
from dbs.scene.grid import Grid
from tests.support import (
    braced,
    grid_of,
    make_cube,
    pixels,
    shared_data,
    snapshot,
    wavelengths,
    write_envi,
)

NM = f"wavelength units = nm\nwavelength = {braced(wavelengths(24))}\n"


@given(
    st.sampled_from(["bsq", "bil", "bip"]),
    st.sampled_from(["u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]),
    st.integers(0, 1),
    st.sampled_from([0, 3, 512]),
    st.booleans(),
)
def test_every_layout_reads_back(interleave, dtype, order, offset, is_gzipped):
    cube = np.random.default_rng(0).integers(0, 255, (7, 9, 5)).astype(dtype)
    with tempfile.TemporaryDirectory() as folder:
        layout = {"interleave": interleave, "order": order, "offset": offset}
        path = write_envi(
            Path(folder) / "a.dat", cube, **layout, extra=f"file compression = {is_gzipped:d}"
        )
        if is_gzipped:
            path.write_bytes(gzip.compress(path.read_bytes()))
        before = snapshot(Path(folder))
        scene = dbs.open_scene(path, tile=4, window=(1, 2, 7, 5))
        assert scene.dtype == cube.dtype
        assert np.array_equal(pixels(scene), cube[2:, 1:8])
        reduced = dbs.select_bands(scene, 3, method="uniform").apply(scene)
        assert np.array_equal(pixels(reduced), cube[2:, 1:8, ::2])
        assert snapshot(Path(folder)) == before


@pytest.mark.parametrize(
    ("data", "header"),
    [
        ("a", "a.hdr"),
        ("a.raw", "a.hdr"),
        ("a.dat", "a.dat.hdr"),
        ("A.BIL", "A.HDR"),
        ("a.v2[1]", "a.v2[1].hdr"),
    ],
)
def test_opens_by_either_file(tmp_path, cube, data, header):
    write_envi(tmp_path / data, cube, header=tmp_path / header)
    (tmp_path / "a.png").touch()
    for name in (data, header):
        assert np.array_equal(pixels(dbs.open_scene(tmp_path / name)), cube)


def test_a_header_with_two_possible_data_files_asks(tmp_path, cube):
    shutil.copy(write_envi(tmp_path / "a.bsq", cube), tmp_path / "a.dat")
    with pytest.raises(dbs.InputError, match=r"a\.bsq, a\.dat"):
        dbs.open_scene(tmp_path / "a.hdr")


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda t: t.replace("\n", "\r\n").encode(),
        lambda t: t.replace("\n", "\r").encode(),
        lambda t: t.upper().replace(" = ", "\t=\t").encode(),
        lambda t: t.encode("utf-16"),
        lambda t: t.encode("utf-8-sig"),
        lambda t: t.replace("\nbands", "\n; bands = 3 {\nsensor type =\nfwhm = {}\nbands").encode(),
        lambda t: t.replace("= {", "=\n{\n").replace(", ", ",\n").encode(),
        lambda t: t.replace(", ", "," + " " * 500).encode(),
        lambda t: t.replace("ENVI", "ENVI\ndescription = {é {a}\nlines = 1 }").encode("latin-1"),
    ],
)
def test_untidy_headers_read_whole(tmp_path, cube, rewrite):
    path = write_envi(tmp_path / "a.img", cube, extra=f"{NM}data ignore value = -9.999e3\n")
    header = path.with_suffix(".hdr")
    header.write_bytes(rewrite(header.read_text()))
    scene = dbs.open_scene(path)
    assert np.array_equal(pixels(scene), cube)
    assert np.array_equal(scene["wavelength"], wavelengths(24))
    assert scene.rio.nodata == -9999


@pytest.mark.parametrize(
    "unit",
    [
        b"Micrometers",
        b"um",
        b"MICRONS",
        "µm".encode(),
        "μm".encode(),
        b"\xb5m",
        "Âµm".encode(),
        b"?m",
    ],
)
def test_micrometres_in_any_spelling(tmp_path, unit):
    path = write_envi(
        tmp_path / "a",
        make_cube(bands=3),
        extra="wavelength = {0.9, 0.4554, 0.9}\nfwhm={.01,.01,.02}\n",
    )
    with path.with_suffix(".hdr").open("ab") as header:
        header.write(b"wavelength units = " + unit)
    scene = dbs.open_scene(path)
    assert scene["wavelength"].values.tolist() == [900, 455.4, 900]
    assert scene["fwhm"].values.tolist() == [10, 10, 20]


@pytest.mark.parametrize("unit", ["", "wavelength units = Unknown", "wavelength units = Nanometer"])
def test_a_guessed_unit_is_reported_once(run, tmp_path, unit):
    path = write_envi(
        tmp_path / "a", make_cube(bands=3), extra=f"wavelength = {{0.4, 0.5, 2.1}}\n{unit}"
    )
    outcome = run("select", path, "-k", 3, "--json", "-o", tmp_path / "o.zarr")
    assert outcome.json()["wavelengths_nm"] == [400, 500, 2100]
    assert outcome.err.count("micrometres") == 1


def test_the_header_wins_over_a_stale_aux_file_but_may_borrow_from_it(tmp_path):
    bands = "".join(
        f'<PAMRasterBand band="{n}"><Metadata><MDI key="wavelength">{n}00</MDI>'
        '<MDI key="wavelength_units">nm</MDI></Metadata></PAMRasterBand>'
        for n in (1, 2)
    )
    (tmp_path / "a.aux.xml").write_text(f"<PAMDataset>{bands}</PAMDataset>")
    for extra, expected in [
        ("wavelength={.5,.6}\nwavelength units=um", [500, 600]),
        ("", [100, 200]),
    ]:
        scene = dbs.open_scene(write_envi(tmp_path / "a", make_cube(bands=2), extra=extra))
        assert scene["wavelength"].values.tolist() == expected


def test_scale_factor_divides_and_flags_may_be_floats(tmp_path):
    extra = "reflectance scale factor = 10000\nbbl = {1.0, 0.0, 1.000e+00}"
    scene = dbs.open_scene(write_envi(tmp_path / "a", make_cube(bands=3), extra=extra))
    assert scene.attrs["scale_factor"] == 1e-4
    assert scene["good"].values.tolist() == [True, False, True]


def test_rotation_is_read_as_gdal_reads_it(tmp_path, cube):
    extra = "map info = {UTM, 1, 1, 581226.6, 7916192.5, 5.2, 5.2, 4, North,WGS-84, rotation=42}\n"
    grid = grid_of(dbs.open_scene(write_envi(tmp_path / "a.img", cube, extra=extra)))
    with rasterio.open(tmp_path / "a.img") as dataset:
        assert (grid.crs, grid.transform) == (dataset.crs, dataset.transform)
    assert grid.is_rotated


@pytest.mark.parametrize("is_gzipped", [False, True])
def test_a_short_data_file_is_refused_with_both_sizes(run, tmp_path, cube, is_gzipped):
    path = write_envi(tmp_path / "a.img", cube, extra="file compression = 1")
    path.write_bytes((gzip.compress if is_gzipped else bytes)(path.read_bytes()[:-2]))
    assert (
        f"{cube.nbytes} bytes, and it has {cube.nbytes - 2}"
        in run("select", path, "-k", 2).refusal()
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("lines = 30", "", "no 'lines'"),
        ("lines = 30", "lines = 30\nlines = 15", "twice"),
        ("bands = 24", "bands = 999999999", "4096"),
        ("data type = 2", "data type = 6", "data type"),
        ("interleave = bsq", "", "interleave"),
        ("byte order = 0", "byte order = 2", "byte order"),
        ("ENVI", "ENVI\ndata gain values = {1, 2}", "gain"),
        ("ENVI", "ENVI\nfwhm = {1, 2", "closing brace"),
        ("ENVI", "ENVI\ndata ignore value = lots", "ignore value"),
        ("ENVI", "ENVI\nmap info = {UTM, 1, 1}", "map info"),
    ],
)
def test_unsound_headers_are_refused(tmp_path, cube, old, new, cause):
    header = write_envi(tmp_path / "a", cube).with_suffix(".hdr")
    header.write_text(header.read_text().replace(old, new))
    with pytest.raises(dbs.InputError, match=cause):
        dbs.open_scene(header)


@pytest.mark.parametrize(
    ("old", "new", "doubt"),
    [
        ("byte order = 0", "", "little-endian"),
        ("lines = 30", "lines = 29", "the rest was ignored"),
        ("ENVI", "ENVI\nwavelength = {400, 500}", "24 numbers"),
    ],
)
def test_doubtful_headers_are_read_with_a_warning(tmp_path, cube, old, new, doubt):
    header = write_envi(tmp_path / "a", cube).with_suffix(".hdr")
    header.write_text(header.read_text().replace(old, new))
    with pytest.warns(dbs.DbsWarning, match=doubt):
        scene = dbs.open_scene(header)
    assert np.array_equal(pixels(scene)[:29, :, 0], cube[:29, :, 0])
    assert "wavelength" not in scene.coords


KEYS = ["samples", "bands", "data type", "header offset", "wavelength", "fwhm", "bbl", "map info"]
KEYS += ["band names", "data gain values", "data ignore value", "wavelength units", "geotransform"]
VALUES = st.text("0123456789.,-+e{} \n;=nafµ²", max_size=12) | st.lists(
    st.floats(), max_size=7
).map(braced)


@settings(max_examples=200)
@given(st.lists(st.tuples(st.sampled_from(KEYS), VALUES), max_size=3), st.booleans())
def test_any_header_opens_or_gets_the_products_own_error(entries, replaces):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        header = write_envi(Path(folder) / "a", make_cube(2, 2, 2)).with_suffix(".hdr")
        keys = tuple(key for key, _ in entries if replaces)
        lines = [line for line in header.read_text().split("\n") if not line.startswith(keys)]
        header.write_text("\n".join(lines + [f"{k} = {v}" for k, v in entries]), encoding="utf-8")
        try:
            assert dbs.open_scene(header).compute().ndim == 3
        except dbs.InputError as error:
            # A wrapped exception would mean that the parser itself had tripped.
            assert error.__cause__ is None  # noqa: PT017


@pytest.mark.filterwarnings("ignore::dbs.errors.DbsWarning")
@pytest.mark.parametrize(
    ("name", "size", "first_nm"),
    [
        ("AF_Image", 433 * 267 * 244 * 2, 424),
        ("HySpexNIR", 2662400 + 13 * 288 * 384 * 2, 953.6),
        ("ang20170714t213741_corr_v2p9_img_band1", 648 * 3609 * 4, None),
        ("arcgis", 540 * 510 * 636 * 2, 899.59),
        ("enmap_berlin", 220 * 400 * 177 * 2, 460),
        ("gdal_uint16_envi_bigendian", 800, None),
        ("image", 168 * 31 * 450 * 4, 378.19),
    ],
)
def test_real_headers_agree_with_gdal(tmp_path, random, name, size, first_nm):
    header = shutil.copy(shared_data(f"formats/headers_only/{name}.hdr"), tmp_path / "a.hdr")
    with (tmp_path / "a.bil").open("wb") as data:
        data.write(random.bytes(min(size, 3_000_000)))
        data.truncate(size)
    scene = dbs.open_scene(header, tile=8)
    with rasterio.open(tmp_path / "a.bil") as dataset:
        assert scene[:, :2, :8].values.tobytes() == dataset.read(window=((0, 2), (0, 8))).tobytes()
        assert grid_of(scene) == Grid.of_dataset(dataset)
    if first_nm:
        assert scene["wavelength"][0] == pytest.approx(first_nm, abs=10)
