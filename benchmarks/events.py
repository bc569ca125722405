"""The cost of an event in the Schlögl model, beside two simulators that compute no entropy."""

import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
import rebop
from _timing import CORES, header, on_every_core, race, report, require_agreement

import pathep as pp

VOLUME, START, KEY = 25.0, 92, jax.random.key(0)
K = (3.0 / VOLUME, 0.6 / VOLUME**2, 0.25 * VOLUME, 2.95)
SCHLOGL = pp.ReactionNetwork({"2 X <-> 3 X": (3.0, 0.6), "0 <-> X": (0.25, 2.95)}, volume=VOLUME)


def rebop_paths(task):
    seeds, duration = task
    system = rebop.Gillespie()
    system.add_reaction(K[0], ["X"] * 2, ["X"] * 3, K[1])
    system.add_reaction(K[2], [], ["X"], K[3])
    return [int(system.run({"X": START}, duration, 1, rng=seed).X[-1]) for seed in seeds]


def stochastix_paths(duration):
    import stochastix as stx

    # Its mass action divides by the factorials of the orders.
    rates = {"2 X -> 3 X": 2 * K[0], "3 X -> 2 X": 6 * K[1], "0 -> X": K[2], "X -> 0": K[3]}
    network = stx.ReactionNetwork(
        [stx.Reaction(text, stx.kinetics.MassAction(k=k)) for text, k in rates.items()]
    )

    def path(key):
        options = {"solver": stx.DirectMethod(), "save_propensities": False, "max_steps": 10**6}
        start = jnp.array([float(START)])
        return stx.faststochsimsolve(key, network, start, T=duration, **options).x[-1, 0]

    return jax.jit(jax.vmap(path))


def compare(peer, target, duration, n_paths, n_theirs, theirs):
    options = {"key": KEY, "duration": duration, "n_paths": n_paths}
    count = lambda x, x_next, t, dt: jnp.array([x_next[0] != x[0], x_next[0] - x[0]])
    events, change = np.asarray(pp.accumulate(SCHLOGL, START, count, **options)).T
    times = race({"pathep": lambda: pp.medium_entropy(SCHLOGL, START, **options), peer: theirs})
    require_agreement("final count", {"pathep": START + change, peer: times[peer].result})
    ours = 1e9 * times["pathep"].best / events.sum()
    other = 1e9 * times[peer].best / (events.mean() * n_theirs)
    detail = (
        f"{ours:.1f} and {other:.1f} ns an event, {events.mean():.0f} events a path; compiling "
    )
    detail += f"{times['pathep'].first - times['pathep'].best:.1f} s"
    report(f"Schlögl, over {peer}", other / ours, target, detail)


if __name__ == "__main__":
    header()
    simulate = stochastix_paths(2.0)
    compare(
        "stochastix",
        25,
        2.0,
        8192,
        1024,
        lambda: on_every_core(simulate, jax.random.split(KEY, 1024)),
    )
    # rebop holds Python's lock, so it gets a process a core, and paths long enough to hide its
    # cost of building a result.
    with multiprocessing.get_context("spawn").Pool(CORES) as pool:
        tasks = [(range(first, first + 16), 30.0) for first in range(0, 512, 16)]
        compare("rebop", 1, 30.0, 2048, 512, lambda: np.concatenate(pool.map(rebop_paths, tasks)))
