import numpy as np
import pytest
from numpy.testing import assert_allclose

from dbs.tensor.algebra import (
    t_identity,
    t_pinv,
    t_product,
    t_svd,
    t_transpose,
    to_faces,
    tubal_rank,
)
from dbs.tensor.cur import invert_core, t_cur

pytestmark = pytest.mark.parametrize("depth", [1, 2, 7, 8])


def bcirc(tensor):
    depth = tensor.shape[2]
    return np.block([[tensor[:, :, (i - j) % depth] for j in range(depth)] for i in range(depth)])


def unfold(tensor):
    return np.vstack(np.moveaxis(tensor, 2, 0))


def low_rank(random, rows, columns, depth, rank):
    return t_product(
        random.normal(size=(rows, rank, depth)), random.normal(size=(rank, columns, depth))
    )


def test_product_is_the_block_circulant_one(random, depth):
    a, b = random.normal(size=(4, 3, depth)), random.normal(size=(3, 5, depth))
    assert_allclose(unfold(t_product(a, b)), bcirc(a) @ unfold(b), atol=1e-12)


def test_product_refuses_unlike_shapes(depth):
    with pytest.raises(ValueError, match="no t-product"):
        t_product(np.ones((2, 3, depth)), np.ones((3, 2, depth + 1)))


def test_transpose_and_identity_are_those_of_the_circulant(random, depth):
    a = random.normal(size=(4, 3, depth))
    assert np.array_equal(bcirc(t_transpose(a)), bcirc(a).T)
    assert np.array_equal(bcirc(t_identity(3, depth)), np.eye(3 * depth))


def test_pseudo_inverse_is_that_of_the_circulant(random, depth):
    a = low_rank(random, 6, 5, depth, 3)
    assert_allclose(bcirc(t_pinv(a)), np.linalg.pinv(bcirc(a), rcond=1e-10), atol=1e-9)


def test_faces_of_rounding_error_are_not_inverted(random, depth):
    a = np.repeat(random.normal(size=(4, 4, 1)), depth, axis=2) / 3
    assert_allclose(bcirc(t_pinv(a)), np.linalg.pinv(bcirc(a), rcond=1e-10), atol=1e-9)


def test_svd_is_orthogonal_diagonal_and_rebuilds(random, depth):
    a = random.normal(size=(6, 4, depth))
    u, s, v = t_svd(a)
    assert_allclose(t_product(t_product(u, s), t_transpose(v)), a, atol=1e-12)
    for factor in (u, v):
        assert_allclose(t_product(t_transpose(factor), factor), t_identity(4, depth), atol=1e-12)
    assert not s[~np.eye(4, dtype=bool)].any()


def test_tubal_rank(random, depth):
    assert tubal_rank(low_rank(random, 9, 8, depth, 3)) == 3
    u, s, v = t_svd(random.normal(size=(9, 8, depth)), rank=2)
    assert tubal_rank(t_product(t_product(u, s), t_transpose(v))) == 2
    assert tubal_rank(np.zeros((3, 3, depth))) == 0


@pytest.mark.parametrize("rank", [3, 5])
def test_cur_recovers_a_low_rank_tensor(random, depth, rank):
    a = low_rank(random, 20, 17, depth, 3)
    assert_allclose(t_cur(a, np.arange(0, 20, 3), np.arange(1, 17, 3), rank), a, atol=1e-9)


@pytest.mark.parametrize("noise", [0, 1e-3, 10])
def test_warm_start_gives_the_inverse_of_the_svd(random, depth, noise):
    a = low_rank(random, 12, 10, depth, 3)
    faces = to_faces(a + noise * random.normal(size=a.shape))
    for rank in (3, 4):
        warm = invert_core(faces, rank, invert_core(to_faces(a), rank).of_rows)
        cold = invert_core(faces, rank)
        assert_allclose(
            warm.of_columns.mT @ warm.of_rows, cold.of_columns.mT @ cold.of_rows, atol=1e-7
        )
