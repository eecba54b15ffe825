"""``transform="principal"``: Y = B + S + noise along a scene's principal axes.

On each patch the damage is repaired, the spectra are turned into faces, each face is smoothed by
total variation, and the faces are turned back. This is not in the paper; see docs/denoising.md.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.methods.thbscur.history import Step, is_last
from dbs.methods.thbscur.parameters import DEFAULT_SMOOTHNESS, SolverParameters
from dbs.statistics.regression import estimate_noise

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


#: Noise strays further than this many deviations in one value of 2,000.
DAMAGE_LIMIT = 3.5
#: The median of |x| for standard normal x.
NORMAL_MEDIAN = 0.6745
# Of a spectrum's bands, at most one in this many is taken for damaged, and at most this many.
_BANDS_PER_REPAIR = 3
_MOST_REPAIRS = 32
_PIXELS_AT_ONCE = 512


# Bounds the squared norm of the gradient on a grid.
_LIPSCHITZ = 8
_PROJECTIONS_PER_STEP = 8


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
    spectra = (np.ascontiguousarray(values[:, valid].T) - mean) / noise
    spectra = repair(spectra, axes.basis, axes.variances)
    centre = spectra.sum(axis=0) / max(len(spectra), 1)
    spectra -= centre
    basis = _local_basis(spectra, basis)
    scores = spectra @ basis
    faces = np.zeros((basis.shape[1], *valid.shape), values.dtype)
    faces[:, valid] = scores.T
    to_bands = basis * noise[:, None]
    faces, history = _smooth_faces(faces, valid, to_bands, parameters)

    low_rank = np.tensordot(to_bands, faces, 1) + (mean + noise * centre)[:, None, None]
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
    energy, expected = np.square(rest).sum(axis=1), max(dimensions, 1)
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
    variances, vectors = np.linalg.eigh(covariance)
    # The largest eigenvalue of pure noise, by the Marchenko-Pastur law.
    strongest_noise = (1 + math.sqrt(len(covariance) / pixels)) ** 2
    strong = np.flatnonzero(variances > margin * strongest_noise)[::-1]
    return vectors[:, strong], variances[strong]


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


def repair(spectra: NDArray, basis: NDArray, variances: NDArray) -> NDArray:
    """(pixel, band) in units of the noise, with damaged values predicted from the sound ones.

    Sound spectra are taken for Gaussian, with `variances` along `basis` and 1 across it. Damage
    spoils the prediction of the other bands, so a pixel gives up one value at a time, worst first.
    """
    explained = basis * np.sqrt(1 - 1 / variances)
    precision = np.eye(len(basis)) - explained @ explained.T
    repaired = spectra.copy()
    for start in range(0, len(spectra), _PIXELS_AT_ONCE):
        some = repaired[start : start + _PIXELS_AT_ONCE]
        pull = some - (some @ explained) @ explained.T  # some @ precision, but cheaper
        for pixels, bands in _find_damage(pull, precision):
            at, among = (pixels[:, None], bands), precision[bands[:, :, None], bands[:, None, :]]
            some[at] -= np.linalg.solve(among, pull[at][..., None])[..., 0]
    return repaired


def _find_damage(pull: NDArray, precision: NDArray) -> Iterator[tuple[NDArray, NDArray]]:
    """The pixels with one damaged value, then two and so on, with their bands as (pixel, count).

    A band's surprise is its misfit to the bands not yet given up, in deviations of that misfit.
    Giving up a band is one step of a pivoted Cholesky factorisation of `precision`.
    """
    count, band_count = pull.shape
    most = min(band_count // _BANDS_PER_REPAIR, _MOST_REPAIRS)
    pixels, bands = np.arange(count), np.empty((count, 0), int)
    variance, factor = np.tile(np.diag(precision), (count, 1)), np.empty((count, 0, band_count))
    for damaged in range(most + 1):
        surprise = (np.abs(pull) / np.sqrt(variance)).astype(np.float32)
        has_more = (surprise.max(axis=1) > DAMAGE_LIMIT) & (damaged < most)
        suspects = surprise[has_more]
        has_more[has_more] = suspects.max(axis=1) > damage_limit(suspects)
        if damaged:
            yield pixels[~has_more], bands[~has_more]
        if not has_more.any():
            return
        pixels, pull, variance, factor = (a[has_more] for a in (pixels, pull, variance, factor))
        rows, worst = np.arange(len(pixels)), surprise[has_more].argmax(axis=1)
        pivot = np.sqrt(variance[rows, worst])[:, None]
        column = (precision[worst] - (factor[rows, :, worst][:, None] @ factor)[:, 0]) / pivot
        pull -= column * (pull[rows, worst][:, None] / pivot)
        variance = np.maximum(variance - column**2, np.finfo(float).eps)
        variance[rows, worst] = np.inf
        factor = np.concatenate([factor, column[:, None]], axis=1)
        bands = np.column_stack([bands[has_more], worst])


def damage_limit(misfit: NDArray) -> NDArray:
    """For each pixel, the absolute misfit that stands out from noise and from its other bands.

    A material that the axes do not span misfits in most bands, and damage in a few.
    """
    middle = (misfit.shape[1] - 1) // 2
    usual = np.partition(misfit, middle, axis=1)[:, middle] / NORMAL_MEDIAN
    return DAMAGE_LIMIT * np.maximum(usual, 1)


def smooth(faces: NDArray, valid: NDArray, weight: float) -> Iterator[NDArray]:
    """Ever better minimisers of ½‖F − faces‖² + weight·Σₖ TV(Fₖ), for (face, y, x).

    By Beck and Teboulle's fast gradient projection (2009). TV is isotropic, and counts only
    differences between valid pixels.
    """
    rate = _links(valid).astype(faces.dtype) / _LIPSCHITZ
    radius = max(weight, float(np.finfo(faces.dtype).tiny))
    dual = ahead = np.zeros((2, *faces.shape), faces.dtype)
    momentum = 1.0
    while True:
        for _ in range(_PROJECTIONS_PER_STEP):
            moved = ahead + rate * _gradient(faces + _divergence(ahead))
            moved *= radius / np.maximum(np.sqrt(moved[0] ** 2 + moved[1] ** 2), radius)
            previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            dual, ahead = moved, moved + (previous - 1) / momentum * (moved - dual)
        yield faces + _divergence(dual)


def variation(faces: NDArray, valid: NDArray) -> float:
    """Σₖ TV(Fₖ)."""
    return float(np.sqrt(np.square(_gradient(faces) * _links(valid)).sum(axis=0)).sum())


def _links(valid: NDArray) -> NDArray:
    """Which entries of a gradient join two valid pixels."""
    is_link = np.zeros((2, 1, *valid.shape), bool)
    is_link[0, 0, :-1] = valid[1:] & valid[:-1]
    is_link[1, 0, :, :-1] = valid[:, 1:] & valid[:, :-1]
    return is_link


def _gradient(faces: NDArray) -> NDArray:
    """Forward differences as (direction, face, y, x), zero at the far edges."""
    result = np.zeros((2, *faces.shape), faces.dtype)
    np.subtract(faces[:, 1:], faces[:, :-1], out=result[0, :, :-1])
    np.subtract(faces[:, :, 1:], faces[:, :, :-1], out=result[1, :, :, :-1])
    return result


def _divergence(field: NDArray) -> NDArray:
    """Minus the adjoint of `_gradient`."""
    result = field[0] + field[1]
    result[:, 1:] -= field[0, :, :-1]
    result[:, :, 1:] -= field[1, :, :, :-1]
    return result
