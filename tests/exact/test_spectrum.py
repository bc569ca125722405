"""Spectra in frequency, and a field's shares by wavevector."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from exact.models import inertial, linear, ring, trap

A = np.array([[-1, 0.5], [0.5, -2]])
BEADS = linear(A, [1.0, 3.0])
LINE = pp.Lattice(32, 0.5)
M, KAPPA = np.array([[1, 1.5], [-0.5, 2]]), np.array([[1], [0.5]])
FIELD = pp.Field(
    lambda phi, t: KAPPA * LINE.laplacian(phi) - M @ phi, [1, 0.5], shape=(2, 32), spacing=0.5
)


def integral(model, n=64, **options):
    """∫ σ dω/2π, with ω = 3 tan θ."""
    nodes, weights = np.polynomial.legendre.leggauss(n)
    theta = (nodes + 1) * np.pi / 4
    density = pp.exact.spectrum(model, 3 * np.tan(theta), **options).entropy_production
    return weights @ (0.75 * np.asarray(density) / np.cos(theta) ** 2)


def test_two_beads():
    found = pp.exact.spectrum(BEADS, [[1.0]])
    assert found.power.shape == found.response.shape == (1, 1, 2, 2)
    got = [*found.power[0, 0, 0], found.response[0, 0, 0, 0], found.entropy_production[0, 0]]
    expected = [1.202614379, 0.522875817 + 0.209150327j, 0.470588235 + 0.549019608j, 0.0697167756]
    np.testing.assert_allclose(got, expected, atol=1e-9)
    np.testing.assert_allclose(integral(BEADS), 1 / 9, rtol=1e-9)


@pytest.mark.thorough
def test_the_density_sums_to_the_rate_and_vanishes_in_equilibrium():
    np.testing.assert_allclose(integral(FIELD, 200), 11.1111111163, rtol=1e-8)
    rate = pp.exact.entropy_production(inertial(0.4, 1.5))
    np.testing.assert_allclose(integral(inertial(0.4, 1.5), 200), rate, rtol=1e-8)
    assert abs(pp.exact.spectrum(inertial(0.0, 1.5), [0, 0.5, 3]).entropy_production).max() < 1e-14


@pytest.mark.thorough
def test_zero_frequency_with_a_conserved_or_a_free_direction():
    line = pp.Lattice(4, 1.0)
    gas = pp.Field(lambda phi, t: line.laplacian(phi), 1.0, shape=(1, 4), spacing=1, conserved=True)
    found = pp.exact.spectrum(gas, [0.0, 1e-4])
    np.testing.assert_allclose(found.power[0], found.power[1], atol=1e-7)
    assert np.isinf(found.response[0]).all() and abs(found.entropy_production).max() < 1e-9
    free = pp.exact.spectrum(trap(0.0, 2.0, 0.5), [0.0, 2.0])
    np.testing.assert_allclose(free.power.real.ravel(), [np.inf, 0.25])


def test_a_grid_gives_the_linear_spectrum():
    omega = [0, 1.0, 4.0]
    on_grid = pp.exact.spectrum(BEADS, omega, bounds=(-8, 8), points=96)
    for got, expected in zip(
        *map(jax.tree.leaves, (on_grid, pp.exact.spectrum(BEADS, omega))), strict=True
    ):
        np.testing.assert_allclose(got, expected, atol=2e-5)


@pytest.mark.parametrize("torque", [0.0, 2.0])
def test_a_ring_obeys_the_relation_of_harada_and_sasa(torque):
    D, omega = 0.7, np.array([0.3, 1.0, 5.0])
    model = ring(torque, D)
    S, R, density = (a.ravel() for a in jax.tree.leaves(pp.exact.spectrum(model, omega)))
    np.testing.assert_allclose(density, omega**2 * S.real / D - 2 * omega * R.imag, atol=1e-7)
    rate = pp.exact.entropy_production(model)
    from_mean_velocity = (rate * D / torque) ** 2 / D if torque else 0
    np.testing.assert_allclose(integral(model, 32), rate - from_mean_velocity, atol=1e-6)


@pytest.mark.thorough
def test_derivatives():
    for model in (lambda k: linear(k * A, [1.0, 3.0]), lambda k: ring(k, 1.0)):
        density = lambda k, model=model: pp.exact.spectrum(model(k), 1.0).entropy_production
        slope = (density(1.001) - density(0.999)) / 0.002
        np.testing.assert_allclose(jax.jit(jax.grad(density))(1.0), slope, rtol=1e-4)


def test_models_without_a_spectrum_are_refused():
    with pytest.raises(ValueError, match="no steady state"):
        pp.exact.spectrum(trap(-1.0), 1.0)
    with pytest.raises(ValueError, match="omega must be finite"):
        pp.exact.spectrum(BEADS, np.inf)
    with pytest.raises(ValueError, match="no meaning"):
        pp.log_ratio(BEADS, pp.Path(np.zeros((9, 2)), 0.1), resolve="wavevector")


@pytest.mark.thorough
def test_the_shares_of_the_wavevectors():
    run = {"key": jax.random.key(0), "burn_in": 4, "duration": 20, "dt": 0.01, "n_paths": 256}
    rates = pp.entropy_production(FIELD, 0.0, resolve="wavevector", bias_paths=0, **run)
    modes, expected = np.array([0, 1, -1, 4]), [1.041666667, 0.96731957, 0.96731957, 0.479683035]
    assert (abs(rates.value[modes] - np.array(expected)) < 4 * rates.stderr[modes]).all()
    assert rates.stderr.max() < 0.04


@pytest.mark.thorough
def test_the_shares_of_stored_and_streamed_paths_sum_to_the_total():
    grid = pp.Lattice((4, 6), 1.0)
    drift = lambda phi, t: grid.laplacian(phi**3 + jnp.roll(phi, 1, -1))
    model = pp.Field(drift, 0.1, shape=(1, 4, 6), spacing=1.0, conserved=True)
    run = {"key": jax.random.key(0), "duration": 0.1, "dt": 0.01, "n_paths": 3}
    path = pp.simulate(model, 0.2, **run)
    shares = pp.log_ratio(model, path, resolve="wavevector")
    assert shares.shape == (3, 4, 6) and abs(shares[:, 0, 0]).max() < 1e-12
    np.testing.assert_allclose(shares.sum(axis=(1, 2)), pp.log_ratio(model, path), rtol=1e-10)
    streamed = pp.medium_entropy(model, 0.2, resolve="wavevector", **run)
    np.testing.assert_allclose(streamed, shares, atol=1e-10)
