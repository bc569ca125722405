"""A cycle must be a period of the protocol."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep.laws.generators.cycle import check_cycle
from pathep.models.base import law_of


def generator(stiffness, dtype=np.float64):
    """The drift vanishes wherever the two coordinates are equal."""
    model = pp.Diffusion(lambda x, t: stiffness(t) * (x[::-1] - x), 1.0)
    return law_of(model, (2,), np.dtype(dtype)).generator


def protocol(*weights, dtype=np.float64):
    weights = jnp.array(weights, dtype)
    parts = lambda t: [
        jnp.sin(6 * np.pi * t / 0.7),
        t % 0.7 < 0.35,
        t,
        abs(t % 0.9 - 0.2) < 2e-4,
        t > 20,
    ]
    return generator(lambda t: weights @ jnp.stack([a.astype(dtype) for a in parts(t)]), dtype)


@pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.thorough)]
)
def test_a_period_or_its_multiple_passes_and_nothing_else(dtype):
    for weights in (1, 0, 0, 0, 0), (0, 1, 0, 0, 0), (1, 1, 0, 0, 0):
        for cycle in 0.7, 2.1:
            assert check_cycle(protocol(*weights, dtype=dtype), cycle) == cycle
        with pytest.raises(ValueError, match="cycle must be a period of the protocol"):
            check_cycle(protocol(*weights, dtype=dtype), 0.7007)
    for ramp_pulse_or_quench in np.diag([1e-3, 0.1, 0.1]):
        with pytest.raises(ValueError, match="the model is not the same at t ="):
            check_cycle(protocol(1, 1, *ramp_pulse_or_quench, dtype=dtype), 0.7)


@pytest.mark.thorough
def test_a_travelling_wave_repeats_although_its_phase_does_not():
    wave = pp.Diffusion(lambda x, t: jnp.sin(x - 3 * t), 1.0, period=2 * np.pi)
    wave = law_of(wave, (1,), np.dtype(np.float64)).generator
    checked = jax.jit(jax.vmap(lambda cycle: check_cycle(wave, cycle)))
    cycles = np.array([2 * np.pi / 3, 2.0, -1.0])
    np.testing.assert_array_equal(checked(cycles), [cycles[0], np.nan, np.nan])
