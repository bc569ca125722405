"""Time to a given accuracy: control variates, beside the plain numba loop at dt = 0.01.

The numba time is extrapolated from its measured speed and variance. It ignores that loop's own
time-step bias, which no number of paths would remove.
"""

import jax
import jax.numpy as jnp
import numba
import numpy as np
from _systems import GYRATOR, RING, gyrator_loop, ring_loop
from _timing import header, race, report

import pathep as pp

RUGGED = pp.Diffusion(lambda x, t: 1 + jnp.cos(x) + 0.7 * jnp.sin(3 * x), 0.6, period=2 * np.pi)


@numba.njit(fastmath=True)
def rugged_force(x):
    return 1 + np.cos(x) + 0.7 * np.sin(3 * x)


@numba.njit(parallel=True, fastmath=True)
def rugged_loop(n_paths, n_steps, dt, skip):
    entropy, kick = np.empty(n_paths), np.sqrt(2 * 0.6 * dt)
    for path in numba.prange(n_paths):
        x = total = 0.0
        for step in range(skip + n_steps):
            dx = rugged_force(x) * dt + kick * np.random.standard_normal()
            if step >= skip:
                total += rugged_force(x + dx / 2) * dx / 0.6
            x += dx
        entropy[path] = total
    return entropy


def compare(name, model, x0, loop, truth, accuracy, target, **options):
    n_paths, n_steps, dt = 512, 20_000, 0.01
    estimate = lambda: pp.entropy_production(
        model, x0, key=jax.random.key(0), controls="auto", **options
    )
    times = race({"pathep": estimate, "numba": lambda: loop(n_paths, n_steps, dt, 0)})
    variance = np.var(loop(n_paths, n_steps, dt, 1000) / (n_steps * dt))
    extrapolated = times["numba"].best * variance / (accuracy * truth) ** 2 / n_paths
    rate = times["pathep"].result
    error = float(np.hypot(rate.stderr, rate.bias))
    if error > accuracy * truth or abs(rate.value - truth) > 4 * error + 1e-6 * truth:
        raise SystemExit(f"{name}: {rate}, with bias {rate.bias:.1g}, misses {truth}")
    detail = (
        f"{rate}, bias {rate.bias:.0e}, in {times['pathep'].best:.2f} s; numba {extrapolated:.0f} s"
    )
    report(
        f"{name} to {accuracy:g}, over numba", extrapolated / times["pathep"].best, target, detail
    )


if __name__ == "__main__":
    header()
    ring = {"n_paths": 512, "duration": 4, "burn_in": 6, "dt": 0.05}
    compare("tilted ring", RING, 0.0, ring_loop, 3.603594, 1e-4, 1000, **ring)
    exact = float(pp.exact.entropy_production(RUGGED))
    compare(
        "ring with sin 3x", RUGGED, 0.0, rugged_loop, exact, 1e-4, 1000, **ring | {"n_paths": 256}
    )
    gyrator = {"n_paths": 4096, "duration": 16, "burn_in": 2, "dt": 0.01}
    compare("quartic gyrator", GYRATOR, [0.0, 0.0], gyrator_loop, 0.0602981, 1e-3, 100, **gyrator)
