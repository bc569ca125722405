"""The time that `mean_rate` takes, beside `entropy_production` on the same paths."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from _timing import header, race, report

import pathep as pp
from pathep.thermo import current, occupation


def cases():
    ring = pp.Diffusion(lambda x, t: 2 + jnp.sin(x), 1.0, period=2 * np.pi)
    run = {"duration": 100, "dt": 0.01, "n_paths": 8192}
    yield "ring, current", ring, 0.0, current(lambda x: 1.0), run
    yield "ring, occupation", ring, 0.0, occupation(lambda x, t: x < 1), run
    leads = pp.MarkovChain(np.array([[[0, 0.8], [0.2, 0]], [[0, 0.1], [0.9, 0]]]))
    run = {"duration": 10_000, "n_paths": 8192}
    yield "two leads, current", leads, 0, current([[[0, 1], [-1, 0]], [[0, 0], [0, 0]]]), run
    yield "two leads, occupation", leads, 0, occupation(lambda n, t: n), run
    network = pp.ReactionNetwork({"0 <-> X": (30, 1), "X <-> 2 X": (0.5, 0.02)})
    yield "network, current", network, 30, current({"0 <-> X": 1}), {**run, "duration": 100}
    right, left = (lambda n, s, t: 1.0 * n(0) * (1 - n(1))), lambda n, s, t: 0.5 * n(1) * (1 - n(0))
    exclusion = pp.LatticeProcess({"hop": ({0: -1, 1: +1}, right, left)}, shape=2000)
    run = {"duration": 200, "n_paths": 32}
    yield "exclusion, current", exclusion, np.arange(2000) % 2, current({"hop": 1}), run
    grid = pp.Lattice((64, 64), 1.0)
    drift = lambda phi, t: grid.laplacian(phi) - phi + jnp.stack([-phi[1], phi[0]])
    field = pp.Field(drift, 1.0, shape=(2, 64, 64), spacing=1.0)
    run = {"duration": 100, "dt": 0.02, "n_paths": 1}
    yield "one field, occupation", field, 0.0, occupation(lambda phi, t: (phi**2).mean()), run


def main():
    header()
    warnings.simplefilter("ignore", pp.AccuracyWarning)  # The runs have no burn-in.
    for name, model, x0, observable, run in cases():
        run = {"key": jax.random.key(0), "bias_paths": 0, **run}
        entropy = functools.partial(pp.entropy_production, model, x0, **run)
        mean = functools.partial(pp.mean_rate, model, x0, observable, **run)
        times = race({"entropy": entropy, "mean": mean}, repeats=5)
        ratio = times["entropy"].best / times["mean"].best
        report(f"{name}, over the entropy", ratio, 1, f"{times['mean'].best:.2f} s")


if __name__ == "__main__":
    main()
