"""The t-CUR decomposition, C * U⁺ * R, with each face of U truncated to a rank."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dbs.errors import InputError, check_integer
from dbs.tensor.algebra import adjoint, as_tensor, from_faces, reciprocal_above, to_faces
from dbs.tensor.compiling import compiled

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


def invert_core(faces: NDArray, rank: int, previous: CoreInverse | None = None) -> CoreInverse:
    """The truncated pseudo-inverse of each face.

    Given the inverse of a nearby core, a few sweeps of subspace iteration replace the SVD,
    which is the largest cost of a step on a small scene. Faces that do not settle, or that
    come near the cut-off, still get the SVD.
    """
    floor = CUT_OFF * float(np.linalg.norm(faces, axis=(1, 2)).max())
    if previous is None:
        return _invert_by_svd(faces, rank, floor)
    inverse, settled = _invert_by_sweeps(faces, previous.of_rows, floor)
    if not settled.all():
        exact = _invert_by_svd(faces[~settled], rank, floor)
        inverse.of_rows[~settled], inverse.of_columns[~settled] = exact
    return inverse


def _invert_by_svd(faces: NDArray, rank: int, floor: float) -> CoreInverse:
    p, values, qh = np.linalg.svd(faces, full_matrices=False)
    scaled = qh[:, :rank].conj() * reciprocal_above(values[:, :rank, None], floor)
    return CoreInverse(np.ascontiguousarray(adjoint(p[:, :, :rank])), scaled)


def _invert_by_sweeps(faces: NDArray, start: NDArray, floor: float) -> tuple[CoreInverse, NDArray]:
    """Also returns which faces settled; the inverse of the others means nothing."""
    count, rank = start.shape[:2]
    ph, qh = np.zeros_like(start), np.zeros((count, rank, faces.shape[2]), faces.dtype)
    middle = np.tile(np.eye(rank, dtype=faces.dtype), (count, 1, 1))
    settled, moving, image = np.zeros(count, bool), np.arange(count), start @ faces
    for _ in range(_MOST_SWEEPS):
        right, _ = _orthonormalised(image, floor)
        left, smallest = _orthonormalised((right.conj() @ faces.mT).conj(), floor)
        image = left @ faces
        inner = image @ adjoint(right)
        leak = np.linalg.norm(image - inner @ right, axis=(1, 2))
        is_clear = smallest > 10 * floor
        is_done = is_clear & (leak <= _SETTLED[faces.dtype] * smallest)
        done, goes_on = moving[is_done], is_clear & ~is_done
        ph[done], qh[done], middle[done] = left[is_done], right[is_done], inner[is_done]
        settled[done] = True
        if not goes_on.any():
            break
        moving, faces, image = moving[goes_on], faces[goes_on], image[goes_on]
    # For any bases of the two leading subspaces, U⁺ = Q (Pᴴ U Q)⁻¹ Pᴴ.
    return CoreInverse(ph, np.linalg.inv(middle).mT @ qh.conj()), settled


def _orthonormalised(rows: NDArray, floor: float) -> tuple[NDArray, NDArray]:
    """Orthonormal rows per face, and an estimate of each face's smallest singular value."""
    real, imaginary = rows.real.copy(), rows.imag.copy()
    norms = np.empty(rows.shape[:2], real.dtype)
    _gram_schmidt(real, imaginary, norms, floor)
    return real + 1j * imaginary, norms.min(axis=1)


@compiled(fastmath=True, error_model="numpy")
def _gram_schmidt(real: NDArray, imaginary: NDArray, norms: NDArray, floor: float) -> None:
    """In place. NumPy's QR would take several times longer, in double precision."""
    for face in range(real.shape[0]):
        re, im = real[face], imaginary[face]
        for i in range(re.shape[0]):
            for j in range(i + 1):
                a = b = np.float32(0) * re[0, 0]
                for x in range(re.shape[1]):
                    a += re[i, x] * re[j, x] + im[i, x] * im[j, x]
                    b += im[i, x] * re[j, x] - re[i, x] * im[j, x]
                if j == i:
                    norms[face, i] = np.sqrt(a)
                    break
                for x in range(re.shape[1]):
                    re[i, x] -= a * re[j, x] - b * im[j, x]
                    im[i, x] -= a * im[j, x] + b * re[j, x]
            scale = 1 / norms[face, i] if norms[face, i] > floor else 0.0
            for x in range(re.shape[1]):
                re[i, x] *= scale
                im[i, x] *= scale
