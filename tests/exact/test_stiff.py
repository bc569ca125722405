"""Chains and networks with fast links keep their digits, or say that they are lost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep import exact

LN3 = np.log(3)


def rates(f):
    return [[0, f, 1], [2 * f, 0, 2], [3, 1, 0]]


def fast_link(n, m):
    return jnp.where(n + m == 1, m - n, 0)


def limit(t):
    """Ṡ_i and Ṡ_e from state 0 as f → ∞, where p₀ = 2p₁ and two states remain."""
    p2 = -np.expm1(-16 / 3 * t) / 4
    p0, p1 = 2 * (1 - p2) / 3, (1 - p2) / 3
    j02, j12 = p0 - 3 * p2, 2 * p1 - p2
    j01 = j12 - (j02 + j12) / 3
    production = j02 * np.log(p0 / (3 * p2)) + j12 * np.log(2 * p1 / p2)
    return production, j02 * LN3 + (j01 - j12) * np.log(2)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("kind", ["chain", "network"])
def test_every_quantity_has_the_limit_of_an_infinitely_fast_link(kind, x64):
    f = 1e13
    if kind == "chain":
        model, x0, state = pp.MarkovChain(rates(f)), 0, lambda n: n[0]
    else:
        reactions = {"A <-> B": (f, 2 * f), "A <-> C": (1, 3), "B <-> C": (2, 1)}
        model, x0, state = pp.ReactionNetwork(reactions), [1, 0, 0], lambda n: n[1] + 2 * n[2]
    close = lambda found, wanted: np.testing.assert_allclose(found, wanted, 1e-10 if x64 else 1e-6)
    # With z = exp(−s ln 3) for each turn, two states remain, and Λ solves a quadratic equation.
    z = 3**-0.25
    scgf = (np.sqrt(64 / 9 + 4 * (2 / 3) * (1 + z) * (3 + 1 / z)) - 16 / 3) / 2
    with jax.enable_x64(x64):
        times = np.array([0.25, 20])
        close(exact.entropy_production(model, x0=x0, t=times), limit(times)[0])
        close(exact.entropy_flow(model, x0=x0, t=times), limit(times)[1])
        close(exact.entropy_production(model, x0=x0), LN3 / 4)
        close(exact.housekeeping(model, x0=x0, t=20), LN3 / 4)
        close(exact.first_passage_time(model, lambda n, t: state(n) == 2, x0=x0), 3 / 4)
        close(exact.scgf(model, 0.25, x0=x0), scgf)
        current = exact.current(model, lambda n, m: fast_link(state(n), state(m)), x0=x0)
        close([current.mean, current.variance], [1 / 4, 61 / 128])


@pytest.mark.thorough
def test_compiled_float32_keeps_the_digits_too():
    def both(f):
        chain = pp.MarkovChain(jnp.array(rates(f)))
        return [
            rate(chain, x0=0, t=0.25) for rate in (exact.entropy_production, exact.entropy_flow)
        ]

    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(both)(1e13), limit(0.25), 1e-4)


def balanced_cycle(f):
    """The current within its three fast links changes by f/10¹⁶ if one rate is rounded."""
    w = [[0, f, 2 * f, 1], [2 * f, 0, 4 * f, 0], [f, f, 0, 2], [3, 0, 1, 0]]
    return float(exact.current(pp.MarkovChain(w), fast_link).mean)


def test_lost_digits_give_a_warning():
    assert balanced_cycle(1e8) == pytest.approx(balanced_cycle(1e7), rel=1e-6)
    with pytest.warns(pp.AccuracyWarning, match="too far apart for float64"):
        balanced_cycle(1e14)


@pytest.mark.thorough
def test_lost_digits_are_nan_in_compiled_code():
    network = lambda f: pp.ReactionNetwork(
        {"A <-> B": (f, 2 * f), "2 A <-> 2 B": (f, 4 * f), "A <-> C": (1, 3), "B <-> C": (2, 1)}
    )
    weight = lambda n, m: jnp.where(n[2] == m[2], (m[1] - n[1]) % 2 * (m[1] - n[1]), 0)
    current = jax.jit(lambda f: exact.current(network(f), weight, x0=[2, 0, 0]).mean)
    assert np.isfinite(current(1e3)) and np.isnan(current(1e14))


@pytest.mark.thorough
def test_a_derivative_that_loses_its_digits_says_so():
    slope = jax.grad(lambda s, f: exact.scgf(pp.MarkovChain(jnp.array(rates(f))), s))
    assert slope(0.0, 1e8) == pytest.approx(-LN3 / 4, rel=1e-6)
    with pytest.warns(pp.AccuracyWarning, match="a derivative may have lost"):
        slope(0.0, 1e14)
    assert np.isnan(jax.jit(slope)(0.0, 1e14))


@pytest.mark.thorough
def test_a_compiled_batch_has_a_derivative():
    rate = lambda f: exact.entropy_production(pp.MarkovChain(jnp.array(rates(f))))
    slopes = jax.grad(lambda f: jax.vmap(jax.jit(rate))(f).sum())(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(slopes[1], (rate(3.0001) - rate(2.9999)) / 2e-4, rtol=1e-6)


def test_a_fast_link_that_lags_behind_a_protocol_gives_a_warning():
    """The value for f → ∞ is from a stiff solver, with the fast link's net flux as a variable."""

    def production(f):
        f = jnp.array(f)
        w = lambda s: jnp.array([[0, f * (1 + s / 2), 1], [2 * f, 0, 2 + s], [3, 1, 0]])
        return exact.entropy_production(pp.MarkovChain(lambda t: w(jnp.sin(t))), x0=2, t=2.0)

    with jax.enable_x64(False):
        assert production(1e5) == pytest.approx(0.98858, rel=1e-3)
        with pytest.warns(pp.AccuracyWarning, match="too far apart for float32"):
            production(3e8)


def linear(A, D, b=(0, 0, 0)):
    arrays = (np.float32(a) for a in (A, b))
    return pp.Diffusion(jax.tree_util.Partial(lambda A, b, x, t: A @ x + b, *arrays), np.float32(D))


@pytest.mark.parametrize("k", [1.13e3, 1.13e5, 1.13e6])
def test_a_stiff_model_with_a_free_coordinate_keeps_its_digits_in_float32(k):
    with jax.enable_x64(False):
        pushed = linear([[0, 1, 0], [0, -k, 0], [0, 0, -k]], [1, k, 1])  # ⟨y²⟩/D = 1
        dimer = linear([[-k, k, 0], [k, -k, 0], [0, 0, -k]], [0.7, 0.7, 1.3], [1, 0, 0])
        found = [exact.entropy_production(model) for model in (pushed, dimer)]
    np.testing.assert_allclose(found, [1, 0.5 / 0.7], rtol=1e-4)


def test_a_slow_mode_is_not_taken_for_a_free_one():
    k = 1.13e6
    with jax.enable_x64(False), pytest.warns(pp.AccuracyWarning, match="too stiff"):
        rate = exact.entropy_production(linear([[0, 1, 1], [0, -k, 0], [0, 0, -1]], [1, k, 1]))
    np.testing.assert_allclose(rate, 2, rtol=1e-4)


@pytest.mark.parametrize("k", [1.13e5, 9e5])
def test_a_weak_trap_on_a_stiff_bond_is_not_taken_for_none(k):
    with jax.enable_x64(False), pytest.warns(pp.AccuracyWarning, match="too stiff"):
        exact.entropy_production(
            linear([[-k - 1, k, 0], [k, -k, 0], [0, 0, -k]], [1] * 3, [1, 0, 0])
        )


def test_a_conserved_force_on_free_beads_is_not_taken_for_a_slow_mode():
    with jax.enable_x64(False):
        beads = linear([[-0.7, 0.7, 1], [1.3, -1.3, 0], [0, 0, 0]], [1, 1, 0])
        rate = exact.entropy_production(beads, x0=[0, 0, 1.0])
    np.testing.assert_allclose(rate, 2 * 0.65**2 + 0.6**2 / 2, rtol=1e-4)
