"""Mean first-passage times from the backward equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from exact.models import schlogl, trap
from pathep.exact import first_passage_time

FREE = trap(0.0)


def outside(x, t):
    return abs(x) - 1


def test_a_chain_solves_the_backward_equation_and_a_trap_makes_it_infinite():
    w = np.random.default_rng(0).uniform(size=(5, 5)) * (1 - np.eye(5))
    wanted = np.linalg.solve((np.diag(w.sum(axis=1)) - w)[:3, :3], np.ones(3))
    time = lambda w, x0: first_passage_time(pp.MarkovChain(w), lambda n, t: n[0] > 2, x0=x0)
    np.testing.assert_allclose([time(w, x0) for x0 in range(4)], [*wanted, 0])
    assert jax.jit(jax.grad(lambda a: time(a * w, 0)))(1.0) == pytest.approx(-wanted[0])
    assert time(w * (np.arange(5) != 1)[:, None], 0) == np.inf


@pytest.mark.parametrize(("x0", "target", "wanted"), [(9, 370, 35.436857), (370, 9, 22.414061)])
def test_a_network_keeps_its_digits_behind_a_high_barrier(x0, target, wanted):
    time = first_passage_time(schlogl(100), lambda n, t: n[0] == target, x0=[x0])
    assert np.log(time) == pytest.approx(wanted, abs=1e-6)


def test_a_truncation_grows_to_the_stop_and_one_that_falls_short_is_refused():
    births = pp.JumpProcess([1], lambda n, t: jnp.array([2.0]))
    assert first_passage_time(births, lambda n, t: n - 1000, x0=[0]) == pytest.approx(500)
    with pytest.raises(ValueError, match="max_count must be larger"):
        first_passage_time(births, lambda n, t: n - 1000, x0=[0], max_count=50)


@pytest.mark.parametrize("bounds", [None, (-1, 1), (-1.7, 2)])
def test_the_stop_may_lie_anywhere_in_the_box(bounds):
    assert first_passage_time(FREE, outside, x0=0.5, bounds=bounds) == pytest.approx(0.375)


@pytest.mark.thorough
def test_a_curved_stop_a_wall_and_a_stop_after_many_turns_of_a_ring():
    assert first_passage_time(FREE, lambda x, t: x @ x > 1, x0=[0, 0.2]) == pytest.approx(0.24)
    boxed = trap(0.0, walls=(0, 1))
    assert first_passage_time(boxed, lambda x, t: x - 1, x0=0.0) == pytest.approx(0.5)
    ring = pp.Diffusion(lambda x, t: 2 + 0 * x, 1.0, period=1.0)
    assert first_passage_time(ring, lambda x, t: x - 10, x0=0.0) == pytest.approx(5)


@pytest.mark.parametrize(
    ("D", "points", "wanted"), [(0.05, 128, 397.574), (0.01, None, 1.55820e11)]
)
@pytest.mark.thorough
def test_maier_and_stein(D, points, wanted):
    def drift(z, t):
        x, y = z
        return jnp.array([x - x**3 - 2 * x * y**2, -(1 + x**2) * y])

    target = lambda z, t: 0.2 - abs(z - jnp.array([1.0, 0])).max()
    time = first_passage_time(pp.Diffusion(drift, D), target, x0=[-1.0, 0], points=points)
    assert time == pytest.approx(wanted, rel=1e-4)


@pytest.mark.thorough
def test_the_derivative_in_the_noise_the_stop_and_the_start():
    def time(a):
        model = pp.Diffusion(lambda x, t: 0 * x, a[0])
        return first_passage_time(model, lambda x, t: abs(x) > a[1], x0=a[2])

    np.testing.assert_allclose(jax.grad(time)(jnp.array([1, 1, 0.5])), [-0.375, 1, -0.5])


@pytest.mark.thorough
def test_a_box_that_cuts_off_an_exit_warns_or_is_refused():
    well = trap(D=0.02)
    with pytest.warns(pp.AccuracyWarning, match="Widen bounds"):
        first_passage_time(well, outside, x0=0.0, bounds=(-1.1, 0.9))
    with pytest.raises(ValueError, match="bounds must include the stop"):
        first_passage_time(well, outside, x0=0.0, bounds=(-0.9, 0.9))


@pytest.mark.thorough
def test_a_thin_target_is_found_or_refused():
    box = trap(0.0, walls=(0, 2))
    thin = lambda x, t: (abs(x - 1) < 0.001) | (x > 1.9)
    assert first_passage_time(box, thin, x0=0.0) == pytest.approx(0.999**2 / 2)
    assert first_passage_time(box, lambda x, t: x - 1, x0=0.99) == pytest.approx(0.00995)
    speck = lambda x, t: (jnp.linalg.norm(x - jnp.array([0.5, 0.3])) < 1e-4) | (x @ x > 1)
    with pytest.raises(ValueError, match="thinner than the cells"):
        first_passage_time(FREE, speck, x0=[0.0, 0], points=64)


def test_what_the_grid_cannot_solve_is_refused():
    with pytest.raises(ValueError, match="bounds must be given"):
        first_passage_time(FREE, lambda x, t: x - 1, x0=0.0)
    with pytest.raises(ValueError, match="do not depend on t"):
        first_passage_time(FREE, lambda x, t: abs(x) + t - 1, x0=0.0)
    with pytest.raises(ValueError, match="at most 2 dimensions"):
        first_passage_time(FREE, lambda x, t: x @ x - 1, x0=np.zeros(3))


@pytest.mark.thorough
def test_a_drift_along_a_direction_without_noise_is_not_dropped_in_silence():
    def time(k, D):
        model = pp.Diffusion(lambda x, t: jnp.array([k - x[0], -x[1]]), D)
        box = {"bounds": ((-5, 1), (-5, 5)), "points": 24, "rtol": 0.1}
        return first_passage_time(model, lambda x, t: x[0] - 1, x0=[0.0, 0.0], **box)

    with pytest.warns(pp.AccuracyWarning, match="omits the drift"):
        time(1.0, np.ones((2, 2)))
    assert np.isnan(jax.jit(lambda k: time(k, np.array([1.0, 0.0])))(1.0))
