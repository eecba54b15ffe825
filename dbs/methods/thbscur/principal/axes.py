"""A scene's noise and principal axes, from sampled patches that may be damaged."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dbs.arrays import Array
from dbs.methods.thbscur.principal.damage import NORMAL_MEDIAN, damage_limit
from dbs.statistics.noise import estimate_noise

_MOST_VALUES = 3_000_000
_PIXELS_FOR_MEDIANS = 2_000
# Of a scene in [0, 1]. Below this, float32's rounding would pass for signal.
_LEAST_NOISE = 1e-5
_LEAST_SPREAD = 1e-3
# Bands that share a dead column form a weak axis of their own, which would hide the damage. So
# the first rounds predict from strong axes only, and in return blame only gross misfits. Each
# round is (margin over the strength of noise, multiple of the limit on the misfit).
_ROUNDS = ((64, 2), (16, 2), (4, 1.5), (2, 1), (1.5, 1))
_MARGIN = 1.1


class Axes(NamedTuple):
    """The transform along the bands: faces = basisᵀ · (spectrum − mean) / noise."""

    mean: Array  #: (band,)
    noise: Array  #: (band,), standard deviations
    basis: Array  #: (band, face), orthonormal, strongest first
    variances: Array  #: (face,), of signal and noise together, in units of the noise


def find_axes(patches: Sequence[tuple[Array, Array]], covariance: Array, mean: Array) -> Axes:
    """From patches as (values (band, y, x), valid (y, x)) and the whole scene's moments.

    The moments include the damage, so they serve only if the patches hold too little to go by.
    A material that the sample misses is not lost: `split_patch` adds axes for it where it occurs.
    """
    spectra = _distinct_spectra(patches, len(mean))
    if len(spectra) < 2:
        # With no estimate of the noise, the least is assumed.
        noise = np.full(len(mean), _LEAST_NOISE)
        return Axes(mean, noise, *strong_axes(covariance / _LEAST_NOISE**2, len(mean)))
    roughness, repaired = _roughness(patches), spectra
    for margin, leniency in _ROUNDS:
        axes = _axes_of(repaired, roughness, margin)
        repaired = _repair_roughly(spectra, repaired, axes, leniency)
    return _axes_of(repaired, roughness, _MARGIN)


def strong_axes(covariance: Array, pixels: int, margin: float = _MARGIN) -> tuple[Array, Array]:
    """The eigenvectors and eigenvalues that `pixels` samples of unit noise cannot explain."""
    variances, vectors = np.linalg.eigh(covariance)
    # The largest eigenvalue of pure noise, by the Marchenko-Pastur law.
    strongest_noise = (1 + math.sqrt(len(covariance) / pixels)) ** 2
    strong = np.flatnonzero(variances > margin * strongest_noise)[::-1]
    return vectors[:, strong], variances[strong]


def _repair_roughly(spectra: Array, repaired: Array, axes: Axes, leniency: float) -> Array:
    """Judges by each band's median misfit, since damage still inflates `axes.noise`."""
    mean, noise, basis = (part.astype(spectra.dtype) for part in axes[:3])
    fit = (repaired - mean) @ (basis / noise[:, None]) @ (basis.T * noise) + mean
    residual, some = spectra - fit, np.s_[:: math.ceil(len(spectra) / _PIXELS_FOR_MEDIANS)]
    misfit = np.abs(residual - np.median(residual[some], axis=0))
    spread = np.median(misfit[some], axis=0) / NORMAL_MEDIAN
    # A band that is mostly one value, or fitted exactly, has no spread to judge by.
    misfit /= np.where(spread > _LEAST_SPREAD * noise, spread, noise)
    return np.where(misfit > leniency * damage_limit(misfit)[:, None], fit, spectra)


def _axes_of(spectra: Array, roughness: Array, margin: float) -> Axes:
    pixels, bands = spectra.shape
    mean = spectra.mean(axis=0, dtype=np.float64)
    centred = spectra - mean
    covariance = centred.T @ centred / (pixels - 1)
    variance = estimate_noise(covariance + _LEAST_NOISE**2 * np.eye(bands), pixels)
    # A regression also fits one pixel's worth of noise for each regressor.
    variance /= 1 - min((bands - 1) / pixels, 0.25)
    noise = np.maximum(np.minimum(np.sqrt(variance), roughness), _LEAST_NOISE)
    return Axes(mean, noise, *strong_axes(covariance / np.outer(noise, noise), pixels, margin))


def _distinct_spectra(patches: Sequence[tuple[Array, Array]], bands: int) -> Array:
    """As (pixel, band). Patches overlap, and noise that is counted twice looks like signal."""
    distinct = {
        spectrum.tobytes(): spectrum
        for values, valid in patches
        for spectrum in np.ascontiguousarray(values[:, valid].T)
    }
    spectra = list(distinct.values())
    most = max(_MOST_VALUES // bands, 10 * bands)
    if len(spectra) > most:
        spectra = [spectra[i] for i in np.random.default_rng(0).choice(len(spectra), most, False)]
    return np.array(spectra)


def _roughness(patches: Sequence[tuple[Array, Array]]) -> Array:
    """A bound on each band's noise, from neighbouring pixels.

    Regression takes for noise whatever only one band shows, which is much if bands are few.
    """
    squares, pairs = np.zeros(len(patches[0][0])), 0
    for values, valid in patches:
        for steps, is_pair in (
            (np.diff(values, axis=1), valid[1:] & valid[:-1]),
            (np.diff(values, axis=2), valid[:, 1:] & valid[:, :-1]),
        ):
            squares += np.square(steps).reshape(len(values), -1) @ is_pair.ravel()
            pairs += int(is_pair.sum())
    return np.sqrt(squares / (2 * pairs)) if pairs else np.full(len(squares), np.inf)
