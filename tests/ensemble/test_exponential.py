"""`method="exponential"`: its paths, its S_m and its bias, at steps that resolve no fast mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.linalg import expm, solve_continuous_lyapunov

import kinds
import pathep as pp
from pathep.laws.propagators import propagators

RUN = {"key": jax.random.key(5), "method": "exponential"}
LINE = pp.Lattice(8, 0.25)
Q = 64 * np.sin(np.pi * np.arange(8) / 8) ** 2


def _chase(phi, t):
    return LINE.laplacian(phi - LINE.laplacian(phi) + jnp.stack([phi[1], -phi[0]]) / 2)


CHASE = pp.Field(_chase, 1.0, shape=(2, 8), spacing=0.25, conserved=True)


def free_energy(phi):
    return LINE.integral(phi**2 / 2 + phi**4 / 4 + LINE.gradient(phi)[0] ** 2 / 2).sum()


def _active(strength, phi, t):
    active = strength * LINE.gradient(phi, centred=True)[0] ** 2
    return LINE.laplacian(phi + phi**3 - LINE.laplacian(phi) + active)


def active_model_b(strength):
    return pp.Field(Partial(_active, strength), 0.1, shape=(1, 8), spacing=0.25, conserved=True)


def test_the_propagators_are_the_matrix_exponential_and_its_integrals():
    """The first component has no noise of its own."""
    L, D, dt = np.array([[-1 + 2j, 30], [-50, -400 - 7j]]), np.array([0, 0.7]), 0.3
    table = jax.jit(propagators, static_argnums=3)(L[..., None], D[:, None], jnp.array(dt), 19)
    steady = solve_continuous_lyapunov(L, -2 * np.diag(D))
    for row in (0, 7):
        P, R, decay = table.P[row, ..., 0], table.R[row, ..., 0], expm(L * dt / 2**row)
        np.testing.assert_allclose(P, np.linalg.solve(L, decay - np.eye(2)), rtol=1e-10)
        expected = steady - decay @ steady @ decay.conj().T
        np.testing.assert_allclose(R @ R.conj().T, expected, rtol=1e-9, atol=1e-16)
    shortest = table.R[-1, ..., 0] / (dt / 2**18) ** 0.5
    np.testing.assert_allclose(shortest, np.diag(np.sqrt(2 * D)), atol=1e-3)


@pytest.mark.thorough
def test_a_linear_field_has_its_rate_and_no_bias_at_400_times_the_life_of_its_fastest_mode():
    run = {"dt": 0.1, "duration": 20, "burn_in": 1, "n_paths": 256, "bias_paths": 32}
    rate = pp.entropy_production(CHASE, 0.0, **run | RUN)
    assert abs(rate.value - np.sum(Q / (1 + Q)) / 2) < 4 * rate.stderr < 0.2
    assert abs(rate.bias) < 4 * rate.bias_stderr + 1e-9 < 0.02


@pytest.mark.thorough
@pytest.mark.parametrize("parity", [False, True])
def test_short_steps_give_the_paths_and_the_shares_of_heun_with_the_same_key(parity):
    def waves(phi, t):
        u, v = phi
        friction = v - jnp.cos(u) * v**2 / 5
        return jnp.stack([v, kinds.RING.laplacian(u) - u**3 + jnp.roll(u, 1) - friction])

    string = pp.Field(waves, [0, 0.3], shape=(2, 5), spacing=0.8, parity=[1, -1], reach=1)
    model, run = string if parity else kinds.field(), {"dt": 5e-4, "duration": 0.5, "n_paths": 4}
    heun = pp.simulate(model, 0.3, **run | RUN | {"method": "heun"})
    resolve = "wavevector" if parity else "space"
    shares = pp.medium_entropy(model, 0.3, resolve=resolve, **run | RUN)
    expected = pp.log_ratio(model, heun, resolve=resolve)
    np.testing.assert_allclose(shares, expected, atol=0.01 * abs(expected).max())


def controlled_rate(strength, **options):
    run = {"dt": 0.01, "duration": 1, "burn_in": 0.3, "controls": free_energy}
    return pp.entropy_production(active_model_b(strength), 0.0, **run | options | RUN)


@pytest.mark.figure
def test_a_nonlinear_field_in_equilibrium_produces_nothing():
    assert abs(controlled_rate(0.0, n_paths=32, bias_paths=0).value) < 1e-8


@pytest.mark.figure
def test_a_strongly_driven_field_has_the_rate_of_short_explicit_steps_less_its_bias():
    """A separate loop of Heun's steps, at dt = 2e-5 and 5e-6, extrapolates to 107.8 ± 1.4."""
    with pytest.warns(pp.AccuracyWarning, match="time-step bias"):
        rate = controlled_rate(3.0, n_paths=1024, bias_paths=128)
    error = np.sqrt(rate.stderr**2 + rate.bias_stderr**2 + 1.4**2)
    assert abs(rate.value - rate.bias - 107.8) < 4 * error < 14
    assert 4 * rate.bias_stderr < rate.bias < 0.08 * rate.value


@pytest.mark.figure
def test_cloning_gives_the_generating_function_of_a_linear_field():
    run = {"dt": 0.02, "duration": 8, "burn_in": 0.5, "n_paths": 64, "n_populations": 8}
    found = pp.scgf(CHASE, 0.0, 0.3, **run | RUN)
    exact = np.sum(Q * (1 + Q) * (1 - np.sqrt(1 + 0.21 / (1 + Q) ** 2)))
    assert abs(found.value - exact) < 4 * found.stderr < 0.02


def test_what_it_cannot_integrate_is_refused():
    run = RUN | {"dt": 0.1, "duration": 1}
    with pytest.raises(ValueError, match=r"only for a pp\.Field"):
        pp.simulate(kinds.inertial(), [0.0, 0.0], **run)
    for D in (1 + np.arange(8.0), lambda phi, t: 1 + t):
        with pytest.raises(ValueError, match="one number, or one per component"):
            pp.simulate(pp.Field(lambda phi, t: -phi, D, shape=(1, 8), spacing=1.0), 0.0, **run)


def test_an_unstable_explicit_step_names_it_as_a_remedy():
    with pytest.raises(ValueError, match="method='exponential' integrates"):
        pp.simulate(CHASE, 0.0, key=RUN["key"], dt=0.1, duration=1)


def test_a_stiff_part_that_differs_from_site_to_site_is_refused():
    decay = np.where(np.arange(8) == 3, 1000.0, 1.0)[None]
    model = pp.Field(lambda phi, t: -decay * phi, 1.0, shape=(1, 8), spacing=1.0)
    with pytest.raises(ValueError, match="stability limit of method='exponential'"):
        pp.simulate(model, 0.0, dt=0.1, duration=1, **RUN)
