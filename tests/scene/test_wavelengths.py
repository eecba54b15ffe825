"""One guess at a unit, one parser of names and one table of synonyms serve every source."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import dbs
from dbs.scene.band_metadata import SYNONYMS
from dbs.scene.scene import Scene
from dbs.scene.wavelengths import guessed_nanometres, wavelengths_in_names
from tests.support import make_cube, write_geotiff

NM = [450.5, 560.5, 670.5]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["450.5 Nanometers", "560.5 Nanometers", "Alpha"], [450.5, 560.5, np.nan]),
        (["b1_450nm", "b2_560nm", "b3_0.67um"], [450, 560, 670]),
        (["rhos_443_v2", "rhos_490_v2", "rhos_560_v2"], [443, 490, 560]),
        (["R0.45", "R0.56", "R2.2"], [450, 560, 2200]),
        (["B1", "B2", "B3"], None),
        (["year_2001", "year_2002", "year_2003"], None),
        (["B02_10m", "B05_20m", "B09_60m"], None),
    ],
)
def test_wavelengths_in_names(names, expected):
    centres, _ = wavelengths_in_names(names)
    np.testing.assert_equal(
        None if centres is None else guessed_nanometres(centres).round(6), expected
    )


def test_a_library_spectrum_may_pass_a_hundred_micrometres():
    assert guessed_nanometres(np.array([1.5, 3, 12, 216])).tolist() == [1500, 3000, 12_000, 216_000]


@pytest.mark.parametrize("name", SYNONYMS["wavelength"])
def test_a_synonym_serves_tags_and_variables_alike(tmp_path, name):
    cube = make_cube(bands=3)
    with rasterio.open(path := write_geotiff(tmp_path / "a.tif", cube), "r+") as dataset:
        for index, centre in enumerate(NM, 1):
            dataset.update_tags(index, **{name: f"{centre} nm"})
    beside = xr.Dataset({"cube": (("y", "x", "band"), cube), name: ("band", NM, {"units": "nm"})})
    layers = xr.Dataset(
        {f"b{n}": (("y", "x"), cube[:, :, n], {name: f"{nm} nm"}) for n, nm in enumerate(NM)}
    )
    for scene in (dbs.open_scene(path), beside, layers):
        assert Scene.of(scene).bands.wavelength.tolist() == NM


def test_one_value_under_a_rare_synonym_is_some_other_thing(tmp_path, cube):
    with rasterio.open(path := write_geotiff(tmp_path / "a.tif", cube), "r+") as dataset:
        dataset.update_tags(**{"lambda": 0.5, "bandwidth": 3})
    assert "wavelength" not in dbs.open_scene(path).coords
