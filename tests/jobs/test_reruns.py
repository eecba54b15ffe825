"""A job knows what it has done, wherever it lies and however it was stopped."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio

import dbs
from dbs.errors import DbsError
from dbs.execution.executors import LocalExecutor
from dbs.jobs import run as running
from dbs.jobs.job import read_job
from dbs.jobs.manifest import Manifest
from dbs.jobs.plan import Fingerprints, plan
from dbs.jobs.scenes import find_scenes
from tests.support import make_cube, snapshot, write_geotiff

JOB = """scenes = "in/*.tif"
k = 2
method = "uniform"
[reading]
wavelengths = "nm.txt"
[output]
folder = "out"
"""


KILLED_AT_A_CHANGE_TO_A_FOLDER = """
import itertools, os, sys
from dbs.cli import main

changes, point = itertools.count(1), int(sys.argv[1])
events = ("os.rename", "os.mkdir", "os.remove", "os.rmdir")
sys.dont_write_bytecode = True

def kill(event, _):
    if event in events and next(changes) == point:
        os.kill(os.getpid(), 9)

sys.addaudithook(kill)
main(sys.argv[2:])
"""


def make_job(folder, names="ab", text=JOB):
    (folder / "in").mkdir(parents=True)
    for seed, name in enumerate(names):
        write_geotiff(folder / "in" / f"{name}.tif", make_cube(12, 10, 6, seed))
    np.savetxt(folder / "nm.txt", range(400, 1000, 100), header="nm", comments="")
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


@pytest.fixture
def job(tmp_path):
    return make_job(tmp_path / "first")


def manifest_of(job):
    return json.loads((job.parent / "out" / "manifest.json").read_text())


def statuses(run, job):
    run("run", job)
    return {entry["name"]: entry["status"] for entry in manifest_of(job)["scenes"]}


@pytest.mark.parametrize("way", ["moved", "copied", "linked", "moved from its linked scenes"])
@pytest.mark.parametrize("shared", ["false", "true"])
@pytest.mark.slow_but_first
def test_a_job_is_the_same_job_elsewhere(run, job, tmp_path, way, shared):
    job.write_text(f"shared = {shared}\n{JOB}")
    if way == "moved from its linked scenes":
        (job.parent / "in").symlink_to((job.parent / "in").rename(tmp_path / "archive"))
    run("run", job)
    (second := tmp_path / "deeper" / "second").parent.mkdir()
    {"copied": shutil.copytree, "linked": os.symlink}.get(way, os.rename)(job.parent, second)
    assert statuses(run, second / "job.toml") == {"a": "skipped", "b": "skipped"}


@pytest.mark.parametrize("between", ["nothing", "the first is deleted", "all is moved"])
def test_two_jobs_with_alike_paths_and_one_folder_keep_their_outputs_apart(run, tmp_path, between):
    top = tmp_path / "top"
    for name in ("north", "south"):
        make_job(top / name, "a", JOB.replace('"out"', '"../out"'))
    write_geotiff(top / "south/in/a.tif", make_cube(12, 10, 6, seed=9))
    run("run", top / "north/job.toml")
    if between == "the first is deleted":
        shutil.rmtree(top / "north")
    elif between == "all is moved":
        top = top.rename(tmp_path / "moved")
    first = snapshot(top / "out/a.zarr")
    assert "1 done" in run("run", top / "south/job.toml").out
    assert len(list((top / "out").glob("*.zarr"))) == 2
    assert snapshot(top / "out/a.zarr") == first
    top = top.rename(tmp_path / "again")
    for job in sorted(top.glob("*/job.toml")):
        assert "1 skipped" in run("run", job).out


def test_a_job_may_move_away_from_its_outputs(run, tmp_path):
    job = make_job(tmp_path / "first", text=JOB.replace('"out"', f"'{tmp_path / 'out'}'"))
    run("run", job)
    assert "2 skipped" in run("run", job.parent.rename(tmp_path / "second") / job.name).out


def test_what_a_manifest_of_version_1_finished_stays_finished(run, job):
    run("run", job)
    stored, read = manifest_of(job), read_job(job)
    items = plan(read, find_scenes(read), Manifest.read(read.folder, read.base))
    for entry, item in zip(stored["scenes"], items, strict=True):
        del entry["path"], entry["superseded"], entry["inputs"]
        entry["fingerprint"] = Fingerprints(read, movable=False).of_scene(item, None)
    earlier = {"format_version": 1, "shared": None, "scenes": stored["scenes"]}
    (job.parent / "out" / "manifest.json").write_text(json.dumps(earlier))
    assert statuses(run, job) == {"a": "skipped", "b": "skipped"}


@pytest.mark.parametrize("change", ["a new .aux.xml", "a mask beside it", "the wavelengths"])
def test_a_change_to_any_file_that_was_read_is_seen(run, job, change):
    run("run", job)
    scene = job.parent / "in" / "a.tif"
    if change == "a new .aux.xml":
        scene.with_name("a.tif.aux.xml").write_text(
            "<PAMDataset><SRS>EPSG:32617</SRS></PAMDataset>"
        )
    elif change == "a mask beside it":
        times = scene.stat().st_atime_ns, scene.stat().st_mtime_ns
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), rasterio.open(scene, "r+") as file:
            file.write_mask(~np.eye(12, 10, dtype=bool))
        os.utime(scene, ns=times)
    else:
        np.savetxt(job.parent / "nm.txt", range(410, 1000, 100), header="nm", comments="")
    assert statuses(run, job)["a"] == "done"


def test_a_scene_that_has_left_is_listed_only_while_it_has_outputs(run, job):
    (job.parent / "in" / "junk.tif").write_text("junk")
    assert statuses(run, job)["junk"] == "failed"
    (job.parent / "in" / "junk.tif").unlink()
    away = (job.parent / "in" / "b.tif").rename(job.parent / "b.tif")
    assert statuses(run, job) == {"a": "skipped", "b": "removed"}
    away.rename(job.parent / "in" / "b.tif")
    assert statuses(run, job) == {"a": "skipped", "b": "skipped"}


def test_outputs_of_other_settings_are_listed_apart_and_stay_the_jobs_own(run, job):
    run("run", job)
    job.write_text(f"shared = true\n{JOB}")
    run("run", job)
    entry = manifest_of(job)["scenes"][0]
    assert (entry["outputs"], entry["superseded"]) == (["a.zarr"], ["a.json"])
    job.write_text(JOB)
    assert statuses(run, job) == {"a": "done", "b": "done"}
    assert manifest_of(job)["shared"]["status"] == "removed"


def test_after_an_interruption_nothing_runs_or_has_outputs(run, job, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(running, "write_scenes", interrupt)
    assert statuses(run, job) == {"a": "pending", "b": "pending"}
    assert not any(entry["outputs"] for entry in manifest_of(job)["scenes"])
    assert os.listdir(job.parent / "out") == ["manifest.json"]  # noqa: PTH208


def test_a_lost_scheduler_is_named_once_and_blamed_on_no_scene(run, job, monkeypatch):
    def lost(self):
        raise DbsError("The scheduler was lost.")

    monkeypatch.setattr(running, "write_scenes", lambda *_, **__: None.anything)
    monkeypatch.setattr(LocalExecutor, "check_connected", lost)
    status, _, said = run("run", job)
    assert (status, said) == (1, "dbs: error: The scheduler was lost.\n")
    assert [entry["status"] for entry in manifest_of(job)["scenes"]] == ["pending"] * 2


@pytest.mark.slow
def test_the_manifest_is_not_written_for_each_scene(run, tmp_path, monkeypatch):
    job = make_job(tmp_path, map(str, range(60)), f'shared = true\n{JOB}format = "none"')
    saves, save = [], Manifest.save
    monkeypatch.setattr(Manifest, "save", lambda self: (saves.append(1), save(self)))
    assert "60 done" in run("run", job).out
    assert len(saves) < 25


@pytest.mark.parametrize(
    ("keys", "kept"),
    [
        ('values = "out/b.tif"\n', "out/b.tif"),
        ('labels = "out/{name}.json"\n', "out/a.json"),
        ('shared = true\ntarget = "out/selection.json"\n', "out/selection.json"),
        ('values = "out/a.html"\n', "out/a.html"),
    ],
)
def test_no_output_of_any_scene_replaces_an_input(run, job, keys, kept):
    job.write_text(f'{keys}{JOB}format = "geotiff"\noverwrite = true\nreport = "index.html"')
    (job.parent / "out").mkdir()
    write_geotiff(job.parent / kept, make_cube(12, 10, 1))
    before = (job.parent / kept).read_bytes()
    assert "would replace or alter the input" in run("run", job).err
    assert (job.parent / kept).read_bytes() == before


def test_no_output_replaces_the_job_file(run, job):
    renamed = job.parent / "job.html"
    job.rename(renamed).write_text(f'{JOB}overwrite = true\nreport = "job.html"')
    assert "would replace or alter the input" in run("run", renamed).refusal()


def results_of(folder):
    """Every file's bytes, but for the timings, stamps and pages that two runs never share."""
    files = {path.relative_to(folder): path for path in folder.rglob("*")}
    return {
        name: path.read_bytes() if path.name[0].isdigit() else None for name, path in files.items()
    } | {
        name: dbs.Selection.load(path)
        for name, path in files.items()
        if path.parent == folder and path.suffix in (".zarr", ".json") and path.stem != "manifest"
    }


@pytest.mark.slow
@pytest.mark.parametrize("shared", ["false", "true"])
def test_a_job_killed_at_random_points_ends_as_an_undisturbed_one(run, tmp_path, shared):
    text = f"shared = {shared}\n{JOB.replace('uniform', 'max-info')}"
    names, random = [f"tile{number}" for number in range(24)], np.random.default_rng(0)
    calm, job = (make_job(tmp_path / name, names, text) for name in ("calm", "killed"))
    run("run", calm)
    inputs, deaths = snapshot(job.parent / "in"), 0
    for point in random.integers(1, 250, 6):
        command = [sys.executable, "-c", KILLED_AT_A_CHANGE_TO_A_FOLDER, str(point), "run", job]
        deaths += subprocess.run(command, capture_output=True, check=False).returncode < 0
    assert deaths >= 4
    assert set(statuses(run, job).values()) <= {"done", "skipped"}
    assert results_of(job.parent / "out") == results_of(calm.parent / "out")
    assert snapshot(job.parent / "in") == inputs
