"""What a step costs at sizes that are not round. No size may cost five times another, per unit.

python benchmarks/sizes.py [KIND ...]

The cost is the time that more steps add to a call. The rest is the fixed cost of the call. A
large system costs several times a small one merely because it does not fit in the cache.
"""

import sys
from typing import Any, NamedTuple

import _jump_rivals as rivals
import jax
import jax.numpy as jnp
import numpy as np
from _discs import SPACING, repel, swim
from _timing import header, race, report

import pathep as pp

DT, UNITS_TIMED, UNITS_IN_FLIGHT = 0.002, 2e7, 2**14


class Workload(NamedTuple):
    model: Any
    x0: Any
    units: float
    """The work in one step of a path: its coordinates, sites or particles."""
    dt: float | None = DT
    """The time step. With None, a step is one unit of time."""
    n_paths: int | None = None
    """By default there are enough to fill the cores."""


class Jumps(NamedTuple):
    model: Any
    x0: Any
    pace: float
    """The work of a path in unit time."""
    n_paths: int = 8


def beads(n):
    drift = lambda x, t: jnp.roll(x, 1) + jnp.roll(x, -1) / 2 - 1.5 * x - x**3
    return Workload(pp.Diffusion(drift, 1.0), np.zeros(n), n)


def oscillators(n):
    def drift(z, t):
        stretch = jnp.diff(jnp.pad(z[:n], 1))
        return jnp.concatenate([z[n:], jnp.diff(stretch + stretch**3) - z[n:]])

    D, parity = np.r_[np.zeros(n), np.linspace(0.1, 0.2, n)], np.repeat([1, -1], n)
    return Workload(pp.Diffusion(drift, D, parity=parity), np.zeros(2 * n), n)


def model_b(grid):
    lattice = pp.Lattice(grid, 1.0)
    drift = lambda phi, t: lattice.laplacian(phi**3 - phi - lattice.laplacian(phi))
    model = pp.Field(drift, 0.1, shape=(1, *grid), spacing=1.0, conserved=True, reach=2)
    return Workload(model, np.zeros((1, *grid)), np.prod(grid))


def discs(n):
    rng, side, box = np.random.default_rng(0), int(np.ceil(n**0.5)), SPACING * n**0.5
    sites = rng.permutation(np.indices((side, side)).reshape(2, -1).T)[:n] * box / side
    pairs = {"box": [box, box], "interaction": repel, "cutoff": 1.0}
    model = pp.Particles(swim, [0.1, 0.1, 0.3], shape=(n, 3), **pairs)
    return Workload(model, np.column_stack([sites, rng.uniform(0, 2 * np.pi, n)]), n)


def discrete_chain(n):
    odds = np.random.default_rng(0).uniform(0.2, 1, (n, n))
    return Workload(pp.DiscreteChain(odds / odds.sum(axis=1, keepdims=True)), 0, 1, None)


def modes(n):
    speeds, rates = jnp.linspace(-2, 2, n), np.random.default_rng(0).uniform(0, 2 / n, (n, n))
    drift = lambda x, mode, t: speeds[mode] - x
    return Workload(pp.SwitchingDiffusion(drift, 0.5, rates * (1 - np.eye(n))), (0.0, 0), 1)


def exclusion(n):
    """Half of the sites are filled. A unit is an event."""
    return Jumps(rivals.exclusion(n), np.arange(n) // 2 % 2, 0.375 * n)


def reactions(n):
    return Jumps(rivals.reactions(n), np.full(n, 2), 7 * n)


def chain(n):
    rates = np.random.default_rng(0).uniform(0, 2 / n, (n, n)) * (1 - np.eye(n))
    return Jumps(pp.MarkovChain(rates), 0, 1, n_paths=2048)


def driven_chain(n):
    """An attempt reads a row of rates, so a unit is one rate of one event."""
    forward, backward = np.roll(np.eye(n), 1, 1), np.roll(np.eye(n), -1, 1)
    return Jumps(pp.MarkovChain(lambda t: forward * (2 + jnp.sin(t)) + backward), 0, 3 * n, 2048)


def network(n):
    """An event reads every rate, so a unit is one species in one event."""
    model = pp.ReactionNetwork({f"X{i} <-> X{(i + 1) % n}": (2.0, 1.0) for i in range(n)})
    return Jumps(model, np.full(n, 5), 15 * n * n, 2048)


def paths(n):
    return Workload(pp.Diffusion(lambda x, t: 2 + jnp.sin(x), 1.0), 0.0, 1, n_paths=n)


KINDS = {
    "beads": (beads, 7, 9, 67, 10_007),
    "oscillators": (oscillators, 3, 5, 5003),
    "field": (model_b, (1021,), (67, 67), (100, 100), (1001, 999)),
    "discs": (discs, 31, 257, 100_003),
    "discrete": (discrete_chain, 3, 33, 3001),
    "modes": (modes, 3, 27, 1501),
    "exclusion": (exclusion, 21, 200_000, 2**18 + 2, 1_000_003),
    "reactions": (reactions, 21, 5003, 200_003),
    "chain": (chain, 3, 33, 3001),
    "driven chain": (driven_chain, 3, 7, 301),
    "network": (network, 3, 9, 301),
    "paths": (paths, 65, 1025, 100_003),
}
"""For each kind: the function that builds a workload, and its sizes."""


def costs(work):
    """Return the seconds for a step of one unit, and the fixed seconds of a call."""
    if isinstance(work, Jumps):
        return costs_of_jumps(work)
    n_paths = work.n_paths or max(int(UNITS_IN_FLIGHT / work.units), 2)
    steps = max(int(UNITS_TIMED / (n_paths * work.units)), 2000 if work.n_paths else 16)
    options = {"dt": work.dt, "method": "euler"} if work.dt else {}
    run = lambda steps: (
        lambda: pp.medium_entropy(
            work.model,
            work.x0,
            key=jax.random.key(0),
            duration=steps * (work.dt or 1),
            n_paths=n_paths,
            **options,
        )
    )
    long, short = race({"long": run(steps + 2), "short": run(2)}, repeats=1).values()
    return (long.best - short.best) / (steps * n_paths * work.units), short.best


def costs_of_jumps(work):
    def run(units):
        options = {"duration": units / (work.pace * work.n_paths), "n_paths": work.n_paths}
        return lambda: pp.medium_entropy(work.model, work.x0, key=jax.random.key(0), **options)

    long, short = race({"long": run(UNITS_TIMED), "short": run(10)}, repeats=1).values()
    return (long.best - short.best) / UNITS_TIMED, short.best


if __name__ == "__main__":
    header()
    for name in sys.argv[1:] or KINDS:
        build, *sizes = KINDS[name]
        each, fixed = np.transpose([costs(build(size)) for size in sizes])
        labels = ["×".join(map(str, np.atleast_1d(size))) for size in sizes]
        detail = ", ".join(f"{1e9 * t:.1f} ns at {n}" for t, n in zip(each, labels, strict=True))
        what = f"{name}, least cost over greatest"
        report(what, each.min() / each.max(), 0.2, f"{detail}; a call {fixed.max():.2f} s")
