import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dbs
from dbs.evaluation import tune
from dbs.evaluation.protocol import Protocol
from dbs.guides import labelled
from tests.support import TRANSFORM

PLACES = np.argwhere(np.ones((30, 26)))


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(10, 1, (30, 26, 24))


@pytest.fixture
def planted(noise):
    """A scene, the marks of a faint target in it, and its spectrum."""
    marks, spectrum = np.zeros((30, 26), int), np.full(24, 10.0)
    marks[::5, ::4], spectrum[[4, 13]] = 1, 12
    return noise + marks[:, :, None] * (spectrum - 10), marks, spectrum


@pytest.fixture
def polygons(tmp_path):
    """Thirty squares of 4 × 4 pixels."""
    features = []
    for at, (row, column) in enumerate(5 * np.argwhere(np.ones((6, 5)))):
        corners = np.array([(0, 0), (4, 0), (4, 4), (0, 4), (0, 0)]) + np.array([column, row])
        ring = corners * (TRANSFORM.a, TRANSFORM.e) + (TRANSFORM.c, TRANSFORM.f)
        features.append(({"crop": ["oats", "rye"][at % 2], "plot": at}, ring.tolist()))
    return features


@pytest.fixture
def polygon_file(tmp_path, geotiff, polygons):
    pytest.importorskip("pyogrio")
    crs = {"type": "name", "properties": {"name": dbs.open_scene(geotiff).rio.crs.to_string()}}
    features = [
        {
            "type": "Feature",
            "properties": own,
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }
        for own, ring in polygons
    ]
    path = tmp_path / "fields.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    return path


@pytest.mark.slow
def test_shuffled_labels_score_at_chance_unless_the_selector_saw_them():
    random = np.random.default_rng(1)
    cube, options = random.normal(10, 1, (50, 150)), {"train": 0.7, "repeats": 3}
    inside, leaked = [], []
    for _ in range(6):
        labels = random.permutation(np.arange(50) % 2 + 1)
        table = pd.DataFrame(cube, columns=range(400, 1900, 10))
        table["kind"] = labels
        seen = dbs.select_bands(table, 4, labels="kind")
        with pytest.warns(dbs.DbsWarning, match="may have seen the test pixels"):
            results = dbs.evaluate(table, "kind", {"in": "guided", "out": seen}, 4, **options)
        inside.append(results["overall_accuracy"].sel(selector="in").mean())
        leaked.append(results["overall_accuracy"].sel(selector="out").mean())
    assert np.mean(inside) == pytest.approx(50, abs=7)
    assert np.mean(leaked) > 60


@pytest.mark.parametrize("kind", ["values", "target"])
def test_guided_bands_do_not_depend_on_the_test_pixels(noise, kind):
    """Each split's bands must be those that its training pixels alone would give."""
    marks = np.zeros((30, 26), int)
    marks[::5, ::4] = 1
    answers = np.random.default_rng(1).normal(size=(30, 26))
    truth = {"values": answers} if kind == "values" else {"labels": marks, "target": "mean"}
    results = dbs.evaluate(noise, methods="guided", k=3, repeats=1, **truth)

    places = PLACES if kind == "values" else np.argwhere(marks)
    train = tuple(places[Protocol().draw(np.zeros(len(places)), places, 0).train].T)
    known = np.full((30, 26), np.nan)
    known[train] = answers[train]
    guide = {"values": known} if kind == "values" else {"target": noise[train].mean(axis=0)}
    chosen = results["chosen"].sel(selector="guided", k=3)
    assert results["band"][chosen].values.tolist() == dbs.select_bands(noise, 3, **guide).bands


def test_values_are_scored_as_scikit_learn_scores_them(noise):
    # With a shared brightness, no band is so noisy as to count as faulty.
    noise += np.random.default_rng(2).normal(0, 2, (30, 26, 1))
    values = noise[:, :, 4] - 2 * noise[:, :, 13] + np.random.default_rng(1).normal(size=(30, 26))
    results = dbs.evaluate(noise, None, "guided", 2, values=values, repeats=2)
    found = results.sel(selector="guided", k=2, value="value", repeat=1)
    assert np.flatnonzero(found["chosen"]).tolist() == [4, 13]
    train, test = Protocol().draw(np.zeros(780), PLACES, 1)
    features, values = noise.reshape(-1, 24)[:, [4, 13]], values.ravel()
    model = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-6, 3, 19)))
    guess = model.fit(features[train], values[train]).predict(features[test])
    assert found["r2"] == pytest.approx(metrics.r2_score(values[test], guess))
    assert found["rmse"] == pytest.approx(metrics.root_mean_squared_error(values[test], guess))
    assert dbs.plot.accuracy(results).get_ylabel() == "R²"


def test_a_target_is_scored_against_all_other_pixels(planted):
    cube, marks, spectrum = planted
    whole, sampled = (
        dbs.evaluate(cube, marks, "guided", 2, target=spectrum, max_pixels=most).sel(
            selector="guided"
        )
        for most in (20_000, 300)
    )
    assert np.flatnonzero(whole["chosen"]).tolist() == [4, 13]
    pixels = cube.reshape(-1, 24)[:, [4, 13]]
    responses = pixels @ np.linalg.solve(np.cov(pixels.T), 12 - pixels.mean(axis=0))
    expected = metrics.average_precision_score(marks.ravel(), responses)
    assert whole["average_precision"].item() == pytest.approx(expected)
    assert sampled.attrs["pixels"] == 300 + marks.sum()
    assert sampled["average_precision"].item() == pytest.approx(expected, abs=0.1)


def test_a_sample_keeps_a_targets_pixels_and_their_background_to_its_blocks(monkeypatch):
    marks, spectrum = np.zeros((128, 128), int), np.full(12, 10.0)
    marks[::4, ::4], spectrum[[4, 9]] = 1, 12
    cube = np.random.default_rng(0).normal(10, 1, (128, 128, 12))
    cube = da.from_array(cube + marks[:, :, None] * (spectrum - 10), chunks=(32, 32, -1))
    places, read = [], labelled.read_pixels
    monkeypatch.setattr(labelled, "read_pixels", lambda *a: places.append(a[-1]) or read(*a))
    whole, sampled = (
        dbs.evaluate(cube, marks, {"mine": [5, 10]}, target=spectrum, sample=share)
        .sel(selector="mine")["average_precision"]
        .item()
        for share in (None, 0.25)
    )
    assert [len(np.unique(each // 32, axis=0)) for each in places] == [16, 4]
    assert len(places[1]) == 4 * 32 * 32
    assert sampled == pytest.approx(whole, abs=0.05)


def test_a_mean_target_comes_from_the_training_pixels(planted):
    cube, marks, _ = planted
    results = dbs.evaluate(cube, marks, "guided", 2, target="mean", train=0.5, repeats=2)
    scores = results["average_precision"].sel(k=2, target="1")
    assert (scores.sel(selector="guided") > scores.sel(selector="uniform") + 0.3).all()
    assert results["trained_share"].values.tolist() == [21 / 780] * 2


@pytest.mark.parametrize("split", ["random", "blocks"])
def test_polygons_are_never_divided(geotiff, polygon_file, split, monkeypatch):
    calls, score = [], tune.score_band_sets
    for module in ("tune", "evaluate"):
        spied = f"dbs.evaluation.{module}.score_band_sets"
        monkeypatch.setattr(spied, lambda *a: calls.append(a) or score(*a))
    scene, options = dbs.open_scene(geotiff), {"column": "crop", "split": split, "train": 0.6}
    dbs.evaluate(scene, polygon_file, "uniform", 3, **options)
    dbs.tune(scene, polygon_file, 3, {"neighbours": [1]}, method="fngbs", **options)
    assert len(calls) == 3
    for _, pixels, *_, splits in calls:
        squares = pixels.places // 5 @ (5, 1)
        for train, test in splits:
            assert not set(squares[train]) & set(squares[test])


def test_a_window_is_cut_from_polygons_and_values(run, geotiff, polygon_file, tmp_path):
    np.save(tmp_path / "v.npy", dbs.open_scene(geotiff).values[3])
    common = "-k", 24, "--method", "uniform", "--window", 5, 10, 20, 15, "-o", tmp_path / "o.json"
    run("evaluate", geotiff, polygon_file, "--column", "crop", *common)
    assert json.loads((tmp_path / "o.json").read_text())["pixels"] == 12 * 16
    run("evaluate", geotiff, "--values", tmp_path / "v.npy", *common, "--overwrite")
    saved = json.loads((tmp_path / "o.json").read_text())
    assert (saved["pixels"], saved["results"][0]["r2"]) == (300, pytest.approx(1, abs=1e-3))


def test_a_table_has_a_row_per_value(run, noise, tmp_path):
    table = pd.DataFrame(noise.reshape(-1, 24)[:100], columns=range(400, 640, 10))
    table.assign(fat=table[420], water=table[500]).to_csv(tmp_path / "t.csv", index=False)
    run(
        "evaluate",
        tmp_path / "t.csv",
        "--values",
        "fat",
        "water",
        "-k",
        2,
        "-o",
        tmp_path / "o.csv",
    )
    rows = pd.read_csv(tmp_path / "o.csv").set_index(["method", "value"])
    assert rows.index.unique("method").tolist() == ["max-info", "guided", "uniform", "all bands"]
    assert rows.loc["guided", "r2"].to_dict() == pytest.approx({"fat": 1, "water": 1})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"methods": "guided"}, "needs labels or values"),
        ({"target": "mean"}, "mark its pixels"),
        ({"target": "mean", "labels": np.ones((30, 26))}, "every pixel"),
        ({"values": np.ones((30, 26)), "labels": np.ones((30, 26))}, "values alone"),
        ({"values": np.ones((30, 26)), "classifier": "knn"}, "without a classifier"),
        ({"values": np.ones((30, 26))}, "everywhere"),
    ],
)
def test_truth_that_cannot_be_scored_is_refused(cube, options, cause):
    with pytest.raises(dbs.InputError, match=cause):
        dbs.evaluate(cube, **{"methods": "uniform", "k": 2} | options)


def test_a_mask_may_number_each_of_many_targets(cube):
    objects = np.arange(cube[:, :, 0].size).reshape(cube.shape[:2])
    objects[objects > 450] = 0
    numbered, plain = (
        dbs.evaluate(cube, mask, "uniform", 3, target=cube[0, 1])["average_precision"]
        for mask in (objects, objects > 0)
    )
    assert numbered.values == pytest.approx(plain.values)
