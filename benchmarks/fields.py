"""What ten times the sites cost, in time and in memory. The target is at most fifteen times.

    python benchmarks/fields.py [1 2 3]      # the dimensions to run

The model is Model B in float64, whose noise is conserved and whose stencil has radius 2. Times are
the best of three eager calls, compilation left out. Memory is what XLA allots to the same call
under `jax.jit`: its arguments, results and temporaries.
"""

import sys

import jax
import numpy as np
from _timing import header, race

import pathep as pp

MOST = 15
DT, FRAMES, STEPS = 0.001, 9, 200
GRIDS = {
    "1": ((10_000,), (100_000,)),
    "2": ((100, 100), (250, 400)),
    "3": ((20, 20, 25), (40, 50, 50)),
}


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


if __name__ == "__main__":
    header()
    for dim in sys.argv[1:] or GRIDS:
        small, large = map(verbs, GRIDS[dim])
        for verb in small:
            compare(f"{dim}-D, {verb}", small[verb], large[verb])
