"""Parameters that are odd under time reversal, such as a magnetic field."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_lyapunov

import pathep as pp

KEY = jax.random.key(25)
TURN = np.array([[0, 1.0], [-1, 0]])


def both(drift, odd, *even):
    """Return the arguments `drift` and `reversed_drift`, for a drift whose first one is odd."""
    return {"drift": Partial(drift, odd, *even), "reversed_drift": Partial(drift, -odd, *even)}


def lorentz(B, curl, z, t):
    x, v = z[:2], z[2:]
    return jnp.concatenate([v, -x - v + TURN @ (B * v + curl * x)])


def charged(B=2.0, curl=0.0):
    """A massive particle at T = 1 in a trap, a magnetic field and a force with a curl."""
    return pp.Diffusion(**both(lorentz, B, curl), diffusion=[0, 0, 1, 1], parity=[1, 1, -1, -1])


def carried(flow=0.7):
    """An overdamped particle on a ring, with a force, a varying D and a flow that compresses."""
    drift = lambda flow, x, t: 1 + jnp.sin(x) + flow * (1 + jnp.cos(x) / 2)
    D = lambda x, t: 1 + 0.4 * jnp.sin(x)
    return pp.Diffusion(
        **both(drift, flow), diffusion=D, convention="stratonovich", period=2 * np.pi
    )


def mixed(a, x, *rest):
    """A drift whose odd part has a divergence and a protocol, and depends on any mode."""
    return jnp.sin(jnp.roll(x, 1, -1)) - x + a * jnp.cos(x + sum(rest))


def repulsion(r, a, b):
    return jnp.append(r + 0.2, a[1] * b[1] + a[1]) * (1 - r[0] ** 2) ** 2


MIXED = both(mixed, 0.8)
BOX = {"diffusion": [0.5, 0.7], "shape": (3, 2), "box": [2.0], "cutoff": 1.0}
MODELS = {
    "even": pp.Diffusion(**MIXED, diffusion=[[1, 0.3], [0.3, 2]], period=[2 * np.pi, None]),
    "walls": pp.Diffusion(**MIXED, diffusion=[0.5, 2], walls=(0, 1)),
    "modes": pp.SwitchingDiffusion(
        **MIXED, diffusion=[1, 2], rates=[[0, 1], [2, 0]], mode_parity=[1, 0]
    ),
    "field": pp.Field(**MIXED, diffusion=[1, 2], shape=(2, 5), spacing=0.7, reach=1),
    "particles": pp.Particles(**MIXED, **BOX, interaction=repulsion),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_the_log_ratio_is_the_difference_of_two_actions(name):
    model = MODELS[name]
    x = np.random.default_rng(0).uniform(size=(4, *(model.shape or (2,))))
    path = pp.Path(x, [0.1, 0.2, 0.4, 0.5], mode=[0, 1, 1, 0] if name == "modes" else None)
    ratio = pp.log_ratio(model, path)
    assert_allclose(ratio, pp.action(*pp.reverse(model, path)) - pp.action(model, path))
    for resolve in {"field": ["wavevector"], "even": ["space"]}.get(name, []):
        assert_allclose(pp.log_ratio(model, path, resolve=resolve).sum(), ratio)


def test_reversal_exchanges_the_two_drifts():
    model, path = MODELS["even"], pp.Path(np.zeros((2, 2)), 0.1)
    back = pp.reverse(model, path)[0]
    assert_allclose(back.drift(np.ones(2), -0.3), mixed(-0.8, np.ones(2), 0.3))
    assert eqx.tree_equal(pp.reverse(back, path)[0], model)
    copy = pickle.loads(pickle.dumps(back))
    assert_allclose(copy.reversed_drift(np.ones(2), -0.3), mixed(0.8, np.ones(2), 0.3))


def test_the_entropy_of_a_charged_particle_is_its_heat():
    z = np.random.default_rng(0).normal(size=(6, 4))
    middle, dt = (z[1:] + z[:-1]) / 2, 0.1
    x, v = middle[:, :2], middle[:, 2:]
    work = np.sum(v * (-x + 0.3 * x @ TURN.T)) * dt
    heat = work - np.diff(np.sum(z[[0, -1], 2:] ** 2, axis=1) / 2)[0]
    assert_allclose(pp.log_ratio(charged(curl=0.3), pp.Path(z, dt)), heat)


def test_a_charged_particle_is_in_equilibrium_only_if_its_field_is_reversed():
    assert_allclose(pp.exact.entropy_production(charged()), 0, atol=1e-20)
    assert_allclose(pp.exact.spectrum(charged(), [0.5, 3]).entropy_production, 0, atol=1e-12)
    same_field = pp.Diffusion(charged().drift, [0, 0, 1, 1], parity=[1, 1, -1, -1])
    assert_allclose(pp.exact.entropy_production(same_field), 8)


def power_of_the_curl(B, curl):
    A = jax.jacfwd(lorentz, 2)(B, curl, np.zeros(4), 0)
    C = solve_continuous_lyapunov(A, -2 * np.diag([0, 0, 1, 1]))
    return curl * np.sum(TURN * C[2:, :2])


@pytest.mark.figure
def test_a_driven_charged_particle_dissipates_the_work_done_on_it():
    B, curl = 0.5, -0.4
    rate = power_of_the_curl(B, curl)
    assert_allclose(pp.exact.entropy_production(charged(B, curl)), rate)
    run = {"key": KEY, "duration": 100, "burn_in": 30, "dt": 0.02, "n_paths": 1024}
    found = pp.entropy_production(charged(B, curl), np.zeros(4), **run)
    assert abs(found.value - found.bias - rate) < 4 * found.stderr < 0.1 * rate


@pytest.mark.thorough
def test_the_integral_fluctuation_theorem_holds_under_a_drive():
    # The theorem holds for any two densities, of which the paths start from the first.
    start = lambda key: jax.random.normal(key, (4,))
    log_density = lambda z, t: -jnp.sum(z**2) / 2
    run = {"key": KEY, "duration": 0.6, "dt": 0.01, "n_paths": 20_000}
    paths = pp.simulate(charged(curl=0.5), start, **run)
    total = np.asarray(pp.log_ratio(charged(curl=0.5), paths, log_density=log_density))
    weights = np.exp(-total)
    assert abs(weights.mean() - 1) < 4 * weights.std() / len(total) ** 0.5 < total.mean() / 4


def test_a_reversible_drift_with_a_divergence_enters_the_entropy_flow():
    drift = lambda a, x, t: a * (1 - x) - 2 * x
    model = pp.Diffusion(**both(drift, 0.6), diffusion=0.5)
    mean, variance = 0.6 / 2.6, 0.5 / 2.6
    rate = ((2 * mean) ** 2 + 0.6**2 * variance) / 0.5  # ⟨ν²⟩/D, with ν = −r.
    assert_allclose(pp.exact.entropy_production(model), rate)
    assert_allclose(pp.exact.entropy_flow(model, t=20.0, x0=0.0), -rate)
    assert_allclose(pp.exact.entropy_production(model, bounds=(-4, 4)), rate, rtol=1e-6)


@pytest.mark.thorough
def test_the_generating_function_is_the_mirror_image_of_the_reversed_models():
    s = np.linspace(-0.5, 1.5, 9)
    forward = pp.exact.scgf(carried(), s)
    assert_allclose(forward, pp.exact.scgf(carried(-0.7), 1 - s), atol=1e-9)
    assert abs(forward - forward[::-1]).max() > 0.1
    rate = pp.exact.entropy_production(carried())
    assert_allclose(np.diff(pp.exact.scgf(carried(), [1e-4, -1e-4])) / 2e-4, rate, rtol=1e-6)

    lowest = pp.exact.scgf(carried(), np.linspace(0.4, 0.5, 21)).min()  # It is not at s = ½.
    assert_allclose(pp.exact.rate_function(carried(), 0.0), -lowest, rtol=1e-4)


@pytest.mark.figure
def test_a_field_is_solved_by_wavevector_and_stepped_exponentially():
    line, n = pp.Lattice(150, 0.5), 150

    def drift(a, phi, t):
        return (line.laplacian(phi) - phi) * (1 + a / 4) + (a + 0.5) * TURN @ phi

    field = pp.Field(**both(drift, 1.0), diffusion=0.3, shape=(2, n), spacing=0.5, reach=1)
    k = 1 + (4 * np.sin(np.pi * np.arange(n) / n)) ** 2
    rate = np.sum(2 * ((k / 4) ** 2 + 0.5**2) / (1.25 * k))
    assert_allclose(pp.exact.entropy_production(field), rate)
    run = {"key": KEY, "duration": 10, "burn_in": 5, "dt": 0.25, "n_paths": 16, "bias_paths": 0}
    found = pp.entropy_production(field, 0.0, method="exponential", **run)
    assert abs(found.value - rate) < 4 * found.stderr < 0.2 * rate


def test_what_cannot_be_done_with_a_reversed_drift_is_refused_by_name():
    relax, path = lambda x, t: -x, pp.Path([0.0, 0.1], 0.1)
    with pytest.raises(TypeError, match=r"reversed_drift must be a function reversed_drift\(x, t"):
        pp.Diffusion(relax, 1.0, reversed_drift=lambda x: x)
    with pytest.raises(ValueError, match="reversed_drift must return the shape"):
        pp.log_ratio(pp.Diffusion(relax, 1.0, reversed_drift=lambda x, t: jnp.ones(2)), path)
    with pytest.raises(ValueError, match="reversed_drift is not linear"):
        pp.exact.entropy_production(pp.Diffusion(relax, 1.0, reversed_drift=lambda x, t: -(x**3)))
    with pytest.raises(ValueError, match="no reversed_drift"):
        pp.exact.housekeeping(charged(), t=1.0, x0=np.zeros(4))
    too_much = pp.Diffusion(
        charged().drift,
        [0, 0, 1, 1],
        parity=[1, 1, -1, -1],
        reversed_drift=lambda z, t: -lorentz(2.0, 0.0, z, t),
    )
    with pytest.raises(ValueError, match=r"coordinate 0 has no noise.*reversed_drift="):
        pp.log_ratio(too_much, pp.Path(np.ones((2, 4)), 0.1))


@pytest.mark.thorough
def test_a_jump_in_the_reversible_drift_is_reported_if_it_has_a_divergence():
    path = pp.Path(np.array([[-0.3, 0.1], [0.2, 0.4]]), 0.1)
    flow = lambda a, along, x, t: a * jnp.sign(x[0]) * along - x
    pp.log_ratio(pp.Diffusion(**both(flow, 1.0, np.array([0.0, 1])), diffusion=1.0), path)
    with pytest.warns(pp.AccuracyWarning, match="reversed_drift jumps"):
        pp.log_ratio(pp.Diffusion(**both(flow, 1.0, np.array([1.0, 0])), diffusion=1.0), path)
