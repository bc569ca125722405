"""Estimates: their error bars, their bias, their warnings, and how a run ends early."""

import concurrent.futures
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import pathep as pp
from pathep.engine.eager import driver

KEY = jax.random.key(31)
A, D = np.array([[-1.0, 1.0], [-1.0, -1.0]]), 1.0
VORTEX = pp.Diffusion(lambda x, t: A @ x, D)  # produces 2
RING = pp.Diffusion(lambda x, t: 2 + jnp.sin(x), 1.0, period=2 * np.pi)  # produces 3.603594
CYCLE = pp.MarkovChain([[0, 2, 0.5], [0.5, 0, 2], [2, 0.5, 0]])  # produces 1.5 ln 4


def coverage(truth, model, x0, **options):
    keys = jax.random.split(KEY, 200)
    with warnings.catch_warnings(action="ignore", category=pp.AccuracyWarning):
        rates = [pp.entropy_production(model, x0, key=key, bias_paths=0, **options) for key in keys]
    return np.mean([abs(rate.value - truth) < 1.96 * rate.stderr for rate in rates])


@pytest.mark.thorough
@pytest.mark.long_run
def test_the_interval_covers_the_truth():
    assert 0.9 <= coverage(1.5 * np.log(4), CYCLE, 0, duration=10, n_paths=200) <= 0.99
    assert 0.9 <= coverage(3.603594, RING, 0, duration=4, burn_in=6, dt=0.01, n_paths=200) <= 0.99


def rate_of_the_scheme(dt, method):
    """The exact mean log-ratio of the discrete steps x → M x + G ξ, in their own steady state."""
    eye = np.eye(2)
    half = eye + A * dt / 2 if method == "heun" else eye
    M, G = eye + dt * A @ half, half * np.sqrt(2 * D * dt)
    C = solve_discrete_lyapunov(M, G @ G.T)
    return np.trace(A @ ((M + eye) @ C @ (M - eye).T + G @ G.T)) / (2 * D * dt)


@pytest.mark.parametrize("method", ["euler", "heun"])
@pytest.mark.thorough
def test_the_bias_is_value_minus_truth(method):
    options = {"duration": 40, "burn_in": 6, "dt": 0.2, "n_paths": 8192, "method": method}
    with pytest.warns(pp.AccuracyWarning, match="time-step bias"):
        rate = pp.entropy_production(VORTEX, [0, 0], key=KEY, **options)
    exact = rate_of_the_scheme(0.2, method)
    assert abs(rate.value - exact) < 4 * rate.stderr
    assert abs(rate.bias - (exact - 2)) < 4 * rate.bias_stderr < 0.2 * abs(exact - 2)


@pytest.mark.thorough
def test_a_fine_steady_run_is_silent_and_a_transient_is_not():
    options = {"key": KEY, "duration": 4, "dt": 0.002, "n_paths": 2000}
    rate = pp.entropy_production(VORTEX, [3, 0], burn_in=6, **options)
    assert abs(rate.value - 2) < 4 * rate.stderr < 0.2
    with pytest.warns(pp.AccuracyWarning, match="not reached a steady state"):
        pp.entropy_production(VORTEX, [3, 0], **options)


@pytest.mark.thorough
def test_bins_hold_the_mean_rate_in_each():
    """Drift and diffusion from a point: Ṡ_i = v²/D + 1/(2t), and −Ṡ_e = v²/D."""
    model = pp.Diffusion(lambda x, t: 1.5, 0.5)
    density = lambda x, t: -((x[0] - 1.5 * t) ** 2) / (2 * t) - jnp.log(2 * np.pi * t) / 2
    edges = np.array([0.1, 0.2, 0.5, 1.1])
    options = {"key": KEY, "duration": 1, "burn_in": 0.1, "dt": 0.1, "n_paths": 100_000}
    total = pp.entropy_production(model, 0, log_density=density, bins=edges, **options)
    exact = 4.5 + np.diff(np.log(edges)) / (2 * np.diff(edges))
    np.testing.assert_allclose(total.t, edges)
    assert np.all(np.abs(total.value - exact) < 4 * total.stderr) and total.stderr.max() < 0.06
    medium = pp.entropy_production(model, 0, bins=5, **options)
    assert medium.value.shape == (5,) and np.all(np.abs(medium.value - 4.5) < 4 * medium.stderr)


@pytest.mark.thorough
def test_a_sweep_under_vmap_gives_the_eager_estimates():
    def rate(v):
        model = pp.Diffusion(lambda x, t: v + jnp.sin(x), 1.0)
        return pp.entropy_production(model, 0, key=KEY, duration=1, dt=0.01, n_paths=64, bins=2)

    sweep, single = jax.vmap(rate)(jnp.array([1.0, 2.0])), rate(2.0)
    for name in ("value", "stderr", "bias"):
        np.testing.assert_allclose(getattr(sweep, name)[1], getattr(single, name), atol=1e-10)


def test_rtol_stops_early_or_warns_at_the_cap():
    options = {"key": KEY, "duration": 10}
    rate = pp.entropy_production(CYCLE, 0, n_paths=10**9, rtol=3e-3, **options)
    assert 2.5e-3 < rate.stderr / rate.value <= 3e-3
    with pytest.warns(pp.AccuracyWarning, match="cap of n_paths = 1000"):
        pp.entropy_production(CYCLE, 0, n_paths=1000, rtol=3e-3, **options)


@pytest.mark.parametrize(
    ("model", "truth", "options"),
    [
        (CYCLE, 1.5 * np.log(4), {"duration": 10, "n_paths": 10**9}),
        (CYCLE, 1.5 * np.log(4), {"duration": 1e8, "n_paths": 600}),
        (RING, 3.603594, {"duration": 1e6, "n_paths": 600, "dt": 0.01, "burn_in": 6}),
    ],
    ids=["many paths", "long jump paths", "long diffusion paths"],
)
def test_ctrl_c_returns_the_estimate_so_far(monkeypatch, model, truth, options):
    made, wait = [], concurrent.futures.wait

    def group(*args, build=driver.Batch):
        made.append(build(*args))
        return made[-1]

    def interrupt_once_under_way(*args):
        if len(made) > 12 or (len(made) < 3 and min(g.times.min() for g in made) > 200):
            raise KeyboardInterrupt
        return wait(*args)

    monkeypatch.setattr(driver, "Batch", group)
    monkeypatch.setattr(concurrent.futures, "wait", interrupt_once_under_way)
    with pytest.warns(pp.AccuracyWarning, match="Interrupted"):
        rate = pp.entropy_production(model, 0, key=KEY, **options)
    # How far the run got depends on the clock, so this is no seeded check and has a wide margin.
    assert rate.interrupted and rate.value == pytest.approx(truth, rel=0.02) and rate.stderr > 0


def test_a_progress_bar_is_shown_on_request(capsys):
    pp.medium_entropy(CYCLE, 0, key=KEY, duration=1, n_paths=600)
    assert not capsys.readouterr().err
    pp.medium_entropy(CYCLE, 0, key=KEY, duration=1, n_paths=600, progress=True)
    assert "of 600 paths" in capsys.readouterr().err


class TestControls:
    @pytest.mark.thorough
    def test_harmonics_remove_the_noise_and_most_of_the_bias_on_the_ring(self):
        options = {"key": KEY, "duration": 10, "burn_in": 6, "dt": 0.02, "n_paths": 512}
        harmonics = lambda x: jnp.concatenate(
            [f(k * x) for k in (1, 2, 3) for f in (jnp.cos, jnp.sin)]
        )
        rate = pp.entropy_production(RING, 0, controls=harmonics, **options)
        assert abs(rate.value - 3.603594) < 4 * rate.stderr < 4e-4

    @pytest.mark.figure
    def test_the_interval_covers_the_truth(self):
        options = {"duration": 4, "burn_in": 6, "dt": 0.02, "n_paths": 128}
        first_harmonic = lambda x: jnp.concatenate([jnp.cos(x), jnp.sin(x)])
        assert 0.9 <= coverage(3.603594, RING, 0, controls=first_harmonic, **options) <= 0.99

    @pytest.mark.thorough
    def test_polynomials_on_the_quartic_gyrator(self):
        model = pp.Diffusion(lambda r, t: -r - r**3 + r[::-1] / 2, [1, 3])
        options = {"duration": 10, "burn_in": 2, "dt": 0.01, "n_paths": 1024, "bias_paths": 0}
        rate = pp.entropy_production(model, [0, 0], key=KEY, controls="auto", **options)
        assert abs(rate.value - 0.0602981) < 4 * rate.stderr < 6e-4

    @pytest.mark.thorough
    def test_modes(self):
        """Run and tumble in a trap: αv²/(D(k + α)), with flip rate α/2."""
        model = pp.SwitchingDiffusion(lambda x, m, t: 1.5 * (1 - 2 * m) - x, 0.5, [[0, 1], [1, 0]])
        options = {"duration": 2, "burn_in": 8, "dt": 0.05, "n_paths": 48, "bias_paths": 0}
        rate = pp.entropy_production(model, (0, 0), key=KEY, controls="auto", **options)
        assert abs(rate.value - 3) < 4 * rate.stderr < 1e-8

    @pytest.mark.thorough
    def test_jumps(self, cases):
        options = {"key": KEY, "duration": 20, "burn_in": 10, "n_paths": 256, "controls": "auto"}
        rate = pp.entropy_production(cases["process"][0], 1, **options)
        mean = 2.3 / 2
        assert abs(rate.value - (2 - 0.5 * mean) * np.log(20)) < 4 * rate.stderr < 4e-3
        chain = cases["chain"][0]
        p = np.linalg.svd((chain.rates - np.diag(chain.rates.sum(axis=1))).T)[2][-1]
        w = chain.rates + np.eye(3)
        exact = np.sum((p / p.sum())[:, None] * w * np.log(w / w.T))
        rate = jax.jit(lambda: pp.entropy_production(chain, 0, **options))()
        assert abs(rate.value - exact) < 4 * rate.stderr < 1e-10

    @pytest.mark.thorough
    def test_a_feature_that_is_not_steady_is_left_out(self):
        options = {"key": KEY, "duration": 10, "burn_in": 6, "dt": 0.02, "n_paths": 512}
        with pytest.warns(pp.AccuracyWarning, match=r"controls \[0\] are not steady"):
            rate = pp.entropy_production(RING, 0, controls=lambda x: x, bias_paths=0, **options)
        assert abs(rate.value - 3.603594) < 4 * rate.stderr

    def test_a_time_dependent_model_is_refused(self, cases):
        model, x0, dt = cases["diffusion"]
        with pytest.raises(ValueError, match="time-dependent"):
            pp.entropy_production(
                model, x0, key=KEY, duration=1, dt=dt, n_paths=99, controls="auto"
            )

    @pytest.mark.parametrize("rare", [1e-5, 1e-4])
    @pytest.mark.thorough
    @pytest.mark.long_run
    def test_a_state_too_rare_to_visit_does_not_lead_the_fit_astray(self, rare):
        model = pp.MarkovChain([[0, 1, 0, 0], [rare, 0, 2, 0.5], [0, 1, 0, 3], [0, 4, 0.5, 0]])
        exact = pp.exact.entropy_production(model)
        options = {"duration": 20, "burn_in": 10, "n_paths": 1000, "controls": "auto"}
        with warnings.catch_warnings(action="ignore", category=pp.AccuracyWarning):
            for key in jax.random.split(KEY, 20):
                rate = pp.entropy_production(model, 1, key=key, **options)
                assert abs(rate.value - exact) < 4.5 * rate.stderr < 0.15

    @pytest.mark.thorough
    def test_a_drift_that_jumps_gets_the_plain_estimate(self):
        model = pp.Diffusion(lambda x, t: -x - jnp.sign(x) / 2, 1.0)
        options = {
            "key": KEY,
            "duration": 1,
            "burn_in": 4,
            "dt": 0.002,
            "n_paths": 200,
            "bias_paths": 0,
        }
        with pytest.warns(pp.AccuracyWarning, match="plain estimate.*drift or D jumps"):
            rate = pp.entropy_production(model, 0, controls=lambda x: x**2, **options)
        assert abs(rate.value) < 4 * rate.stderr < 0.4

    @pytest.mark.thorough
    def test_a_feature_with_a_small_kink_gets_the_plain_estimate(self):
        options = {"key": KEY, "duration": 10, "burn_in": 6, "dt": 0.02, "n_paths": 512}
        kinked = lambda x: jnp.cos(x) + 0.02 * abs(jnp.sin(x))
        with pytest.warns(pp.AccuracyWarning, match="plain estimate.*a feature has a kink"):
            rate = pp.entropy_production(RING, 0, controls=kinked, bias_paths=0, **options)
        assert abs(rate.value - 3.603594) < 4 * rate.stderr


@pytest.mark.thorough
@pytest.mark.long_run
def test_a_noisy_bias_is_measured_until_it_is_known():
    sawtooth = pp.Diffusion(lambda x, t: jnp.where(x < 0.5, -2.0, 2.0), 1.0, period=1.0)
    with pytest.warns(pp.AccuracyWarning, match="time-step bias"):
        pp.entropy_production(sawtooth, 0, key=KEY, duration=2, burn_in=1, dt=1e-3, n_paths=8000)


def test_a_run_with_hardly_a_jump_says_so():
    with pytest.warns(pp.AccuracyWarning, match="Only 0 jumps"):
        pp.entropy_production(
            pp.MarkovChain(1e-9 * CYCLE.rates), 0, key=KEY, duration=1, n_paths=99
        )
