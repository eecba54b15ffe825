"""Finite differences of a whole cube, for the baseline in ``pipelines/whole_cube.py``."""

import numpy as np

from dbs.arrays import Array


def difference(tensor: Array, axis: int) -> Array:
    """∇: the forward difference along `axis`, zero at the last index."""
    result = np.zeros_like(tensor)
    source, target = np.moveaxis(tensor, axis, 0), np.moveaxis(result, axis, 0)
    np.subtract(source[1:], source[:-1], out=target[:-1])
    return result


def difference_adjoint(tensor: Array, axis: int) -> Array:
    """∇ᵀ: the exact adjoint of `difference`."""
    result = np.zeros_like(tensor)
    source, target = np.moveaxis(tensor, axis, 0), np.moveaxis(result, axis, 0)
    target[1:] = source[:-1]
    target[:-1] -= source[:-1]
    return result
