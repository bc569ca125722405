"""Chains with several channels between the same states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp

KEY = jax.random.key(0)
LEADS = np.array([[[0, 0.8], [0.2, 0]], [[0, 0.1], [0.9, 0]]])
LEVEL = pp.MarkovChain(LEADS)
W = np.random.default_rng(0).uniform(0.2, 2, (2, 3, 3)) * (1 - np.eye(3))
same = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12)


def test_a_level_between_two_leads_produces_what_the_merged_chain_hides():
    same(pp.exact.entropy_production(LEVEL), 0.35 * np.log(36))
    same(pp.exact.entropy_production(pp.MarkovChain(LEADS.sum(axis=0))), 0)
    rate = pp.entropy_production(LEVEL, 0, key=KEY, duration=100, burn_in=5, n_paths=2000)
    assert abs(rate.value - 0.35 * np.log(36)) < 4 * rate.stderr < 0.02


def test_a_jump_is_reversed_through_its_own_channel():
    path = pp.JumpPath([0, 1, 0], [0.0, 1.0, 3.0, 3.5], channel=[0, 1])
    same(pp.action(LEVEL, path), 0.9 * 1.5 + 1.1 * 2 - np.log(0.8 * 0.9))
    shares = np.zeros((2, 2, 2))
    shares[0, 0, 1], shares[1, 1, 0] = np.log(4), np.log(9)
    same(pp.log_ratio(LEVEL, path, resolve="channel"), shares)
    assert pp.reverse(LEVEL, path)[1].channel.tolist() == [1, 0]


def test_frames_alone_follow_the_merged_chain():
    path = pp.Path([0, 2, 2, 1], 0.4)
    same(pp.action(pp.MarkovChain(W), path), pp.action(pp.MarkovChain(W.sum(axis=0)), path))


def test_the_exact_solver_and_the_field_theory_agree_with_the_same_jumps_as_a_process():
    steps = [(c, n, m) for c, n, m in np.ndindex(W.shape) if n != m]
    process = pp.JumpProcess(
        [m - n for _, n, m in steps],
        lambda x, t: jnp.array([W[c, n, m] * (x[0] == n) for c, n, m in steps]),
        reverse=[steps.index((c, m, n)) for c, n, m in steps],
    )
    chain, start = pp.MarkovChain(W), {"x0": 0, "t": [0.3, np.inf]}
    rates = pp.exact.entropy_production(chain, **start)
    same(rates, pp.exact.entropy_production(process, **start))
    same(pp.exact.scgf(chain, 0.3), pp.exact.scgf(process, 0.3))
    same(pp.doi_peliti.macroscopic_entropy_production(chain, pp.exact.stationary(chain)), rates[1])


@pytest.mark.figure
def test_a_fit_and_a_gradient_tell_the_channels_apart():
    model = lambda k: pp.MarkovChain(LEADS * k[:, None, None])
    path = pp.simulate(model(np.array([1.0, 3.0])), 0, key=KEY, duration=300)
    exposure = LEADS.sum(axis=2) @ np.bincount(path.x[:, 0], np.diff(path.t))
    fit = pp.optimize.fit(model, np.ones(2), path)
    np.testing.assert_allclose(fit.params, np.bincount(path.channel) / exposure, rtol=1e-4)

    run = {"duration": 4, "burn_in": 4, "n_paths": 2000}
    slope = jax.jit(
        jax.grad(lambda k, key: pp.entropy_production(model(k), 0, key=key, **run).value)
    )
    slopes = np.array([slope(np.ones(2), key) for key in jax.random.split(KEY, 20)])
    exact = jax.jit(jax.grad(lambda k: pp.exact.entropy_production(model(k))))(np.ones(2))
    error = slopes.std(axis=0, ddof=1) / 20**0.5
    assert (abs(slopes.mean(axis=0) - exact) < 4 * error).all() and (error < 0.02 * exact).all()


@pytest.mark.parametrize(("channel", "message"), [(None, "channel="), ([2], "below the number")])
def test_a_path_must_say_which_channel_made_each_jump(channel, message):
    with pytest.raises(ValueError, match=message):
        pp.log_ratio(LEVEL, pp.JumpPath([0, 1], [0, 1, 2], channel=channel))
