"""State-dependent D, in the three conventions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import pathep as pp

CONVENTIONS = ("ito", "stratonovich", "isothermal")
RING_RATES = {"ito": 1.120965, "stratonovich": 0.971118, "isothermal": 0.794646}
KEY = jax.random.key(5)


def ring_D(x, t):
    return 1 + 0.6 * jnp.sin(x)


def ring(convention):
    return pp.Diffusion(
        lambda x, t: 1 + jnp.cos(x), ring_D, convention=convention, period=2 * np.pi
    )


def swirl(x, t):
    return jnp.array([-x[0] + 0.7 * x[1] ** 2, jnp.sin(x[0]) - x[1] + t])


def full_D(x, t):
    off = 0.3 * jnp.sin(x[0] + 2 * x[1])
    return jnp.array([[1 + 0.4 * jnp.cos(x[0] * x[1]), off], [off, 0.7 + 0.2 * x[1] ** 2]])


KINDS = {
    "scalar": (lambda x, t: full_D(x, t)[0, 0], lambda x: full_D(x, 0)[0, 0] * np.eye(2)),
    "diagonal": (lambda x, t: jnp.diag(full_D(x, t)), lambda x: np.diag(np.diag(full_D(x, 0)))),
    "full": (full_D, lambda x: np.asarray(full_D(x, 0))),
}


def slopes(function, x, h=1e-3):
    """Central differences, with the direction on the last axis."""
    return np.stack([(function(x + e) - function(x - e)) / (2 * h) for e in h * np.eye(len(x))], -1)


def ito_drift(f, D, convention):
    g = lambda x: linalg.sqrtm(2 * np.asarray(D(x)))
    return {
        "ito": f,
        "stratonovich": lambda x: f(x) + np.einsum("ijk,kj->i", slopes(g, x), g(x)) / 2,
        "isothermal": lambda x: f(x) + np.einsum("ijj->i", slopes(D, x)),
    }[convention]


@pytest.mark.parametrize(
    ("kind", "convention"),
    [
        ("scalar", "isothermal"),
        ("diagonal", "stratonovich"),
        pytest.param("full", "ito", marks=pytest.mark.thorough),
        pytest.param("full", "stratonovich", marks=pytest.mark.thorough),
        pytest.param("full", "isothermal", marks=pytest.mark.thorough),
    ],
)
def test_a_step_costs_the_midpoint_lagrangian(kind, convention):
    given, D = KINDS[kind]
    a, b, dt = np.array([0.3, -0.8]), np.array([0.5, -0.7]), 0.2
    x, v = (a + b) / 2, (b - a) / dt
    f = ito_drift(lambda x: np.asarray(swirl(x, dt / 2)), D, convention)
    div_D = lambda x: np.einsum("ijj->i", slopes(D, x))
    u = v - f(x) + div_D(x)
    L = u @ np.linalg.solve(D(x), u) / 4 + np.trace(slopes(f, x) / 2 - slopes(div_D, x) / 4)
    action = L * dt + np.linalg.slogdet(4 * np.pi * D(x) * dt)[1] / 2
    entropy = (b - a) @ np.linalg.solve(D(x), f(x) - div_D(x))

    model, path = pp.Diffusion(swirl, given, convention=convention), pp.Path([a, b], dt)
    assert pp.action(model, path) == pytest.approx(action, abs=2e-6)
    assert pp.log_ratio(model, path) == pytest.approx(entropy, abs=2e-6)


def test_the_midpoint_kernel_is_normalised_to_second_order():
    """Without either half of the Jacobian term the error would be of first order."""

    def excess(dt):
        ends = 0.7 + np.sqrt(dt) * np.linspace(-16, 16, 401)
        x = np.stack([np.full_like(ends, 0.7), ends], axis=1)[..., None]
        return np.trapezoid(np.exp(-pp.action(ring("ito"), pp.Path(x, dt))), ends) - 1

    assert excess(0.002) / excess(0.001) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.thorough
def test_the_ring_produces_entropy_at_the_rate_of_its_convention(convention):
    rate = pp.entropy_production(
        ring(convention), 0.0, key=KEY, duration=40, burn_in=4, dt=0.004, n_paths=512, bias_paths=0
    )
    assert abs(rate.value - RING_RATES[convention]) < 4 * rate.stderr < 0.06


@pytest.mark.thorough
def test_equilibrium_produces_nothing_where_a_ratio_of_euler_kernels_does():
    model = pp.Diffusion(lambda x, t: 0 * x, ring_D, convention="ito", period=2 * np.pi)
    paths = pp.simulate(model, 0.0, key=KEY, duration=20, burn_in=5, dt=0.01, n_paths=128)
    euler = pp.action(*pp.reverse(model, paths), scheme="ito")
    euler -= pp.action(model, paths, scheme="ito")
    boltzmann = lambda x, t: -jnp.log(ring_D(x, t))
    assert 0.2 < euler.mean() / 20 < 0.4
    assert np.abs(pp.log_ratio(model, paths, log_density=boltzmann)).max() / 20 < 2e-3


@pytest.mark.thorough
def test_a_change_of_coordinates_leaves_the_total_entropy_of_each_path():
    """y = sinh(Ax) turns a constant D into a full one, and adds ln |∂y/∂x| to S_m at the ends."""
    A, D = np.array([[0.5, 0.2], [-0.1, 0.4]]), np.array([0.5, 0.8])
    f = lambda x, t: -x + 1.5 * jnp.array([-x[1], x[0]])
    to_y, to_x = lambda x: jnp.sinh(A @ x), lambda y: np.linalg.inv(A) @ jnp.arcsinh(y)

    def drift(y, t):
        x = to_x(y)
        return jax.jacfwd(to_y)(x) @ f(x, t) + jnp.einsum("ijj,j->i", jax.hessian(to_y)(x), D)

    def diffusion(y, t):
        J = jax.jacfwd(to_y)(to_x(y))
        return J @ np.diag(D) @ J.T

    flat, curved = pp.Diffusion(f, D), pp.Diffusion(drift, diffusion, convention="ito")
    paths = pp.simulate(flat, [0.5, 0.0], key=KEY, duration=2, dt=0.001, n_paths=8)
    mapped = pp.Path(np.sinh(paths.x @ A.T), paths.t)
    uniform_in_x = lambda y, t: -jnp.log1p(y**2).sum() / 2
    expected = pp.log_ratio(flat, paths)
    assert expected.mean() > 3
    np.testing.assert_allclose(
        pp.log_ratio(curved, mapped, log_density=uniform_in_x), expected, atol=5e-3
    )


@pytest.mark.thorough
def test_nothing_is_nan_where_a_full_D_has_equal_eigenvalues():
    def score(size):
        D = lambda x, t: jnp.eye(2) + size * jnp.array([[x[0], x[1]], [x[1], -x[0]]])
        model = pp.Diffusion(swirl, D, convention="stratonovich")
        return pp.action(model, pp.Path([[-0.1, 0.2], [0.1, -0.2]], 0.1))

    score = jax.jit(jax.value_and_grad(score))
    slope = float(score(0.3 + 1e-5)[0] - score(0.3 - 1e-5)[0]) / 2e-5
    assert score(0.3)[1] == pytest.approx(slope, rel=1e-6)


@pytest.mark.figure
def test_stratonovich_noise_along_a_circle_stays_on_it():
    """D has rank one, and its null direction turns."""
    tangent = lambda x: jnp.array([-x[1], x[0]])
    D = lambda x, t: 0.5 * jnp.outer(tangent(x), tangent(x))
    model = pp.Diffusion(lambda x, t: 2 * tangent(x), D, convention="stratonovich")
    paths = pp.simulate(model, [0.6, 0.8], key=KEY, duration=0.5, dt=0.001, n_paths=16)
    assert np.abs(np.log(np.linalg.norm(paths.x[:, -1], axis=-1)).mean()) < 0.03
    angle = np.unwrap(np.arctan2(paths.x[..., 1], paths.x[..., 0]), axis=1)
    np.testing.assert_allclose(
        pp.log_ratio(model, paths), 4 * (angle[:, -1] - angle[:, 0]), atol=0.01
    )


@pytest.mark.thorough
def test_a_step_on_a_sphere_is_scored_with_the_pseudo_inverse():
    """Near the equator, elimination without pivoting would find noise along the radius."""
    D = lambda n, t: (n @ n) * jnp.eye(3) - jnp.outer(n, n)
    model = pp.Diffusion(lambda n, t: 0 * n, D, convention="ito")
    rng = np.random.default_rng(0)
    n, dn = rng.normal(size=(50, 3)) * [1, 1, 0.01], 0.1 * rng.normal(size=(50, 3))
    square = (n**2).sum(axis=1)
    across = (dn**2).sum(axis=1) - (dn * n).sum(axis=1) ** 2 / square
    np.testing.assert_allclose(
        pp.action(model, pp.Path(np.stack([n, n + dn], axis=1), 0.1), scheme="ito"),
        across / (0.4 * square) + np.log(0.4 * np.pi * square),
    )


@pytest.mark.thorough
def test_a_state_outside_the_domain_of_the_model_is_explained():
    sphere = lambda n, t: jnp.eye(3) - jnp.outer(n, n)
    leaves = pp.Path([[0, 0.6, 0.8], [0.1, 0.6, 0.8], [0.1, 0.6, 0.8]], 0.1)
    with pytest.raises(ValueError, match="can leave a surface, such as a sphere"):
        pp.action(pp.Diffusion(lambda n, t: -2 * n, sphere, convention="ito"), leaves, scheme="ito")
    with pytest.raises(ValueError, match="drift must be finite at x0"):
        pp.simulate(
            pp.Diffusion(lambda x, t: 1 / x, 1.0), 0.0, key=jax.random.key(0), duration=0.1, dt=0.01
        )


@pytest.mark.thorough
def test_metres_beside_an_angle_work_in_float32():
    def entropy(unit, dtype):
        scale = np.array([unit, unit, 1], dtype)

        def D(x, t):
            block = full_D(x[:2] / unit, t) * unit**2
            return jax.scipy.linalg.block_diag(block, jnp.ones((1, 1), dtype))

        drift = lambda x, t: jnp.append(swirl(x[:2] / unit, t) * unit, 1)
        x = np.array([[0.3, -0.8, 0], [0.5, -0.7, 0.1]], dtype) * scale
        return pp.log_ratio(pp.Diffusion(drift, D, convention="stratonovich"), pp.Path(x, 0.1))

    expected = float(entropy(1.0, np.float64))
    with jax.enable_x64(False):
        assert entropy(3e-7, np.float32) == pytest.approx(expected, rel=1e-4)


def test_a_function_D_needs_a_convention():
    with pytest.raises(ValueError, match="convention must be"):
        pp.Diffusion(swirl, full_D)


def test_a_negative_D_is_named_and_under_a_trace_is_nan():
    model = pp.Diffusion(lambda x, t: -x, lambda x, t: x, convention="ito")
    path = pp.Path([0.5, 0.1, -0.3], 0.1)
    with pytest.raises(ValueError, match=r"negative entry -0\.0*9|negative entry -0\.1"):
        pp.log_ratio(model, path)
    assert np.isnan(jax.jit(lambda path: pp.log_ratio(model, path))(path))
