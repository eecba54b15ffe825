import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import dbs
from tests.support import no_computing


@parametrize_with_checks([dbs.BandSelector(), dbs.BandSelector(2, "onr")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_table_gets_the_bands_that_max_info_finds_in_the_cube(cube):
    table = pd.DataFrame(cube.reshape(-1, 24), columns=[f"b{n}" for n in range(1, 25)])
    selector = dbs.BandSelector(4, keep=[2]).set_output(transform="pandas").fit(table)
    expected = dbs.select_bands(cube, 4, method="max-info", keep=[2])
    assert selector.transform(table).equals(table.iloc[:, expected.indices])


@pytest.mark.parametrize("method", ["thbscur", "sr-ssim", "mgsr"])
def test_a_spatial_method_refuses_a_table(cube, method):
    with pytest.raises(ValueError, match="neighbours"):
        dbs.BandSelector(3, method).fit(cube.reshape(-1, 24))


def test_cubes_stay_lazy_and_keep_their_axes(geotiff, cube):
    scene = dbs.open_scene(geotiff).transpose("y", "x", "band")
    selector = dbs.BandSelector(4, params={"rank": 5}).fit(scene)
    assert selector.selection_ == dbs.select_bands(scene, 4, rank=5)
    expected = cube[:, :, selector.get_support()]
    with no_computing():
        lazy = [selector.transform(scene), selector.transform(da.from_array(cube))]
    assert all(np.array_equal(reduced.compute(), expected) for reduced in lazy)
    assert np.array_equal(selector.transform(cube.reshape(-1, 24)), expected.reshape(-1, 4))
    with pytest.raises(ValueError, match="23 bands"):
        selector.transform(cube[:, :, 1:])


def test_in_a_grid_search(cube):
    table = cube.reshape(-1, 24)
    classes = table[:, 3] / table[:, 17] > np.median(table[:, 3] / table[:, 17])
    grid = {"bandselector__k": [1, 6], "bandselector__method": ["max-info", "e-fdpc"]}
    pipeline = make_pipeline(dbs.BandSelector(), KNeighborsClassifier())
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(table, classes)
    assert search.best_estimator_[0].selection_.k == 6


def test_masked_values_do_not_count(cube):
    spoilt = cube.copy()
    spoilt[:3, :, ::2] = 30_000
    masked = np.ma.masked_equal(spoilt, 30_000)
    expected = dbs.select_bands(cube[3:], 4, method="max-info").spectrum["mean"]
    for data in (masked.reshape(-1, 24), masked, da.from_array(masked, asarray=False)):
        found = dbs.BandSelector(4, "max-info").fit(data).selection_.spectrum["mean"]
        assert found == pytest.approx(expected)


def test_other_names_and_numbers_keep_the_order_of_the_axes(geotiff, cube):
    scene = dbs.open_scene(geotiff)[4:].rename(y="lat", x="lon").transpose("lon", "band", "lat")
    selector = dbs.BandSelector(3, "max-info").fit(scene)
    expected = cube[:, :, 4:][:, :, selector.get_support()]
    assert np.array_equal(selector.transform(scene), expected.transpose(1, 2, 0))
    assert np.array_equal(selector.transform(cube[:, :, 4:]), expected)


@pytest.mark.parametrize(("params", "cause"), [({"seed": 1}, "'seed'"), ("rank=3", "Mapping")])
def test_bad_parameters_are_refused(cube, params, cause):
    with pytest.raises(dbs.InputError, match=cause):
        dbs.BandSelector(3, params=params).fit(cube)


def test_truth_and_groups_go_by_position_whatever_their_index(random):
    table = pd.DataFrame(random.random((40, 6))).add_prefix("b").sample(frac=1, random_state=0)
    groups = pd.Series(np.arange(40) // 2, table.index)
    selection = dbs.BandSelector(1, guide="values").fit(table, table["b4"], groups).selection_
    assert (selection.indices, selection.guide["held_out"]) == ([4], "groups")
