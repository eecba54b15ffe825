"""A job's patterns on Windows, and beside a job file whose folder has brackets in its name."""

import glob
import ntpath
import os
from types import SimpleNamespace

import fsspec
import pytest

from dbs.jobs import scenes as finding
from dbs.jobs.job import _to_job, read_job
from dbs.storage import location


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("in/*.tif", "C:/jobs[1]/in/a.tif"),
        (r"in\*.tif", "C:/jobs[1]/in/a.tif"),
        (r"..\data\*.tif", "C:/data/b.tif"),
        (r"D:\data\*.tif", "D:/data/c.tif"),
        ("file:///C:/data/*.tif", "C:/data/b.tif"),
        (r"file:///D:\data\*.tif", "D:/data/c.tif"),
    ],
)
def test_patterns_match_on_windows(tmp_path, monkeypatch, pattern, found):
    for name in ("C:/jobs[1]/in/a.tif", "C:/jobs1/in/x.tif", "C:/data/b.tif", "D:/data/c.tif"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()

    def windows_glob(pattern, recursive):
        paths = glob.glob(pattern, root_dir=tmp_path, recursive=recursive)  # noqa: PTH207
        return list(map(ntpath.normpath, paths))

    windows = SimpleNamespace(**vars(os) | {"path": ntpath, "name": "nt", "sep": "\\"})
    monkeypatch.setattr(location, "os", windows)
    monkeypatch.setattr(finding, "glob", SimpleNamespace(**vars(glob) | {"glob": windows_glob}))
    document = {"scenes": pattern, "k": 2, "method": "uniform", "output": {"folder": "out"}}
    job = _to_job(location.Location.of(r"C:\jobs[1]\job.toml"), document)
    assert [scene.url for scene in finding.find_scenes(job)] == [found]


def test_the_folder_of_a_remote_job_is_no_pattern(tmp_path):
    memory, root = fsspec.filesystem("memory"), f"memory://{tmp_path.name}"
    memory.pipe_file(f"{root}/j[1]/job.toml", b'scenes = "*.tif"\nk = 2\noutput.folder = "out"')
    for name in ("j[1]/a.tif", "j1/b.tif"):
        memory.pipe_file(f"{root}/{name}", b"")
    scenes = finding.find_scenes(read_job(f"{root}/j[1]/job.toml"))
    assert [scene.name for scene in scenes] == ["a.tif"]
