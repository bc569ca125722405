"""The coherent-state Hamiltonian and action, against the particles that they describe."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import factorial

import pathep as pp
from pathep import doi_peliti as dp
from pathep.models.base import law_of

W = np.array([[0, 2.0, 0.3], [0.7, 0, 1.1], [1.9, 0.4, 0]])
NETWORK = pp.ReactionNetwork(
    {"2 X + Y <-> 3 X": (3.0, 0.6), "0 <-> X": (lambda t: 1 + t**2 + t, 2.9), "X <-> Y": (1, 0.2)},
    volume=2.5,
)
MODELS = {
    "network": (NETWORK, 2),
    "lattice": (NETWORK.on_lattice(3, {"X": (2.0, 0.4)}), 6),
    "chain": (pp.MarkovChain(lambda t: W + jnp.exp(t) * W.T), 3),
}


def random_fields(*shape):
    real, imaginary = np.random.default_rng(0).normal(size=(2, 2, *shape))
    return real + 1j * imaginary


def test_the_hamiltonian_is_the_tilted_generator_of_the_particle_paths():
    """H e^(φ†·φ) = Σ_n φ^n/n! Σ_c w_c(n) [(κ_−c/κ_c)^s φ†^n′ − φ†^n]."""
    s, t = 0.3, jnp.array(0.4)
    dagger, phi = random_fields(2) / 2
    law, n = (
        law_of(NETWORK, (2,), np.float64).generator,
        np.array(list(itertools.product(range(25), repeat=2))),
    )
    rates = jax.jit(jnp.vectorize(lambda n: law.rates(n, t), signature="(i)->(c)"))
    w = np.asarray(rates(n))
    after = np.maximum(n[:, None] + law.increments, 0)
    back = np.asarray(rates(after))[:, np.arange(6), law.partners]
    # A jump's log-ratio is ln(κ_c/κ_−c) less the change of Σ ln n!.
    ratio = back / np.where(w > 0, w, 1) * factorial(n).prod(1)[:, None] / factorial(after).prod(2)
    gain, loss = ratio**s * (dagger**after).prod(axis=2), (dagger**n).prod(axis=1)[:, None]
    series = (phi**n / factorial(n)).prod(axis=1) @ (w * (gain - loss)).sum(axis=1)
    H = dp.hamiltonian(NETWORK, dagger, phi, s=s, t=t)
    assert_allclose(H * np.exp(dagger @ phi), series, rtol=1e-12)


def test_a_chain_is_a_quadratic_form_and_the_doi_shift_adds_one():
    dagger, phi = random_fields(4, 5, 3)
    tilted = W**0.8 * W.T**0.2 - np.diag(W.sum(axis=1))
    expected = np.einsum("...n,nm,...m", phi, tilted, dagger)
    chain = pp.MarkovChain(W)
    assert_allclose(dp.hamiltonian(chain, dagger, phi, s=0.2), expected, atol=1e-13)
    assert_allclose(dp.hamiltonian(chain, dagger - 1, phi, s=0.2, shifted=True), expected)
    assert not dp.hamiltonian(chain, 1.0, phi).any()
    shifted = dp.action(chain, dagger - 1, phi, 0.1, shifted=True, start=[2, 0, 1])
    assert_allclose(shifted, dp.action(chain, dagger, phi, 0.1, start=[2, 0, 1]))


def test_the_discretisation():
    dagger, phi = random_fields(4, 2)
    t = np.array([0.0, 0.2, 0.5, 1.1])
    expected = sum(
        dagger[k] @ (phi[k] - phi[k - 1])
        - (t[k] - t[k - 1])
        * dp.hamiltonian(NETWORK, dagger[k], phi[k - 1], s=0.3, t=(t[k] + t[k - 1]) / 2)
        for k in (1, 2, 3)
    )
    assert_allclose(dp.action(NETWORK, dagger, phi, t, s=0.3), expected, rtol=1e-13)


@pytest.mark.parametrize("name", MODELS)
def test_time_reversal_changes_the_action_by_a_boundary_term(name):
    model, species = MODELS[name]
    dagger, phi = random_fields(3, 30, species)
    t = np.cumsum(np.random.default_rng(1).uniform(0.01, 0.05, 30))
    boundary = (dagger * phi)[:, 0].sum(axis=1) - (dagger * phi)[:, -1].sum(axis=1)
    for s in (0.0, 0.3, -1.2):
        *backward, s_back = dp.reverse(model, dagger, phi, t, s=s)
        change = dp.action(*backward, s=s_back) - dp.action(model, dagger, phi, t, s=s)
        assert_allclose(change, boundary, rtol=0, atol=1e-10)
    assert np.abs(dp.action(*backward, s=s) - dp.action(*backward, s=s_back)).min() > 1


@pytest.mark.parametrize("poisson", [False, True])
def test_the_integral_over_the_fields_is_normalised_and_gives_factorial_moments(poisson):
    """One step of birth and death, integrated over both complex planes with φ† = φ*."""
    nodes, weights = np.polynomial.hermite.hermgauss(26)
    z = (nodes[:, None] + 1j * nodes).ravel()
    weight = np.outer(weights, weights).ravel() * np.exp(abs(z) ** 2) / np.pi
    phi = np.stack(np.broadcast_arrays(z[:, None], z), axis=-1)[..., None]
    network = pp.ReactionNetwork({"0 <-> X": (0.8, 1.5)})
    S = dp.action(network, phi.conj(), phi, 0.5, start=[2], poisson=poisson)
    moments = [weight @ np.exp(-S) @ (weight * z**k) for k in range(3)]
    survivors, born = 2 * 0.25, 0.4
    pairs = (survivors + born) ** 2 - (0 if poisson else 2 * 0.25**2)
    assert_allclose(moments, [1, survivors + born, pairs], atol=1e-9)


@pytest.mark.thorough
def test_the_tilted_path_integral_is_the_generating_function_of_the_paths():
    """At first order, from a Poisson start, e^(−S) at the saddle is ⟨e^(−s Σ ln κ/κ_−)⟩."""
    network = pp.ReactionNetwork({"0 <-> A": (3, 0.5), "A <-> B": (2, 1), "B <-> 0": (2, 0.4)})
    s, start, n_times = 0.2, np.array([2.0, 0.5]), 101

    def S(x):
        fields = x.reshape(2, n_times, 2)
        return dp.action(network, *fields, 0.5 / (n_times - 1), s=s, start=start, poisson=True)

    @jax.jit
    def at_saddle(zero):
        return S(-jnp.linalg.solve(jax.hessian(S)(zero), jax.grad(S)(zero)))

    run = {"key": jax.random.key(0), "duration": 0.5, "n_paths": 100_000}
    draw = lambda key: jax.random.poisson(key, start)
    labels = lambda n: jax.scipy.special.gammaln(n + 1.0).sum()
    sigma = pp.medium_entropy(network, draw, **run)
    sigma += pp.accumulate(network, draw, lambda x, y, t, dt: labels(y) - labels(x), **run)
    weights = np.exp(-s * sigma)
    error = weights.std() / len(weights) ** 0.5
    assert abs(weights.mean() - np.exp(-at_saddle(jnp.zeros(4 * n_times)))) < 4 * error < 0.005


def test_reactions_with_no_reverse():
    def H(k, s):
        network = pp.ReactionNetwork({"X -> 0": k})
        return dp.hamiltonian(network, [0.5], [3.0], s=s)

    assert_allclose([H(2.0, s) for s in (-0.5, 0.0, 0.5)], [np.inf, 3.0, -3.0])
    assert_allclose(jax.grad(H, (0, 1))(2.0, 0.0), [1.5, -np.inf])
    assert_allclose(jax.grad(H, (0, 1))(2.0, 0.5), [-1.5, 0])
    assert_allclose(jax.grad(H, (0, 1))(0.0, 0.0), [1.5, 0])


def test_missing_edges_leave_the_derivatives_in_s_finite():
    w = np.array([[0, 2.0, 0], [0.5, 0, 1.0], [0, 3.0, 0]])
    H = lambda s: dp.hamiltonian(pp.MarkovChain(w), 1.0, [1.0, 0.0, 0.0], s=s)
    assert_allclose(jax.jit(jax.grad(H))(0.0), -2 * np.log(4))
    assert_allclose(jax.jit(jax.hessian(H))(0.0), 2 * np.log(4) ** 2)


def test_the_precision_follows_the_fields():
    dagger, phi = random_fields(4, 2).astype(np.complex64)
    S = dp.action(NETWORK, dagger, phi, 0.1, s=0.3, start=[1, 2])
    assert S.dtype == np.complex64
    assert_allclose(S, dp.action(NETWORK, *random_fields(4, 2), 0.1, s=0.3, start=[1, 2]), 1e-5)


ONES = np.ones((3, 2))
FADING = pp.ReactionNetwork({"A -> B": lambda t: 1 - t})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dp.hamiltonian(pp.Diffusion(lambda x, t: x, 1.0), 1, 1), "got a Diffusion"),
        (lambda: dp.hamiltonian(NETWORK, 1, np.ones(3)), r"phi must have shape \(..., 2\)"),
        (lambda: dp.hamiltonian(NETWORK, ONES, ONES[:2]), "must broadcast"),
        (lambda: dp.hamiltonian(NETWORK, "1", ONES), "phi_dagger must be an array of numbers"),
        (lambda: dp.hamiltonian(NETWORK, 1, ONES, s=[0, 1]), "s must be one number"),
        (lambda: dp.hamiltonian(FADING, 1, ONES, t=[0, 1, 2]), "'A -> B' .* at t = 2"),
        (lambda: dp.hamiltonian(pp.MarkovChain(lambda t: -W), 1, 1), r"rates\[0, 1\] = -2"),
        (lambda: dp.action(NETWORK, 1, ONES[0], 0.1), "n_times"),
        (lambda: dp.action(NETWORK, 1, ONES, [0, 1]), "the 3 times"),
        (lambda: dp.action(NETWORK, 1, ONES, [0, 2, 1]), "must be finite and positive; got -1"),
        (lambda: dp.action(NETWORK, 1, ONES, 0.1, start=[1, 0.5]), "got 0.5 of Y"),
        (lambda: dp.action(NETWORK, 1, ONES, 0.1, poisson=True), "start must give the means"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_bad_input_under_a_trace_gives_nan():
    S = jax.jit(lambda t, start: dp.action(NETWORK, 1, ONES, t, start=start))
    assert np.isfinite(S(0.1, jnp.array([1.0, 2.0])))
    assert np.isnan(S(-0.1, jnp.array([1.0, 2.0])))
    assert np.isnan(S(0.1, jnp.array([1.0, 2.5])))
