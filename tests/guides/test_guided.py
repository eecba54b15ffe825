import json
from itertools import combinations

import dask.array as da
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

import dbs
from dbs.execution.executors import LocalExecutor
from dbs.guides.base import AllowedBands, Curve, LabelledSpectra, draw_folds
from dbs.guides.classes import ClassSearch, KernelScorer, _thinned
from dbs.guides.guide import Guide, learn
from dbs.guides.linear import Criterion
from dbs.io.truth.samples import Samples
from dbs.scene.scene import Scene
from dbs.selection.options import Options
from dbs.selection.pipeline import scan_scenes
from dbs.statistics.regression import gains_in_place_of
from tests.support import make_cube, wavelengths, write_geotiff

FREE = AllowedBands(np.zeros(0, int), [])
SHAPE = 30, 26


@pytest.fixture
def secret(random):
    """Faint in bands 7 and 19 alone, where no label-free method would look."""
    hidden = random.normal(size=SHAPE)
    cube = make_cube().astype(float)
    cube[:, :, 6] += 90 * hidden
    cube[:, :, 18] -= 90 * hidden
    return cube, hidden


def guides(cube, hidden):
    target = cube.mean(axis=(0, 1)) + 400 * (np.eye(24)[6] - np.eye(24)[18])
    return {"labels": 1 + (hidden > 0), "values": hidden, "target": target}


def r_squared(spectra, values, bands):
    return LinearRegression().fit(spectra[:, bands], values).score(spectra[:, bands], values)


def test_swaps_give_the_r_squared_of_a_regression(secret):
    spectra, values = secret[0].reshape(-1, 24), secret[1].ravel()
    joint, chosen = np.corrcoef(spectra.T, values), np.array([2, 6, 15])
    without, gains = gains_in_place_of(joint[:-1, :-1], joint[:-1, -1:], chosen)
    for band, slot in [(0, 0), (18, 1), (7, 2), (6, 1)]:
        swapped = np.where(np.arange(3) == slot, band, chosen)
        assert (without + gains)[band, slot, 0] == pytest.approx(
            r_squared(spectra, values, swapped)
        )


def test_the_linear_search_finds_the_best_triple(secret):
    joint = np.corrcoef(secret[0].reshape(-1, 24).T, secret[1].ravel())
    criterion = Criterion(joint[:-1, :-1], joint[:-1, -1:], FREE)
    best = max(map(np.array, combinations(range(24), 3)), key=criterion.score)
    assert sorted(criterion.best(3, 0)) == best.tolist()


def test_the_judge_leaves_each_pixel_out(random):
    scores, classes = random.normal(size=(40, 3)), random.integers(3, size=40)
    judge, bands = KernelScorer(scores, classes, 0), np.arange(3)
    right = judge.accuracies(bands, list(np.eye(40, dtype=bool)))
    assert judge(bands) == pytest.approx(2 * np.mean(right) / 100 - 1, abs=0.12)
    assert np.mean(right) < 55


@pytest.mark.parametrize("kind", ["labels", "values", "target"])
def test_a_guide_finds_its_bands_on_any_tiles(secret, kind):
    guide = {kind: guides(*secret)[kind]}
    few, more, auto = dbs.select_bands(secret[0], [4, 6, "auto"], **guide)
    assert {7, 19} & set(few.bands)
    assert {7, 19} <= set(more.bands) & set(auto.bands)
    assert dbs.select_bands(da.from_array(secret[0], (7, 9, -1)), 4, **guide).bands == few.bands
    assert (few.method, few.guide["kind"], few.guide["k"][0]) == ("guided", kind, 1)
    assert np.argmax(few.spectrum["relevance"]) in (6, 18)


@pytest.mark.parametrize("kind", ["labels", "values", "target"])
def test_a_guide_respects_exclude_keep_faults_and_screening(secret, kind):
    cube, guide = secret[0], {kind: guides(*secret)[kind]}
    cube[:, 11, 18], cube[:2] = cube[:, :, 18].mean(), -9999
    with pytest.warns(dbs.DbsWarning, match="fill"):
        selection = dbs.select_bands(cube, 5, exclude=7, keep="1", **guide)
    assert not {7, 19} & set(selection.bands)
    assert (selection.bands[0], selection.k, selection.spectrum["fault"][18]) == (
        1,
        5,
        "dead lines",
    )
    assert selection.guide["pixels"] == (None if kind == "target" else 28 * 26)


def test_auto_is_the_fewest_within_a_standard_error():
    scores = np.array([[0.5, 0.87, 0.88, 0.9]] * 4) + np.array([[-0.04], [0.04]] * 2)
    assert Curve([1, 2, 3, 4], scores).enough() == 3


def test_values_without_signal_score_nothing(cube, random):
    guide = dbs.select_bands(cube, 3, values=random.normal(size=SHAPE)).guide
    assert max(guide["score"]) < 0.02


def test_several_values_and_targets_each_get_their_bands(secret, random):
    cube, first = secret
    cube[:, :, 11] += 120 * (second := random.normal(size=SHAPE))
    second[::2] = np.nan
    assert {7, 12} <= set(dbs.select_bands(cube, 7, values=np.dstack([first, second])).bands)
    targets = cube.mean(axis=(0, 1)) + np.array([[3000], [200]]) * np.eye(24)[[2, 21]]
    assert {3, 22} <= set(dbs.select_bands(cube, 5, target=targets).bands)


def test_a_collection_takes_a_truth_per_scene(secret):
    cube, hidden = secret
    parts = dbs.select_bands(
        [cube[:15], cube[15:], cube], 4, values=[hidden[:15], hidden[15:], None]
    )
    assert parts.bands == dbs.select_bands(cube, 4, values=hidden).bands


@pytest.mark.parametrize("is_guided", [False, True])
def test_an_alternative_serves_nearly_as_well(secret, random, is_guided):
    cube = np.dstack([secret[0], secret[0] + random.normal(0, 12, secret[0].shape)])
    guide = {"values": secret[1]} if is_guided else {}
    selection, spectra = dbs.select_bands(cube, 3, method="max-info", **guide), cube.reshape(-1, 48)
    assert [entry["band"] for entry in selection.alternatives] == selection.bands
    for entry in selection.alternatives:
        wanted = secret[1].ravel() if is_guided else spectra[:, entry["band"] - 1]
        rest = [band - 1 for band in selection.bands if band != entry["band"]]
        without = r_squared(spectra, wanted, rest)
        own, *others = (
            r_squared(spectra, wanted, [*rest, band - 1]) - without
            for band in (entry["band"], *entry["bands"])
        )
        assert min(others) > 0.75 * own


def test_a_target_in_other_units_is_doubted(cube):
    with pytest.warns(dbs.DbsWarning, match="physical units"):
        dbs.select_bands(cube, 3, target=cube[0, 0] / 1e4)


@pytest.mark.parametrize(
    ("guide", "cause"),
    [
        ({"labels": np.ones(SHAPE)}, "1 classes"),
        ({"values": np.ones(SHAPE)}, "everywhere"),
        ({"labels": np.ones(SHAPE), "target": np.ones(24)}, "one of"),
        ({"column": "a"}, "give one"),
    ],
)
def test_a_useless_guide_is_refused(cube, guide, cause):
    with pytest.raises(dbs.InputError, match=cause):
        dbs.select_bands(cube, 3, **guide)


def test_the_selector_uses_y_only_with_a_guide(secret):
    spectra, classes = secret[0].reshape(-1, 24), secret[1].ravel() > 0
    free = dbs.BandSelector(3).fit(spectra).get_support()
    assert np.array_equal(dbs.BandSelector(3).fit(spectra, classes).get_support(), free)
    guided = dbs.BandSelector(3, guide="labels").fit(spectra, classes.astype(int))
    assert guided.selection_.guide["names"] == ["0", "1"]
    model = make_pipeline(dbs.BandSelector(4, guide="values"), LinearRegression())
    assert cross_val_score(model, spectra, secret[1].ravel(), cv=2).mean() > 0.7


def test_guides_on_the_command_line_and_in_a_job(run, tmp_path, secret):
    (tmp_path / "truth").mkdir()
    scene = write_geotiff(tmp_path / "a.tif", secret[0], nm=wavelengths(24))
    truth = write_geotiff(tmp_path / "truth" / "a.tif", secret[1][:, :, None])
    saved = run(
        "select", scene, "-k", 4, "--values", truth, "--json", "-o", tmp_path / "o.zarr"
    ).json()
    assert dbs.Selection.load(tmp_path / "o.zarr").guide == saved["guide"]
    assert "Cross-validated R²" in run("select", scene, "-k", 4, "--values", truth).out
    assert (
        "input"
        in run("select", scene, "-k", 4, "--values", truth, "-o", truth, "--overwrite").refusal()
    )

    job = tmp_path / "job.toml"
    job.write_text('scenes = "*.tif"\nk = 4\nvalues = "truth/{name}.tif"\n[output]\nfolder = "j"')
    assert run("run", job).status == 0
    assert json.loads((tmp_path / "j" / "a.json").read_text())["bands"] == saved["bands"]
    assert "1 skipped" in run("run", job).out
    write_geotiff(truth, -secret[1][:, :, None])
    assert "1 done" in run("run", job).out


def test_unrelated_features_are_not_passed_over_as_noisy(random):
    table = random.normal(size=(200, 12))
    for feature in range(12):
        assert dbs.select_bands(table, 1, values=table[:, feature]).indices == [feature]


def test_a_target_file_needs_no_wavelengths_if_it_has_a_value_per_band(tmp_path, cube):
    np.savetxt(tmp_path / "t.csv", cube[0, 0], "%d", header="roof", comments="")
    selection = dbs.select_bands(cube, 3, target=tmp_path / "t.csv")
    assert selection.guide["names"] == ["roof"]
    assert selection.bands == dbs.select_bands(cube, 3, target=cube[0, 0]).bands


def test_swaps_find_a_pair_that_only_a_kernel_can_use(random):
    spectra = random.normal(size=(400, 6))
    classes = (np.hypot(spectra[:, 1], spectra[:, 4]) > 1.2).astype(int)  # A ring around a disc.
    search = ClassSearch(LabelledSpectra(spectra, classes, np.arange(400)), FREE, 0, None)
    assert sorted(search._improved(np.array([0, 3]), 40)) == [1, 4]


def test_a_fold_holds_whole_groups(random):
    groups = random.permutation(np.arange(120) % 12) * 7
    folds = draw_folds(groups, 0)
    assert len(folds) == 5
    assert (np.sum(folds, axis=0) == 1).all()
    assert not any(set(groups[fold]) & set(groups[~fold]) for fold in folds)


def test_thinning_spares_a_small_class():
    classes = np.r_[np.zeros(30_000, int), np.ones(40, int), np.full(5, 2)]
    counts = np.bincount(classes[_thinned(classes, 0)])
    assert counts[0] <= 3000
    assert counts[1] >= 30
    assert counts[2] == 5


def test_scenes_share_no_polygon(cube):
    scenes, executor = [Scene.of(cube), Scene.of(cube[::-1])], LocalExecutor()
    statistics = scan_scenes(executor, scenes, Options()).statistics
    polygons = np.arange(12) // 3
    samples = Samples(np.column_stack([np.arange(12)] * 2), polygons % 2, polygons, ["a", "b"])
    groups = learn(executor, statistics, Guide("labels", None), [samples] * 2).content.groups
    first, second = groups.reshape(2, 4, 3)
    assert len(set(groups)) == 8
    assert not np.ptp([first, second], axis=2).any()


def test_a_targets_score_is_its_power_over_the_clutters_in_decibels(random):
    cube, target = random.normal(50, 1, (40, 40, 6)), np.full(6, 50.0)
    target[2] += 10  # Ten deviations are a hundred times the power.
    assert dbs.select_bands(cube, 1, target=target).guide["score"][0] == pytest.approx(20, abs=0.7)
