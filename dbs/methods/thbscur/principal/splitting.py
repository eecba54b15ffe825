"""Y = B + S + noise on one patch: repair the damage, turn to faces, smooth each, turn back."""

import math

import numpy as np

from dbs.arrays import Array
from dbs.methods.thbscur.parameters import DEFAULT_SMOOTHNESS, SolverParameters
from dbs.methods.thbscur.principal.axes import Axes, strong_axes
from dbs.methods.thbscur.principal.damage import DAMAGE_LIMIT, repair
from dbs.methods.thbscur.principal.smoothing import smooth, variation
from dbs.methods.thbscur.solver.history import Step, is_last

#: The fields of `SolverParameters` that have no meaning for this transform.
IGNORED_PARAMETERS = (
    "rank", "rows", "columns", "lambda1", "lambda2", "p", "beta", "tau", "thresholds",
)  # fmt: skip

# The weight of total variation at the default `smoothness`, in units of the noise.
_VARIATION_WEIGHT = 0.5
# In deviations of the energy that noise leaves outside the axes.
_RARE_LIMIT = 5.0


def split_patch(
    values: Array, valid: Array, axes: Axes, parameters: SolverParameters
) -> tuple[Array, list[Step]]:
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
    faces, history = _solve(faces, valid, to_bands, parameters)

    low_rank = np.tensordot(to_bands, faces, 1) + (mean + noise * centre)[:, None, None]
    rest = spectra - scores @ basis.T
    share = _signal_share(rest, len(mean) - len(faces))
    rare = np.flatnonzero(share)
    rows, columns = np.argwhere(valid)[rare].T
    low_rank[:, rows, columns] += (share[rare, None] * rest[rare] * noise).T
    return low_rank, history


def sparse_part(values: Array, low_rank: Array, axes: Axes) -> Array:
    """S: the whole of Y − B where noise cannot explain it, and zero elsewhere."""
    residual = values - low_rank
    return np.where(np.abs(residual) <= DAMAGE_LIMIT * axes.noise[:, None, None], 0, residual)


def _local_basis(spectra: Array, basis: Array) -> Array:
    """The scene's axes and any that only this patch needs, turned to the patch's own order."""
    pixels = max(len(spectra), 1)
    rest = spectra - (spectra @ basis) @ basis.T
    own, _ = strong_axes(rest.T @ rest / pixels, pixels)
    basis = np.linalg.qr(np.hstack([basis, own]))[0]
    faces = (spectra @ basis).astype(np.float64)
    return basis @ np.linalg.eigh(faces.T @ faces)[1].astype(basis.dtype)


def _signal_share(rest: Array, dimensions: int) -> Array:
    """For each pixel, the share of what the axes miss that is not noise: nil unless it is rare."""
    energy, expected = np.square(rest).sum(axis=1), max(dimensions, 1)
    is_rare = energy > expected + _RARE_LIMIT * math.sqrt(2 * expected)
    return np.where(is_rare, 1 - expected / np.maximum(energy, expected), 0)


def _solve(
    faces: Array, valid: Array, to_bands: Array, parameters: SolverParameters
) -> tuple[Array, list[Step]]:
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
