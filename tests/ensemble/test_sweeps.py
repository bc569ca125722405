"""A sweep of a number in a closure compiles nothing after its second point."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kinds
import pathep as pp
from pathep._jax import literals

OPTIONS = {"key": jax.random.key(0), "duration": 0.5, "n_paths": 200}


@contextlib.contextmanager
def compilations():
    names = []

    def record(event, seconds, **details):
        names.extend([details.get("fun_name")] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


def ring(v):
    return pp.Diffusion(lambda x, t: v + jnp.sin(x), 0.7, period=2 * np.pi)


def births(v):
    return pp.JumpProcess([1, -1], lambda n, t: jnp.array([1 + 4 * v, 0.5 * n[0]]))


def exclusion(v):
    hop = lambda n, site, t: (1 + v) * n(0) * (1 - n(1)), lambda n, site, t: n(1) * (1 - n(0)) / 2
    return pp.LatticeProcess({"hop": ({0: -1, 1: 1}, *hop)}, shape=20)


def on_ring(v):
    return pp.medium_entropy(ring(v), 0.0, dt=0.05, **OPTIONS)


@pytest.mark.parametrize(
    "run",
    [
        on_ring,
        lambda v: pp.exact.entropy_production(births(v), x0=[0], t=1.0),
        *(
            pytest.param(run, marks=pytest.mark.thorough)
            for run in (
                lambda v: pp.exact.entropy_production(ring(v)),
                lambda v: pp.medium_entropy(exclusion(v), kinds.CASES["exclusion"].x0, **OPTIONS),
            )
        ),
    ],
    ids=["ring", "exact births", "exact ring", "lattice"],
)
def test_only_the_first_two_points_compile(run):
    literals._history.cache_clear()
    first, second = run(np.float64(0.7)), run(np.float64(0.3))
    with compilations() as names:
        later = [run(v) for v in np.array([0, 1, 2, 0.7])]
    assert not names
    np.testing.assert_allclose(later[-1], first, rtol=1e-10, atol=1e-12)
    assert not np.allclose(second, first)


def test_a_linear_model_is_known_as_one_at_every_point():
    """The exponent has changed, and so is a leaf. The choice of a solver still reads its value."""
    model = lambda p, k: pp.Diffusion(lambda x, t: -k * x**p, 0.5)
    with pytest.raises(ValueError, match="not linear"):
        pp.exact.stationary(model(3.0, 1.0))
    for k in (2.0, 4.0):
        np.testing.assert_allclose(pp.exact.stationary(model(1.0, k)).covariance, 0.5 / k)
