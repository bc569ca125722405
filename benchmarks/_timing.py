"""Timing and reporting that the benchmarks share."""

import os
import platform
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Timing(NamedTuple):
    first: float
    """The first call, compilation included."""
    best: float
    result: Any


def once(function: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def race(sides: dict[str, Any], repeats: int = 3) -> dict[str, Timing]:
    """The best time of each side. They take turns, so that a slow spell slows them all."""
    firsts = {name: once(side) for name, side in sides.items()}
    rounds = [{name: once(side)[0] for name, side in sides.items()} for _ in range(repeats)]
    return {
        name: Timing(first, min(times[name] for times in rounds), result)
        for name, (first, result) in firsts.items()
    }


def on_every_core(function: Any, keys: Any) -> np.ndarray:
    """A compiled JAX function, given a thread for each core, which XLA would leave idle."""
    with ThreadPoolExecutor(CORES) as pool:
        shares = [keys[i::CORES] for i in range(CORES)]
        return np.concatenate(list(pool.map(lambda share: np.asarray(function(share)), shares)))


def require_agreement(what: str, samples: dict[str, Any]) -> None:
    """Every side's mean must be the first's, to five standard errors."""
    (_, ours), *others = ((name, np.asarray(a, float)) for name, a in samples.items())
    for name, theirs in others:
        error = np.sqrt(ours.var() / ours.size + theirs.var() / theirs.size)
        if not abs(ours.mean() - theirs.mean()) < 5 * error:
            raise SystemExit(f"{what}: {name} gives {theirs.mean()}, not {ours.mean()} ± {error}")


def report(what: str, ratio: float, target: float, detail: str = "") -> None:
    verdict = "met" if ratio >= target else "MISSED"
    print(f"{what:<44}{ratio:>9.2f}×  (target {target:g}×, {verdict})  {detail}", flush=True)


def beside_numba(
    what: str, ours: Any, loop: Any, work: tuple[float, str], target: float, repeats: int = 3
) -> None:
    """Race two calls that give S_m for each path. `work` counts and names what either does."""
    times = race({"pathep": ours, "numba": loop}, repeats)
    require_agreement(what, {side: timing.result for side, timing in times.items()})
    ours, loop = times.values()
    costs = " and ".join(f"{1e9 * side.best / work[0]:.1f}" for side in (ours, loop))
    detail = f"{costs} ns {work[1]}; compiling {ours.first - ours.best:.1f} s"
    report(f"{what}, over numba", loop.best / ours.best, target, detail)


def header() -> None:
    versions = f"Python {platform.python_version()}, JAX {jax.__version__}"
    print(f"{platform.machine()}, {CORES} cores, {versions}")
