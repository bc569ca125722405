"""Paths that stop on their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp

KEY = jax.random.key(3)
FREE = pp.Diffusion(lambda x, t: 0 * x, 1.0)
WALK = pp.JumpProcess([1, -1], lambda n, t: jnp.array([2.0, 0.5]))
thorough = pytest.mark.thorough


def outside(x, t):
    return abs(x) - 1


def agrees(mean, exact, precision=0.03):
    return abs(mean.value - exact) < 4 * mean.stderr < precision * exact


@pytest.mark.thorough
@pytest.mark.long_run
def test_the_bridge_leaves_no_bias_in_the_root_of_dt():
    found = pp.first_passage(FREE, 0.0, outside, key=KEY, duration=1e7, dt=0.01, n_paths=200_000)
    assert agrees(found.mean, 0.5, 0.01)
    assert abs(found.mean.bias) < 4 * found.mean.bias_stderr < 0.03
    np.testing.assert_allclose(abs(found.x), 1, atol=1e-12)


@thorough
def test_any_way_to_write_a_stop_gives_the_same_paths():
    run = {"key": KEY, "duration": 20, "dt": 0.02, "n_paths": 200, "bias_paths": 0}
    stops = (
        outside,
        lambda x, t: 1e-30 * jnp.log(x**2),
        lambda x, t: ~((x > -1) & (x < 1)).all(),
        lambda x, t: jnp.floor(abs(x)) >= 1,
        lambda x, t: jnp.where(x > 0, abs(x - 1.001) < 0.001, x < -1),
    )
    first, *others = (pp.first_passage(FREE, 0.2, stop, **run).time for stop in stops)
    np.testing.assert_allclose(others, [first] * 4, atol=0.02)


@pytest.mark.thorough
def test_a_walk_stops_on_its_own_path_with_its_own_entropy():
    run = {"key": KEY, "duration": 40, "n_paths": 3000}
    found = pp.first_passage(WALK, [0], lambda n, t: n - 5, **run)
    paths = pp.simulate(WALK, [0], **run | {"n_paths": 5})
    first = np.argmax(paths.x[..., 0] >= 5, axis=1)
    np.testing.assert_allclose(found.time[:5], paths.t[np.arange(5), first], rtol=1e-12)
    np.testing.assert_allclose(found.entropy, 5 * np.log(4))
    assert (found.x == 5).all() and found.x.dtype.kind == "i" and found.mean.bias == 0
    assert agrees(found.mean, 5 / 1.5, 0.05)


def test_paths_that_have_not_stopped_make_the_mean_infinite():
    with pytest.warns(pp.AccuracyWarning, match=r"\d+ of 3000 paths have not stopped"):
        found = pp.first_passage(WALK, [0], lambda n, t: n - 5, key=KEY, duration=3, n_paths=3000)
    going = np.isinf(found.time)
    assert found.mean.value == np.inf and 0 < going.mean() < 1 and (found.x[going] < 5).all()
    np.testing.assert_allclose(found.entropy, found.x[:, 0].astype(float) * np.log(4), atol=1e-12)


def test_a_path_that_starts_beyond_stops_at_once():
    found = pp.first_passage(WALK, [7], lambda n, t: n - 5, key=KEY, duration=3, n_paths=3000)
    assert (found.time == 0).all() and (found.x == 7).all() and (found.entropy == 0).all()


@thorough
def test_a_moving_stop_meets_a_diffusion_and_a_held_count():
    pushed = pp.Diffusion(lambda x, t: 1 + 0 * x, 0.5, period=1.0)
    run = {"key": KEY, "duration": 100, "n_paths": 40_000}
    found = pp.first_passage(pushed, 0.0, lambda x, t: x - 3 + t, dt=0.05, bias_paths=0, **run)
    assert agrees(found.mean, 1.5, 0.01)
    np.testing.assert_allclose(found.entropy, 2 * found.x[:, 0], atol=1e-12)
    slow = pp.MarkovChain([[0, 0.1], [0, 0]])
    pulse = lambda n, t: (n[0] == 1) | (abs(t - 7) < 0.05)
    found = pp.first_passage(slow, 0, pulse, **run | {"duration": 1e7})
    assert found.time.max() == pytest.approx(6.95) and agrees(found.mean, 10 - 10 * np.exp(-0.695))
    assert ((found.x[:, 0] == 0) == (found.time > 6.95 - 1e-9)).all()


def hop(n, site, t):
    return 1.0 * n(0) * (1 - n(1))


KINDS = {
    "correlated": (
        pp.Diffusion(lambda x, t: -x[::-1] * jnp.array([1, -1]), [[1.0, 0.5], [0.5, 0.7]]),
        [0.2, 0.0],
        lambda x, t: x @ x - 1,
        0.004,
    ),
    "multiplicative": (
        pp.Diffusion(lambda x, t: -x, lambda x, t: 1 + x[0] / 2, convention="ito"),
        0.0,
        outside,
        0.004,
    ),
    "wall": (pp.Diffusion(lambda x, t: 0 * x, 1.0, walls=(0, 1)), 0.0, lambda x, t: x - 1, 0.01),
    "modes": (
        pp.SwitchingDiffusion(lambda x, m, t: 2.0 * m - 1 - x, 0.5, [[0, 1.0], [2.0, 0]]),
        (0.0, 0),
        lambda x, m, t: abs(x) - 1 + m / 2,
        0.01,
    ),
    "discrete": (
        pp.DiscreteChain([[0.5, 0.4, 0.1], [0.3, 0.5, 0.2], [0, 0, 1]]),
        0,
        lambda n, t: n[0] == 2,
        None,
    ),
    "lattice": (
        pp.LatticeProcess({"hop": ({0: -1, 1: 1}, hop, None)}, shape=8),
        np.arange(8) < 3,
        lambda n, t: n[5] * n[6] > 0,
        None,
    ),
}


@thorough
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_agrees_with_the_backward_equation(kind):
    model, x0, stop, dt = KINDS[kind]
    run = {"key": KEY, "duration": 1000, "dt": dt, "n_paths": 30_000, "bias_paths": 0}
    found = pp.first_passage(model, x0, stop, **run)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        assert agrees(found.mean, pp.exact.first_passage_time(model, stop, x0=x0))


@thorough
def test_particles_keep_their_lists_until_one_has_gone_far():
    gas = pp.Particles(
        lambda z, t: 1 + 0 * z,
        0.5,
        shape=(40, 1),
        box=40,
        interaction=lambda r, a, b: r * (1 - r**2) ** 2,
        cutoff=1,
    )
    x0 = np.arange(40.0)[:, None]
    run = {"key": KEY, "duration": 50, "dt": 0.02, "n_paths": 400, "bias_paths": 0}
    found = pp.first_passage(gas, x0, lambda z, t: (z - x0).mean() - 0.5, **run)
    assert agrees(found.mean, 0.5, 0.06)
    np.testing.assert_allclose((found.x - x0).mean(axis=(1, 2)), 0.5, atol=1e-12)


@thorough
def test_a_long_step_has_a_bias_that_is_measured():
    trap = pp.Diffusion(lambda x, t: -3 * x, 1.0)
    run = {"key": KEY, "duration": 1000, "dt": 0.05, "n_paths": 50_000, "method": "euler"}
    with pytest.warns(pp.AccuracyWarning, match="time-step bias"):
        mean = pp.first_passage(trap, 0.0, outside, bias_paths=50_000, **run).mean
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        error = mean.value - pp.exact.first_passage_time(trap, outside, x0=0.0)
    assert abs(error - mean.bias) < 4 * np.hypot(mean.stderr, mean.bias_stderr) < abs(error)


@thorough
@pytest.mark.parametrize("target", ["cpu", "gpu"])
def test_a_trace_and_an_accelerator_follow_the_same_paths(target, monkeypatch):
    def times(level):
        run = {"key": KEY, "duration": 20, "dt": 0.02, "n_paths": 300, "bias_paths": 0}
        return pp.first_passage(FREE, 0.0, lambda x, t: abs(x) - level, **run).time

    eager = times(1.0)
    monkeypatch.setenv("PATHEP_TARGET", target)
    np.testing.assert_allclose(times(1.0), eager, rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(times)(jnp.array([0.5, 1.0]))[1], eager, rtol=1e-6)


@thorough
def test_the_mean_of_a_switching_diffusion_has_a_derivative_in_its_drift():
    def mean(v):
        model = pp.SwitchingDiffusion(lambda x, mode, t: v + 0 * x, 0.5, [[0, 1.0], [2.0, 0]])
        run = {"key": KEY, "duration": 200, "dt": 0.02, "n_paths": 40_000, "bias_paths": 0}
        return pp.first_passage(model, (0.0, 0), lambda x, mode, t: x - 2, **run).mean.value

    assert jax.grad(mean)(2.0) == pytest.approx(-0.5, rel=0.06)


@thorough
def test_the_mean_has_a_derivative_in_a_rate_and_a_drift_and_refuses_others():
    def mean(model, x0, dt=None, level=2.0):
        run = {"key": KEY, "duration": 200, "dt": dt, "n_paths": 40_000, "bias_paths": 0}
        return pp.first_passage(model, x0, lambda x, t: x - level, **run).mean.value

    walk = lambda w: mean(pp.JumpProcess([1, -1], lambda n, t: jnp.array([w, 0.5])), [0])
    pushed = lambda v, D=0.5, level=2.0: mean(pp.Diffusion(lambda x, t: v, D), 0.0, 0.02, level)
    assert jax.grad(walk)(2.5) == pytest.approx(-0.5, rel=0.06)
    assert jax.grad(pushed)(2.0) == pytest.approx(-0.5, rel=0.06)
    for argument, name in ((1, "none in D"), (2, "none in x0, stop")):
        with pytest.raises(TypeError, match=name):
            jax.grad(pushed, argument)(2.0, 0.5, 2.0)


@thorough
def test_a_stop_that_the_bridge_cannot_see_warns():
    run = {"key": KEY, "duration": 20, "dt": 0.02, "n_paths": 200, "bias_paths": 0}
    with pytest.warns(pp.AccuracyWarning, match="no slope"):
        pp.first_passage(FREE, [0.0, 0], lambda x, t: jnp.floor(x @ x) >= 1, **run)


def test_a_bad_stop_is_named():
    run = {"key": KEY, "duration": 10, "n_paths": 8}
    with pytest.raises(TypeError, match=r"stop\(x, t\)"):
        pp.first_passage(WALK, [0], lambda n: n, **run)
    with pytest.raises(ValueError, match="stop must return one number"):
        pp.first_passage(WALK, [0], lambda n, t: jnp.ones(2), **run)
    with pytest.raises(ValueError, match="stop must be a number wherever"):
        pp.first_passage(WALK, [0], lambda n, t: -1 - jnp.sqrt(2.0 - n), **run)
