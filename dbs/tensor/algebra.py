"""The t-product and what follows from it.

A real FFT along the third axis turns the t-product into one matrix product per face.
Only faces 0..n3/2 are kept; the rest are their conjugates.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft

from dbs.arrays import Array


class TSVD(NamedTuple):
    """The skinny t-SVD: the tensor is ``u * s * transpose(v)``."""

    u: Array
    s: Array
    v: Array


def to_faces(tensor: Array) -> Array:
    """The Fourier faces, as a stack (n3 // 2 + 1, n1, n2)."""
    return scipy.fft.rfft(np.moveaxis(tensor, 2, 0), axis=0)


def from_faces(faces: Array, depth: int) -> Array:
    """Undo `to_faces`; `depth` tells an odd n3 from an even one."""
    return np.moveaxis(scipy.fft.irfft(faces, depth, axis=0), 0, 2)


def adjoint(faces: Array) -> Array:
    """The conjugate transpose of each face."""
    return faces.conj().mT


def t_product(a: Array, b: Array) -> Array:
    """fold(bcirc(a) · unfold(b))."""
    if a.shape[1] != b.shape[0] or a.shape[2] != b.shape[2]:
        raise ValueError(f"shapes {a.shape} and {b.shape} have no t-product")
    return from_faces(to_faces(a) @ to_faces(b), a.shape[2])


def t_transpose(tensor: Array) -> Array:
    """Transpose each frontal slice and reverse the order of all but the first."""
    return np.roll(tensor.transpose(1, 0, 2)[:, :, ::-1], 1, axis=2)


def t_identity(size: int, depth: int) -> Array:
    """The tensor whose first frontal slice is the identity and whose others are zero."""
    identity = np.zeros((size, size, depth))
    identity[:, :, 0] = np.eye(size)
    return identity


def t_pinv(tensor: Array) -> Array:
    """The Moore–Penrose inverse under the t-product."""
    u, values, vh = np.linalg.svd(to_faces(tensor), full_matrices=False)
    inverse = reciprocal_above(values, _rounding_level(tensor, values))
    return from_faces(adjoint(vh) * inverse[:, None] @ adjoint(u), tensor.shape[2])


def t_svd(tensor: Array, rank: int | None = None) -> TSVD:
    """The skinny t-SVD, truncated to tubal rank `rank` if that is given."""
    depth = tensor.shape[2]
    faces = to_faces(tensor)
    u, values, vh = np.linalg.svd(faces, full_matrices=False)
    # Self-conjugate faces need real singular vectors; a complex SVD may give them any phase.
    for face in {0, depth // 2} if depth % 2 == 0 else {0}:
        u[face], values[face], vh[face] = np.linalg.svd(faces[face].real, full_matrices=False)
    u, values, vh = u[:, :, :rank], values[:, :rank], vh[:, :rank]
    diagonal = values[:, None] * np.eye(values.shape[1], dtype=values.dtype)
    return TSVD(*(from_faces(part, depth) for part in (u, diagonal, adjoint(vh))))


def tubal_rank(tensor: Array) -> int:
    """The number of non-zero singular tubes: the largest rank of any face."""
    values = np.linalg.svd(to_faces(tensor), compute_uv=False)
    return int((values > _rounding_level(tensor, values)).sum(axis=1).max())


def reciprocal_above(values: Array, floor: float) -> Array:
    """1 / values, with zero wherever a value does not exceed `floor`."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > floor)


def _rounding_level(tensor: Array, singular_values: Array) -> float:
    # Relative to all faces: a face that holds only rounding error must count as zero.
    return float(max(tensor.shape) * np.finfo(singular_values.dtype).eps * singular_values.max())
