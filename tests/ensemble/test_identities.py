"""The same key gives the same paths, by the routes that `tests/contract.py` does not take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep._jax import devices
from pathep.engine.eager import kernels

same = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-11)


@pytest.mark.thorough
def test_a_path_is_the_same_in_any_batch_and_on_any_number_of_threads(case, n_paths, monkeypatch):
    model, x0, options = case
    run = lambda n, **changes: pp.medium_entropy(model, x0, n_paths=n, **options | changes)
    entropy, part = run(n_paths), 6 * n_paths // 11
    same(run(1), entropy[:1])
    same(run(part, key=jax.random.PRNGKey(5)), entropy[:part])
    assert not np.allclose(run(part, key=jax.random.key(6)), entropy[:part])
    monkeypatch.setattr(devices, "n_threads", lambda: 1)
    monkeypatch.setattr(kernels, "SECONDS_PER_CALL", 0.0)
    same(run(n_paths), entropy)


@pytest.mark.parametrize("name", ["diffusion", "switching", "process"])
@pytest.mark.thorough
def test_thinning_and_burn_in_only_choose_frames(cases, name):
    model, x0, dt = cases[name]
    options = {"key": jax.random.key(0), "dt": dt or 0.05, "n_paths": 40}
    whole = pp.simulate(model, x0, duration=4, save_every=2, **options)
    late = pp.simulate(model, x0, duration=3, burn_in=1, save_every=10, **options)
    first = round(0.5 / options["dt"])
    same(late.x, whole.x[:, first::5])
    same(late.t, whole.t[first::5])
    if name == "diffusion":
        same(
            jax.jit(lambda: pp.simulate(model, x0, duration=4, save_every=2, **options).x)(),
            whole.x,
        )


def test_a_sampled_jump_path_is_the_full_one_read_on_the_grid(cases):
    model, x0, _ = cases["chain"]
    full = pp.simulate(model, x0, key=jax.random.key(1), duration=20)
    grid = pp.simulate(model, x0, key=jax.random.key(1), duration=20, dt=0.25)
    assert full.x.ndim == 2 and full.channel.shape == (len(full.x) - 1,)
    np.testing.assert_array_equal(grid.x, full.x[np.searchsorted(full.t[1:-1], grid.t)])


@pytest.mark.thorough
def test_accumulate_sees_every_step_and_the_last_hold(case, n_paths):
    model, x0, options = case
    position = (lambda x: x[0]) if isinstance(x0, tuple) else (lambda x: x)

    def increment(x, x_next, t, dt):
        return {
            "moved": position(x_next) - position(x),
            "clock": jnp.array([dt, (t + dt / 2) * dt]),
        }

    total = pp.accumulate(model, x0, increment, n_paths=n_paths, **options)
    path = pp.simulate(model, x0, n_paths=n_paths, **options)
    same(total["moved"], path.x[:, -1] - path.x[:, 0])
    same(total["clock"] - np.array([2.0, (2.3**2 - 0.3**2) / 2]), 0)


def test_each_path_may_have_its_own_start():
    decay, starts = pp.Diffusion(lambda x, t: -x, 0), np.arange(600.0)[:, None]
    options = {"key": jax.random.key(0), "duration": 1, "dt": 0.5, "method": "euler"}
    same(pp.simulate(decay, starts, n_paths=600, **options).x[:, -1], starts / 4)


@pytest.mark.thorough
def test_threads_follow_the_callers_precision(cases):
    model, _, _ = cases["diffusion"]
    options = {"key": jax.random.key(0), "duration": 0.2, "dt": 0.02, "n_paths": 1100}
    with jax.enable_x64(False):
        single = pp.medium_entropy(model, [0, 0], **options)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, pp.medium_entropy(model, [0, 0], **options), atol=1e-4)


def test_new_values_keys_and_sizes_compile_nothing(cases):
    compilations = []
    drift = lambda k, x, t: -k * x

    def count(event, seconds, **details):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    def run(k, key, n_paths, duration):
        trap = pp.Diffusion(jax.tree_util.Partial(drift, k), k)
        chain = pp.MarkovChain(k * cases["chain"][0].rates)
        options = {"key": key, "n_paths": n_paths, "duration": duration}
        pp.medium_entropy(trap, k, dt=0.01, **options)
        pp.entropy_production(trap, k, dt=0.001, bins=1, **options)
        pp.medium_entropy(chain, 0, **options)

    keys = jax.random.key(0), jax.random.key(1)
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        run(1.0, keys[0], 100, 0.1)
        assert compilations
        compilations.clear()
        run(1.5, keys[1], 1300, 0.2)
        assert not compilations
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
