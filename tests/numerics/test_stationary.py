"""The steady state of a matrix of rates, and its derivative."""

import jax
import numpy as np
import pytest

import pathep as pp
from pathep._numerics.stationary import limit_of_uniform


def test_the_derivative_is_right_at_rates_that_are_zero():
    rng, off_diagonal = np.random.default_rng(0), 1 - np.eye(5)
    slope = jax.jit(lambda w, along: jax.jvp(limit_of_uniform, (w,), (along,))[1][0])
    sparse = rng.uniform(0.5, 2, (100, 5, 5)) * (rng.random((100, 5, 5)) < 0.3) * off_diagonal
    unique = [w for w in sparse if limit_of_uniform(w)[1] == 1]
    assert len(unique) > 30
    for w in unique:
        along = rng.random((5, 5)) * off_diagonal
        difference = (limit_of_uniform(w + 1e-8 * along)[0] - limit_of_uniform(w)[0]) / 1e-8
        np.testing.assert_allclose(slope(w, along), difference, atol=1e-4)


def slope_of_chain(w, source, target, x0=None):
    along = np.zeros_like(w)
    along[source, target] = 1
    stationary = lambda w: pp.exact.stationary(pp.MarkovChain(w), x0=x0)
    return jax.jvp(stationary, (w,), (along,))[1]


def test_a_chain_has_a_derivative_in_the_rate_into_a_transient_state():
    w = np.array([[0, 1.0, 0], [3, 0, 0], [2, 0, 0]])
    p = np.array([3, 1, 0]) / 4
    # A rate ε from 0 to 2 gives p₂ = ε p₀/2.
    expected = np.array([0, 0, 3 / 8]) - p * 3 / 8
    np.testing.assert_allclose(slope_of_chain(w, 0, 2), expected)


@pytest.mark.thorough
@pytest.mark.parametrize("n", [3, 257])
def test_a_rate_into_another_closed_class_has_no_derivative(n):
    w = np.zeros((n, n))
    w[0, 1], w[1, 0] = 1, 3
    assert np.isnan(slope_of_chain(w, 0, 2, x0=0)).all()
    np.testing.assert_allclose(slope_of_chain(w, 0, 1, x0=0)[:2], [-3 / 16, 3 / 16])


def test_a_rate_out_of_a_class_that_is_never_reached_changes_nothing():
    w = np.array([[0, 1.0, 0], [3, 0, 0], [0, 0, 0]])
    np.testing.assert_array_equal(slope_of_chain(w, 2, 0, x0=0), 0)
