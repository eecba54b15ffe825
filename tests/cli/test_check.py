import json
import shlex

import numpy as np
import pandas as pd
import pytest
import rasterio

import dbs
from dbs.cli.commands.check import summary_of
from tests.support import braced, snapshot, write_envi, write_geotiff

BBL = [1, 1, 0, 0] + [1] * 4 + [0] + [1] * 15


@pytest.fixture
def dirty(tmp_path, cube):
    cube[:, :, 2:4], cube[:, 5, 8], cube[0, :3] = 7, 0, -9999
    names = braced(["=1+1", *(f"b{n}" for n in range(2, 25))])
    extra = f"data ignore value = -9999\nband names = {names}"
    write_envi(tmp_path / "dirty", cube, extra=extra)
    return tmp_path / "dirty"


def test_the_table_gives_verdicts_and_pixels(run, dirty):
    status, out, _ = run("check", dirty)
    lines = out.splitlines()
    assert status == 0
    assert lines[0].split() == ["band", "name", "mean", "noise", "SNR", "verdict", "reason"]
    assert lines[3].split() == ["3", "b3", "-", "-", "-", "bad", "constant"]
    assert "Bad (dead lines): 9" in lines
    assert "777 pixels counted. Left out: 3 of nodata." in lines


def test_the_printed_lines_work_when_pasted(run, dirty):
    lines = run("check", dirty)[1].splitlines()
    pasted = shlex.split(lines[-1])
    _, out, _ = run("select", dirty, "-k", 3, "--method", "uniform", "--json", *pasted)
    assert json.loads(out)["excluded"] == [
        {"band": band, "reason": "excluded on request"} for band in (3, 4, 9)
    ]
    with dirty.with_suffix(".hdr").open("a") as header:
        header.write("\n" + next(line for line in lines if line.startswith("bbl")) + "\n")
    assert dbs.open_scene(dirty)["good"].values.tolist() == BBL
    with rasterio.open(dirty) as dataset:
        assert dataset.tags(ns="ENVI")["bbl"] == braced(BBL)
    again = json.loads(run("check", dirty, "--json")[1])
    assert (again["bbl"], again["bands"][8]["reason"]) == (BBL, "flagged bad in the source")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_gdal_reads_the_bbl_of_thousands_of_bands(tmp_path):
    blank = dict.fromkeys(["wavelength_nm", "name", "mean", "noise", "snr", "reason"])
    bands = [blank | {"band": number, "good": True} for number in range(1, 4001)]
    text = summary_of(dbs.BandCheck(bands=bands, pixels={"used": 1, "mended": 0, "left_out": {}}))
    write_envi(tmp_path / "a", np.ones((2, 2, 4000), "u1"), extra=text[text.index("bbl =") :])
    with rasterio.open(tmp_path / "a") as dataset:
        assert dataset.tags(ns="ENVI")["bbl"].count("1") == 4000
    assert dbs.open_scene(tmp_path / "a")["good"].values.all()


def test_every_output_at_once(run, dirty, cube, tmp_path):
    table, page, good = (tmp_path / name for name in ("bands.csv", "page.html", "good.tif"))
    status, out, _ = run("check", dirty, "--json", "--csv", table, "--report", page, "-o", good)
    record = json.loads(out)
    assert (status, record["format_version"], record["bbl"]) == (0, 1, BBL)
    assert record == dbs.check(dbs.open_scene(dirty)).to_dict()
    rows = pd.read_csv(table)
    assert list(rows) == list(record["bands"][0])
    assert (rows["good"].tolist(), rows["name"][0]) == (BBL, "'=1+1")
    assert rows["snr"][0] == record["bands"][0]["snr"]
    assert "dead lines" in page.read_text()
    with rasterio.open(good) as dataset:
        assert np.array_equal(dataset.read(), cube.transpose(2, 0, 1)[np.flatnonzero(BBL)])


@pytest.mark.parametrize(
    "flags",
    [
        ["--csv", "old.csv"],
        ["--csv", "dirty.hdr", "--overwrite"],
        ["--csv", "new.csv", "-o", "new.csv"],
        ["--report", "page.txt"],
        ["-o", "dirty", "--format", "envi", "--overwrite"],
        ["--format", "zarr"],
    ],
    ids=" ".join,
)
def test_a_refused_output_changes_nothing(run, dirty, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "old.csv").write_text("mine")
    before = snapshot(tmp_path)
    status, out, error = run("check", dirty, *flags)
    assert (status, out, snapshot(tmp_path)) == (2, "", before)
    assert error.startswith("dbs: error")


def test_verdicts_are_told_though_no_band_is_left_to_write(run, cube, tmp_path):
    cube[:, range(1, 25), range(24)] = 0
    scene = write_geotiff(tmp_path / "a.tif", cube)
    status, out, error = run("check", scene, "-o", tmp_path / "good.tif")
    assert (status, (tmp_path / "good.tif").exists()) == (2, False)
    assert "Bad (dead lines): 1-24" in out
    assert "Every band is bad" in error
