"""Steps that do not divide the duration, and a duration that is swept or differentiated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp

KEY = jax.random.key(0)
same = lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12)


def dragged(duration):
    """A trap that is moved by one length in this time."""
    return pp.Diffusion(lambda x, t: t / duration - x, 0.5)


@pytest.mark.thorough
def test_the_window_and_the_burn_in_each_take_equal_steps_no_longer_than_dt():
    clock = pp.Diffusion(lambda x, t: t, 0.0)
    run = {"key": KEY, "duration": 2 * np.pi, "burn_in": 0.255, "dt": 0.01}
    path = pp.simulate(clock, 0.0, **run)
    same(path.t, np.linspace(0.255, 0.255 + 2 * np.pi, 630))
    same(path.x[:, 0], path.t**2 / 2)
    same(pp.simulate(clock, 0.0, save_every=10, **run).t, np.linspace(path.t[0], path.t[-1], 64))
    edges = np.linspace(path.t[0], path.t[-1], 5)
    rates = pp.entropy_production(dragged(1), 0.0, n_paths=2, bins=edges, bias_paths=0, **run)
    same(rates.t, path.t[np.array([0, 157, 314, 472, 629])])


def test_n_steps_stands_for_dt(case, n_paths):
    model, x0, options = case
    by_count = options | {"dt": None, "n_steps": round(2 / (options["dt"] or 0.1))}
    entropy = pp.medium_entropy(model, x0, n_paths=n_paths, **options)
    same(pp.medium_entropy(model, x0, n_paths=n_paths, **by_count), entropy)


@pytest.mark.parametrize("burn_in", [0.0, 0.37])
@pytest.mark.thorough
def test_a_duration_can_be_swept_and_differentiated(burn_in):
    def entropy(duration):
        run = {"key": KEY, "duration": duration, "burn_in": burn_in, "n_steps": 20, "n_paths": 1100}
        return pp.medium_entropy(dragged(duration), 0.0, **run).mean()

    durations = jnp.array([0.7, 2.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(entropy)))(durations)
    same(values, [entropy(duration) for duration in durations.tolist()])
    np.testing.assert_allclose(slopes[1], (entropy(2.00001) - entropy(1.99999)) / 2e-5, rtol=1e-6)


W = np.array([[0, 2.0], [0.5, 0]])
IN_1 = 0.8 * (1 - np.exp(-2.5 * 0.9))
"""The probability of state 1 at the end of the runs below."""


@pytest.mark.parametrize(
    ("model", "x0", "state", "n_steps"),
    [
        (pp.MarkovChain(W), 0, lambda x: x[0], None),
        (pp.SwitchingDiffusion(lambda x, m, t: -x, 1.0, W), (0.0, 0), lambda x: x[1], 3),
    ],
)
@pytest.mark.thorough
def test_the_derivative_in_the_duration_counts_the_jumps_that_it_adds(model, x0, state, n_steps):
    def totals(duration, key):
        count = lambda x, y, t, dt: jnp.array([state(x) != state(y), state(x) * dt])
        run = {"key": key, "duration": duration, "burn_in": 0.3, "n_steps": n_steps}
        return pp.accumulate(model, x0, count, n_paths=4000, **run).mean(axis=0)

    slope = jax.jit(jax.jacrev(totals))
    slopes = np.array([slope(0.6, key) for key in jax.random.split(KEY, 20)])
    exact, error = np.array([2 - 1.5 * IN_1, IN_1]), slopes.std(axis=0, ddof=1) / 20**0.5
    assert (abs(slopes.mean(axis=0) - exact) < 4 * error).all() and (error < 0.02 * exact).all()


@pytest.mark.thorough
def test_a_quench_at_a_fixed_time_moves_against_the_steps_and_a_ramp_does_not():
    def slope(force):
        def moved(T):
            model, run = pp.Diffusion(lambda x, t: force(t, T), 1.0), {"n_steps": 8, "n_paths": 4}
            return pp.medium_entropy(model, 0.0, key=KEY, duration=T, **run).mean()

        return jax.eval_shape(jax.grad(moved), 2.0)

    with pytest.warns(pp.AccuracyWarning, match="only if drift is continuous"):
        slope(lambda t, T: jnp.where(t < 1, 0.0, 2.0))
    slope(lambda t, T: jnp.interp(t / T, jnp.array([0, 0.3, 1]), jnp.array([0, 2, 1.0])))


def test_a_traced_duration_needs_n_steps_and_must_be_positive():
    def rate(duration, **step):
        run = {"key": KEY, "duration": duration, "n_paths": 4, "bins": 2, "bias_paths": 0}
        return pp.entropy_production(dragged(1), 0.0, **run, **step)

    with pytest.raises(TypeError, match="n_steps="):
        jax.jit(lambda duration: rate(duration, dt=0.1))(1.0)
    rates = jax.vmap(lambda duration: rate(duration, n_steps=4))(jnp.array([3.0, -1.0]))
    same(rates[0].t, [0, 1.5, 3])
    assert np.isfinite(rates.value[0]).all() and np.isnan(rates.value[1]).all()
