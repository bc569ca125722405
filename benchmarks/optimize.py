"""The time to a minimum action path, and the memory and the reach of an ensemble's gradient.

    python benchmarks/optimize.py [paths] [memory] [ring]

All in float64. A path's first time includes tracing and compiling: the caches are cleared before.
Memory is the scratch space of the compiled program, as XLA reports it; nothing is run for it.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np

import pathep as pp

BARRIERS = {1.0: 0.5, 5.0: 0.483070, 10.0: 0.340041}


def maier_stein(beta):
    def drift(state, t):
        x, y = state
        return jnp.array([x - x**3 - beta * x * y**2, -(1 + x**2) * y])

    return pp.Diffusion(drift, 0.5)


def paths():
    print("Maier–Stein:  β     action      error   first call    again")
    for beta, barrier in BARRIERS.items():
        jax.clear_caches()
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            best = pp.optimize.minimum_action_path(maier_stein(beta), [-1, 0], [0, 0])
            seconds.append(time.perf_counter() - start)
        error = best.action - barrier
        print(
            f"{beta:15g} {best.action:10.6f} {error:10.1e} {seconds[0]:10.2f} s {seconds[1]:6.2f} s"
        )


def tilted_ring(v):
    return pp.Diffusion(lambda x, t: v + jnp.sin(x), 0.7, period=2 * np.pi)


def memory(n_paths=512):
    """With nine parameters the pass is in reverse, and keeps some of the states."""
    series = lambda c: pp.Diffusion(lambda x, t: jnp.polyval(c, jnp.sin(x)), 0.7, period=2 * np.pi)
    print(f"Gradient of {n_paths} paths:  steps    scratch   per path and √step       stored paths")
    for steps in (10**2, 10**4, 10**6):
        options = {"key": jax.random.key(0), "duration": 1, "dt": 1 / steps, "n_paths": n_paths}
        mean = lambda c, options=options: pp.medium_entropy(series(c), 0.0, **options).mean()
        compiled = jax.jit(jax.grad(mean)).lower(np.ones(9)).compile()
        scratch = compiled.memory_analysis().temp_size_in_bytes
        each, stored = scratch / n_paths / steps**0.5, 8 * steps * n_paths
        print(f"{steps:29,} {scratch / 1e6:7.1f} MB {each:18.0f} B {stored / 1e6:20.1f} MB")


def ring(v=1.0, n_keys=9):
    """Paths on the same noise draw together, so that in a long run few of them feel a change."""
    steady = lambda v: pp.catalogue.ring_potential(v, 0.7, jnp.cos, 2 * np.pi).entropy_production()
    print(f"Tilted ring, dṠ/dv = {jax.jit(jax.grad(steady))(v):.3f}; quartiles over {n_keys} keys")
    for duration, controls in ((2, None), (100, None), (100, "auto")):
        options = {"duration": duration, "burn_in": 6, "dt": 0.05, "n_paths": 512, "bias_paths": 0}

        def rate(v, key, options=options, controls=controls):
            return pp.entropy_production(
                tilted_ring(v), 0.0, key=key, controls=controls, **options
            ).value

        slope = jax.jit(jax.grad(rate))
        slopes = [slope(v, key) for key in jax.random.split(jax.random.key(0), n_keys)]
        quartiles = np.percentile(slopes, [25, 50, 75]).round(3)
        print(f"  duration {duration:3}, controls={controls!r:6}: {quartiles}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (paths, memory, ring)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    names = parser.parse_args().parts or parts
    jax.config.update("jax_enable_x64", True)
    for name in names:
        parts[name]()
