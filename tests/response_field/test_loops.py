"""The expansion in the noise, against reference values, equilibria, grids and paths."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep.response_field import loop_expansion

pytestmark = pytest.mark.filterwarnings("ignore:At ε = 1 the last term")


def close(got, expected, atol=1e-9, rtol=0):
    np.testing.assert_allclose(got, expected, rtol=rtol, atol=atol)


def plane(noise, a=0.5, length=1.0, time=1.0):
    def drift(z, t):
        x, y = z / length
        f = jnp.array([-x + y / 2 + a * x * y - x**3, -y + x / 2 + x**2 / 4 - y**3])
        return f * (length / time)

    return pp.Diffusion(drift, noise * jnp.array([1.0, 4.0]) * (length**2 / time))


def active_model_b(grid, activity=1.0, D=1.0):
    lattice = pp.Lattice(grid, 1.0)

    def drift(phi, t):
        slope = (lattice.gradient(phi, centred=True) ** 2).sum(axis=0)
        return lattice.laplacian(phi + phi**3 - lattice.laplacian(phi) + activity * slope)

    return pp.Field(drift, D, shape=(1, *lattice.grid), spacing=1.0, conserved=True, reach=2)


@pytest.mark.thorough
def test_two_coordinates_have_the_reference_terms():
    series = loop_expansion(plane(1.0), start=[0.1, -0.1], order=2)
    close(series.entropy_production, [0.28125, -1.2505580357, -4.4812382414])
    close(series.mean, [[0, 0], [1.4166666667, 1.1666666667], [-62.4317460317, -58.3825396825]])
    close(series.covariance[:2].reshape(2, 4), [[0] * 4, np.array([11, 10, 10, 29]) / 6])
    close(
        series.covariance[2][np.triu_indices(2)], [-23.0323412698, -38.4186507937, -86.1069444444]
    )
    assert "variance[0] = 1.83333 ε − 23.0323 ε² + …" in str(series)
    close(series.at([0, 1e-3]).entropy_production, [0.28125, 0.2799949607])
    with pytest.warns(pp.AccuracyWarning, match="At ε = 0.2 the last term .* is not small"):
        series.at(0.2)
    with pytest.warns(pp.AccuracyWarning, match="last term"):
        loop_expansion(plane(0.2), start=[0.1, -0.1], order=2)


@pytest.mark.thorough
def test_derivatives_in_the_parameters_and_nan_under_a_trace():
    def terms(a):
        series = loop_expansion(plane(a / 500, a), start=[0.1, 0.0])
        return series.entropy_production[1] + series.mean[1, 0]

    close(jax.grad(terms)(0.7), (terms(0.7 + 1e-5) - terms(0.7 - 1e-5)) / 2e-5, 1e-10)
    wells = pp.Diffusion(lambda x, t: x - x**3, 0.01)
    state = jax.vmap(lambda x: loop_expansion(wells, start=x[None], order=0).mean[0, 0])
    close(state(np.array([-0.5, 0.0, 0.55, 3.0])), [-1, np.nan, 1, 1])


@pytest.mark.thorough
@pytest.mark.parametrize(("convention", "parity"), [("ito", None), ("stratonovich", [1, -1])])
def test_the_remainder_is_of_the_next_order(convention, parity):
    """Nothing here is a polynomial, and the reversible drift has a divergence."""

    def model(noise):
        drift = lambda z, t: jnp.array(
            [z[1] / 2 - jnp.sinh(z[0]), 2 - jnp.exp(z[0] / 2) - jnp.exp(z[1] / 2) - z[1]]
        )
        D = lambda z, t: noise * jnp.array([1 + jnp.tanh(z[0]) / 2, 2 + jnp.sin(z[0] + z[1] ** 2)])
        return pp.Diffusion(drift, D, convention=convention, parity=parity)

    series = loop_expansion(model(1.0), start=[0.0, 0.0], order=2)
    exact = lambda e: pp.exact.entropy_production(model(e), points=96, **box(e))
    box = lambda e: {"bounds": 9 * math.sqrt(e) * np.array([[-1, 1], [-1, 1]])}
    errors = [exact(e) - series.at(e).entropy_production for e in (0.02, 0.01)]
    assert np.log2(errors[0] / errors[1]) > 2.8


@pytest.mark.thorough
def test_a_high_order_is_that_of_boltzmanns_weight():
    """The variance in U = x²/2 + x⁴/4 counts the connected diagrams of φ⁴ theory."""
    series = loop_expansion(pp.Diffusion(lambda x, t: -x - x**3, 1.0), start=0.0, order=5)
    close(series.covariance[:, 0, 0], [0, 1, -3, 24, -297, 4896], 1e-7)
    assert not series.entropy_production.any()


def energy(x):
    return (
        jnp.log(jnp.cosh(x[0] - 0.3)) + jnp.exp(x[1]) - 2 * x[1] + 0.3 * jnp.sin(x[0]) * x[1] ** 2
    )


def mobility(x, t):
    return jnp.array([[2 + jnp.sin(x[1]), x[0] / 2], [x[0] / 2, 1 + x[0] ** 2]])


def inertial(z, t, charge=1.0):
    """A charge in a magnetic field, with a friction that depends on its position and velocity."""
    x, v = z[:2], z[2:]
    turn = charge * (1 + x[0]) * jnp.array([v[1], -v[0]])
    return jnp.concatenate([v, turn - jax.grad(energy)(x) - friction(z, t)[2:] * v])


def friction(z, t):
    return jnp.array([0, 0, 1 + z[0] ** 2 + z[2] ** 2, 0.1 * jnp.exp(z[1])])


EQUILIBRIA = {
    "mobility": pp.Diffusion(
        lambda x, t: -mobility(x, t) @ jax.grad(energy)(x), mobility, convention="isothermal"
    ),
    "inertia": pp.Diffusion(
        inertial,
        friction,
        parity=[1, 1, -1, -1],
        convention="isothermal",
        reversed_drift=lambda z, t: inertial(z, t, -1.0),
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "n"), [("mobility", 2), ("inertia", 4)])
def test_an_equilibrium_gives_zero_at_every_order(name, n):
    series = loop_expansion(EQUILIBRIA[name], start=np.full(n, 0.2), order=2)
    assert not series.entropy_production.any() and abs(series.covariance[2]).max() > 0.1
    close(series.covariance[1, :2, :2], np.linalg.inv(jax.hessian(energy)(series.mean[0, :2])))


@pytest.mark.thorough
def test_an_equilibrium_with_low_friction_gives_zero():
    drift = lambda z, t: jnp.array([z[1], -z[0] - z[0] ** 2 - z[1] / 1000])
    series = loop_expansion(pp.Diffusion(drift, [0, 1e-5], parity=[1, -1]), start=[0.0, 0.0])
    assert not series.entropy_production.any()


@pytest.mark.thorough
def test_a_fixed_end_that_is_written_as_a_fill_value():
    drift = lambda x, t: -x * x.at[np.array([1])].get(mode="fill", fill_value=2.0)
    close(loop_expansion(pp.Diffusion(drift, 1.0), start=[0.0]).covariance[1], 0.5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("grid", "terms"),
    [(5, [0, 0.3110047847 / 5, -0.2018801258 / 5]), ((32, 32), [0, 0.1223369536])],
)
def test_active_model_b_has_the_reference_terms(grid, terms):
    series = loop_expansion(active_model_b(grid), start=0.0, order=len(terms) - 1)
    close(series.entropy_production, terms)
    close(series.mean, 0)


@pytest.mark.thorough
def test_the_derivative_of_a_field_is_nan_if_it_would_make_the_sites_differ():
    def rate(profile):
        drift = lambda phi, t: laplacian(phi) - profile * phi + jnp.roll(phi, 1) ** 2
        return loop_expansion(line(drift), start=0.0).entropy_production[1]

    close(jax.grad(rate)(1.5), (rate(1.5 + 1e-5) - rate(1.5 - 1e-5)) / 2e-5)
    assert np.isnan(jax.grad(rate)(np.full((1, 8), 1.5))).all()


RING = pp.Lattice((3, 2), (0.5, 1.0))


def fluid(phi, t, k=0.4):
    """A conserved density and an odd field that it drives, which favour one direction."""
    rho, v = phi
    flow = RING.gradient(rho * v, centred=True)[0]
    push = RING.gradient(jnp.log(rho), centred=True)[0]
    return jnp.stack(
        [RING.laplacian(rho + k * v**2) - flow, -v * (rho + v) - push + RING.laplacian(v)]
    )


def as_diffusion(field, convention):
    """Return the same model, with a coordinate for each component at each site."""
    generator = pp.models.base.law_of(field, field.shape, float).generator
    drift = lambda x, t: generator.written_drift(x.reshape(field.shape), t).ravel()
    times = lambda x, t, v: generator.diffusion_times(
        x.reshape(field.shape), t, v.reshape(field.shape)
    )
    D = lambda x, t: jax.vmap(times, (None, None, 0))(x, t, jnp.eye(len(x))).reshape(len(x), -1)
    return pp.Diffusion(drift, D, parity=np.repeat([1, -1], 6), convention=convention)


@pytest.mark.thorough
def test_a_field_is_the_diffusion_of_its_sites():
    """One is summed in pieces over wavevectors, and the other in Taylor mode over coordinates."""
    noise = lambda phi, t: jnp.stack([phi[0], 1 + phi[0] ** 2 + phi[1] ** 2])
    options = {"conserved": [True, False], "parity": [1, -1], "convention": "isothermal"}
    field = pp.Field(fluid, noise, shape=(2, 3, 2), spacing=RING.spacing, **options)
    series = loop_expansion(field, start=[1.3, 0.0], resolve="wavevector")
    flat = loop_expansion(as_diffusion(field, "isothermal"), start=np.repeat([1.3, 0.0], 6))
    close(series.entropy_production.sum(axis=(1, 2)), flat.entropy_production / 6)
    close(series.mean, flat.mean[:, ::6])
    close(series.covariance, flat.covariance[:, ::6, ::6])
    assert abs(flat.entropy_production).min() > 0.1


@pytest.mark.thorough
@pytest.mark.long_run
def test_active_model_b_against_paths_by_wavevector():
    model = active_model_b(6, D=0.1)
    series = loop_expansion(model, start=0.0, order=2, resolve="wavevector")
    run = {"key": jax.random.key(0), "burn_in": 3, "duration": 40, "dt": 0.004, "n_paths": 512}
    paths = pp.entropy_production(model, 0.0, resolve="wavevector", bias_paths=0, **run)
    expected = 6 * series.at().entropy_production
    assert (abs(paths.value - expected) <= 4 * paths.stderr + 1e-12).all()
    assert (expected[1:] > 6 * paths.stderr[1:]).all()


@pytest.mark.thorough
def test_si_units_in_float32():
    with jax.enable_x64(False):
        series = loop_expansion(plane(1e-3, length=1e-9, time=1e-3), start=[0.0, 0.0], order=2)
    close(series.entropy_production, [281.25, -1.2505580357, -4.4812382414e-3], 0, 1e-4)
    close(series.covariance[2, 0, 0], -23.0323412698e-24, 0, 1e-4)


def line(drift, **options):
    return pp.Field(drift, 0.01, shape=(1, 8), spacing=1.0, **options)


laplacian = pp.Lattice(8, 1.0).laplacian
REFUSED = {
    r"unstable.*q = \(-?0.785": (
        line(lambda p, t: laplacian(-p - laplacian(p)), conserved=True),
        0.0,
    ),
    r"marginal.*q = \(0\)": (line(lambda p, t: laplacian(p)), 0.0),
    "marginal": (pp.Diffusion(lambda x, t: -(x**3), 1.0), 1.0),
    "no zero near": (pp.Diffusion(lambda x, t: 2 + jnp.sin(x), 1.0), 0.0),
    "the same at every site": (line(lambda p, t: -p - jnp.arange(8.0) * p**3), 0.0),
    "no kink": (pp.Diffusion(lambda x, t: -x - x * abs(x), 1.0), 0.1),
    "or jump": (pp.Diffusion(lambda x, t: -x - jnp.sign(x), 1.0), 0.0),
    "finite derivatives": (pp.Diffusion(lambda x, t: -x - x * jnp.linalg.norm(x), 1.0), [0.0]),
    "term in 1/ε": (pp.Diffusion(lambda v, t: 1 - v, 1.0, parity=[-1]), 0.0),
    "noise vanishes": (pp.Diffusion(lambda x, t: -x, lambda x, t: x**2, convention="ito"), 0.0),
    "depends on time": (pp.Diffusion(lambda x, t: t - x, 1.0), 0.0),
    "no walls": (pp.Diffusion(lambda x, t: -x, 1.0, walls=(-1, 1)), 0.0),
    "must be uniform": (line(lambda p, t: -p), np.arange(8.0)[None]),
    "order must be lower": (pp.Diffusion(lambda x, t: -x, 1.0), np.zeros(400)),
}


@pytest.mark.thorough
@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    model, start = REFUSED[message]
    with pytest.raises(ValueError, match=message):
        loop_expansion(model, start=start)


def test_a_path_with_no_reverse_has_finite_moments_and_an_infinite_rate():
    driven = pp.Diffusion(lambda z, t: jnp.array([z[1] - z[0], -z[1]]), [0, 0.01])
    series = loop_expansion(driven, start=[0.0, 0.0])
    close(series.covariance[1], [[0.005, 0.005], [0.005, 0.01]])
    assert np.isinf(series.entropy_production).all() and series.at(0).entropy_production == np.inf
