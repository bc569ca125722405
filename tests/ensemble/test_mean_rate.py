"""The mean rate of any observable, under a periodic drive, and from one long path."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import pathep as pp
from pathep.engine.eager import driver
from pathep.ensemble.estimators.blocks import block_mean
from pathep.thermo import current, occupation, work

KEY = jax.random.key(0)
LEADS = pp.MarkovChain(np.array([[[0, 0.8], [0.2, 0]], [[0, 0.1], [0.9, 0]]]))
FIRST_LEAD = current([[[0, 1], [-1, 0]], [[0, 0], [0, 0]]])
FILLED, SQUARE = occupation(lambda n, t: n), occupation(lambda x, t: x**2)
JUMPS = {"key": KEY, "duration": 100, "burn_in": 8, "n_paths": 1000}
STEPS = {"key": KEY, "duration": 20, "burn_in": 5, "n_paths": 1000, "dt": 0.05}


def trap(k=2.0):
    return pp.Diffusion(lambda x, t: -k * x, 1.0)


def assert_near(estimate, truth, within):
    assert np.all(abs(np.asarray(estimate.value) - truth) < 4 * np.asarray(estimate.stderr))
    assert np.all(4 * estimate.stderr < within)


def test_several_observables_share_their_paths_and_bins():
    states = occupation(lambda n, t: n == np.arange(2))
    found = pp.mean_rate(LEADS, 0, {"J": FIRST_LEAD, "P": states}, bins=2, **JUMPS)
    assert found["P"].value.shape == (2, 2) and found["J"].t.tolist() == [8, 58, 108]
    assert_near(found["J"], 0.35, 0.01)
    assert_near(found["P"], [0.55, 0.45], 0.01)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("model", "observable", "options", "truth"),
    [
        (LEADS, FIRST_LEAD + 2 * FILLED, JUMPS, 1.25),
        (
            pp.DiscreteChain([[0.7, 0.3], [0.1, 0.9]]),
            FILLED + current([[0, 2], [0, 0]]),
            JUMPS,
            0.9,
        ),
        (trap(), SQUARE, STEPS, 0.5),
        (trap(), lambda x, x_next, t, dt: x_next - x, STEPS, [0.0]),
    ],
)
def test_perfect_controls_leave_no_noise(model, observable, options, truth):
    rate = pp.mean_rate(model, 0, observable, controls="auto", **options | {"burn_in": 20})
    assert rate.value == pytest.approx(truth, abs=1e-10) and rate.stderr < 1e-10


@pytest.mark.thorough
def test_controls_are_not_used_on_a_current_whose_field_jumps():
    with pytest.warns(pp.AccuracyWarning, match="observable jumps"):
        rate = pp.mean_rate(trap(), 0, current(lambda x: 1.0 * (x > 0)), controls="auto", **STEPS)
    assert_near(rate, 0, 0.01)


@pytest.mark.thorough
def test_a_mean_rate_has_a_gradient():
    slope = jax.grad(lambda k: pp.mean_rate(trap(k), 0, SQUARE, bias_paths=0, **STEPS).value)(2.0)
    assert slope == pytest.approx(-0.25, abs=0.01)


@pytest.mark.thorough
def test_a_current_of_a_stiff_field_counts_the_modes_that_relax_within_a_step():
    line = pp.Lattice(6, 0.1)
    drift = lambda phi, t: line.laplacian(phi) - phi + 2 * jnp.stack([-phi[1], phi[0]])
    field = pp.Field(drift, 1.0, shape=(2, 6), spacing=0.1)
    turning = current(lambda phi: jnp.stack([-phi[1], phi[0]]))
    run = STEPS | {"n_paths": 64, "method": "exponential", "bias_paths": 0}
    rates = 1 + 400 * np.sin(np.pi * np.arange(6) / 6) ** 2
    # The weights leave out the uniform mode, which is slow.
    fast = current(
        lambda phi: jnp.stack([-phi[1], phi[0]]) - jnp.stack([-phi[1], phi[0]]).mean(1)[:, None]
    )
    found = pp.mean_rate(field, 0.0, (turning, fast), **run)
    assert_near(found[0], (40 / rates).sum(), 6)
    assert_near(found[1], (40 / rates[1:]).sum(), 0.05)


@pytest.mark.thorough
def test_the_bias_of_an_increment_between_walls_is_of_order_root_dt():
    box = pp.Diffusion(lambda x, t: 0 * x, 1.0, walls=(0, 1))
    run = {"key": KEY, "duration": 2, "burn_in": 0.5, "dt": 0.004, "n_paths": 2000}
    with pytest.warns(pp.AccuracyWarning, match="time-step bias"):
        rate = pp.mean_rate(box, 0.5, lambda x, y, t, dt: (y - x) ** 2, bias_paths=2000, **run)
    assert abs(rate.value - rate.bias - 2) < 4 * rate.bias_stderr < abs(rate.bias) / 5


def test_the_pauses_of_a_run_are_not_jumps():
    run = {"key": KEY, "duration": 1000, "n_paths": 1}
    assert (
        abs(pp.mean_rate(LEADS, 0, lambda n, m, t, dt: jnp.where(m > n, 1, -1), **run)[0].value)
        < 2e-3
    )
    with pytest.raises(ValueError, match="additive in time"):
        pp.mean_rate(LEADS, 0, lambda n, m, t, dt: {"square": dt**2}, **run)


def test_a_transient_and_a_rare_event_give_warnings():
    with pytest.warns(pp.AccuracyWarning, match="not reached a steady state.*Raise burn_in"):
        pp.mean_rate(trap(), 3.0, SQUARE, bias_paths=0, **STEPS | {"burn_in": 0})
    with pytest.warns(pp.AccuracyWarning, match="nonzero in only 0 of 3000"):
        pp.mean_rate(trap(), 0.0, occupation(lambda x, t: x > 6), bias_paths=0, **STEPS)


class TestCycles:
    @staticmethod
    def stiffness(t):
        return jnp.where(t % 0.7 < 0.35, 2.0, 1.0)

    def engine(self, verb, *args, **changes):
        temperature = lambda x, t: 1.5 * self.stiffness(t) - 1
        model = pp.Diffusion(lambda x, t: -self.stiffness(t) * x, temperature, convention="ito")
        run = {"key": KEY, "duration": 14.3, "burn_in": 7, "dt": 0.013, "n_paths": 4000}
        return verb(model, 0.0, *args, bias_paths=0, **run | changes)

    @property
    def work(self):
        return work(lambda x, t: self.stiffness(t) * x**2 / 2)

    def test_the_rate_is_that_of_whole_cycles(self):
        power = self.engine(pp.mean_rate, self.work, cycle=0.7)
        np.testing.assert_allclose(power.t, [7, 21])
        assert_near(power, -0.1080499512 / 0.7, 0.012)

    @pytest.mark.thorough
    def test_entropy_and_one_long_path(self):
        assert_near(self.engine(pp.entropy_production, cycle=0.7), 0.1543570732, 0.012)
        power = self.engine(pp.mean_rate, self.work, cycle=0.7, n_paths=1, duration=7000)
        assert_near(power, -0.1080499512 / 0.7, 0.04)

    def test_the_warning_names_the_cycle_or_else_the_burn_in(self):
        with pytest.warns(pp.AccuracyWarning, match="cycle=") as caught:
            self.engine(pp.mean_rate, self.work)
        assert "burn_in" not in str(caught[0].message)
        with pytest.warns(pp.AccuracyWarning, match="Raise burn_in"):
            self.engine(pp.mean_rate, self.work, cycle=0.7, burn_in=0)

    @pytest.mark.parametrize("options", [{"dt": 0.007}, {}], ids=["steps", "jumps"])
    def test_each_bin_of_one_cycle_counts_the_quench_at_its_edge_once(self, options):
        raised = work(lambda x, t: self.stiffness(t))
        run = {"key": KEY, "duration": 70, "burn_in": 7, "n_paths": 8, "bias_paths": 0}
        rate = pp.mean_rate(
            trap() if options else LEADS, 0, raised + FILLED / 1e9, bins=100, **run, **options
        )
        np.testing.assert_allclose(rate.value, 0, atol=1e-8)

    def test_a_smooth_work_has_its_cycle_in_float32(self):
        raised = work(lambda n, t: jnp.sin(2 * np.pi * t / 0.7))
        with jax.enable_x64(False):
            rate = pp.mean_rate(LEADS, 0, raised + FILLED, cycle=0.7, **JUMPS)
        assert_near(rate, 0.45, 0.01)

    def test_a_false_cycle_is_refused(self):
        with pytest.raises(ValueError, match="cycle must be a period"):
            self.engine(pp.mean_rate, self.work, cycle=0.71)
        with pytest.raises(ValueError, match="observable is not the same"):
            self.engine(pp.mean_rate, occupation(lambda x, t: x * jnp.sin(t)), cycle=0.7)
        with pytest.raises(ValueError, match="at least one cycle"):
            self.engine(pp.mean_rate, self.work, cycle=0.7, duration=0.5)


class TestBlocks:
    @pytest.mark.parametrize("n_paths", [1, 3])
    @pytest.mark.parametrize("correlation_times", [50, 2000])
    def test_the_error_bar_covers(self, n_paths, correlation_times):
        """Each of 1,000 entries is a run of its own, of an autoregressive series."""
        memory = np.exp(-correlation_times / 512)
        noise = np.random.default_rng(0).normal(size=(n_paths, 768, 1000))
        series = lfilter([1], [1, -memory], noise, axis=1)[:, 256:]
        mean = block_mean(series.reshape(n_paths, 128, 4, -1).mean(axis=2), np.ones(128)).moments
        assert 0.91 < np.mean(abs(mean.value) < 2 * mean.stderr) < 0.98

    def test_one_path_gives_the_error_bar_of_its_variance(self):
        run = {"key": KEY, "duration": 1e4, "n_paths": 1}
        rate = pp.mean_rate(LEADS, 0, FIRST_LEAD, **run)
        assert rate.value == pytest.approx(pp.accumulate(LEADS, 0, FIRST_LEAD, **run)[0] / 1e4)
        assert rate.stderr == pytest.approx((0.2475 / 1e4) ** 0.5, rel=0.4)
        assert_near(pp.mean_rate(LEADS, 0, FIRST_LEAD, bins=3, **run), [0.35] * 3, 0.06)

    def test_one_path_shows_its_bias_and_its_faults(self):
        run = {"key": KEY, "n_paths": 1, "method": "euler", "dt": 0.1}
        with pytest.warns(pp.AccuracyWarning, match="time-step bias"):
            rate = pp.mean_rate(trap(), 0.0, SQUARE, duration=2e4, **run)
        assert abs(rate.bias - (1 / 1.8 - 0.5)) < 4 * rate.bias_stderr < 0.01
        with pytest.warns(pp.AccuracyWarning, match="too short"):
            pp.mean_rate(trap(0.02), 0.0, SQUARE, duration=50, bias_paths=0, **run)
        with pytest.warns(pp.AccuracyWarning, match="steady"):
            pp.mean_rate(trap(), 30.0, SQUARE, duration=500, bias_paths=0, **run)

    @pytest.mark.thorough
    def test_a_trace_gives_the_same_error_bar(self):
        rate = lambda key: pp.entropy_production(LEADS, 0, key=key, duration=3000, n_paths=2)
        eager, traced = rate(KEY), jax.jit(rate)(KEY)
        np.testing.assert_allclose([traced.value, traced.stderr], [eager.value, eager.stderr])

    def test_ctrl_c_returns_the_blocks_so_far(self, monkeypatch):
        made, wait = [], concurrent.futures.wait

        def batch(*args, build=driver.Batch):
            made.append(build(*args))
            return made[-1]

        def interrupt_once_under_way(*args):
            if made[0].times.min() > 2e5:
                raise KeyboardInterrupt
            return wait(*args)

        monkeypatch.setattr(driver, "Batch", batch)
        monkeypatch.setattr(concurrent.futures, "wait", interrupt_once_under_way)
        with pytest.warns(pp.AccuracyWarning, match="Interrupted"):
            rate = pp.mean_rate(LEADS, 0, FIRST_LEAD, key=KEY, duration=1e7, n_paths=1)
        assert rate.interrupted and rate.t[1] < 1e7
        assert rate.value == pytest.approx(0.35, rel=0.03) and rate.stderr > 0
