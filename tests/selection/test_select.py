import gc
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dbs
from dbs.io.formats.gdal import GdalSource
from dbs.methods.base import method_names
from dbs.methods.thbscur import algorithm as thbscur
from dbs.selection.selection import score_curve
from dbs.selection.summary import rebuilding
from tests.support import make_cube, write_geotiff

VARIANTS = [
    {},
    {"patch": "scene"},
    {"pick": "centroid"},
    {"method": "max-info"},
    {"method": "uniform"},
]


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@pytest.mark.parametrize("k", [1, 5, 24])
def test_gives_k_rising_source_numbers(cube, variant, k):
    selection = dbs.select_bands(cube, k, **variant)
    assert selection.bands == sorted(set(selection.bands))
    assert selection.k == k
    assert selection.indices == [band - 1 for band in selection.bands]


def test_uniform_takes_the_middles_of_equal_stretches():
    assert dbs.select_bands(make_cube(bands=25), 5, method="uniform").bands == [3, 8, 13, 18, 23]


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@pytest.mark.slow_but_first
def test_same_bands_for_any_tiling_and_scheduler(pines, variant):
    crop, ks = pines[:70, :61, ::2], [4, 15]
    expected = [s.bands for s in dbs.select_bands(crop, ks, **variant)]
    for chunks, scheduler in [((32, 32, -1), "threads"), (((1, 50, 19), (60, 1), 7), "sync")]:
        with dask.config.set(scheduler=scheduler):
            found = dbs.select_bands(da.from_array(crop, chunks), ks, **variant)
        assert [s.bands for s in found] == expected


def test_the_seed_decides(cube):
    first, again, other = (dbs.select_bands(cube, 6, seed=s, rows=14) for s in (3, 3, 4))
    assert first == again
    assert first.solver["history"] != other.solver["history"]


def test_several_k_share_one_solve(cube, monkeypatch):
    expected = [dbs.select_bands(cube, k) for k in (3, 7)]
    solves, solve = [], thbscur.solve_scene
    monkeypatch.setattr(thbscur, "solve_scene", lambda *a: solves.append(1) or solve(*a))
    assert dbs.select_bands(cube, [3, 7]) == expected
    assert len(solves) == 1


@pytest.mark.parametrize("pick", ["informative", "centroid"])
def test_a_decomposition_selects_as_select_bands_does(cube, pick):
    assert dbs.decompose(cube).select(5, pick=pick) == dbs.select_bands(cube, 5, pick=pick)


def test_dimension_order_and_names_do_not_matter(cube):
    expected = dbs.select_bands(cube, 5).bands
    named = xr.DataArray(cube, dims=("lat", "lon", "wavelength"))
    assert dbs.select_bands(named.transpose("lon", "wavelength", "lat"), 5).bands == expected


def test_numbers_stay_those_of_the_source(geotiff):
    selection = dbs.select_bands(
        dbs.open_scene(geotiff).sel(band=slice(11, 20)), 2, method="uniform"
    )
    assert (selection.bands, selection.indices) == ([13, 18], [2, 7])


def test_the_scene_is_read_once_but_for_the_look_and_the_solved_patches(tmp_path, monkeypatch):
    scene = dbs.open_scene(write_geotiff(tmp_path / "a.tif", make_cube(64, 64)), tile=32)
    windows, read = [], GdalSource.read
    monkeypatch.setattr(GdalSource, "read", lambda *a: windows.append(a[2:]) or read(*a))
    dbs.select_bands(scene, 4)
    tiles = [window for window in windows if len(window[0]) == 32]
    assert len(tiles) == len(set(tiles)) == 4
    assert len(windows) - len(tiles) - 1 in range(1, 5)


def test_empty_and_constant_bands_are_left_out_with_the_reason(cube):
    cube = cube.astype("float32")
    cube[:, :, 2], cube[:, :, 7] = np.nan, 5
    selection = dbs.select_bands(cube, 22)
    assert selection.excluded == [
        {"band": 3, "reason": "no valid pixel"},
        {"band": 8, "reason": "constant"},
    ]
    assert selection.bands == [n for n in range(1, 25) if n not in (3, 8)]


@pytest.mark.parametrize("k", [0, -1, 25, 2.5, True, "4", [], None])
def test_bad_k_is_refused(cube, k):
    with pytest.raises(dbs.InputError, match=r"^k"):
        dbs.select_bands(cube, k)


@pytest.mark.parametrize(
    ("scene", "cause"),
    [
        ("scene.tif", "open_scene"),
        (np.ones(4), r"\(y, x, band\)"),
        (np.ones((0, 4, 4)), "empty"),
        (np.ones((4, 4, 4), complex), "complex"),
        (np.ones((4, 4, 4)), "constant"),
        (np.full((4, 4, 4), np.nan), "no valid pixel"),
        (xr.DataArray(np.ones((4, 4, 4))), "dimensions"),
    ],
)
def test_bad_scenes_are_refused(scene, cause):
    with pytest.raises(dbs.InputError, match=cause):
        dbs.select_bands(scene, 2)


@pytest.mark.parametrize("method", ["thbscur", *sorted(set(method_names()) - {"thbscur"})])
@pytest.mark.slow_but_first
def test_an_avoided_band_counts_but_is_never_chosen_or_offered(cube, method):
    plain = dbs.select_bands(cube, 4, method=method)
    other = dbs.select_bands(cube, 4, method=method, avoid=plain.bands[:2])
    offered = {band for entry in other.alternatives for band in entry["bands"]}
    assert other.k == 4
    assert not {*other.bands, *offered} & {*plain.bands[:2]}
    assert other.spectrum["mean"] == plain.spectrum["mean"]
    assert [entry["band"] for entry in other.excluded] == other.params["avoid"] == plain.bands[:2]


def test_avoided_bands_limit_k_and_cannot_be_kept(cube):
    assert dbs.select_bands(cube, 2, avoid="1-22").bands == [23, 24]
    with pytest.raises(dbs.InputError, match="the 2 usable bands"):
        dbs.select_bands(cube, 3, avoid="1-22")
    with pytest.raises(dbs.InputError, match="both"):
        dbs.select_bands(cube, 3, avoid=5, keep=5)


def test_the_curve_of_rebuilt_signal_is_that_of_a_selection_for_each_k(cube):
    selections = dbs.select_bands(cube, [2, 3, 4])
    curve = score_curve(selections[0])
    for each in selections:
        assert f"{curve.scores[each.k - 1]:.2f}%" in rebuilding(each.to_dict())


def test_a_selection_does_not_hold_its_scene():
    cube = make_cube()
    alive, selection = weakref.ref(cube), dbs.select_bands(cube, 3)
    del cube
    gc.collect()
    assert alive() is None
    assert len(score_curve(selection).counts) == 24
