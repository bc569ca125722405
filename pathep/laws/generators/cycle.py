"""The check that a protocol repeats after the time that the user gives as `cycle`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep import _checks
from pathep._jax.programs import Program, programs_in
from pathep._jax.tracers import concrete_or_none, eagerly, namespace
from pathep._numerics.arrays import golden_fractions
from pathep._types import AnyArray, PyTree
from pathep.laws.generators.base import Generator

_N_STATES = 8
_MAX_ENTRIES = 64
_MAX_CYCLES = 64
"""How many cycles later the protocol is read again."""


def check_cycle(generator: Generator, cycle: object, observable: PyTree = None) -> AnyArray:
    """Return `cycle` as an array, if the model and any observable repeat after that time.

    Otherwise raise an error, or under a trace return NaN.
    """
    length = _checks.parameter("cycle", cycle)
    if length.shape != ():
        raise ValueError(f"cycle must be one number; got the shape {length.shape}.")
    valid = (length > 0) & (length < np.inf)
    if generator.is_discrete:
        valid &= length == namespace(length).round(length)
    kind = "a whole number of steps above 0" if generator.is_discrete else "positive and finite"
    length = _checks.checked(length, valid, lambda: f"cycle must be {kind}; got {cycle}.")
    for name, thing in (("model", generator), ("observable", observable)):
        for program, position in programs_of_time(thing):
            args = program, length.astype(generator.dtype)
            with eagerly():
                known = concrete_or_none(args) or lax.stop_gradient(args)
                repeats, t, later = _repeats(*known, position, generator.is_discrete)
            if concrete_or_none(repeats) is None:
                length = _checks.nan_unless(repeats, length)
            elif not repeats:
                raise ValueError(
                    f"cycle must be a period of the protocol; got {float(known[1]):.10g}, but the "
                    f"{name} is not the same at t = {float(t):.6g} and at t = {float(later):.6g}."
                )
    return length


def programs_of_time(thing: PyTree) -> list[tuple[Program, int]]:
    """Return each program in a model or an observable that reads t, with the position of t."""
    found = [(a, -2 if str(field) == ".given_increment" else -1) for field, a in programs_in(thing)]
    return [(a, i) for a, i in found if a.code.inputs[i].shape == () and a.uses(i)]


def at_irregular_states(program: Program, position: int) -> Callable[[Array, Array], Array]:
    """Return the program's values as a function of t and dt. Many are summed into a few."""
    rng, inputs = np.random.default_rng(0), program.code.inputs
    sizes = np.array([1, 1, 1, 5, 0.2, 1e-3, 1e-6, 1e-9])

    def states(like: jax.ShapeDtypeStruct) -> np.ndarray:
        if not jnp.issubdtype(like.dtype, jnp.floating):
            return rng.integers(0, [2, 2, 2, 3, 3, 4, 8, 30], (*like.shape[::-1], _N_STATES)).T
        # Every other state is positive, since some functions are real only there.
        return (rng.uniform([0, -1] * 4, 1, (*like.shape[::-1], _N_STATES)) * sizes).T

    probes = [states(like).astype(like.dtype) for like in inputs[:position]]

    def values(t: Array, dt: Array) -> Array:
        times = (t, dt)[:-position]
        at = lambda *state: jnp.hstack([*map(jnp.ravel, jax.tree.leaves(program(*state, *times)))])
        flat = jnp.real(jax.vmap(at)(*probes).ravel() if probes else at()).astype(t.dtype)
        flat = jnp.nan_to_num(flat, posinf=0, neginf=0)
        if flat.size <= _MAX_ENTRIES:
            return flat
        flat *= (1 + golden_fractions(flat.size)).astype(t.dtype)
        return jnp.pad(flat, (0, -flat.size % _MAX_ENTRIES)).reshape(_MAX_ENTRIES, -1).sum(axis=1)

    return values


def scan_points(program: Program) -> np.ndarray:
    """Return as many uneven fractions of a cycle as the program can be read at cheaply."""
    size = sum(a.size for a in (*program.code.inputs, *program.code.outputs))
    size *= _N_STATES if len(program.code.inputs) > 1 else 1
    n = int(np.clip(2**23 // size, 2**7, 2**14))
    return (np.arange(n) + golden_fractions(n)) / n


@functools.partial(jax.jit, static_argnums=(2, 3))
def _repeats(program: Program, cycle: Array, position: int, discrete: bool) -> tuple[Array, ...]:
    """Return whether a program has this period, and else two times at which it differs.

    A later time is rounded. So its value need only be like those just before and after the earlier
    time, and a square wave passes even where it is read at a jump.
    """
    dtype, eps = cycle.dtype, jnp.finfo(cycle.dtype).eps
    dt = jnp.ones_like(cycle) if discrete else cycle / 7
    values = lambda t: at_irregular_states(program, position)(t, dt)
    t = cycle * scan_points(program).astype(dtype)
    n = len(t)
    cycles = np.where(np.arange(n) % 2, 1, 1 + np.arange(n) // 2 % _MAX_CYCLES).astype(dtype)
    slack = (cycles + 1) * cycle * max(4 * eps, 1e-9)
    t, slack = (jnp.floor(t), 0 * t) if discrete else (t, slack)
    times = jnp.stack([abs(t - slack), t, t + slack, t + cycles * cycle])
    found = lax.map(values, times.ravel(), batch_size=min(n, 1024)).reshape(4, n, -1)
    (before, here, after), later = found[:3], found[3]
    noise = abs(before - 2 * here + after).mean(axis=0)
    rounding = 16 * noise + max(256 * eps, 1e-9) * abs(here).max(axis=0)
    # Where the slopes of two terms cancel, their rounding errors do not. So the mean change counts.
    change = jnp.ptp(found[:3], axis=0)
    allowed = 2 * (change + change.mean(axis=0)[None]) + rounding[None]
    differs = (abs(later - here) > allowed).any(axis=1)
    first = jnp.argmin(jnp.where(differs, times[3], jnp.inf))
    return ~differs.any(), t[first], times[3, first]
