"""Jumps that are drawn by thinning are exact, under any protocol and with either kind of bound."""

import itertools
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.integrate import solve_ivp

import kinds
import pathep as pp
from contract import assert_same
from pathep._jax.intervals import Range
from pathep.engine import loop
from pathep.engine.eager import kernels
from pathep.engine.plan import starts_of
from pathep.ensemble.arguments import make_plan
from pathep.ensemble.observers import Entropy
from pathep.laws import local_thinning, site_bounds, thinning
from pathep.laws.clock import Schedule
from pathep.laws.stepper import Interval

KEY = jax.random.key(3)


def pulsed(p, t):
    """A slow rate, with a lone pulse, a square wave and a table on top of it."""
    width, area, square, table = p
    pulse = area / width * (jnp.abs(t - 1.7) < width / 2)
    steps = square * (t % 0.3 < 0.1) + table * jnp.interp(t, jnp.arange(4.0), jnp.arange(4.0) % 2)
    return 0.05 + pulse + steps


def births(p):
    return pp.JumpProcess([1], Partial(lambda p, n, t: pulsed(p, t)[None], jnp.array(p)))


def deposition(p, sites=7):
    rate = Partial(lambda p, n, site, t: pulsed(p, t) * (1 - n(0)), jnp.array(p))
    return pp.LatticeProcess({"stick": ({0: 1}, rate, None)}, shape=sites)


PROTOCOLS = [((1e-9, 1.3, 0, 0), 1.45), ((1.0, 0, 2, 0), 2.15), ((1.0, 0, 0, 0.8), 1.35)]


def assert_mean(samples, expected, precision):
    samples = np.asarray(samples, float)
    error = samples.std() / np.sqrt(samples.size)
    assert abs(samples.mean() - expected) < 4 * error < precision * abs(expected)


@pytest.mark.parametrize(("p", "hazard"), PROTOCOLS, ids=["pulse", "square wave", "table"])
def test_the_number_of_jumps_is_poisson_with_the_integral_of_the_rate(p, hazard):
    counts = pp.simulate(births(p), [0], key=KEY, duration=3, dt=3, n_paths=20_000).x[:, -1, 0]
    assert_mean(counts, hazard, 0.03)
    assert_mean(counts == 0, np.exp(-hazard), 0.1)


@pytest.mark.thorough
@pytest.mark.long_run
@pytest.mark.parametrize(("p", "hazard"), PROTOCOLS, ids=["pulse", "square wave", "table"])
def test_a_lattice_finds_every_pulse(p, hazard):
    paths = pp.simulate(deposition(p), np.zeros(7, int), key=KEY, duration=3, dt=3, n_paths=512)
    assert_mean(paths.x[:, -1], 1 - np.exp(-hazard), 0.05)


def test_an_increment_sees_whole_holds_and_no_rejected_attempt():
    options = {"key": KEY, "duration": 3, "n_paths": 50}
    model, seen = births(PROTOCOLS[1][0]), lambda x, x_next, t, dt: jnp.array([1, dt**2])
    paths = pp.simulate(model, [0], **options)
    holds, squares = pp.accumulate(model, [0], seen, **options).T
    assert_same(holds, paths.x[:, -1, 0] + 1)
    assert_same(squares, (np.diff(paths.t) ** 2).sum(axis=1))


def test_a_table_in_a_chain_is_thinned():
    chain = pp.MarkovChain(lambda t: kinds.RATES * pulsed(PROTOCOLS[2][0], t))
    assert isinstance(first_block(chain, 0, 1).simulation.stepper, thinning.Thinning)


@pytest.mark.thorough
def test_a_protocol_that_cannot_be_bounded_is_integrated():
    model = pp.JumpProcess([1], lambda n, t: jnp.tan(t)[None])
    counts = pp.simulate(model, [0], key=KEY, duration=1.2, dt=1.2, n_paths=20_000).x[:, -1, 0]
    assert_mean(counts, -np.log(np.cos(1.2)), 0.03)


@pytest.mark.thorough
@pytest.mark.parametrize("on_lattice", [False, True])
def test_a_bound_that_fails_is_caught(on_lattice, monkeypatch):
    def halved(function, *args, enclose=thinning.enclose):
        return Range(*(end / 2 for end in enclose(function, *args)))

    monkeypatch.setattr(site_bounds if on_lattice else thinning, "enclose", halved)
    model, x0 = pp.JumpProcess([1], lambda n, t: jnp.cosh(t)[None]), [0]
    if on_lattice:
        model = pp.LatticeProcess({"add": ({0: 1}, lambda n, i, t: jnp.cosh(t), None)}, shape=5)
        x0 = np.zeros(5, int)
    with pytest.raises(ValueError, match="was above the one"):
        pp.simulate(model, x0, key=KEY, duration=1, dt=1, n_paths=50)


@pytest.mark.thorough
def test_a_rate_that_has_no_bound_is_refused_by_name():
    rate = lambda n, t: jnp.where(jnp.isfinite(jnp.sqrt(t - 5)), jnp.sqrt(t - 5), 1.0)[None]
    with pytest.raises(ValueError, match="a rate has no bound"):
        pp.simulate(pp.JumpProcess([1], rate), [0], key=KEY, duration=8, dt=8, n_paths=50)


@pytest.mark.thorough
def test_in_float32_a_fast_rate_can_switch_on_after_a_long_wait():
    with jax.enable_x64(False):
        decay = pp.JumpProcess([1], lambda n, t: (n == 0) * jnp.where(t < 1000, 0, 1e6))
        paths = pp.simulate(decay, [0], key=KEY, duration=1001, n_paths=50)
    np.testing.assert_allclose(paths.t[:, 1], 1000, atol=1e-3)


@pytest.mark.thorough
def test_the_derivative_in_the_duration_under_a_uniform_bound():
    flips = {0: 1}, lambda n, site, t: 2.0 * (n(0) == 0), lambda n, site, t: 1.0 * (n(0) == 1)
    model, start = pp.LatticeProcess({"flip": flips}, shape=8), np.eye(8, dtype=int)[0]
    gain = lambda x, x_next, t, dt: (x_next - x).sum().astype(float)
    run = lambda T: pp.accumulate(model, start, gain, key=KEY, duration=T, n_paths=40_000).mean()
    # The count relaxes at the rate 3 from 1 to 16/3. Between keys, the result varies by 0.03.
    assert jax.grad(run)(0.5) == pytest.approx(13 * np.exp(-1.5), abs=0.12)


def potts(drive):
    """Three colours on a ring of five sites, whose rates follow a protocol and the site."""

    def rate(drive, old, new, n, site, t):
        gain = sum((n(side) == new) * 1.0 - (n(side) == old) for side in (-1, 1))
        return (n(0) == old) * jnp.exp(0.3 * gain + (new - old) * drive * jnp.sin(2 * t + site))

    pair = lambda a, b: ({0: b - a}, *(Partial(rate, drive, *ab) for ab in [(a, b), (b, a)]))
    return pp.LatticeProcess({f"{a}{b}": pair(a, b) for a, b in [(0, 1), (1, 2)]}, shape=5), rate


def mean_entropy_of_potts(drive, start, duration):
    """Integrate the master equation of all 243 states, with NumPy."""
    states, rate = np.array([*itertools.product(range(3), repeat=5)]), potts(drive)[1]
    moves = [(i, a, b) for i in range(5) for a, b in [(0, 1), (1, 0), (1, 2), (2, 1)]]

    @jax.jit
    def flow(t, both):
        p, change, entropy = both[:-1], jnp.zeros(243), 0
        for i, a, b in moves:
            rows = np.flatnonzero(states[:, i] == a)
            targets = rows + (b - a) * 3 ** (4 - i)
            read = lambda rows, i=i: lambda offset: states[rows, (i + offset) % 5]
            w, back = rate(drive, a, b, read(rows), i, t), rate(drive, b, a, read(targets), i, t)
            change = change.at[rows].add(-p[rows] * w).at[targets].add(p[rows] * w)
            entropy += p[rows] @ (w * jnp.log(w / back))
        return jnp.append(change, entropy)

    first = np.append((states == start).all(axis=1), 0.0)
    return solve_ivp(flow, (0, duration), first, rtol=1e-8, atol=1e-10).y[-1, -1]


@pytest.mark.figure
@pytest.mark.long_run
def test_both_kinds_of_bound_and_the_changes_between_them_give_the_master_equation(monkeypatch):
    """The paths start with one colour, and so in the tree. They renew every few attempts."""
    monkeypatch.setattr(local_thinning, "_MIN_STEPS_PER_RENEWAL", 0)
    monkeypatch.setattr(local_thinning, "_SWEEPS_PER_RENEWAL", 3)
    stages, next_stage = set(), kernels.Kernels.next_stage

    def watched(*args):
        walkers, stage = next_stage(*args)
        stages.add(stage)
        return walkers, stage

    monkeypatch.setattr(kernels.Kernels, "next_stage", watched)
    model, start, options = potts(0.7)[0], np.zeros(5, int), {"key": KEY, "duration": 6}
    entropy = pp.medium_entropy(model, start, n_paths=8000, **options)
    assert stages == {(0,), (1,)}
    assert_mean(entropy, mean_entropy_of_potts(0.7, start, 6), 0.06)
    assert_same(pp.log_ratio(model, pp.simulate(model, start, n_paths=40, **options)), entropy[:40])


def first_block(model, x0, n_paths):
    plan = make_plan(model, x0, KEY, n_paths, Schedule.of(0, 1, None, None))
    return plan.with_observer(Entropy())


def test_only_a_lattice_on_which_most_attempts_succeed_takes_the_uniform_bound():
    sites = np.arange(20)
    starts = np.array([sites // 2 % 2, sites == 3, sites != 3])
    plan, paths = first_block(kinds.exclusion(), starts.astype(int), 3), np.arange(3, dtype="u4")
    states = loop.init(plan.simulation, paths, starts_of(plan.starts, paths)).state
    renewed = jax.jit(jax.vmap(plan.simulation.stepper.renew))(states)
    assert_same(renewed.tables.bounds.uniform, [1, 0, 0])


@pytest.mark.thorough
@pytest.mark.long_run
@pytest.mark.parametrize(("sites", "stage", "n_paths"), [(2**18 + 2, 0, 15), (3001, 1, 3)])
def test_the_compiled_loop_never_copies_the_lattice(sites, stage, n_paths):
    plan = first_block(kinds.exclusion(sites=sites), np.arange(sites) % 2, n_paths)
    backend, paths = plan.backend().with_width(n_paths), np.arange(n_paths, dtype=np.uint32)
    walkers = jax.eval_shape(loop.init, plan.simulation, paths, starts_of(plan.starts, paths))

    def advance(simulation, per_path, *shared):
        return kernels._advance(simulation, backend, per_path, *shared, stage)

    arguments = plan.simulation, (walkers, paths > 9), Interval(0.0, 1.0), *np.int32([9, 0])
    code = kernels.devices.jit_for_loops(advance).lower(*arguments).compile().as_text()
    bodies = tuple(f"{name} " for name in re.findall(r"body=(%[\w.-]+)", code))
    loops = "".join(part for part in code.split("\n\n") if part.startswith(bodies))
    made = re.findall(r"(%\S+) = \w+\[([\d,]+)\]\S* (?:copy|fusion)\(", loops)
    large = [name for name, shape in made if math.prod(map(int, shape.split(","))) >= sites]
    assert large and all("dynamic-update-slice_fusion" in name for name in large)
