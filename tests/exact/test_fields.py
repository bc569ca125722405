"""A linear field that is the same everywhere, solved one wavevector at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep.exact.linear import field as by_wavevector

GRID = pp.Lattice((3, 4), (0.7, 0.9))
SOURCE, X0 = np.sin(np.arange(12.0)).reshape(3, 4), np.cos(np.arange(24.0) ** 2).reshape(2, 3, 4)
LINE = pp.Lattice(2100, 1.0)


def advected(driven=False):
    """A conserved and a free component, with no mirror symmetry and a source that varies."""

    def drift(phi, t):
        a, b = phi
        flow = GRID.laplacian(a + 0.4 * b + SOURCE) + GRID.gradient(a, centred=True)[1] / 2
        decay = b * (1 + jnp.sin(t)) if driven else b
        return jnp.stack([flow, GRID.laplacian(b) / 3 - decay + jnp.roll(a, 1, 0) + SOURCE])

    options = {"spacing": GRID.spacing, "conserved": [True, False]}
    return pp.Field(drift, [0.3, 0.7], shape=(2, 3, 4), **options)


def waves():
    """A string with friction and a force that is not reciprocal. Its position has no noise."""

    def drift(phi, t):
        u, v = phi
        return jnp.stack([v, GRID.laplacian(u) - u + jnp.roll(u, 1, 1) / 2 - v])

    return pp.Field(drift, [0, 0.4], shape=(2, 3, 4), spacing=GRID.spacing, parity=[1, -1])


def chase(decay):
    drift = lambda phi, t: LINE.laplacian(phi) - decay * phi + jnp.stack([phi[1], -phi[0]])
    return pp.Field(drift, 1.0, shape=(2, 2100), spacing=1.0)


ADVECTED, X = advected(), pp.exact
SAME_MASS = np.roll(X0, 1, 2)
VERBS = {
    "rates": lambda: X.entropy_production(ADVECTED, x0=X0, t=[0.3, np.inf]),
    "flow": lambda: X.entropy_flow(ADVECTED, p0=(X0, 0.2), t=[0.3, np.inf]),
    "housekeeping": lambda: X.housekeeping(ADVECTED, x0=X0, t=0.3),
    "stationary": lambda: X.stationary(ADVECTED, x0=0.0).covariance,
    "density": lambda: X.log_density(ADVECTED, x0=X0)(SAME_MASS, 0.4),
    "steady density": lambda: X.stationary(ADVECTED, x0=X0).log_density(SAME_MASS),
    "steady start": lambda: X.entropy_production(
        ADVECTED, p0=X.stationary(ADVECTED, x0=X0), t=[0.3]
    ),
    "current": lambda: jax.tree.leaves(
        X.current(ADVECTED, lambda phi: jnp.roll(phi[::-1], 1, 2) + SOURCE[None], x0=X0)
    ),
    "spectrum": lambda: X.spectrum(ADVECTED, [0, 0.7]).entropy_production,
    "protocol": lambda: X.entropy_production(advected(driven=True), x0=X0, t=0.3),
    "parity": lambda: X.entropy_production(waves()),
}


def as_if_large(monkeypatch):
    monkeypatch.setattr(by_wavevector, "_LARGEST_DENSE_FIELD", 0)
    monkeypatch.setattr(by_wavevector, "MAX_COORDINATES", 0)


@pytest.mark.thorough
@pytest.mark.parametrize("verb", VERBS)
def test_it_agrees_with_the_solver_of_the_whole_matrix(verb, monkeypatch):
    whole = VERBS[verb]()
    as_if_large(monkeypatch)
    np.testing.assert_allclose(VERBS[verb](), whole, rtol=1e-9, atol=1e-10)


@pytest.mark.thorough
def test_the_spectra_are_those_of_the_whole_matrix_by_wavevector(monkeypatch):
    whole = X.spectrum(ADVECTED, [0, 0.7])
    as_if_large(monkeypatch)
    found = X.spectrum(ADVECTED, [0, 0.7])
    for ours, theirs in ((found.power, whole.power), (found.response, whole.response)):
        from_origin = np.moveaxis(theirs[1].reshape(2, 3, 4, 2, 12)[..., 0], -1, 1)
        np.testing.assert_allclose(ours[1], np.fft.fft2(from_origin), atol=1e-12)


@pytest.mark.thorough
def test_two_stiff_fields_of_64_by_64():
    plane = pp.Lattice((64, 64), 0.25)
    mu = lambda phi: phi - plane.laplacian(phi) + jnp.stack([phi[1], -phi[0]]) / 2
    drift = lambda phi, t: plane.laplacian(mu(phi))
    model = pp.Field(drift, 1.0, shape=(2, 64, 64), spacing=0.25, conserved=True)
    np.testing.assert_allclose(X.entropy_production(model), 1984.870076, rtol=1e-9)


def test_a_large_field_that_differs_from_site_to_site_is_refused():
    with pytest.raises(ValueError, match="the same everywhere"):
        X.entropy_production(chase(1 + 1e-6 * np.arange(2100)[None] % 2))


def test_so_is_one_whose_stiffness_hides_the_difference_in_float32():
    with jax.enable_x64(False):
        grid, half = pp.Lattice((64, 64), 0.1), np.arange(64, dtype=np.float32)[None, None] // 32
        drift = lambda phi, t: -phi - grid.laplacian(grid.laplacian(phi)) + half * phi[::-1] / 2
        with pytest.raises(ValueError, match="same everywhere"):
            pp.exact.entropy_production(pp.Field(drift, 1.0, shape=(2, 64, 64), spacing=0.1))


def test_so_is_a_derivative_that_would_make_it_differ():
    rate = lambda ripple: X.entropy_production(chase(1 + ripple * np.cos(np.arange(2100.0))[None]))
    with pytest.raises(ValueError, match="stay so under a derivative"):
        jax.grad(rate)(0.0)


@pytest.mark.thorough
def test_a_field_that_is_too_stiff_for_float32_says_so():
    def rate(spacing):
        line, mass = pp.Lattice(8, spacing), 1 + np.sin(np.pi * np.arange(8) / 4) / 2

        def drift(phi, t):
            return mass * (jnp.stack([phi[1], -phi[0]]) / 2 - phi) - line.laplacian(
                line.laplacian(phi)
            )

        field = pp.Field(drift, 1.0, shape=(2, 8), spacing=spacing)
        return pp.exact.entropy_production(field, full_output=True)

    expected = [float(rate(spacing)[0]) for spacing in (0.5, 0.1)]
    with jax.enable_x64(False):
        np.testing.assert_allclose(rate(0.5)[0], expected[0], rtol=1e-4)
        with pytest.warns(pp.AccuracyWarning, match="too stiff for float32"):
            value, accuracy = rate(0.1)
        assert 0.01 < abs(value - expected[1]) < accuracy.error
