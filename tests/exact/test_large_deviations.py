"""The generating function and the rate function of the medium entropy."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import pathep as pp
from exact.models import ring, schlogl

CYCLE = pp.MarkovChain([[0, 2, 0.5], [0.5, 0, 2], [2, 0.5, 0]])
UNEVEN = pp.MarkovChain([[0, 2, 0.1, 0], [0.5, 0, 3, 1], [2, 0.7, 0, 0.2], [0, 4, 0.3, 0]])
SCHLOGL = schlogl(10)
RING = ring()
MOTOR = pp.SwitchingDiffusion(
    lambda x, m, t: 1.0 - 1.5 * m + jnp.sin(x),
    0.7,
    [[0, 1], [2, 0]],
    period=2 * np.pi,
    mode_parity=[1, 0],
)


def test_three_states():
    assert pp.exact.scgf(CYCLE, 0.3) == pytest.approx(-0.4226338, abs=5e-8)


def test_the_largest_eigenvalue_of_the_tilted_matrix():
    w = np.asarray(UNEVEN.rates)
    ratio = np.divide(w.T, w, out=np.ones_like(w), where=w > 0)
    s = np.array([-4.0, 0.2, 6.0])
    truth = [np.linalg.eigvals(w * ratio**a - np.diag(w.sum(axis=1))).real.max() for a in s]
    np.testing.assert_allclose(pp.exact.scgf(UNEVEN, s), truth, rtol=1e-11)


@pytest.mark.parametrize("s", [-15, -40, 80])
def test_a_strong_tilt_keeps_its_digits(s):
    """The largest entry of the tilted matrix is far above its eigenvalue."""
    w = np.asarray(UNEVEN.rates)
    with mpmath.workdps(300):
        tilted = mpmath.diag(-w.sum(axis=1))
        for i, j in np.argwhere(w).tolist():
            tilted[i, j] = mpmath.mpf(w[i, j]) ** (1 - s) * mpmath.mpf(w[j, i]) ** s
        truth = float(max(root.real for root in mpmath.eig(tilted, right=False)))
    np.testing.assert_allclose(pp.exact.scgf(UNEVEN, s), truth, rtol=1e-11)


@pytest.mark.parametrize("model", [UNEVEN, SCHLOGL, RING, MOTOR])
def test_the_fluctuation_symmetry_and_the_mean(model):
    values = np.asarray(pp.exact.scgf(model, [-0.4, 0.3, 0.7, 1.4, 1e-6, -1e-6, 2e-6, -2e-6]))
    np.testing.assert_allclose(values[:2], values[3:1:-1], rtol=1e-7)
    # Five points, since the rare switches of a bistable network make its third cumulant huge.
    slope = (8 * (values[4] - values[5]) - (values[6] - values[7])) / 12e-6
    assert slope == pytest.approx(float(-pp.exact.entropy_production(model)), rel=1e-5)


def test_a_free_ring_is_gaussian():
    free = pp.Diffusion(lambda x, t: 2.0, 0.5, period=3.0)
    np.testing.assert_allclose(pp.exact.scgf(free, [0.3, 2]), [-8 * 0.21, 16], rtol=1e-7)
    assert pp.exact.rate_function(free, 3.0) == pytest.approx((3 - 8) ** 2 / 32, rel=1e-7)


@pytest.mark.thorough
def test_autodiff_gives_the_cumulants():
    """On a chain whose eigenvectors change with s, as those of a symmetric one do not."""
    first, h = jax.grad(lambda s: pp.exact.scgf(UNEVEN, s)), 1e-3
    assert first(0.0) == pytest.approx(-float(pp.exact.entropy_production(UNEVEN)), rel=1e-10)
    curvature = np.diff(pp.exact.scgf(UNEVEN, [-h, 0, h]), 2)[0] / h**2
    assert jax.grad(first)(0.0) == pytest.approx(curvature, rel=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("model", [SCHLOGL, RING])
def test_higher_derivatives_match_finite_differences(model):
    second, h = jax.grad(jax.grad(lambda s: pp.exact.scgf(model, s))), 1e-3
    values = pp.exact.scgf(model, [0.3 - h, 0.3, 0.3 + h])
    assert second(0.3) == pytest.approx(float(np.diff(values, 2)[0] / h**2), rel=1e-4)


@pytest.mark.thorough
def test_the_curvature_is_the_variance_of_the_ensembles():
    n, duration = 20_000, 400
    entropy = pp.medium_entropy(UNEVEN, 0, key=jax.random.key(0), duration=duration, n_paths=n)
    curvature = jax.grad(jax.grad(lambda s: pp.exact.scgf(UNEVEN, s)))(0.0)
    assert entropy.var() / duration == pytest.approx(float(curvature), rel=4 * np.sqrt(2 / n))


def test_rate_function():
    mean = float(pp.exact.entropy_production(UNEVEN))
    at_mean, right, left = pp.exact.rate_function(UNEVEN, [mean, 4.0, -4.0])
    assert abs(at_mean) < 1e-12
    assert left - right == pytest.approx(4.0, rel=1e-10)
    s = np.linspace(-0.6, 0.1, 71)
    assert right == pytest.approx(float(np.max(-4 * s - pp.exact.scgf(UNEVEN, s))), abs=1e-3)
    balanced = pp.MarkovChain([[0, 1], [2, 0]])
    assert pp.exact.rate_function(balanced, [0, 0.1]).tolist() == pytest.approx([0, np.inf])


@pytest.mark.thorough
def test_the_rate_function_can_be_traced():
    rate, mean = (lambda sigma: pp.exact.rate_function(CYCLE, sigma)), 1.5 * np.log(4)
    assert jax.jit(jax.hessian(rate))(mean) == pytest.approx(1 / (2.5 * np.log(4) ** 2), rel=1e-8)
    values = jax.vmap(lambda s: pp.exact.scgf(SCHLOGL, s))(jnp.array([0.3, 0.7]))
    np.testing.assert_allclose(values, pp.exact.scgf(SCHLOGL, 0.3), rtol=1e-9)


def test_models_without_a_generating_function_are_refused():
    with pytest.raises(ValueError, match="reversible"):
        pp.exact.scgf(pp.MarkovChain([[0, 1, 0], [0, 0, 1], [1, 0, 0]]), 0.3)
    with pytest.raises(ValueError, match="s must be finite"):
        pp.exact.scgf(CYCLE, np.inf)


@pytest.mark.thorough
def test_a_second_derivative_through_a_scan_is_right_or_nan():
    direct = lambda s: pp.exact.scgf(CYCLE, s)
    looped = lambda s: jax.lax.map(direct, s[None])[0]
    exact, s = jax.jit(jax.hessian(direct))(0.3), jnp.array(0.3)
    curvature = jax.jit(jax.hessian(looped))(s)
    assert np.isnan(curvature) or curvature == pytest.approx(exact)
