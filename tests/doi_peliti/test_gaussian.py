"""The saddle point, and the inverse of the Hessian there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pathep as pp
from pathep import doi_peliti as dp

W = np.array([[-2.3, 2.0, 0.3], [0.7, -1.8, 1.1], [1.9, 0.4, -2.3]])
NETWORK = pp.ReactionNetwork(
    {"2 X + Y <-> 3 X": (1.0, 0.6), "0 <-> X": (lambda t: 1 + t, 0.9), "X -> Y": 1.2}, volume=4
)


@pytest.mark.parametrize("poisson", [False, True])
@pytest.mark.thorough
def test_against_the_dense_inverse_of_the_action_s_hessian(poisson):
    t, start = 0.3 + 0.05 * np.arange(8), np.array([5, 2])
    options = {"dt": 0.05, "start": start, "t0": 0.3}
    fields = jnp.stack([jnp.ones((8, 2)), dp.saddle_point(NETWORK, t, **options)])
    S = lambda fields: dp.action(NETWORK, *fields, t, start=start, poisson=poisson)
    slope, hessian = jax.jit(lambda x: (jax.grad(S)(x), jax.hessian(S)(x)))(fields)
    assert_allclose(slope, 0, atol=1e-13)
    inverse = np.linalg.inv(hessian.reshape(32, 32)).reshape(2, 8, 2, 2, 8, 2)
    response = inverse[0, 0, :, 1].transpose(1, 0, 2)
    assert_allclose(dp.propagator(NETWORK, t, **options), response, atol=1e-12)
    spread = np.einsum("kikj->kij", inverse[1, :, :, 1]) + fields[1][..., None] * np.eye(2)
    assert_allclose(dp.covariance(NETWORK, t, poisson=poisson, **options), spread, atol=1e-12)


def test_the_propagator_of_a_chain_converges_at_first_order():
    chain = pp.MarkovChain(W)
    coarse, fine = (dp.propagator(chain, 0.8, dt=dt) - expm(0.8 * W) for dt in (2e-3, 1e-3))
    assert_allclose(coarse, 2 * fine, atol=1e-6)
    assert 5e-5 < abs(fine).max() < 5e-4


def test_times_in_any_order_and_shape_in_float32():
    t = np.array([[2.0, 0.0], [0.123, 2.0]])
    with jax.enable_x64(False):
        G = dp.propagator(pp.MarkovChain(W), t, dt=1e-5)
    assert G.dtype == np.float32
    assert_allclose(G, expm(t[..., None, None] * W), atol=1e-5)


def test_the_propagator_has_gradients():
    stays = lambda k: dp.propagator(pp.ReactionNetwork({"X -> 0": k}), 2.0, dt=0.01)[0, 0]
    assert_allclose(jax.vmap(jax.grad(stays))(jnp.array([0.0, 0.5])), [-2, -2 * 0.995**199])


def test_the_linear_noise_covariance_of_dimerisation():
    V, start = 50, np.array([100.0, 0.0])
    network = pp.ReactionNetwork({"2 M <-> D": (0.7, 0.4)}, volume=V, species=["M", "D"])
    step = np.array([-2, 1])

    def moments(t, y):
        (m, d), C = y[:2], y[2:].reshape(2, 2)
        bind, split = 0.7 * m**2 / V, 0.4 * d
        J = np.outer(step, [1.4 * m / V, -0.4])
        C_dot = J @ C + C @ J.T + (bind + split) * np.outer(step, step)
        return np.r_[step * (bind - split), C_dot.ravel()]

    t = [0.2, 1.0]
    y = solve_ivp(moments, (0, 1), np.r_[start, np.zeros(4)], t_eval=t, rtol=1e-10).y.T
    assert_allclose(dp.rate_equations(network, start + 0j), moments(0, np.r_[start, y[0, 2:]])[:2])
    assert_allclose(dp.saddle_point(network, t, dt=1e-4, start=start), y[:, :2], rtol=3e-4)
    C = dp.covariance(network, t, dt=1e-4, start=start)
    assert_allclose(C.reshape(2, 4), y[:, 2:], rtol=1e-3)
    assert_allclose(C @ np.array([1, 2]), 0, atol=1e-10)  # the mass does not fluctuate


@pytest.mark.thorough
def test_the_covariance_of_gene_expression_is_that_of_its_paths():
    network = pp.ReactionNetwork({"0 <-> M": (3.0, 1.0), "M -> M + 2 P": 2.0, "P -> 0": 0.5})
    run = {"key": jax.random.key(0), "duration": 1.5, "dt": 1.5, "n_paths": 50_000}
    x = np.asarray(pp.simulate(network, [4, 1], **run).x[:, -1], float)
    x -= np.asarray(dp.saddle_point(network, 1.5, dt=1e-4, start=[4, 1]))
    products = x[:, :, None] * x[:, None]
    C, error = dp.covariance(network, 1.5, dt=1e-4, start=[4, 1]), products.std(0) / len(x) ** 0.5
    assert (abs(products.mean(axis=0) - C) < 4 * error).all()
    assert (error < 0.015 * C).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": None}, r"since '2 X \+ Y -> 3 X' makes"),
        ({"start": [1, -1]}, "start must be finite and not negative"),
        ({"start": np.ones((3, 2))}, "start must be one state"),
        ({"dt": 0.0}, "dt must be finite and positive"),
        ({"dt": 1.0}, "dt must be shorter than the time in which a species turns over"),
        ({"t0": 2.0}, "not before t0 = 2"),
        ({"t0": -2.0, "dt": 1.0}, "rate of '0 -> X' must be finite and not negative"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        dp.propagator(NETWORK, 1.0, **{"dt": 0.1, "start": [0, 2]} | options)


def test_a_step_that_is_too_long_gives_nan_under_a_trace():
    G = jax.jit(lambda k: dp.propagator(pp.MarkovChain(k * W), 1.0, dt=0.1))
    assert np.isfinite(G(4.0)).all()
    assert np.isnan(G(5.0)).all()
