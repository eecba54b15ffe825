"""A cluster that shares no disk with its client: everything lies on an S3 server on loopback."""

import json

import numpy as np
import pytest

import dbs
from tests.execution.test_lost_workers import DieOnce
from tests.support import make_cube, pixels, process_cluster, write_geotiff


@pytest.mark.slow
def test_a_whole_job_outlives_a_worker_and_reruns(run, tmp_path, s3, bucket):
    cubes = {name: make_cube(50, 60, 12, seed) for seed, name in enumerate("ab")}
    for name, cube in cubes.items():
        s3.put_file(write_geotiff(tmp_path / name, cube), f"{bucket}/scenes/{name}.tif")
    job = f"{bucket}/job.toml"
    text = 'scenes = "scenes/*.tif"\nk = 4\n[output]\nfolder = "out"\ncheckpoint = "saved[1]"'
    s3.pipe_file(job, text.encode())
    expected = {name: dbs.select_bands(cube, 4) for name, cube in cubes.items()}

    with process_cluster() as client:
        client.register_plugin(DieOnce("solve_round", 1, tmp_path / "died"))
        assert "2 done" in run("run", job).out
        assert (tmp_path / "died").exists()
        s3.rm_file(f"{bucket}/out/b.json")
        assert "1 done, 1 skipped" in run("run", job).out

    manifest = json.loads(s3.cat_file(f"{bucket}/out/manifest.json"))
    assert [scene["bands"] for scene in manifest["scenes"]] == [s.bands for s in expected.values()]
    assert dbs.Selection.load(f"{bucket}/out/b.json").solver["resumed_from"] > 0
    for name, cube in cubes.items():
        written = pixels(dbs.open_scene(f"{bucket}/out/{name}.zarr"))
        assert np.array_equal(written, cube[:, :, expected[name].indices])
