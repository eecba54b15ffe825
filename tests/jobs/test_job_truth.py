"""A job's truth and groups: their files are watched, and are safe from outputs."""

import numpy as np
import pytest

from dbs.jobs.job import read_job
from dbs.jobs.plan import Fingerprints
from dbs.storage.location import Location
from tests.support import make_cube, write_envi, write_geotiff

CUBE = make_cube()


def write_job(folder, keys):
    text = f"scenes = 'a.tif'\nk = 1\n{keys}\noutput = {{folder = 'out', format = 'none'}}"
    (folder / "job.toml").write_text(text)
    return folder / "job.toml"


@pytest.mark.parametrize("changed", ["wet.img", "a-plots.npy"])
def test_a_change_to_any_file_of_the_truth_is_seen(run, tmp_path, changed):
    write_geotiff(tmp_path / "a.tif", CUBE)
    write_envi(tmp_path / "wet.img", CUBE[:, :, 3:4])
    np.save(tmp_path / "a-plots.npy", np.indices(CUBE.shape[:2])[0])
    job = write_job(tmp_path, "values = 'wet.hdr'\ngroups = '{name}-plots.npy'")

    def status(*flags):
        return run("run", job, "--json", *flags).json()["scenes"][0]["status"]

    assert (status(), status("--dry-run")) == ("done", "skipped")
    with (tmp_path / changed).open("ab") as file:
        file.write(b"\0")
    assert status("--dry-run") == "pending"


def test_groups_change_the_fingerprint_only_when_set(tmp_path):
    plain, grouped = (
        Fingerprints(read_job(write_job(tmp_path, f"labels = 'l.tif'\n{keys}")))._with_settings(
            None, []
        )
        for keys in ("", "groups = 'plot'")
    )
    # As the releases without `groups` had it.
    assert plain == "77af6928f7fe89a0"
    assert grouped != plain


def test_a_column_of_groups_may_have_a_point_in_its_name(tmp_path):
    job = read_job(write_job(tmp_path, "labels = 'kind'\ngroups = 'Sample.ID'"))
    assert job.guide_for([Location.of("a.csv")]).groups == "Sample.ID"


def test_no_output_replaces_the_data_beside_a_header(run, geotiff, tmp_path):
    write_envi(tmp_path / "wet.bsq", CUBE[:, :, 3:4])
    flags = ["--values", tmp_path / "wet.hdr", "--format", "geotiff", "--overwrite"]
    outcome = run("select", geotiff, "-k", 1, *flags, "-o", tmp_path / "wet.bsq")
    assert "would replace or alter the input" in outcome.refusal()
