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
from pathep._numerics.derivatives import (
    apply_jacobian,
    as_function_of_leaves,
    jacobian,
    leaves_at,
    perturbed_indices,
    ravel_leaves,
)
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
    label = lambda t: jnp.where(signs(t), weights.astype(np.uint32), np.uint32(0)).sum(
        dtype=np.uint32
    )
    scanned = cycle * (_ORIGIN + np.linspace(0, 1, _N_SCANNED)).astype(cycle.dtype)
    labels, gap = jax.vmap(label)(scanned), clearance(cycle, cycle.dtype)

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


@jax.custom_jvp
def moving(protocol: PyTree, switches: Array, gap: Array) -> Array:
    """Return the switches, with the derivatives that keep their switching functions at zero.

    A derivative is NaN if it parts two jumps that coincide, since the result has a kink there.
    """
    return switches


@functools.partial(moving.defjvp, symbolic_zeros=True)
def _moving_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    switches, varied = moving(*primals), perturbed_indices(tangents[0])
    if not varied:
        return switches, jnp.zeros_like(switches)
    along = [*map(jnp.asarray, leaves_at(tangents[0], varied))]
    speeds = _speeds(primals[0], switches, primals[2], varied)
    return switches, apply_jacobian(switches, speeds, along)


@functools.partial(jax.jit, static_argnums=3)
def _speeds(protocol: PyTree, switches: Array, gap: Array, varied: tuple[int, ...]) -> Array:
    """Return the derivative of each switch in each entry of the `varied` leaves."""
    leaves = leaves_at(protocol, varied)
    sizes = abs(lax.stop_gradient(ravel_leaves(leaves))).astype(gap.dtype)
    sizes = jnp.where(sizes == 0, 1, sizes)

    def together(speeds: Array) -> Array:
        """Add up the speeds in equal leaves, since each function holds its own copy of those."""
        parts = jnp.split(speeds, np.cumsum([a.size for a in leaves])[:-1], axis=1)
        pairs = [*zip(leaves, parts, strict=True)]
        alike = lambda a: [jnp.where((a == b).all(), v, 0) for b, v in pairs if a.shape == b.shape]
        return jnp.hstack([sum(alike(a)) for a in leaves])

    def one(t: Array) -> Array:
        before, n_jumps = _functions(protocol, t - gap)
        after, rates = jax.jvp(lambda t: _functions(protocol, t)[0], (t + gap,), (1 + 0 * t,))
        at_switch = as_function_of_leaves(lambda a: _functions(a, t + gap)[0], protocol, varied)
        switches = (before > 0) != (after > 0)
        speeds = -jacobian(at_switch, leaves)[1] / jnp.where(switches, rates, 1)[:, None]
        # A function that comes later may itself have jumped, but the first is continuous.
        first, shared = switches.argmax(), together(lax.stop_gradient(speeds))
        crosses = switches & (abs(after - before) < 8 * gap * abs(rates))
        crosses &= np.arange(len(rates)) < n_jumps
        parting = jnp.where(crosses[:, None], abs(shared - shared[first][None]), 0).max(axis=0)
        in_step = parting <= jnp.finfo(t.dtype).eps ** 0.4 * abs(shared[first]) + 64 * gap / sizes
        return nan_unless(in_step, jnp.where(switches[first], speeds[first], 0))

    return jax.vmap(one)(switches)
