"""Isotropic total variation of images, over the differences between their valid pixels."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dbs.tensor.compiling import compiled, compiled_part

# Bounds the squared norm of the gradient on a grid.
_LIPSCHITZ = 8
_PROJECTIONS_PER_STEP = 8


def smooth(faces: NDArray, valid: NDArray, weight: float) -> Iterator[NDArray]:
    """Ever better minimisers of ½‖F − faces‖² + weight·Σₖ TV(Fₖ), for (face, y, x).

    By Beck and Teboulle's fast gradient projection (2009).
    """
    dtype, flat = faces.dtype, np.ascontiguousarray(faces).reshape(len(faces), valid.size)
    rates = (_links(valid).reshape(2, -1) / _LIPSCHITZ).astype(dtype)
    radius = dtype.type(max(weight, math.sqrt(np.finfo(dtype).tiny)))
    # Each field starts with a row of zeros, so that no pixel lacks one above or before it.
    duals, aheads = np.zeros((2, len(faces), 2, valid.shape[1] + valid.size), dtype)
    momentum, inertias = 1.0, np.empty(_PROJECTIONS_PER_STEP, dtype)
    while True:
        for at in range(_PROJECTIONS_PER_STEP):
            previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            inertias[at] = (previous - 1) / momentum
        smoothed = np.empty_like(flat)
        _project(flat, duals, aheads, rates, radius, inertias, smoothed)
        yield smoothed.reshape(faces.shape)


def variation(faces: NDArray, valid: NDArray) -> float:
    """Σₖ TV(Fₖ)."""
    is_down, is_right = _links(valid)
    squares = np.zeros_like(faces)
    squares[:, :-1] = np.square(np.diff(faces, axis=1)) * is_down[:-1]
    squares[:, :, :-1] += np.square(np.diff(faces, axis=2)) * is_right[:, :-1]
    return float(np.sqrt(squares).sum())


def _links(valid: NDArray) -> NDArray:
    """Which forward differences, as (direction, y, x), join two valid pixels."""
    is_link = np.zeros((2, *valid.shape), bool)
    is_link[0, :-1] = valid[1:] & valid[:-1]
    is_link[1, :, :-1] = valid[:, 1:] & valid[:, :-1]
    return is_link


@compiled_part
def _add_divergence(face: NDArray, field: NDArray, result: NDArray) -> None:
    width = field.shape[1] - len(face)
    down, above, right, before = field[0, width:], field[0], field[1, width:], field[1, width - 1 :]
    for i in range(len(face)):
        result[i] = face[i] + down[i] - above[i] + right[i] - before[i]


@compiled(fastmath=True, error_model="numpy")
def _project(
    faces: NDArray,
    duals: NDArray,
    aheads: NDArray,
    rates: NDArray,
    radius: Any,
    inertias: NDArray,
    smoothed: NDArray,
) -> None:
    """One projection per inertia on each face in turn, which so stays in cache."""
    pixels = faces.shape[1]
    width, image = duals.shape[2] - pixels, np.zeros(duals.shape[2], faces.dtype)
    below, after = image[width:], image[1:]
    for face in range(len(faces)):
        dual_y, dual_x = duals[face, 0, width:], duals[face, 1, width:]
        ahead_y, ahead_x = aheads[face, 0, width:], aheads[face, 1, width:]
        for inertia in inertias:
            _add_divergence(faces[face], aheads[face], image)
            for i in range(pixels):
                y = ahead_y[i] + rates[0, i] * (below[i] - image[i])
                x = ahead_x[i] + rates[1, i] * (after[i] - image[i])
                shrink = radius / max(np.sqrt(y * y + x * x), radius)
                y, x = shrink * y, shrink * x
                ahead_y[i] = y + inertia * (y - dual_y[i])
                ahead_x[i] = x + inertia * (x - dual_x[i])
                dual_y[i], dual_x[i] = y, x
        _add_divergence(faces[face], duals[face], smoothed[face])
