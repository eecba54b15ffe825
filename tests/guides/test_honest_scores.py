"""A score never comes from what chose the bands or trained the model."""

import numpy as np
import pandas as pd
import pytest
from affine import Affine
from rasterio.features import shapes
from sklearn.metrics import r2_score

import dbs
from dbs.scene.grid import compose
from dbs.selection.summary import omissions, scoring
from dbs.statistics.faults import NOISY, SPIKES
from tests.support import CRS, TRANSFORM, make_cube, write_geotiff

BANDS, SIDE, FIELD = 40, 24, 3
FIELDS = np.arange(SIDE**2 // FIELD**2).reshape(SIDE // FIELD, -1).repeat(FIELD, 0).repeat(FIELD, 1)
SEEDS = range(4)


def by_chance(seed, kind, form):
    """A scene and keywords with truth that its spectra cannot tell: 64 draws, in some form."""
    random = np.random.default_rng(seed)
    spectra = random.normal(size=(64, BANDS))
    truth = 1 + random.permutation(64) % 2 if kind == "labels" else random.normal(size=64)
    if form == "rows":
        return spectra, {kind: truth}
    cube = spectra[FIELDS] + random.normal(0, 0.05, (SIDE, SIDE, BANDS))
    if form == "replicates":
        table = pd.DataFrame(cube.reshape(-1, BANDS)).add_prefix("b")
        return table.assign(leaf=FIELDS.ravel()), {kind: truth[FIELDS].ravel(), "groups": "leaf"}
    if form == "group image":
        return cube, {kind: truth[FIELDS], "groups": 1 + FIELDS}
    is_inside = (np.indices(FIELDS.shape) % FIELD > 0).all(axis=0)
    return cube, {kind: np.where(is_inside, truth[FIELDS], np.nan)}


def assert_at_chance(kind, scores):
    if kind == "labels":
        assert np.mean(scores) == pytest.approx(50, abs=8)
    else:
        assert np.mean(scores) < 0.03


@pytest.mark.slow_but_first
@pytest.mark.parametrize("form", ["rows", "replicates", "group image", "regions"])
@pytest.mark.parametrize("kind", ["values", "labels"])
def test_truth_by_chance_scores_at_chance_in_select(kind, form):
    cases = [by_chance(seed, kind, form) for seed in SEEDS]
    guides = [
        dbs.select_bands(scene, 6, method="max-info", **truth).guide for scene, truth in cases
    ]
    assert_at_chance(kind, [guide["score"][5] for guide in guides])
    assert guides[0]["held_out"] == {"rows": "pixels", "regions": "regions"}.get(form, "groups")


@pytest.mark.slow_but_first
@pytest.mark.parametrize("form", ["rows", "replicates", "group image"])
@pytest.mark.parametrize("kind", ["values", "labels"])
def test_truth_by_chance_scores_at_chance_in_evaluate(kind, form):
    scores = []
    for scene, truth in (by_chance(seed, kind, form) for seed in SEEDS):
        results = dbs.evaluate(scene, methods="guided", k=6, train=0.5, repeats=2, **truth)
        scores.append(
            results["r2" if kind == "values" else "overall_accuracy"].sel(selector="guided")
        )
    assert_at_chance(kind, scores)


@pytest.mark.slow
def test_tuning_holds_out_whole_groups():
    scores = []
    for scene, truth in (by_chance(seed, "labels", "group image") for seed in SEEDS):
        search = dbs.tune(scene, k=6, grid={"neighbours": [1, 2]}, method="fngbs", **truth)
        scores += [search["test_accuracy"], search["validation_accuracy"].mean()]
    assert_at_chance("labels", scores)


def test_a_targets_score_is_that_on_fresh_clutter():
    excess = []
    for random in map(np.random.default_rng, SEEDS):
        clutter, target = random.normal(size=(60, BANDS)), np.full(BANDS, 2.0)
        selection = dbs.select_bands(clutter, 25, target=target)
        seen, signal = clutter[:, selection.indices], target[:25]
        weights = np.linalg.solve(np.cov(seen.T), signal - seen.mean(axis=0))
        fresh = 10 * np.log10((weights @ signal) ** 2 / (weights @ weights))  # It is white noise.
        excess.append(selection.guide["score"][24] - fresh)
    assert -2.5 < np.mean(excess) < 1


@pytest.mark.slow_but_first
@pytest.mark.parametrize("form", ["pixels", "groups"])
def test_targets_marked_by_chance_are_found_by_chance(form):
    precisions = []
    for random in map(np.random.default_rng, SEEDS):
        fields = FIELDS if form == "groups" else np.arange(SIDE**2).reshape(SIDE, SIDE)
        cube = random.normal(size=(fields.max() + 1, BANDS))[fields]
        cube += random.normal(0, 0.5, cube.shape)
        marked = (random.permutation(fields.max() + 1) % 4 == 0)[fields].astype(int)
        results = dbs.evaluate(cube, marked, k=6, target="mean", groups=1 + fields, train=0.5)
        precisions.append(results["average_precision"].sel(selector="guided").mean())
    assert np.mean(precisions) == pytest.approx(1 / 7, abs=0.06)  # The share of marked test pixels.


@pytest.mark.parametrize("kind", ["values", "labels"])
@pytest.mark.parametrize("verb", [dbs.select_bands, dbs.evaluate])
def test_replicates_without_groups_are_warned_of(kind, verb):
    table, truth = by_chance(0, kind, "replicates")
    few = slice(0, 140)
    with pytest.warns(dbs.DbsWarning, match="replicates.*`groups=`"):
        verb(table[few].iloc[:, :8], k=1, **{kind: truth[kind][few]})


def test_groups_of_one_name_are_one_group_in_all_scenes():
    cube, truth = by_chance(0, "labels", "group image")
    twice = {name: [image[:12], image[:12]] for name, image in truth.items()}
    scenes = [cube[:12, :, :8], cube[:12, :, :8] + 0.01]
    assert dbs.select_bands(scenes, 3, method="max-info", **twice).guide["score"][-1] < 70


@pytest.mark.slow_but_first
@pytest.mark.parametrize("form", ["one image", "an image per tile", "polygons", "a table"])
def test_what_several_scenes_show_is_held_out_in_all(tmp_path, form):
    cube, truth = by_chance(0, "labels", "regions")
    cube, labels = cube[:, :, :8], np.nan_to_num(truth["labels"]).astype("u1")
    scenes = [cube, cube + np.random.default_rng(1).normal(0, 0.05, cube.shape)]
    if form == "an image per tile":
        shifted = compose(TRANSFORM, Affine.translation(3, 0))
        parts = [(slice(None), TRANSFORM), (slice(3, None), shifted)]
        labels = [labels[:, part] for part, _ in parts]
        scenes = [
            dbs.open_scene(write_geotiff(tmp_path / f"{at}.tif", each[:, part], transform=place))
            for at, (each, (part, place)) in enumerate(zip(scenes, parts, strict=True))
        ]
    elif form == "polygons":  # The two scenes have no pixel in common.
        found = shapes(labels, labels > 0, transform=TRANSFORM)
        features = [{"type": "Feature", "geometry": g, "properties": {"n": n}} for g, n in found]
        labels = {"type": "FeatureCollection", "features": features}
        labels["crs"] = {"properties": {"name": str(CRS)}}
        scene = dbs.open_scene(write_geotiff(tmp_path / "a.tif", cube))
        is_odd = np.indices(FIELDS.shape)[1] % 2 == 1
        scenes = [scene.assign_coords(valid=(("y", "x"), mask)) for mask in (is_odd, ~is_odd)]
    elif form == "a table":
        scenes, labels = [s[1::3, 1::3].reshape(64, -1) for s in scenes], labels[1::3, 1::3].ravel()
    guide = dbs.select_bands(scenes, 3, labels=labels, screen=False, method="max-info").guide
    assert guide["score"][-1] < 70


@pytest.mark.slow_but_first
@pytest.mark.parametrize("form", ["one image", "an image per tile", "a thin draw"])
def test_a_field_that_the_edges_of_tiles_cut_is_held_out_whole(tmp_path, form):
    cube, truth = by_chance(0, "labels", "regions")
    zoom = 8 if form == "a thin draw" else 1
    cube, labels = (
        each.repeat(zoom, 0).repeat(zoom, 1)
        for each in (cube[:, :, :8], np.nan_to_num(truth["labels"]).astype("u1"))
    )
    scene = dbs.open_scene(write_geotiff(tmp_path / "scene.tif", cube))
    strips = np.split(np.arange(zoom * SIDE), zoom * np.arange(2, SIDE, FIELD))
    labels = (
        write_geotiff(tmp_path / "labels.tif", labels[:, :, None])
        if form == "one image"
        else [labels[:, strip] for strip in strips]
    )
    scenes = [scene[:, :, strip[0] : strip[-1] + 1] for strip in strips]
    guide = dbs.select_bands(scenes, 3, labels=labels, screen=False, method="max-info").guide
    assert guide["held_out"] == "regions"
    assert guide["score"][-1] < 70


@pytest.mark.parametrize("kind", ["values", "labels"])
def test_a_column_that_marks_replicates_gives_the_groups(kind):
    table, truth = by_chance(0, kind, "replicates")
    table = table[["b0", "b1", "b2", "leaf"]].assign(answer=truth[kind], site="north")
    with pytest.warns(dbs.DbsWarning, match="share 'leaf'"):
        found = dbs.select_bands(table, 1, **{kind: "answer"}).guide
    assert found == dbs.select_bands(table, 1, groups="leaf", **{kind: "answer"}).guide


@pytest.mark.parametrize("form", ["smooth map", "rounded map", "clustered points", "noise"])
def test_neighbours_that_give_each_other_away_are_said_beside_the_score(random, form):
    cube, (rows, columns) = random.normal(size=(SIDE, SIDE, 4)), np.indices((SIDE, SIDE))
    values = np.sin(rows / 9) + np.cos(columns / 7)
    values[0, 0] = values[0, 1]
    if form == "rounded map":
        values = values.round(1)
    elif form == "clustered points":
        is_taken = (rows % FIELD < 2) & (columns % FIELD < 2)
        measured = random.normal(size=64)[FIELDS]
        values = pd.DataFrame(
            {"row": rows[is_taken], "col": columns[is_taken], "n": measured[is_taken]}
        )
    elif form == "noise":
        values = random.normal(size=(SIDE, SIDE)).round(1)
    selected = scoring(dbs.select_bands(cube, 1, values=values).to_dict())
    evaluated = dbs.evaluate(cube, values=values, methods="uniform", k=1, repeats=1).dbs.summary()
    assert ["other ground" in said for said in (selected, evaluated.title)] == [form != "noise"] * 2


def test_scenes_share_no_region(cube):
    values = np.full(cube.shape[:2], np.nan)
    values[2:6, 2:6], values[12:16, 12:16] = 1, 2
    guide = dbs.select_bands([cube, cube[::-1], cube[:, ::-1]], 2, values=[values] * 3).guide
    assert guide["held_out"] == "regions"
    assert "only 6 regions" in guide["caveat"]


def test_too_few_groups_are_named_beside_the_score(cube):
    cube, stripes = cube[:, :, :6], np.indices(cube.shape[:2])[0] // 6

    def said(labels, groups):
        return scoring(dbs.select_bands(cube, 1, labels=labels, groups=groups).to_dict())

    with pytest.warns(dbs.DbsWarning, match="too few groups"):
        assert "score is too high" in said(1 + stripes, 1 + stripes)
    assert "These classes have too few groups to be tested: 3." in said(
        1 + stripes // 2, 1 + stripes
    )
    assert "on held-out groups" in (text := said(1 + stripes % 2, 1 + stripes))
    assert "rough" in text
    assert "too few separate regions" in said(1 + stripes, None)


def test_an_earlier_releases_score_for_classes_is_doubted():
    guide = {"kind": "labels", "measure": "accuracy (%)", "k": [1], "score": [70], "error": [1]}
    assert "too high" in scoring({"k": 1, "guide": guide})


@pytest.mark.parametrize("kind", ["labels", "values"])
def test_the_order_of_rows_changes_neither_bands_nor_scores(random, kind):
    spectra = make_cube().reshape(-1, 24)[::3, ::2] + random.normal(size=(260, 12))
    truth = spectra[:, 3] + random.normal(0, spectra[:, 3].std(), len(spectra))
    truth = truth > np.median(truth) if kind == "labels" else truth
    first, second = (
        dbs.select_bands(spectra[order], 4, **{kind: truth[order]})
        for order in (np.arange(len(truth)), np.argsort(truth))
    )
    assert first.bands == second.bands
    assert first.guide["score"] == pytest.approx(second.guide["score"], abs=1e-4)


def test_a_bright_class_is_no_dirt_but_a_glint_in_another_class_is(cube):
    cube, labels = cube[:, :, ::4].astype(float), np.zeros(cube.shape[:2], int)
    labels[:4], labels[-4:], labels[10, :4] = 1, 2, 3
    cube[10, :4] *= 40
    cube[0, 0] *= 40
    with pytest.warns(dbs.DbsWarning, match="5 so far out"):
        guide = dbs.select_bands(cube, 2, labels=labels, method="max-info").guide
    assert (guide["names"], guide["pixels"]) == (["1", "2", "3"], np.count_nonzero(labels) - 1)


@pytest.mark.parametrize("verb", [dbs.select_bands, dbs.evaluate])
def test_a_class_that_lies_on_nodata_is_named(cube, verb):
    cube, labels = cube[:, :, ::6].astype(float), np.full(cube.shape[:2], "", object)
    labels[:2], labels[-2:], labels[10, :4] = "oak", "ash", "elm"
    cube[10, :4] = np.nan
    with pytest.warns(dbs.DbsWarning, match="take no part: elm"):
        verb(cube, k=2, labels=labels)


def test_an_evaluation_keeps_the_plots_of_a_raster_of_values_whole():
    cube, truth = by_chance(0, "values", "regions")
    results = dbs.evaluate(cube, methods="uniform", k=1, train=0.5, repeats=1, **truth)
    assert results["r2"].sel(selector="all bands").item() < 0.2


def test_the_saved_score_says_that_rows_look_like_replicates():
    table, truth = by_chance(0, "values", "replicates")
    with pytest.warns(dbs.DbsWarning, match="replicates"):
        selection = dbs.select_bands(table.iloc[:140, :8], 1, values=truth["values"][:140])
    assert "replicates" in scoring(selection.to_dict())


def test_a_rare_value_counts_as_much_as_a_common_one(random):
    spectra = random.normal(size=(200, 6))
    values = np.c_[spectra[:, 0], random.normal(size=200)]
    values[30:, 1] = np.nan
    assert 0.2 < dbs.select_bands(spectra, 2, values=values).guide["score"][1] < 0.55


def test_a_value_of_one_group_is_named_and_not_scored(random):
    spectra, groups = random.normal(size=(72, 6)), np.arange(72) // 6
    values = 50 + spectra[:, :3]
    values[groups > 0, 2] = np.nan
    guide = dbs.select_bands(spectra, 4, values=values, groups=groups).guide
    assert guide["score"][3] > 0.99
    assert guide["caveat"] == "These values have too few groups to be tested: value 3."


@pytest.mark.parametrize(
    ("k", "said"),
    [
        (1, "R²: 0.50 ± 0.12 at k = 1; the best is 0.99962 ± 0.00006 at k = 2."),
        (3, "R²: 0.99962 ± 0.00006 at k = 3."),
        (4, "R²: not scored at k = 4; the best is 0.99962 ± 0.00006 at k = 2."),
    ],
)
def test_the_score_in_words(k, said):
    guide = {"kind": "values", "measure": "R²", "k": [1, 2, 3]}
    guide |= {"score": [0.5, 0.99962, 0.99962], "error": [0.123, 6e-5, 6e-5]}
    assert scoring({"k": k, "guide": guide}) == f"Cross-validated {said}"


@pytest.mark.parametrize(
    ("guide", "count"), [(None, 2), ({"kind": "target"}, 1), ({"kind": "values"}, 0)]
)
def test_a_band_that_the_guide_could_take_is_not_called_passed_over(guide, count):
    spectrum = {"band": [1, 2, 3], "fault": [None, NOISY, SPIKES]}
    record = {"bands": [1], "spectrum": spectrum, "excluded": [], "params": {}, "guide": guide}
    assert len(omissions(record)) == count


def test_columns_that_all_tables_have_are_several_values(random):
    tables = [
        pd.DataFrame(random.random((12, 5)), columns=["500", "600", "700", "fat", "ash"])
        for _ in "ab"
    ]
    assert dbs.select_bands(tables, 1, values=["fat", "ash"]).guide["names"] == ["fat", "ash"]


@pytest.mark.parametrize("kind", ["labels", "values"])
def test_the_saved_predictions_give_the_score(kind):
    spectra = make_cube().reshape(-1, 24)[:200, ::4]
    truth = spectra[:, 2] + np.random.default_rng(0).normal(0, spectra[:, 2].std(), 200)
    truth = truth > np.median(truth) if kind == "labels" else truth
    guide = dbs.select_bands(spectra, 2, **{kind: truth}).guide
    if kind == "labels":
        score = (
            sum(n for true, predicted, n in guide["predictions"]["confusion"] if true == predicted)
            / 2
        )
    else:
        score = r2_score(*(guide["predictions"][name][0] for name in ("measured", "predicted")))
    assert score == pytest.approx(guide["score"][1], abs=1e-4)
