import json
from itertools import combinations
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

import dbs
from dbs.demo import indian_pines_labels
from dbs.execution.clusters import open_executor
from dbs.methods import onr, sr_ssim
from dbs.methods.mgsr import segment
from dbs.scene.scene import Scene
from dbs.selection.options import Options
from dbs.selection.pipeline import scan_scenes
from dbs.statistics import rereading
from tests.support import make_cube, pixels, shared_data

# Zero-based sets that the methods' released programs choose.
RECORDED = json.loads(Path(__file__).with_name("peer_bands.json").read_text())
RIVALS = ["e-fdpc", "fngbs", "sr-ssim", "mgsr", "mhbscur", "ocf", "onr"]
COUNTS = range(3, 31, 3)
# Where the released programs break a tie by rounding or by an unstable sort.
TIES = {
    ("sr-ssim", 18): {73},
    ("sr-ssim", 21): {73},
    ("onr", 27): {185, 186},
    ("onr", 30): {185, 186},
}


@pytest.fixture(params=["indian_pines", "salinas_a"])
def recorded(request, pines):
    if request.param == "indian_pines":
        return pines, RECORDED[request.param], TIES
    scene = dbs.open_scene(shared_data("labelled/salinas_a/SalinasA_corrected.mat"))
    return pixels(scene), RECORDED[request.param], {}


@pytest.mark.parametrize("method", ["e-fdpc", "fngbs", "sr-ssim", "ocf", "onr"])
@pytest.mark.slow_but_first
def test_deterministic_rivals_choose_the_recorded_bands(recorded, method):
    cube, sets, ties = recorded
    for selection in dbs.select_bands(da.from_array(cube, (50, 61, -1)), COUNTS, method=method):
        missing = set(sets[method][str(selection.k)]) - set(selection.indices)
        assert missing <= ties.get((method, selection.k), set())


@pytest.mark.slow
def test_mgsr_at_its_released_settings_overlaps_the_recorded_bands(recorded):
    cube, sets, _ = recorded
    for selection in dbs.select_bands(cube, COUNTS, method="mgsr", noise=0.9, penalty=100):
        assert len(set(sets["mgsr"][str(selection.k)]) - set(selection.indices)) <= 1


@pytest.mark.parametrize(("method", "margin"), [("mgsr", 5), ("mhbscur", -2.5)])
@pytest.mark.slow
def test_default_settings_classify_as_well_as_the_recorded_bands(pines, method, margin):
    sets = [[at + 1 for at in RECORDED["indian_pines"][method][k]] for k in ("6", "15")]
    results = dbs.evaluate(
        pines,
        indian_pines_labels(),
        {"ours": method, "recorded": sets},
        [6, 15],
        classifier="knn",
        train=0.9,
        repeats=2,
    )
    means = results["overall_accuracy"].mean(["k", "classifier", "repeat"])
    assert means.sel(selector="ours") > means.sel(selector="recorded") + margin


@pytest.mark.parametrize("method", RIVALS)
@pytest.mark.parametrize(
    "shape", [(9, 8, 14), (1, 40, 7), (40, 1, 2), (3, 2, 12), (6, 6, 1)], ids=str
)
@pytest.mark.slow_but_first
def test_any_k_on_any_small_scene(method, shape):
    counts = range(1, shape[2] + 1)
    options = {"max_iter": 3} if method == "mhbscur" else {}
    selections = dbs.select_bands(make_cube(*shape), counts, method=method, **options)
    assert [len(set(selection.bands)) for selection in selections] == list(counts)


@pytest.mark.parametrize("method", RIVALS)
def test_masked_pixels_and_tiles_change_nothing(method, random, monkeypatch):
    cube = make_cube(24, 22).astype("float32")
    expected = dbs.select_bands(cube, 6, method=method).bands
    padded = np.pad(cube, ((3, 0), (2, 4), (0, 0)), constant_values=np.nan)
    valid = np.isfinite(padded[:, :, 0])
    padded[:, :2] = random.uniform(0, 30_000, padded[:, :2].shape)
    scene = xr.DataArray(padded, {"valid": (("y", "x"), valid)}, ("y", "x", "band"))
    monkeypatch.setattr(rereading, "_VALUES_PER_PART", 1)
    tiled = scene.chunk(y=(1, 19, 7), x=(13, 1, 14))
    assert dbs.select_bands(tiled, 6, method=method).bands == expected


@pytest.mark.parametrize("method", RIVALS)
def test_a_collection_gets_one_selection(method):
    assert dbs.select_bands([make_cube(12, 9), make_cube(8, 14)], 4, method=method).k == 4


@pytest.mark.parametrize("side", [2, 5])
def test_mean_similarity_is_ssim_over_whole_windows(side):
    cube = make_cube(12, 11, 4).astype(float)
    cube[4, 6] = np.nan
    scaled = (cube - np.nanmin(cube)) / (np.nanmax(cube) - np.nanmin(cube))
    windows = sliding_window_view(scaled, (side, side), (0, 1)).reshape(-1, 4, side**2)

    def ssim(a, b):
        (va, c), (_, vb) = np.cov(a, b)
        light = (2 * a.mean() * b.mean() + 1e-4) / (a.mean() ** 2 + b.mean() ** 2 + 1e-4)
        return light * (2 * c + 9e-4) / (va + vb + 9e-4)

    with open_executor() as executor:
        statistics = scan_scenes(
            executor, [Scene.of(da.from_array(cube, (5, 6, -1)))], Options()
        ).statistics
        found = sr_ssim.mean_similarity(executor, statistics, side)
    for i, j in combinations(range(4), 2):
        assert found[i, j] == pytest.approx(np.nanmean([ssim(w[i], w[j]) for w in windows]))


def test_sr_ssim_needs_a_whole_window():
    cube = make_cube().astype(float)
    cube[::2] = np.nan
    with pytest.raises(dbs.InputError, match="3×3 window"):
        dbs.select_bands(cube, 3, method="sr-ssim")


@pytest.mark.parametrize("cap", [np.inf, 0.4])
def test_onr_finds_the_best_of_all_subsets(random, cap):
    bands = random.random((9, 20)) ** 2
    bands /= np.linalg.norm(bands, axis=1, keepdims=True)

    def cost(chosen):
        total = 0
        for j, band in enumerate(bands):
            beside = [c for c in chosen if c <= j][-1:] + [c for c in chosen if c > j][:1]
            weights = np.linalg.lstsq(bands[beside].T, band)[0]
            total += min(np.linalg.norm(band - weights @ bands[beside]), cap)
        return total

    least = min(map(cost, combinations(range(9), 3)))
    assert cost(onr._best_subset(bands @ bands.T, 3, cap)) == pytest.approx(least)


def test_superpixels_follow_edges():
    quadrants = np.kron([[0, 1], [2, 3]], np.ones((7, 9), int))
    labels = segment(quadrants * 80.0, np.ones(quadrants.shape, bool), 4)
    assert len(set(labels)) == len(set(zip(labels, quadrants.ravel(), strict=True))) == 4


@pytest.mark.parametrize("shape", [(90, 70), (1, 3000), (2000, 3)])
def test_a_lattice_has_about_the_pixels_asked_for(shape):
    with open_executor() as executor:
        statistics = scan_scenes(executor, [Scene.of(make_cube(*shape, 3))], Options()).statistics
        ((_, valid, _),) = rereading.sample_lattices(executor, statistics, 400)
    assert valid.sum() == pytest.approx(400, rel=0.1)


def test_mhbscur_names_tau_when_it_diverges(cube):
    with pytest.raises(dbs.DivergenceError, match="tau"):
        dbs.select_bands(cube, 3, method="mhbscur", tau=1000)
