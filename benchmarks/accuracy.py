"""Time to a given accuracy: control variates, beside the plain numba loop at dt = 0.01.

The numba time is extrapolated from its measured speed and variance. It ignores that loop's own
time-step bias, which no number of paths would remove.
"""

import jax
import numpy as np
from _systems import GYRATOR, RING, gyrator_loop, ring_loop
from _timing import header, race, report

import pathep as pp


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
    gyrator = {"n_paths": 4096, "duration": 16, "burn_in": 2, "dt": 0.01}
    compare("quartic gyrator", GYRATOR, [0.0, 0.0], gyrator_loop, 0.0602981, 1e-3, 100, **gyrator)
