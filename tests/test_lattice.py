import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp

BOX = pp.Lattice((5, 4, 3), (0.5, 0.3, 2.0))
RNG = np.random.default_rng(0)
PHI, CURRENT = RNG.normal(size=(2, 5, 4, 3)), RNG.normal(size=(3, 2, 5, 4, 3))


@pytest.mark.parametrize("centred", [False, True])
def test_the_divergence_is_minus_the_adjoint_of_the_gradient(centred):
    np.testing.assert_allclose(
        BOX.integral(CURRENT * BOX.gradient(PHI, centred=centred)),
        -BOX.integral(PHI * BOX.divergence(CURRENT, centred=centred)),
        rtol=1e-12,
    )


def test_each_axis_has_its_own_spacing():
    q, h = 2 * np.pi / 1.2, 0.3
    phase = q * h * np.arange(4)[:, None] + np.zeros((5, 4, 3))
    wave = np.exp(1j * phase)
    eigenvalue = -((2 * np.sin(q * h / 2) / h) ** 2)
    np.testing.assert_allclose(BOX.laplacian(wave), eigenvalue * wave)
    np.testing.assert_allclose(BOX.gradient(wave, centred=True)[1], 1j * np.sin(q * h) / h * wave)
    np.testing.assert_allclose(BOX.laplacian(PHI), BOX.divergence(BOX.gradient(PHI)), atol=1e-13)


def test_the_functional_derivative_of_a_landau_free_energy():
    def free_energy(phi, stiffness):
        return BOX.integral(phi**4 / 4 + stiffness * (BOX.gradient(phi) ** 2).sum(axis=0) / 2)

    mu = jax.jit(BOX.functional_derivative(free_energy))(PHI, 0.7)
    np.testing.assert_allclose(mu, PHI**3 - 0.7 * BOX.laplacian(PHI), atol=1e-12)


def test_precision_follows_the_field():
    assert BOX.laplacian(jnp.asarray(PHI, np.float32)).dtype == np.float32


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.Lattice((2, 2, 2, 2), 1.0), "one to three axes"),
        (lambda: pp.Lattice((4, 4), (1.0, 1.0, 1.0)), "one for each axis"),
        (lambda: pp.Lattice(4, 0.0), "finite and positive"),
        (lambda: BOX.laplacian(PHI.T), "on its last axes"),
        (lambda: BOX.divergence(PHI), "3 directions"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
