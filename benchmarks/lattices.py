"""The cost of an event on a lattice, beside numba loops that keep a sum tree and add up S_m."""

import jax
import numba
import numpy as np
from _timing import beside_numba, header, race, report

import pathep as pp

KEY, PATHS = jax.random.key(0), 256
BIRTH, DEATH, RIGHT, LEFT = 2.0, 1.0, 1.0, 0.5


def reactions(sites):
    """Births, deaths and biased hops, with the start and the events in unit time."""
    network = pp.ReactionNetwork({"0 <-> X": (BIRTH, DEATH)})
    return network.on_lattice(sites, {"X": (RIGHT, LEFT)}), np.full(sites, 2), 7.0 * sites


def exclusion(sites):
    right = lambda n, site, t: RIGHT * n(0) * (1 - n(1))
    left = lambda n, site, t: LEFT * n(1) * (1 - n(0))
    model = pp.LatticeProcess({"hop": ({0: -1, 1: +1}, right, left)}, shape=sites)
    return model, np.arange(sites) // 2 % 2, 0.375 * sites


@numba.njit(inline="always")
def put(tree, site, rate):
    node = len(tree) // 2 + site
    tree[node] = rate
    while node > 1:
        node //= 2
        tree[node] = tree[2 * node] + tree[2 * node + 1]


@numba.njit(inline="always")
def descend(tree):
    """A site, and what is left of the random number to choose a move there."""
    node, rest = 1, np.random.random() * tree[1]
    while node < len(tree) // 2:
        right = rest >= tree[2 * node]
        rest -= right * tree[2 * node]
        node = 2 * node + right
    return node - len(tree) // 2, rest


@numba.njit(parallel=True, fastmath=True)
def reactions_loop(x0, duration, n_paths):
    sites, each, entropy = len(x0), DEATH + RIGHT + LEFT, np.zeros(n_paths)
    for path in numba.prange(n_paths):
        n, tree, total = x0.copy(), np.zeros(2 * sites), 0.0
        for i in range(sites):
            put(tree, i, BIRTH + each * n[i])
        t = np.random.exponential() / tree[1]
        while t < duration:
            i, rest = descend(tree)
            if rest < BIRTH or n[i] == 0:
                n[i] += 1
                total += np.log(BIRTH / (DEATH * n[i]))
            elif rest < BIRTH + DEATH * n[i]:
                total += np.log(DEATH * n[i] / BIRTH)
                n[i] -= 1
            else:
                up = rest < BIRTH + (DEATH + RIGHT) * n[i]
                j = (i + (1 if up else -1)) & (sites - 1)
                n[j] += 1
                total += np.log((RIGHT / LEFT if up else LEFT / RIGHT) * n[i] / n[j])
                n[i] -= 1
                put(tree, j, BIRTH + each * n[j])
            put(tree, i, BIRTH + each * n[i])
            t += np.random.exponential() / tree[1]
        entropy[path] = total
    return entropy


@numba.njit(inline="always")
def bond(n, i):
    j = (i + 1) & (len(n) - 1)
    return RIGHT * n[i] * (1 - n[j]) + LEFT * n[j] * (1 - n[i])


@numba.njit(parallel=True, fastmath=True)
def exclusion_loop(x0, duration, n_paths):
    sites, entropy = len(x0), np.zeros(n_paths)
    for path in numba.prange(n_paths):
        n, tree, total = x0.copy(), np.zeros(2 * sites), 0.0
        for i in range(sites):
            put(tree, i, bond(n, i))
        t = np.random.exponential() / tree[1]
        while t < duration:
            i = descend(tree)[0]
            j = (i + 1) & (sites - 1)
            total += (n[i] - n[j]) * np.log(RIGHT / LEFT)
            n[i], n[j] = n[j], n[i]
            for k in ((i - 1) & (sites - 1), i, j):
                put(tree, k, bond(n, k))
            t += np.random.exponential() / tree[1]
        entropy[path] = total
    return entropy


def ensemble(system, sites, events):
    """The call that makes about so many events a path, and how long its paths are."""
    model, x0, pace = system(sites)
    options = {"key": KEY, "duration": events / pace, "n_paths": PATHS}
    return lambda: pp.medium_entropy(model, x0, **options), x0, events / pace


def against_loop(system, loop, sites, events=30_000):
    ours, x0, duration = ensemble(system, sites, events)
    what, theirs = f"{system.__name__}, {sites} sites", lambda: loop(x0, duration, PATHS)
    beside_numba(what, ours, theirs, (events * PATHS, "an event"), target=1)


def growth(what, calls, events):
    """Twice the time on the smaller lattice, over that on one with ten times the sites."""
    small, large = race(calls, repeats=2).values()
    detail = " and ".join(f"{1e9 * timing.best / events:.0f}" for timing in (small, large))
    detail += f" ns an event; compiling {small.first - small.best:.1f} and "
    detail += f"{large.first - large.best:.1f} s"
    report(f"{what}, {' to '.join(map(str, calls))} sites", small.best / large.best, 0.5, detail)


def scaling(system, sizes=(1000, 10_000), events=30_000, n_stored=16):
    calls = {sites: ensemble(system, sites, events)[0] for sites in sizes}
    growth(system.__name__, calls, events * PATHS)
    stored = {}
    for sites in sizes:
        model, x0, pace = system(sites)
        stored[sites] = (
            model,
            pp.simulate(model, x0, key=KEY, duration=events / pace, n_paths=n_stored),
        )
    for verb in (pp.action, pp.log_ratio):
        calls = {sites: lambda both=both, verb=verb: verb(*both) for sites, both in stored.items()}
        growth(f"  stored {verb.__name__}", calls, events * n_stored)


if __name__ == "__main__":
    header()
    against_loop(reactions, reactions_loop, 64)
    against_loop(reactions, reactions_loop, 1024)
    against_loop(exclusion, exclusion_loop, 1024)
    scaling(reactions)
    scaling(exclusion)
