"""The large deviations of linear diffusions, with no grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import pathep as pp
from exact.models import inertial, linear, trap
from pathep import exact
from pathep.thermo import current, heat, occupation

close = np.testing.assert_allclose

SQUARE = occupation(lambda x, t: x[0] ** 2)


def rotating(omega):
    return linear(jnp.array([[-1.0, -omega], [omega, -1.0]]), 1.0)


def test_the_square_of_the_position_in_a_trap():
    k, D, s = 1.5, 0.7, np.array([-0.8, 1e-9, 2, 1e6])
    found = exact.scgf(trap(k, D=D), [*s, -0.81], observable=SQUARE)
    close(exact.scgf(trap(), -0.25, observable=SQUARE), 0.5, rtol=1e-6)
    close(found, [*(-2 * D * s / (k + np.sqrt(k**2 + 4 * D * s))), np.inf], rtol=1e-10)
    a = np.array([1e-4, 0.2, 50])
    found = exact.rate_function(trap(k, D=D), [*a, 0, -1], observable=SQUARE)
    close(found, [*((k * a - D) ** 2 / (4 * D * a)), np.inf, np.inf], rtol=1e-10)
    found = exact.current(trap(k, D=D), SQUARE)
    close([found.mean, found.variance, found.bound], [D / k, 2 * D**2 / k**3, np.nan])


def test_the_entropy_of_a_rotating_drift():
    s = np.array([-0.05, 0, 0.3, 1, 1.05])
    found = exact.scgf(rotating(2), [*s, -0.06, 1.06])
    close(found, [*(1 - np.sqrt(1 + 16 * s * (1 - s))), np.inf, np.inf], atol=1e-12)
    against, along, at_mean = exact.rate_function(rotating(2), [-30, 30, 8])
    close([against - along, at_mean], [30, 0], atol=1e-9)
    close(exact.rate_function(rotating(0), [0, 0.1]), [0, np.inf])


def test_the_heat_of_a_trap_is_bounded():
    released = heat(lambda x, t: 0.3 * x[0] ** 2)
    close(exact.rate_function(trap(1.5), [0, -0.1], observable=released), [0, np.inf])
    found = exact.rate_function(trap(1.5), [-1, 0.2], observable=released + SQUARE)
    close(found, [np.inf, 0.7**2 / 0.8])


def test_free_and_conserved_directions():
    s = np.array([-3, 0.3])
    close(exact.scgf(trap(0.0, 2.0, 0.5), s), -8 * s * (1 - s))
    close(exact.rate_function(trap(0.0, 2.0, 0.5), 3.0), (3 - 8) ** 2 / 32)
    with pytest.raises(ValueError, match="no steady mean or variance"):
        exact.scgf(trap(0.0), 1.0, observable=SQUARE)
    held = linear([[-1, 1], [0, 0]], [1, 0])
    found = exact.scgf(held, 2.0, observable=SQUARE, x0=[0, 3.0])
    close(found, -1 - 2 * 9 / 9)


@pytest.mark.thorough
def test_with_inertia_it_is_an_integral_over_frequencies():
    model, s = inertial(0.5), np.array([0.2, 0.8, 1e-6, -1e-6])
    values = exact.scgf(model, s)
    close(values[0], values[1])
    close((values[3] - values[2]) / 2e-6, exact.entropy_production(model), rtol=1e-7)
    power = lambda w: 1 / ((1 - w**2) ** 2 + w**2)
    truth = -quad(lambda w: np.log1p(2 * 0.7 * power(w)), 0, np.inf)[0] / (2 * np.pi)
    close(exact.scgf(inertial(0.0), 0.7, observable=SQUARE), truth)


@pytest.mark.thorough
def test_the_grid_agrees():
    beads = linear([[-2, 1], [1, -2]], [1, 1.5], offset=np.array([1, 0]))
    area = current(lambda x: jnp.array([0.3 - x[1], x[0]]))
    observable = area + occupation(lambda x, t: x[0] * x[1] - x[1] + 2)
    methods = {}, {"bounds": (-7, 7), "points": 64}
    close(*(exact.scgf(beads, 0.2, observable=observable, **m) for m in methods), rtol=1e-4)


@pytest.mark.thorough
def test_a_field_is_a_sum_over_wavevectors():
    n, s = 301, 0.4
    drift = lambda x, t: 1 - x + jnp.roll(x, 1, -1) + jnp.roll(x, -1, -1) - 2 * x
    field = pp.Field(drift, 1.0, shape=(1, n), spacing=1.0)
    k = 3 - 2 * np.cos(2 * np.pi * np.arange(n) / n)
    truth = (k - np.sqrt(k**2 + 4 * s)).sum() / 2 - n * s / (1 + 4 * s)
    close(exact.scgf(field, s, observable=occupation(lambda x, t: (x**2).sum())), truth)


@pytest.mark.thorough
def test_derivatives():
    truth = lambda a: 1 - jnp.sqrt(1 + 4 * a[0] ** 2 * a[1] * (1 - a[1]))
    at = jnp.array([2.0, 0.3])
    found = jax.jit(jax.hessian(lambda a: exact.scgf(rotating(a[0]), a[1])))(at)
    close(found, jax.hessian(truth)(at), rtol=1e-9)
    slope = jax.grad(lambda D: exact.rate_function(trap(D=D), 2.0, observable=SQUARE))(0.5)
    close(slope, (1 - 4 / 0.25) / 8)


@pytest.mark.parametrize("g", [lambda x, t: x[0] ** 4, lambda x, t: x[0] > 1, lambda x, t: abs(x)])
def test_other_occupations_need_a_grid(g):
    with pytest.raises(ValueError, match="not quadratic"):
        exact.scgf(trap(), 1.0, observable=occupation(g))
