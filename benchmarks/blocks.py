"""How often the true rate lies within two error bars from blocks, in 400 runs of a few paths.

It fails if over 10% of the runs of a case miss the rate and give no warning.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import pathep as pp
from pathep.thermo import current, occupation

RUNS = 400


def cases():
    """Yield a name, a verb with its arguments, the true rate, the durations, and a time step."""
    trap, position = pp.Diffusion(lambda x, t: -x, 1.0), occupation(lambda x, t: x)
    yield "trap, position", (pp.mean_rate, trap, 0.0, position), 0.0, (5, 50, 1000), 0.02
    square = occupation(lambda x, t: x**2)
    yield "trap, its square", (pp.mean_rate, trap, 0.0, square), 1.0, (50, 1000), 0.02
    ring = pp.Diffusion(lambda x, t: 2 + jnp.sin(x), 1.0, period=2 * np.pi)
    yield "ring, entropy", (pp.entropy_production, ring, 0.0), 3.603594, (20, 200), 0.005
    yield "equilibrium, entropy", (pp.entropy_production, trap, 0.0), 0.0, (200,), 0.02
    swing = lambda z, t: jnp.stack([z[1], -z[0] - 0.1 * z[1]])
    spring = pp.Diffusion(swing, [0.0, 0.1], parity=[1, -1])
    kinetic = occupation(lambda z, t: z[1] ** 2)
    yield "low friction, energy", (pp.mean_rate, spring, [0.0, 0], kinetic), 1.0, (500, 5000), 0.05
    leads = pp.MarkovChain(np.array([[[0, 0.8], [0.2, 0]], [[0, 0.1], [0.9, 0]]]))
    first = current([[[0, 1], [-1, 0]], [[0, 0], [0, 0]]])
    yield "two leads, current", (pp.mean_rate, leads, 0, first), 0.35, (100, 1000), None
    rare, second = pp.MarkovChain([[0, 0.01], [1, 0]]), occupation(lambda n, t: n)
    yield "rare state", (pp.mean_rate, rare, 0, second), 1 / 101, (1000, 20000), None


def outcome(verb, truth, **run):
    """Return whether the interval covers, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pp.AccuracyWarning)
        rate = verb[0](*verb[1:], burn_in=60, bias_paths=0, **run)
    return abs(rate.value - truth) < 2 * rate.stderr, bool(caught)


def main():
    jax.config.update("jax_enable_x64", True)
    keys, failed = jax.random.split(jax.random.key(0), RUNS), False
    print(f"{'':24}{'duration':>9}{'paths':>6}{'covered':>9}{'warned':>8}{'silent miss':>13}")
    for name, verb, truth, durations, dt in cases():
        for duration, n_paths in [*((duration, 1) for duration in durations), (durations[0], 4)]:
            run = {"duration": duration, "n_paths": n_paths, "dt": dt}
            covered, warned = np.transpose([outcome(verb, truth, key=key, **run) for key in keys])
            silent = np.mean(~covered & ~warned)
            figures = f"{covered.mean():9.1%}{warned.mean():8.1%}{silent:13.1%}"
            print(f"{name:24}{duration:9}{n_paths:6}{figures}", flush=True)
            failed |= silent > 0.1
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
