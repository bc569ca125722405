"""The first call of each kind of model, and a sweep of a number in a closure.

Each row runs in a new process, with no cache of compiled code.
"""

import resource
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from _timing import header, once

import pathep as pp

POINTS, MOST_MB = 40, 1.0
KEY = jax.random.key(0)


def ring(v):
    return pp.Diffusion(lambda x, t: v + jnp.sin(x), 0.7, period=2 * np.pi)


def births(v):
    return pp.JumpProcess([1, -1], lambda n, t: jnp.array([5 + v, 0.5 * n[0]]))


def swimmer(v):
    return pp.SwitchingDiffusion(lambda x, mode, t: v * (2 * mode - 1) - x, 0.5, [[0, 1], [1, 0]])


def exclusion(v):
    hop = lambda n, i, t: (1 + v) * n(0) * (1 - n(1)), lambda n, i, t: n(1) * (1 - n(0)) / 2
    return pp.LatticeProcess({"hop": ({0: -1, 1: 1}, *hop)}, shape=128)


def model_b(v):
    grid = pp.Lattice((32, 32), 1.0)

    def drift(phi, t):
        active = v * (grid.gradient(phi, centred=True) ** 2).sum(axis=0)
        return grid.laplacian((phi**3 - phi) / 4 - grid.laplacian(phi) + active)

    return pp.Field(drift, 0.01, shape=(1, 32, 32), spacing=1.0, conserved=True, reach=2)


def discs(v):
    push = lambda r, a, b: (1 + v) * r * (1 - r @ r) ** 2
    drift = lambda z, t: jnp.full_like(z, v)
    return pp.Particles(drift, 0.3, shape=(64, 2), box=[12, 12], interaction=push, cutoff=1)


def on_paths(model, x0, n_paths, duration, dt=None):
    options = {"key": KEY, "n_paths": n_paths, "duration": duration, "dt": dt}
    return lambda v: pp.medium_entropy(model(v), x0, **options)


ROWS = {
    "ring": on_paths(ring, 0.0, 1000, 10, 0.01),
    "run-and-tumble": on_paths(swimmer, (0.0, 0), 1000, 10, 0.01),
    "jump process": on_paths(births, [10], 1000, 20),
    "exclusion": on_paths(exclusion, np.arange(128) % 2, 100, 10),
    "Active Model B": on_paths(model_b, np.zeros((1, 32, 32)), 8, 0.5, 0.01),
    "discs": on_paths(discs, 1.5 * np.indices((8, 8)).reshape(2, -1).T, 8, 0.5, 0.005),
    "ring, exact": lambda v: pp.exact.entropy_production(ring(v)),
}


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def sweep(name):
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", pp.AccuracyWarning)
    values, events = np.linspace(0, 2, POINTS), []
    point = lambda v: once(lambda: ROWS[name](v))[0]
    first, second = map(point, values[:2])
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    before = megabytes()
    later = np.median([point(v) for v in values[2:]])
    growth = (megabytes() - before) / (POINTS - 2)
    compiled = sum(event.endswith("backend_compile_duration") for event in events)
    verdict = "met" if not compiled and growth < MOST_MB else "MISSED"
    print(f"{name:<16}{first:8.2f}{second:8.2f}{later:8.3f}{compiled:14}{growth:12.2f}  {verdict}")


if __name__ == "__main__":
    if sys.argv[1:]:
        raise SystemExit(sweep(sys.argv[1]))
    header()
    print(f"Seconds a point. Later points must compile nothing, and add under {MOST_MB:g} MB each.")
    print(
        f"{'':<16}{'first':>8}{'second':>8}{'later':>8}{'compilations':>14}{'MB a point':>12}",
        flush=True,
    )
    for name in ROWS:
        subprocess.run([sys.executable, __file__, name], check=True)
