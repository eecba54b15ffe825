import json
import threading
from pathlib import Path

import numpy as np
import pytest

import dbs
from dbs.jobs import run as running
from dbs.jobs.job import read_job
from tests.support import make_cube, pixels, snapshot, write_envi, write_geotiff

JOB = 'scenes = "in/**/*.tif"\nk = 4\nmethod = "max-info"\n[output]\nfolder = "out"\n'
CUBES = {"a": make_cube(seed=1), "b": make_cube(20, 33, seed=2), "c": make_cube(seed=3)}


@pytest.fixture
def job(tmp_path):
    folder = tmp_path / "survey [2026]"
    (folder / "in").mkdir(parents=True)
    for name, cube in CUBES.items():
        write_geotiff(folder / "in" / f"{name}.tif", cube)
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


def statuses(outcome):
    return {entry["name"]: entry["status"] for entry in json.loads(outcome.out)["scenes"]}


def test_each_scene_gets_its_own_selection(run, job):
    status, out, _ = run("run", job)
    assert (status, out.split(";")[0]) == (0, "3 done, 0 skipped, 0 failed")
    manifest = json.loads((job.parent / "out" / "manifest.json").read_text())
    for entry, (name, cube) in zip(manifest["scenes"], CUBES.items(), strict=True):
        expected = dbs.select_bands(cube, 4, method="max-info")
        assert (
            entry["bands"]
            == dbs.Selection.load(job.parent / "out" / f"{name}.json").bands
            == expected.bands
        )
        assert np.array_equal(
            pixels(dbs.open_scene(job.parent / "out" / f"{name}.zarr")),
            cube[:, :, expected.indices],
        )


def test_scenes_run_side_by_side(run, job, monkeypatch):
    job.write_text(JOB + "[cluster]\nscenes_at_once = 3")
    meeting, write = threading.Barrier(3, timeout=60), running.write_scenes
    monkeypatch.setattr(running, "write_scenes", lambda *a, **k: (meeting.wait(), write(*a, **k)))
    assert run("run", job).status == 0


def test_a_rerun_does_only_what_has_changed(run, job):
    run("run", job)
    assert set(statuses(run("run", job, "--json")).values()) == {"skipped"}
    write_geotiff(job.parent / "in" / "a.tif", CUBES["c"])
    next((job.parent / "out" / "b.zarr" / "data").glob("0.*")).unlink()
    assert statuses(run("run", job, "--json")) == {"a": "done", "b": "done", "c": "skipped"}
    job.write_text(JOB.replace("k = 4", "k = 5"))
    assert set(statuses(run("run", job, "--json")).values()) == {"done"}


@pytest.mark.parametrize("shared", ["false", "true"])
def test_bad_scenes_stop_no_other_and_fail_the_job(run, job, shared):
    job.write_text(f"shared = {shared}\n{JOB}")
    (job.parent / "in" / "0-junk.tif").write_text("junk")
    write_geotiff(job.parent / "in" / "1-few.tif", make_cube(bands=3))
    write_geotiff(job.parent / "in" / "2-void.tif", CUBES["a"] * 0, nodata=0)
    for rest in ("done", "skipped"):
        outcome = run("run", job, "--json")
        assert outcome.status == 1
        assert list(statuses(outcome).values()) == ["failed"] * 3 + [rest] * 3
    manifest = json.loads((job.parent / "out" / "manifest.json").read_text())
    errors = [entry["error"] for entry in manifest["scenes"] if entry["error"]]
    assert all(cause in " ".join(errors) for cause in ("no format", "3 bands", "no valid pixel"))


def test_a_shared_selection_sums_the_scenes(run, job):
    job.write_text(f"shared = true\n{JOB}")
    assert run("run", job).status == 0
    pooled = np.concatenate([cube.reshape(1, -1, 24) for cube in CUBES.values()], axis=1)
    expected = dbs.select_bands(pooled, 4, method="max-info")
    shared = dbs.Selection.load(job.parent / "out" / "selection.json")
    assert (shared.bands, shared.spectrum["mean"]) == (expected.bands, expected.spectrum["mean"])
    for name in CUBES:
        assert dbs.Selection.load(job.parent / "out" / f"{name}.zarr") == shared

    write_geotiff(job.parent / "in" / "d.tif", make_cube(seed=4))
    assert set(statuses(run("run", job, "--json")).values()) == {"done"}


def test_a_collection_uses_only_bands_that_every_scene_has(cube):
    lacking = cube.astype("float32")
    lacking[:, :, 5] = np.nan
    together = dbs.select_bands([cube, lacking], 6)
    assert together.excluded == [{"band": 6, "reason": "no valid pixel"}]
    assert together.bands == dbs.select_bands(lacking, 6).bands


def test_scenes_with_one_name_never_share_an_output(run, job):
    run("run", job)
    for folder, name in (("x", "a"), ("y", "A"), ("y", "manifest")):
        (job.parent / "in" / folder).mkdir(exist_ok=True)
        write_geotiff(job.parent / "in" / folder / f"{name}.tif", CUBES["b"])
    found = statuses(run("run", job, "--json"))
    assert len({name.lower() for name in found} - {"manifest"}) == 6
    assert found["a"] == "skipped"


def test_outputs_and_sidecars_are_not_scenes(run, job):
    write_envi(job.parent / "in" / "e.dat", CUBES["a"])
    job.write_text(JOB.replace('"in/**/*.tif"', '["*/*", "in/a.tif"]') + 'format = "geotiff"')
    run("run", job)
    assert statuses(run("run", job, "--json")) == dict.fromkeys("abce", "skipped")


def test_a_file_that_the_job_did_not_write_is_kept(run, job):
    (job.parent / "out").mkdir()
    (job.parent / "out" / "a.json").write_text("mine")
    for _ in range(2):
        assert statuses(run("run", job, "--json"))["a"] == "failed"
    assert (job.parent / "out" / "a.json").read_text() == "mine"
    assert run("run", job, "--overwrite").status == 0


def test_a_dry_run_prints_the_plan_and_writes_nothing(run, job):
    before = snapshot(job.parent)
    status, out, _ = run("run", job, "--dry-run")
    assert (status, out.count("pending: ")) == (0, 3)
    assert snapshot(job.parent) == before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_job_saved_on_windows_reads_the_same(job, encoding):
    clean = read_job(job)
    text = "# Göttingen\n" + JOB.replace('"out"', "'.\\out'")
    job.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert read_job(job) == clean


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("method", "methd", "did you mean 'method'"),
        ("folder", "directory", "output.directory"),
        ("k = 4", 'k = "4"', "k must be"),
        ("k = 4", "", "k is missing"),
        ("k = 4", "k = true", "k must be a whole number or text, not True."),
        ("k = 4", "k = 4\nseed = 1.0", "seed must be a whole number, not 1.0."),
        ("k = 4", "k = 4\nreading = 3", "reading must be a table, not 3."),
        ("k = 4", "k = 4\nmethod2 = 1", "Unknown key 'method2'; did you mean 'method'?"),
        (
            "[output]",
            "[reading]\nnodata = '0'\n[output]",
            "reading.nodata must be a number, not '0'",
        ),
        ("[output]", "[reading]\nmask = 2020-01-01\n[output]", "reading.mask must be text"),
        ("[output]", "[cluster]\nworker = 2\n[output]", "did you mean 'cluster.workers'"),
        ("[output]", "[parameters]", "output.folder is missing"),
        ("k = 4", "k = 4\nformat_version = 2", "format_version"),
        ("[output]", "[parameters]\nrank = 3\n[output]", "rank"),
        ("[output]", "[cluster]\nworkers = 2\nscheduler = 'x'\n[output]", "one of"),
        ("in/**", "absent", "matches no scene"),
        ("in/**", "C:\\Users", "single quotes"),
        ("[output]", "[output]\nformat = 'png'", "png"),
    ],
)
def test_a_bad_job_file_is_refused_whole(run, job, old, new, cause):
    job.write_text(JOB.replace(old, new))
    assert cause in run("run", job).refusal()
    assert not (job.parent / "out").exists()


def test_values_reach_the_fingerprint_as_they_were_written(job):
    job.write_text(JOB.replace("[output]", "[reading]\nnodata = 0\nband_axis = 2\n[output]"))
    assert repr(read_job(job).reading) == "{'nodata': 0, 'band_axis': 2}"


def test_a_path_in_a_legacy_code_page_is_not_guessed_at(run, job):
    job.write_bytes(JOB.replace('"out"', '"выход"').encode("cp1251"))
    assert "UTF-8" in run("run", job).refusal()


def test_the_ready_job_files_are_valid():
    files = list((Path(__file__).parents[2] / "pipelines" / "jobs").glob("*.toml"))
    assert {read_job(file).shared for file in files} == {True, False}
