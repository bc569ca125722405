"""Fields on periodic grids."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep.laws import conserved as conserved_noise

KEY = jax.random.key(5)
LINE = pp.Lattice(64, 0.5)
PLANE = pp.Lattice((7, 4), (0.5, 0.8))


def on(lattice, drift, D=1.0, components=1, **options):
    return pp.Field(drift, D, shape=(components, *lattice.grid), spacing=lattice.spacing, **options)


def nonreciprocal():
    drift = lambda phi, t: LINE.laplacian(phi) - phi + 1.5 * jnp.stack([-phi[1], phi[0]])
    return on(LINE, drift, components=2, reach=1)


def landau(lattice):
    density = lambda phi: phi**4 / 4 - phi**2 / 2 + (lattice.gradient(phi) ** 2).sum(axis=0) / 2
    return lambda phi: lattice.integral(density(phi))


def relaxation(lattice, conserved, D=0.2, **options):
    """Model A, or Model B if it is conserved."""
    mu = lattice.functional_derivative(landau(lattice))
    drift = lambda phi, t: lattice.laplacian(mu(phi)) if conserved else -mu(phi)
    return on(lattice, drift, D, conserved=conserved, **options)


def random_path(*shape):
    return pp.Path(0.3 * np.random.default_rng(0).normal(size=shape), 0.1)


@pytest.mark.long_run
@pytest.mark.thorough
def test_two_fields_that_chase_each_other():
    rate = pp.entropy_production(
        nonreciprocal(), 0.0, key=KEY, duration=10, burn_in=4, dt=0.005, n_paths=128,
        resolve="space", bias_paths=0,
    )  # fmt: skip
    assert rate.value.shape == (64,)
    assert (np.abs(rate.value - 69.850 / 64) < 4 * rate.stderr).all()
    # Neighbours' shares are anticorrelated, so this overstates the error of the sum.
    assert abs(rate.value.sum() - 69.850) < 4 * np.linalg.norm(rate.stderr) < 3


@pytest.mark.parametrize("conserved", [False, True])
@pytest.mark.thorough
def test_models_A_and_B_give_the_medium_only_the_free_energy_that_they_lose(conserved):
    lattice = pp.Lattice((6, 5), (1.0, 1.5))
    model = relaxation(lattice, conserved)
    paths = pp.simulate(model, 0.3, key=KEY, duration=0.5, dt=0.0002, n_paths=4)
    boltzmann = lambda phi, t: -landau(lattice)(phi) / 0.2
    assert max(abs(boltzmann(x[-1], 0) - boltzmann(x[0], 0)) for x in paths.x) > 1
    np.testing.assert_allclose(pp.log_ratio(model, paths, log_density=boltzmann), 0, atol=0.01)


def model_C(phi, t):
    """Component 0 is conserved but for a leak, and the stencil is wider than one site."""
    mu = phi[0] ** 3 - PLANE.laplacian(phi[0]) + phi[1] * jnp.roll(phi[0], 1, axis=1)
    return jnp.stack([PLANE.laplacian(mu) - t * phi[0], jnp.sin(phi[0] * phi[1]) - phi[1]])


@pytest.mark.parametrize("conserved", [(False, False), (True, False)])
@pytest.mark.thorough
def test_the_action_is_that_of_the_dense_matrices(conserved):
    D, n, path = np.array([0.7, 1.9]), 28, random_path(2, 2, 7, 4)
    minus_laplacian = -np.asarray(PLANE.laplacian(np.eye(n).reshape(n, 7, 4))).reshape(n, n)
    blocks = [
        d / 0.4 * (minus_laplacian if c else np.eye(n)) for d, c in zip(D, conserved, strict=True)
    ]
    matrix = np.asarray(jax.scipy.linalg.block_diag(*blocks))
    inverse, values = np.linalg.pinv(matrix, 1e-10), np.linalg.eigvalsh(matrix)
    x, f = path.x.mean(axis=0).ravel(), jax.jit(lambda x: model_C(x.reshape(2, 7, 4), 0.05).ravel())
    u = (path.x[1] - path.x[0]).ravel() / 0.1 - f(x)
    L = u @ inverse @ u / 4 + np.trace(inverse @ matrix @ jax.jacfwd(f)(x)) / 2
    expected = L * 0.1 + np.log(0.4 * np.pi * values[values > 1e-9]).sum() / 2
    for reach in (None, 2):
        model = on(PLANE, model_C, D, 2, conserved=conserved, reach=reach)
        np.testing.assert_allclose(pp.action(model, path), expected, rtol=1e-10)


@pytest.mark.thorough
def test_a_ring_of_prime_length_needs_no_fourier_transform(monkeypatch):
    D = np.broadcast_to([[0.3], [0.7], [0.0]], (3, 13))
    noise = conserved_noise.Conserved.of(jnp.asarray(D), pp.Lattice(13, 0.4), (True, False, True))
    u = np.random.default_rng(0).normal(size=(3, 13))
    by_currents = noise.squares(u).sum(axis=1)
    monkeypatch.setattr(conserved_noise, "_has_large_prime_factor", lambda n: False)
    np.testing.assert_allclose(by_currents, noise.squares(u).sum(axis=1), rtol=1e-12)


def test_conserved_noise_has_the_covariance_of_the_action_and_keeps_the_mass():
    box = pp.Lattice((3, 2, 4), (0.5, 1.0, 0.8))
    model = on(box, lambda phi, t: 0 * phi, [0.7, 1.9], 2, conserved=[True, False])
    paths = pp.simulate(model, 1.0, key=KEY, duration=10, dt=0.01, n_paths=16)
    np.testing.assert_allclose(paths.x[:, :, 0].mean(axis=(2, 3, 4)), 1, rtol=1e-13)
    kicks = np.diff(paths.x, axis=1).reshape(-1, 2, 24)
    minus_laplacian = -box.laplacian(np.eye(24).reshape(24, 3, 2, 4)).reshape(24, 24)
    for kick, expected in [(kicks[:, 0], 0.7 * minus_laplacian), (kicks[:, 1], 1.9 * np.eye(24))]:
        measured = np.cov(kick.T) * 0.4 / (2 * 0.01)
        np.testing.assert_allclose(measured, expected, atol=0.05 * expected.max())


@pytest.mark.thorough
def test_shares_sum_to_the_total_and_ensembles_need_no_stored_path():
    model = on(PLANE, lambda phi, t: model_C(phi, 0), 0.01, 2, conserved=[True, False])
    run = {"key": KEY, "duration": 0.1, "dt": 0.001, "n_paths": 3}
    paths = pp.simulate(model, 0.1, **run)
    shares = pp.log_ratio(model, paths, resolve="space")
    assert shares.shape == (3, 7, 4)
    np.testing.assert_allclose(shares.sum(axis=(1, 2)), pp.log_ratio(model, paths))
    streamed = pp.medium_entropy(model, 0.1, resolve="space", **run)
    np.testing.assert_allclose(streamed, shares, atol=1e-9)


def test_entropy_is_produced_where_the_drive_is():
    drive = 2.0 * (np.arange(64) == 9)
    model = on(LINE, lambda phi, t: drive + 0 * phi, 0.25)
    path = random_path(5, 1, 64)
    expected = drive * (path.x[-1, 0] - path.x[0, 0]) * 0.5 / 0.25
    np.testing.assert_allclose(pp.log_ratio(model, path, resolve="space"), expected, atol=1e-13)


def test_a_drift_that_changes_a_conserved_mass_is_infinitely_irreversible():
    model = on(LINE, lambda phi, t: 1 - phi, conserved=True)
    with pytest.raises(ValueError, match="infinite: the mass of component 0"):
        pp.log_ratio(model, random_path(3, 1, 64))


@pytest.mark.thorough
def test_a_damped_wave_with_an_odd_momentum_is_in_equilibrium():
    mu = PLANE.functional_derivative(landau(PLANE))
    drift = lambda s, t: jnp.stack([s[1], -mu(s[0]) - s[1]])
    model = on(PLANE, drift, [0, 0.3], 2, parity=[1, -1], reach=1)
    paths = pp.simulate(model, 0.0, key=KEY, duration=1, dt=0.001, n_paths=2)
    boltzmann = lambda s, t: -(landau(PLANE)(s[0]) + PLANE.integral(s[1] ** 2) / 2) / 0.3
    np.testing.assert_allclose(pp.log_ratio(model, paths, log_density=boltzmann), 0, atol=0.02)
    with pytest.raises(ValueError, match=r"component 0 has no noise .* parity="):
        pp.log_ratio(on(PLANE, drift, [0, 0.3], 2), paths)


@pytest.mark.thorough
def test_noise_that_depends_on_the_field_is_that_of_a_diffusion():
    D = lambda phi, t: 1 + phi**2 + 0.5 * jnp.roll(phi, 1, axis=1) ** 2
    drift, path = lambda phi, t: PLANE.laplacian(phi), random_path(3, 1, 7, 4)
    field = on(PLANE, drift, D, convention="stratonovich", reach=1)
    same = pp.Diffusion(
        drift, lambda x, t: D(x, t) / 0.4, convention="stratonovich", shape=(1, 7, 4)
    )
    np.testing.assert_allclose(pp.action(field, path), pp.action(same, path))


@pytest.mark.thorough
def test_the_action_can_be_differentiated_in_D_and_in_the_drift():
    path = random_path(3, 1, 64)

    @jax.jit
    @jax.value_and_grad
    def action(a):
        drift = lambda phi, t: LINE.laplacian(a * phi**3)
        return pp.action(on(LINE, drift, a**2, conserved=True, reach=1), path)

    slope = (action(0.8 + 1e-5)[0] - action(0.8 - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(action(0.8)[1], slope, rtol=1e-7)


@pytest.mark.thorough
def test_SI_units_work_in_float32():
    x = random_path(3, 1, 7, 4).x

    def scores(metre):
        lattice = pp.Lattice((7, 4), PLANE.spacing * metre)
        drift = lambda phi, t: lattice.laplacian(phi**3) * metre**2
        model = on(lattice, drift, lambda phi, t: metre**4 * (1 + t), conserved=True, reach=1)
        path = pp.Path(np.asarray(x), 0.1)
        return np.array([pp.action(model, path), pp.log_ratio(model, path)])

    expected = scores(1.0)
    with jax.enable_x64(False):
        np.testing.assert_allclose(scores(1e-7), expected, rtol=1e-4)


class TestReach:
    @pytest.mark.thorough
    def test_makes_the_number_of_derivatives_independent_of_the_sites(self):
        def derivatives(n):
            calls = []

            @jax.custom_jvp
            def counted(phi):
                return phi

            @counted.defjvp
            def count(primals, tangents):
                jax.debug.callback(lambda v: calls.append(v.size // n), tangents[0])
                return primals[0], tangents[0]

            line = pp.Lattice(n, 1.0)
            model = on(line, lambda phi, t: line.laplacian(counted(phi)), reach=1)
            pp.action(model, random_path(2, 1, n))
            jax.effects_barrier()
            return sum(calls)

        assert 2 <= derivatives(11) == derivatives(1001) <= 8

    @pytest.mark.thorough
    def test_too_short_is_an_error_or_under_a_trace_nan(self):
        model, path = relaxation(LINE, True, reach=1), random_path(3, 1, 64)
        with pytest.raises(ValueError, match="got 1, but a site feels one 2 sites away"):
            pp.action(model, path)
        with pytest.raises(ValueError, match="reach must be"):
            pp.simulate(model, 0.0, key=KEY, duration=0.01, dt=0.001)
        assert np.isnan(jax.jit(lambda path: pp.action(model, path))(path))

    @pytest.mark.thorough
    def test_one_long_link_anywhere_is_caught(self):
        model = on(LINE, lambda phi, t: (-phi).at[0, 20].add(0.01 * phi[0, 40]), reach=1)
        with pytest.raises(ValueError, match="beyond it"):
            pp.action(model, random_path(3, 1, 64))


class TestStability:
    @pytest.mark.parametrize(
        ("method", "x0", "limit"),
        [("euler", 0.0, 34 / 291.25), ("heun", lambda key: jax.random.normal(key, (2, 64)), 0.118)],
    )
    @pytest.mark.thorough
    def test_a_long_step_is_refused_and_the_suggested_one_works(self, method, x0, limit):
        run = lambda dt: pp.simulate(
            nonreciprocal(), x0, key=KEY, duration=10 * dt, dt=dt, method=method
        )
        with pytest.raises(ValueError, match="stability limit") as error:
            run(1.01 * limit)
        found, suggested = re.search(r"is ([\d.]+) .* dt = (.*)\.$", str(error.value)).groups()
        assert float(found) == pytest.approx(limit, rel=5e-3)
        assert np.isfinite(run(float(suggested)).x).all() and np.isfinite(run(0.99 * limit).x).all()

    @pytest.mark.thorough
    def test_a_field_that_stiffens_is_caught_before_it_overflows(self):
        model = on(LINE, lambda phi, t: (1 + t) * LINE.laplacian(phi))
        with pytest.raises(ValueError, match=r"stability limit .* at t = 0\.4"):
            pp.simulate(model, 0.0, key=KEY, duration=0.4, dt=0.1)

    def test_under_a_trace_it_is_nan(self):
        run = {"key": KEY, "duration": 0.26, "dt": 0.13, "n_paths": 2}
        assert np.isnan(
            jax.jit(lambda x0: pp.medium_entropy(nonreciprocal(), x0, **run))(0.0)
        ).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (64,)}, r"shape must be \(components, \*grid\)"),
        ({"spacing": -1.0}, "spacing must be finite and positive"),
        ({"reach": -1}, "reach must be a whole number"),
        ({"conserved": [True, False]}, "conserved must be"),
        ({"parity": [1, -1]}, "parity must have one entry"),
        ({"diffusion": -1.0}, "negative"),
        ({"diffusion": np.ones(3)}, "must broadcast"),
        ({"diffusion": np.ones(2), "shape": (2, 2)}, "components or along the grid"),
        ({"diffusion": lambda phi, t: phi**2}, "convention must be"),
    ],
)
def test_bad_input_is_refused(options, message):
    arguments = {"diffusion": 1.0, "shape": (1, 64), "spacing": 0.5} | options
    with pytest.raises(ValueError, match=message):
        pp.action(pp.Field(lambda phi, t: -phi, **arguments), random_path(3, 1, 64))
