"""The solver's iteration at its defaults, on the whole cube in float32 NumPy."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dbs.methods.thbscur.parameters import SolverParameters
from dbs.tensor.proximal import find_threshold, tail_of


def low_rank_part(
    cube: np.ndarray, truncate: Callable[[np.ndarray], np.ndarray], steps: int
) -> np.ndarray:
    """B of a (y, x, band) cube scaled to [0, 1]; `truncate` brings a tensor to low tubal rank."""
    settings = SolverParameters(patch="scene")
    y = (cube.astype(np.float32) - cube.min()) / np.float32(np.ptp(cube))
    weight = settings.smoothness_for(y[..., 0].size, y.shape[2]) / settings.beta / y.size
    b = np.ascontiguousarray(truncate(y))
    gradients = [difference(b, axis) for axis in range(3)]
    splits, thresholds = [gradient.copy() for gradient in gradients], [0.0] * 3
    for _ in range(steps):
        descent = np.clip(b - y, -settings.lambda1, settings.lambda1)
        for axis, split in enumerate(splits):
            theta = find_threshold(tail_of(np.abs(split)), weight, 2, thresholds[axis])
            thresholds[axis], splits[axis] = theta, np.clip(split, -theta, theta)
            pull = gradients[axis] - split + 2 * splits[axis]
            descent += settings.beta * difference_adjoint(pull, axis)
        last, b = b, np.ascontiguousarray(truncate(b - settings.step_size * descent))
        for axis in range(3):
            gradients[axis] = difference(b, axis)
            splits[axis] += gradients[axis]
        if np.abs(b - last).max() < 0:  # The stopping test's cost, at dbs's tol=0.
            break
    return b


def difference(tensor: NDArray, axis: int) -> NDArray:
    """∇: the forward difference along `axis`, zero at the last index."""
    result = np.zeros_like(tensor)
    source, target = np.moveaxis(tensor, axis, 0), np.moveaxis(result, axis, 0)
    np.subtract(source[1:], source[:-1], out=target[:-1])
    return result


def difference_adjoint(tensor: NDArray, axis: int) -> NDArray:
    """∇ᵀ: the exact adjoint of `difference`."""
    result = np.zeros_like(tensor)
    source, target = np.moveaxis(tensor, axis, 0), np.moveaxis(result, axis, 0)
    target[1:] = source[:-1]
    target[:-1] -= source[:-1]
    return result
