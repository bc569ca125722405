"""The total entropy, resolved by channel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp

KEY = jax.random.key(0)
LEADS = np.array([[[0, 0.8], [0.2, 0]], [[0, 0.1], [0.9, 0]]])
same = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12)


def filling(x, t):
    """ln P of the level between the leads, which starts empty."""
    full = 0.45 * -jnp.expm1(-2 * t)
    return jnp.log(jnp.where(x[0] == 1, full, 1 - full))


def test_a_channel_gets_the_fall_of_ln_p_in_its_jumps_and_the_holds_are_shared():
    path = pp.JumpPath([0, 1, 0], [0.0, 1.0, 3.0, 3.5], channel=[0, 1])
    fall = lambda t: filling([0], t) - filling([1], t)
    jumps = np.log(4) + fall(1.0), np.log(9) - fall(3.0)
    held = pp.log_ratio(pp.MarkovChain(LEADS), path, log_density=filling) - sum(jumps)
    expected = float(held) / 4 * np.stack([np.eye(2)] * 2)
    expected[0, 0, 1], expected[1, 1, 0] = jumps
    same(
        pp.log_ratio(pp.MarkovChain(LEADS), path, log_density=filling, resolve="channel"), expected
    )

    rates = lambda n, t: jnp.array([0.8 * (1 - n[0]), 0.2 * n[0], 0.1 * (1 - n[0]), 0.9 * n[0]])
    process = pp.JumpProcess([1, -1, 1, -1], rates, reverse=[1, 0, 3, 2])
    path = pp.JumpPath([0, 1, 0], [0.0, 1.0, 3.0, 3.5], channel=[0, 3])
    shares = pp.log_ratio(process, path, log_density=filling, resolve="channel")
    same(shares, held / 4 + np.array([jumps[0], 0, 0, jumps[1]]))


def test_a_discrete_step_is_one_jump_and_a_masked_frame_is_none():
    p = np.array([[0, 1], [0.25, 0.75]])  # The start is left at once, so ln P(0, t = 1) is −inf.
    P = np.stack([np.linalg.matrix_power(p, k)[0] for k in range(7)])
    ln_p = lambda x, t: jnp.log(jnp.asarray(P)[t.astype(int), x[0]])
    path = pp.Path([0, 1, 1, 0, np.nan, 1, 1], 1.0, mask=np.arange(7) != 4)
    shares = pp.log_ratio(pp.DiscreteChain(p), path, log_density=ln_p, resolve="channel")
    stays = np.log(P[1, 1] / P[2, 1] * P[5, 1] / P[6, 1])
    same(shares, [[0, np.log(4)], [np.log(P[2, 1] / P[3, 0] / 4), stays]])


def test_a_jump_with_no_reverse_stays_infinite():
    decay = pp.MarkovChain([[0, 1.0], [0, 0]])
    ln_p = lambda x, t: jnp.log(jnp.where(x[0] == 0, 1 - t, t))
    path = pp.JumpPath([0, 1], [0.0, 0.5, 0.75])
    shares = pp.log_ratio(decay, path, log_density=ln_p, resolve="channel")
    same(shares, [[np.log(4 / 3) / 2, np.inf], [0, np.log(4 / 3) / 2]])
    with pytest.raises(ValueError, match="log_density must be a number"):
        pp.log_ratio(decay, path, log_density=lambda x, t: ln_p(x, t + 0.6), resolve="channel")


def two_bits():
    """State 2x + y. The first channel flips x, and the second flips y, more often towards x."""
    rates = np.zeros((2, 4, 4))
    for n in range(4):
        rates[0, n, n ^ 2], rates[1, n, n ^ 1] = 1, 3 * np.exp(0.5 if n in (1, 2) else -0.5)
    return pp.MarkovChain(rates)


@pytest.mark.thorough
def test_the_learning_rate_of_two_bits():
    model, run = two_bits(), {"key": KEY, "duration": 100, "burn_in": 4, "n_paths": 2000}
    steady = pp.exact.stationary(model)
    medium = pp.entropy_production(model, 0, resolve="channel", **run)
    ln_p = lambda x, t: jnp.log(steady)[x[0]]
    total = pp.entropy_production(model, 0, resolve="channel", log_density=ln_p, **run)
    learning = (medium.value - total.value)[1].sum()
    # The error of a sum is at most the sum of the errors.
    assert abs(learning - 0.2661384152) < (medium.stderr + total.stderr)[1].sum() < 0.02
    exact = pp.exact.entropy_production(model, resolve="channel")
    assert (abs(total.value - exact) <= 4 * total.stderr).all()


@pytest.mark.thorough
@pytest.mark.parametrize("n", [2, 6], ids=["dense", "one hot"])
def test_streamed_shares_are_those_of_stored_paths_and_sum_to_the_total(n):
    w = np.random.default_rng(0).uniform(0.2, 2, (n, n)) * (1 - np.eye(n))
    model, ln_p = pp.MarkovChain(w), lambda x, t: jnp.sin(t * (1 + x[0]))
    run = {"key": KEY, "duration": 2, "burn_in": 0.5, "n_paths": 50}
    paths = pp.simulate(model, 0, **run)
    stored = pp.log_ratio(model, paths, log_density=ln_p, resolve="channel")
    same(stored.sum(axis=(1, 2)), pp.log_ratio(model, paths, log_density=ln_p))
    rate = pp.entropy_production(model, 0, log_density=ln_p, resolve="channel", bins=2, **run)
    same(rate.value.sum(axis=0), stored.mean(axis=0))
