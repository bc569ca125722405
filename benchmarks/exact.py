"""The time of `pp.exact` on a two-dimensional lattice of 1e5 states, and on a grid.

    python benchmarks/exact.py

Each time includes tracing and compiling. The script fails if the lattice takes over a minute.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import pathep as pp

SIDE = 317


def torus_rates(n, t):
    """A biased walk on a periodic lattice. The last four channels wrap round its edges."""
    up, down = n < SIDE - 1, n > 0
    forward, backward = jnp.array([2.0, 1.5]), jnp.array([0.5, 1.0])
    return jnp.concatenate([forward * up, backward * down, forward * ~up, backward * ~down])


def cases():
    unit = np.eye(2, dtype=int)
    torus = pp.JumpProcess(
        np.vstack([unit, -unit, (1 - SIDE) * unit, (SIDE - 1) * unit]), torus_rates
    )
    truth = 1.5 * np.log(4) + 0.5 * np.log(1.5)
    yield "biased walk on a torus", torus, {"x0": [0, 0]}, truth

    network = pp.ReactionNetwork({"0 <-> A": (300, 1), "A <-> B": (2, 1), "B <-> 0": (1, 20)})
    truth = (300 - np.linalg.solve([[3, -1], [-2, 2]], [300, 20])[0]) * np.log(30)
    yield "open network, max_count", network, {"max_count": [280, 360]}, truth
    yield "open network, automatic", network, {}, truth

    gyrator = pp.Diffusion(lambda x, t: -x - x**3 + x[::-1] / 2, [1.0, 3.0])
    yield "quartic gyrator", gyrator, {"bounds": (-5, 5)}, 0.0602981


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"{'model':26}{'states':>9}{'seconds':>9}{'Ṡ_i':>14}{'deviation':>11}")
    passed = True
    for name, model, options, truth in cases():
        start = time.perf_counter()
        rate, accuracy = pp.exact.entropy_production(model, full_output=True, **options)
        seconds, deviation = time.perf_counter() - start, abs(float(rate) / truth - 1)
        print(f"{name:26}{accuracy.size:9,}{seconds:9.1f}{rate:14.8g}{deviation:11.0e}", flush=True)
        passed &= seconds < 60 and deviation < 1e-6
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
