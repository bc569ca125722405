"""Markov chains in discrete time, through every verb."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import pathep as pp

KEY = jax.random.key(0)
CYCLE = pp.DiscreteChain([[0.3, 0.6, 0.1], [0.1, 0.3, 0.6], [0.6, 0.1, 0.3]])
P = np.array([[0.2, 0.7, 0.1], [0.15, 0.35, 0.5], [0.55, 0.05, 0.4]])
Q = np.array([[0.6, 0.1, 0.3], [0.45, 0.3, 0.25], [0.2, 0.7, 0.1]])
UNEVEN = pp.DiscreteChain(P)
same = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12)


def protocol(t):
    return (P + t * Q) / (1 + t)


DRIVEN = pp.DiscreteChain(protocol)


def every_path(n_steps, dt=1):
    """All that start in state 0."""
    states = [(0, *rest) for rest in itertools.product(range(3), repeat=n_steps)]
    return pp.Path(np.array(states)[..., None], dt)


@pytest.mark.parametrize("model", [UNEVEN, DRIVEN])
@pytest.mark.thorough
def test_thinned_frames_are_normalised_and_their_log_ratio_is_the_difference(model):
    paths = every_path(3, dt=3)
    action = pp.action(model, paths)
    same(np.exp(-action).sum(), 1)
    same(pp.log_ratio(model, paths), pp.action(*pp.reverse(model, paths)) - action)


def test_a_step_reads_the_protocol_at_its_start_and_thinned_frames_its_product():
    same(pp.action(DRIVEN, pp.Path([0, 1], [2, 3])), -np.log(protocol(2)[0, 1]))
    same(pp.action(DRIVEN, pp.Path([0, 1], [1, 3])), -np.log((protocol(1) @ protocol(2))[0, 1]))
    table = pp.DiscreteChain(lambda t: jnp.stack([P, Q])[t % 2])
    same(pp.action(table, pp.Path([0, 1, 2], 1)), -np.log(P[0, 1] * Q[1, 2]))
    same(pp.action(UNEVEN, pp.Path([0, 1], 11)), -np.log(np.linalg.matrix_power(P, 11)[0, 1]))


def test_the_cycle_produces_half_of_ln_6_a_step():
    same(pp.exact.entropy_production(CYCLE), np.log(6) / 2)
    rate = pp.entropy_production(CYCLE, 0, key=KEY, duration=200, n_paths=2000)
    assert abs(rate.value - np.log(6) / 2) < 4 * rate.stderr < 0.01 and rate.bias == 0


def test_stored_paths_follow_the_protocol():
    run = {"key": KEY, "duration": 5, "burn_in": 2, "n_paths": 20_000}
    paths = pp.simulate(DRIVEN, 0, **run)
    assert paths.t.tolist() == [2, 3, 4, 5, 6, 7]
    same(pp.simulate(DRIVEN, 0, dt=5, **run).x, paths.x[:, ::5])
    p = np.linalg.multi_dot([protocol(t) for t in range(7)])[0]
    seen = np.bincount(paths.x[:, -1, 0]) / 20_000
    assert (abs(seen - p) < 4 * np.sqrt(p * (1 - p) / 20_000)).all()


@pytest.mark.parametrize("model", [UNEVEN, DRIVEN])
@pytest.mark.thorough
def test_exact_rates_in_time_are_the_means_over_every_path(model):
    paths = every_path(4)
    weights = np.exp(-pp.action(model, paths))
    ln_p = pp.exact.log_density(model, x0=0)
    medium = weights @ pp.log_ratio(model, paths, resolve="time")
    total = weights @ pp.log_ratio(model, paths, log_density=ln_p, resolve="time")
    same(pp.exact.entropy_flow(model, x0=0, t=[0, 1, 2, 3]), -medium)
    same(pp.exact.entropy_production(model, x0=0, t=[0, 1, 2, 3]), total)


def test_large_deviations_are_those_of_the_tilted_matrix():
    s = np.array([-0.7, 0.2, 0.5, 1.4])
    roots = [np.linalg.eigvals(P ** (1 - s) * P.T**s).real.max() for s in s]
    same(pp.exact.scgf(UNEVEN, s), np.log(roots))
    rate = float(pp.exact.entropy_production(UNEVEN))
    at = pp.exact.rate_function(UNEVEN, [rate, 0.3, -0.3, 0.0, 5.0])
    same([at[0], at[2] - at[1], at[3]], [0, 0.3, -np.log(roots[2])])
    assert at[4] == np.inf  # No cycle gives so much a step.


def test_controls_leave_no_noise():
    run = {"key": KEY, "duration": 30, "burn_in": 30, "n_paths": 200}
    rate = pp.entropy_production(UNEVEN, 0, controls="auto", **run)
    np.testing.assert_allclose(rate.value, pp.exact.entropy_production(UNEVEN), rtol=1e-9)


@pytest.mark.figure
def test_the_gradient_of_an_ensemble_is_that_of_the_exact_mean():
    model = lambda a: pp.DiscreteChain(a * P + (1 - a) * Q)
    exact = jax.grad(lambda a: -pp.exact.entropy_flow(model(a), x0=0, t=[0, 1, 2]).sum())(0.8)
    mean = lambda a, key: pp.medium_entropy(model(a), 0, key=key, duration=3, n_paths=4000).mean()
    slope = jax.jit(jax.grad(mean))
    slopes = np.array([slope(0.8, key) for key in jax.random.split(KEY, 20)])
    assert abs(slopes.mean() - exact) < 4 * slopes.std(ddof=1) / 20**0.5 < 0.02 * exact


@pytest.mark.thorough
def test_a_fit_gives_the_frequencies_of_the_steps():
    path = pp.simulate(pp.DiscreteChain([[0.8, 0.2], [0.35, 0.65]]), 0, key=KEY, duration=2000)
    flips = lambda p: pp.DiscreteChain(jnp.array([[1 - p[0], p[0]], [p[1], 1 - p[1]]]))
    fit, x = pp.optimize.fit(flips, np.array([0.5, 0.5]), path), np.asarray(path.x[:, 0])
    visits = np.bincount(x[:-1])
    p = np.bincount(x[:-1], np.diff(x) != 0) / visits
    np.testing.assert_allclose([fit.params, fit.stderr], [p, np.sqrt(p * (1 - p) / visits)], 1e-4)


def test_a_path_and_an_exact_rate_are_drawn_as_steps():
    ax = pp.plot.paths(pp.Path([0, 2, 1], 1), model=CYCLE, ax=Figure().add_subplot())
    assert ax.get_ylabel() == "state" and ax.lines[0].get_ydata().tolist() == [0, 0, 2, 2, 1]
    exact = lambda t: pp.exact.entropy_production(UNEVEN, x0=0, t=t)
    bins = pp.Estimate(np.ones(2), np.ones(2), t=[1, 2, 3])
    ax = pp.plot.entropy_production(bins, exact=exact, ax=Figure().add_subplot())
    same(np.unique(ax.lines[1].get_ydata()), np.sort(exact([1, 2])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.MarkovChain(P), "pp.DiscreteChain"),
        (lambda: pp.DiscreteChain(P.T), "transpose"),
        (lambda: pp.DiscreteChain([[-1, 1], [2, -2]]), "pp.MarkovChain"),
        (lambda: pp.DiscreteChain([[1.5, -0.5], [0, 1]]), r"probabilities\[0, 1\] = -0.5"),
        (lambda: pp.action(CYCLE, pp.Path([0, 1], 0.1)), "unit time"),
        (lambda: pp.action(CYCLE, pp.JumpPath([0, 1], [0, 1, 2])), "pp.Path"),
        (lambda: pp.simulate(CYCLE, 0, key=KEY, duration=2.5), "duration must be a whole"),
        (lambda: pp.simulate(CYCLE, 0, key=KEY, duration=2, dt=0.5), "unit time"),
        (lambda: pp.exact.entropy_production(CYCLE, x0=0, t=0.5), "t must be a whole"),
        (
            lambda: pp.simulate(pp.DiscreteChain(lambda t: P + (t > 1)), 0, key=KEY, duration=4),
            "t = 2",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
