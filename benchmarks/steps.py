"""The cost of a step: Euler, dt = 0.01, float64, S_m accumulated, every core for every side."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from _systems import BEADS, GYRATOR, RING, bead_loop, gyrator_loop, ring_drift, ring_loop
from _timing import header, on_every_core, race, report, require_agreement

import pathep as pp

DT, STEPS, KEY = 0.01, 1000, jax.random.key(0)


def ours(model, x0, n_paths, steps=STEPS):
    options = {"key": KEY, "duration": steps * DT, "dt": DT, "method": "euler"}
    return lambda: pp.medium_entropy(model, x0, n_paths=n_paths, **options)


def compare(name, steps, sides, targets):
    """`steps` is how many steps each side takes."""
    times = race(sides)
    require_agreement(name, {side: timing.result for side, timing in times.items()})
    cost = {side: 1e9 * timing.best / steps[side] for side, timing in times.items()}
    for peer, target in targets.items():
        compiling = {
            side: max(times[side].first - times[side].best, 0) for side in ("pathep", peer)
        }
        detail = f"{cost['pathep']:.1f} and {cost[peer]:.1f} ns a step; compiling "
        detail += f"{compiling['pathep']:.1f} and {compiling[peer]:.1f} s"
        report(f"{name}, over {peer}", cost[peer] / cost["pathep"], target, detail)


@jax.jit
@jax.vmap
def diffrax_ring(key):
    """The entropy is a second coordinate, driven by the same noise, in Itô's form."""

    def drift(t, y, args):
        f = ring_drift(y[0], t)
        return jnp.array([f, f**2 + jnp.cos(y[0])])

    def noise(t, y, args):
        return jnp.sqrt(2.0) * jnp.array([1.0, ring_drift(y[0], t)])

    brownian = diffrax.UnsafeBrownianPath((), key)
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(noise, brownian))
    solution = diffrax.diffeqsolve(
        terms, diffrax.Euler(), 0, STEPS * DT, DT, jnp.zeros(2), adjoint=diffrax.ForwardMode()
    )
    return solution.ys[0, 1]


def ensembles():
    n, few = 16384, 4096
    sides = {
        "pathep": ours(RING, 0.0, n),
        "numba": lambda: ring_loop(n, STEPS, DT, 0),
        "diffrax": lambda: on_every_core(diffrax_ring, jax.random.split(KEY, few)),
    }
    steps = {"pathep": n * STEPS, "numba": n * STEPS, "diffrax": few * STEPS}
    compare("tilted ring", steps, sides, {"numba": 4, "diffrax": 15})
    sides = {"pathep": ours(GYRATOR, [0.0, 0.0], n), "numba": lambda: gyrator_loop(n, STEPS, DT, 0)}
    compare("quartic gyrator", steps, sides, {"numba": 4})
    n = 2048
    sides = {"pathep": ours(BEADS, np.zeros(32), n), "numba": lambda: bead_loop(n, STEPS, DT, 0)}
    compare("32-bead chain", dict.fromkeys(sides, n * STEPS), sides, {"numba": 2.5})


def stored_paths():
    path = pp.simulate(GYRATOR, [0.0, 0.0], key=KEY, duration=STEPS * DT, dt=DT, n_paths=10_000)
    r = np.asarray(path.x)

    def with_numpy():
        x, y = (r[:, 1:, 0] + r[:, :-1, 0]) / 2, (r[:, 1:, 1] + r[:, :-1, 1]) / 2
        dx, dy = np.diff(r[..., 0]), np.diff(r[..., 1])
        return ((y / 2 - x - x * x * x) * dx + (x / 2 - y - y * y * y) * dy / 3).sum(axis=1)

    sides = {"pathep": lambda: pp.log_ratio(GYRATOR, path), "NumPy": with_numpy}
    np.testing.assert_allclose(sides["pathep"](), with_numpy(), atol=1e-10)
    compare("log_ratio of stored paths", dict.fromkeys(sides, 1e7), sides, {"NumPy": 5})


def one_long_path():
    n = 4_000_000

    @jax.jit
    def scan(key):
        def step(state, key):
            x, total = state
            dx = ring_drift(x, 0) * DT + jnp.sqrt(2 * DT) * jax.random.normal(key)
            return (x + dx, total + ring_drift(x + dx / 2, 0) * dx), None

        return jax.lax.scan(step, (0.0, 0.0), jax.random.split(key, n))[0][1]

    @jax.jit
    def scan_over_noise(key):
        def step(state, kick):
            x, total = state
            dx = ring_drift(x, 0) * DT + kick
            return (x + dx, total + ring_drift(x + dx / 2, 0) * dx), None

        kicks = jnp.sqrt(2 * DT) * jax.random.normal(key, (n,))
        return jax.lax.scan(step, (0.0, 0.0), kicks)[0][1]

    peers = {"lax.scan": lambda: scan(KEY), "lax.scan, noise stored": lambda: scan_over_noise(KEY)}
    times = race({"pathep": ours(RING, 0.0, 1, n), **peers})
    for peer in peers:
        np.testing.assert_allclose(times[peer].result, times["pathep"].result[0], rtol=0.03)
        detail = (
            f"{1e9 * times['pathep'].best / n:.0f} and {1e9 * times[peer].best / n:.0f} ns a step"
        )
        report(f"one long path, over {peer}", times[peer].best / times["pathep"].best, 1, detail)


if __name__ == "__main__":
    header()
    ensembles()
    stored_paths()
    one_long_path()
