"""Repelling active Brownian discs: Euler, float64, S_m accumulated, every core for every side."""

import jax
import numpy as np
from _discs import SPACING, disc_loop, discs
from _timing import CORES, beside_numba, header, race, report

import pathep as pp

DT = 0.002
RUN = {"key": jax.random.key(0), "dt": DT, "method": "euler"}


def ensemble(model, start, n_paths, steps):
    return lambda: pp.medium_entropy(model, start, duration=steps * DT, n_paths=n_paths, **RUN)


def against_loop(side, n_paths, steps):
    model, start = discs(side)
    beside_numba(
        f"{side**2:,} discs",
        ensemble(model, start, n_paths, steps),
        lambda: disc_loop(start, side * SPACING, n_paths, steps, DT),
        (n_paths * steps * side**2, "a step of a disc"),
        target=1,
    )


def workloads(side):
    """For each verb, a call and the bytes that XLA allots to it."""
    model, start = discs(side)
    path = pp.simulate(model, start, burn_in=0.2, duration=100 * DT, **RUN)
    start = path.x[-1]

    def allotted(function, *args):
        memory = jax.jit(function).lower(*args).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.argument_size_in_bytes

    verbs = {
        "medium_entropy": (lambda x: ensemble(model, x, CORES, 200)(), start),
        "action": (lambda path: pp.action(model, path), path),
        "log_ratio": (lambda path: pp.log_ratio(model, path), path),
    }
    return {name: (lambda f=f, a=a: f(a), allotted(f, a)) for name, (f, a) in verbs.items()}


def ten_times(few=45, many=141):
    """The ratios are scaled to exactly ten times the discs, and turned so that more is better."""
    small, large, scale = workloads(few), workloads(many), 10 * (few / many) ** 2
    for verb in small:
        times = race({"few": small[verb][0], "many": large[verb][0]})
        assert np.isfinite(times["many"].result).all()
        slower = scale * times["many"].best / times["few"].best
        larger = scale * large[verb][1] / small[verb][1]
        compiling = " and ".join(f"{timing.first - timing.best:.1f}" for timing in times.values())
        detail = f"{slower:.1f}× the time, {larger:.1f}× the memory; compiling {compiling} s"
        report(f"{verb}, {many**2:,} discs, under 12×", 12 / max(slower, larger), 1, detail)


if __name__ == "__main__":
    header()
    against_loop(16, 32, 500)
    against_loop(45, 16, 200)
    ten_times()
