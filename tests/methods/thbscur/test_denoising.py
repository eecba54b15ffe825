from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize

from dbs.methods.thbscur.denoising import (
    IGNORED_PARAMETERS,
    find_axes,
    sparse_part,
    split_patch,
)
from dbs.methods.thbscur.history import has_converged
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.repair import repair
from dbs.tensor.total_variation import smooth, variation

DEFAULTS = SolverParameters()
NOISE = 0.02


def make_clean(height=40, width=40, bands=60):
    """Four materials mixed in fields of 7 pixels, as (band, y, x)."""
    random = np.random.default_rng(0)
    spectra = 0.5 + 0.3 * np.sin(np.outer(np.linspace(0.1, 1, bands), [3, 7, 11, 16]))
    shares = random.dirichlet(np.ones(4), (height // 7 + 1, width // 7 + 1))
    return np.einsum("bm,yxm->byx", spectra, shares.repeat(7, 0).repeat(7, 1)[:height, :width])


def with_noise(clean, noise=NOISE):
    return clean + noise * np.random.default_rng(1).normal(size=clean.shape)


def with_damage(values, kind):
    random, result = np.random.default_rng(2), values.copy()
    for band in result[::5]:
        if kind == "impulses":
            is_hit = random.random(band.shape) < 0.05
            band[is_hit] = random.integers(2, size=is_hit.sum())
        else:
            band[:, random.choice(band.shape[1], 2, replace=False)] = 0
    return result


def everywhere(values):
    return np.ones(values.shape[1:], bool)


def axes_of(values, valid=None, copies=1):
    valid = everywhere(values) if valid is None else valid
    spectra = values.reshape(len(values), -1)
    covariance = np.atleast_2d(np.cov(spectra, bias=True))
    return find_axes([(values, valid)] * copies, covariance, spectra.mean(axis=1))


def denoised(values, parameters=DEFAULTS):
    return split_patch(values, everywhere(values), axes_of(values), parameters)[0]


def rms(values):
    return np.sqrt(np.square(values).mean())


@pytest.mark.parametrize("kind", ["impulses", "dead columns"])
def test_axes_give_each_bands_noise_and_the_rank_despite_damage(kind):
    noise = np.linspace(0.005, 0.03, 60)
    axes = axes_of(with_damage(with_noise(make_clean(), noise[:, None, None]), kind))
    np.testing.assert_allclose(axes.noise, noise, rtol=0.15)
    assert axes.basis.shape == (60, 3)  # Four shares that sum to one.


def test_overlapping_patches_do_not_turn_noise_into_axes():
    assert axes_of(with_noise(make_clean(20, 20)), copies=9).basis.shape[1] == 3


@pytest.mark.parametrize("noise", [NOISE, 0.0005])
@pytest.mark.parametrize("kind", ["impulses", "dead columns"])
def test_damaged_patch_beats_the_true_projection_of_an_undamaged_one(kind, noise):
    clean = make_clean()
    noisy = with_noise(clean, noise)
    observed = with_damage(noisy, kind)
    low_rank = denoised(observed)
    # Projecting white noise on 3 of 60 dimensions leaves 3/60 of its variance.
    assert rms(low_rank - clean) < 0.8 * noise * np.sqrt(3 / 60)

    sparse = sparse_part(observed, low_rank, axes_of(observed))
    is_hit = observed != noisy
    np.testing.assert_allclose(sparse[is_hit], (observed - clean)[is_hit], atol=2 * noise)
    assert np.mean(sparse[~is_hit] != 0) < 0.002


def test_repair_gives_the_gaussian_conditional_mean():
    random = np.random.default_rng(0)
    basis, variances = np.linalg.qr(random.normal(size=(30, 3)))[0], np.array([900.0, 100, 20])
    covariance = np.eye(30) + basis * (variances - 1) @ basis.T
    spectrum = basis @ [25, -8, 3] + random.uniform(-1, 1, 30)
    hit = np.isin(np.arange(30), [4, 5, 17])
    expected = spectrum.copy()
    expected[hit] = covariance[hit][:, ~hit] @ np.linalg.solve(
        covariance[~hit][:, ~hit], spectrum[~hit]
    )
    spectrum[hit] += [500, -40, 12]
    np.testing.assert_allclose(repair(spectrum[None], basis, variances)[0], expected, atol=1e-9)


def test_sound_band_between_two_damaged_ones_does_not_shield_them():
    position = np.arange(48)
    basis = np.linalg.qr(np.exp(-(((position[:, None] - np.linspace(0, 47, 19)) / 1.5) ** 2)))[0]
    spectra = np.zeros((46, 48))
    spectra[position[:46], position[:46]] = spectra[position[:46], position[2:]] = 1000
    assert np.abs(repair(spectra, basis, np.full(19, 1e4))).max() < 5


def test_smoothing_finds_the_minimum_that_a_general_optimiser_finds():
    face, valid = np.random.default_rng(0).normal(size=(4, 5)), np.ones((4, 5), bool)
    valid[1, 2] = False

    def total_variation(image):
        image = np.where(valid, image.reshape(4, 5), np.nan)
        steps = [np.nan_to_num(np.diff(image, axis=axis, append=np.nan)) for axis in (0, 1)]
        return np.sqrt(steps[0] ** 2 + steps[1] ** 2 + 1e-10).sum()

    def objective(image):
        return np.square(image - face.ravel()).sum() / 2 + 0.3 * total_variation(image)

    expected = scipy.optimize.minimize(objective, face.ravel()).x.reshape(4, 5)
    steps = smooth(face[None], valid, 0.3)
    result = [next(steps) for _ in range(50)][-1]
    np.testing.assert_allclose(result[0], expected, atol=2e-3)
    assert variation(result, valid) == pytest.approx(total_variation(result), abs=1e-3)


@pytest.mark.parametrize(("side", "contrast"), [(1, 0.08), (8, 0.02)])
def test_material_that_the_axes_never_saw_stays_in_low_rank(side, contrast):
    clean = make_clean()
    signature = contrast * np.sin(np.linspace(0, 40, 60))
    values = with_noise(clean)
    axes, spot = axes_of(values), np.s_[:, 8 : 8 + side, 8 : 8 + side]
    values[spot] += signature[:, None, None]
    low_rank, _ = split_patch(values, everywhere(values), axes, DEFAULTS)
    kept = (low_rank - clean)[spot].mean(axis=(1, 2)) @ signature / (signature @ signature)
    assert kept > 0.7


def test_invalid_pixels_have_no_influence():
    values = with_noise(make_clean())
    valid = np.random.default_rng(0).random((40, 40)) < 0.7
    first, second = (
        split_patch(filled, valid, axes_of(filled, valid), DEFAULTS)[0]
        for filled in (values, np.where(valid, values, -2))
    )
    np.testing.assert_allclose(first, second, atol=1e-9)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("share_valid", [1, 0.1, 0])
@pytest.mark.parametrize(
    "shape", [(1, 50, 20), (50, 1, 20), (1, 2, 60), (1, 1, 5), (20, 20, 1), (20, 20, 2), (5, 5, 90)]
)
def test_any_shape_converges_near_the_scene(shape, share_valid, dtype):
    values = with_noise(make_clean(*shape), 0.005).astype(dtype)
    valid = np.random.default_rng(0).random(shape[:2]) < share_valid
    low_rank, history = split_patch(values, valid, axes_of(values, valid), DEFAULTS)
    assert (low_rank.shape, low_rank.dtype) == (values.shape, values.dtype)
    assert np.isfinite(low_rank).all()
    assert has_converged(history, DEFAULTS)
    assert np.abs(low_rank - values)[:, valid].sum() <= NOISE * values[:, valid].size


@pytest.mark.parametrize("values", [np.full((9, 12, 12), 0.25), make_clean()])
def test_scene_without_noise_is_kept(values):
    np.testing.assert_allclose(denoised(values.astype("float32")), values, atol=1e-3)


def test_more_smoothness_gives_less_variation():
    values = with_noise(make_clean())
    results = [denoised(values, SolverParameters(smoothness=weight)) for weight in (0, 0.1, 0.3)]
    none, usual, more = (np.abs(np.diff(result)).sum() for result in results)
    assert none > usual > more
    np.testing.assert_array_equal(results[1], denoised(values))


def test_history_descends_and_obeys_the_stopping_rule():
    values = with_noise(make_clean())
    arguments = values, everywhere(values), axes_of(values)
    before, _ = split_patch(*arguments, SolverParameters(tol=0, max_iter=3))
    after, history = split_patch(*arguments, SolverParameters(tol=0, max_iter=4))
    assert [step["iteration"] for step in history] == [1, 2, 3, 4]
    assert history[-1]["objective"] < history[0]["objective"]
    assert history[-1]["change"] == pytest.approx(np.abs(after - before).max())


def test_ignored_parameters_are_those_without_effect():
    others = {"rank": 2, "rows": 3, "columns": 3, "lambda1": 1, "lambda2": 1, "p": 1, "beta": 1}
    others |= {"tau": 0.1, "thresholds": "exact", "smoothness": 1, "tol": 1e-6, "max_iter": 1}
    values, parameters = with_noise(make_clean(20, 20)), SolverParameters(tol=1e-3)
    usual = denoised(values, parameters)
    without_effect = {
        name
        for name, value in others.items()
        if np.array_equal(denoised(values, replace(parameters, **{name: value})), usual)
    }
    assert without_effect == set(IGNORED_PARAMETERS)
