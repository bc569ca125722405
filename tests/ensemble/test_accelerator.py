"""An accelerator's kernels, run on the CPU. `benchmarks/gpu.py` compiles them for a card."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pathep as pp
from pathep._jax import devices
from pathep._jax.walk import equations
from pathep.engine import gpu, loop
from pathep.engine.backend import Limits
from pathep.engine.eager.kernels import Kernels
from pathep.engine.eager.recording import step_and_record
from pathep.engine.plan import WHOLE, starts_of
from pathep.ensemble.arguments import make_plan
from pathep.ensemble.observers import Entropy
from pathep.ensemble.run import totals
from pathep.laws.clock import Schedule
from pathep.laws.stepper import Interval

KEY = jax.random.key(0)
RING = pp.Diffusion(lambda x, t: 2 + jnp.sin(x), 1.0, period=2 * np.pi)
CYCLE = pp.MarkovChain([[0, 2.0, 0.3], [0.7, 0, 1.1], [1.9, 0.4, 0]])


@pytest.fixture(autouse=True)
def _for_a_gpu(monkeypatch):
    monkeypatch.setenv("PATHEP_TARGET", "gpu")


def assert_as_on_a_cpu(function, monkeypatch):
    got = function()
    monkeypatch.setenv("PATHEP_TARGET", "cpu")
    jax.tree.map(lambda *both: np.testing.assert_allclose(*both, 1e-9, 1e-10), got, function())


@pytest.mark.parametrize(("name", "value"), [("PATHEP_TARGET", "cuda"), ("PATHEP_MEMORY", "8 GB")])
def test_a_bad_setting_is_named(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=name):
        pp.medium_entropy(RING, 0, key=KEY, duration=1, dt=0.1, n_paths=4)


@pytest.mark.thorough
def test_every_kernel_lowers_for_gpus_and_tpus(case):
    model, x0, options = case
    path = pp.simulate(model, x0, n_paths=16, **options)

    def everything(key, path):
        run = options | {"key": key, "n_paths": 64}
        results = [pp.entropy_production(model, x0, bias_paths=0, **run)]
        results += [pp.action(model, path), pp.log_ratio(model, path)]
        if not isinstance(model, pp.Diffusion | pp.Particles):
            stored = make_plan(model, x0, key, 64, Schedule.of(0, 2, options["dt"], None))
            paths = np.arange(64, dtype=np.uint32)
            walkers = loop.init(stored.simulation, paths, starts_of(stored.starts, paths))
            interval = Interval(*stored.clock.marks(WHOLE))
            results.append(
                step_and_record(stored.simulation, stored.backend(), walkers, interval, 8, True)
            )
        return jax.tree.leaves(results)

    arguments, tree = jax.tree.flatten((options["key"], path))
    flat = jax.jit(lambda *leaves: everything(*tree.unflatten(leaves)))
    text = jax.export.export(flat, platforms=("cuda", "tpu"))(*arguments).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    assert products or not isinstance(model, pp.Diffusion)


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["diffusion", "switching"])
def test_steps_that_are_written_out_give_the_same_paths(cases, name, monkeypatch):
    """Intervals that begin on odd steps, and end within a kernel."""
    model, x0, _ = cases[name]
    run = {"duration": 0.87, "burn_in": 0.07, "dt": 0.01, "n_paths": 37, "bins": 3, "bias_paths": 0}
    monkeypatch.setattr(gpu, "_STEPS_PER_KERNEL", 6)
    monkeypatch.setattr(gpu.lax, "platform_dependent", lambda *a, cpu, default: default(*a))
    rate = lambda key: pp.entropy_production(model, x0, key=key, **run).value
    assert_as_on_a_cpu(lambda: jax.jit(lambda key: rate(key))(KEY), monkeypatch)


@pytest.mark.thorough
def test_frames_and_the_bias_are_the_same(monkeypatch):
    def results():
        run = {"key": KEY, "duration": 1.5, "dt": 0.01, "burn_in": 0.03, "n_paths": 50}
        frames = pp.simulate(RING, 0, save_every=3, **run).x
        return frames, jax.jit(lambda: pp.entropy_production(RING, 0, **run).bias)()

    assert_as_on_a_cpu(results, monkeypatch)


@pytest.mark.thorough
@pytest.mark.parametrize("n_parameters", [1, 10], ids=["forward", "reverse"])
def test_gradients_are_the_same_in_pieces(n_parameters, monkeypatch):
    def mean(force):
        model = pp.Diffusion(lambda x, t: force.sum() + jnp.sin(x) * jnp.sqrt(1.01 - t), 1.0)
        run = {"key": KEY, "duration": 0.77, "burn_in": 0.21, "dt": 0.07, "n_paths": 300}
        return pp.medium_entropy(model, 0, **run).mean()

    monkeypatch.setenv("PATHEP_MEMORY", "4e4")
    assert_as_on_a_cpu(lambda: jax.grad(mean)(jnp.ones(n_parameters) / n_parameters), monkeypatch)


@pytest.mark.thorough
def test_a_traced_diffusion_has_only_loops_of_known_length():
    run = {"duration": 3, "burn_in": 0.5, "dt": 0.01, "n_paths": 64}
    traced = jax.make_jaxpr(lambda key: pp.entropy_production(RING, 0, key=key, **run))(KEY)
    names = {equation.primitive.name for equation in equations(traced.jaxpr)}
    assert "scan" in names and "while" not in names


def test_a_jump_ensemble_takes_64_events_between_waits_for_the_host():
    plan = make_plan(CYCLE, 0, KEY, 4, Schedule.of(0, 1e3, None, None))
    paths = np.arange(4, dtype=np.uint32)
    walkers = loop.init(plan.simulation, paths, starts_of(plan.starts, paths))
    interval = Interval(*plan.clock.marks(WHOLE))
    after = plan.backend().advance_partly(plan.simulation, walkers, interval, Limits(np.int32(1)))
    assert (after.state.jumps == 64).all()


def field_entropy(key, pull=1.0):
    drift = lambda phi, t: jnp.roll(phi, 1, -1) - pull * phi**3
    field = pp.Field(drift, 0.1, shape=(1, 16, 16), spacing=1.0)
    return pp.medium_entropy(field, 0.0, key=key, duration=0.1, dt=0.01, n_paths=200)


@pytest.mark.thorough
@pytest.mark.parametrize("how", ["plain", "sweep", "gradient"])
def test_a_traced_field_runs_in_pieces_that_fit(how, monkeypatch):
    function = {
        "plain": field_entropy,
        "sweep": lambda key: jax.vmap(field_entropy)(jax.random.split(key, 6)),
        "gradient": lambda key: jax.grad(lambda a: field_entropy(key, a).mean())(1.0),
    }[how]
    compiled = lambda: jax.jit(lambda key: function(key)).lower(KEY).compile()
    whole = compiled()
    limit = whole.memory_analysis().temp_size_in_bytes * 0.9
    monkeypatch.setenv("PATHEP_MEMORY", str(limit))
    pieces = compiled()
    assert pieces.memory_analysis().temp_size_in_bytes < limit
    np.testing.assert_allclose(pieces(KEY), whole(KEY), rtol=1e-10)


@pytest.mark.thorough
def test_an_eager_lattice_runs_in_pieces_that_fit(monkeypatch):
    lattice = pp.ReactionNetwork({"0 <-> X": (0.4, 0.7)}).on_lattice(100, {"X": (1.0, 0.5)})
    plan = make_plan(lattice, np.ones(100), KEY, 64, Schedule.of(0, 1, None, None))
    monkeypatch.setenv("PATHEP_MEMORY", "4e5")
    kernels = Kernels.of(plan.with_observer(Entropy()))
    assert 1 < kernels.width < 64 and kernels.bytes_needed() <= 4e5 / 8
    entropy = lambda: pp.medium_entropy(lattice, np.ones(100), key=KEY, duration=1, n_paths=64)
    with monkeypatch.context() as less, pytest.raises(ValueError, match="One path of this model"):
        less.setenv("PATHEP_MEMORY", "1e3")
        entropy()
    assert_as_on_a_cpu(entropy, monkeypatch)


def binned(force, n_paths=1001, **options):
    model, x0 = pp.Diffusion(lambda x, t: force - x, 1.0), np.linspace(-1, 1, n_paths)[:, None]
    run = {"key": KEY, "duration": 1, "dt": 0.01, "bins": 100, "bias_paths": 0} | options
    rate = pp.entropy_production(model, x0, n_paths=n_paths, **run)
    return jnp.stack([rate.value, rate.stderr])


@pytest.mark.thorough
def test_bins_keep_within_the_memory_and_give_the_same_estimate(monkeypatch):
    """The totals of all these paths would take the whole budget twice."""
    expected, budget = binned(2.0), 4e5
    monkeypatch.setenv("PATHEP_MEMORY", str(budget))
    compiled = jax.jit(lambda force: binned(force)).lower(2.0).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < budget
    np.testing.assert_allclose(compiled(2.0), expected, rtol=1e-9)

    plan = make_plan(RING, 0, KEY, 1001, Schedule.of(0, 1, 0.01, None)).with_observer(Entropy())
    batch = next(totals(plan, np.linspace(0, 1, 101)))
    assert 8 * sum(a.nbytes for a in jax.tree.leaves(batch)) < budget


@pytest.mark.thorough
def test_paths_that_run_in_groups_keep_their_gradient(monkeypatch):
    monkeypatch.setenv("PATHEP_TARGET", "cpu")
    f = lambda force: binned(force, n_paths=96, bins=2)
    expected = (f(2 + 1e-6) - f(2 - 1e-6)) / 2e-6
    monkeypatch.setattr("pathep.ensemble.estimators.rate.paths_to_keep", lambda *_: 32)
    np.testing.assert_allclose(jax.jit(jax.jacrev(f))(2.0), expected, rtol=1e-6)


def test_rtol_starts_only_the_paths_that_fill_a_card(monkeypatch):
    started, init = [], Kernels.init
    monkeypatch.setattr(Kernels, "init", lambda self, i: started.append(len(i)) or init(self, i))
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    pushed, run = pp.Diffusion(lambda x, t: 2.0, 1.0), {"duration": 1, "dt": 1, "bias_paths": 0}
    rate = pp.entropy_production(pushed, 0, key=KEY, n_paths=10**7, rtol=0.01, **run)
    assert started == [2**16] and rate.stderr < 0.01 * rate.value


@pytest.mark.parametrize(("stats", "expected"), [({"bytes_limit": 6e15}, 6e15), (None, 8e15)])
def test_the_memory_of_a_block_is_the_cards_even_if_the_host_has_less(stats, expected, monkeypatch):
    card = types.SimpleNamespace(memory_stats=lambda: stats, device_memory_bytes_limit=8e15)
    monkeypatch.setattr(devices, "local_devices", lambda: (card,))
    assert devices.memory() < devices.device_memory() == expected


SHAKEN = pp.Diffusion(lambda x, t: jnp.sin(3 * t) - x, 1.0)
SWIMMER = pp.SwitchingDiffusion(lambda x, m, t: 2.0 - 4 * (m > 0) - x, 0.5, [[0, 1.0], [1.0, 0]])
LONG = {
    "a million steps": (RING, 0, {"duration": 1e4, "dt": 0.01, "n_paths": 16}),
    "wound": (RING, 1e5, {"duration": 10, "burn_in": 3, "dt": 0.01, "n_paths": 1024}),
    "wound, in short steps": (RING, 1e5, {"duration": 0.5, "dt": 1e-5, "n_paths": 64}),
    "late, with a protocol": (
        SHAKEN,
        0,
        {"duration": 5, "burn_in": 5e4, "dt": 0.05, "n_paths": 16},
    ),
    "late, with modes": (
        SWIMMER,
        (0, 0),
        {"duration": 5, "burn_in": 1e4, "dt": 0.05, "n_paths": 16},
    ),
    "late, with jumps": (CYCLE, 0, {"duration": 50, "burn_in": 1e5, "n_paths": 16}),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", LONG)
@pytest.mark.long_run
def test_float32_gives_the_float64_answer(name):
    """The two share their noise, so they agree to far better than the error bar."""
    model, x0, run = LONG[name]
    wide = pp.entropy_production(model, x0, key=KEY, bias_paths=0, **run)
    with jax.enable_x64(False):
        narrow = pp.entropy_production(model, x0, key=KEY, bias_paths=0, **run)
    assert narrow.value.dtype == np.float32
    assert abs(float(narrow.value) - float(wide.value)) < float(wide.stderr) / 2


@pytest.mark.long_run
@pytest.mark.thorough
def test_float32_says_where_it_is_too_coarse(monkeypatch):
    monkeypatch.setenv("PATHEP_TARGET", "cpu")
    wound = lambda x0: pp.medium_entropy(RING, x0, key=KEY, duration=3, dt=0.01, n_paths=32)
    with jax.enable_x64(False):
        with pytest.warns(pp.AccuracyWarning, match="float32 is too coarse.*last digit"):
            wound(3e7)
        assert np.isnan(jax.jit(wound)(3e7)).all() and np.isfinite(jax.jit(wound)(1e5)).all()
        with pytest.warns(pp.AccuracyWarning, match="float32 is too coarse.*length of the window"):
            pp.medium_entropy(CYCLE, 0, key=KEY, duration=0.001, burn_in=3e3, n_paths=2)


@pytest.mark.thorough
def test_a_zero_or_a_step_of_a_protocol_is_not_taken_for_coarseness():
    shaken = pp.Diffusion(lambda x, t: jnp.sin(2 * np.pi * t) * (t % 1 > 0.5) * jnp.cos(x), 1.0)
    entropy = lambda key: pp.medium_entropy(shaken, 0, key=key, duration=1250, dt=0.05, n_paths=4)
    with jax.enable_x64(False):
        assert np.isfinite(jax.jit(entropy)(KEY)).all()


@pytest.mark.thorough
def test_a_last_state_outside_the_drifts_domain_spoils_no_gradient(monkeypatch):
    def travelled(pull):
        model = pp.Diffusion(lambda x, t: jnp.sqrt(x) - pull.sum(), 1e-12)
        run = {"key": KEY, "duration": 0.5, "dt": 0.1, "n_paths": 2, "method": "euler"}
        return pp.accumulate(model, 1.0, lambda x, x_next, t, dt: x_next - x, **run).mean()

    def gradient():
        value, slope = jax.value_and_grad(travelled)(jnp.full(10, 0.28))
        assert value < -1 and np.isfinite(slope).all()
        return slope

    assert_as_on_a_cpu(gradient, monkeypatch)
