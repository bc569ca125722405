"""The spectra of models that jump, and of functions of the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import kinds
import pathep as pp
from exact.models import trap

OMEGA = np.array([0, 0.3, 2, 1e4])
GENE = pp.ReactionNetwork({"0 -> M": 2.0, "M -> 0": 1.0, "M -> M + P": 3.0, "P -> 0": 0.5})


def adjoint(matrices):
    return np.asarray(matrices).conj().swapaxes(-1, -2)


def telegraph(on):
    return pp.MarkovChain(jnp.array([[0, on], [0.5, 0]]))


def lorentzian(on):
    return on / (on + 0.5) / ((on + 0.5) ** 2 + OMEGA**2)


def test_the_telegraph_process():
    found = pp.exact.spectrum(telegraph(2.0), OMEGA)
    assert_allclose(found.power[:, 0, 0], lorentzian(2.0), rtol=1e-12)
    assert_allclose(found.response[:, 0, 0], 1 / (2.5 - 1j * OMEGA), rtol=1e-12)
    assert found.entropy_production is None
    assert repr(found) == "Spectrum(power and response of shape (4, 1, 1))"


@pytest.mark.thorough
def test_the_power_has_a_derivative():
    power = lambda on: pp.exact.spectrum(telegraph(on), OMEGA).power[:, 0, 0].real.sum()
    assert_allclose(jax.jit(jax.grad(power))(2.0), jax.grad(lambda on: lorentzian(on).sum())(2.0))


def test_a_linear_network_has_the_spectra_of_a_linear_diffusion():
    R = np.linalg.inv(-1j * OMEGA[:, None, None] * np.eye(2) - np.array([[-1, 0], [3, -0.5]]))
    found = pp.exact.spectrum(GENE, OMEGA)
    assert_allclose(found.response, R, atol=1e-11)
    assert_allclose(found.power, R @ np.diag([4, 12]) @ adjoint(R), rtol=1e-6)
    with pytest.raises(ValueError, match="max_count must be larger"):
        pp.exact.spectrum(GENE, 1.0, max_count=30)


def test_the_truncation_allows_for_a_function_that_grows_fast():
    # For births and deaths with the mean 2, cⁿ has the covariance e^(4c − 4) [exp(b e^(−t)) − 1].
    births, b, k = kinds.process((1.0, 0.5, 1.0, 0.5)), 2 * 4**2, np.arange(1.0, 150)
    expected = np.exp(16) * np.sum(np.cumprod(b / k) * 2 / k)
    assert_allclose(pp.exact.spectrum(births, 0, of=lambda n: 5.0**n).power, expected, rtol=1e-9)
    with pytest.raises(ValueError, match="max_count must be larger"):
        pp.exact.spectrum(births, 0, of=lambda n: 5.0**n, max_count=30)


def test_a_conserved_number_has_no_power_and_the_forces_that_keep_it_have_a_response():
    found = pp.exact.spectrum(pp.ReactionNetwork({"A <-> B": (1.0, 2.0)}), OMEGA, x0=[9, 0])
    step = np.array([1, -1])
    assert_allclose(found.power, np.einsum("w,i,j->wij", 12 / (9 + OMEGA**2), step, step))
    assert_allclose(np.asarray(found.response) @ step, np.outer(1 / (3 - 1j * OMEGA), step))


def indicators(x):
    return x == np.arange(3)


def test_the_power_adds_up_to_the_covariance():
    nodes, weights = np.polynomial.legendre.leggauss(80)
    theta, chain = nodes * np.pi / 2, pp.MarkovChain(kinds.RATES)
    power = pp.exact.spectrum(chain, 3 * np.tan(theta), of=indicators).power
    total = np.tensordot(weights * 0.75 / np.cos(theta) ** 2, power, 1)
    p = np.asarray(pp.exact.stationary(chain))
    assert_allclose(total, np.diag(p) - np.outer(p, p), atol=1e-10)


@pytest.mark.parametrize("driven", [False, True])
def test_the_fluctuation_dissipation_theorem_holds_only_in_equilibrium(driven):
    w = kinds.RATES if driven else (kinds.RATES + kinds.RATES.T) * np.array([1, 2, 5])
    flux = np.asarray(pp.exact.stationary(pp.MarkovChain(w)))[:, None] * w
    D = (np.diag((flux + flux.T).sum(axis=1)) - flux - flux.T) / 2
    found = pp.exact.spectrum(pp.MarkovChain(w), 0.7, of=indicators)
    chi = np.asarray(found.response) @ D
    violation = abs(0.7j * found.power - (chi - adjoint(chi))).max()
    assert violation > 1e-3 if driven else violation < 1e-14


def test_a_sharp_peak_and_a_slow_exchange():
    n = 200
    clock, pole = pp.MarkovChain(np.roll(np.eye(n), 1, 1)), np.exp(2j * np.pi / n) - 1
    omega = pole.imag + pole.real * np.array([0, 1, 30])
    power = pp.exact.spectrum(clock, omega, of=lambda x: jnp.cos(2 * np.pi * x / n)).power
    assert_allclose(power[:, 0, 0], (1 / (-1j * omega - pole) + 1 / (1j * omega - pole)).real / 2)

    slow = 1e-20
    wells = pp.MarkovChain([[0, 1, 0, 0], [1, 0, slow, 0], [0, slow, 0, 1], [0, 0, 1, 0]])
    found = pp.exact.spectrum(wells, [0, slow])
    assert_allclose(found.power.ravel() * slow, [2, 1])
    assert_allclose(found.response.ravel(), [2.5, 1.5 + 1j])


def test_a_discrete_chain_sums_over_its_steps():
    P, omega = np.array([[0.1, 0.9, 0], [0, 0.2, 0.8], [0.7, 0.3, 0]]), np.array([0, 1, np.pi, 7])
    p, x = np.asarray(pp.exact.stationary(pp.DiscreteChain(P))), np.arange(3)
    C = np.array([(p * (x - p @ x)) @ np.linalg.matrix_power(P, t) @ x for t in range(200)])
    expected = 2 * np.cos(np.outer(omega, np.arange(200))) @ C - C[0]
    assert_allclose(pp.exact.spectrum(pp.DiscreteChain(P), omega).power[:, 0, 0], expected)
    with pytest.raises(ValueError, match="a periodic chain repeats"):
        pp.exact.spectrum(pp.DiscreteChain([[0, 1.0], [1, 0]]), np.pi)


def test_a_function_of_a_diffusion_needs_a_grid():
    found = pp.exact.spectrum(trap(1.0, 0.0, 1.0), 1.0, of=lambda x: x**2, bounds=(-9, 9))
    assert_allclose([found.power, found.response], [[[8 / 5]], [[1 / (2 - 1j)]]], rtol=1e-6)
    with pytest.raises(ValueError, match="of needs a grid"):
        pp.exact.spectrum(trap(), 1.0, of=lambda x: x**2)


def test_several_closed_classes_are_refused():
    with pytest.raises(ValueError, match="several stationary states"):
        pp.exact.spectrum(pp.MarkovChain([[0, 1, 1], [0, 0, 0], [0, 0, 0.0]]), 1.0, x0=0)
