import numpy as np
import pytest

import dbs
from dbs.evaluation import tune


def test_diverging_settings_are_recorded_and_skipped(cube, labels):
    results = dbs.tune(cube, labels, 3, {"tau": [100, 0.4], "rank": [2, 6]}, classifier="knn")
    assert results["tau"].values.tolist() == [100, 100, 0.4, 0.4]
    assert (results["status"] == "diverged").values.tolist() == [True, True, False, False]
    scores = results["validation_accuracy"].mean("repeat")
    assert scores[:2].isnull().all()
    best = results.sel(setting=results["best"])
    assert best["validation_accuracy"].mean() == scores.max()
    again = dbs.select_bands(cube, 3, tau=0.4, rank=best["rank"].item())
    assert np.flatnonzero(best["chosen"]).tolist() == again.indices
    judged = dbs.evaluate(cube, labels, {"best": again}, classifier="knn", train=0.5, repeats=1)
    assert results["test_accuracy"] == judged["overall_accuracy"].sel(selector="best").item()


@pytest.mark.parametrize("split", ["random", "blocks"])
def test_the_search_never_sees_a_test_pixel(cube, labels, monkeypatch, split):
    calls, score = [], tune.score_band_sets
    monkeypatch.setattr(tune, "score_band_sets", lambda *a: calls.append(a[-1]) or score(*a))
    dbs.tune(cube, labels, 3, {"neighbours": [1, 3]}, method="fngbs", split=split)
    validations, (final,) = calls
    assert len(validations) == 3
    for train, test in validations:
        assert not set(train) & set(test)
        assert not {*train, *test} & set(final.test)


def test_the_papers_grid_has_all_its_settings():
    settings = tune._expand("paper")
    assert len(settings) == 8 * 8 * 4 * 4
    assert {"lambda1": 1e-4, "lambda2": 1000, "beta": 0.1, "tau": 100} in settings


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ({"tau": [100]}, "Every setting"),
        ({"tau": []}, "empty"),
        ("papr", "paper"),
        ({"tua": 1}, "tau"),
    ],
)
def test_a_useless_grid_is_refused(cube, labels, grid, cause):
    with pytest.raises(dbs.InputError, match=cause):
        dbs.tune(cube, labels, 3, grid)


def test_the_presets_are_for_thbscur(cube, labels):
    with pytest.raises(dbs.InputError, match="values to try for fngbs"):
        dbs.tune(cube, labels, 3, method="fngbs")


def test_the_command(run, geotiff, label_file):
    command = ["tune", geotiff, label_file, "-k", 3, "--grid", "tau=100", "beta=0.1", "tau=0.4"]
    found = run(*command, "--json").json()
    assert (found["best"], found["results"][0]["validation_accuracy"]) == (1, None)
    shown = run(*command).out
    assert "1 diverged" in shown
    assert f"scores {found['test_accuracy']:.1f}%" in shown
