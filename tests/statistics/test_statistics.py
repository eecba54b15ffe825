from itertools import combinations

import dask.array as da
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist
from sklearn.cluster import KMeans

import dbs
from dbs.execution.executors import LocalExecutor
from dbs.methods.information import exchange, grow, swap_gains
from dbs.methods.thbscur.clustering import embed, group_bands
from dbs.scene.scene import Scene
from dbs.statistics import scan
from dbs.statistics.regression import estimate_noise, rebuilt_share
from tests.support import write_geotiff


@pytest.fixture
def spectra(cube):
    return cube.reshape(-1, cube.shape[2]).astype(float)


def residual(spectra, target, regressors):
    design = np.column_stack([spectra[:, regressors], np.ones(len(spectra))])
    return np.var(spectra[:, target] - design @ np.linalg.lstsq(design, spectra[:, target])[0])


@pytest.mark.parametrize(("float64_pixels", "tolerance"), [(10**6, 1e-10), (0, 1e-5)])
def test_moments_are_those_of_the_valid_pixels(
    cube, random, monkeypatch, float64_pixels, tolerance
):
    monkeypatch.setattr(scan, "_PIXELS_IN_FLOAT64", float64_pixels)
    cube = np.where(random.random(cube.shape) < 0.003, np.nan, cube + 1e6)
    cube[:7, :9, 3] = np.nan  # One tile lacks a band that the others have.
    found = scan.scan_scene(
        LocalExecutor(), Scene.of(da.from_array(cube, (7, 9, -1))), screen=False
    )
    valid = ~np.isnan(cube).any(axis=2)
    assert found.moments.pixels == valid.sum()
    assert np.array_equal(found.valid_counts[0], valid.sum(axis=1))
    assert np.array_equal(found.moments.low, cube[valid].min(axis=0))
    assert_allclose(found.moments.mean, cube[valid].mean(axis=0))
    expected = np.cov(cube[valid].T, bias=True)
    assert_allclose(found.moments.scatter / valid.sum(), expected, atol=tolerance * expected.max())


def test_noise_is_the_regression_residual(spectra):
    bands = np.arange(spectra.shape[1])
    expected = [residual(spectra, band, np.delete(bands, band)) for band in bands]
    assert_allclose(estimate_noise(np.cov(spectra.T, bias=True), len(spectra)), expected, rtol=1e-5)


def test_noise_stays_realistic_with_fewer_pixels_than_bands(spectra):
    few = spectra[::40]
    deviation = np.sqrt(estimate_noise(np.cov(few.T, bias=True), len(few)))
    assert 15 < np.median(deviation) < 50  # The cube was given 25.


def test_rebuilt_share_is_r_squared(spectra):
    chosen = [2, 9, 20]
    expected = [1 - residual(spectra, b, chosen) / spectra[:, b].var() for b in range(24)]
    assert_allclose(rebuilt_share(np.cov(spectra.T), np.array(chosen)), expected, atol=1e-9)


def test_swap_gains_are_determinant_ratios(spectra):
    signal, chosen = np.cov(spectra.T), np.array([1, 8, 15])
    gains = swap_gains(signal, chosen)
    for band, slot in [(0, 0), (9, 1), (23, 2), (5, 2)]:
        swapped = np.where(np.arange(3) == slot, band, chosen)
        after, before = (np.linalg.det(signal[np.ix_(q, q)]) for q in (swapped, chosen))
        assert gains[band, slot] == pytest.approx(after / before)


def test_exchange_reaches_the_best_triple(spectra):
    signal = np.cov(spectra[:, ::2].T)
    best = max(combinations(range(12), 3), key=lambda q: np.linalg.det(signal[np.ix_(q, q)]))
    assert sorted(exchange(signal, grow(signal, 3), np.ones((12, 3), bool))) == list(best)


def test_groups_are_those_of_k_means_on_the_band_images(spectra):
    points = embed(spectra.T @ spectra)
    assert_allclose(pdist(points), pdist(spectra.T), rtol=0.02)
    labels, central = group_bands(points, 4, seed=0)
    model = KMeans(4, n_init=50, random_state=0).fit(spectra.T)
    assert np.array_equal(labels[:, None] == labels, model.labels_[:, None] == model.labels_)
    assert sorted(central) == sorted(model.transform(spectra.T).argmin(axis=0))


def test_coincident_points_still_give_k_groups():
    labels, central = group_bands(np.array([[0.0], [0], [0], [1], [1]]), 4, seed=0)
    assert len(set(labels)) == len(set(central)) == 4


def test_a_files_own_small_values_are_not_taken_for_scaled_ones(tmp_path, cube):
    with rasterio.open(write_geotiff(tmp_path / "a.tif", (cube / 1e4).astype("f4")), "r+") as file:
        file.scales = [100] * file.count
    selection = dbs.select_bands(dbs.open_scene(tmp_path / "a.tif"), 2, method="uniform")
    assert selection.spectrum["mean"] == pytest.approx(cube.mean(axis=(0, 1)) / 100, rel=1e-4)
