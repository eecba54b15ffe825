import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dbs
from tests.support import make_cube, pixels, snapshot, write_envi, write_geotiff

CUBES = {name: make_cube(14, 12, 8, seed) for seed, name in enumerate("ab")}
FLAGS = "-k", 3, "--method", "max-info"


@pytest.fixture(autouse=True)
def tiles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tiles").mkdir()
    for name, cube in CUBES.items():
        write_geotiff(Path(f"tiles/{name}.tif"), cube)


@pytest.fixture(scope="module")
def expected():
    return dbs.select_bands(list(CUBES.values()), 3, method="max-info")


@pytest.mark.parametrize("scenes", ["tiles", "tiles/*.tif", "tiles/a.tif tiles/a.prj tiles/b.tif"])
def test_several_scenes_are_a_shared_job(run, expected, scenes):
    command = "select", *scenes.split(), *FLAGS, "-o", "out", "--json"
    assert run(*command).json()["bands"] == expected.bands
    assert np.array_equal(pixels(dbs.open_scene("out/b.zarr")), CUBES["b"][:, :, expected.indices])
    assert dbs.Selection.load("out/selection.json").bands == expected.bands
    again = run(*command)
    assert (again.json()["bands"], "2 skipped" in again.err) == (expected.bands, True)


def test_without_an_output_nothing_is_written(run, expected, tmp_path):
    before = snapshot(tmp_path)
    assert run("select", "tiles", *FLAGS, "--json").json()["bands"] == expected.bands
    assert snapshot(tmp_path) == before


def test_a_damaged_tile_in_a_folder_fails_alone_and_side_layers_are_no_scenes(run, expected):
    Path("tiles/c.tif").write_text("junk")
    write_geotiff(Path("tiles/a_quality.tif"), CUBES["a"])
    status, out, said = run("select", "tiles", *FLAGS, "-o", "out", "--json")
    assert (status, json.loads(out)["bands"]) == (1, expected.bands)
    assert "2 done, 0 skipped, 1 failed" in said


@pytest.mark.parametrize("name", ["c_cloud_free.tif", "day 2/c.tif"])
def test_a_cube_that_a_folder_passes_over_is_named(run, name):
    Path("tiles/day 2").mkdir()
    write_geotiff(Path("tiles", name), CUBES["a"])
    write_geotiff(Path("tiles/a_mask.tif"), CUBES["a"][:, :, :5])
    said = run("select", "tiles", *FLAGS).err
    assert "passed over" in said
    assert (name in said, "a_mask" in said) == (True, False)


def test_outputs_among_the_scenes_hide_none(run):
    def add(name):
        Path("site", name, "capture").mkdir(parents=True)
        write_geotiff(Path("site", name, "capture", f"{name}.tif"), CUBES["a"])

    add("a")
    add("b")
    assert "2 done" in run("select", "site", *FLAGS, "-o", "site/out").err
    add("c")
    said = run("select", "site", *FLAGS, "-o", "site/out").err
    assert ("3 done" in said, "passed over" in said) == (True, False)


def test_scenes_and_outputs_may_move_under_the_same_working_folder(run):
    Path("first").mkdir()
    Path("tiles").rename("first/tiles")
    run("select", "first/tiles", *FLAGS, "-o", "first/out")
    Path("first").rename("second")
    assert "2 skipped" in run("select", "second/tiles", *FLAGS, "-o", "second/out").err


def test_a_pattern_that_the_shell_made_one_scene_of_still_fills_a_folder(run):
    assert run("select", "tiles/a.tif", *FLAGS, "-o", "out").status == 0
    assert dbs.open_scene("out/a.zarr").sizes["band"] == 3


def test_a_folder_of_tables_is_a_collection(run):
    Path("tables").mkdir()
    for name, cube in CUBES.items():
        frame = pd.DataFrame(cube.reshape(-1, 8), columns=range(400, 800, 50))
        frame.to_csv(f"tables/{name}.csv", index=False)
    assert "2 done" in run("select", "tables", "-k", 3, "-o", "out").err


def test_a_file_per_band_is_one_scene_and_a_folder_of_those_several(run):
    for name, cube in CUBES.items():
        Path("products", name).mkdir(parents=True)
        for band in range(8):
            write_geotiff(Path("products", name, f"B{band + 1}.tif"), cube[:, :, [band]])
    assert run("select", "products/a", *FLAGS, "-o", "one.zarr").status == 0
    assert "2 done" in run("select", "products", *FLAGS, "-o", "out").err


def test_a_header_and_its_data_are_one_scene(run):
    for name, cube in CUBES.items():
        write_envi(Path(f"{name}.img"), cube)
    assert "2 done" in run("select", "a.hdr", "a.img", "b.hdr", "b.img", *FLAGS, "-o", "out").err


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("tiles -o out.zarr", "names a folder"),
        ("tiles/*.img -o out", "matches no scene"),
        ("tiles -o tiles", "outside the output folder"),
        ("tiles --format cog", "needs an output"),
    ],
)
def test_what_cannot_be_meant_is_refused(run, tmp_path, words, cause):
    before = snapshot(tmp_path)
    assert cause in run("select", *words.split(), *FLAGS).refusal()
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("command", ["select -k 2", "check", "decompose", "apply"])
@pytest.mark.parametrize("flag", ["--wavelengths", "--mask"])
def test_no_command_replaces_a_file_that_it_reads(run, expected, command, flag):
    with Path("kept").open("wb") as file:
        if flag == "--mask":
            np.save(file, np.ones((14, 12)))
        else:
            np.savetxt(file, range(400, 408), header="nm", comments="")
    expected.save("bands.json")
    words = [*command.split(), *["bands.json"] * (command == "apply"), "tiles/a.tif", flag, "kept"]
    outcome = run(*words, "-o", "kept", "--format", "geotiff", "--overwrite")
    assert "would replace or alter the input" in outcome.refusal()


def test_the_job_file_in_the_help_runs(run, capsys):
    with pytest.raises(SystemExit):
        run("run", "--help")
    text = capsys.readouterr().out.partition("itself:\n")[2].partition("\n'dbs select")[0]
    Path("job.toml").write_text(text)
    assert run("run", "job.toml", "--dry-run").out.count("pending") == 2


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a full device")
def test_a_full_disk_under_standard_output_is_one_line():
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "dbs", "info", "tiles/a.tif"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "No space left" in done.stderr
