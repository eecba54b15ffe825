import csv
import json
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from sklearn import metrics
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

import dbs
from dbs.evaluation.protocol import Protocol
from dbs.execution.executors import LocalExecutor
from dbs.io.formats.gdal import GdalSource
from dbs.io.truth.drawing import draw_truth
from dbs.io.truth.samples import LABELS
from dbs.methods.base import method_names
from dbs.scene.grid import compose
from dbs.scene.scene import Scene
from tests.support import TRANSFORM, process_cluster, write_geotiff

QUICK = {"methods": "max-info", "k": [2, 5], "classifier": "knn", "repeats": 2}


def test_scores_are_scikit_learns_on_the_same_split(cube, labels):
    results = dbs.evaluate(cube, labels, **QUICK)
    assert results["selector"].values.tolist() == ["max-info", "uniform", "all bands"]
    spectra, classes = cube[labels > 0].astype(float), labels[labels > 0]
    train, test = Protocol().draw(classes, np.argwhere(labels), 1)
    for method in ("max-info", "uniform", "all bands"):
        chosen = (
            range(24) if method == "all bands" else dbs.select_bands(cube, 5, method=method).indices
        )
        features = spectra[:, chosen]
        guess = KNeighborsClassifier(3).fit(features[train], classes[train]).predict(features[test])
        found = results.sel(selector=method, k=5, classifier="knn", repeat=1)
        assert np.flatnonzero(found["chosen"]).tolist() == list(chosen)
        assert found["overall_accuracy"] == pytest.approx(
            100 * metrics.accuracy_score(classes[test], guess)
        )
        assert found["average_accuracy"] == pytest.approx(
            100 * metrics.balanced_accuracy_score(classes[test], guess)
        )
        assert found["kappa"] == pytest.approx(metrics.cohen_kappa_score(classes[test], guess))


def test_without_labels_each_band_is_rebuilt_by_regression(cube):
    results = dbs.evaluate(cube, None, {"mine": [2, 9, 20]})
    spectra = cube.reshape(-1, 24).astype(float)
    rebuilt = (
        LinearRegression().fit(spectra[:, [1, 8, 19]], spectra).predict(spectra[:, [1, 8, 19]])
    )
    expected = metrics.r2_score(spectra, rebuilt, multioutput="raw_values")
    assert results["rebuilt"].sel(selector="mine", k=3).values == pytest.approx(expected)
    assert (results["k"].values.tolist(), "kappa" in results) == ([3], False)


def test_selections_stand_beside_methods_at_their_own_k(cube, labels):
    saved = dbs.select_bands(cube, 4, method="max-info")
    results = dbs.evaluate(cube, labels, **QUICK | {"methods": ["max-info", saved]})["kappa"]
    assert results.sel(selector="max-info (given)").notnull().all(
        ["classifier", "repeat"]
    ).values.tolist() == [False, True, False]
    assert np.array_equal(*results.sel(selector=["max-info", "max-info (given)"], k=4))


def test_tiles_and_a_cluster_change_nothing(cube, labels):
    options = QUICK | {"classifier": [RandomForestClassifier(3), "svm:C=5"], "max_pixels": 200}
    expected = dbs.evaluate(cube, labels, **options)
    assert expected.attrs["pixels"] == 200
    with process_cluster(processes=False, protocol="tcp://"):
        found = dbs.evaluate(da.from_array(cube, (7, 11, -1)), labels, **options)
    assert found["kappa"].equals(expected["kappa"])


def test_the_cap_draws_evenly():
    labels = da.from_array(np.arange(40_000).reshape(200, 200) // 10_000 + 1, 64)
    scene = Scene.of(da.zeros((200, 200, 3), chunks=(64, 64, 3)))
    drawn = draw_truth(LocalExecutor(), scene, labels, LABELS, None, 4000, 0)
    assert np.bincount(drawn.answers) == pytest.approx([1000] * 4, abs=90)


def test_only_tiles_with_labels_are_read_again(geotiff, labels, monkeypatch):
    labels[16:] = 0
    windows, read = [], GdalSource.read
    monkeypatch.setattr(GdalSource, "read", lambda *a: windows.append(a[2]) or read(*a))
    dbs.evaluate(dbs.open_scene(geotiff, tile=16), labels, **QUICK)
    look, *tiles = windows[:5]
    assert (look, sorted(map(len, tiles))) == (range(30), [14, 14, 16, 16])
    assert windows[5:] == [range(4, 16)] * 2


def test_a_label_raster_is_aligned_by_its_georeferencing(geotiff, labels, tmp_path):
    finer = np.kron(np.where(labels, labels, 255)[2:], np.ones((2, 2))).astype("uint8")
    transform = compose(compose(TRANSFORM, Affine.translation(0, 2)), Affine.scale(0.5))
    path = write_geotiff(tmp_path / "finer.tif", finer[:, :, None], transform=transform, nodata=255)
    scene = dbs.open_scene(geotiff)
    assert dbs.evaluate(scene, path, **QUICK).identical(dbs.evaluate(scene, labels, **QUICK))


def test_invalid_pixels_are_not_classified(cube, labels):
    cube = cube.astype("float32")
    cube[10, :, 5] = np.nan
    cube[11] = np.nan
    for screen, rows_lost in ((True, 1), (False, 2)):
        results = dbs.evaluate(cube, labels, screen=screen, **QUICK)
        assert results.attrs["pixels"] == (labels > 0).sum() - 26 * rows_lost


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"labels": np.ones((30, 26))}, "1 classes"),
        ({"labels": np.ones((26, 30))}, "shape"),
        ({"labels": np.full((30, 26), 0.5)}, "whole numbers"),
        ({"methods": "onrr"}, "did you mean 'onr'"),
        ({"methods": "thbscur:rnak=3"}, "did you mean 'rank'"),
        ({"methods": [1, 2]}, "band numbers as"),
        ({"methods": {"a": [0, 3]}}, "band numbers 1 to 24"),
        ({"methods": {"a": [[1, 3], [2, 4]]}}, "one name"),
        ({"methods": {"uniform": "onr"}}, "baselines"),
        ({"methods": {"a": {"rank": 3}}}, "after its name"),
        ({"labels": [[1, 2], [1]]}, "must be a file or"),
        ({"classifier": make_pipeline(FunctionTransformer(lambda x: x[:, 9]), SVC())}, "fitted"),
        ({"k": 25}, "usable"),
        ({"classifier": LinearRegression()}, "not a scikit-learn classifier"),
        ({"classifier": "SVC:c=1"}, "SVC parameter"),
        ({"classifier": "knn:n_neighbors=5000"}, "cannot be fitted"),
        ({"train": 90}, "share"),
        ({"block": 4}, "needs the split"),
        ({"split": "blocks", "block": 100}, "smaller blocks"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused(cube, labels, change, cause):
    with pytest.raises(dbs.InputError, match=cause):
        dbs.evaluate(cube, **{"labels": labels} | QUICK | change)


def test_the_command_gives_one_result_as_table_json_and_csv(
    run, geotiff, label_file, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    dbs.select_bands(dbs.open_scene(geotiff), 4).save("=1+1.json")
    command = [
        "evaluate",
        geotiff,
        label_file,
        "-k",
        "2:4:2",
        "--method",
        "ocf,e-fdpc",
        "--selection",
        "=1+1.json",
    ]
    rows = run(*command, "--json").json()["results"]
    assert [(row["method"], row["k"]) for row in rows[3:6]] == [
        ("e-fdpc", 4),
        ("=1+1.json", 4),
        ("uniform", 2),
    ]
    shown = run(*command, "-o", "out.csv").out
    assert f"{rows[0]['overall_accuracy']:.1f} ± {rows[0]['overall_accuracy_std']:.1f}" in shown
    written = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [float(row["kappa"]) for row in written] == [row["kappa"] for row in rows]
    for line, row in zip(written, rows, strict=True):
        assert list(line) == list(row)
        numbers = {name: value for name, value in row.items() if isinstance(value, int | float)}
        assert {name: float(line[name]) for name in numbers} == numbers
        assert list(map(int, re.findall(r"\d+", line["bands"]))) == row["bands"]
    assert written[4]["method"] == "'=1+1.json"
    assert "exists" in run(*command, "-o", "out.csv").refusal()
    assert "input" in run(*command, "-o", "=1+1.json", "--overwrite").refusal()
    assert ".csv or .json" in run(*command, "-o", "out.xlsx").refusal()


def test_the_command_without_labels(run, geotiff, tmp_path):
    assert "rebuilt %" in run("evaluate", geotiff, "-k", "3", "-o", tmp_path / "out.json").out
    first = json.loads((tmp_path / "out.json").read_text())["results"][0]
    assert first["bands"] == run("select", geotiff, "-k", 3, "--json").json()["bands"]


@pytest.mark.parametrize(
    "dress",
    [
        lambda plain: np.ma.masked_equal(np.where(plain, plain, 9), 9),
        lambda plain: da.ma.masked_equal(np.where(plain, plain, 9), 9),
        lambda plain: plain[None],
        lambda plain: plain[:, :, None],
        lambda plain: xr.DataArray(plain.T, dims=("lon", "lat")),
        lambda plain: xr.DataArray(np.where(plain, plain, 9), attrs={"nodata": 9}),
        np.ndarray.tolist,
        pd.DataFrame,
    ],
)
@pytest.mark.slow_but_first
def test_labels_in_any_dress_are_the_same_labels(cube, labels, dress):
    assert dbs.evaluate(cube, dress(labels), **QUICK).identical(dbs.evaluate(cube, labels, **QUICK))


@pytest.mark.parametrize("rows", [0, 2])
def test_a_label_rasters_mask_band_counts(geotiff, labels, tmp_path, rows):
    transform = compose(TRANSFORM, Affine.translation(0, rows))
    filled = np.where(labels, labels, 9)[rows:, :, None]
    path = write_geotiff(tmp_path / "masked.tif", filled, transform=transform)
    with rasterio.open(path, "r+") as dataset:
        dataset.write_mask(labels[rows:] > 0)
    scene = dbs.open_scene(geotiff)
    assert dbs.evaluate(scene, path, **QUICK).identical(dbs.evaluate(scene, labels, **QUICK))


@pytest.mark.parametrize(
    "move",
    [
        lambda layer: layer[::-1].rename(y="lat", x="lon"),
        lambda layer: layer.rio.write_crs("EPSG:32634"),
    ],
)
def test_labels_on_another_grid_are_refused(geotiff, label_file, move):
    layer = rioxarray.open_rasterio(label_file)[0]
    with pytest.raises(dbs.InputError, match="another grid"):
        dbs.evaluate(dbs.open_scene(geotiff), move(layer), **QUICK)


def test_a_window_is_cut_from_the_labels_too(run, geotiff, cube, labels, tmp_path):
    np.save(tmp_path / "labels.npy", labels)
    flags = ["--window", 2, 5, 20, 22, "-k", 2, "-k", 5, "--classifier", "knn,svm", "--json"]
    found = run("evaluate", geotiff, tmp_path / "labels.npy", "--method", "ocf", *flags).json()
    part = np.s_[5:27, 2:22]
    expected = dbs.evaluate(cube[part], labels[part], "ocf", [2, 5], classifier=["knn", "svm"])
    assert [row["kappa"] for row in found["results"]] == pytest.approx(
        expected["kappa"].mean("repeat").values.ravel()
    )


def test_a_given_band_that_is_unusable_here_is_named(cube, labels):
    with pytest.warns(dbs.DbsWarning, match=r"mine has .*: 9 \(excluded"):
        dbs.evaluate(cube, None, {"mine": [2, 9]}, exclude=[9])
    cube = cube.astype("float32")
    cube[:24, :, 8] = np.nan
    with pytest.warns(dbs.DbsWarning), pytest.raises(dbs.InputError, match="9 has no value at 520"):
        dbs.evaluate(cube, labels, {"mine": [2, 9]})


def test_blocks_tell_what_they_trained_on_and_never_tested(cube, labels):
    labels[8:10, 8:10] = 7
    with pytest.warns(dbs.DbsWarning, match="no score: 7"):
        results = dbs.evaluate(cube, labels, **QUICK, split="blocks", train=0.01)
    assert (results["trained_share"] >= 64 / (labels > 0).sum()).all()


def test_all_stands_for_every_method(cube):
    assert set(dbs.evaluate(cube, None, "all", 3)["selector"].values) > set(method_names())
