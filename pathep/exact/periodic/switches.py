"""The times at which a periodic protocol has a jump or a kink, and how they move."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import default_float, nan_unless
from pathep._jax.programs import Program, shaped
from pathep._jax.switches import switching_functions
from pathep._jax.tracers import is_traced
from pathep._numerics.bisection import bisect
from pathep._numerics.derivatives import with_derivative
from pathep._types import PyTree, Scalar
from pathep.laws.generators.cycle import programs_of_time

_N_SCANNED = 2**13
_ORIGIN = 0.0137
"""The fraction of the cycle from which it is scanned. Switches are common at 0, and not here."""


def clearance(cycle: Scalar, dtype: np.dtype) -> Scalar:
    """Return how far from a switch a time must be, for rounding to leave it on its side."""
    return 16 * float(np.finfo(dtype).eps) * cycle


def are_followed(program: Program) -> bool:
    """Return whether all the switches of a model's function are found, and so differentiated."""
    if not (is_traced(program) and (found := programs_of_time([program]))):
        return True
    complete: list[bool] = []
    read = lambda t: complete.append(switching_functions(*found[0], t).complete)
    jax.eval_shape(read, shaped((), default_float()))
    return complete[0]


def _functions(protocol: PyTree, t: Array) -> tuple[Array, int]:
    """Return all the switching functions, and how many of the first belong to jumps."""
    found = [switching_functions(*pair, t) for pair in programs_of_time(protocol)]
    jumps = [a for part in found for a in part.jumps]
    kinks = [a for part in found for a in part.kinks]
    return jnp.hstack([*jumps, *kinks, jnp.ones_like(t)]), sum(a.size for a in jumps)


@functools.partial(jax.jit, static_argnums=2)
def find_switches(protocol: PyTree, cycle: Array, capacity: int) -> tuple[Array, ...]:
    """Return the switches in one cycle, in order and padded with zeros, and their number."""
    signs = lambda t: _functions(protocol, t)[0] > 0
    weights = np.random.default_rng(0).integers(2**32, size=jax.eval_shape(signs, cycle).shape)
    label = lambda t: jnp.where(signs(t), weights.astype(np.uint32), np.uint32(0)).sum()
    scanned = cycle * (_ORIGIN + np.linspace(0, 1, _N_SCANNED)).astype(cycle.dtype)
    labels, gap = lax.map(label, scanned, batch_size=1024), clearance(cycle, cycle.dtype)

    def changes(t: Array) -> Array:
        return (scanned > t) & (labels != label(t))

    def find_next(search: tuple[Array, ...]) -> tuple[Array, ...]:
        t, found, n = search
        i, current = changes(t).argmax(), label(t)
        low = jnp.maximum(t, scanned[i - 1])
        switch = bisect(lambda t: label(t) != current, low, scanned[i], jnp.array(True))
        return switch + gap, found.at[n].set(switch), n + 1

    first: tuple[Array, ...] = scanned[0], jnp.zeros(capacity, cycle.dtype), jnp.array(0, np.int32)
    return lax.while_loop(lambda s: changes(s[0]).any() & (s[2] <= capacity), find_next, first)[1:]


@jax.jit
def moving(protocol: PyTree, cycle: Array, switches: Array) -> Array:
    """Return the switches, with the derivatives that keep their switching functions at zero."""

    def one(protocol: PyTree, t: Array, gap: Array) -> Array:
        functions = lambda t: _functions(protocol, t)[0]
        (before, n_jumps), after = _functions(protocol, t - gap), functions(t + gap)
        switches = (before > 0) != (after > 0)
        # A function that comes later may itself have jumped, but the first is continuous.
        first = switches.argmax()
        root = lambda t: jnp.where(switches[first], functions(t)[first], 0 * t)
        invert = lambda slope, y: y / jnp.where(switches[first], slope(jnp.ones_like(y)), 1)
        found = lax.custom_root(root, t, lambda _, t: t, invert)
        slopes = lax.stop_gradient(jax.jacfwd(functions)(t + gap))
        crosses = switches & (abs(after - before) < 8 * gap * abs(slopes))
        crosses &= np.arange(len(slopes)) < n_jumps
        lags = functions(found + gap) / jnp.where(crosses, slopes, 1)
        return _in_step(found, jnp.where(crosses, lags, 0), lax.stop_gradient(cycle))

    gap = clearance(lax.stop_gradient(cycle), cycle.dtype)
    every = lambda protocol: jax.vmap(one, (None, 0, None))(protocol[0], *protocol[1:])
    return with_derivative(lambda args: args[1], every, forward=True)((protocol, switches, gap))


@jax.custom_jvp
def _in_step(t: Array, lags: Array, cycle: Array) -> Array:
    """Return t. Its derivative is NaN if two jumps at t move apart, which makes a kink."""
    return t


@_in_step.defjvp
def _in_step_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    speed, parting = tangents[0], abs(tangents[1]).max()
    together = parting <= jnp.finfo(speed.dtype).eps ** 0.4 * (abs(speed) + 1e-3 * primals[2])
    return primals[0], nan_unless(together, speed)
