"""Tables of spectra, in and out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dbs
from dbs.errors import DbsWarning, InputError
from dbs.io.text_tables import read_spreadsheet
from dbs.scene.scene import Scene
from dbs.storage.location import Location

TEXT = "id,400,500,600,x\n007,0.5,-1.25,3,=A1\né,0.25,,4,-2.50\n"
SPECTRA = [[0.5, -1.25, 3], [0.25, np.nan, 4]]


def saved(folder, text, encoding="utf-8"):
    (folder / "in.csv").write_bytes(text.encode(encoding))
    return folder / "in.csv"


@pytest.fixture
def frame():
    spectra = np.random.default_rng(0).random((40, 6))
    frame = pd.DataFrame(spectra, range(100, 140), [f"X{400 + 10 * n}" for n in range(6)])
    frame.insert(0, "day", pd.date_range("2020-01-01", periods=40))
    return frame.assign(pH7=1.5, kind=pd.Categorical(["a", None] * 20))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8-sig"),
        (TEXT.replace("\n", "\r\n"), "utf-8"),
        (TEXT.replace(",", "\t"), "utf-16"),
        ("sep=;\n" + TEXT.replace(",", ";").replace(".", ","), "utf-8"),
        ("My spectra,,,,\n\n" + TEXT + ",,,,\n", "utf-8"),
        (TEXT.replace("x\n", "x\nd,c,c,c,s\nclass,,,,meta\n"), "utf-8"),
    ],
)
def test_dialects_read_alike(tmp_path, text, encoding):
    path = saved(tmp_path, text, encoding)
    scene = Scene.of(dbs.open_scene(path))
    np.testing.assert_array_equal(scene.values[:, :, 0].T, SPECTRA)
    assert scene.bands.wavelength.tolist() == [400, 500, 600]
    assert scene.table_columns["id"].tolist() == ["007", "é"]
    assert read_spreadsheet(Location.of(path))["id"].tolist() == ["007", "é"]


@pytest.mark.parametrize(
    "headings", ["400.0,500", "X400,X500", "wl_400,wl_500", "0.4 µm,0.5 µm", "25000cm-1,20000 cm-1"]
)
def test_headings_give_wavelengths(tmp_path, headings):
    scene = dbs.open_scene(saved(tmp_path, f"N2,{headings}\n1,2,3\n"))
    assert scene["wavelength"].values.tolist() == [400, 500]


@pytest.mark.parametrize(
    ("headings", "guess", "nm"),
    [("0.4,0.5", "micrometres", [400, 500]), ("2000,1000", "wavenumbers", [5000, 10000])],
)
def test_a_guessed_unit_is_told(tmp_path, headings, guess, nm):
    with pytest.warns(DbsWarning, match=guess):
        scene = dbs.open_scene(saved(tmp_path, f"{headings}\n2,3\n"))
    assert scene["wavelength"].values.tolist() == nm
    assert scene["band_name"].values.tolist() == headings.split(",")


@pytest.mark.parametrize("strays", [["2020", "2021"], ["2021"]])
def test_numbers_far_from_the_other_headings_are_named(tmp_path, strays):
    def opened(headings):
        return dbs.open_scene(
            saved(tmp_path, f"{','.join(headings)}\n{'1,' * (len(headings) - 1)}2")
        )

    bands = [str(nm) for nm in range(400, 1000, 20)]
    with pytest.warns(DbsWarning, match=f"far from the others: {', '.join(strays)}\\."):
        opened(strays + bands)
    assert len(opened([f"yield {each}" for each in strays] + bands)) == len(bands)
    assert len(opened([f"{each} nm" for each in bands + strays])) == len(bands + strays)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace(",4,", ",4o,"), "Line 3 .*'600'.*'4o'"),
        (TEXT + "a,1\n", "Line 4 .* 2 cells"),
        ("a,b\n1,2\n", "No heading"),
        ("400,500\n", "no spectra"),
        (("0.1,0.3," * 8 + "0.2\n") * 2, "row of headings"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        dbs.open_scene(saved(tmp_path, text))


@pytest.mark.parametrize("format", ["zarr", "zarr3"])
def test_a_reduced_table_keeps_its_columns_and_dialect(tmp_path, format):
    path = saved(tmp_path, TEXT.replace(",", ";").replace(".", ","), "utf-8-sig")
    dbs.write_scene(dbs.open_scene(path), tmp_path / "a.zarr", format=format)
    assert xr.open_zarr(tmp_path / "a.zarr")["column_1"].values.tolist() == ["007", "é"]
    dbs.write_scene(dbs.open_scene(tmp_path / "a.zarr").isel(band=[1]), tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text("utf-8").splitlines()
    assert lines == ["\ufeffid;500;x", "007;-1,25;'=A1", "é;;-2,50"]


def test_a_guessed_code_page_is_told(tmp_path):
    with pytest.warns(DbsWarning, match="Windows-1252"):
        scene = Scene.of(dbs.open_scene(saved(tmp_path, TEXT, "cp1252")))
    assert scene.table_columns["id"].tolist() == ["007", "é"]


@pytest.mark.parametrize("label", ["Total", "SD"])
def test_a_row_of_totals_is_told(tmp_path, label):
    with pytest.warns(DbsWarning, match=f"last row .*'{label}'"):
        dbs.open_scene(saved(tmp_path, f"{TEXT}{label},1,2,3,\n"))


def test_frames_and_arrays_keep_their_kind(frame, tmp_path):
    selection = dbs.select_bands(frame, 2, method="uniform")
    chosen = [frame.columns[band] for band in selection.bands]
    pd.testing.assert_frame_equal(selection.apply(frame), frame[["day", *chosen, "pH7", "kind"]])
    np.testing.assert_array_equal(selection.apply(frame.iloc[:, 1:7].to_numpy()), frame[chosen])
    dbs.write_scene(frame, tmp_path / "a.zarr")
    columns = Scene.of(dbs.open_scene(tmp_path / "a.zarr")).table_columns
    assert columns.iloc[1].tolist() == ["2020-01-02 00:00:00", 1.5, ""]


def test_an_image_one_pixel_wide_is_no_table(tmp_path):
    assert Scene.of(np.ones((5, 3))).is_table
    assert not Scene.of(np.ones((5, 1, 3))).is_table
    with pytest.raises(InputError, match="Only a table"):
        dbs.write_scene(np.ones((5, 1, 3)), tmp_path / "out.csv")


def test_a_spectral_library_is_a_table(tmp_path):
    np.arange(6, dtype="<f4").tofile(tmp_path / "a.sli")
    (tmp_path / "a.hdr").write_text(
        "ENVI\nsamples = 3\nlines = 2\nbands = 1\ndata type = 4\nbyte order = 0\n"
        "interleave = bsq\nfile type = ENVI Spectral Library\nspectra names = {oak, ash}\n"
        "wavelength units = nm\nwavelength = {400, 500, 600}\n"
    )
    dbs.write_scene(dbs.open_scene(tmp_path / "a.sli", window=(0, 1, 1, 1)), tmp_path / "b.csv")
    assert (tmp_path / "b.csv").read_text().split("\n")[:2] == [
        "name,400 nm,500 nm,600 nm",
        "ash,3,4,5",
    ]


def test_a_table_is_written_in_physical_values(tmp_path):
    table = Scene.of(np.array([[10, 20], [30, -1]], "int16")).to_dataarray()
    table.attrs |= {"scale_factor": 0.5, "add_offset": 100, "_FillValue": -1}
    dbs.write_scene(table, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split() == ["b1,b2", "105,110", "115,"]
