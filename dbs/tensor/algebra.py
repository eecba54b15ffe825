"""The t-product and what follows from it.

A real FFT along the third axis turns the t-product into one matrix product per face.
Only faces 0..n3/2 are kept; the rest are their conjugates.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from dbs.errors import InputError, check_integer


class TSVD(NamedTuple):
    """The skinny t-SVD: the tensor is ``u * s * transpose(v)``."""

    u: NDArray
    s: NDArray
    v: NDArray


def as_tensor(given: NDArray) -> NDArray:
    """Refuse what the real FFT would misread, or the SVD fail on."""
    tensor = np.asarray(given)
    if tensor.ndim != 3 or not tensor.size or tensor.dtype.kind not in "biuf":
        raise InputError(
            "A tensor holds real numbers along three axes, none of them empty; "
            f"this is {tensor.dtype} with the shape {tensor.shape}."
        )
    if np.ma.is_masked(given) or not np.isfinite(tensor).all():
        raise InputError("The tensor has NaN, infinite or masked values; fill them first.")
    return tensor


def to_faces(tensor: NDArray) -> NDArray:
    """The Fourier faces, as a stack (n3 // 2 + 1, n1, n2)."""
    return scipy.fft.rfft(np.moveaxis(tensor, 2, 0), axis=0)


def from_faces(faces: NDArray, depth: int) -> NDArray:
    """Undo `to_faces`; `depth` tells an odd n3 from an even one."""
    return np.moveaxis(scipy.fft.irfft(faces, depth, axis=0), 0, 2)


def adjoint(faces: NDArray) -> NDArray:
    """The conjugate transpose of each face."""
    return faces.conj().mT


def t_product(a: NDArray, b: NDArray) -> NDArray:
    """The t-product: a matrix product whose entries are tubes, multiplied by circular convolution.

    Parameters
    ----------
    a, b : numpy.ndarray
        Real, of shapes (n1, n2, n3) and (n2, m, n3).

    Returns
    -------
    numpy.ndarray
        fold(bcirc(a) · unfold(b)), of shape (n1, m, n3).

    Raises
    ------
    InputError
        If either is not a finite, real array with three axes, or the shapes do not match.

    Examples
    --------
    >>> import numpy as np
    >>> from dbs import tensor
    >>> a = np.random.default_rng(0).random((4, 3, 5))
    >>> tensor.t_product(a, np.ones((3, 2, 5))).shape
    (4, 2, 5)
    """
    a, b = as_tensor(a), as_tensor(b)
    if a.shape[1] != b.shape[0] or a.shape[2] != b.shape[2]:
        raise InputError(
            f"The shapes {a.shape} and {b.shape} have no t-product; they must be "
            "(n1, n2, n3) and (n2, m, n3)."
        )
    return from_faces(to_faces(a) @ to_faces(b), a.shape[2])


def t_transpose(tensor: NDArray) -> NDArray:
    """Transpose each frontal slice and reverse the order of all but the first.

    Parameters
    ----------
    tensor : numpy.ndarray
        Real, of shape (n1, n2, n3).

    Returns
    -------
    numpy.ndarray
        Of shape (n2, n1, n3).

    Raises
    ------
    InputError
        If the tensor is not a finite, real array with three axes.

    Examples
    --------
    >>> import numpy as np
    >>> from dbs import tensor
    >>> a = np.random.default_rng(0).random((4, 3, 5))
    >>> np.array_equal(tensor.t_transpose(a)[:, :, 1], a[:, :, -1].T)
    True
    """
    return np.roll(as_tensor(tensor).transpose(1, 0, 2)[:, :, ::-1], 1, axis=2)


def t_identity(size: int, depth: int) -> NDArray:
    """The tensor whose first frontal slice is the identity and whose others are zero.

    Parameters
    ----------
    size, depth : int
        The side of a frontal slice, and how many there are.

    Returns
    -------
    numpy.ndarray
        Of shape (size, size, depth).

    Raises
    ------
    InputError
        If either is not a positive whole number.

    Examples
    --------
    >>> import numpy as np
    >>> from dbs import tensor
    >>> a = np.random.default_rng(0).random((4, 3, 5))
    >>> np.allclose(tensor.t_product(a, tensor.t_identity(3, 5)), a)
    True
    """
    check_integer("size", size, 1)
    check_integer("depth", depth, 1)
    identity = np.zeros((size, size, depth))
    identity[:, :, 0] = np.eye(size)
    return identity


def t_pinv(tensor: NDArray) -> NDArray:
    """The Moore–Penrose inverse under the t-product.

    Parameters
    ----------
    tensor : numpy.ndarray
        Real, of shape (n1, n2, n3).

    Returns
    -------
    numpy.ndarray
        Of shape (n2, n1, n3).

    Raises
    ------
    InputError
        If the tensor is not a finite, real array with three axes.

    Examples
    --------
    >>> import numpy as np
    >>> from dbs import tensor
    >>> a = np.random.default_rng(0).random((4, 3, 5))
    >>> np.allclose(tensor.t_product(tensor.t_pinv(a), a), tensor.t_identity(3, 5))
    True
    """
    tensor = as_tensor(tensor)
    u, values, vh = np.linalg.svd(to_faces(tensor), full_matrices=False)
    inverse = reciprocal_above(values, _rounding_level(tensor, values))
    return from_faces(adjoint(vh) * inverse[:, None] @ adjoint(u), tensor.shape[2])


def t_svd(tensor: NDArray, rank: int | None = None) -> TSVD:
    """The skinny t-SVD: the tensor as the t-product of u, s and the transpose of v.

    Parameters
    ----------
    tensor : numpy.ndarray
        Real, of shape (n1, n2, n3).
    rank : int, optional
        Truncate to this tubal rank r; by default, and at most, the lesser of n1 and n2.

    Returns
    -------
    u, s, v : numpy.ndarray
        A named tuple, of shapes (n1, r, n3), (r, r, n3) and (n2, r, n3). u and v are orthonormal
        under the t-product, and each frontal slice of s is diagonal.

    Raises
    ------
    InputError
        If the tensor is not a finite, real array with three axes, or `rank` is below 1.

    Examples
    --------
    >>> import numpy as np
    >>> from dbs import tensor
    >>> a = np.random.default_rng(0).random((4, 3, 5))
    >>> u, s, v = tensor.t_svd(a)
    >>> np.allclose(tensor.t_product(tensor.t_product(u, s), tensor.t_transpose(v)), a)
    True
    """
    tensor = as_tensor(tensor)
    if rank is not None:
        check_integer("rank", rank, 1)
    depth = tensor.shape[2]
    faces = to_faces(tensor)
    u, values, vh = np.linalg.svd(faces, full_matrices=False)
    # Self-conjugate faces need real singular vectors; a complex SVD may give them any phase.
    for face in {0, depth // 2} if depth % 2 == 0 else {0}:
        u[face], values[face], vh[face] = np.linalg.svd(faces[face].real, full_matrices=False)
    u, values, vh = u[:, :, :rank], values[:, :rank], vh[:, :rank]
    diagonal = values[:, None] * np.eye(values.shape[1], dtype=values.dtype)
    return TSVD(*(from_faces(part, depth) for part in (u, diagonal, adjoint(vh))))


def tubal_rank(tensor: NDArray) -> int:
    """The number of non-zero singular tubes: the largest rank of any face.

    Parameters
    ----------
    tensor : numpy.ndarray
        Real, of shape (n1, n2, n3).

    Returns
    -------
    int
        Singular values at the level of rounding error count as zero.

    Raises
    ------
    InputError
        If the tensor is not a finite, real array with three axes.

    Examples
    --------
    >>> import numpy as np
    >>> from dbs import tensor
    >>> a = np.random.default_rng(0).random((4, 3, 5))
    >>> tensor.tubal_rank(tensor.t_product(a[:, :2], a[:2]))
    2
    """
    tensor = as_tensor(tensor)
    values = np.linalg.svd(to_faces(tensor), compute_uv=False)
    return int((values > _rounding_level(tensor, values)).sum(axis=1).max())


def reciprocal_above(values: NDArray, floor: float) -> NDArray:
    """1 / values, with zero wherever a value does not exceed `floor`."""
    return np.divide(1, values, out=np.zeros_like(values), where=values > floor)


def _rounding_level(tensor: NDArray, singular_values: NDArray) -> float:
    # Relative to all faces: a face that holds only rounding error must count as zero.
    return float(max(tensor.shape) * np.finfo(singular_values.dtype).eps * singular_values.max())
