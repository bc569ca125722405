"""Escape times, beside published prefactors and the backward equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import pathep as pp
from pathep.optimize import escape_time
from pathep.optimize.escape.flow import Flow, descents, saddle_at, well_at
from pathep.optimize.escape.recrossing import depopulation
from pathep.optimize.instanton.costs import cost_of
from pathep.optimize.instanton.frame import Frame

WELLS = pp.Diffusion(lambda x, t: x - x**3, 0.02)
ENDS = [-1.0, 0], [0.0, 0]
thorough = pytest.mark.thorough


def maier_stein(beta, D=0.02, mu=1.0, skew=0.0):
    a = jnp.array([beta, mu, skew])

    def drift(z, t):
        x, y = z
        return jnp.array([x - x**3 - a[0] * x * y**2, -a[1] * (1 + x**2) * y + a[2] * (x - x**3)])

    return pp.Diffusion(drift, D)


@pytest.mark.thorough
def test_kramers_law_from_approximate_ends_in_float32():
    found = escape_time(WELLS, np.float32(-1.01), np.float32(0.01))
    assert found.time == pytest.approx(np.pi * 2**0.5 * np.exp(12.5), rel=1e-4)
    assert found.time == pytest.approx(found.prefactor * np.exp(found.action))
    np.testing.assert_allclose(found.path.x[np.array([0, -1]), 0], [-1, 0], atol=1e-5)


@pytest.mark.thorough
def test_maier_and_stein_up_to_their_bifurcation():
    found = escape_time(maier_stein(2), *ENDS)
    np.testing.assert_allclose([found.prefactor, found.action], [2.069421687, 12.5], rtol=1e-4)
    # The backward equation gives 1.24 and 2.1 times the Gaussian time.
    for beta in (3, 4.3):
        with pytest.warns(pp.AccuracyWarning, match="near to splitting"):
            escape_time(maier_stein(beta), *ENDS)
    with pytest.raises(ValueError, match="prefactor does not exist"):
        escape_time(maier_stein(4), *ENDS)


@thorough
def test_a_drift_that_circles_round_its_potential():
    def drift(z, t):
        slope = jnp.array([z[0] ** 3 - z[0], 2 * z[1]])
        return -slope + (0.5 + 0.6 * z[0]) * jnp.array([-slope[1], slope[0]])

    found = escape_time(pp.Diffusion(drift, 0.02), *ENDS)
    assert found.prefactor == pytest.approx(4.280969703, rel=1e-4)


@thorough
def test_a_network_in_both_directions():
    schlogl = pp.ReactionNetwork({"2 X <-> 3 X": (3, 0.6), "0 <-> X": (0.25, 2.95)}, volume=100)
    for well, *wanted in ((0.0935, 35.581991, 31.84515978), (3.7, 1.164567, 22.24001742)):
        found = escape_time(schlogl, well, 1.2)
        np.testing.assert_allclose([found.prefactor, found.action], wanted, rtol=1e-4)


@thorough
def test_approximate_ends_need_not_agree_in_a_conserved_total():
    scheme = {"Y <-> X": (0.1, 2.0), "2 X + Y -> 3 X": 9.0}
    switch = pp.ReactionNetwork(scheme, volume=400, species=["X", "Y"])
    _, ridge, high = np.sort(np.roots([-9, 9, -2.1, 0.1]))
    found = escape_time(switch, [high, 1 - high], [ridge + 0.002, 1 - ridge])
    x0 = [round(400 * high), 400 - round(400 * high)]
    wanted = pp.exact.first_passage_time(switch, lambda n, t: n[0] <= 26, x0=x0)
    assert found.time == pytest.approx(float(wanted), rel=0.06)


def with_inertia(friction, T, heating=0.0):
    """Return ẍ = x − x³ − friction ẋ, at the temperature T (1 + heating tanh x)."""
    a = jnp.array([friction, T, heating])
    drift = lambda z, t: jnp.array([z[1], z[0] - z[0] ** 3 - a[0] * z[1]])
    D = lambda z, t: jnp.array([0, a[0] * a[1] * (1 + a[2] * jnp.tanh(z[0]))])
    return pp.Diffusion(drift, D, parity=[1, -1], convention="ito")


def time_from_kramers_equation(friction, T):
    """Return 2/λ₁, from Risken's continued fraction in the velocity and a sinc basis in x."""
    x, h = np.linspace(-1.9, 1.9, 80, retstep=True)
    k = np.subtract.outer(np.arange(80), np.arange(80))
    derivative = (k != 0) * (-1.0) ** k / (h * np.where(k, k, 1))
    B, K = T**0.5 * derivative + np.diag(x**3 - x) / (2 * T**0.5), np.zeros(k.shape)
    for n in range(100, 0, -1):
        K = n * B.T @ np.linalg.solve(n * friction * np.eye(80) + K, B)
    return 2 / np.linalg.eigvalsh(K)[1]


@thorough
@pytest.mark.parametrize("friction", [1, 0.1])
def test_kramers_law_with_inertia_counts_one_instanton_and_the_paths_that_swing_back(friction):
    found = escape_time(with_inertia(friction, 0.05), *ENDS)
    rate_at_saddle = (1 + friction**2 / 4) ** 0.5 - friction / 2
    assert found.prefactor == pytest.approx(np.pi * 2**0.5 / rate_at_saddle, rel=1e-4)
    wanted = time_from_kramers_equation(friction, 0.05)
    assert found.time * found.anharmonicity == pytest.approx(wanted, rel=0.06)


@thorough
def test_a_position_and_a_momentum_in_si_units():
    mass, length, energy = 1e-17, 1e-7, 8e-20
    omega = (energy / mass) ** 0.5 / length

    def drift(z, t):
        x = z[0] / length
        return jnp.array([z[1] / mass, energy / length * (x - x**3) - omega * z[1]])

    model = pp.Diffusion(drift, [0, omega * mass * energy / 20], parity=[1, -1])
    found = escape_time(model, [-length, 0], [0.0, 0])
    assert found.prefactor * omega == pytest.approx(np.pi * 2**0.5 * 2 / (5**0.5 - 1), rel=1e-4)


@thorough
def test_swings_at_two_temperatures_warn():
    with pytest.warns(pp.AccuracyWarning) as caught:
        assert escape_time(with_inertia(0.25, 0.06, heating=0.5), *ENDS).depopulation == 1
    assert any("swing back" in str(warning.message) for warning in caught)


def circling(c, D=0.05, sextic=0.0):
    """Return a drift that goes down a potential, and c times as fast along its contours."""
    a = jnp.array([c, sextic])

    def potential(z):
        x, y = z
        return x**4 / 4 - x**2 / 2 - a[1] * x**6 / 6 + y**2

    def drift(z, t):
        slope = jax.grad(potential)(z)
        return -slope + a[0] * jnp.array([-slope[1], slope[0]])

    return pp.Diffusion(drift, D)


@thorough
def test_a_swing_is_told_by_the_drift_and_not_by_a_parity():
    # A simulation of 2,700 passages by Heun's method gave 59.5 ± 1.1. The Gaussian time is 48.1.
    found = escape_time(circling(10), *ENDS)
    assert found.time * found.anharmonicity == pytest.approx(59.5, rel=0.05)


@thorough
def test_a_swing_that_can_pass_another_saddle_warns():
    # With a sextic term of 3/16, the outer saddles are as high as the inner one.
    model, well = circling(12, 0.07, sextic=0.185), [-1.15, 0]
    with pytest.warns(pp.AccuracyWarning, match="swing back"):
        assert escape_time(model, well, [0.0, 0]).depopulation == 1


@thorough
def test_a_winding_valley_is_no_swing():
    def potential(z):
        x, y = z
        return x**4 / 4 - x**2 / 2 + 5 * (y - 0.5 * jnp.sin(2 * np.pi * x) / (1 + 3 * x**2)) ** 2

    model, ends = pp.Diffusion(lambda z, t: -jax.grad(potential)(z), 0.02), np.array(ENDS)
    cost = cost_of(model, (2,), ends.dtype, True)
    frame = Frame.around(cost, ends, None, ends.dtype)
    flow, y = Flow.of(cost, frame), frame.coordinates(ends)
    well = well_at(flow, y[0])
    assert depopulation(flow, well, descents(flow, well, *saddle_at(flow, y[1])), 1).factor == 1


def shaped(top=1.0, bottom=1.0, rise=0.0, wall=-3.0):
    """Return a double well whose curvatures scale as `top` and `bottom`, and its exact time."""
    a = jnp.array([top, bottom, rise])
    f = lambda x, a: x * (a[0] + x**2) * (1 - x**2) * (a[1] + (1 - a[1]) * (1 - x**2) ** 2)
    D = lambda x, a: 0.008 * (1 + a[2] * x**2 / (1 + 30 * x**2))
    model = pp.Diffusion(
        lambda x, t: f(x, a), lambda x, t: D(x[0], a), convention="ito", walls=(wall, 3.0)
    )
    x = np.linspace(max(wall, -1.5), 1, 100_001)
    drift, noise = f(x, np.asarray(a)), D(x, np.asarray(a))
    log_weight = cumulative_trapezoid(drift / noise, x, initial=0)
    log_weight -= log_weight.max()
    behind = cumulative_trapezoid(np.exp(log_weight) / noise, x, initial=0)
    return model, np.trapezoid((behind * np.exp(-log_weight))[x >= -1], x[x >= -1])


@thorough
@pytest.mark.parametrize(
    "shape",
    [{"top": 0.001}, {"bottom": 0.01}, {"rise": 150.0}, {"wall": -1.01}],
    ids=["flat saddle", "flat well", "steep noise", "wall"],
)
def test_a_shape_that_is_not_quadratic_warns_and_its_error_is_that_of_quadrature(shape):
    model, wanted = shaped(**shape)
    with pytest.warns(pp.AccuracyWarning, match="not quadratic"):
        found = escape_time(model, -1.0, 0.0)
    assert found.time * found.anharmonicity == pytest.approx(wanted, rel=0.03)


def test_the_next_order_of_a_quartic_well():
    found = escape_time(pp.Diffusion(WELLS.drift, 0.002), -1.0, 0.0)
    assert found.anharmonicity - 1 == pytest.approx(3 / (8 * found.action), rel=0.03)


@thorough
def test_a_flat_ridge_warns_and_a_curved_valley_does_not():
    def valley(stiffness, curve):
        a = jnp.array([stiffness, curve])

        def potential(z):
            x, y = z[0], z[1] - a[1] * (1 - z[0] ** 2)
            return x**4 / 4 - x**2 / 2 + (a[0] + (1 - a[0]) * x**2) * y**2 / 2 + y**4 / 4

        return pp.Diffusion(lambda z, t: -jax.grad(potential)(z), 0.02)

    with pytest.warns(pp.AccuracyWarning, match="flat ridge"):
        found = escape_time(valley(0.2, 0), *ENDS)
    assert found.anharmonicity == pytest.approx(1.268, rel=0.03)  # From the backward equation.
    assert escape_time(valley(1, 0.5), [-1.0, 0], [0, 0.5]).anharmonicity < 1.1


@pytest.mark.figure
@pytest.mark.parametrize("shape", [(10, 1, 0), (2, 0.4, 0.5)], ids=["two ways", "slow ridge"])
def test_the_backward_equation_agrees_where_the_quasipotential_is_not_smooth(shape):
    model = maier_stein(shape[0], 0.004, *shape[1:])
    grid = {"x0": ENDS[0], "bounds": [(-1.3, 0.7), (-1.1, 0.6)], "rtol": 1e-2}
    wanted = pp.exact.first_passage_time(model, lambda z, t: z[0] - 0.6, **grid)
    assert escape_time(model, *ENDS).time == pytest.approx(float(wanted), rel=0.03)


@thorough
def test_the_convention_changes_the_prefactor():
    D = lambda x, t: 0.002 * (1 + 0.5 * x[0] + 0.3 * x[0] ** 2)
    model = pp.Diffusion(lambda x, t: x - x**3, D, convention="isothermal")
    wanted = pp.exact.first_passage_time(model, lambda x, t: x - 1, x0=-1.0)
    assert escape_time(model, -1.0, 0.0).time == pytest.approx(float(wanted), rel=0.005)


@pytest.mark.parametrize(
    ("well", "saddle", "message"),
    [
        (-0.9, 0.0, "well must be a point where the drift vanishes"),
        (-1.0, 0.2, "saddle must be a point where the drift vanishes"),
        (0.0, 1.0, "well must have no unstable direction"),
        (-1.0, 1.0, "saddle must have one unstable direction"),
        (-1.0, -1.0, "must differ"),
    ],
)
def test_a_wrong_well_or_saddle_is_refused(well, saddle, message):
    with pytest.raises(ValueError, match=message):
        escape_time(WELLS, well, saddle)


def test_the_saddle_of_another_basin_is_refused():
    with pytest.raises(ValueError, match="edge of the well's basin"):
        escape_time(pp.Diffusion(lambda x, t: -jnp.sin(x), 0.1), 0.0, 3 * np.pi)


def test_a_low_barrier_warns():
    with pytest.warns(pp.AccuracyWarning, match="barrier is only"):
        escape_time(pp.Diffusion(WELLS.drift, 0.5), -1.0, 0.0)
