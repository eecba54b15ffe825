import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from dbs.tensor.proximal import find_threshold, soft_threshold, tail_of


def prox_l1_power(values, weight, p):
    return soft_threshold(values, find_threshold(tail_of(np.abs(values)), weight, p))


@pytest.mark.parametrize("p", [1, 2, 3, 4])
@pytest.mark.parametrize("weight", [0, 1e-3, 0.05, 2])
def test_step_matches_a_numerical_minimiser(random, p, weight):
    values = random.normal(size=9)

    def objective(parts):
        # As positive and negative parts, the problem is smooth with bounds.
        return ((parts[:9] - parts[9:] - values) ** 2).sum() / 2 + weight * parts.sum() ** p

    found = minimize(objective, np.zeros(18), bounds=[(0, None)] * 18, jac="3-point", tol=1e-15).x
    np.testing.assert_allclose(prox_l1_power(values, weight, p), found[:9] - found[9:], atol=1e-5)


@given(st.integers(2, 4), st.floats(-12, 3), st.floats(0, 10))
def test_threshold_solves_its_equation_from_any_guess(p, exponent, guess):
    magnitudes, weight = np.abs(np.random.default_rng(1).normal(size=500)), 10**exponent
    theta = find_threshold(tail_of(magnitudes), weight, p, guess)
    excess = np.maximum(magnitudes - theta, 0).sum()
    assert theta == pytest.approx(p * weight * excess ** (p - 1), rel=1e-8)


def test_zero_stays_zero():
    assert not prox_l1_power(np.zeros(4), 1.0, 3).any()
