"""Guides that cover the whole scene, with ``--window`` and ``--bbox``."""

import numpy as np
import pandas as pd
import pytest
import rasterio

import dbs
from tests.support import TRANSFORM

ROWS, COLUMNS = slice(4, 26), slice(3, 21)
CUTS = {
    "window": ["--window", 3, 4, 18, 22],
    "bbox": ["--bbox", *(TRANSFORM * (3.1, 25.9)), *(TRANSFORM * (20.9, 4.1))],
}


def write_bare_tiff(path, planes):
    height, width = next(iter(planes.values())).shape
    with rasterio.open(path, "w", "GTiff", width, height, len(planes), dtype="float32") as file:
        file.write(np.array(list(planes.values()), "float32"))
        file.descriptions = tuple(planes)
    return path


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.parametrize("covers", ["scene", "window"])
@pytest.mark.slow_but_first
def test_labels_may_cover_the_scene_or_the_window(run, geotiff, cube, tmp_path, cut, covers):
    labels = 1 + (cube[:, :, 7] > np.median(cube[:, :, 7]))
    np.save(tmp_path / "l.npy", labels if covers == "scene" else labels[ROWS, COLUMNS])
    flags = ["-k", 3, "--method", "uniform", "--labels", tmp_path / "l.npy", "--json"]
    found = run("select", geotiff, *flags, *CUTS[cut]).json()
    part = dbs.open_scene(geotiff, window=(3, 4, 18, 22))
    expected = dbs.select_bands(part, 3, method="uniform", labels=labels[ROWS, COLUMNS]).to_dict()
    assert (found["bands"], found["guide"]) == (expected["bands"], expected["guide"])


def test_cut_values_keep_their_names(run, geotiff, cube, tmp_path):
    values = write_bare_tiff(tmp_path / "v.tif", {"wet": cube[:, :, 2], "green": cube[:, :, 17]})
    flags = ["-k", 1, "--method", "uniform", "--values", values, "--column", "green", "--json"]
    found = run("select", geotiff, *flags, *CUTS["window"]).json()
    assert (found["bands"], found["guide"]["names"]) == ([18], ["green"])


def test_an_image_that_fits_neither_is_refused(run, geotiff, tmp_path):
    np.save(tmp_path / "l.npy", np.ones((5, 5)))
    outcome = run("select", geotiff, "-k", 3, "--labels", tmp_path / "l.npy", *CUTS["window"])
    assert "has shape (5, 5)" in outcome.refusal()


def write_points(path, cube):
    """Band 8 at every third pixel, by the file's rows and columns."""
    rows, columns = (axis.ravel()[::3] for axis in np.indices(cube.shape[:2]))
    points = {"row": rows, "col": columns, "wet": cube[rows, columns, 7], "plot": rows // 2}
    pd.DataFrame(points).to_csv(path, index=False)
    return path


def test_rows_and_columns_are_the_files_in_every_command(run, geotiff, cube, tmp_path):
    points = write_points(tmp_path / "p.csv", cube)
    flags = [geotiff, "-k", 1, "--values", points, "--groups", "plot", "--sample", 1, "--json"]
    assert run("select", *flags, *CUTS["window"]).json()["bands"] == [8]
    scored = run("evaluate", *flags, "--method", "guided", "--repeats", 1, *CUTS["bbox"]).json()
    assert [row["r2"] > 0.999 for row in scored["results"] if row["method"] == "guided"] == [True]
    (tmp_path / "job.toml").write_text(
        f"scenes = '{geotiff}'\nk = 1\nvalues = 'p.csv'\ngroups = 'plot'\n"
        "reading.window = [3, 4, 18, 22]\noutput = {folder = 'out', format = 'none'}"
    )
    assert run("run", tmp_path / "job.toml", "--json").json()["scenes"][0]["bands"] == [8]
