"""The cost of a jump under a periodic protocol, beside numba loops that use thinning."""

import _jump_rivals as rivals
import jax
from _timing import beside_numba, header

import pathep as pp

KEY, PATHS = jax.random.key(0), 4096


def against_loop(what, model, x0, loop, duration, target):
    options = {"key": KEY, "duration": duration, "n_paths": PATHS}
    jumps = pp.accumulate(model, x0, lambda x, x_next, t, dt: (x != x_next).any(), **options).sum()
    ours, theirs = lambda: pp.medium_entropy(model, x0, **options), lambda: loop(duration, PATHS)
    beside_numba(what, ours, theirs, (jumps, "a jump"), target)


if __name__ == "__main__":
    header()
    against_loop("pump of 3 states", rivals.PUMP, 0, rivals.pump_loop, 1000.0, 2)
    against_loop("driven ring of 3 states", rivals.MOTOR, 0, rivals.motor_loop, 1000.0, 2)
    against_loop("driven network", rivals.GENE, [20, 10], rivals.gene_loop, 50.0, 1)
