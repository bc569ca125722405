"""The cost of a gradient on the tilted ring, beside that of the eager value at the same sizes.

The eager value uses every core and a gradient one, so the ratio of their times grows with the
cores. That of their CPU times does not.
"""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from _timing import header, race

import pathep as pp

TILT, D, MOST = 1.0, 0.7, 12
SIZES = ((4096, 20, 0.01), (512, 100, 0.05))
"""Paths, duration and step."""


def ring(a):
    return pp.Diffusion(lambda x, t: a + jnp.sin(x), D, period=2 * np.pi)


def medium_entropy(a, key, **options):
    return pp.medium_entropy(ring(a), 0.0, key=key, **options).mean() / options["duration"]


def entropy_production(a, key, **options):
    return pp.entropy_production(ring(a), 0.0, key=key, **options).value


def require_the_exact_slope(slope, n_keys=12):
    """To five standard errors, which must be small enough to catch a missing term."""
    steady = lambda a: pp.catalogue.ring_potential(a, D, jnp.cos, 2 * np.pi).entropy_production()
    exact = jax.jit(jax.grad(steady))(TILT)
    slopes = np.array([slope(TILT, key) for key in jax.random.split(jax.random.key(1), n_keys)])
    found = pp.Estimate(slopes.mean(), slopes.std(ddof=1) / n_keys**0.5)
    if not abs(found.value - exact) < 5 * found.stderr < 0.1 * exact:
        raise SystemExit(f"The gradient is {found}, not {exact:.3f}.")
    return f"{found}, exact {exact:.3f}"


def cpu_time(side):
    began = time.process_time()
    jax.block_until_ready(side())
    return time.process_time() - began


def compare(verb, n_paths, duration, dt):
    rate = functools.partial(verb, n_paths=n_paths, duration=duration, dt=dt, burn_in=6)
    forms = {"value": rate, "grad": jax.grad(rate), "jit(grad)": jax.jit(jax.grad(rate))}
    sides = {name: functools.partial(f, TILT, jax.random.key(0)) for name, f in forms.items()}
    timings = race(sides)
    cpu = {name: min(cpu_time(side) for _ in range(3)) for name, side in sides.items()}
    slope, value = require_the_exact_slope(forms["jit(grad)"]), timings.pop("value")
    print(f"{verb.__name__}, {n_paths} paths of {duration} at dt = {dt}: {value.best:.3f} s")
    print(f"  slope {slope}")
    for name, timing in timings.items():
        ratio = timing.best / value.best
        print(
            f"  {name:<10}{ratio:5.1f}×  (at most {MOST}×, {'met' if ratio <= MOST else 'MISSED'})"
            f"  CPU time {cpu[name] / cpu['value']:.1f}×, first call {timing.first:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    header()
    warnings.simplefilter("ignore", pp.AccuracyWarning)
    for verb in (medium_entropy, entropy_production):
        for sizes in SIZES:
            compare(verb, *sizes)
