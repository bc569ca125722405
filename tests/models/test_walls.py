"""Reflecting walls, and noise that vanishes at an edge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from contract import gauss_legendre

KEY = jax.random.key(0)
PRESSED = pp.Diffusion(lambda x, t: 1.5, 1.0, walls=(0, 1))
PRESSED_MEAN = 1 / (1 - np.exp(-1.5)) - 1 / 1.5
SWIRL = pp.Diffusion(
    lambda x, t: jnp.array([1 - 2 * x[1], 2 * x[0] - 0.5]), [[0.6, 0.25], [0.25, 0.4]], walls=(0, 1)
)


def feller(**options):
    return pp.Diffusion(lambda x, t: 1.2 * (1 - x), lambda x, t: x / 2, convention="ito", **options)


def moments(model, x0, **run):
    """The time averages of x and x², and their standard errors."""
    powers = lambda x, y, t, dt: jnp.array([x[0], x[0] ** 2]) * dt / run["duration"]
    each = pp.accumulate(model, x0, powers, key=KEY, **run)
    return each.mean(axis=0), each.std(axis=0) / len(each) ** 0.5


def step_actions(force, start, ends, dt, scheme):
    """For at most 201 steps in the unit box. They are padded, so that all calls share a program."""
    model = pp.Diffusion(jax.tree_util.Partial(lambda f, x, t: f, force), 1.0, walls=(0, 1))
    padded_ends, dt = np.resize(ends, 201), np.resize(dt, 201)
    x = np.stack([np.full(201, start), padded_ends], axis=1)[..., None]
    action = pp.action(model, pp.Path(x, np.outer(dt, [0, 1])), scheme=scheme)
    return np.asarray(action)[: np.size(ends)]


@pytest.mark.parametrize("scheme", ["ito", "midpoint"])
@pytest.mark.parametrize("start", [0.0, 0.1, 0.93])
def test_one_step_is_normalised_between_the_walls(scheme, start):
    ends, weights = gauss_legendre(0, 1, 200)
    *inside, outside = step_actions(1.5, start, [*ends, 1.01], 0.01, scheme)
    np.testing.assert_allclose(weights @ np.exp(-np.array(inside)), 1, atol=1e-9)
    assert outside == np.inf


@pytest.mark.parametrize("scheme", ["ito", "midpoint"])
def test_a_long_step_in_a_box_has_the_density_of_the_cosine_series(scheme):
    t, x = np.mgrid[0.05:2:20j, 0:1:5j].reshape(2, -1)
    k = np.pi * np.arange(1, 30)[:, None]
    series = 1 + 2 * (np.cos(0.1 * k) * np.cos(k * x) * np.exp(-(k**2) * t)).sum(axis=0)
    np.testing.assert_allclose(np.exp(-step_actions(0.0, 0.1, x, t, scheme)), series, rtol=1e-5)


@pytest.mark.figure
@pytest.mark.long_run
def test_the_bias_of_entropy_produced_on_the_walls_is_measured_in_the_root_of_dt():
    """Extrapolated in dt, it would leave 2.14 of the 2.316."""
    drift = lambda x, m, t: 1 - 2.0 * m
    model = pp.SwitchingDiffusion(drift, 0.3, [[0, 1], [1, 0]], mode_parity=[1, 0], walls=(0, 1))
    run = {"key": KEY, "duration": 4, "burn_in": 2, "dt": 0.02, "n_paths": 8000, "bias_paths": 8000}
    with pytest.warns(pp.AccuracyWarning, match="time-step bias"):
        rate = pp.entropy_production(model, (0.5, 0), **run)
    miss = rate.value - rate.bias - pp.exact.entropy_production(model)
    assert abs(miss) < 4 * np.hypot(rate.stderr, rate.bias_stderr) < 0.17


@pytest.mark.thorough
def test_paths_that_a_wall_has_caught_have_no_gradient():
    def moved(a):
        model = pp.Diffusion(lambda x, t: a - x, lambda x, t: x / 2, convention="ito", walls=(0, 9))
        run = {"key": KEY, "duration": 1, "dt": 0.02, "n_paths": 50}
        return pp.accumulate(model, 0.1, lambda x, y, t, dt: y - x, **run).mean()

    with pytest.warns(pp.AccuracyWarning, match="caught by a wall"):
        assert np.isnan(jax.grad(moved)(0.1))


def test_a_point_on_a_wall_is_on_the_grid():
    steady = pp.exact.stationary(pp.Diffusion(lambda x, t: 0.0, 1.0, walls=(0.2, 0.9)))
    np.testing.assert_allclose(steady.log_density(0.9), -np.log(0.7))


@pytest.mark.thorough
def test_correlated_noise_and_odd_modes_stay_within_the_walls_and_reverse_exactly():
    swimmer = pp.SwitchingDiffusion(
        lambda x, m, t: 1 - 2.0 * m - x, 0.3, [[0, 1], [2, 0]], mode_parity=[1, 0], walls=(0, 1)
    )
    run = {"key": KEY, "duration": 1, "dt": 0.02, "n_paths": 50}
    for model, x0 in [(SWIRL, [0.0, 1.0]), (swimmer, (0.5, 0))]:
        paths = pp.simulate(model, x0, **run)
        assert 0 <= np.min(paths.x) < 0.001 and 0.999 < np.max(paths.x) <= 1
        entropy = pp.log_ratio(model, paths)
        np.testing.assert_allclose(pp.medium_entropy(model, x0, **run), entropy, atol=1e-9)
    # With odd modes the terms of the walls do not cancel.
    difference = pp.action(*pp.reverse(swimmer, paths)) - pp.action(swimmer, paths)
    np.testing.assert_allclose(entropy, difference, atol=1e-9)


@pytest.mark.thorough
def test_a_force_against_a_wall_is_an_equilibrium():
    steady, x = pp.exact.stationary(PRESSED), np.array([0.0, 0.4, 1.0])
    boltzmann = 1.5 * x + np.log(1.5 / np.expm1(1.5))
    np.testing.assert_allclose(jax.vmap(steady.log_density)(x), boltzmann, atol=1e-6)
    assert abs(pp.exact.entropy_production(PRESSED)) < 1e-12
    rate = pp.entropy_production(PRESSED, 0, key=KEY, duration=10, burn_in=1, dt=0.01, n_paths=999)
    assert abs(rate.value) < 4 * rate.stderr < 0.01


@pytest.mark.long_run
@pytest.mark.thorough
def test_the_error_of_the_time_step_is_of_first_order():
    steps = np.array([0.04, 0.02, 0.01])
    run = {"duration": 40, "burn_in": 1, "n_paths": 8000}
    means, errors = np.transpose([moments(PRESSED, 0.5, dt=dt, **run) for dt in steps])[0]
    assert (errors < 0.03 * abs(means - PRESSED_MEAN)).all()
    assert 0.85 < np.polyfit(np.log(steps), np.log(abs(means - PRESSED_MEAN)), 1)[0] < 1.15


@pytest.mark.thorough
@pytest.mark.long_run
def test_correlated_noise_is_reflected_so_that_no_probability_crosses():
    exact = pp.exact.entropy_production(SWIRL, rtol=2e-3)
    run = {"key": KEY, "duration": 5, "burn_in": 1, "dt": 0.001, "n_paths": 2000, "bias_paths": 0}
    rate = pp.entropy_production(SWIRL, [0.5, 0.5], **run)
    assert abs(rate.value - exact) < 4 * rate.stderr < 0.1 * exact


@pytest.mark.thorough
def test_controls_count_the_push_of_the_walls():
    shear = lambda x, t: jnp.array([2 * x[1], 1.0])
    channel = pp.Diffusion(shear, 0.5, period=[1, None], walls=([None, 0], [None, 1]))
    run = {"key": KEY, "duration": 3, "burn_in": 2, "dt": 0.001, "n_paths": 400, "bias_paths": 0}
    rate = pp.entropy_production(channel, [0, 0.5], controls="auto", **run)
    exact = 8 * (np.e**2 - 1) / 4 / ((np.e**2 - 1) / 2)  # ⟨(2y)²⟩/D, with P ∝ exp 2y
    np.testing.assert_allclose(pp.exact.entropy_production(channel), exact, rtol=1e-5)
    assert abs(rate.value - exact) < 4 * rate.stderr < 0.01 * exact


@pytest.mark.thorough
def test_noise_that_vanishes_at_an_edge_needs_a_wall_there():
    run = {"duration": 20, "burn_in": 6, "dt": 0.01, "n_paths": 1000}
    with pytest.raises(ValueError, match="walls="):
        moments(feller(), 1.0, **run)
    model = feller(walls=(0, np.inf))
    means, errors = moments(model, 1.0, **run)
    assert (abs(means - np.array([1, 17 / 12])) < 4 * errors).all() and errors.max() < 0.02
    steady = pp.exact.stationary(model, bounds=(0, 12))
    np.testing.assert_allclose([steady.mean[0], steady.covariance[0, 0]], [1, 5 / 12], rtol=1e-4)
    with pytest.warns(pp.AccuracyWarning, match="time-step bias"):
        rate = pp.entropy_production(model, 1.0, key=KEY, **run)
    assert abs(rate.value - rate.bias) < 4 * np.hypot(rate.stderr, rate.bias_stderr) < 0.02


@pytest.mark.parametrize(("up", "down", "edge"), [(0.8, 1.5, 0), (0.05, 0.2, 1e-9), (0, 0, 0)])
@pytest.mark.long_run
@pytest.mark.thorough
def test_wright_fisher_keeps_its_mean_however_weak_the_mutations(up, down, edge):
    """The drift is linear, so the mean relaxes exactly. A mirror at 0 would pass for mutations."""
    rates, D = np.array([up, up + down], float), lambda x, t: x * (1 - x) / 2
    drift = jax.tree_util.Partial(lambda rates, x, t: rates[0] - rates[1] * x, rates)
    model = pp.Diffusion(drift, D, convention="ito", walls=(edge, 1 - edge))
    moved = pp.accumulate(
        model, 0.1, lambda x, y, t, dt: y - x, key=KEY, duration=3, dt=0.004, n_paths=10_000
    )
    exact = (up - 0.1 * (up + down)) * (-np.expm1(-3 * (up + down)) / (up + down) if up else 3)
    assert abs(moved.mean() - exact) < 4 * moved.std() / 100 < 0.015


@pytest.mark.thorough
def test_the_gradient_follows_a_force_and_a_wall():
    def mean(p, key):
        model = pp.Diffusion(lambda x, t: p[0], 1.0, walls=(0, p[1]))
        run = {"key": key, "duration": 1, "burn_in": 0.6, "dt": 0.002, "n_paths": 500}
        return pp.accumulate(model, 0.5, lambda x, y, t, dt: x[0] * dt, **run).mean()

    p, slope = jnp.array([1.5, 1.0]), jax.jit(jax.grad(mean))
    slopes = np.array([slope(p, key) for key in jax.random.split(KEY, 12)])
    exact = jax.grad(lambda p: p[1] / (1 - jnp.exp(-p[0] * p[1])) - 1 / p[0])(p)
    error = slopes.std(axis=0, ddof=1) / 12**0.5
    assert (abs(slopes.mean(axis=0) - exact) < 4 * error).all() and (error < 0.03 * exact).all()


@pytest.mark.figure
def test_a_fit_knows_of_the_walls():
    path = pp.simulate(PRESSED, 0.5, key=KEY, duration=400, dt=0.01, method="euler")
    model = lambda p: pp.Diffusion(lambda x, t: p[0], p[1], walls=(0, 1))
    fit = pp.optimize.fit(model, np.array([0.0, 0.5]), path)
    assert (abs(fit.params - np.array([1.5, 1])) < 4 * fit.stderr).all() and fit.stderr.max() < 0.1


def inertial(**options):
    return pp.Diffusion(lambda z, t: jnp.array([z[1], -z[1]]), [0, 1], parity=[1, -1], **options)


@pytest.mark.parametrize(
    ("model", "x0", "message"),
    [
        (lambda: PRESSED, 1.2, "x0 must lie within the walls"),
        (lambda: PRESSED, lambda key: -0.1, "x0 must lie within the walls"),
        (lambda: feller(walls=(1, 0)), 0.5, "low < high"),
        (lambda: feller(walls=0.0), 0.5, "pair"),
        (lambda: feller(walls=(0, 1), period=2), 0.5, "has a period"),
        (lambda: inertial(walls=([0, None], None)), [1, 0], "no noise"),
        (lambda: inertial(walls=([None, 0], None)), [1, 0], "odd coordinate"),
        (
            lambda: pp.Diffusion(lambda x, t: 0.01, lambda x, t: x, convention="ito", walls=(0, 9)),
            0.01,
            "a wall has caught",
        ),
    ],
)
def test_bad_input(model, x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pp.medium_entropy(model(), x0, key=KEY, duration=1, dt=0.1, n_paths=20)
