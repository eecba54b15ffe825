"""The widget's Python side, driven through the traits that its page sets."""

import dask.array as da
import numpy as np
import pytest

import dbs
from dbs.statistics.overview import ThumbnailSize
from tests.support import no_computing, wavelengths, write_geotiff


def wish(explorer, **changes):
    explorer._wishes = explorer._wishes | changes


@pytest.mark.parametrize(
    "keywords",
    [
        {"exclude": "1-2", "rank": 4},
        {"method": "max-info", "keep": 3},
        {"method": "onr"},
        {"pick": "centroid"},
        {"values": None},
        {"target": None},
        {"labels": None},
    ],
    ids=lambda keywords: "-".join(keywords),
)
@pytest.mark.slow_but_first
def test_the_shown_call_gives_the_selection_and_nothing_is_read_again(cube, keywords):
    scene, band = da.from_array(cube[:, :, :12], (16, 16, -1)), cube[:, :, 5]
    truths = {"values": band, "labels": 1 + (band > band.mean()), "target": cube[3, 4, :12]}
    explorer = dbs.explore(scene, 3, **{name: truths.get(name, v) for name, v in keywords.items()})
    first = explorer.selection.bands[-1]
    for change in ({"k": 5}, {"avoid": [first]}, {"keep": [4], "k": 4}):
        with no_computing():
            wish(explorer, **change)
        assert explorer.selection == eval(explorer.call, {"dbs": dbs, "scene": scene, **truths})
        assert explorer._view["call"] == explorer.call
    assert (explorer.selection.k, first in explorer.selection.bands) == (4, False)
    assert 4 in explorer.selection.bands


def test_k_gives_way_and_an_impossible_wish_changes_nothing(cube):
    explorer = dbs.explore(cube[:, :, :6], method="max-info")
    assert explorer.selection.k == 6
    wish(explorer, k=1, keep=[2, 3])
    assert (explorer.selection.bands, explorer._wishes["k"]) == ([2, 3], 2)
    wish(explorer, keep=[], avoid=[1, 2, 3, 4, 5, 6])
    assert "none is left" in explorer._view["problem"]
    assert (explorer.selection.bands, explorer._wishes["avoid"]) == ([2, 3], [])


@pytest.mark.parametrize("side", [512, 10])
def test_a_click_shows_a_real_pixel_in_physical_units(tmp_path, cube, monkeypatch, side):
    monkeypatch.setattr("dbs.exploring.exploration._THUMBNAIL", ThumbnailSize(side, 10**6))
    scene = dbs.open_scene(write_geotiff(tmp_path / "a.tif", cube, nm=wavelengths(24)), tile=16)
    explorer = dbs.explore(scene.assign_attrs(scale_factor=0.5), 4, method="uniform", exclude=1)
    explorer._pointer = [0.52, 0.99]
    row, column = (int(word.strip(",")) for word in explorer._spectrum["caption"].split()[1::2])
    assert (row, column) == pytest.approx((15, 25), abs=30 // side)
    assert explorer._spectrum["values"] == (0.5 * cube[row, column, 1:]).tolist()


def test_the_picture_is_of_the_chosen_bands_or_of_one(cube):
    explorer = dbs.explore(cube, 5, method="uniform")
    assert set(explorer._picture["bands"]) < set(explorer.selection.bands)
    explorer._shown_band = 2
    rgba = np.frombuffer(explorer._picture["rgba"], np.uint8).reshape(-1, 4)
    assert not np.ptp(rgba[:, :3], axis=1).any()
    assert np.corrcoef(rgba[:, 0], cube[:, :, 1].ravel())[0, 1] > 0.99


def test_an_interpolated_band_is_drawn_and_can_be_kept(cube):
    cube = cube.astype(float)
    cube[:, :, 9] = (cube[:, :, 8] + cube[:, :, 10]) / 2
    explorer = dbs.explore(cube, 3, method="max-info")
    assert explorer.selection.excluded[0]["band"] == 10
    assert explorer._bands["mean"] == pytest.approx(cube.mean(axis=(0, 1)))
    wish(explorer, keep=[10])
    assert explorer.selection == dbs.select_bands(cube, 3, method="max-info", keep=10)


def test_a_table_has_no_picture(cube):
    explorer = dbs.explore(cube.reshape(-1, 24), "auto")
    assert explorer._picture == {}
    assert explorer.selection.bands == dbs.select_bands(cube.reshape(-1, 24), "auto").bands


@pytest.mark.parametrize(("k", "keywords"), [(0, {}), ("many", {}), (3, {"exlcude": 1})])
def test_a_wrong_argument_is_refused_before_the_scene_is_read(cube, k, keywords):
    with no_computing(), pytest.raises(dbs.InputError):
        dbs.explore(da.from_array(cube), k, **keywords)
