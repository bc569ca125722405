"""The time of traced runs and of gradients, beside that of the eager value at the same sizes."""

import functools
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from _timing import header, race

import pathep as pp

TILT, D, N_VALUES = 1.0, 0.7, 4
MOST_FOR_VALUE, MOST_FOR_GRADIENT = 1.3, 4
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


def compare(name, function, forms):
    """Race the forms of `function(a, key)`. The time of a `vmap` is divided by its size."""
    over_values = lambda f: jax.jit(jax.vmap(f, (0, None)))
    all_forms = {
        "eager": function,
        "jit": jax.jit(function),
        "jit(vmap)": over_values(function),
        "grad": jax.grad(function),
        "jit(grad)": jax.jit(jax.grad(function)),
        "jit(vmap(grad))": over_values(jax.grad(function)),
    }
    at = {form: np.full(N_VALUES if "vmap" in form else (), TILT) for form in ("eager", *forms)}
    sides = {form: functools.partial(all_forms[form], at[form], jax.random.key(0)) for form in at}
    timings = race(sides, repeats=5)
    cpu = {form: min(cpu_time(side) for _ in range(3)) for form, side in sides.items()}
    eager = timings.pop("eager")
    print(f"{name}: {eager.best:.3f} s")
    for form, timing in timings.items():
        most = MOST_FOR_GRADIENT if "grad" in form else MOST_FOR_VALUE
        if "grad" not in form:
            np.testing.assert_allclose(timing.result, eager.result, rtol=1e-9)
        ratio, size = timing.best / eager.best / at[form].size, at[form].size
        print(
            f"  {form:<16}{ratio:5.2f}×  (at most {most}×, {'met' if ratio <= most else 'MISSED'})"
            f"  CPU time {cpu[form] / cpu['eager'] / size:.1f}×, first call {timing.first:.1f} s",
            flush=True,
        )
    return all_forms["jit(grad)"]


def cycle(a, key):
    chain = pp.MarkovChain(jnp.array([[0, 1 + a, 0.5], [0.5, 0, 2], [2, 0.5, 0]]))
    return pp.medium_entropy(chain, 0, key=key, duration=1000, n_paths=4096).mean()


def swimmer(a, key):
    model = pp.SwitchingDiffusion(lambda x, mode, t: a * (2 * mode - 1) - x, D, [[0, 1], [1, 0]])
    return pp.medium_entropy(model, (0, 0), key=key, duration=20, dt=0.01, n_paths=4096).mean()


if __name__ == "__main__":
    header()
    warnings.simplefilter("ignore", pp.AccuracyWarning)
    for verb in (medium_entropy, entropy_production):
        for n_paths, duration, dt in SIZES:
            forms = ["jit", "grad", "jit(grad)"]
            if verb is medium_entropy and n_paths == SIZES[0][0]:
                forms += ["jit(vmap)", "jit(vmap(grad))"]
            rate = functools.partial(verb, n_paths=n_paths, duration=duration, dt=dt, burn_in=6)
            name = f"ring, {verb.__name__}, {n_paths} paths of {duration} at dt = {dt}"
            print(f"  slope {require_the_exact_slope(compare(name, rate, forms))}")
    compare("chain of 3 states", cycle, ["jit", "jit(grad)"])
    compare("run-and-tumble", swimmer, ["jit", "jit(grad)"])
