import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import dbs
from tests.support import TRANSFORM, pixels, wavelengths


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "dbs", "select", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "dbs.cli" in imported
    assert not imported & {"numpy", "dask", "xarray", "numba", "rasterio", "sklearn", "scipy"}


def test_select_prints_a_table(run, geotiff):
    status, out, err = run("select", geotiff, "-k", 3, "--method", "uniform")
    assert (status, err) == (0, "")
    _, table, remarks = out.split("\n\n")
    assert re.fullmatch(r"They rebuild \d+\.\d\d% of the scene's signal\.\n", remarks)
    assert [line.split()[:2] for line in table.splitlines()] == [
        ["band", "nm"],
        ["5", "764.8"],
        ["13", "1453.4"],
        ["21", "2142.0"],
    ]


def test_select_json_is_the_saved_selection(run, geotiff, tmp_path, cube):
    outcome = run("select", geotiff, "-k", 4, "--json", "--set", "rank=5", "--seed", 2)
    saved = outcome.json()
    assert saved["bands"] == dbs.select_bands(cube, 4, rank=5, seed=2).bands
    assert (saved["format_version"], saved["method"], saved["k"]) == (1, "thbscur", 4)
    assert set(saved["solver"]) == {"iterations", "converged", "resumed_from", "history"}
    assert {"wavelengths_nm", "excluded", "params", "timings"} <= set(saved)

    (tmp_path / "s.json").write_text(outcome.out)
    assert run("apply", tmp_path / "s.json", geotiff, "-o", tmp_path / "o.zarr").status == 0
    written = xr.open_zarr(tmp_path / "o.zarr")["data"]
    assert np.array_equal(pixels(written), cube[:, :, np.array(saved["bands"]) - 1])


def test_info(run, geotiff):
    expected = {
        "height": 30,
        "width": 26,
        "band_count": 24,
        "dtype": "int16",
        "crs": "EPSG:32633",
        "transform": list(TRANSFORM)[:6],
        "nodata": -9999,
        "wavelengths_nm": wavelengths(24).tolist(),
    }
    assert expected.items() <= run("info", geotiff, "--json").json().items()
    assert "420.5 to 2400.25 nm" in run("info", geotiff).out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-k", 25], "k=25"),
        (["-k", "many"], "many"),
        (["-k", 3, "--colour"], "--colour"),
        (["-k", 3, "--method", "maxinfo"], "did you mean 'max-info'"),
        (["-k", 3, "--method", "uniform", "--tol", 1], "'tol'"),
        (["-k", 3, "--set", "tau=50"], "tau=50"),
        (["-k", 3, "--set", "rank"], "NAME=VALUE"),
        (["-k", 3, "--tile", 0], "tile"),
        (["-k", 3, "--workers", 0], "workers"),
        (["-k", 3, "--memory-limit", "lots"], "lots"),
        ([], "-k"),
    ],
)
def test_bad_usage_is_one_line_and_status_2(run, geotiff, options, cause):
    assert cause in run("select", geotiff, *options).refusal()


def test_a_missing_file_is_named_as_text(run, tmp_path):
    assert (
        r"[red]\x1b[2J.tif does not exist" in run("info", tmp_path / "[red]\x1b[2J.tif").refusal()
    )


@pytest.mark.slow
def test_demo(run, tmp_path, pines):
    assert run("demo", "-o", tmp_path).status == 0
    reduced = xr.open_zarr(tmp_path / "indian_pines_15.zarr")["data"]
    assert reduced["band"].values.tolist() == dbs.select_bands(pines, 15).bands
    assert np.array_equal(pixels(reduced), pines[:, :, reduced["band"] - 1])


@pytest.mark.parametrize(
    ("command", "needless"),
    [(["info"], {"numba"}), (["select", "-k", "3", "--method", "max-info"], {"scipy.stats"})],
)
def test_a_command_imports_only_what_it_needs(geotiff, command, needless):
    code = "import sys, dbs.cli\ndbs.cli.main(sys.argv[1:])\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code, *command, geotiff], capture_output=True, text=True, check=True
    )
    imported = set(done.stdout.split())
    assert "dbs.io.opening" in imported
    assert not imported & {*needless, "sklearn", "matplotlib", "dbs.jobs", "dbs.report"}


@pytest.mark.parametrize(
    "flags",
    [
        ["select", "-k", 3, "-o", "out.csv"],
        ["select", "-k", 3, "-o", "out", "--format", "tsv"],
        ["decompose", "-o", "out.zarr", "--sparse", "out.csv"],
    ],
)
def test_an_image_is_refused_as_a_table_before_any_work(run, geotiff, tmp_path, monkeypatch, flags):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(f"dbs.cli.commands.{flags[0]}.on_cluster", lambda *_: pytest.fail("began"))
    assert "Only a table of spectra" in run(*flags, geotiff).refusal()
