"""Y = B + S + noise on one patch: repair the damage, turn to faces, smooth each, turn back."""

import math

import numpy as np

from dbs.arrays import Array
from dbs.methods.thbscur.parameters import SolverParameters
from dbs.methods.thbscur.principal.axes import Axes, strong_axes
from dbs.methods.thbscur.principal.damage import DAMAGE_LIMIT, repair
from dbs.methods.thbscur.principal.smoothing import smooth, variation
from dbs.methods.thbscur.solver.history import Step, is_last

#: The fields of `SolverParameters` that have no meaning for this transform.
IGNORED_PARAMETERS = (
    "rank", "rows", "columns", "lambda1", "lambda2", "p", "beta", "tau", "thresholds",
)  # fmt: skip

_LOCAL_MARGIN = 1.3
W = [0.7, 0.25, 2.0]


def split_patch(
    values: Array, valid: Array, axes: Axes, parameters: SolverParameters
) -> tuple[Array, list[Step]]:
    """B of a (band, y, x) patch, and the steps that led to it. Invalid pixels get the mean."""
    mean, noise, basis = (part.astype(values.dtype) for part in axes)
    spectra = repair((np.ascontiguousarray(values[:, valid].T) - mean) / noise, basis)
    pixels = max(len(spectra), 1)
    centre = spectra.sum(axis=0) / pixels
    spectra -= centre
    basis = _local_basis(spectra, basis)
    faces = np.zeros((basis.shape[1], *valid.shape), values.dtype)
    faces[:, valid] = (spectra @ basis).T
    weights = _weights(faces, valid) * _relative_smoothness(parameters)

    to_bands, count = basis * noise[:, None], pixels * len(mean)
    history: list[Step] = []
    previous = faces
    for smoothed in smooth(faces, valid, weights):
        misfit = float(np.square(smoothed - faces).sum()) / 2
        history.append(
            Step(
                iteration=len(history) + 1,
                objective=(misfit + float(weights @ variation(smoothed, valid))) / count,
                fit_residual=math.sqrt(2 * misfit / count),
                split_residual=0.0,
                change=float(np.abs(np.tensordot(to_bands, smoothed - previous, 1)).max()),
            )
        )
        previous = smoothed
        if is_last(history, parameters):
            break
    return np.tensordot(to_bands, previous, 1) + (mean + noise * centre)[:, None, None], history


def sparse_part(values: Array, low_rank: Array, axes: Axes) -> Array:
    """S: the whole of Y − B where noise cannot explain it, and zero elsewhere."""
    residual = values - low_rank
    return np.where(np.abs(residual) <= DAMAGE_LIMIT * axes.noise[:, None, None], 0, residual)


def _local_basis(spectra: Array, basis: Array) -> Array:
    """The scene's axes and any that only this patch needs, turned to the patch's own order."""
    pixels = max(len(spectra), 1)
    rest = spectra - (spectra @ basis) @ basis.T
    own = strong_axes(rest.T @ rest / pixels, pixels, _LOCAL_MARGIN)
    basis = np.linalg.qr(np.hstack([basis, own]))[0]
    faces = (spectra @ basis).astype(np.float64)
    return basis @ np.linalg.eigh(faces.T @ faces)[1].astype(basis.dtype)


def _weights(faces: Array, valid: Array) -> Array:
    from dbs.methods.thbscur.principal.smoothing import gradient, links

    l = links(valid)
    signal = np.square(gradient(faces) * l).sum(axis=(0, 2, 3)) / max(l.sum(), 1) / 2 - 1
    return np.minimum(W[0] / np.maximum(signal, 1e-6) ** W[1] * 0.6, W[2])


def _relative_smoothness(parameters: SolverParameters) -> float:
    if parameters.smoothness is None:
        return 1.0
    return parameters.smoothness / SolverParameters().smoothness_for(1)
