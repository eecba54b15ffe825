import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipelines.whole_cube import difference, difference_adjoint
from tests.methods.thbscur.reference import g3dtv


@given(st.tuples(*[st.integers(1, 6)] * 3), st.integers(0, 2), st.integers(0, 99))
def test_adjoint_identity(shape, axis, seed):
    u, v = np.random.default_rng(seed).normal(size=(2, *shape))
    assert np.vdot(difference(u, axis), v) == pytest.approx(np.vdot(u, difference_adjoint(v, axis)))


@pytest.mark.parametrize("axis", range(3))
def test_difference_is_forward_and_ends_in_zero(random, axis):
    u = random.normal(size=(3, 4, 5))
    assert np.array_equal(difference(u, axis), np.diff(u, axis=axis, append=u.take([-1], axis)))


@pytest.mark.parametrize("p", [1, 2, 3, 4])
def test_g3dtv_of_a_ramp(p):
    y, x, band = np.mgrid[:2, :3, :4].astype(float)
    assert g3dtv(y - 2 * x + 3 * band, p) == 12**p + (2 * 16) ** p + (3 * 18) ** p
