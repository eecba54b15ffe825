"""A user's script under mypy: each wrong call is flagged, and no right one."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

RIGHT = """\
from pathlib import Path
from typing import assert_type
import numpy as np
import pandas as pd
import xarray as xr
from sklearn.svm import SVC
import dbs
from dbs.accessor import Accessor
cube = np.ones((8, 8, 4))
scene = dbs.open_scene(Path("a.tif"), wavelengths=np.arange(4), mask="m.tif", window=(0, 0, 4, 4))
assert_type(scene, xr.DataArray)
selection = dbs.select_bands(scene, 3, rank=8, patch="scene", exclude="1-5", keep=[7])
assert_type(selection, dbs.Selection)
assert_type(dbs.select_bands(cube, "auto", labels="labels.tif"), dbs.Selection)
assert_type(dbs.select_bands([scene, scene], range(2, 5)), list[dbs.Selection])
dbs.select_bands(pd.DataFrame(cube[0]), 2, method="fngbs", neighbours=3, target=[0.1, 0.2])
parts = dbs.decompose(scene, transform="principal", tol=0)
assert_type(parts.select(3, pick="centroid").bands, list[int])
dbs.write_scene(selection.apply(scene), "b.zarr", overwrite=True)
dbs.evaluate(scene, cube[0], {"a": "onr", "b": [1, 2], "c": selection}, classifier=[SVC(), "knn"])
dbs.tune(scene, "labels.tif", 3, {"rank": [4, 8], "pick": "centroid"}, split="blocks")
dbs.BandSelector(3, guide="labels").fit(cube[0], [1, 2]).transform([[1.0, 2.0]])
dbs.plot.convergence(parts)
assert_type(Accessor(scene).select([2, 3], rank=8), list[dbs.Selection])
dbs.tensor.t_cur(cube, [0, 1], np.arange(2), 2)
"""
WRONG = """\
dbs.select_band
dbs.open_scene(3)
dbs.open_scene("a.tif", mask=3)
dbs.open_scene("a.tif", nodat=0)
dbs.select_bands("a.tif", 3)
dbs.select_bands(scene, "three")
dbs.select_bands(scene, 2.5)
dbs.select_bands(scene, 3, rank="8")
dbs.select_bands(scene, [3, 4], rank=1.5)
dbs.select_bands(scene, 3, pick="best")
dbs.select_bands(scene, 3, labels=3)
dbs.select_bands(scene, 3, method="fngbs", neighbours="two")
dbs.select_bands(scene, [3, 4]).bands
dbs.decompose(scene, transform="wavelet")
dbs.decompose(scene, rnak=8)
parts.select("three")
Accessor(scene).select(3, rank="8")
selection.apply("a.tif")
dbs.write_scene("b.zarr", scene)
dbs.evaluate(scene, methods=3)
dbs.evaluate(scene, classifier=3)
dbs.evaluate(scene, split="halves")
dbs.tune(scene, "labels.tif", 3, "far")
dbs.BandSelector("three")
dbs.plot.spectrum(scene)
dbs.plot.false_colour("a.tif")
dbs.tensor.t_svd(cube, "2")
"""


@pytest.mark.slow
def test_mypy_flags_the_wrong_calls_and_no_others(tmp_path):
    script = tmp_path / "users_script.py"
    script.write_text(RIGHT + WRONG)
    # From the project's folder and with its settings, so that its cache serves.
    result = subprocess.run(
        [sys.executable, "-m", "mypy", script],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    lines = script.read_text().splitlines()
    flagged = {int(n) for n in re.findall(r"users_script\.py:(\d+): error", result.stdout)}
    found = [lines[number - 1] for number in sorted(flagged)]
    assert found == WRONG.splitlines(), result.stdout + result.stderr
