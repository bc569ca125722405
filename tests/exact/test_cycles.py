"""The periodic steady state, against closed forms, transients and products of matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import pathep as pp
from pathep import exact
from pathep.exact.periodic.panels import panels_for
from pathep.models.base import law_of

LINK = np.array([[0, 1.0, 0], [-1, 0, 0], [0, 0, 0]])
CURRENT = pp.thermo.current(LINK)


def pump(energy=1.0, barrier=1.0, cycle=1.0):
    """Three states, with one energy and one barrier that oscillate."""
    sizes = jnp.array([energy, barrier, 2 * np.pi / cycle])

    def rates(t):
        E = sizes[0] * jnp.cos(sizes[2] * t) * np.eye(3)[:, :1]
        return jnp.exp(E - sizes[1] * jnp.sin(sizes[2] * t) * abs(LINK)) * (1 - np.eye(3))

    return pp.MarkovChain(rates)


def engine(cycle=0.7, duty=0.5):
    """A trap that is stiff and hot, and then soft and cold. Also return its energy."""
    times = jnp.array([cycle, duty * cycle])
    hot = lambda t: t % times[0] < times[1]
    energy = lambda x, t: jnp.where(hot(t), 2.0, 1.0) * x[0] ** 2 / 2
    temperature = lambda x, t: jnp.where(hot(t), 2.0, 0.5)
    return pp.Diffusion(lambda x, t: -jax.grad(energy)(x, t), temperature, convention="ito"), energy


def switched(first, second, share=0.3):
    """A chain with one matrix for a share of each unit of time, and then another."""
    first, second, share = map(jnp.asarray, (first, second, share))
    return pp.MarkovChain(lambda t: jnp.where(t % 1 < share, first, second))


def test_the_pump():
    assert exact.entropy_production(pump(), cycle=1) == pytest.approx(0.25341733, abs=1e-8)
    assert exact.entropy_flow(pump(), cycle=2) == pytest.approx(-0.25341733, abs=1e-8)
    shares = exact.entropy_production(pump(), cycle=1, resolve="channel")
    assert shares.shape == (3, 3) and shares.sum() == pytest.approx(0.25341733, abs=1e-8)
    current = exact.current(pump(), LINK, cycle=1)
    assert current.mean == pytest.approx(0.02070557, abs=1e-8) and np.isnan(current.bound)
    left, right = exact.scgf(pump(), [-1e-3, 1e-3], observable=CURRENT, cycle=1)
    assert_allclose(
        [(left - right) / 2e-3, (left + right) / 1e-6], [current.mean, current.variance], 1e-6
    )
    with pytest.raises(ValueError, match="give the period as cycle="):
        exact.entropy_production(pump())


def test_nothing_is_pumped_by_the_energies_alone_or_the_barriers_alone():
    """See Rahav, Horowitz and Jarzynski, Phys. Rev. Lett. 101, 140602 (2008)."""
    for model in pump(energy=0.0), pump(barrier=0.0):
        assert exact.current(model, LINK, cycle=1).mean == pytest.approx(0, abs=1e-13)
    assert exact.housekeeping(pump(), cycle=1) == pytest.approx(0, abs=1e-13)


def test_in_equilibrium_the_medium_gains_no_entropy():
    rate = exact.rate_function(pump(energy=0.0), [0, 0.1], cycle=1)
    assert_allclose(rate, [0, np.inf], atol=1e-14)


def test_the_slow_and_the_fast_limit():
    phase = 2 * np.pi * np.arange(64)[:, None, None] / 64
    E, dE = (a * np.eye(3)[:, :1] for a in (np.cos(phase), -2 * np.pi * np.sin(phase)))
    w = np.exp(E - np.sin(phase) * abs(LINK)) * (1 - np.eye(3))
    p = np.exp(-E) / np.exp(-E).sum(axis=1, keepdims=True)
    # Slowly, the links are conductances that carry dp/dt, and dissipate as resistors do.
    dp, laplacian = p * (p.mT @ dE - dE), (p * w).sum(axis=2, keepdims=True) * np.eye(3) - p * w
    slow = exact.entropy_production(pump(cycle=1e6), cycle=1e6) * 1e12
    assert slow == pytest.approx((dp.mT @ np.linalg.pinv(laplacian, 1e-10) @ dp).mean(), rel=1e-6)
    fast = exact.current(pump(cycle=1e-9), LINK, cycle=1e-9)
    averaged = exact.current(pp.MarkovChain(w.mean(axis=0)), LINK)
    assert_allclose([fast.mean, fast.variance], [averaged.mean, averaged.variance], 1e-7)


def test_a_square_wave_is_a_product_of_two_exponentials():
    """The second model has a narrow pulse, and the third relaxes in 10⁷ cycles."""
    on, off = np.array([[[0, 3, 1], [1, 0, 2], [2, 0.5, 0]], [[0, 0.2, 1], [4, 0, 1], [1, 3, 0]]])
    weak = np.array([[1, 1, 1e-7], [1, 1, 1e-7], [1e-7, 1e-7, 1]])
    tilted = lambda w, s: w * np.exp(-s * LINK) - np.diag(w.sum(axis=1))
    for a, b, share in (on, off, 0.3), (1e5 * on, off, 1e-5), (weak * on, weak * off, 0.3):
        over_cycle = lambda s, a=a, b=b, u=share: (
            expm(u * tilted(a, s)) @ expm((1 - u) * tilted(b, s))
        )
        p = np.linalg.matrix_power(over_cycle(0), 2**30)[0]
        model = switched(a, b, share)
        assert_allclose(exact.stationary(model, cycle=1, t=0.0), p / p.sum(), 1e-7)
        wanted = np.log(np.linalg.eigvals(over_cycle(3)).real.max())
        assert exact.scgf(model, 3, observable=CURRENT, cycle=1) == pytest.approx(wanted, rel=1e-8)


def test_a_start_selects_the_sector():
    apart = np.array([[0, 1.0, 0], [2, 0, 0], [0, 0, 0]])
    model = switched(apart, apart.T)
    assert_allclose(exact.stationary(model, x0=2, cycle=1), [0, 0, 1])
    assert exact.stationary(model, x0=0, cycle=1)[2] == 0
    with pytest.raises(ValueError, match="several stationary states"):
        exact.stationary(model, cycle=1)


def test_discrete_time():
    steps = np.random.default_rng(0).dirichlet(np.ones(3), (3, 3))
    chain = pp.DiscreteChain(lambda t: jnp.asarray(steps)[t.astype(int) % 3])
    late = exact.entropy_production(chain, x0=0, t=[60, 61, 62])
    assert_allclose(
        exact.entropy_production(chain, cycle=3, t=[0, 1, 5, np.inf]), [*late, late.mean()]
    )
    scgf = lambda s: (
        np.log(np.linalg.eigvals(np.linalg.multi_dot(steps * np.exp(-s * LINK))).real.max()) / 3
    )
    assert exact.scgf(chain, 2, observable=CURRENT, cycle=6) == pytest.approx(scgf(2), rel=1e-10)
    variance = exact.current(chain, LINK, cycle=3).variance
    assert variance == pytest.approx((scgf(1e-3) + scgf(-1e-3)) / 1e-6, rel=1e-6)
    with pytest.raises(ValueError, match="cycle must be a whole number"):
        exact.entropy_production(chain, cycle=1.5)


@pytest.mark.thorough
def test_the_engine():
    trap, energy = engine()
    assert exact.entropy_production(trap, cycle=0.7) == pytest.approx(0.1543570732, abs=1e-10)
    work = exact.current(trap, pp.thermo.work(energy), cycle=0.7)
    assert 0.7 * work.mean == pytest.approx(-0.1080499512, abs=1e-10)
    found = exact.scgf(trap, [-1e-4, 1e-4, 10], observable=pp.thermo.work(energy), cycle=0.7)
    left, right, beyond = found
    assert_allclose(
        [(left - right) / 2e-4, (left + right) / 1e-8], [work.mean, work.variance], 1e-6
    )
    assert beyond == np.inf
    with pytest.raises(ValueError, match="its mean over a cycle is not"):
        exact.stationary(trap, cycle=0.7)
    trap, energy = engine(1e-13)
    with pytest.raises(ValueError, match="the cycle is too fast"):
        exact.current(trap, pp.thermo.work(energy), cycle=1e-13)


@pytest.mark.thorough
def test_a_slow_engine_relaxes_after_each_quench():
    """Each quench then does the work ½ Δk x² on an independent Gaussian."""
    (trap, energy), s = engine(1e4), np.array([-0.5, 0.9, 1.1])
    found = exact.scgf(trap, s, observable=pp.thermo.work(energy), cycle=1e4)
    assert_allclose(1e4 * found, [*-np.log((1 - s[:2]) * (1 + s[:2] / 2)) / 2, np.inf], 1e-9)
    rate = exact.rate_function(trap, 0.0, observable=pp.thermo.work(energy), cycle=1e4)
    assert 1e4 * rate == pytest.approx(np.log(9 / 8) / 2, rel=1e-9)


@pytest.mark.thorough
def test_a_work_that_is_only_rounding_in_some_states_does_not_refine_the_panels():
    """In a sweep, each reading of the energy gets its own copy of the cycle, and rounds its way."""
    generator = law_of(pp.MarkovChain([[0, 1.0], [1, 0]]), (1,), np.dtype(float)).generator
    for cycle in 1.1, 0.913:
        gap = lambda t, c=cycle: 2 * jnp.sin(2 * np.pi * t / c) + (jnp.cos(2 * np.pi * t / c) > 0.2)
        work = generator.of_step("work", pp.thermo.work(lambda n, t, gap=gap: gap(t) * n[0]))
        assert len(panels_for(generator, np.array(cycle), work).low) < 32


@pytest.mark.thorough
def test_the_engine_on_a_grid():
    trap, energy = engine()
    work, grid = pp.thermo.work(energy), {"bounds": (-9, 9), "points": 96}
    current = exact.current(trap, work, cycle=0.7, **grid)
    wanted = exact.current(trap, work, cycle=0.7)
    assert_allclose([current.mean, current.variance], [wanted.mean, wanted.variance], 1e-5)
    assert_allclose(*(exact.scgf(trap, 0.3, cycle=0.7, **a) for a in (grid, {})), 1e-5)
    assert_allclose(*(exact.log_density(trap, cycle=0.7, **a)(0.3, 5.0) for a in (grid, {})), 1e-4)


@pytest.mark.thorough
def test_a_driven_oscillator_settles_to_its_periodic_state():
    stiffness = lambda t: jnp.interp(t % 2, np.array([0, 0.3, 2]), np.array([1, 3, 2.0]))
    energy = lambda z, t: stiffness(t) * (z[0] - jnp.cos(np.pi * t)) ** 2 / 2 + z[1] ** 2 / 2
    drift = lambda z, t: np.array([[0, 1.0], [-1, -1]]) @ jax.grad(energy)(z, t)
    model = pp.Diffusion(drift, [0, 0.5], parity=[1, -1])
    at_time, mean = exact.entropy_production(model, cycle=2, t=[0.7, np.inf])
    assert_allclose(at_time, exact.entropy_production(model, x0=0.0, t=50.7), 1e-7)
    work = exact.current(model, pp.thermo.work(energy), cycle=2)
    assert_allclose(work.mean / 0.5, mean, 1e-9)


@pytest.mark.thorough
def test_a_ring_that_is_rocked():
    """Its density stays uniform, so Ṡ_i is the mean of f²/D."""
    ring = pp.Diffusion(lambda x, t: 1 + 2 * jnp.sin(t) + 0 * x, 0.5, period=1.0)
    assert_allclose(exact.entropy_production(ring, cycle=2 * np.pi, points=32), 6, 1e-7)
    with pytest.raises(ValueError, match="must be periodic in x"):
        exact.current(ring, pp.thermo.work(lambda x, t: x * jnp.sin(t)), cycle=2 * np.pi)


@pytest.mark.thorough
def test_a_network_stays_poissonian():
    network = pp.ReactionNetwork({"0 <-> X": (lambda t: 4 + 3 * jnp.sin(t), 1.0)})
    found = exact.stationary(network, cycle=2 * np.pi, t=0.0)
    assert_allclose([found.mean[0], found.covariance[0, 0]], 2.5, 1e-8)
    count = exact.current(network, pp.thermo.occupation(lambda n, t: n[0]), cycle=2 * np.pi)
    assert_allclose([count.mean, count.variance], [4, 8], 1e-8)
    with pytest.raises(ValueError, match="max_count must be larger"):
        exact.stationary(network, cycle=2 * np.pi, t=0.0, max_count=18)


@pytest.mark.thorough
def test_the_derivative_in_the_cycle_moves_the_switches():
    def flux(cycle, lag=0.0):
        up, down = lambda t: 1.0 + (t % cycle < 0.2), lambda t: 3.0 - (t % cycle < 0.2 + lag)
        level = pp.MarkovChain(lambda t: jnp.array([[0, up(t)], [down(t), 0]]))
        return exact.current(level, [[0, 1], [0, 0]], cycle=cycle).variance

    value, slopes = jax.jit(jax.value_and_grad(flux, (0, 1)))(0.7, 0.0)
    assert_allclose(value, flux(0.7), 1e-10)
    assert_allclose(slopes[0], (flux(0.70001) - flux(0.69999)) / 2e-5, 1e-6)
    assert np.isnan(slopes[1])  # It parts two jumps that coincide.


def test_an_observable_must_have_the_period_too():
    ramp = pp.thermo.occupation(lambda n, t: t * n[0])
    with pytest.raises(ValueError, match="the observable is not the same at t ="):
        exact.current(pump(), ramp, cycle=1)
