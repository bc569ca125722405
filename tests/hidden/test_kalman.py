"""Diffusions of which only some coordinates are seen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov

import pathep as pp
from contract import gauss_legendre

KEY = jax.random.key(3)
thorough, long_run = pytest.mark.thorough, pytest.mark.long_run

SPRINGS, HOT = np.array([[-2.0, 1, 0], [1, -2, 1], [0, 1, -2]]), np.array([1.0, 1, 10])
FRAMES = pp.Path([(0.3, -0.2), (0.5, 0.4), (-0.1, 0.9), (0, 0.2)], 0.2)
SKEW = np.array([[-1.3, 0.8, 0.5], [-0.6, -0.9, 1.1], [0.2, -1.4, -0.7]])
PUSH = np.array([0.7, -0.4, 1.1])
CORRELATED = np.array([[0.9, 0.3, -0.2], [0.3, 0.6, 0.1], [-0.2, 0.1, 1.4]])
TIMES = np.array([0, 0.01, 0.4, 0.5, 3.5, 3.6, 3.9, 4.7])


def linear(A=SKEW, D=CORRELATED, b=None, **options):
    b = np.zeros(len(A)) if b is None else b
    return pp.Diffusion(
        Partial(lambda A, b, z, t: A @ z + b, jnp.asarray(A, float), b), D, **options
    )


def swimmer(k=0.0, g=1.0, D=(0.1, 2.0)):
    """An active Ornstein–Uhlenbeck particle in the potential k x²/2 + g x⁴/4."""
    drift = lambda k, g, z, t: jnp.array([z[1] - k * z[0] - g * z[0] ** 3, -z[1] / 2])
    return pp.Diffusion(Partial(drift, k, g), jnp.asarray(D))


def massive(friction):
    """An inertial particle in an anharmonic well, at the temperature 1."""
    drift = lambda gamma, z, t: jnp.array([z[1], -z[0] - z[0] ** 3 - gamma * z[1]])
    return pp.Diffusion(Partial(drift, friction), np.array([0, friction]), parity=[1, -1])


def record(n_seen, n_frames=8):
    return np.random.default_rng(0).normal(size=(n_frames, n_seen))


def constant_step(A, b, D):
    def step(t, dt):
        n, C = len(A), solve_continuous_lyapunov(A, -2 * D)
        flow = expm(np.block([[A, b[:, None]], [np.zeros(n + 1)]]) * dt)
        return flow[:n, :n], flow[:n, n], C - flow[:n, :n] @ C @ flow[:n, :n].T

    return step, -np.linalg.solve(A, b), solve_continuous_lyapunov(A, -2 * D)


def dense(step, mean, C, seen, noise, y, t):
    """Return the action, and the posterior, from the joint Gaussian of all the frames."""
    n, means, joint = len(mean), [mean], C
    for start, dt in zip(t, np.diff(t), strict=False):
        flow, c, Q = step(start, dt)
        means.append(flow @ means[-1] + c)
        row = flow @ joint[-n:]
        joint = np.block([[joint, row.T], [row, row[:, -n:] @ flow.T + Q]])
    rows, mean = (n * np.arange(len(t))[:, None] + seen).ravel(), np.concatenate(means)
    S = joint[np.ix_(rows, rows)] + np.diag(np.broadcast_to(noise, y.shape).ravel() ** 2)
    miss, k = y.ravel() - mean[rows], len(seen)
    cost = lambda S, r: (r @ np.linalg.solve(S, r) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
    gain = np.linalg.solve(S, joint[rows]).T
    blocks = (joint - gain @ joint[rows]).reshape(len(t), n, len(t), n)
    action = cost(S, miss) - cost(S[:k, :k], miss[:k])
    return action, (mean + gain @ miss).reshape(-1, n), np.einsum("iaib->iab", blocks)


def rate(model, n, **options):
    return pp.entropy_production(model, np.zeros(n), key=KEY, burn_in=10, **options)


# Linear models


def test_three_beads_have_the_reference_actions():
    beads = pp.Observed(linear(SPRINGS, HOT), [0, 1], noise=0.1)
    assert pp.action(beads, FRAMES) == pytest.approx(4.030880505, abs=1e-9)
    assert pp.action(*pp.reverse(beads, FRAMES)) == pytest.approx(4.079911742, abs=1e-9)


@thorough
@pytest.mark.parametrize(("seen", "noise"), [([2, 0], [0.3, 0]), ([1], None)])
def test_the_action_and_the_posterior_are_those_of_a_dense_gaussian(seen, noise):
    model, y = pp.Observed(linear(b=PUSH), seen, noise=noise), record(len(seen))
    y[3] = np.nan
    path, known = pp.Path(y, TIMES, mask=np.arange(8) != 3), constant_step(SKEW, PUSH, CORRELATED)
    parts = [dense(*known, seen, noise or 0, y[i], TIMES[i]) for i in (slice(3), slice(4, 8))]
    assert_allclose(pp.action(model, path), parts[0][0] + parts[1][0], rtol=1e-10)
    found = model.posterior(path)
    rows = list(found.coordinates)
    assert rows == ([0, 1, 2] if noise else [0, 2]) and np.isnan(found.mean[3]).all()
    mean, C = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
    assert_allclose(found.mean[path.mask], mean[:, rows], atol=1e-10)
    assert_allclose(found.covariance[path.mask], C[:, rows][:, :, rows], atol=1e-10)


@thorough
def test_thirty_hidden_coordinates_with_little_noise_match_a_dense_gaussian():
    A = np.eye(31, k=1) + 0.6 * np.eye(31, k=-1) - 2 * np.eye(31)
    D, y = np.diag(np.isin(np.arange(31), [3, 20]) * 1.0), record(1)
    model, known = pp.Observed(linear(A, np.diag(D)), [2]), constant_step(A, np.zeros(31), D)
    t = 0.3 * np.arange(8)
    actions = [dense(*known, [2], 0, frames, t)[0] for frames in (y, y[::-1])]
    assert_allclose(pp.action(model, pp.Path(y, 0.3)), actions[0], rtol=1e-9)
    assert_allclose(pp.log_ratio(model, pp.Path(y, 0.3)), actions[1] - actions[0], atol=1e-8)


@thorough
def test_a_magnetic_field_reverses_with_the_hidden_velocities():
    """A state is (x, v) in each of two rows. One position and the other's velocity are seen."""
    A = lambda B: np.array([[0, 1, 0, 0], [-1, -0.5, 0.3, B], [0, 0, 0, 1], [0.3, -B, -2, -0.8]])
    drift = lambda B: lambda z, t: (A(B) @ z.ravel() + np.array([0, 1, 0, 0])).reshape(2, 2)
    D, y, b = np.array([[0, 0.5], [0, 2.0]]), record(2), np.array([0.0, 1, 0, 0])
    whole = pp.Diffusion(drift(0.7), D, shape=(2, 2), parity=[1, -1], reversed_drift=drift(-0.7))
    action = lambda B, y: dense(
        *constant_step(A(B), b, np.diag(D.ravel())), [3, 0], 0, y, 0.4 * np.arange(8)
    )[0]
    expected = action(-0.7, y[::-1] * [-1, 1]) - action(0.7, y)
    assert_allclose(pp.log_ratio(pp.Observed(whole, [3, 0]), pp.Path(y, 0.4)), expected, rtol=1e-9)


@thorough
def test_a_protocol_is_exact_at_any_interval_even_if_it_switches_between_frames():
    A = lambda t: SKEW[:2, :2] * jnp.where(t > 1.3, 2.0, 1.0) + jnp.sin(3 * t) * np.eye(2, k=1)
    b, D = lambda t: PUSH[:2] * jnp.cos(5 * t), CORRELATED[:2, :2]
    slope = jax.jit(lambda t, a: A(t) @ a + jnp.outer(b(t), np.eye(5)[2]))

    def step(t, dt):
        def moments(t, a):
            a = np.array(slope(t, a.reshape(2, 5)))
            a[:, 3:] += a[:, 3:].T + 2 * D
            return a.ravel()

        found = solve_ivp(moments, (t, t + dt), np.eye(2, 5).ravel(), rtol=1e-11, atol=1e-13)
        a = found.y[:, -1].reshape(2, 5)
        return a[:, :2], a[:, 2], a[:, 3:]

    whole, y = pp.Diffusion(lambda z, t: A(t) @ z + b(t), D), record(1)
    expected = dense(step, np.array([0, 0.4]), np.diag([1, 0.7]), [0], 0, y, TIMES)[0]
    model = pp.Observed(whole, [0], start=(0.4, 0.7))
    assert_allclose(pp.action(model, pp.Path(y, TIMES)), expected, rtol=1e-8)


@thorough
def test_a_free_direction_is_the_limit_of_a_weak_trap_far_from_the_origin_too():
    free = np.array([[-1.0, 1, 0], [1, -3, 2], [0, 2, -2]])
    y, t = record(2), 0.2 * np.arange(4)
    known = constant_step(free - 1e-7 * np.eye(3), PUSH, np.diag(HOT))
    # The trap is centred so that the mean stays near the record.
    mean = known[1] - known[1].mean()
    expected = dense(known[0], mean, known[2], [0, 1], 0.1, y[:4], t)[0]
    model = pp.Observed(linear(free, HOT, PUSH), [0, 1], noise=0.1)
    for shift in (0, 1e6):
        assert_allclose(pp.action(model, pp.Path(y[:4] + shift, 0.2)), expected, rtol=1e-5)


@thorough
def test_a_free_coordinate_that_does_not_act_on_the_record_has_no_posterior():
    plane = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, -0.5, 0], [0, 0, 0, -0.5]])
    found = pp.Observed(linear(plane, np.array([0.1, 0.1, 2, 2])), [0]).posterior(
        pp.Path(record(1), 0.2)
    )
    assert np.isnan(found.mean[:, 0]).all() and np.isfinite(found.mean[:, 1:]).all()
    assert_allclose(found.covariance[:, 2, 2], 4)


# Models that are linear only in their hidden part


@thorough
def test_a_swimmer_in_a_harmonic_trap_looks_like_equilibrium():
    model, y = pp.Observed(linear([[-1.5, 1], [0, -0.5]], np.array([0.1, 2])), [0]), record(1)
    variance = solve_continuous_lyapunov([[-1.5, 1], [0, -0.5]], -np.diag([0.2, 4]))[0, 0]
    fall = (y[0, 0] ** 2 - y[-1, 0] ** 2) / (2 * variance)
    assert pp.log_ratio(model, pp.Path(y, 0.3)) == pytest.approx(fall, abs=1e-12)


def tangled(z, t, B=0.4):
    """Coefficients that vary with the seen coordinate, and an odd hidden one."""
    x, v = z
    return jnp.array([jnp.sin(t - x) + (2 + jnp.sin(x)) * v, B - (1 + jnp.cos(x) / 2) * v - x])


TANGLED = pp.Diffusion(
    tangled,
    lambda z, t: CORRELATED[:2, :2] * (1 + jnp.sin(z[0] + t) / 3),
    convention="ito",
    parity=[1, -1],
    reversed_drift=lambda z, t: tangled(z, t, -0.4),
)


@thorough
def test_a_midpoint_step_is_normalised_and_has_the_ito_drift_to_second_order():
    model, h = pp.Observed(TANGLED, [0], start=(1.5, 0.5)), 1e-4
    dx, weights = gauss_legendre(-0.2, 0.2, 300)
    x = 0.4 + np.stack([0 * dx, dx], axis=1)[..., None]
    p = weights * np.exp(-pp.action(model, pp.Path(x, h)))
    assert p.sum() == pytest.approx(1, abs=10 * h**2)
    assert p @ dx / h == pytest.approx(np.sin(-0.4) + (2 + np.sin(0.4)) * 1.5, abs=10 * h)


@thorough
def test_with_varying_coefficients_the_log_ratio_is_the_difference_of_the_actions():
    model, path = pp.Observed(TANGLED, [0], start=lambda x, t: (x + t, 1)), pp.Path(record(1), 0.1)
    difference = pp.action(*pp.reverse(model, path)) - pp.action(model, path)
    assert_allclose(pp.log_ratio(model, path), difference, rtol=1e-10)


@thorough
def test_the_gradient_of_a_nonlinear_action_is_that_of_finite_differences():
    action = lambda p: pp.action(
        pp.Observed(swimmer(0.3, p[0], p[1:]), [0]), pp.Path(record(1), 0.1)
    )
    p, h = np.array([1.0, 0.1, 2.0]), 1e-6 * np.eye(3)
    assert_allclose(jax.grad(action)(p), [(action(p + e) - action(p - e)) / 2e-6 for e in h], 1e-6)


@thorough
def test_si_units_in_float32_change_only_the_unit_of_length():
    """A bead of a picogram in an anharmonic trap, with a hidden velocity and a hidden force."""

    def bead(metre, second, newton):
        units = np.array([metre, metre / second, newton])
        plain = lambda z: jnp.array([z[1], z[2] - z[0] ** 3 - z[1], -z[2] / 3])
        drift = lambda z, t: plain(z / units.astype(z.dtype)) * (units / second).astype(z.dtype)
        whole = pp.Diffusion(drift, np.array([0, 1, 0.4]) * units**2 / second, parity=[1, -1, 1])
        return pp.Observed(whole, [0])

    x = np.sin(0.1 * np.arange(50)) + 0.02 * record(1, 50)[:, 0]
    expected = pp.log_ratio(bead(1, 1, 1), pp.Path(x, 0.1))
    small = pp.Path(np.float32(1e-9 * x), np.float32(1e-7))
    found = pp.log_ratio(bead(1e-9, 1e-6, 1e-12), small)
    assert found.dtype == np.float32 and abs(float(found) - expected) < 1e-3


@thorough
@long_run
def test_a_long_record_far_from_the_origin_keeps_its_digits_in_float32():
    free = np.array([[-1.0, 1, 0], [1, -3, 2], [0, 2, -2]])
    model = pp.Observed(linear(free, HOT), [0, 1])
    x = np.float32(pp.simulate(model, np.full(3, 1e3), key=KEY, duration=200, dt=1e-3).x)
    low, high = (pp.log_ratio(model, pp.Path(x.astype(f), f(1e-3))) for f in (np.float32, float))
    assert low.dtype == np.float32 and abs(float(low) - high) < 0.05


# Ensembles


@thorough
@long_run
def test_the_visible_rates_of_three_beads():
    run = {"duration": 100, "dt": 0.01, "n_paths": 1000, "bias_paths": 0}
    found = rate(pp.Observed(linear(SPRINGS, HOT), [0, 1]), 3, **run)
    assert abs(found.value - 0.0792498832) < 4 * found.stderr < 0.007
    # The hot bead at the other end: the same compiled code then sees the last two.
    found = rate(pp.Observed(linear(SPRINGS, HOT[::-1]), [0, 1]), 3, **run | {"dt": 0.001})
    assert abs(found.value - 2.169642857) < 4 * found.stderr < 0.04


@thorough
@long_run
def test_a_swimmer_shows_its_activity_only_in_an_anharmonic_trap():
    run = {"duration": 100, "dt": 0.005, "n_paths": 1000, "bias_paths": 0}
    found = rate(pp.Observed(swimmer(), [0]), 2, **run)
    assert abs(found.value - 0.130) < 4 * np.hypot(found.stderr, 0.002) < 0.013
    found = rate(pp.Observed(swimmer(1.0, 0.0), [0]), 2, **run)
    assert abs(found.value) < 4 * found.stderr < 0.005


@thorough
@long_run
@pytest.mark.parametrize("friction", [1.0, 0.1])
def test_the_position_of_an_inertial_particle_in_equilibrium_shows_no_rate(friction):
    run = {"key": KEY, "duration": 200, "burn_in": 10 / friction, "dt": 0.01, "n_paths": 500}
    found = pp.entropy_production(pp.Observed(massive(friction), [0]), np.zeros(2), **run)
    assert abs(found.value) < 4 * found.stderr < 0.002


@pytest.mark.figure
@long_run
def test_errors_keep_their_frame_rate_when_the_time_step_is_halved():
    """The value, less its bias, is the mean log-ratio of exact frames at the interval dt."""
    model, dt = pp.Observed(linear(SPRINGS, HOT), [1, 2], noise=0.5), 0.2
    step, _, C = constant_step(SPRINGS, np.zeros(3), np.diag(HOT))
    flow = step(0, dt)[0]

    def divergence(n):
        lag = lambda k: (np.linalg.matrix_power(flow, k) @ C)[1:, 1:] + (k == 0) * np.eye(2) / 4
        S = np.block([[lag(i - j) if i >= j else lag(j - i).T for j in range(n)] for i in range(n)])
        back = np.arange(2 * n).reshape(n, 2)[::-1].ravel()
        return np.trace(np.linalg.solve(S[np.ix_(back, back)], S)) / 2 - n

    with pytest.warns(pp.AccuracyWarning, match="time-step bias"):
        found = rate(model, 3, duration=400, dt=dt, n_paths=2000, bias_paths=2000)
    expected = (divergence(41) - divergence(40)) / dt
    assert abs(found.value - found.bias - expected) < 4 * found.stderr < abs(found.bias)


@thorough
@long_run
def test_the_positions_of_two_inertial_beads_show_the_rate_of_the_spectral_formula():
    A = [[0, 1, 0, 0], [-2, -0.1, 1, 0], [0, 0, 0, 1], [1, 0, -1.5, -0.1]]
    model = pp.Observed(linear(A, np.array([0, 0.1, 0, 0.4]), parity=[1, -1, 1, -1]), [0, 2])
    run = {"key": KEY, "duration": 200, "burn_in": 100, "dt": 0.05, "n_paths": 500}
    found = pp.entropy_production(model, np.zeros(4), **run)
    assert abs(found.value - pp.exact.entropy_production(model)) < 4 * found.stderr < 0.01


@thorough
def test_a_streamed_total_with_errors_and_its_gradient_are_those_of_stored_paths():
    run = {"key": KEY, "duration": 1, "dt": 0.1, "n_paths": 3}
    model = lambda p: pp.Observed(linear(D=p[0] * HOT), [2], noise=p[1])
    streamed = lambda p: pp.medium_entropy(model(p), np.ones(3), **run).sum()
    stored = lambda p: pp.log_ratio(model(p), pp.simulate(model(p), np.ones(3), **run)).sum()
    p, h = np.array([0.8, 0.3]), 1e-5 * np.eye(2)
    value, slope = jax.value_and_grad(streamed)(p)
    assert_allclose(value, stored(p), rtol=1e-10)
    assert_allclose(slope, [(stored(p + e) - stored(p - e)) / 2e-5 for e in h], rtol=1e-6)


# Fits


@pytest.mark.figure
@long_run
def test_a_fit_recovers_a_trap_and_the_error_of_its_frames():
    trap = lambda p: pp.Observed(pp.Diffusion(lambda x, t: -p[0] * x, p[1]), [0], noise=p[2])
    truth = np.array([2.0, 0.5, 0.1])
    path = pp.simulate(trap(truth), 0.0, key=KEY, duration=500, dt=0.005, save_every=10)
    best = pp.optimize.fit(trap, np.array([1.0, 1.0, 0.3]), path)
    assert (abs(best.params - truth) < 4 * best.stderr).all() and (best.stderr < truth / 10).all()


@pytest.mark.figure
@long_run
def test_a_fit_recovers_a_swimmer_from_its_positions():
    build = lambda p: pp.Observed(swimmer(0.0, p[0], p[1:]), [0])
    truth = np.array([1.0, 0.1, 2.0])
    run = {"key": KEY, "duration": 10, "burn_in": 10, "dt": 0.002, "n_paths": 32}
    best = pp.optimize.fit(build, 1.5 * truth, pp.simulate(build(truth), np.zeros(2), **run))
    assert (abs(best.params - truth) < 4 * best.stderr).all() and (best.stderr < truth / 4).all()


# What is refused


def plane(drift, D=1.0, **options):
    return pp.Diffusion(lambda z, t: jnp.array(drift(*z)), D, shape=2, **options)


@pytest.mark.parametrize(
    ("whole", "options", "message"),
    [
        (plane(lambda x, h: [jnp.cos(h), 0]), {}, r"linear in the hidden coordinates, \[1\]"),
        (plane(lambda x, h: [h, -h], lambda z, t: 1 + z**2, convention="ito"), {}, "D depends"),
        (plane(lambda x, h: [h, -h], walls=(0, 1)), {}, "walls"),
        (plane(lambda x, h: [h, -h], period=[None, 3]), {}, "period must be None"),
        (plane(lambda x, h: [h - x**3, -h]), {"noise": 0.1}, "noise must be None unless"),
        (plane(lambda x, h: [h, -h]), {"start": ([0, 0], 1)}, "of the 1 coordinates"),
        pytest.param(
            linear([[-1, 0], [1, -1]], np.array([0, 1.0])), {}, "no density", marks=thorough
        ),
        pytest.param(
            linear([[-1, 1], [0, 0.1]], np.array([0, 1.0])), {}, "no steady state", marks=thorough
        ),
        pytest.param(
            linear([[0, 1], [0, 0]], np.array([0, 1.0])), {}, "no steady state", marks=thorough
        ),
    ],
)
def test_a_model_without_a_filter_is_refused_by_name(whole, options, message):
    with pytest.raises(ValueError, match=message):
        pp.action(pp.Observed(whole, [0], **options), pp.Path([0.0, 0.1], 0.1))


@thorough
def test_a_drift_that_jumps_gets_the_warning_of_the_whole_model():
    with pytest.warns(pp.AccuracyWarning, match="jumps along the path"):
        pp.action(pp.Observed(plane(lambda x, h: [h - jnp.sign(x), -h]), [0]), pp.Path([-1, 2], 1))


@thorough
def test_noise_that_passes_through_a_frozen_term_is_refused():
    drift = lambda z, t: jnp.array([jnp.cos(z[1]) + z[2], 0, -z[2]])
    with pytest.raises(ValueError, match="small D"):
        pp.action(pp.Observed(pp.Diffusion(drift, np.array([0, 1.0, 1])), [0, 1]), FRAMES)


def test_a_start_is_checked():
    with pytest.raises(ValueError, match="start's covariance must be symmetric positive"):
        pp.Observed(linear(), [0], start=(0, [[1, 2], [2, 1]]))
    with pytest.raises(TypeError, match="tuple"):
        pp.Observed(linear(), [0], start=[0, 1])


def test_with_everything_seen_the_posterior_is_empty():
    found = pp.Observed(swimmer(), [1, 0]).posterior(FRAMES)
    assert found.coordinates == () and found.covariance.shape == (4, 0, 0)
