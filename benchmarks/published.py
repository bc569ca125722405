"""Chains, switching and inertial particles, a field, and whole estimates, each beside numba.

python benchmarks/published.py [chains switching inertial fields estimates small]
"""

import sys

import _rivals as rivals
import jax
import numpy as np
from _systems import RING, ring_loop
from _timing import beside_numba, header, race, report

import pathep as pp

KEY, DT, STEPS = jax.random.key(0), 0.01, 1000


def euler(model, x0, n_paths, steps=STEPS, dt=DT):
    options = {"key": KEY, "duration": steps * dt, "dt": dt, "method": "euler"}
    return lambda: pp.medium_entropy(model, x0, n_paths=n_paths, **options)


def chains(n_paths=16384, duration=2000.0):
    """A state is left at a rate of about 1."""
    for n in (6, 200):
        rates = rivals.random_rates(n)
        model, events = pp.MarkovChain(rates), n_paths * duration * rates.sum(axis=1).mean()
        beside_numba(
            f"chain of {n} states",
            lambda m=model: pp.medium_entropy(m, 0, key=KEY, duration=duration, n_paths=n_paths),
            lambda rates=rates: rivals.chain_loop(rates, n_paths, duration),
            (events, "an event"),
            target=4,
        )


def switching(n=16384):
    for name, model, loop in (
        ("run-and-tumble", rivals.SWIMMER, rivals.swimmer_loop),
        ("flashing ratchet", rivals.MOTOR, rivals.motor_loop),
    ):
        theirs = lambda loop=loop: loop(n, STEPS, DT)
        beside_numba(name, euler(model, (0.0, 0), n), theirs, (n * STEPS, "a step"), target=3)


def inertial(n=16384):
    for name, model, loop in (
        ("inertial particle", rivals.INERTIAL, rivals.inertial_loop),
        ("inertial washboard", rivals.WASHBOARD, rivals.washboard_loop),
    ):
        ours, theirs = euler(model, 0 * model.parity, n), lambda loop=loop: loop(n, STEPS, DT)
        beside_numba(name, ours, theirs, (n * STEPS, "a step"), target=4)


def fields(n=16, steps=500):
    for name, drift in (("pp.Lattice", rivals.drift_by_lattice), ("rolls", rivals.drift_by_rolls)):
        beside_numba(
            f"Active Model B by {name}",
            euler(rivals.model_b(drift), rivals.DROPLET, n, steps),
            lambda: rivals.model_b_loop(rivals.DROPLET[0], n, steps, DT),
            (n * steps * rivals.DROPLET.size, "a step of a site"),
            target=3,
        )


def estimates(n=16384, duration=20.0):
    """Ours takes Heun's steps and measures their bias. The loop takes Euler's, and does not."""
    options = {"key": KEY, "duration": duration, "burn_in": 5.0, "dt": DT, "n_paths": n}
    steps, skip = round(duration / DT), round(5.0 / DT)
    times = race(
        {
            "pathep": lambda: pp.entropy_production(RING, 0.0, **options),
            "numba": lambda: ring_loop(n, steps, DT, skip) / duration,
        }
    )
    ours, theirs = times.values()
    error = np.hypot(ours.result.stderr, theirs.result.std() / np.sqrt(n))
    if not abs(ours.result.value - theirs.result.mean()) < 5 * error:
        raise SystemExit(f"The ring: numba gives {theirs.result.mean()}, not {ours.result}")
    costs = " and ".join(f"{1e9 * side.best / (n * (steps + skip)):.1f}" for side in (ours, theirs))
    detail = f"{costs} ns a step; compiling {ours.first - ours.best:.1f} s"
    report("entropy_production on the ring, over numba", theirs.best / ours.best, 4, detail)


def small(n=200):
    theirs = lambda: ring_loop(n, STEPS, DT, 0)
    what = f"a warm call on {n} paths"
    beside_numba(what, euler(RING, 0.0, n), theirs, (n * STEPS, "a step"), target=0.5, repeats=30)


if __name__ == "__main__":
    header()
    for row in (chains, switching, inertial, fields, estimates, small):
        if row.__name__ in (sys.argv[1:] or [row.__name__]):
            row()
