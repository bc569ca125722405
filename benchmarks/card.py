"""Check every kind of model on a GPU against the CPU, time both, and print one table.

python benchmarks/card.py [ROW ...]

It needs only pathep, and a JAX that sees the card. With PATHEP_TARGET=gpu and no card, the CPU
stands in for one, and runs the code that is written for it.
"""

import argparse
import contextlib
import functools
import math
import os
import platform
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from _kinds import driven_kinds, kinds
from _timing import CORES, once

import pathep as pp

STEPS_CHECKED = 128
"""The paths are compared after so few steps that chaos has not yet magnified their rounding."""
TOLERANCE, MIN_AGREEING = 1e-3, 0.95
"""This fraction of the numbers must be the CPU's, to within the tolerance times their size.

It is not all of them, since rounding decides a few choices between jumps.
"""
SECONDS_TIMED, SECONDS_IN_ALL = 0.4, 500
"""A timed run lasts at least the first. No row begins after the second."""
PATHS_PER_CPU_PATH, PATHS_STORED = 64, 32
TITLES = "paths", "agree", "action", "first s", "ns", "CPU ns", "ratio"
LEGEND = f"""\
agree: the results that are the CPU's to {TOLERANCE:g}, with the same key.
action: the same for the actions of paths that the CPU has stored.
first s: the first call, which compiles. ns: a step or a jump of one path, in a later call."""


class Row(NamedTuple):
    """One line of the table."""

    run: Callable
    """`run(n_paths, steps)` returns the numbers that are compared."""
    n_paths: int
    kind: object = None
    """If given, `run` has one result per path, for any number of steps with one compilation."""


class Side(NamedTuple):
    """What one device gives for a row."""

    values: np.ndarray
    actions: np.ndarray | None
    first: float
    seconds: float
    """The time for one step of one path. For jumps, a step is a time DT."""


def rows():
    """Return S_m of every kind, then an estimate with controls, and a gradient under `jit`."""
    key, every = lambda: jax.random.key(0), kinds() | driven_kinds()

    def entropy(kind, n_paths, steps):
        options = kind.options(steps)
        return pp.medium_entropy(kind.model, kind.x0, key=key(), n_paths=n_paths, **options)

    def controlled(n_paths, steps):
        ring = every["tilted ring"]
        options = ring.options(steps) | {"controls": "auto", "bias_paths": 0, "n_paths": n_paths}
        return pp.entropy_production(ring.model, ring.x0, key=key(), **options).value

    @functools.cache
    def slope(n_paths, steps, target):
        def mean(force):
            model = pp.Diffusion(lambda x, t: force + jnp.sin(x), 1.0)
            return entropy(every["tilted ring"]._replace(model=model), n_paths, steps).mean()

        return jax.jit(jax.grad(mean))

    gradient = lambda *size: slope(*size, os.environ["PATHEP_TARGET"])(2.0)
    found = {name: Row(functools.partial(entropy, k), k.n_paths, k) for name, k in every.items()}
    return found | {"controls": Row(controlled, 2**16), "gradient": Row(gradient, 2**16)}


@contextlib.contextmanager
def running_on(device, target):
    with mock.patch.dict(os.environ, PATHEP_TARGET=target), jax.default_device(device):
        yield


def stored_paths(kind):
    """Return a few paths as NumPy arrays, and their number of steps or jumps per time DT."""
    options = kind.options(STEPS_CHECKED if kind.dt is None else 16)
    paths = pp.simulate(kind.model, kind.x0, key=jax.random.key(1), n_paths=PATHS_STORED, **options)
    jumps = np.sum(np.asarray(paths.channel) >= 0) / PATHS_STORED if kind.dt is None else None
    return jax.device_get(paths), 1 if jumps is None else jumps / STEPS_CHECKED


def measure(row, n_paths, paths):
    """Run a row on the default device. The timed run is lengthened until it lasts long enough."""
    first, values = once(lambda: row.run(n_paths, STEPS_CHECKED))
    actions = None if paths is None else np.asarray(pp.action(row.kind.model, paths))
    steps = STEPS_CHECKED
    while True:
        # A longer run may compile more code, so it is made twice.
        seconds = min(once(functools.partial(row.run, n_paths, steps))[0] for _ in range(2))
        if seconds >= SECONDS_TIMED or row.kind is None:
            return Side(np.ravel(values), actions, first, seconds / (steps * n_paths))
        steps *= min(math.ceil(1.5 * SECONDS_TIMED / seconds), 16)


def agreement(found, expected):
    """Return the fraction of the CPU's numbers that the card repeats. It is 0 if any is NaN."""
    if not (np.isfinite(found).all() and np.isfinite(expected).all()):
        return 0.0
    return np.mean(abs(found[: len(expected)] - expected) <= TOLERANCE * abs(expected).mean())


def compare(row, card):
    """Return whether the card gives the CPU's answers, and the cells of the table."""
    few = min(max(row.n_paths // PATHS_PER_CPU_PATH, 2 * CORES), row.n_paths)
    many = few if card.platform == "cpu" else row.n_paths
    with running_on(jax.devices("cpu")[0], "cpu"):
        paths, work = (None, 1) if row.kind is None else stored_paths(row.kind)
        cpu = measure(row, many if row.kind is None else few, paths)
    with running_on(card, "gpu"):
        gpu = measure(row, many, paths)
    same = [agreement(a, b) for a, b in zip(gpu[:2], cpu[:2], strict=True) if b is not None]
    checks = [f"{fraction:.1%}" for fraction in same] + [""] * (2 - len(same))
    times = 1e9 * gpu.seconds / work, 1e9 * cpu.seconds / work, cpu.seconds / gpu.seconds
    figures = [np.format_float_positional(a, 3, fractional=False, trim="-") for a in times]
    return min(same) >= MIN_AGREEING, [many, *checks, f"{gpu.first:.1f}", *figures]


def line(name, cells, verdict=""):
    print(f"{name:<22}{''.join(f'{cell:>9}' for cell in cells)}  {verdict}".rstrip(), flush=True)


def table(chosen, card):
    """Print the table, and return whether every row has passed."""
    began, passed = time.perf_counter(), 0
    versions = f"pathep {pp.__version__}, JAX {jax.__version__}, jaxlib {jaxlib.__version__}"
    name = "A CPU standing in for a card" if card.platform == "cpu" else card.device_kind
    print(f"{name} ({' '.join(card.client.platform_version.split())}), float32; {versions}")
    print(f"Host: {platform.machine()}, {CORES} cores, Python {platform.python_version()}\n")
    line("", TITLES)
    for name, row in chosen.items():
        cells, verdict = [], "NOT RUN: out of time. Name the row to run it alone"
        if time.perf_counter() - began < SECONDS_IN_ALL:
            try:
                agrees, cells = compare(row, card)
                verdict = "ok" if agrees else "WRONG"
            except Exception as error:  # The other rows are still worth sending back.
                verdict = f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:300]}"
        line(name, cells, verdict)
        passed += verdict == "ok"
    print(f"\n{LEGEND}\n{passed} of {len(chosen)} rows ok, in {time.perf_counter() - began:.0f} s.")
    return passed == len(chosen)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", metavar="ROW")
    names, card = parser.parse_args(arguments).rows, jax.devices()[0]
    if card.platform == "cpu" and os.environ.get("PATHEP_TARGET") != "gpu":
        raise SystemExit(
            'JAX sees no GPU. Install "jax[cuda]", or let the CPU stand in with PATHEP_TARGET=gpu.'
        )
    # The runs are too short to be steady, and only the two devices are compared.
    with (
        jax.enable_x64(False),
        warnings.catch_warnings(action="ignore", category=pp.AccuracyWarning),
    ):
        every = rows()
        if unknown := set(names) - set(every):
            parser.error(f"there is no row {min(unknown)!r}; choose from {list(every)}")
        raise SystemExit(not table({name: every[name] for name in names or every}, card))


if __name__ == "__main__":
    main()
