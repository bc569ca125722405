"""Interval arithmetic bounds a function on any range, and closes in as the range shrinks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pathep._jax.intervals import Range, enclose

KNOTS, TABLE = np.array([-4, -1, -0.9, 2, 4.0]), np.array([1, -2, 3, 0.5, 2.0])
MATRICES = np.sin(np.arange(12.0)).reshape(3, 2, 2)


def smooth(t):
    waves = jnp.sin(3 * t + 1), jnp.cos(t) * jnp.sin(t), jnp.sin(t) ** 2.0, 2 ** jnp.cos(t)
    peaks = jnp.exp(-((t - 1) ** 2) / 1e-2), 1 / (1 + t * t), 1 / jnp.cosh(t), jnp.abs(t) ** 1.5
    slopes = jax.nn.sigmoid(-t), jax.nn.softplus(t), jnp.sqrt(t**2 + 1), jnp.log(5 - t), -2 * t**3
    product = MATRICES[0] @ jnp.array([t, jnp.tanh(t)])
    return jnp.concatenate([jnp.array([*waves, *peaks, *slopes]), product])


def with_steps(t):
    waves = t % 0.7, t // 0.7, jnp.sign(jnp.sin(t)), (jnp.floor(t) % 2 == 0), jnp.heaviside(t, 0.5)
    pulses = jnp.where((t > 1) & (t <= 1.01), 9.0, t), lax.cond(t < 0, jnp.cos, jnp.exp, t)
    tables = jnp.interp(t, KNOTS, TABLE), jnp.asarray(TABLE)[jnp.searchsorted(KNOTS, t)]
    signs = (-1.0) ** jnp.floor(t), ((t + abs(t)) / 2) ** 1.5, (t - 3) ** jnp.round(t), t**-3.0
    more = *signs, 1 / t, t**-3, jnp.clip(t, -1, 2), jnp.zeros(2).at[1].add(t)[1]
    matrix = jnp.asarray(MATRICES)[t.astype(int) % 3].ravel()
    return jnp.concatenate([jnp.array([*waves, *pulses, *tables, *more], float), matrix])


@pytest.mark.parametrize("function", [smooth, with_steps])
def test_the_bounds_hold_and_close_in(function):
    @jax.jit
    @jax.vmap
    def bounds_and_samples(middle, width):
        times = middle + width * np.linspace(-0.5, 0.5, 201)
        return enclose(function, Range(times[0], times[-1])), jax.vmap(function)(times)

    middle = np.random.default_rng(0).uniform(-2, 2, 900)
    width = np.repeat([3.7, 0.3, 1e-9], 300)
    (low, high), samples = jax.device_get(bounds_and_samples(middle, width))
    assert not (samples.min(axis=1) < low - 1e-12).any()
    assert not (samples.max(axis=1) > high + 1e-12).any()
    assert np.isfinite(high).mean() > 0.95
    np.testing.assert_allclose(low[600:], high[600:], rtol=1e-5, atol=1e-5)


def test_a_primitive_without_a_rule_gives_no_bounds():
    times = Range(jnp.zeros(()), jnp.ones(()))
    assert enclose(jnp.tan, times) is None and enclose(jnp.nan_to_num, times) is None
    assert enclose(lambda t, k: t * jnp.tan(k), times, 1.0).high == pytest.approx(np.tan(1))
