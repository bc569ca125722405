"""A switching diffusion of which only the position is seen, and what all filters share."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.linalg import expm
from scipy.stats import norm

import pathep as pp
from kinds import RATES, SPEEDS, switching
from pathep.optimize.fitting.bias import _cut_in_two

KEY = jax.random.key(3)
X, T = np.array([0.1, 0.5, 0.2, -0.4, 0.3]), np.array([0, 0.2, 0.3, 0.7, 0.8])
W = RATES - np.diag(RATES.sum(axis=1))
TRAPPED = pp.Observed(switching(), [0])


def swimmer(v=(3.0, -1.0), w=(3.0, 1.0), D=0.3, **options):
    drift = Partial(lambda v, x, mode, t: v[mode], jnp.asarray(v))
    rates = jnp.asarray(w)[:, None] * (1 - jnp.eye(2))
    return pp.Observed(pp.SwitchingDiffusion(drift, D, rates, **options), [0])


def test_the_action_and_the_posterior_are_sums_over_every_history_of_the_mode():
    dt, middle = np.diff(T), (X[1:] + X[:-1]) / 2
    steps = norm.pdf(np.diff(X), (SPEEDS[:, None] - middle) * dt, np.sqrt(1.2 * dt)) * np.exp(
        dt / 2
    )
    halves = [expm(W * span / 2) for span in dt]
    kernels = [half @ np.diag(step) @ half for half, step in zip(halves, steps.T, strict=True)]
    histories = np.array([*itertools.product(range(3), repeat=5)])
    weights = expm(100 * W)[0, histories[:, 0]]
    for i, kernel in enumerate(kernels):
        weights *= kernel[histories[:, i], histories[:, i + 1]]
    assert pp.action(TRAPPED, pp.Path(X, T)) == pytest.approx(-np.log(weights.sum()), abs=1e-11)
    wanted = [np.bincount(modes, weights) / weights.sum() for modes in histories.T]
    np.testing.assert_allclose(TRAPPED.posterior(pp.Path(X, T)).probabilities, wanted, atol=1e-11)


def test_each_stretch_between_masked_frames_is_a_record_of_its_own():
    x, t = np.r_[X, np.nan, X[::-1]], np.r_[T, 0.9, T + 1]
    masked, parts = pp.Path(x, t, mask=~np.isnan(x)), pp.Path(np.stack([X, X[::-1]])[..., None], T)
    for verb in pp.action, pp.log_ratio:
        assert verb(TRAPPED, masked) == pytest.approx(float(verb(TRAPPED, parts).sum()), abs=1e-11)
    first, second = TRAPPED.posterior(parts).probabilities
    wanted = np.vstack([first, np.full(3, np.nan), second])
    np.testing.assert_allclose(TRAPPED.posterior(masked).probabilities, wanted, atol=1e-11)


def test_shares_by_time_add_up_to_the_log_ratio_of_the_record_so_far():
    shares = pp.log_ratio(TRAPPED, pp.Path(X, T), resolve="time")
    so_far = pp.Path(np.tile(X, (4, 1))[..., None], T, mask=np.tri(4, 5, 1))
    np.testing.assert_allclose(np.cumsum(shares), pp.log_ratio(TRAPPED, so_far), atol=1e-11)


def test_a_mode_that_nothing_refills_comes_back_from_any_depth():
    x = np.r_[0, np.repeat([3.0, -1.0], [100, 101]).cumsum()]
    actions = [-norm.logpdf(np.diff(x), v, 0.6**0.5).sum() for v in (3, -1)]
    two_kinds = pp.Observed(swimmer(w=(0.0, 0.0)).model, [0], start=[1, 1])
    wanted = np.log(2) - np.logaddexp(*np.negative(actions))
    assert pp.action(two_kinds, pp.Path(x, 1.0)) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("rates", [[[0, 1], [90, 0]], [[0, 1, 0], [1, 0, 1], [90, 90, 0]]])
def test_stiff_rates_may_be_given_as_a_function(rates):
    drift = lambda x, mode, t: SPEEDS[0] * mode
    function = lambda x, t: jnp.asarray(rates, float)
    models = [pp.Observed(pp.SwitchingDiffusion(drift, 0.3, w), [0]) for w in (rates, function)]
    np.testing.assert_allclose(*[pp.action(model, pp.Path(X, T)) for model in models], atol=1e-4)


def test_equal_speeds_and_rates_leave_no_arrow_of_time_on_any_path():
    assert abs(pp.log_ratio(swimmer((2.0, -2.0), (1.5, 1.5)), pp.Path(X, T))) < 1e-12
    assert abs(pp.log_ratio(swimmer(), pp.Path(X, T))) > 0.01


@pytest.mark.thorough
@pytest.mark.long_run
def test_the_visible_rate_of_a_swimmer_holds_nothing_of_the_start_of_its_filters():
    run = {"duration": 1, "burn_in": 3, "dt": 0.002, "n_paths": 30_000, "bias_paths": 0}
    rate = pp.entropy_production(swimmer(), (0.0, 0), key=KEY, **run)
    assert abs(rate.value - 0.554) < 4 * rate.stderr < 0.03
    del run["bias_paths"]
    assert pp.medium_entropy(swimmer(), (0.0, 0), key=KEY, **run).mean() < 0.554 - 8 * rate.stderr


@pytest.mark.thorough
def test_rates_that_follow_the_position_and_the_time_with_an_odd_coordinate_and_parameter():
    def drift(z, mode, t, B=0.4):
        return jnp.array([z[1], mode - z[1] - jnp.sin(z[0] + t) + B * z[0]])

    rates = lambda z, t: jnp.array([[0, 2 + jnp.sin(z[1] + t)], [1 + z[0] ** 2, 0]])
    odd = {"parity": [1, -1], "mode_parity": [1, 0], "reversed_drift": Partial(drift, B=-0.4)}
    model = pp.Observed(pp.SwitchingDiffusion(drift, [0.2, 0.5], rates, **odd), [1, 0])
    run = {"key": KEY, "duration": 1, "dt": 0.05, "burn_in": 0.12, "n_paths": 3}
    paths = pp.simulate(model, ([0.3, 0.1], 0), **run)
    log_ratio = pp.log_ratio(model, paths)
    difference = pp.action(*pp.reverse(model, paths)) - pp.action(model, paths)
    np.testing.assert_allclose(log_ratio, difference, atol=1e-10)
    np.testing.assert_allclose(pp.medium_entropy(model, ([0.3, 0.1], 0), **run), log_ratio, 1e-10)


@pytest.mark.thorough
@pytest.mark.long_run
def test_a_long_record_keeps_its_digits_in_float32():
    path = pp.simulate(swimmer(), (0.0, 0), key=KEY, duration=10_000, dt=0.01)
    x = np.asarray(path.x, np.float32)
    wanted = [verb(swimmer(), pp.Path(x.astype(float), 0.01)) for verb in (pp.action, pp.log_ratio)]
    with jax.enable_x64(False):
        found = [verb(swimmer(), pp.Path(x, 0.01)) for verb in (pp.action, pp.log_ratio)]
    np.testing.assert_allclose(found, wanted, rtol=2e-5)


@pytest.mark.figure
@pytest.mark.long_run
def test_a_fit_finds_the_speeds_and_the_rates_and_warns_if_there_are_none():
    truth = {"v": np.array([3.0, -1.0]), "w": np.array([3.0, 1.0]), "D": 0.3}
    guess = {"v": np.array([1.0, -0.5]), "w": np.array([1.0, 2.0]), "D": 1.0}
    build = lambda params: swimmer(**params)
    run = {"key": KEY, "duration": 200, "dt": 0.02, "burn_in": 2}
    best = pp.optimize.fit(build, guess, pp.simulate(swimmer(), (0.0, 0), **run))
    for name, value in truth.items():
        assert np.all(abs(best.params[name] - value) < 4 * best.stderr[name])
        assert np.all(best.stderr[name] < 0.25 * abs(value))
    with pytest.warns(pp.AccuracyWarning, match="identify"):
        pp.optimize.fit(build, guess, pp.simulate(swimmer(v=(0.2, 0.2)), (0.0, 0), **run))


def test_each_stretch_is_cut_at_its_middle():
    mask = np.array([[1, 1, 1, 1, 1, 1, 1, 1, 1], [1, 1, 1, 0, 1, 1, 1, 1, 1]], bool)
    cut, n_records = _cut_in_two(pp.Path(np.zeros((2, 9, 1)), 0.1, mask=mask))
    assert np.argwhere(mask & ~cut.mask).tolist() == [[0, 4], [1, 1], [1, 6]] and n_records == 3


@pytest.mark.thorough
@pytest.mark.parametrize("k", [0.0, 1.0])
def test_a_fit_to_short_records_warns_of_their_start_only_in_a_trap(k):
    def build(f):
        drift = lambda x, mode, t: 2 - 4 * mode - f * k * x + f * (1 - k)
        return pp.Observed(pp.SwitchingDiffusion(drift, 0.3, [[0, 1], [1, 0]]), [0])

    run = {"key": KEY, "duration": 0.06, "dt": 0.02, "burn_in": 4, "n_paths": 1000}
    paths = pp.simulate(build(1.0), (0.0, 0), **run)
    with pytest.warns(pp.AccuracyWarning, match="start=") if k else contextlib.nullcontext():
        best = pp.optimize.fit(build, 1.0, paths)
    assert (abs(best.params - 1) > 4 * best.stderr) == bool(k)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.Observed(pp.ReactionNetwork({"0 <-> X": (1, 1)}), [0]), "No filter is exact"),
        (lambda: pp.Observed(switching(), [0], noise=0.1), "only a linear Diffusion"),
        (lambda: pp.Observed(switching(), [0, 0]), "different coordinates"),
        (lambda: pp.action(TRAPPED, pp.Path(np.zeros((3, 2)), 1)), "that are seen"),
        (lambda: pp.action(pp.Observed(switching(D=[1, 1]), [0]), pp.Path(X, T)), "both a mode"),
        (lambda: pp.action(TRAPPED, pp.Path([0, 1, 1], [0, 1, 1])), "two frames at one time"),
        (lambda: pp.action(swimmer(D=0.0), pp.Path(X, T)), "needs noise"),
        (lambda: pp.action(swimmer(w=(0.0, 0.0)), pp.Path(X, T)), "start="),
        (
            lambda: pp.action(pp.Observed(switching(), [0], start=[1, 1]), pp.Path(X, T)),
            "3 weights",
        ),
    ],
)
def test_what_has_no_exact_filter_is_refused_by_name(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
