"""`controls="auto"`: how its basis grows, where it must not, and what its error bars cover."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammaln

import pathep as pp
from pathep.ensemble.estimators import regression
from pathep.ensemble.estimators.bases import Products, SiteSums, WithFactorials
from pathep.ensemble.estimators.controls import Controlled

KEY = jax.random.key(47)
RUN = {"duration": 4, "burn_in": 10, "dt": 0.05, "bias_paths": 0}


def ring(v=1.0, a=0.7, D=0.6):
    return pp.Diffusion(lambda x, t: v + jnp.cos(x) + a * jnp.sin(3 * x), D, period=2 * np.pi)


RING, RING_RATE = ring(), 1.0359271372334


def auto(model, x0, key=KEY, **options):
    return pp.entropy_production(model, x0, key=key, controls="auto", **options)


def errors_in_bars(truth, model, x0, n_keys, **options):
    rates = [auto(model, x0, key, **options) for key in jax.random.split(KEY, n_keys)]
    return np.array([(float(rate.value) - truth) / float(rate.stderr) for rate in rates])


class TestFeatures:
    def test_products_and_their_curvatures(self):
        terms = (((0, 5),), ((0, 2), (1, -3)), ((1, 7),), ((2, 1), (3, 2)), ((4, 3),))
        on_ring = (False, True, False, False, False)
        g = Products((5,), 5, np.zeros(5), np.ones(5), on_ring, terms, (0,) * 5)

        def written_out(x):
            a, b, c, d, e = x
            return jnp.array([a**5, a**2 * jnp.sin(3 * b), jnp.cos(7 * b), c * d**2, e**3])

        x = jnp.array([0.7, -1.3, 0.0, 2.0, -0.4])
        both = lambda f: jax.jit(lambda x: (f(x), jax.jacfwd(jax.jacfwd(f))(x)))(x)
        for ours, theirs in zip(both(lambda x: g(x, None)), both(written_out), strict=True):
            np.testing.assert_allclose(ours, theirs, atol=1e-12)

    def test_site_sums_and_factorials(self):
        terms = (((0, 2),), ((0, 1), (3, 1)))
        sums = SiteSums((2,), 2, np.zeros(2), np.ones(2), (3,), ((0,), (1,)), terms)
        g = jax.jit(lambda n: WithFactorials.of(sums)(n, None))
        a, b = n = np.array([[0, 1, 40], [2, 5, 3]])
        expected = [gammaln(n + 1).sum(), np.mean(a**2), np.mean(a * np.roll(b, 1))]
        np.testing.assert_allclose(g(n.ravel()) - g(0 * n.ravel()), expected, atol=1e-7)


class TestTheLengthOfTheFit:
    LENGTHS = np.array([1, 3, 5, 7, 9])

    def length(self, target, columns, longest=9):
        return regression.best_length(target, columns, self.LENGTHS, 3, longest)

    @pytest.fixture
    def columns(self):
        return np.random.default_rng(0).normal(size=(400, 10))

    def test_it_grows_past_columns_that_do_nothing_to_the_last_that_helps(self, columns):
        target = columns[:, 1] + columns[:, 6] + 0.1 * columns[:, 9]
        assert self.length(target, columns[:, :9]) == 7
        assert self.length(target, columns[:, :9], longest=6) == 3

    def test_it_stops_before_a_column_that_one_path_decides(self, columns):
        columns[0, 6] = 100
        assert self.length(columns[:, [1, 6]].sum(1) + 0.1 * columns[:, 9], columns[:, :9]) < 7

    def test_a_combination_whose_mean_is_not_zero_is_found(self, columns):
        assert regression.centred_length(columns, 0.0) == 10
        columns[:, 6] = columns[:, 2] + 1e-3 * (1 + columns[:, 6])
        assert regression.centred_length(columns, 0.0) == 6


@pytest.mark.thorough
def test_a_third_harmonic_gets_the_degree_that_it_needs():
    rate = auto(RING, 0.0, n_paths=256, **RUN | {"bias_paths": None})
    assert abs(rate.value - RING_RATE) < 4 * rate.stderr < 1e-5
    assert abs(rate.bias) < 1e-5


@pytest.mark.figure
@pytest.mark.long_run
def test_the_interval_covers_the_truth_on_a_ring():
    z = errors_in_bars(RING_RATE, RING, 0.0, 100, n_paths=256, **RUN)
    assert 0.9 <= np.mean(abs(z) < 1.96) <= 0.99
    assert abs(z).max() < 4.5


@pytest.mark.thorough
def test_the_error_bar_of_a_rate_of_zero_covers_its_rounding():
    with jax.enable_x64(False):
        z = errors_in_bars(0.0, ring(v=0.0, D=1.0), 0.0, 5, n_paths=512, **RUN)
    assert abs(z).max() < 1


@pytest.mark.thorough
def test_the_fit_of_a_well_does_not_hide_its_barrier():
    """These paths cross it once in a hundred runs. Degree 4 would cover the truth in 2 of 3."""
    well = ring(v=0.3, a=0.0, D=0.1)
    with warnings.catch_warnings(action="ignore", category=pp.AccuracyWarning):
        z = errors_in_bars(2.8544659e-5, well, 1.9, 50, n_paths=256, **RUN)
    assert np.mean(abs(z) < 1.96) > 0.85


@pytest.mark.thorough
def test_an_error_bar_that_rests_on_a_few_crossings_is_doubted():
    with pytest.warns(pp.AccuracyWarning, match="variance is in a few paths"):
        auto(ring(v=0.5, a=0.0, D=0.15), 2.1, n_paths=512, **RUN)


@pytest.mark.thorough
def test_the_basis_grows_under_jit_and_grad():
    def rate(v):
        estimate = auto(ring(v), 0.0, n_paths=128, **RUN)
        return estimate.value, estimate.stderr

    (value, stderr), slope = jax.jit(jax.value_and_grad(rate, has_aux=True))(1.0)
    np.testing.assert_allclose((value, stderr), rate(1.0), rtol=1e-6)
    assert stderr < 1e-3
    exact = lambda v: pp.exact.entropy_production(ring(v))
    np.testing.assert_allclose(slope, (exact(1.001) - exact(0.999)) / 0.002, rtol=0.01)


@pytest.mark.thorough
def test_a_network_loses_its_logarithms():
    """Births at rate 4 + 1 and deaths at 1 + 2 a particle: the count is Poisson, with mean 5/3."""
    steps = {"0 <-> X": (4.0, 1.0), "Y <-> X + Y": (1.0, 2.0)}
    rate = auto(pp.ReactionNetwork(steps), [2, 1], duration=2, burn_in=4, n_paths=64)
    assert abs(rate.value - (4 - 5 / 3) * np.log(8)) < 4 * rate.stderr < 1e-7


@pytest.mark.thorough
def test_a_field_is_fitted_by_sums_over_its_sites():
    """Each Fourier mode is a vortex that turns at ω = 1, and produces 2ω²/(its rate of decay)."""
    line = pp.Lattice(6, 1.0)
    drift = lambda phi, t: line.laplacian(phi) / 4 - phi + jnp.stack([phi[1], -phi[0]])
    field = pp.Field(drift, 0.5, shape=(2, 6), spacing=1.0, reach=1)
    exact = np.sum(2 / (1 + np.sin(np.pi * np.arange(6) / 6) ** 2))
    run = {"duration": 2, "burn_in": 5, "dt": 0.02, "n_paths": 200, "bias_paths": 0}
    rate = auto(field, 0.0, **run)
    assert abs(rate.value - exact) < 4 * rate.stderr < 1e-3 * exact


def hopping(sites):
    right = lambda n, site, t: 1.0 * n(0) * (1 - n(1))
    left = lambda n, site, t: 0.5 * n(1) * (1 - n(0))
    return pp.LatticeProcess({"hop": ({0: -1, 1: +1}, right, left)}, shape=sites)


@pytest.mark.thorough
def test_a_lattice_process():
    """All states are equally likely, so the current is (p − q) N (L − N)/(L − 1)."""
    rate = auto(hopping(4), [1, 0, 1, 0], duration=40, burn_in=6, n_paths=32)
    assert abs(rate.value - 0.5 * 4 / 3 * np.log(2)) < 4 * rate.stderr < 0.03


@pytest.mark.thorough
def test_particles():
    """The pair's centre drifts freely, and produces 2v²/D. Their distance is in equilibrium."""
    soft = lambda r, a, b: r * (1 - r[0] ** 2) ** 3
    pair = pp.Particles(
        lambda z, t: 1 + 0 * z, 0.5, shape=(2, 1), box=[3], interaction=soft, cutoff=1.0
    )
    run = {"duration": 2, "burn_in": 2, "dt": 0.01, "n_paths": 128, "bias_paths": 0}
    rate = auto(pair, [[0.0], [1.0]], **run)
    assert abs(rate.value - 4) < 4 * rate.stderr < 0.1


def test_a_state_too_large_for_controls_to_pay_gets_the_plain_estimate():
    beads = pp.Diffusion(lambda x, t: jnp.roll(x, 1) - 2 * x, 1.0)
    run = {"key": KEY, "duration": 1, "burn_in": 3, "dt": 0.05, "n_paths": 16, "bias_paths": 0}
    plain = pp.entropy_production(beads, np.zeros(65), **run)
    assert auto(beads, np.zeros(65), **run).value == plain.value


@pytest.mark.thorough
def test_an_accelerator_takes_the_same_samples_without_a_branch(monkeypatch):
    """The window starts at an odd step, and ends between two samples."""
    run = {"duration": 4.15, "burn_in": 5.05, "dt": 0.05, "n_paths": 32, "bias_paths": 0}
    on_a_cpu = auto(RING, 0.0, **run)
    monkeypatch.setenv("PATHEP_TARGET", "gpu")
    monkeypatch.delattr(Controlled, "increment")
    np.testing.assert_allclose(auto(RING, 0.0, **run).value, on_a_cpu.value, rtol=1e-9)


@pytest.mark.thorough
def test_a_large_field_needs_one_noise_for_each_sample():
    """Each Fourier mode is a vortex, as on the smaller field above."""
    line = pp.Lattice(150, 1.0)
    drift = lambda phi, t: line.laplacian(phi) / 4 - phi + jnp.stack([phi[1], -phi[0]])
    field = pp.Field(drift, 0.5, shape=(2, 150), spacing=1.0)
    exact = np.sum(2 / (1 + np.sin(np.pi * np.arange(150) / 150) ** 2))
    features = lambda phi: jnp.stack([jnp.sum(phi * jnp.roll(phi, n, 1)) for n in range(4)])
    run = {"duration": 1, "burn_in": 5, "dt": 0.02, "n_paths": 64, "bias_paths": 0}
    rate = pp.entropy_production(field, 0.0, key=KEY, controls=features, **run)
    assert abs(rate.value - exact) < 4 * rate.stderr < 0.003 * exact
