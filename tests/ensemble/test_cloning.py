"""The generating function from cloned populations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kinds
import pathep as pp
from pathep.engine import loop
from pathep.engine.plan import WHOLE
from pathep.ensemble.arguments import make_plan
from pathep.ensemble.observers import Entropy
from pathep.ensemble.weights import weighted
from pathep.laws.clock import Schedule
from pathep.laws.generators.tilted import tilted_jumps
from pathep.laws.tilting import Tilt
from pathep.models.base import law_of
from pathep.thermo import current, occupation

KEY = jax.random.key(2)
CYCLE = pp.MarkovChain([[0, 2, 0.3], [0.7, 0, 1.1], [1.9, 0.4, 0]])
thorough = pytest.mark.thorough


def exact(model, s, **options):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return pp.exact.scgf(model, s, **options)


def agrees(found, truth, precision):
    error = np.hypot(found.stderr, found.bias_stderr)
    return ((abs(found.value - found.bias - truth) < 4 * error) & (error < precision)).all()


@thorough
@pytest.mark.long_run
def test_a_chain_on_both_sides_of_its_symmetry():
    s = np.array([-0.5, 0.3, 0.7])
    found = pp.scgf(CYCLE, 0, s, key=KEY, duration=20, burn_in=3, n_paths=500)
    assert agrees(found, exact(CYCLE, s), 0.005)
    assert pp.scgf(CYCLE, 0, 0.0, key=KEY, duration=5, n_paths=500).value == 0


@thorough
@pytest.mark.long_run
def test_a_rare_jump_with_a_large_weight_is_made():
    chain = pp.MarkovChain([[0, 1, 1e-6], [0.5, 0, 1], [1, 0.5, 0]])
    found = pp.scgf(chain, 0, [0.5, 0.9, 1], key=KEY, duration=30, burn_in=3, n_paths=500)
    assert agrees(found[:2], np.array([exact(chain, 0.5), -0.2312709259]), 8e-4)
    assert found.value[2] == 0


@pytest.mark.figure
@pytest.mark.long_run
def test_an_odd_variable_that_never_changes_breaks_the_symmetry():
    drift = lambda x, mode, t: jnp.where(mode == 0, 2 + 2.5 * jnp.sin(x), -1.0)
    ring = pp.SwitchingDiffusion(drift, 1.0, np.zeros((2, 2)), period=2 * np.pi, mode_parity=[1, 0])
    found = pp.scgf(ring, (0.0, 0), 0.8, key=KEY, duration=20, burn_in=3, dt=0.01, n_paths=200)
    assert agrees(found, exact(ring, 0.8, x0=(0.0, 0)), 0.005)


def _driven(x, t):
    return jnp.array([1 + jnp.sin(x[0]) - x[1], jnp.cos(x[0]) - x[1]])


_FLIP = lambda n, site, t: (1 - n(0)) * (0.5 + n(1) + 0.1 * site)
_HOP = (
    lambda n, site, t: n(0) * (1 - n(1)) * (1 + n(-1)),
    lambda n, site, t: 0.4 * n(1) * (1 - n(0)),
)
_MOVES = {"hop": ({0: -1, 1: 1}, *_HOP), "flip": ({0: 1}, _FLIP, lambda n, site, t: 1.0 * n(0))}
_SWITCHES = lambda x, t: kinds.RATES * jnp.exp(jnp.sin(x[0]) * (np.tri(3) - 0.5))
WEIGHTED = {
    "chain": (pp.MarkovChain(np.stack([kinds.RATES, kinds.RATES.T**2])), 0, None),
    "discrete": (pp.DiscreteChain([[0.2, 0.6, 0.2], [0.1, 0.4, 0.5], [0.7, 0.2, 0.1]]), 0, None),
    "network": (kinds.network(), [3, 2], None),
    "small lattice": (pp.LatticeProcess(_MOVES, shape=4), np.arange(4) % 2, None),
    "lattice": (pp.LatticeProcess(_MOVES, shape=7), np.arange(7) % 2, None),
    "reactions": (
        pp.ReactionNetwork({"0 <-> X": (0.4, 0.7)}).on_lattice(6, {"X": (1, 0.5)}),
        0,
        None,
    ),
    "multiplicative": (
        pp.Diffusion(_driven, lambda x, t: 1 + jnp.sin(x) / 2, convention="ito"),
        [0.0, 0],
        0.1,
    ),
    "switching": (
        pp.SwitchingDiffusion(lambda x, m, t: m - x, 1.0, _SWITCHES, mode_parity=[2, 1, 0]),
        (0.0, 0),
        0.01,
    ),
}


@thorough
@pytest.mark.long_run
@pytest.mark.parametrize("kind", WEIGHTED)
def test_tilted_paths_have_the_mean_weight_of_the_true_ones(kind):
    model, x0, dt = WEIGHTED[kind]
    x0, n = np.ones(6, int) if kind == "reactions" else x0, 20_000
    plan = make_plan(model, x0, KEY, n, Schedule.of(0, 1, dt, None), None, False)
    marks, paths = plan.clock.marks(WHOLE), np.arange(n, dtype=np.uint32)

    @jax.jit
    def weights(fraction):
        simulation = weighted(
            plan.with_observer(Entropy()).simulation, Tilt(jnp.array(0.2), fraction)
        )
        walkers = loop.init(simulation, paths, jax.tree.map(lambda a: a[0 * paths], plan.starts))
        total = loop.run(simulation, walkers, marks[0], marks[1:])[1].total
        return total["log_weight"][:, 0], total["total"][:, 0]

    (untilted, S), (tilted, S_tilted) = weights(jnp.array(0.0)), weights(jnp.array(1.0))
    np.testing.assert_allclose(untilted, -0.2 * S, atol=1e-11)
    a, b = np.exp(untilted), np.exp(tilted)
    error = np.sqrt((a.var() + b.var()) / n)
    assert abs(a.mean() - b.mean()) < 4 * error < 0.03
    assert S_tilted.mean() < S.mean() and b.var() < a.var()


@thorough
@pytest.mark.long_run
def test_a_trap_whose_generating_function_ends():
    """Λ = 1 − √(1 + 4s(1 − s)), which is infinite below s = −0.207."""
    trap = pp.Diffusion(lambda x, t: jnp.array([-x[0] - x[1], x[0] - x[1]]), 1.0)
    run = {"key": KEY, "duration": 40, "burn_in": 4, "dt": 0.02, "n_paths": 1000}
    assert pp.scgf(trap, [0.0, 0], 1, **run).value == 0
    for s in -0.19, -0.22, 1.22:
        with pytest.warns(pp.AccuracyWarning, match="too low.*Λ is infinite"):
            pp.scgf(trap, [0.0, 0], s, **run)


@pytest.mark.figure
@pytest.mark.long_run
def test_the_exclusion_process_and_the_bias_of_a_small_population():
    forth, back = (lambda n, i, t: 1.0 * n(0) * (1 - n(1))), lambda n, i, t: 0.5 * n(1) * (1 - n(0))
    ring = pp.LatticeProcess({"hop": ({0: -1, 1: 1}, forth, back)}, shape=10)
    x0, run = np.arange(10) % 2, {"key": KEY, "duration": 40, "burn_in": 3}
    found = pp.scgf(ring, x0, [-1, -0.5, 0.25, 0.5], n_paths=256, n_populations=8, **run)
    truth = [2.23563105, 0.77191212, -0.17667059, -0.23370518]
    np.testing.assert_allclose(found.value, truth, rtol=0.01)
    with pytest.warns(pp.AccuracyWarning, match="collapsed"):
        few = pp.scgf(ring, x0, -1, n_paths=20, **run)
    assert agrees(few, truth[0], 0.03) and few.bias < -2 * few.stderr


@thorough
@pytest.mark.long_run
@pytest.mark.parametrize("kind", ["modes", "discrete"])
def test_other_kinds(kind):
    swimmer = pp.SwitchingDiffusion(lambda x, m, t: m - 0.3, 1.0, [[0, 1.0], [2.0, 0]], period=1.0)
    stepper = pp.DiscreteChain([[0.2, 0.6, 0.2], [0.1, 0.4, 0.5], [0.7, 0.2, 0.1]])
    model, x0, dt = (swimmer, (0.0, 0), 0.05) if kind == "modes" else (stepper, 0, None)
    found = pp.scgf(model, x0, -0.4, key=KEY, duration=64, burn_in=4, dt=dt, n_paths=500)
    assert agrees(found, exact(model, -0.4), 0.004)


@pytest.mark.figure
@pytest.mark.long_run
def test_the_bias_of_particles_holds_that_of_their_time_step():
    """Their centre is pushed freely, and the rest is in equilibrium: Λ = −s(1 − s) N v²/D."""
    push = lambda r, a, b: r * (1 - r**2) ** 2
    gas = pp.Particles(
        lambda z, t: 0.1 + 0 * z, 0.5, shape=(40, 1), box=40, interaction=push, cutoff=1
    )
    run = {"key": KEY, "duration": 20, "burn_in": 3, "dt": 0.025, "n_paths": 64}
    with pytest.warns(pp.AccuracyWarning, match="smaller dt"):
        found = pp.scgf(gas, np.arange(40.0)[:, None], 0.2, n_populations=24, **run)
    assert agrees(found, -0.16 * 0.8, abs(found.bias) / 4)


@thorough
@pytest.mark.parametrize("target", ["cpu", "gpu"])
def test_under_a_trace_and_on_an_accelerator(target, monkeypatch):
    monkeypatch.setenv("PATHEP_TARGET", target)
    run = {"key": KEY, "duration": 20, "burn_in": 3, "n_paths": 128, "n_populations": 8}
    tilted = lambda s: pp.scgf(CYCLE, 0, s, **run)
    eager, traced = tilted(0.3), jax.jit(tilted)(0.3)
    assert agrees(eager, exact(CYCLE, 0.3), 0.004)
    np.testing.assert_allclose(traced.value, eager.value, rtol=1e-9)
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda s: tilted(s).value)(0.3)


def test_a_start_that_is_not_forgotten_warns():
    downhill = pp.MarkovChain([[0, 1.0, 1], [1e-3, 0, 1], [1e-3, 1, 0]])
    with pytest.warns(pp.AccuracyWarning, match="Raise burn_in"):
        pp.scgf(downhill, 0, 0.1, key=KEY, duration=5, n_paths=500, n_populations=8)


def test_what_has_no_generating_function_is_refused():
    run = {"key": KEY, "duration": 5, "n_paths": 500, "n_populations": 8}
    with pytest.raises(ValueError, match="S_m is infinite"):
        pp.scgf(pp.MarkovChain([[0, 1.0, 0], [0, 0, 1], [1, 0, 0]]), 0, 0.5, **run)
    with pytest.raises(ValueError, match="S_m is infinite"):
        pp.scgf(pp.MarkovChain([[0, 1.0, 1e-9], [1, 0, 1], [0, 1, 0]]), 0, -0.5, **run)
    with pytest.raises(ValueError, match="depends on time"):
        pp.scgf(pp.MarkovChain(lambda t: (1 + t) * (1 - jnp.eye(2))), 0, 0.5, **run)
    with pytest.raises(ValueError, match="s must be finite"):
        pp.scgf(CYCLE, 0, np.nan, **run)


@thorough
@pytest.mark.long_run
def test_a_path_that_fails_is_not_pruned_in_silence():
    wild = pp.Diffusion(lambda x, t: x**3, 1.0)
    with pytest.raises(ValueError, match=r"blew up|NaN|infinite"):
        pp.scgf(wild, 0.0, 1e-9, key=KEY, duration=20, dt=0.05, n_paths=64)


@thorough
def test_with_odd_parameters_the_mirror_image_is_the_reversed_model():
    drift = lambda B: lambda x, t: jnp.array([B - 0.3, -B + 0.3]) * x[::-1] - x
    trap = lambda B: pp.Diffusion(drift(B), 1.0, reversed_drift=drift(-B))
    run = {"key": KEY, "duration": 4, "dt": 0.1, "n_paths": 32, "n_populations": 2}
    found = jax.jit(lambda B, s: pp.scgf(trap(B), [0.0, 0], s, **run).value)
    np.testing.assert_allclose(found(1.0, 0.9), found(-1.0, 0.1), rtol=1e-9)
    assert found(1.0, 1.0) == 0 and found(1.0, 0.9) != found(1.0, 0.1)


# Other observables

LEADS = np.array([[[0, 0.8], [0.2, 0]], [[0, 0.1], [0.9, 0]]])
FIRST_LEAD = np.array([[[0, 1.0], [-1, 0]], [[0, 0], [0, 0]]])
RUN = {"key": KEY, "duration": 30, "burn_in": 3, "n_paths": 500, "n_populations": 16}


def largest_eigenvalue(rates, weights, s):
    escape = np.diag(rates.sum(axis=(0, 2)))
    return np.linalg.eigvals((rates * np.exp(-s * weights)).sum(axis=0) - escape).real.max()


@thorough
@pytest.mark.long_run
def test_a_current_has_the_symmetry_of_gallavotti_and_cohen():
    s = np.array([0.5, np.log(36) - 0.5])
    found = pp.scgf(pp.MarkovChain(LEADS), 0, s, observable=current(FIRST_LEAD), **RUN)
    assert agrees(found, -0.1457889603, np.array([0.001, 0.006]))


@thorough
@pytest.mark.long_run
def test_a_tilt_whose_populations_all_miss_the_rare_paths_is_not_chosen():
    with pytest.warns(pp.AccuracyWarning):
        found = pp.scgf(pp.MarkovChain(LEADS), 0, [8.0, 0], observable=current(FIRST_LEAD), **RUN)
    assert found.value[0] == pytest.approx(largest_eigenvalue(LEADS, FIRST_LEAD, 8), rel=0.2)


@thorough
@pytest.mark.long_run
def test_a_rare_jump_that_adds_much_to_a_current_is_made():
    rates, weights = LEADS * np.array([1e-6, 1])[:, None, None], 14 * FIRST_LEAD
    found = pp.scgf(pp.MarkovChain(rates), 0, -1, observable=current(weights), **RUN)
    assert agrees(found, largest_eigenvalue(rates, weights, -1), 0.003) and found.value > 0.5


@thorough
@pytest.mark.long_run
def test_the_entries_into_a_one_way_exclusion_process():
    moves = {
        "hop": ({0: -1, 1: 1}, lambda n, i, t: 1.0 * n(0) * (1 - n(1)) * (i < 7), None),
        "enter": ({0: 1}, lambda n, i, t: 1.0 * (1 - n(0)) * (i == 0), None),
        "leave": ({0: -1}, lambda n, i, t: 1.0 * n(0) * (i == 7), None),
    }
    line, run = pp.LatticeProcess(moves, shape=8), RUN | {"burn_in": 25, "n_paths": 128}
    found = pp.scgf(line, np.arange(8) % 2, -0.5, observable=current({"enter": 1}), **run)
    assert agrees(found, 0.1534331257, 0.002)


@thorough
@pytest.mark.long_run
def test_an_occupation_whose_generating_function_ends():
    """Λ = [1 − √(1 + 4s)]/2, which is infinite below s = −1/4."""
    trap, square = pp.Diffusion(lambda x, t: -x, 1.0), occupation(lambda x, t: x**2)
    found = lambda s: pp.scgf(trap, 0.0, s, observable=square, dt=0.05, **RUN)
    assert agrees(found(np.array([2, -0.09])), np.array([-1, 0.1]), 0.01)
    with pytest.warns(pp.AccuracyWarning, match=r"-0.26 \(and at -0.27\).*Λ is infinite"):
        found([-0.26, -0.27])


@thorough
@pytest.mark.long_run
def test_the_sum_of_a_displacement_a_count_of_switches_and_an_occupation():
    swimmer = pp.SwitchingDiffusion(lambda x, m, t: m - 0.3, 1.0, [[0, 1.0], [2.0, 0]], period=1.0)
    switches = lambda old, new, t, dt: new[1] > old[1]
    total, s = current(lambda x: 1.0) + switches + occupation(lambda x, m, t: m), -0.6
    tilted = np.array([[0.3 * s - 1, np.exp(-s)], [2, -1.7 * s - 2]]) + s**2 * np.eye(2)
    found = pp.scgf(swimmer, (0.0, 0), s, observable=total, dt=0.1, **RUN)
    assert agrees(found, np.linalg.eigvals(tilted).max(), 0.002)


@pytest.mark.parametrize("sites", [7, 40])
def test_the_full_tilt_of_a_lattice_multiplies_each_rate_by_the_weight_of_its_jump(sites):
    """On a large lattice, only the weights by channel count."""
    model, x = pp.LatticeProcess(_MOVES, shape=sites), np.arange(sites) % 3 % 2
    jumps = law_of(model, (sites,), np.dtype(float)).generator
    pairs = lambda x: (x * jnp.roll(x, 1)).sum()
    weights = np.random.default_rng(0).normal(size=4 * sites)
    total = current(weights) + (lambda x, x_next, t, dt: pairs(x_next) - pairs(x))

    @jax.jit
    def rates(x, t):
        tilt = Tilt(0.3, 1.0, jumps.of_step("observable", total))
        gain = jax.vmap(lambda i: pairs(jumps.jump(x, i)[0]) - pairs(x))(np.arange(4 * sites))
        return tilted_jumps(jumps, tilt).rates(x, t), jumps.rates(x, t), gain

    tilted, w, gain = map(np.asarray, rates(x, 0.0))
    expected = w * np.exp(-0.3 * (weights + gain * (sites == 7)))
    np.testing.assert_allclose(tilted, expected, rtol=1e-12)


def test_an_observable_without_a_generating_function_is_refused():
    found = lambda f: pp.scgf(CYCLE, 0, 0.3, key=KEY, duration=5, n_paths=8, observable=f)
    with pytest.raises(ValueError, match="observable depends on time"):
        found(occupation(lambda x, t: t * x))
    with pytest.raises(ValueError, match="one real number"):
        found(lambda x, x_next, t, dt: [1, 2])
    with pytest.raises(ValueError, match="additive in time"):
        found(lambda x, x_next, t, dt: x_next * dt)


def test_moves_that_read_no_site_are_tilted():
    jumps = law_of(
        pp.LatticeProcess({"fall": ({0: 1}, 2.0, None)}, shape=7), (7,), np.dtype(float)
    ).generator
    tilt = Tilt(0.3, 1.0, jumps.of_step("observable", current({"fall": 1})))
    rates = tilted_jumps(jumps, tilt).rates(np.zeros(7, int), jnp.zeros(()))
    np.testing.assert_allclose(rates, 2 * np.exp(-0.3))
