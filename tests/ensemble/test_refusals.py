"""Bad arguments, paths that fail, and requests that would not fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp

TRAP = pp.Diffusion(lambda x, t: -x, 1.0)
QUARTIC = pp.Diffusion(lambda x, t: -(x**3), 1.0)
FLIP = pp.MarkovChain([[0, 1], [2, 0]])
MODES = pp.SwitchingDiffusion(lambda x, m, t: -(x**3), 1.0, [[0, 1], [1, 0]])
GOOD = {"key": jax.random.key(0), "duration": 1.0, "dt": 0.1, "n_paths": 10}


@pytest.mark.parametrize(
    ("model", "x0", "changes", "message"),
    [
        (TRAP, 0, {"n_steps": 10}, "dt or by n_steps; got both"),
        (TRAP, 0, {"dt": None, "n_steps": 0}, "n_steps must be a whole number, at least 1"),
        (TRAP, 0, {"dt": None}, "dt must be given"),
        (TRAP, 0, {"dt": -0.1}, "dt must be finite and positive"),
        (TRAP, 0, {"duration": np.nan}, "duration must be finite"),
        (TRAP, 0, {"duration": 1e12}, "at most"),
        (TRAP, 0, {"n_paths": 2.5}, "n_paths must be a whole number"),
        (TRAP, 0, {"key": 0}, "key must be one JAX key"),
        (TRAP, 0, {"method": "rk4"}, "method must be one of"),
        (TRAP, 0, {"bins": 11}, "bins must increase"),
        (TRAP, 0, {"bins": [0, 0.25]}, "each edge in bins"),
        (TRAP, 0, {"bins": [0, 2]}, "edges from burn_in"),
        (TRAP, 0, {"log_density": lambda x: x}, r"log_density\(x, t\)"),
        (TRAP, 0, {"resolve": "channel"}, "no meaning"),
        (TRAP, np.zeros((10, 1)), {"rtol": 0.1}, "rtol must be None when x0 is a batch"),
        (TRAP, np.nan, {}, "x0 must be finite"),
        (TRAP, np.zeros((3, 1)), {}, "batch of n_paths = 10"),
        (FLIP, 2, {}, "x0 must hold states of the chain"),
        (FLIP, 0.5, {}, "whole numbers"),
        (FLIP, [0, 1], {}, r"x\[..., None\]"),
        (FLIP, 0, {"method": "euler"}, "exact"),
        (FLIP, lambda key: 5, {}, "10 of 10 paths failed: x0 must give states"),
        (MODES, 0.0, {}, r"tuple \(x, mode\)"),
        (MODES, (0.0, 2), {}, "from 0 to 1"),
        (pp.Lagrangian(lambda x, v, t: v @ v), 0, {}, "how to draw a step"),
    ],
)
def test_bad_arguments(model, x0, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pp.entropy_production(model, x0, **GOOD | changes)


@pytest.mark.parametrize("verb", [pp.medium_entropy, pp.simulate])
@pytest.mark.parametrize("model", [QUARTIC, MODES])
@pytest.mark.thorough
def test_paths_that_blow_up_are_counted(verb, model):
    x = np.where(np.arange(600) % 200 == 7, 100.0, 0.0)[:, None]
    with pytest.raises(ValueError, match=r"3 of 600 paths blew up.*smaller dt"):
        verb(model, (x, 0) if model is MODES else x, **GOOD | {"n_paths": 600, "dt": 0.01})


def test_a_path_that_is_on_its_way_to_overflow_has_blown_up():
    with pytest.raises(ValueError, match="10 of 10 paths blew up"):
        pp.medium_entropy(TRAP, 0, **GOOD | {"duration": 250, "dt": 2.5})


def test_under_a_trace_a_blown_path_makes_the_mean_nan():
    x0 = np.array([[0.0], [100.0]])
    entropy = jax.jit(lambda: pp.medium_entropy(QUARTIC, x0, **GOOD | {"n_paths": 2}))()
    assert np.isfinite(entropy[0]) and np.isnan(entropy[1])


def test_a_rate_that_turns_negative_is_named():
    overfull = pp.JumpProcess([1], lambda n, t: 2.5 - n[0])
    with pytest.raises(ValueError, match=r"rates\[0\] = -0.5 at n = \[3\]"):
        pp.medium_entropy(overfull, 0, **GOOD | {"duration": 100})


def test_a_rate_that_depends_on_the_counts_is_sent_to_a_jump_process():
    with pytest.raises(TypeError, match=r"'0 -> X'.*Hill.*pp.JumpProcess"):
        pp.ReactionNetwork({"0 -> X": lambda n, t: 1 / (1 + n[0] ** 2)})


def test_a_nan_from_the_users_function_is_an_error():
    with pytest.raises(ValueError, match="increment must return numbers"):
        pp.accumulate(TRAP, 0, lambda x, y, t, dt: jnp.log(y), **GOOD)


@pytest.mark.parametrize(
    ("model", "x0", "dt"),
    [(TRAP, 0, 0.01), (MODES, (0, 0), 0.01), (FLIP, 0, 0.01), (FLIP, 0, None)],
)
@pytest.mark.thorough
def test_more_than_fits_in_memory_is_refused(model, x0, dt):
    with pytest.raises(ValueError, match=r"GB.*save_every.*accumulate"):
        pp.simulate(model, x0, key=GOOD["key"], duration=1e7, dt=dt, n_paths=10**4)


def test_keeping_every_event_is_refused_under_a_trace():
    with pytest.raises(TypeError, match="depends on the draw"):
        jax.jit(lambda key: pp.simulate(FLIP, 0, key=key, duration=1.0))(GOOD["key"])


@pytest.mark.thorough
def test_a_jump_process_that_explodes_is_an_error_and_does_not_hang():
    model = pp.JumpProcess([[1]], lambda n, t: 1.0 * n**2)
    options = {"key": GOOD["key"], "duration": 50, "n_paths": 2}
    count = lambda: pp.accumulate(model, 1, lambda n, n_next, t, dt: n_next - n, **options)
    with pytest.raises(ValueError, match=r"2 of 2 paths failed.*blew up"):
        count()
    assert np.isnan(jax.jit(count)()).all()


def test_exponential_growth_is_an_error_and_growth_that_levels_off_is_not():
    change = lambda model, duration: pp.accumulate(
        model, 1, lambda n, m, t, dt: m - n, key=GOOD["key"], duration=duration, n_paths=1
    )
    with pytest.raises(ValueError, match=r"1 of 1 paths failed.*exponential growth"):
        change(pp.ReactionNetwork({"X -> 2 X": 1.0}), 30)
    logistic = pp.JumpProcess([1], lambda n, t: n * (1 - n / 2**21))
    assert change(logistic, 1e6).tolist() == [[2**21 - 1]]


def test_a_callback_in_a_drift_sees_no_paths_but_the_real_ones():
    seen = []

    def drift(x, t):
        jax.debug.callback(lambda x: seen.append(x.item()), x)
        return -x

    run = GOOD | {"n_paths": 2, "duration": 0.2, "method": "euler"}
    path = pp.simulate(pp.Diffusion(drift, 1.0), 0.5, **run)
    jax.effects_barrier()
    assert {*path.x.ravel().tolist()} <= {*seen} and len(seen) < 50


def test_a_burst_that_dies_down_is_no_explosion():
    """After a long wait, two million molecules decay, at a pace that could never last."""
    model = pp.JumpProcess(
        [[1, 0], [0, -1]], lambda n, t: jnp.array([1e-4 * (n[0] == 0), n.prod()])
    )
    options = {"key": GOOD["key"], "duration": 1e6, "n_paths": 1}
    change = pp.accumulate(model, [0, 2 * 10**6], lambda n, m, t, dt: m - n, **options)
    assert change.tolist() == [[1, -2 * 10**6]]


def test_a_temperature_step_does_not_enter_the_divergence_of_an_inertial_particle():
    drift = lambda x, t: jnp.array([x[1], -x[0] - x[1]])
    D = lambda x, t: jnp.array([0, jnp.where(x[0] > 0.1, 2.0, 1.0)])
    model = pp.Diffusion(drift, D, convention="isothermal", parity=[1, -1])
    assert pp.simulate(model, [0, 0], **GOOD).x[..., 0].max() > 0.1


def test_a_smooth_diffusion_far_round_a_ring_does_not_jump():
    D = lambda x, t: 1 + 0.8 * jnp.sin(2 * np.pi * x)
    model = pp.Diffusion(lambda x, t: 5.0, D, convention="isothermal", period=1.0)
    x0 = np.linspace(0, 5000, 10, dtype=np.float32)[:, None]
    assert pp.simulate(model, x0, **GOOD | {"dt": 0.01}).x.dtype == np.float32


@pytest.mark.parametrize(
    ("convention", "wrong"),
    [("ito", {"log_ratio", "medium_entropy"}), ("isothermal", {"simulate", "medium_entropy"})],
)
@pytest.mark.thorough
def test_a_diffusion_that_jumps_is_warned_of_wherever_its_gradient_is_needed(convention, wrong):
    hot_and_cold = lambda x, t: jnp.where(x > 0.3, 2.0, 1.0)
    model = pp.Diffusion(lambda x, t: -x, hot_and_cold, convention=convention)
    calls = {
        "simulate": lambda: pp.simulate(model, 0.0, **GOOD),
        "medium_entropy": lambda: pp.medium_entropy(model, 0.0, **GOOD),
        "log_ratio": lambda: pp.log_ratio(model, pp.Path([0.0, 0.2, 0.5], 0.1)),
    }
    for name, call in calls.items():
        if name in wrong:
            with pytest.warns(pp.AccuracyWarning, match="diffusion jumps"):
                call()
        else:
            call()
