"""The t-CUR decomposition, C * U⁺ * R, with each face of U truncated to a rank."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, check_integer
from dbs.tensor.algebra import adjoint, as_tensor, from_faces, reciprocal_above, to_faces
from dbs.tensor.compiling import compiled, compiled_part

#: Singular values below this share of U's largest face norm are dropped, not inverted.
CUT_OFF = 1e-6

_MOST_SWEEPS = 12
# How far a warm-started subspace may be from invariant, relative to the last singular value.
_SETTLED = {np.dtype(np.complex64): 1e-1, np.dtype(np.complex128): 1e-11}


class CoreInverse(NamedTuple):
    """U⁺ per face as ``of_columns.mT @ of_rows``, so B is (C · of_columnsᵀ)(of_rows · R)."""

    of_rows: NDArray  #: Pᴴ, (faces, rank, rows)
    of_columns: NDArray  #: (Q Σ⁻¹)ᵀ, (faces, rank, columns)


def t_cur(
    tensor: NDArray, rows: Sequence[int] | NDArray, columns: Sequence[int] | NDArray, rank: int
) -> NDArray:
    """The t-CUR approximation C * U⁺ * R, from some of a tensor's rows R and columns C.

    U is where they cross. A tensor of tubal rank `rank` is rebuilt exactly if U has that rank too.

    Parameters
    ----------
    tensor : numpy.ndarray
        Real, of shape (n1, n2, n3).
    rows, columns : list of int
        Positions along the first and the second axis, from 0.
    rank : int
        The tubal rank to which U is truncated.

    Returns
    -------
    numpy.ndarray
        Of the tensor's shape.

    Raises
    ------
    InputError
        If the tensor is not a finite, real array with three axes, a position lies outside
        it, or `rank` is below 1.

    Examples
    --------
    >>> import numpy as np
    >>> from dbs import tensor
    >>> a = np.random.default_rng(0).random((4, 3, 5))
    >>> low_rank = tensor.t_product(a[:, :2], a[:2])
    >>> np.allclose(tensor.t_cur(low_rank, [0, 3], [1, 2], rank=2), low_rank)
    True
    """
    tensor = as_tensor(tensor)
    check_integer("rank", rank, 1)
    rows, columns = (
        _positions("rows", rows, len(tensor)),
        _positions("columns", columns, tensor.shape[1]),
    )
    sampled_rows, sampled_columns = to_faces(tensor[rows]), to_faces(tensor[:, columns])
    inverse = invert_core(sampled_rows[:, :, columns], rank)
    faces = (sampled_columns @ inverse.of_columns.mT) @ (inverse.of_rows @ sampled_rows)
    return from_faces(faces, tensor.shape[2])


def _positions(name: str, given: Sequence[int] | NDArray, size: int) -> NDArray:
    at = np.asarray(given)
    is_list = at.ndim == 1 and at.size and at.dtype.kind in "iu"
    if not (is_list and at.min() >= -size and at.max() < size):
        raise InputError(f"{name} must list at least one position, each from 0 to {size - 1}.")
    return at


def invert_core(faces: NDArray, rank: int, start: NDArray | None = None) -> CoreInverse:
    """The truncated pseudo-inverse of each face.

    From a `start` for Pᴴ, such as a nearby core's, a few sweeps of subspace iteration replace the
    SVD, which is the largest cost of a step on a small scene. Faces that do not settle, or that
    come near the cut-off, still get the SVD.
    """
    faces = np.ascontiguousarray(faces)
    parts = faces.view(faces.real.dtype).reshape(len(faces), -1)
    floor = CUT_OFF * math.sqrt(np.vecdot(parts, parts).max())
    if start is None:
        return _invert_by_svd(faces, rank, floor)
    inverse = CoreInverse(start.copy(), np.empty((*start.shape[:2], faces.shape[2]), faces.dtype))
    settled = np.zeros(len(faces), bool)
    _invert_by_sweeps(faces, *inverse, settled, floor, _SETTLED[faces.dtype])
    if not settled.all():
        exact = _invert_by_svd(faces[~settled], rank, floor)
        inverse.of_rows[~settled], inverse.of_columns[~settled] = exact
    return inverse


def _invert_by_svd(faces: NDArray, rank: int, floor: float) -> CoreInverse:
    if faces.dtype == np.complex128:
        p, values, qh = np.linalg.svd(faces, full_matrices=False)
        ph, values, qh = adjoint(p[:, :, :rank]), values[:, :rank, None], qh[:, :rank]
    else:
        # U·Uᴴ in double precision loses nothing of single precision, and takes 40% less time.
        u, rank = faces.astype(np.complex128), min(rank, *faces.shape[1:])
        ph = adjoint(np.linalg.eigh(u @ adjoint(u))[1][:, :, : -rank - 1 : -1])
        values = np.linalg.norm(image := ph @ u, axis=2, keepdims=True)
        qh = image * reciprocal_above(values, floor)
    of_columns = qh.conj() * reciprocal_above(values, floor)
    return CoreInverse(*(np.ascontiguousarray(part, faces.dtype) for part in (ph, of_columns)))


@compiled_part
def _conjugate_basis(rows: NDArray, parts: NDArray, upper: NDArray, floor: float) -> float:
    """Gram-Schmidt in place: the new rows N are orthonormal, and the old ones are upperᵀ · conj(N).

    Returns the least of the diagonal, which estimates the smallest singular value. `parts` is room
    for the real and imaginary parts, as loops over complex numbers do not vectorise.
    """
    (rank, size), re, im, smallest = rows.shape, parts[0], parts[1], np.inf
    for i in range(rank):
        for x in range(size):
            re[i, x], im[i, x] = rows[i, x].real, rows[i, x].imag
    for i in range(rank):
        square = zero = re[0, 0] - re[0, 0]
        for x in range(size):
            square += re[i, x] * re[i, x] + im[i, x] * im[i, x]
        norm = np.sqrt(square)
        if not norm > floor:
            return 0.0
        upper[i, i], smallest, scale = norm, min(smallest, norm), np.float32(1) / norm
        for x in range(size):
            re[i, x], im[i, x] = scale * re[i, x], scale * im[i, x]
            rows[i, x] = complex(re[i, x], -im[i, x])
        for j in range(i + 1, rank):
            a = b = zero
            for x in range(size):
                a += re[j, x] * re[i, x] + im[j, x] * im[i, x]
                b += im[j, x] * re[i, x] - re[j, x] * im[i, x]
            upper[i, j] = complex(a, b)
            for x in range(size):
                re[j, x] -= a * re[i, x] - b * im[i, x]
                im[j, x] -= a * im[i, x] + b * re[i, x]
    return smallest


@compiled(fastmath=True, error_model="numpy")
def _invert_by_sweeps(
    faces: NDArray,
    of_rows: NDArray,
    of_columns: NDArray,
    settled: NDArray,
    floor: float,
    tolerance: float,
) -> None:
    """Improve `of_rows`, and fill `of_columns`. Both mean nothing on faces that have not `settled`.

    With Q from the rows of PᴴU, and then U·Q = P·T for a triangular T, U⁺ = Q·T⁻¹·Pᴴ.
    """
    (_, rank, height), width = of_rows.shape, faces.shape[2]
    parts = np.empty((2, rank, max(height, width)), faces.real.dtype)
    image, within = np.empty((rank, width), faces.dtype), np.empty((rank, width), faces.dtype)
    t, inverse = np.zeros((rank, rank), faces.dtype), np.zeros((rank, rank), faces.dtype)
    for face in range(len(faces)):
        u, ph, qt = faces[face], of_rows[face], np.dot(of_rows[face], faces[face])
        for _ in range(_MOST_SWEEPS):
            if not _conjugate_basis(qt, parts, t, floor):
                break
            np.dot(qt, u.T, ph)
            smallest = _conjugate_basis(ph, parts, t, 10 * floor)
            if not smallest:
                break
            np.dot(ph, u, image)
            np.dot(t, np.conj(qt), within)
            leak = 0.0
            for i in range(rank):
                for x in range(width):
                    step = image[i, x] - within[i, x]
                    leak += step.real * step.real + step.imag * step.imag
            if leak <= (tolerance * smallest) ** 2:
                _invert_upper(t, inverse)
                np.dot(inverse.T, qt, of_columns[face])
                settled[face] = True
                break
            qt, image = image, qt


@compiled_part
def _invert_upper(upper: NDArray, inverse: NDArray) -> None:
    """Of a triangular matrix with a real diagonal."""
    for j in range(len(upper)):
        inverse[j, j] = 1 / upper[j, j].real
        for i in range(j - 1, -1, -1):
            total = upper[i, j] * inverse[j, j]
            for between in range(i + 1, j):
                total += upper[i, between] * inverse[between, j]
            inverse[i, j] = -total * inverse[i, i].real
