import json

import numpy as np
import pytest

import dbs
from tests.support import no_computing, pixels, wavelengths, write_geotiff


@pytest.fixture
def selection(geotiff):
    return dbs.select_bands(dbs.open_scene(geotiff), 4)


def test_apply_is_lazy_and_exact(selection, geotiff, cube):
    with no_computing():
        reduced = selection.apply(dbs.open_scene(geotiff))
    assert np.array_equal(pixels(reduced), cube[:, :, selection.indices])
    assert reduced["wavelength"].values.tolist() == selection.wavelengths_nm


@pytest.mark.parametrize("name", ["saved.json", "reduced.zarr", "reduced.tif"])
def test_loads_from_wherever_it_was_stored(selection, geotiff, tmp_path, name):
    if name.endswith("json"):
        selection.save(tmp_path / name)
    else:
        dbs.write_scene(selection.apply(dbs.open_scene(geotiff)), tmp_path / name)
    assert dbs.Selection.load(tmp_path / name).to_dict() == selection.to_dict()


def test_apply_checks_the_bands(selection, cube, tmp_path):
    with pytest.raises(dbs.InputError, match="23 bands"):
        selection.apply(cube[:, :, 1:])
    other = write_geotiff(tmp_path / "other.tif", cube, nm=wavelengths(24) + 2000)
    with pytest.raises(
        dbs.InputError, match=rf"no match for bands {selection.bands[0]} .*from 2420\.5"
    ):
        selection.apply(dbs.open_scene(other))
    drifted = write_geotiff(tmp_path / "drifted.tif", cube, nm=wavelengths(24) + 0.4)
    assert selection.apply(dbs.open_scene(drifted)).sizes["band"] == 4


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": 99}, "upgrade"),
        ({"format_version": None}, "format_version"),
        ({"bands": [0, 3]}, "band numbers"),
        ({"bands": [3, 3]}, "rise"),
        ({"spectrum": {}}, "spectrum"),
    ],
)
def test_unsound_files_are_refused(selection, tmp_path, change, cause):
    (tmp_path / "s.json").write_text(json.dumps(selection.to_dict() | change))
    with pytest.raises(dbs.InputError, match=cause):
        dbs.Selection.load(tmp_path / "s.json")
