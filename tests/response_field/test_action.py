"""The response-field action, against the Itô action and the exact spectra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kinds
import pathep as pp

action = pp.response_field.action
TIMES = np.array([0.3, 0.4, 0.55, 0.6])


def random(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def noisy(convention, shape=(2,), conserved=False):
    """A model with multiplicative noise, under a protocol that jumps at one of the `TIMES`."""
    drift = lambda x, t: jnp.where(t > 0.4, 1.0, t) - x**3
    D = lambda x, t: 1 + t + jnp.sin(x) / 2
    if len(shape) == 1:
        return pp.Diffusion(drift, D, convention=convention)
    options = {"shape": shape, "spacing": 0.7, "conserved": conserved, "reach": 1}
    flow = lambda x, t: pp.Lattice(shape[1:], 0.7).laplacian(-drift(x, t))
    return pp.Field(flow if conserved else drift, D, convention=convention, **options)


def extremum(model, x):
    """S is quadratic in x̃, so one step of Newton's method finds its extremum."""
    S = lambda flat: action(model, flat.reshape(x.shape), x, TIMES)
    slope, curvature = jax.jit(lambda z: (jax.grad(S)(z), jax.hessian(S)(z)))(np.zeros(x.size))
    x_tilde = np.linalg.lstsq(curvature, -slope, rcond=1e-12)[0]
    variances = np.linalg.eigvalsh(-curvature)  # those of 2DΔt
    return S(x_tilde), np.log(2 * np.pi * variances[variances > 1e-10]).sum() / 2


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.thorough)


@pytest.mark.parametrize(
    ("model", "state"),
    [
        (kinds.diffusion(), (2,)),
        (noisy("stratonovich"), (2,)),
        slow(noisy("ito"), (2,)),
        slow(kinds.multiplicative(), (2,)),
        slow(kinds.inertial(), (2,)),
        slow(kinds.field(), (2, 5)),
        slow(noisy("isothermal", (1, 3)), (1, 3)),
        slow(noisy("stratonovich", (1, 5), conserved=True), (1, 5)),
    ],
)
def test_the_extremum_is_the_ito_action_less_its_normalisation(model, state):
    x = 2 * random(4, *state)  # Some steps go round the ring.
    if state[1:] == (5,):  # The mass is conserved.
        x[:, 0] -= x[:, 0].mean(axis=1, keepdims=True)
    value, normalisation = extremum(model, x)
    expected = pp.action(model, pp.Path(x, TIMES), scheme="ito")
    np.testing.assert_allclose(value + normalisation, expected, rtol=1e-10)


@pytest.mark.thorough
def test_crowded_particles_have_their_ito_action():
    x, dt, model = 5 + random(2, 34, 1) / 3, 0.1, kinds.particles()
    S = action(model, np.reshape([-1, 1], (2, 1, 1, 1)) * np.ones(x.shape), x, dt)
    at_rest = pp.action(model, pp.Path(x, dt), scheme="ito")
    shifted = pp.action(model, pp.Path(x + np.reshape([0, 1], (2, 1, 1)), dt), scheme="ito")
    total = (S[1] - S[0]) / 2  # Σ (Δx − f Δt)
    np.testing.assert_allclose(shifted - at_rest, (2 * total + 34) / (4 * 0.3 * dt))


def test_the_inverse_of_the_hessian_gives_the_spectra():
    """A history that ends where it began is a sum of waves, and each is its own block."""
    A, D = np.array([[-1.0, 2.0], [-0.5, -0.7]]), np.array([[0.8, 0.3], [0.3, 0.4]])
    model, omega, dt = pp.Diffusion(lambda x, t: A @ x, D), 1.3, 1e-7
    wave = np.exp(-1j * omega * dt * np.arange(2.0))[:, None]

    def S(z, w):
        """z and w are the amplitudes (x̃, x) of the waves exp(−iωt) and exp(iωt)."""
        x_tilde, x = (z[i : i + 2] * wave + w[i : i + 2] * wave.conj() for i in (0, 2))
        return action(model, x_tilde, x, dt) / dt

    mixed = jax.jacfwd(jax.grad(S, 1, holomorphic=True), 0, holomorphic=True)
    with jax.numpy_rank_promotion("allow"):
        G = np.linalg.inv(jax.jit(mixed)(np.zeros(4, complex), np.zeros(4, complex)))
    exact = pp.exact.spectrum(model, omega)
    np.testing.assert_allclose(G[2:, :2], exact.response, atol=1e-6)
    np.testing.assert_allclose(G[2:, 2:], exact.power, atol=1e-6)
    np.testing.assert_allclose(G[:2, :2], 0, atol=1e-6)


def test_complex_fields_on_a_ring_follow_the_formula():
    x_tilde = random(3, 1, 4, 2) + 1j * random(4, 2, seed=1)
    x = random(5, 4, 2, seed=2) / 2 + 1j * random(4, 2, seed=3)
    a, b, dt = x[..., :-1, 0], x[..., :-1, 1], np.diff(TIMES)[:, None]
    f = np.stack([2 + np.sin(a) - b, np.cos(TIMES[:-1]) - b**3], axis=-1)
    p, D = x_tilde[..., 1:, :], np.array([[0.8, 0.3], [0.3, 1.7]])
    expected = (p * (np.diff(x, axis=-2) - f * dt - p @ D * dt)).sum(axis=(-1, -2))
    x[:, 2, 0] += 4 * np.pi
    np.testing.assert_allclose(action(kinds.diffusion(), x_tilde, x, TIMES), expected)


@pytest.mark.parametrize("shape", [(2,), slow((1, 3))])
def test_a_complex_state_has_the_continued_ito_drift(shape):
    x_tilde, x = random(2, *shape), random(2, *shape, seed=1) + 0.4j
    volume = 1 if shape == (2,) else 0.7
    f, D = -(x[0] ** 3) + np.cos(x[0]) / 4 / volume, (1 + np.sin(x[0]) / 2) / volume
    expected = (x_tilde[1] * (x[1] - x[0] - 0.1 * f - 0.1 * D * x_tilde[1])).sum()
    np.testing.assert_allclose(action(noisy("stratonovich", shape), x_tilde, x, 0.1), expected)


def test_a_drift_with_complex_numbers_of_its_own_loses_no_imaginary_part():
    symbol = 2 * np.cos(2 * np.pi * np.arange(5) / 5) - 2
    by_fft = lambda x, t: jnp.fft.ifft(symbol * jnp.fft.fft(x**2.0)).real + jnp.exp(1j * x).imag
    x_tilde, x = random(2, 5), random(2, 5, seed=1) + 1j * random(2, 5, seed=2)
    f = np.roll(x[0], 1) ** 2 - 2 * x[0] ** 2 + np.roll(x[0], -1) ** 2 + np.sin(x[0])
    with jax.numpy_dtype_promotion("standard"):
        S = action(pp.Diffusion(by_fft, 0.0), x_tilde, x, 0.1)
    np.testing.assert_allclose(S, x_tilde[1] @ (x[1] - x[0] - 0.1 * f))


def test_a_drift_that_is_not_analytic_takes_a_complex_response_field_only():
    model = pp.Diffusion(lambda x, t: -abs(x), 0.5)
    np.testing.assert_allclose(action(model, 2j, [-1.0, 1.5], 0.1), 2j * 2.6 + 0.2)
    with pytest.raises(TypeError, match=r"x must be real.*`abs`"):
        action(model, 2.0, [-1.0, 1.5j], 0.1)


def test_times_can_differ_between_histories_and_the_precision_is_that_of_the_fields():
    model, x = pp.Diffusion(lambda x, t: t - x, 0.5), np.float32([1.0, 1.5])
    S = action(model, 2j, x, [[0.0, 0.1], [1.0, 1.2]])
    assert S.dtype == np.complex64
    np.testing.assert_allclose(S, [1.2j + 0.2, 1j + 0.4], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "x", "t", "message"),
    [
        (kinds.walls(), [0.1, 0.2], 0.1, "no walls"),
        (kinds.inertial(), np.ones((4, 3)), 0.1, r"shape of a state, \(3,\)"),
        (kinds.field(), np.ones((4, 5)), 0.1, r"x must have shape \(..., n_times, 2, 5\)"),
        (kinds.inertial(), np.ones((2, 2)), [0.1, 0.1], "Each step of t"),
        (pp.Diffusion(lambda x, t: jnp.sqrt(x), 1.0), [-1.0, 1.0], 0.1, "must be finite"),
        (pp.Diffusion(lambda x, t: x, lambda x, t: x, convention="ito"), [-1, 1], 0.1, "negative"),
    ],
)
def test_bad_input_is_named(model, x, t, message):
    with pytest.raises(ValueError, match=message):
        action(model, 1.0, x, t)


def test_the_value_that_fills_a_gather_stays_real():
    drift = lambda x, t: x.at[jnp.array([1, 2])].get(mode="fill", fill_value=3.0)
    x = np.array([[1, 2], [1.5, 2.5]]) + 0.3j
    expected = np.sum(x[1] - x[0] - 0.1 * np.array([x[0, 1], 3]) - 0.05)
    np.testing.assert_allclose(action(pp.Diffusion(drift, 0.5), 1.0, x, 0.1), expected)
