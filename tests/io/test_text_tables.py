"""The one reader of text tables, for spectra, truth and lists of wavelengths."""

import gzip
import io
import random
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dbs
from dbs.errors import DbsWarning, InputError
from dbs.io import table_files
from dbs.io.formats import archive
from dbs.io.text_tables import read_spreadsheet
from dbs.io.truth.targets import read_targets
from dbs.io.wavelength_lists import read_wavelengths
from dbs.scene.bands import BandTable
from dbs.scene.cells import to_number
from dbs.scene.scene import Scene
from dbs.storage.location import Location

NM = np.arange(500, 700, 20)
SPECTRA = np.random.default_rng(0).integers(10, 90, (3, len(NM))) / 100


def lines(rows, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def in_rows(form="{0}"):
    headings = ["id", *(form.format(nm, at) for at, nm in enumerate(NM, 1))]
    return [headings, *([name, *each] for name, each in zip("abc", SPECTRA.tolist(), strict=True))]


ROWS = in_rows()
COLUMNS = [[int(nm), *values] for nm, values in zip(NM, SPECTRA.T.tolist(), strict=True)]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def saved(folder, content, name="a.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def assert_is_the_table(path, **options):
    scene = dbs.open_scene(path, **options)
    np.testing.assert_array_equal(scene.values[:, :, 0].T, SPECTRA)
    np.testing.assert_allclose(scene["wavelength"], NM)
    return Scene.of(scene)


FORMS = {
    "tabs.txt": lines(ROWS, "\t"),
    "spaces.txt": "Leaves of 3 trees\n" + lines(ROWS, "   "),
    "packed.csv.gz": gzip.compress(lines(ROWS).encode(), mtime=0),
    "book.xlsx": workbook(one=[["Leaves"], [], *ROWS]),
    "notes.csv": "Operator: Li, Wu\nscans= 25\nSite,north\n" + lines(ROWS),
    "padded notes.csv": "Site,north" + "," * 9 + "\n" + lines(ROWS),
    "kinds.csv": "name" + ",refl" * 10 + "\n" + lines(ROWS),
    "numbered.csv": lines([in_rows("b{1}")[0], ["Wavelength", *NM], *ROWS[1:]]),
    "units.csv": lines([ROWS[0], ["", *["nm"] * 10], *ROWS[1:]]),
    "restated.csv": lines([ROWS[0], ["k", *(1e7 / NM).round()], ["FWHM", *[5] * 10], *ROWS[1:]]),
    "suffix.csv": lines(in_rows("s2_{0}_mean")),
    "counted.csv": lines(in_rows("Band {1} [{0}.0 nanometres]")),
    "r.txt": lines([ROWS[0][1:], *ROWS[1:]], " "),
    "semicolons.csv": lines([ROWS[0], *([f"x; {row[0]}", *row[1:]] for row in ROWS[1:])]),
    "ids like notes.csv": "Title\n"
    + lines([ROWS[0], *([f"Plot: {r[0]}", *r[1:]] for r in ROWS[1:])]),
    "savetxt.csv": "# " + lines(row[1:] for row in ROWS),
    "savetxt.txt": "# " + lines((row[1:] for row in ROWS), " "),
    "joined.csv": lines([*ROWS[:2], ROWS[0], *ROWS[2:]]),
    "numbered columns.csv": lines(
        [["Pixel", "nm", "a", "b", "c"], *([at, *row] for at, row in enumerate(COLUMNS))]
    ),
    "columns.csv": lines([["Wavelength", "s1", "s2", "s3"], *COLUMNS]),
    "axis last.csv": lines(row[1:] + row[:1] for row in [["nm", "a", "b", "c"], *COLUMNS]),
    "german.csv": lines([["Wellenlänge", "a", "b", "c"], *COLUMNS], ";").replace(".", ","),
    "named rows.csv": "Site,x,y,z\nnm,a,b,c\nKind,oak,ash,3\n" + lines(COLUMNS),
    "bare.txt": lines(COLUMNS, " "),
    "unnamed.csv": ",oak,ash,elm\n" + lines(COLUMNS),
    "numpy.txt": "# wl a b c\n" + lines(COLUMNS, " "),
    "wide headings.txt": "Wavelength (nm)  red oak  ash  old elm\n" + lines(COLUMNS, "  "),
    "footer.txt": ">>>>>Begin<<<<<\n" + lines(COLUMNS, "\t") + ">>>>>End<<<<<\n",
    "wavenumbers.csv": "wave,a,b,c\ncm-1,,,\n" + lines([1e7 / r[0], *r[1:]] for r in COLUMNS),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_read_alike(tmp_path, name):
    assert_is_the_table(saved(tmp_path, FORMS[name], name))


def test_spectra_from_columns_are_written_in_rows(tmp_path):
    scene = dbs.open_scene(saved(tmp_path, FORMS["wide headings.txt"], "a.txt"))
    dbs.write_scene(scene.isel(band=[0]), tmp_path / "b.csv")
    assert (tmp_path / "b.csv").read_text().splitlines()[:2] == [
        "name\t500 nm",
        f"red oak\t{SPECTRA[0, 0]}",
    ]


@pytest.mark.parametrize("first", ["id", "time", "excitation wavelength"])
def test_a_rising_column_does_not_turn_a_table(tmp_path, first):
    rows = [[first, *NM], *([300 + 5 * at, *SPECTRA[at % 3]] for at in range(12))]
    assert dbs.open_scene(saved(tmp_path, lines(rows))).shape == (10, 12, 1)


@pytest.mark.parametrize(
    ("text", "told", "shape"),
    [
        ("wavelength,1001,1002,1003\n" + lines(COLUMNS), "each column", (10, 3, 1)),
        (",0,1,2\n" + lines(COLUMNS), "Each column", (10, 3, 1)),
        (",0,1,2\n" + lines([200 + at, 1, 2, 3] for at in range(10)), "Each row", (3, 10, 1)),
        ("nm,a,nm,b\n500,1,490,1\n520,2,530,5\n,,540,6\n", "interpolated", (2, 2, 1)),
    ],
)
def test_a_doubtful_reading_is_told(tmp_path, text, told, shape):
    with pytest.warns(DbsWarning, match=told):
        assert dbs.open_scene(saved(tmp_path, text)).shape == shape


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("blue,green,red\n400,500,900\n410,520,800\n", "a.csv", "No heading"),
        ("nm,a\n500,1\n520,2o\n540,3\n", "a.csv", "Line 3 .*'a'.*'2o'"),
        ("nm,a\nca. 500,1\n520,2\n540,3\n", "a.csv", "Line 2 .*'ca. 500'"),
        (FORMS["packed.csv.gz"][:-9], "a.csv.gz", "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "a.xls", "save it as .xlsx"),
    ],
)
def test_faults_are_named(tmp_path, content, name, message):
    with pytest.raises(InputError, match=message):
        dbs.open_scene(saved(tmp_path, content, name))


def test_one_of_several_sheets(tmp_path):
    path = saved(tmp_path, workbook(first=[[400, 500], [1, 2]], leaves=ROWS), "a.xlsx")
    with pytest.warns(DbsWarning, match="2 sheets .*'first'"):
        assert dbs.open_scene(path).shape == (2, 1, 1)
    assert_is_the_table(path, variable="leaves")


@pytest.mark.parametrize("name", ["a.csv.gz", "a.xlsx"])
def test_unpacked_size_is_limited(tmp_path, monkeypatch, name):
    rows = ROWS + ROWS[1:] * 30
    data = workbook(one=rows) if name == "a.xlsx" else gzip.compress(lines(rows).encode())
    monkeypatch.setattr(archive, "SMALL_BYTES", 1000)
    monkeypatch.setattr(archive, "MOST_GROWTH", 2)
    with pytest.raises(InputError, match="unpacks to more than"):
        dbs.open_scene(saved(tmp_path, data, name))


def test_a_sheets_empty_cells_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(table_files, "MOST_WORKBOOK_CELLS", 1000)
    with pytest.raises(InputError, match="limit of 1,000 cells"):
        dbs.open_scene(saved(tmp_path, workbook(one=[*ROWS, {400: 1}]), "a.xlsx"))


@pytest.mark.parametrize(
    "text",
    [
        lines(([x, y, x + y] for y in (520, 510) for x in (400, 410, 420)), " "),
        "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n4 5 6\n",
    ],
)
def test_a_grid_named_txt_is_an_image(tmp_path, text):
    assert dbs.open_scene(saved(tmp_path, text, "a.txt")).shape == (1, 2, 3)


def test_a_txt_beside_a_header_is_its_data_unless_it_has_another(tmp_path):
    header = "ENVI\nsamples = 2\nlines = 2\nbands = 2\ndata type = 1\ninterleave = bsq\n"
    saved(tmp_path, header + "byte order = 0\n", "a.hdr")
    assert dbs.open_scene(saved(tmp_path, "abcdefgh", "a.txt")).shape == (2, 2, 2)
    saved(tmp_path, "abcdefgh", "a.img")
    assert_is_the_table(saved(tmp_path, FORMS["tabs.txt"], "a.txt"))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("class name\nplot 1\nplot 2\n", {"class name": ["plot 1", "plot 2"]}),
        ("kind\noak\n\nash\n\n\n", {"kind": ["oak", "", "ash"]}),
        ('kind\n""\noak\n""\n', {"kind": ["", "oak", ""]}),
        ("kind\r\r\na\r\r\nb\r\r\nc\r\r\n", {"kind": ["a", "b", "c"]}),
        ("fat\n1,5\n2\n3\n", {"fat": ["1,5", "2", "3"]}),
        ("id,note\na,x; y\nb,z; w\n", {"id": ["a", "b"], "note": ["x; y", "z; w"]}),
        ("id,fat\na,<LOD\nb,2\nc,3\n", {"id": ["a", "b", "c"], "fat": ["<LOD", "2", "3"]}),
        ("id,x,y\na,,\nb,1,2\n", {"id": ["a", "b"], "x": ["", "1"], "y": ["", "2"]}),
        ("Site,north\n\nx,y\nm,m\n1,2\n3,4\n", {"x": ["1", "3"], "y": ["2", "4"]}),
        ("id,fat\n,%\na,2\nb,3\n", {"id": ["a", "b"], "fat": ["2", "3"]}),
        ("Report,\n,\nid,fat\na,2\nb,3\n", {"id": ["a", "b"], "fat": ["2", "3"]}),
        ("id,\n\na,2\nb,3\n", {"id": ["a", "b"], "": ["2", "3"]}),
        ("id,fat,,\na,2,,\nb,3,,\n", {"id": ["a", "b"], "fat": ["2", "3"]}),
        ("Date: 1 May\nx  y\n1  2\n3  4\n", {"x": ["1", "3"], "y": ["2", "4"]}),
    ],
)
def test_truth_keeps_every_row_in_its_place(tmp_path, text, columns):
    assert read_spreadsheet(Location.of(saved(tmp_path, text))).to_dict("list") == columns


@pytest.mark.parametrize(
    ("cell", "decimal", "number"),
    [
        ("1.250", ",", None),
        ("1,250", ".", None),
        ("1.250,5", ",", 1250.5),
        ("-1,250.5", ".", -1250.5),
        ("1 250,5", ",", 1250.5),
        ("12,50.5", ".", None),
    ],
)
def test_thousands_are_read_only_where_they_are_plain(cell, decimal, number):
    assert to_number(cell, decimal) == number


@pytest.mark.parametrize("heading", ["1,010.0", "1.010,0", "1 010", "# 1010", "１０１０．０"])
def test_thousands_in_headings(heading):
    frame = pd.DataFrame([[1, 2]], columns=["990", heading])
    assert Scene.of(frame).bands.wavelength.tolist() == [990, 1010]


def test_matlabs_headings_keep_their_decimals():
    frame = pd.DataFrame([[1, 2, 3]], columns=["x400_5", "x403", "x405_25"])
    assert Scene.of(frame).bands.wavelength.tolist() == [400.5, 403, 405.25]


def test_a_list_of_wavelengths_in_a_workbook(tmp_path):
    path = saved(tmp_path, workbook(one=[["band", "nm"], [1, 420.5], [2, 430]]), "a.xlsx")
    assert read_wavelengths(Location.of(path), 2).wavelength.tolist() == [420.5, 430]


def test_the_selector_reads_headings_only_if_all_are_wavelengths():
    frame = pd.DataFrame(np.random.default_rng(0).random((30, 10)), columns=NM.astype(str))
    selector = dbs.BandSelector(2, "uniform", exclude="500-640nm").fit(frame)
    assert selector.selection_.wavelengths_nm == [660, 680]
    assert selector.fit_transform(frame).shape == (30, 2)
    assert (
        dbs.BandSelector(2, "uniform").fit(frame.assign(pH=frame["500"] ** 2)).n_features_in_ == 11
    )


PIECES = [
    *(bytes([each]) for each in b',;\t|" \n\r#:=%.-e0\0\xff'),
    *(b"nan", b"inf", b"1e999", b"wavelength", b"nm", b"sep=", b"9" * 400, b"\xff\xfe"),
]


def mutated(data, draw):
    data = bytearray(data)
    for _ in range(draw.randint(1, 6)):
        at, size = draw.randrange(len(data) + 1), draw.choice([0, 1, 1, 5, 60, 10**6])
        data[at : at + size] = draw.choice([b"", draw.choice(PIECES), draw.randbytes(2), data[:at]])
    return bytes(data)


def fuzzed(draw):
    """A name and its bytes. Packed files are also damaged inside, past their checksums."""
    name = draw.choice([*FORMS, "book.xlsx", "packed.csv.gz"])
    data = FORMS[name] if isinstance(FORMS[name], bytes) else FORMS[name].encode()
    if (way := draw.random()) < 0.1:
        return name, draw.randbytes(draw.randrange(200))
    if way < 0.25:
        return name, b"".join(draw.choices(PIECES, k=draw.randrange(40)))
    if way < 0.8 and name.endswith(".gz"):
        return name, gzip.compress(mutated(gzip.decompress(data), draw))
    if way < 0.8 and name.endswith(".xlsx"):
        with (
            zipfile.ZipFile(io.BytesIO(data)) as old,
            zipfile.ZipFile(new := io.BytesIO(), "w") as to,
        ):
            damaged = draw.choice(old.namelist())
            for part in old.namelist():
                to.writestr(
                    part, mutated(old.read(part), draw) if part == damaged else old.read(part)
                )
        return name, new.getvalue()
    return name, mutated(data, draw)


def count_tables(path):
    """Of four readings. As open_scene words any fault as an InputError, its cause is checked."""
    location, bands, count = Location.of(path), BandTable.numbered(10, wavelength=NM), 0
    for read in (
        lambda: dbs.open_scene(path).shape[0],
        lambda: read_spreadsheet(location).shape[1],
        lambda: len(read_targets(path, bands, None)[1]),
        lambda: len(read_wavelengths(location, 10).wavelength),
    ):
        try:
            with warnings.catch_warnings(action="ignore", category=DbsWarning):
                size, cause = read(), None
        except InputError as error:
            size, cause = 0, error.__cause__
        assert path.suffix == ".xlsx" or not isinstance(cause, LookupError | TypeError | ValueError)
        count += size > 0
    return count


@pytest.mark.slow_but_first
@pytest.mark.parametrize("seed", range(12))
def test_any_bytes_give_a_table_or_an_input_error(tmp_path, seed):
    draw = random.Random(seed)
    counts = [count_tables(saved(tmp_path, *fuzzed(draw)[::-1])) for _ in range(100)]
    assert min(counts) == 0
    assert max(counts) >= 3


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    "piece",
    ["1", " ", "(", "a ", ",", "\n", "a:\n", '"', "1,", "1 ", "nm,", "nm\n", "-1", "a1_", "#\n"],
)
def test_long_runs_do_not_stall_the_reader(tmp_path, piece):
    """Quadratic work on these would pass the suite's timeout."""
    run = piece * (120_000 // len(piece))  # The csv module refuses longer cells.
    assert count_tables(saved(tmp_path, f"{run}x\n{run}x\n400,1\n", "a.txt")) < 4


@pytest.mark.parametrize("as_index", [False, True])
def test_a_dataframe_with_spectra_in_columns_is_warned_of(random, as_index):
    frame = pd.DataFrame(random.random((12, 20))).add_prefix("leaf_")
    frame.insert(0, "wavelength", range(400, 1000, 50))
    with pytest.warns(dbs.DbsWarning, match="transpose"):
        dbs.select_bands(frame.set_index("wavelength") if as_index else frame, 2, method="uniform")
    turned = dbs.select_bands(frame.set_index("wavelength").T, 2, method="uniform")
    assert turned.wavelengths_nm == [550, 850]
