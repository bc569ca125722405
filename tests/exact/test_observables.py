"""The cumulants and the large deviations of any observable, from a master equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import pathep as pp
from exact.models import linear, ring, schlogl, trap
from pathep import exact
from pathep.thermo import current, heat, occupation

close = np.testing.assert_allclose

W = np.array([[0, 2.0, 0.3], [0.7, 0, 1.1], [1.9, 0.4, 0]])
CHAIN = pp.MarkovChain(W)
STEPS = W / 3 + np.diag(1 - W.sum(axis=1) / 3)
LEVEL = pp.MarkovChain([[[0, 0.8], [0.2, 0]], [[0, 0.1], [0.9, 0]]])
FIRST_LEAD = np.array([[[0, 1], [-1, 0]], [[0, 0], [0, 0]]])
BIRTHS = pp.ReactionNetwork({"0 <-> X": (3.0, 1.0)})
COUNT = occupation(lambda n, t: n[0])
SQUARE = occupation(lambda x, t: x[0] ** 2)
JUMPS = np.array([[0, 1.0, -0.5], [0.2, 0, 0], [0.7, -1, 0]])


def principal(matrix):
    return np.linalg.eigvals(matrix).real.max()


def exclusion(n):
    """The open one-way exclusion process as a chain, and the weights of its entries."""
    rates, entries = np.zeros((2, 2**n, 2**n))
    for state in range(2**n):
        if not state & 1:
            rates[state, state | 1] = entries[state, state | 1] = 1
        if state >> (n - 1):
            rates[state, state ^ 1 << (n - 1)] = 1
        for site in range(n - 1):
            if (state >> site) & 3 == 1:
                rates[state, state ^ 3 << site] = 1
    return pp.MarkovChain(rates), current(entries)


def test_the_current_through_one_lead():
    found = exact.current(LEVEL, FIRST_LEAD)
    close([found.mean, found.variance, found.bound], [0.35, 0.2475, 2 * 0.35**2 / 0.2475])
    s = np.array([0.5, np.log(36) - 0.5])  # The symmetry of Gallavotti and Cohen.
    close(exact.scgf(LEVEL, s, observable=current(FIRST_LEAD)), -0.1457889603, atol=1e-10)
    against, along = exact.rate_function(LEVEL, [-0.2, 0.2], observable=current(FIRST_LEAD))
    close(against - along, 0.2 * np.log(36))


def test_a_one_way_model_has_a_generating_function_of_its_current():
    chain, entries = exclusion(8)
    close(exact.scgf(chain, -0.5, observable=entries), 0.1534331257, atol=1e-10)
    # With no current, the lattice is empty and waits for an entry.
    close(exact.rate_function(chain, [-1e-9, 0], observable=entries), [np.inf, 1], rtol=1e-6)


def test_a_link_that_is_nearly_one_way():
    chain = pp.MarkovChain([[0, 1, 1e-6], [0.5, 0, 1], [1, 0.5, 0]])
    close(exact.scgf(chain, [0.9, 1]), [-0.2312709259, 0], atol=1e-10)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_sum_of_observables_tilts_the_jumps_and_the_waits(discrete):
    n, observable = np.arange(3), current(JUMPS) - 2 * COUNT
    if discrete:
        model = pp.DiscreteChain(STEPS)
        truth = lambda s: np.log(principal(STEPS * np.exp(-s * (JUMPS - 2 * n[:, None]))))
    else:
        model = CHAIN
        truth = lambda s: principal(W * np.exp(-s * JUMPS) + np.diag(2 * s * n - W.sum(axis=1)))
    s, h = [-30, -0.4, 2, 30], 1e-4
    close(exact.scgf(model, s, observable=observable), [*map(truth, s)], rtol=1e-10)
    found = exact.current(model, observable)
    close(found.mean, (truth(-h) - truth(h)) / (2 * h), rtol=1e-6)
    close(found.variance, (truth(-h) + truth(h)) / h**2, rtol=1e-5)
    rate = (truth(0.5 - h) - truth(0.5 + h)) / (2 * h)
    close(exact.rate_function(model, rate, observable=observable), -0.5 * rate - truth(0.5))


def test_an_occupation_lies_between_its_extremes():
    a = np.array([0, 1e-6, 0.3, 0.75, 1])
    found = exact.rate_function(
        pp.MarkovChain([[0, 3], [1, 0]]), [*a, -1e-9, 1.1], observable=COUNT
    )
    close(found, [*(np.sqrt(3 * (1 - a)) - np.sqrt(a)) ** 2, np.inf, np.inf], atol=1e-10)


def test_a_discrete_chain_is_bounded_by_its_best_cycle():
    swing = pp.DiscreteChain([[0, 1, 0], [0.3, 0, 0.7], [0.6, 0, 0.4]])
    found = exact.rate_function(swing, [0.49, 0.5, 2, 2.01], observable=COUNT)
    close(found, [np.inf, -np.log(0.3) / 2, -np.log(0.4), np.inf], rtol=1e-10)


def test_the_end_of_a_range_when_the_steps_have_both_signs():
    released = heat(lambda n, t: 5.3 * n[0] ** 2)
    found = exact.rate_function(CHAIN, [0, 2, 2 + 1e-9], observable=released + COUNT)
    close(found, [*W.sum(axis=1)[::2], np.inf], rtol=1e-9)
    levels = occupation(lambda n, t: jnp.array([0, 1e-3, 1])[n[0]])
    found = exact.rate_function(
        pp.DiscreteChain(STEPS), [-1e-9, 0, 1], observable=released + levels
    )
    close(found, [np.inf, *-np.log(STEPS.diagonal()[::2])], rtol=1e-9)


@pytest.mark.thorough
def test_a_rate_that_only_states_beyond_the_first_truncation_have():
    many, n = occupation(lambda n, t: n[0] > 40), np.arange(41, 120)
    # With a rate of 1, paths never fall back to 40.
    above = np.diag(np.sqrt(3 * n[1:]), -1) - np.diag(n + 3)
    found = exact.rate_function(BIRTHS, [1, 1.1], observable=many)
    close(found, [-np.linalg.eigvalsh(above)[-1], np.inf], rtol=1e-7)


def test_a_current_on_a_ring_must_be_periodic():
    with pytest.raises(ValueError, match="must be periodic"):
        exact.current(ring(), lambda x: x)


def test_the_heat_of_a_potential_is_bounded():
    released = heat(lambda n, t: n[0] ** 2 / 3)
    close(exact.scgf(CHAIN, [-1e4, 2], observable=released), 0, atol=1e-12)
    close(exact.rate_function(CHAIN, [0, 1e-3], observable=released), [0, np.inf], atol=1e-12)
    close(exact.scgf(CHAIN, 2, observable=released + COUNT), exact.scgf(CHAIN, 2, observable=COUNT))


@pytest.mark.thorough
def test_the_truncation_follows_the_tilted_paths():
    s, a = np.array([-0.95, 2]), np.array([0, 1, 200])
    close(exact.scgf(BIRTHS, s, observable=COUNT), -3 * s / (1 + s), rtol=1e-9)
    found = exact.rate_function(BIRTHS, [*a, -1], observable=COUNT)
    close(found, [*(np.sqrt(a) - np.sqrt(3)) ** 2, np.inf], rtol=1e-9)
    with pytest.raises(ValueError, match="max_count must be larger"):
        exact.scgf(BIRTHS, -0.8, observable=COUNT, max_count=60)


@pytest.mark.parametrize(("observable", "s"), [(COUNT, -1.1), (SQUARE, -1e-4)])
def test_a_truncation_does_not_hide_an_infinite_generating_function(observable, s):
    with pytest.raises(ValueError, match="seems to be infinite"):
        exact.scgf(BIRTHS, s, observable=observable)


@pytest.mark.thorough
def test_a_tilt_can_favour_a_well_that_has_no_probability():
    model = schlogl(400, k=2.5)
    wide = exact.scgf(model, -0.01, observable=COUNT, max_count=3000)
    close(exact.scgf(model, -0.01, observable=COUNT), wide, rtol=1e-9)


def test_channels_by_name_and_a_walk_with_no_steady_state():
    found = exact.current(BIRTHS, {"0 -> X": 1})
    close([found.mean, found.variance], 3)
    walk = pp.JumpProcess([1, -1], lambda n, t: jnp.array([2, 0.5]))
    close(exact.scgf(walk, 0.3, observable=current([1, 0])), 2 * np.expm1(-0.3))
    close(exact.rate_function(walk, [-1, 0], observable=current([1, 0])), [np.inf, 2])


@pytest.mark.parametrize(
    ("model", "weight"),
    [(CHAIN, COUNT), (LEVEL, abs(FIRST_LEAD)), (ring(), lambda x, y: jnp.sin(x) * (y - x))],
)
def test_only_a_current_bounds_the_entropy_production(model, weight):
    assert np.isnan(exact.current(model, weight).bound)


def test_a_plain_increment_is_read_if_it_is_additive():
    plain = lambda n, m, t, dt: (m - n) ** 2 + n * dt
    built = current(lambda n, m: (m - n) ** 2) + COUNT
    close(*(exact.scgf(CHAIN, 0.4, observable=o) for o in (plain, built)))
    for other in (lambda n, m, t, dt: dt**2, lambda n, m, t, dt: m * dt):
        with pytest.raises(ValueError, match="additive in time"):
            exact.scgf(CHAIN, 0.4, observable=other)


def test_observables_with_no_steady_generating_function_are_refused():
    with pytest.raises(ValueError, match="depends on t"):
        exact.scgf(CHAIN, 0.4, observable=occupation(lambda n, t: n[0] * t))
    with pytest.raises(ValueError, match="one real number"):
        exact.current(CHAIN, occupation(lambda n, t: n == jnp.arange(3)))
    with pytest.raises(ValueError, match="x0 must be a state to which paths return"):
        exact.scgf(pp.MarkovChain([[0, 1], [0, 0]]), 5, observable=COUNT, x0=0)


def test_a_grid_follows_the_tilted_paths():
    s = np.array([-0.2, 3])
    found = exact.scgf(trap(), s, observable=SQUARE, bounds=(-11, 11))
    close(found, (1 - np.sqrt(1 + 4 * s)) / 2, rtol=1e-6)
    with pytest.raises(ValueError, match="seems to be infinite"):
        exact.scgf(trap(), -0.26, observable=SQUARE, bounds=(-11, 11))


@pytest.mark.thorough
def test_a_box_does_not_hide_an_infinite_generating_function():
    with pytest.raises(ValueError, match="seems to be infinite"):
        exact.scgf(trap(), -1e-4, observable=occupation(lambda x, t: x[0] ** 4), bounds=(-8, 8))
    with pytest.raises(ValueError, match="seems to be infinite"):
        exact.scgf(linear([[-1, -1], [1, -1]], 1.0), -0.22, bounds=(-6, 6))
    with pytest.raises(ValueError, match="bounds must be wider"):
        exact.rate_function(trap(), 70.0, observable=SQUARE, bounds=(-8, 8))


@pytest.mark.thorough
def test_the_current_on_a_ring_has_the_symmetry_of_gallavotti_and_cohen():
    s = np.array([-0.5, 0.4])
    values = exact.scgf(ring(), [s, 2 / 0.7 - s], observable=current(lambda x: 1.0))
    close(values, [exact.scgf(ring(), s * 0.7 / 2)] * 2, rtol=1e-6)


@pytest.mark.thorough
def test_a_grid_is_refined_until_it_reaches_a_rate_near_the_end_of_its_range():
    found = exact.rate_function(trap(), [0, 0.01], observable=SQUARE, bounds=(-11, 11))
    close(found, [np.inf, 0.99**2 / 0.04], rtol=1e-5)


@pytest.mark.thorough
def test_the_time_spent_in_a_region_between_walls():
    """The eigenfunction is a cosine on one side of the threshold, and a cosh on the other."""
    box, above = trap(0.0, walls=(0, 1)), occupation(lambda x, t: x[0] > 0.3)
    slopes = lambda k, q: k * np.tan(0.3 * k) - q * np.tanh(0.7 * q)
    k = brentq(lambda k: slopes(k, np.sqrt(9 - k**2)), 0, 3)
    close(exact.scgf(box, 9, observable=above), -(k**2), rtol=1e-6)
    close(exact.current(box, above).mean, 0.7, rtol=1e-6)
    assert exact.rate_function(box, 1.01, observable=above) == np.inf


@pytest.mark.thorough
def test_a_grid_is_refined_until_it_shows_a_thin_region():
    box, thin = trap(0.0, walls=(0, 1)), occupation(lambda x, t: abs(x[0] - 0.1592) < 1.5e-4)
    found = exact.current(box, thin, rtol=1e-2)
    close([found.mean, found.bound], [3e-4, np.nan], rtol=1e-4)


@pytest.mark.thorough
def test_the_modes_of_a_swimmer_are_a_chain():
    swimmer = pp.SwitchingDiffusion(
        lambda x, m, t: 1.0 - 1.5 * m, 0.7, [[0, 1], [2, 0]], period=1.0, mode_parity=[1, 0]
    )
    observable = current(lambda x: 1.0) + occupation(lambda x, m, t: m)
    truth = principal([[-1 - 0.6, 1], [2, -2 - 0.6 * 0.5]]) + 0.7 * 0.6**2
    close(exact.scgf(swimmer, 0.6, observable=observable), truth, rtol=1e-7)


@pytest.mark.thorough
def test_derivatives_in_the_tilt_the_model_and_the_observable():
    def rate_function(theta):
        model = pp.MarkovChain(jnp.array([[0, theta[0]], [1, 0]]))
        return exact.rate_function(model, theta[1], observable=theta[2] * COUNT)

    def truth(theta):
        a = theta[1] / theta[2]
        return (jnp.sqrt(theta[0] * (1 - a)) - jnp.sqrt(a)) ** 2

    theta = jnp.array([3.0, 0.4, 2.0])
    close(jax.jit(jax.hessian(rate_function))(theta), jax.hessian(truth)(theta), rtol=1e-7)


@pytest.mark.thorough
def test_under_jit_an_infinite_generating_function_is_nan():
    scgf = jax.jit(lambda s: exact.scgf(BIRTHS, s, observable=SQUARE, max_count=60))
    values = scgf(jnp.array([-1e-4, 0.1]))
    close(values, [np.nan, exact.scgf(BIRTHS, 0.1, observable=SQUARE)])
