"""Forward-mode derivatives at the speed of the engine's fast loop.

The step is differentiated first, and the backend runs that on walkers that carry their tangents.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._numerics.derivatives import jvp_of_perturbed
from pathep._types import PyTree
from pathep.engine import loop
from pathep.engine.backend import Backend, Limits
from pathep.engine.loop import Simulation, Walker
from pathep.engine.transformed import Draw, transformed, wrapped
from pathep.laws.stepper import Interval


def advance(
    backend: Backend,
    simulation: Simulation,
    walkers: Walker,
    interval: Interval,
    n_steps: int | None,
    tiled: bool = False,
) -> Walker:
    """Do what `Backend.advance` does, with one forward derivative."""
    if simulation.in_lockstep:
        whole = functools.partial(backend.advance, n_steps=n_steps, tiled=tiled)
        return _with_jvp(whole, simulation, walkers, interval)
    outer = _ByParts(backend.width, inner=backend)
    return outer.advance(simulation, walkers, interval, tiled=tiled)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _ByParts(Backend):
    """Only the loops over events have a rule. Autodiff goes through the rare work between them."""

    inner: Backend

    def advance_partly(
        self, simulation: Simulation, walkers: Walker, interval: Interval, limits: Limits
    ) -> Walker:
        return _with_jvp(self.inner.advance_partly, simulation, walkers, interval, limits)

    def advance_in_tiles(
        self, simulation: Simulation, walkers: Walker, interval: Interval, limits: Limits
    ) -> Walker:
        return _with_jvp(self.inner.advance_in_tiles, simulation, walkers, interval, limits)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_jvp(
    run: Callable[..., Walker], simulation: Simulation, walkers: Walker, *rest: PyTree
) -> Walker:
    return run(simulation, walkers, *rest)


@functools.partial(_with_jvp.defjvp, symbolic_zeros=True)
def _jvp(run: Callable[..., Walker], primals: PyTree, tangents: PyTree) -> tuple[Walker, Walker]:
    """A walker's `total` becomes a pair: its own total, and the tangents of the whole walker."""
    (simulation, walkers, *rest), (direction, walker_tangents, *_) = primals, tangents
    join = lambda walker, tangents: walker._replace(total=(walker.total, tangents))

    def split(both: Walker) -> tuple[Walker, Walker]:
        walker = both._replace(total=both.total[0])
        return walker, _with_float0(walker, both.total[1])

    def step_with_tangents(draw: Draw, both: Walker) -> Walker:
        step = lambda args: loop.observe(args[0], args[1], *draw(args[0].stepper, args[1].state))
        walker, tangent = split(both)
        at, along = (simulation, walker), (direction, tangent)
        walker, tangent = jvp_of_perturbed(step, at, along, forward=False)
        return join(walker, _without_float0(tangent))

    as_array = lambda a: a if isinstance(a, jax.Array) else jnp.zeros(a.shape, a.dtype)
    both = join(walkers, [as_array(a) for a in _without_float0(walker_tangents)])
    return split(run(transformed(simulation, step_with_tangents), wrapped(both), *rest).state)


def _without_float0(tangent: Walker) -> list[Array]:
    """Drop the empty tangents of integers, which a loop cannot carry."""
    return [a for a in jax.tree.leaves(tangent) if a.dtype != jax.dtypes.float0]


def _with_float0(like: Walker, tangents: list[Array]) -> Walker:
    """Undo `_without_float0`."""
    rest = iter(tangents)
    is_real = lambda a: jnp.issubdtype(a.dtype, jnp.inexact)
    empty = lambda a: np.zeros(a.shape, jax.dtypes.float0)
    return jax.tree.map(lambda a: next(rest) if is_real(a) else empty(a), like)
