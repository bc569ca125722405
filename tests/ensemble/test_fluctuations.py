"""The fluctuation theorems, which tie the paths that are drawn to the action that scores them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp

KEY = jax.random.key(21)


def average_of_exp(entropy):
    weights = np.exp(-np.asarray(entropy))
    return weights.mean(), weights.std() / np.sqrt(len(weights))


@pytest.mark.thorough
def test_the_integral_theorem_on_a_driven_chain():
    """It holds for any normalised density at the end, and the true one at the start."""
    W, p = np.array([[0, 2.0, 0.6], [0.7, 0, 1.1], [1.9, 0.8, 0]]), jnp.array([0.5, 0.3, 0.2])
    model = pp.MarkovChain(lambda t: W * jnp.array([[1 + t], [1.0], [1.0]]))
    start = lambda key: jax.random.choice(key, 3, p=p)
    path = pp.simulate(model, start, key=KEY, duration=0.6, n_paths=24_000)
    entropy = pp.log_ratio(model, path, log_density=lambda x, t: jnp.log(p[x[0]]))
    mean, stderr = average_of_exp(entropy)
    assert entropy.mean() > 0.3 and abs(mean - 1) < 4 * stderr < 0.06


@pytest.mark.figure
def test_the_integral_theorem_on_a_switching_diffusion():
    speeds, p = jnp.array([0.8, -0.3]), jnp.array([0.6, 0.4])
    model = pp.SwitchingDiffusion(lambda x, m, t: speeds[m], 1.0, [[0, 2.0], [0.7, 0]], period=3.0)
    start = lambda key: (
        3 * jax.random.uniform(key),
        jax.random.choice(jax.random.split(key)[0], 2, p=p),
    )
    path = pp.simulate(model, start, key=KEY, duration=0.6, dt=0.2, n_paths=100_000)
    entropy = pp.log_ratio(model, path, log_density=lambda x, m, t: jnp.log(p[m] / 3))
    mean, stderr = average_of_exp(entropy)
    assert entropy.mean() > 0.3 and abs(mean - 1) < 4 * stderr < 0.02


@pytest.mark.thorough
@pytest.mark.long_run
def test_the_integral_theorem_on_a_diffusion_holds_as_dt_shrinks():
    model = pp.Diffusion(lambda x, t: 0.5 + jnp.sin(x), 1.0, period=2 * np.pi)
    start = lambda key: 2 * np.pi * jax.random.uniform(key)

    def deviation(dt):
        options = {"key": KEY, "duration": 0.5, "dt": dt, "n_paths": 400_000, "method": "euler"}
        mean, stderr = average_of_exp(pp.medium_entropy(model, start, **options))
        return abs(mean - 1) / stderr

    assert deviation(0.5) > 8 and deviation(0.005) < 4


@pytest.mark.thorough
def test_crooks_relation_for_a_trap_that_stiffens():
    """P_F(W) = P_R(−W) exp(W − ΔF), tested on bins of the dissipated work W − ΔF = S_tot."""

    def dissipation(first, last, key):
        k = lambda t: first + (last - first) * t / 0.2
        model = pp.Diffusion(lambda x, t: -k(t) * x, 1.0)
        start = lambda key: jax.random.normal(key) / np.sqrt(first)
        path = pp.simulate(model, start, key=key, duration=0.2, dt=0.005, n_paths=100_000)
        boltzmann = lambda x, t: (jnp.log(k(t) / (2 * np.pi)) - k(t) * x[0] ** 2) / 2
        return np.asarray(pp.log_ratio(model, path, log_density=boltzmann))

    keys = jax.random.split(KEY)
    forward, backward = dissipation(1.0, 3.0, keys[0]), dissipation(3.0, 1.0, keys[1])
    edges = np.array([-0.45, -0.2, 0.1, 0.6, 1.5])
    weighted = np.histogram(forward, edges, weights=np.exp(-forward))[0]
    variance = np.histogram(forward, edges, weights=np.exp(-2 * forward))[0]
    counts = np.histogram(-backward, edges)[0]
    assert weighted == pytest.approx(counts, rel=0.08)
    assert np.all(np.abs(weighted - counts) < 4 * np.sqrt(variance + counts))
