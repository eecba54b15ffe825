"""``transform="principal"``: Y = B + S + noise along a scene's principal axes.

On each patch the damage is repaired, the spectra are turned into faces, each face is smoothed by
total variation, and the faces are turned back. This is not in the paper.

The transform comes from a sample of patches. A band's noise is the residual of its regression on
the others, capped by what the differences between neighbours imply. The axes are the eigenvectors
of the noise-scaled covariance that are 1.1 times stronger than pure noise can be, which for n
pixels is (1 + √(bands / n))². Values far from their projection are replaced by it and the fit is
repeated, starting from the strongest axes alone, so that damage does not become an axis.

A face F minimises ½‖F − observed‖² + 0.5·TV(F) at the default smoothness, in units of the noise and
at full rank. A pixel further from the axes than noise explains keeps that part of its spectrum. S
is Y − B wherever that exceeds 3.5 times the noise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from dbs.methods.thbscur.history import Step, is_last
from dbs.methods.thbscur.parameters import DEFAULT_SMOOTHNESS, SolverParameters
from dbs.methods.thbscur.repair import DAMAGE_LIMIT, NORMAL_MEDIAN, damage_limit, repair
from dbs.statistics.regression import estimate_noise
from dbs.tensor.total_variation import smooth, variation

#: The fields of `SolverParameters` that have no meaning for this transform.
IGNORED_PARAMETERS = (
    "rank", "rows", "columns", "lambda1", "lambda2", "p", "beta", "tau", "thresholds",
)  # fmt: skip

# The weight of total variation at the default `smoothness`, in units of the noise.
_VARIATION_WEIGHT = 0.5
# In deviations of the energy that noise leaves outside the axes.
_RARE_LIMIT = 5.0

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


class PrincipalAxes(NamedTuple):
    """The transform along the bands: faces = basisᵀ · (spectrum − mean) / noise."""

    mean: NDArray  #: (band,)
    noise: NDArray  #: (band,), standard deviations
    basis: NDArray  #: (band, face), orthonormal, strongest first
    variances: NDArray  #: (face,), of signal and noise together, in units of the noise


def split_patch(
    values: NDArray, valid: NDArray, axes: PrincipalAxes, parameters: SolverParameters
) -> tuple[NDArray, list[Step]]:
    """B of a (band, y, x) patch, and the steps that led to it.

    Invalid pixels have no influence, and get the patch's mean spectrum.
    """
    mean, noise, basis = (part.astype(values.dtype) for part in (axes.mean, axes.noise, axes.basis))
    spectra = values.transpose(1, 2, 0)[valid]
    spectra -= mean
    spectra /= noise
    spectra = repair(spectra, axes.basis, axes.variances)
    centre = spectra.sum(axis=0) / max(len(spectra), 1)
    spectra -= centre
    basis = _local_basis(spectra, basis)
    scores = spectra @ basis
    faces = np.zeros((basis.shape[1], *valid.shape), values.dtype)
    faces[:, valid] = scores.T
    to_bands = basis * noise[:, None]
    faces, history = _smooth_faces(faces, valid, to_bands, parameters)

    low_rank = np.tensordot(to_bands, faces, 1)
    low_rank += (mean + noise * centre)[:, None, None]
    rest = spectra - scores @ basis.T
    share = _signal_share(rest, len(mean) - len(faces))
    rare = np.flatnonzero(share)
    rows, columns = np.argwhere(valid)[rare].T
    low_rank[:, rows, columns] += (share[rare, None] * rest[rare] * noise).T
    return low_rank, history


def sparse_part(values: NDArray, low_rank: NDArray, axes: PrincipalAxes) -> NDArray:
    """S: the whole of Y − B where noise cannot explain it, and zero elsewhere."""
    residual = values - low_rank
    return np.where(np.abs(residual) <= DAMAGE_LIMIT * axes.noise[:, None, None], 0, residual)


def _local_basis(spectra: NDArray, basis: NDArray) -> NDArray:
    """The scene's axes and any that only this patch needs, turned to the patch's own order."""
    pixels = max(len(spectra), 1)
    rest = spectra - (spectra @ basis) @ basis.T
    extra_axes, _ = strong_axes(rest.T @ rest / pixels, pixels)
    basis = np.linalg.qr(np.hstack([basis, extra_axes]))[0]
    faces = (spectra @ basis).astype(np.float64)
    return basis @ np.linalg.eigh(faces.T @ faces)[1].astype(basis.dtype)


def _signal_share(rest: NDArray, dimensions: int) -> NDArray:
    """For each pixel, the share of what the axes miss that is not noise: nil unless it is rare."""
    energy, expected = np.vecdot(rest, rest), max(dimensions, 1)
    is_rare = energy > expected + _RARE_LIMIT * math.sqrt(2 * expected)
    return np.where(is_rare, 1 - expected / np.maximum(energy, expected), 0)


def _smooth_faces(
    faces: NDArray, valid: NDArray, to_bands: NDArray, parameters: SolverParameters
) -> tuple[NDArray, list[Step]]:
    """The smoothed faces. A step's objective is in units of the noise, the rest in those of B."""
    weight = _VARIATION_WEIGHT
    if parameters.smoothness is not None:
        weight *= parameters.smoothness / DEFAULT_SMOOTHNESS
    value_count = max(int(valid.sum()), 1) * len(to_bands)
    history: list[Step] = []
    steps, current = smooth(faces, valid, weight), faces
    while not is_last(history, parameters):
        previous, current = current, next(steps)
        removed = (faces - current).reshape(len(faces), valid.size)
        objective = np.vdot(removed, removed) / 2 + weight * variation(current, valid)
        squares = np.vdot(removed, to_bands.T @ to_bands @ removed)
        history.append(
            Step(
                iteration=len(history) + 1,
                objective=float(objective) / value_count,
                fit_residual=math.sqrt(max(squares, 0) / value_count),
                split_residual=0.0,  # This solver splits off no variable.
                change=float(np.abs(np.tensordot(to_bands, current - previous, 1)).max()),
            )
        )
    return current, history


def find_axes(
    patches: Sequence[tuple[NDArray, NDArray]], covariance: NDArray, mean: NDArray
) -> PrincipalAxes:
    """From patches as (values (band, y, x), valid (y, x)) and the whole scene's moments.

    The moments include the damage, so they serve only if the patches hold too little to go by.
    A material that the sample misses is not lost: `split_patch` adds axes for it where it occurs.
    """
    spectra = _distinct_spectra(patches, len(mean))
    if len(spectra) < 2:
        # With no estimate of the noise, the least is assumed.
        noise = np.full(len(mean), _LEAST_NOISE)
        return PrincipalAxes(mean, noise, *strong_axes(covariance / _LEAST_NOISE**2, len(mean)))
    roughness, repaired = _roughness(patches), spectra
    for margin, leniency in _ROUNDS:
        axes = _axes_of(repaired, roughness, margin)
        repaired = _repair_roughly(spectra, repaired, axes, leniency)
    return _axes_of(repaired, roughness, _MARGIN)


def strong_axes(
    covariance: NDArray, pixels: int, margin: float = _MARGIN
) -> tuple[NDArray, NDArray]:
    """The eigenvectors and eigenvalues that `pixels` samples of unit noise cannot explain."""

    # The largest eigenvalue of pure noise, by the Marchenko-Pastur law.
    strongest_noise = (1 + math.sqrt(len(covariance) / pixels)) ** 2
    strong = margin * strongest_noise, np.inf
    variances, vectors = scipy.linalg.eigh(covariance, subset_by_value=strong, driver="evx")
    return vectors[:, ::-1].copy(), variances[::-1]


def _repair_roughly(
    spectra: NDArray, repaired: NDArray, axes: PrincipalAxes, leniency: float
) -> NDArray:
    """Judges by each band's median misfit, since damage still inflates `axes.noise`."""
    mean, noise, basis = (
        part.astype(spectra.dtype) for part in (axes.mean, axes.noise, axes.basis)
    )
    fit = (repaired - mean) @ (basis / noise[:, None]) @ (basis.T * noise) + mean
    residual, some = spectra - fit, np.s_[:: math.ceil(len(spectra) / _PIXELS_FOR_MEDIANS)]
    misfit = np.abs(residual - np.median(residual[some], axis=0))
    spread = np.median(misfit[some], axis=0) / NORMAL_MEDIAN
    # A band that is mostly one value, or fitted exactly, has no spread to judge by.
    misfit /= np.where(spread > _LEAST_SPREAD * noise, spread, noise)
    return np.where(misfit > leniency * damage_limit(misfit)[:, None], fit, spectra)


def _axes_of(spectra: NDArray, roughness: NDArray, margin: float) -> PrincipalAxes:
    pixels, bands = spectra.shape
    mean = spectra.mean(axis=0, dtype=np.float64)
    centred = spectra - mean
    covariance = centred.T @ centred / (pixels - 1)
    variance = estimate_noise(covariance + _LEAST_NOISE**2 * np.eye(bands), pixels)
    # A regression also fits one pixel's worth of noise for each regressor.
    variance /= 1 - min((bands - 1) / pixels, 0.25)
    noise = np.maximum(np.minimum(np.sqrt(variance), roughness), _LEAST_NOISE)
    return PrincipalAxes(
        mean, noise, *strong_axes(covariance / np.outer(noise, noise), pixels, margin)
    )


def _distinct_spectra(patches: Sequence[tuple[NDArray, NDArray]], bands: int) -> NDArray:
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


def _roughness(patches: Sequence[tuple[NDArray, NDArray]]) -> NDArray:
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
