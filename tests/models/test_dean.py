"""Conserved noise whose D varies in space or with the field, as in Dean's equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep._numerics import jacobians, weighted_laplacian
from pathep.laws.conserved import Weighted
from pathep.models.base import law_of

KEY = jax.random.key(7)
RING = pp.Lattice(6, 0.5)
PLANE = pp.Lattice((3, 2), (0.5, 0.8))
RUN = {"key": KEY, "duration": 2, "dt": 0.01, "n_paths": 256}


def on(lattice, drift, D, conserved=(True,), **options):
    shape = (len(conserved), *lattice.grid)
    return pp.Field(drift, D, shape=shape, spacing=lattice.spacing, conserved=conserved, **options)


def free_gas(lattice=RING, D=lambda rho, t: rho):
    return on(lattice, lambda rho, t: lattice.laplacian(rho), D, convention="ito")


def path_at_fixed_mass(*shape):
    x = 0.2 * np.random.default_rng(0).normal(size=(2, *shape))
    return pp.Path(2 + x - x.mean(axis=tuple(range(2, x.ndim)), keepdims=True), 0.1)


def differences(grid):
    """The matrix that takes the sites to the differences across all links."""
    sites = np.eye(np.prod(grid)).reshape(*grid, -1)
    links = [np.roll(sites, -1, a) - sites for a in range(len(grid))]
    return np.reshape(links, (-1, sites.shape[-1]))


def link_noise(lattice, D, conserved):
    """The amplitude g of the noise, as a matrix: one column per link, or per site."""
    steps = differences(lattice.grid)
    h = np.repeat(lattice.spacing, steps.shape[1])

    def g(x, t):
        blocks = [
            steps.T / h[None] * jnp.sqrt(abs(steps) @ d)[None] if flag else jnp.diag((2 * d) ** 0.5)
            for d, flag in zip(D(x, t).reshape(len(conserved), -1), conserved, strict=True)
        ]
        return jax.scipy.linalg.block_diag(*blocks) / lattice.cell_volume**0.5

    return g


def pointwise(phi, t):
    return phi**2 * phi[::-1] + t


def spread_out(phi, t):
    return phi * jnp.roll(phi, 1, axis=1) ** 2 + jnp.roll(phi, -1, axis=-1) ** 3


@pytest.mark.parametrize(
    ("lattice", "D", "conserved", "convention"),
    [
        (PLANE, pointwise, (True, False), "stratonovich"),
        pytest.param(PLANE, spread_out, (True,), "isothermal", marks=pytest.mark.thorough),
    ],
)
def test_the_ito_drift_is_that_of_one_noise_per_link(lattice, D, conserved, convention):
    model = on(lattice, lambda phi, t: 0 * phi, D, conserved, convention=convention)
    x, g = path_at_fixed_mass(*model.shape).x[0], link_noise(lattice, D, conserved)
    at = lambda y: g(y.reshape(x.shape), 0.3)
    by_hand = {
        "stratonovich": lambda y: jnp.einsum("ijk,kj->i", jax.jacfwd(at)(y), at(y)) / 2,
        "isothermal": lambda y: jnp.einsum("ijj", jax.jacfwd(lambda y: at(y) @ at(y).T)(y)) / 2,
    }[convention]
    drift = jax.jit(lambda x: law_of(model, x.shape, x.dtype).generator.drift(x, 0.3))
    np.testing.assert_allclose(drift(x).ravel(), jax.jit(by_hand)(x.ravel()), rtol=1e-11)


def test_the_noise_for_a_kick_is_the_smallest_that_gives_it():
    flags = (True, False)
    model = on(RING, lambda phi, t: 0 * phi, pointwise, flags, convention="ito")
    (x, y), generator = path_at_fixed_mass(2, 6).x, law_of(model, (2, 6), np.dtype(float)).generator
    noise = jax.jit(lambda v: generator.covariance(x, 0.0).noise_for_kick(v, 0 * x[None]))(y - x)
    g = jax.jit(link_noise(RING, pointwise, flags))(x, 0.0)
    # A link's noise moves mass against the difference across it.
    np.testing.assert_allclose(
        noise[0] * np.array([[-1.0], [1.0]]), (np.linalg.pinv(g) @ np.ravel(y - x)).reshape(2, 6)
    )


def test_a_pointwise_D_needs_no_reach_and_no_loop():
    box = pp.Lattice((20, 9, 7), 1.0)
    model = on(box, lambda phi, t: 0 * phi, pointwise, (True, False), convention="isothermal")
    x = np.ones(model.shape)
    code = str(jax.make_jaxpr(law_of(model, x.shape, x.dtype).generator.drift)(x, 0.0))
    assert "scan" not in code and "while" not in code
    assert jacobians.pointwise_diagonal(lambda phi: spread_out(phi, 0), x) is None


@pytest.mark.thorough
def test_the_action_and_the_log_ratio_are_those_of_a_diffusion():
    ring, D = pp.Lattice(3, 0.7), lambda rho, t: rho**3 + t
    drift, g = lambda rho, t: ring.laplacian(rho**2), link_noise(ring, D, (True,))
    field = on(ring, drift, D, convention="isothermal", reach=1)
    same = pp.Diffusion(drift, lambda x, t: g(x, t) @ g(x, t).T / 2, convention="isothermal")
    both = jax.jit(lambda m, path: (pp.action(m, path), pp.log_ratio(m, path)))
    path = path_at_fixed_mass(1, 3)
    np.testing.assert_allclose(
        both(field, path), both(same, pp.Path(path.x[:, 0], 0.1)), rtol=1e-10
    )


@pytest.mark.thorough
def test_the_density_of_a_step_is_gaussian_with_any_mixture_of_components():
    """The first is conserved, the second is not, and the third has no noise."""
    flags, D = (True, False, True), lambda phi, t: pointwise(phi, t).at[2].set(0)
    model = on(PLANE, lambda phi, t: 0 * phi, D, flags, convention="ito")
    path = path_at_fixed_mass(3, 3, 2)
    g = np.asarray(jax.jit(link_noise(PLANE, D, flags))(path.x[0], 0.0))
    variances, axes = np.linalg.eigh(0.1 * g @ g.T)
    z, variances = (axes.T @ np.ravel(path.x[1] - path.x[0]))[7:], variances[7:]
    expected = np.sum(z**2 / variances + np.log(2 * np.pi * variances)) / 2
    np.testing.assert_allclose(pp.action(model, path, scheme="ito"), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("grid", "dtype", "rtol"),
    [
        ((13,), np.float64, 1e-9),
        ((7, 9), np.float64, 1e-9),
        pytest.param((3, 5, 2), np.float32, 1e-4, marks=pytest.mark.thorough),
    ],
)
def test_the_inverse_and_the_determinant_hold_at_a_high_contrast(grid, dtype, rtol):
    rng, steps = np.random.default_rng(1), differences(grid)
    c, u = 1e-20 * 1e4 ** rng.random((len(grid), *grid)), rng.normal(size=grid)
    A = steps.T @ (c.reshape(-1, 1) * steps)
    both = lambda c, u: (weighted_laplacian.solve(c, u), weighted_laplacian.log_determinant(c))
    p, log_determinant = jax.jit(both)(c.astype(dtype), u.astype(dtype))
    expected = np.linalg.pinv(A, 1e-12) @ u.ravel()
    np.testing.assert_allclose(p.ravel(), expected, atol=rtol * abs(expected).max())
    np.testing.assert_allclose(log_determinant, np.log(np.linalg.eigvalsh(A)[1:]).sum(), rtol / 100)


@pytest.mark.thorough
def test_the_inverse_and_the_determinant_have_a_hessian():
    c, steps = 1 + np.random.default_rng(2).random((2, 3, 2)), differences((3, 2))
    ours = lambda c, u: weighted_laplacian.squares(c, u) + weighted_laplacian.log_determinant(c)

    def dense(c, u):
        A, u = steps.T @ (c.reshape(-1, 1) * steps) + 1 / 6, np.ravel(u - u.mean())
        return u @ np.linalg.solve(A, u) + np.linalg.slogdet(A)[1]

    along = lambda f: lambda a: f(c**a, a * c[0])
    expected = np.dot([1, -2, 1], [along(dense)(a) for a in (1.199, 1.2, 1.201)]) / 1e-6
    np.testing.assert_allclose(jax.jit(jax.hessian(along(ours)))(1.2), expected, rtol=1e-5)


@pytest.mark.thorough
def test_a_model_that_descends_a_free_energy_gives_the_medium_what_it_loses():
    """F is quadratic, so the midpoint rule is exact at any step."""
    F = lambda rho: 50 * PLANE.integral(rho**2 + (PLANE.gradient(rho) ** 2).sum(axis=0) / 9)
    D, mu = lambda rho, t: rho**2 / 100, PLANE.functional_derivative(F)
    drift = lambda rho, t: PLANE.divergence(PLANE.on_links(D(rho, t)) * PLANE.gradient(mu(rho)))
    model, start = on(PLANE, drift, D, convention="isothermal"), path_at_fixed_mass(1, 3, 2).x[0]
    run = {"key": KEY, "duration": 0.02, "dt": 0.001, "n_paths": 2}
    lost = [F(x[0]) - F(x[-1]) for x in pp.simulate(model, start, **run).x]
    shares = pp.medium_entropy(model, start, resolve="space", **run)
    np.testing.assert_allclose(shares.sum(axis=(1, 2)), lost, rtol=1e-9)


def test_free_particles_keep_their_number_and_have_the_variance_of_poisson():
    rho = pp.simulate(free_gas(), 400.0, **RUN).x[:, :, 0]
    np.testing.assert_allclose(rho.mean(axis=2), 400, rtol=1e-14)
    # Euler's steps raise the variance of a mode whose rate is λ by 1/(1 − λ dt/2).
    rates = (4 * np.sin(np.pi * np.arange(1, 6) / 6)) ** 2
    expected = 200 * np.sum(1 / (1 - rates * 0.005)) / 6
    variances = (0.5 * rho[:, 100:]).var(axis=2).mean(axis=1)
    assert abs(variances.mean() - expected) < 4 * variances.std() / 16 < 0.08 * expected


def test_a_negative_density_is_an_error_that_says_why():
    with pytest.raises(ValueError, match=r"where the field is -.* many particles in every cell"):
        pp.simulate(free_gas(), 3.0, **RUN)


@pytest.mark.thorough
def test_a_site_may_not_be_negative_between_positive_links_or_in_the_last_frame():
    drain = np.array([[-1.1, 1.1, 0, 0, 0, 0]])
    model = on(RING, lambda rho, t: drain, lambda rho, t: 1e-9 * rho, convention="ito")
    last = lambda x0: pp.simulate(model, x0, key=KEY, duration=1, dt=0.5).x[-1]
    assert np.isnan(jax.jit(last)(1.0)).all()


@pytest.mark.thorough
def test_links_without_noise_are_named_as_the_cause_of_a_nan():
    with pytest.raises(ValueError, match=r"D > 0 on every link .* ranges from 0 to 2"):
        pp.log_ratio(free_gas(D=np.array([1, 1, 0, 0, 1, 1])), path_at_fixed_mass(1, 6))


@pytest.mark.thorough
def test_conjugate_gradients_that_do_not_converge_give_nan(monkeypatch):
    monkeypatch.setattr(weighted_laplacian, "MAX_ITERATIONS", 3)
    c = 1e3 ** np.random.default_rng(3).random((2, 5, 4))
    assert np.isnan(jax.jit(lambda c: weighted_laplacian.solve(c, c[0]))(c)).all()


@pytest.mark.thorough
def test_a_determinant_that_loses_its_digits_is_nan():
    stripes = lambda contrast: np.tile(np.float32([contrast, contrast, 1, 1] * 2), (2, 8, 1))
    c = np.stack([stripes(1e3), stripes(1e7)])
    kept, lost = jax.jit(jax.vmap(weighted_laplacian.log_determinant))(c)
    assert np.isfinite(kept) and np.isnan(lost)


@pytest.mark.thorough
def test_si_values_keep_their_digits_in_float32_and_an_overflow_is_nan():
    """D/(ΔV h²) is beyond float32."""
    ring, u = pp.Lattice(6, 1e-6), np.diff(path_at_fixed_mass(1, 6).x, axis=0)[0]

    @jax.jit
    def terms(D, u):
        noise = Weighted.of(D, ring, (True,))
        return jnp.stack([noise.squares(u).sum(), noise.log_normaliser(jnp.ones((), u.dtype))])

    D, u = 1e28 * path_at_fixed_mass(1, 6).x[0], 1e20 * u
    np.testing.assert_allclose(terms(np.float32(D), np.float32(u)), terms(D, u), rtol=1e-5)
    assert np.isnan(terms(np.float32(D * np.inf), np.float32(u))).all()


@pytest.mark.thorough
def test_a_density_that_goes_negative_in_the_burn_in_leaves_no_scgf():
    run = RUN | {"burn_in": 1, "n_paths": 32}
    assert np.isnan(jax.jit(lambda x0: pp.scgf(free_gas(), x0, 0.1, **run).value)(3.0))


@pytest.mark.thorough
def test_a_field_without_mass_has_a_gradient():
    """The variance is nearly proportional to D, since the start is soon forgotten."""
    start, square = np.array([[1.0, -1, 2, -2, 0, 0]]), pp.thermo.occupation(lambda x, t: x.var())
    diffuse = lambda phi, t: RING.laplacian(phi)
    mean = lambda D: pp.accumulate(on(RING, diffuse, D), start, square, **RUN).mean()
    value, slope = jax.jvp(mean, (1.0,), (1.0,))
    np.testing.assert_allclose(slope, value, rtol=0.1)


@pytest.mark.parametrize(
    "score", [pp.log_ratio, lambda model, path: pp.response_field.action(model, 1.0, path.x, 0.1)]
)
def test_a_frame_may_not_be_negative_even_where_the_score_does_not_read_D(score):
    x = np.array([[[1.0] * 6], [[2.1, -0.1, 1, 1, 1, 1]]])
    with pytest.raises(ValueError, match=r"where the field is -0.1\. .* many particles"):
        score(free_gas(), pp.Path(x, 0.1))


def test_a_grid_refuses_conserved_noise():
    pair, start = free_gas(pp.Lattice(2, 1.0)), np.full((1, 2), 5.0)
    with pytest.raises(ValueError, match="cannot hold conserved noise"):
        pp.exact.first_passage_time(pair, lambda rho, t: rho[0, 0] - 6, x0=start, bounds=(1, 9))
