import json
from itertools import combinations

import dask.array as da
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import dbs
from dbs.guides.base import AllowedBands, Curve
from dbs.guides.classes import _Swaps
from dbs.guides.kernels import KernelScorer, classify
from dbs.guides.labelled import LabelledSpectra
from dbs.guides.linear import Criterion
from dbs.guides.values import _RIDGES, _errors_by_ridge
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


def labelled(spectra, answers):
    pixels = np.arange(len(spectra))
    return LabelledSpectra(spectra, answers, pixels, pixels, np.column_stack([pixels, pixels]))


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
    scores, classes = random.normal(size=(40, 8)), random.integers(2, size=40)
    assert KernelScorer(scores, classes, 40)(np.arange(8)) < 0.3
    assert KernelScorer(scores + 5 * classes[:, None], classes, 40)(np.arange(8)) > 0.7


def test_the_scoring_classifier_is_about_as_accurate_as_an_svm():
    labels = dbs.demo.indian_pines_labels().ravel()
    spectra = dbs.demo.indian_pines().values[[10, 28, 36, 65, 99, 129, 178]].reshape(7, -1).T
    train, test = np.random.default_rng(0).permutation(np.flatnonzero(labels))[:4000].reshape(2, -1)
    svm = make_pipeline(StandardScaler(), SVC(C=100)).fit(spectra[train], labels[train])
    is_right = classify(1.0 * spectra[train], labels[train], spectra[test]) == labels[test]
    assert is_right.mean() == pytest.approx(svm.score(spectra[test], labels[test]), abs=0.02)


def test_ridges_are_compared_as_ridge_regressions(secret):
    spectra, values = secret[0].reshape(-1, 24), secret[1].reshape(-1, 1)
    seen, held = labelled(spectra[:500], values[:500]), labelled(spectra[500:], values[500:])
    errors = _errors_by_ridge(seen, held, AllowedBands(np.array([2, 6, 18]), []), 3)
    for ridge, error in zip(_RIDGES, errors[-1], strict=True):
        model = make_pipeline(StandardScaler(), Ridge(500 * ridge))
        model.fit(seen.spectra[:, [2, 6, 18]], seen.answers[:, 0])
        misses = model.predict(held.spectra[:, [2, 6, 18]]) - held.answers[:, 0]
        assert error == pytest.approx(np.square(misses).sum() / seen.answers.var())


@pytest.mark.parametrize("unmeasured", [0, 40])
def test_a_faint_peak_on_a_large_baseline_is_found(random, unmeasured):
    slope, (level, tilt, amount) = np.linspace(0, 1, 50), random.normal(size=(3, 300, 1))
    peak = np.exp(-(((slope - 0.4) / 0.06) ** 2))
    spectra = 2 + level / 3 + tilt * slope / 9 + 2e-4 * amount * peak
    spectra += random.normal(0, 1e-5, spectra.shape)
    amount[:unmeasured] = np.nan
    selection = dbs.select_bands(spectra, 3, values=np.hstack([amount, level]))
    assert selection.guide["score"][2] > 0.95
    assert peak[selection.indices].max() > 0.8


@pytest.mark.parametrize("kind", ["labels", "values"])
@pytest.mark.parametrize("fault", ["noisy", "spikes or stripes"])
@pytest.mark.slow_but_first
def test_a_band_that_looks_faulty_may_hold_the_answer(random, kind, fault):
    cube, answer = make_cube().astype(float), random.integers(2, size=SHAPE)
    if fault != "noisy":
        answer = random.random(SHAPE) < 0.04
    cube[:, :, 11] += 2000 * answer
    selection = dbs.select_bands(cube, 2, method="max-info", **{kind: 1 + answer})
    assert 12 in selection.bands
    assert selection.spectrum["fault"][11] == fault


def test_a_solvers_options_are_not_recorded_where_none_runs(cube):
    with pytest.warns(dbs.DbsWarning, match="no effect: `rank=`"):
        assert dbs.select_bands(cube, 2, values=cube[:, :, 3], rank=3).params["rank"] is None


@pytest.mark.parametrize("kind", ["labels", "values", "target"])
@pytest.mark.slow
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
    assert Curve.of_folds([1, 2, 3, 4], scores).enough() == 3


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
    search = _Swaps(labelled(spectra, classes), np.ones(6), FREE, 200)
    assert sorted(search._improved(np.array([0, 3]), 40)) == [1, 4]


def test_a_targets_score_is_its_power_over_the_clutters_in_decibels(random):
    cube, target = random.normal(50, 1, (40, 40, 6)), np.full(6, 50.0)
    target[2] += 10  # Ten deviations are a hundred times the power.
    assert dbs.select_bands(cube, 1, target=target).guide["score"][0] == pytest.approx(20, abs=0.7)
