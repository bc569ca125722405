"""The cost of an event on a lattice, beside the numba loop that suits each model."""

import _jump_rivals as rivals
import jax
import jax.numpy as jnp
import numpy as np
from _timing import beside_numba, header, race, report

import pathep as pp

KEY, PATHS = jax.random.key(0), 256


def reactions(sites):
    """Return the model, its start, and about how many events it makes in unit time."""
    return rivals.reactions(sites), np.full(sites, 2), 7.0 * sites


def exclusion(sites, **options):
    return rivals.exclusion(sites, **options), np.arange(sites) // 2 % 2, 0.375 * sites


def sparse_exclusion(sites, **options):
    return rivals.exclusion(sites, **options), np.arange(sites) % 32 // 31, 0.045 * sites


def ising(sites, temperature=3.0):
    spins = np.random.default_rng(0).choice([-1, 1], sites)
    return rivals.ising(round(sites**0.5), temperature), spins, 0.29 * sites


def ising_loop(x0, duration, n_paths):
    return rivals.ising_loop(x0.reshape(48, 48), 3.0, duration, n_paths)


def ensemble(system, sites, events, **options):
    """The call that makes about so many events a path, and how long its paths are."""
    model, x0, pace = system(sites, **options)
    run = {"key": KEY, "duration": events / pace, "n_paths": PATHS}
    return lambda: pp.medium_entropy(model, x0, **run), x0, events / pace


def against_loop(system, sites, loop, method, events=60_000):
    ours, x0, duration = ensemble(system, sites, events)
    what = f"{system.__name__.replace('_', ' ')}, {sites} sites, {method}"
    theirs = lambda: loop(x0, duration, PATHS)
    beside_numba(what, ours, theirs, (events * PATHS, "an event"), target=1)


def under_a_protocol(system, sites=2000, events=30_000):
    options = {"constant": {}, "driven": {"protocol": lambda t: 1 + jnp.sin(t) / 2}}
    calls = {name: ensemble(system, sites, events, **kind)[0] for name, kind in options.items()}
    constant, driven = (timing.best for timing in race(calls).values())
    detail = " and ".join(f"{1e9 * t / (events * PATHS):.0f}" for t in (constant, driven))
    what = f"{system.__name__.replace('_', ' ')}, constant over driven"
    report(what, constant / driven, 0.25, f"{detail} ns an event")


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
    for sites in (64, 128, 1024):
        against_loop(reactions, sites, rivals.reactions_loop, "tree")
    against_loop(exclusion, 1024, rivals.exclusion_tree_loop, "tree")
    against_loop(sparse_exclusion, 1024, rivals.exclusion_tree_loop, "tree")
    against_loop(exclusion, 2000, rivals.exclusion_loop, "sweeps")
    against_loop(ising, 48 * 48, ising_loop, "sweeps")
    under_a_protocol(exclusion)
    under_a_protocol(sparse_exclusion)
    scaling(reactions)
    scaling(exclusion)
