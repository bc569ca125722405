"""What ten times the sites cost, in time and in memory. The target is at most fifteen times.

    python benchmarks/fields.py [1 2 3 dean]      # the dimensions to run, and Dean's equation

The model is Model B in float64, whose noise is conserved and whose stencil has radius 2. Times are
the best of three eager calls, compilation left out. Memory is what XLA allots to the same call
under `jax.jit`: its arguments, results and temporaries.

Dean's equation, with 100 particles in a cell, is timed beside the same field with a constant D.
"""

import functools
import sys

import jax
import numpy as np
from _kinds import dean
from _timing import header, race

import pathep as pp

MOST = 15
DT, FRAMES, STEPS = 0.001, 9, 200
GRIDS = {
    "1": ((10_000,), (100_000,)),
    "2": ((100, 100), (250, 400)),
    "3": ((20, 20, 25), (40, 50, 50)),
}
DEAN_GRIDS = (4096,), (64, 64), (128, 128), (16, 16, 16)


def verbs(grid):
    """Each verb as a function of one array, and that array."""
    lattice = pp.Lattice(grid, 1.0)
    drift = lambda phi, t: lattice.laplacian(phi**3 - phi - lattice.laplacian(phi))
    model = pp.Field(drift, 0.1, shape=(1, *grid), spacing=1.0, conserved=True, reach=2)
    frames = jax.device_put(0.1 * np.random.default_rng(0).normal(size=(FRAMES, 1, *grid)))
    run = {"key": jax.random.key(0), "duration": STEPS * DT, "dt": DT, "n_paths": 1}
    return {
        "action": (lambda x: pp.action(model, pp.Path(x, DT)), frames),
        "log_ratio": (lambda x: pp.log_ratio(model, pp.Path(x, DT), resolve="space"), frames),
        "medium_entropy": (
            lambda x: pp.medium_entropy(model, x, resolve="space", **run),
            frames[0],
        ),
    }


def memory(function, x):
    sizes = jax.jit(function).lower(x).compile().memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def compare(name, small, large):
    times = race({"small": lambda: small[0](small[1]), "large": lambda: large[0](large[1])})
    size = memory(*large)
    ratios = times["large"].best / times["small"].best, size / memory(*small)
    print(
        f"{name:<24} time {ratios[0]:5.1f}×  memory {ratios[1]:5.1f}×  "
        f"({'met' if max(ratios) <= MOST else 'MISSED'}; "
        f"{times['large'].best:.3f} s and {size / 1e6:.0f} MB at 10⁵ sites)",
        flush=True,
    )


def dean_beside_constant_noise(grid):
    """Print the time per site and step with D = ρ, and its ratio to that with a constant D."""
    sites, models = np.prod(grid), {"dean": dean(grid), "constant": dean(grid, 100.0)}
    steps = 2**20 // sites
    run = {"key": jax.random.key(0), "duration": steps * 0.01, "dt": 0.01, "method": "euler"}
    path = pp.simulate(models["dean"], 100.0, **run | {"duration": 0.08})
    calls = {
        "simulate": (lambda model: pp.simulate(model, 100.0, save_every=steps, **run).x, steps),
        "medium_entropy": (lambda model: pp.medium_entropy(model, 100.0, n_paths=1, **run), steps),
        "action": (lambda model: pp.action(model, path), 8),
    }
    line = f"Dean, {' × '.join(map(str, grid)):<14}"
    for verb, (call, n) in calls.items():
        times = race({name: functools.partial(call, model) for name, model in models.items()}, 2)
        ours, constant = (timing.best for timing in times.values())
        line += f"  {verb} {1e9 * ours / (n * sites):5.0f} ns ({ours / constant:4.1f}×)"
    print(line, flush=True)


if __name__ == "__main__":
    header()
    chosen = sys.argv[1:] or [*GRIDS, "dean"]
    for dim in filter(GRIDS.__contains__, chosen):
        small, large = map(verbs, GRIDS[dim])
        for verb in small:
            compare(f"{dim}-D, {verb}", small[verb], large[verb])
    for grid in DEAN_GRIDS if "dean" in chosen else ():
        dean_beside_constant_noise(grid)
