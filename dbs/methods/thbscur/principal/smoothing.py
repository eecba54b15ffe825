"""Total variation denoising of faces, by Beck and Teboulle's fast gradient projection (2009)."""

import math
from collections.abc import Iterator

import numpy as np

from dbs.arrays import Array

# Bounds the squared norm of the gradient on a grid.
_LIPSCHITZ = 8
_PROJECTIONS_PER_STEP = 8


def smooth(faces: Array, valid: Array, weight: float) -> Iterator[Array]:
    """Ever better minimisers of ½‖F − faces‖² + weight·Σₖ TV(Fₖ), for (face, y, x).

    TV is isotropic, and counts only differences between valid pixels.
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


def variation(faces: Array, valid: Array) -> float:
    """Σₖ TV(Fₖ)."""
    return float(np.sqrt(np.square(_gradient(faces) * _links(valid)).sum(axis=0)).sum())


def _links(valid: Array) -> Array:
    """Which entries of a gradient join two valid pixels."""
    is_link = np.zeros((2, 1, *valid.shape), bool)
    is_link[0, 0, :-1] = valid[1:] & valid[:-1]
    is_link[1, 0, :, :-1] = valid[:, 1:] & valid[:, :-1]
    return is_link


def _gradient(faces: Array) -> Array:
    """Forward differences as (direction, face, y, x), zero at the far edges."""
    result = np.zeros((2, *faces.shape), faces.dtype)
    np.subtract(faces[:, 1:], faces[:, :-1], out=result[0, :, :-1])
    np.subtract(faces[:, :, 1:], faces[:, :, :-1], out=result[1, :, :, :-1])
    return result


def _divergence(field: Array) -> Array:
    """Minus the adjoint of `_gradient`."""
    result = field[0] + field[1]
    result[:, 1:] -= field[0, :, :-1]
    result[:, :, 1:] -= field[1, :, :, :-1]
    return result
