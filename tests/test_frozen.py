"""What a release stored must open whole in every later one. Never rewrite these samples."""

from pathlib import Path

import numpy as np
import pytest

import dbs
from dbs.scene.grid import Grid
from tests.support import CRS, TRANSFORM

FROZEN = Path(__file__).parent / "frozen"


@pytest.mark.parametrize("name", ["selection-1.json", "reduced-1.zarr", "reduced-1-v3.zarr"])
def test_selection(name):
    selection = dbs.Selection.load(FROZEN / name)
    assert (selection.method, selection.bands, selection.indices) == ("thbscur", [2, 5], [1, 4])
    assert selection.wavelengths_nm == [500, 800]
    assert selection.excluded == [{"band": 1, "reason": "excluded on request"}]
    assert selection.solver["iterations"] == len(selection.solver["history"]) > 0
    assert selection.params["rank"] == 12
    assert selection.apply(dbs.open_scene(FROZEN / "scene.tif")).shape == (2, 6, 7)


@pytest.mark.parametrize("name", ["reduced-1.zarr", "reduced-1-v3.zarr"])
def test_reduced_zarr(name):
    reduced, source = dbs.open_scene(FROZEN / name), dbs.open_scene(FROZEN / "scene.tif")
    assert np.array_equal(reduced, source.sel(band=[2, 5]))
    assert reduced["band"].values.tolist() == [2, 5]
    assert reduced["wavelength"].values.tolist() == [500, 800]
    assert (reduced.dtype, reduced.rio.nodata, reduced.attrs["scale_factor"]) == (
        "int16",
        -9999,
        1e-4,
    )
    assert (reduced.rio.crs, Grid.of(reduced).transform) == (CRS, TRANSFORM)
