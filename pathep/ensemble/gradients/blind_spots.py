"""Two things that no path's derivative shows: jumps of rate zero, and a step at a ring's seam.

The paths that are differentiated keep watch for both, so that a derivative is spoiled only if they
meet one.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from pathep._checks import is_traced
from pathep._numerics.derivatives import Leaves, each_way, joined
from pathep._numerics.discontinuity import NEGLIGIBLE
from pathep._tracing.ancestry import ancestry
from pathep.ensemble.engine.kernel import Simulation
from pathep.ensemble.engine.observers import Observer, Totals
from pathep.laws.stepper import State, Stepper
from pathep.steps import Step

_TIMES_IN_A_STEP = 8
_FEWEST_PROBES, _MOST_PROBES = 32, 256


class Watch(Observer):
    """The totals of another observer, ∫ w dt over the rates that are zero, and the seams crossed.

    That integral is zero. Its derivative is not, if a parameter would open such a channel.
    """

    observer: Observer
    rates: bool = eqx.field(static=True)
    seams: bool = eqx.field(static=True)

    def increment(self, stepper: Stepper, state: State | None, step: Step) -> Totals:
        generator, closed, crossed = stepper.law.generator, None, None
        if self.rates:
            t, dt = lax.stop_gradient((step.t, step.dt))
            n = _TIMES_IN_A_STEP if generator.time_dependent else 1
            times = t + dt * ((np.arange(n) + 0.5**0.5) / n).astype(dt.dtype)
            rates = jax.vmap(lambda t: generator.odds(step, t))(times)
            closed = jnp.where(rates == 0, rates, 0).sum() * dt
        if self.seams:
            turn = lambda x: jnp.floor(lax.stop_gradient(x * generator.inverse_period))
            crossed = jnp.abs(turn(step.x_next) - turn(step.x))
        return self.observer.increment(stepper, state, step), closed, crossed

    def level(self, stepper: Stepper, x: Array, mode: Array | None, t: Array) -> Totals:
        return self.observer.level(stepper, x, mode, t), *self.zero(stepper)[1:]

    def zero(self, stepper: Stepper) -> Totals:
        generator = stepper.law.generator
        zeros = lambda wanted, shape: jnp.zeros(shape, generator.dtype) if wanted else None
        return (
            self.observer.zero(stepper),
            zeros(self.rates, ()),
            zeros(self.seams, generator.shape),
        )


def jumps_at_a_seam(simulation: Simulation, x: Array, crossed: Array, end: Array) -> Array:
    """Whether a coefficient, or ln P, jumps where a coordinate that was `crossed` closes.

    Each probe takes one of the states `x`, and puts one coordinate just either side of its seam.
    """
    stepper, size = simulation.stepper, simulation.size
    generator: Any = stepper.law.generator
    n = min(max(size, _FEWEST_PROBES), _MOST_PROBES)
    turn, count = jnp.arange(n), crossed.sum()
    picks = jnp.where(count > n, turn * count // n, turn % jnp.maximum(count, 1))
    coordinates = jnp.argsort(~crossed.ravel())[picks]
    periods = 1 / jnp.broadcast_to(generator.inverse_period, generator.shape).ravel()[coordinates]
    offsets = 16 * jnp.finfo(x.dtype).eps * np.array([-1, 1, -32, 32], x.dtype)

    def coefficients(x: Array, t: Array) -> Array:
        def in_mode(mode: Array | None) -> Any:
            here, level = generator.in_mode(mode), simulation.observer.level(stepper, x, mode, t)
            return here.drift(x, t), here.midpoint_drift(x, t), here.diffusion(x, t), level

        modes = jnp.arange(generator.n_modes)
        parts = jax.vmap(in_mode)(modes) if generator.has_modes else in_mode(None)
        real = jax.tree.map(jnp.real, (parts, generator.switching_rates(x, t)))
        return ravel_pytree(real)[0]

    def probe(row: tuple[Array, ...]) -> tuple[Array, Array]:
        x, i, period, t = row
        moved = jax.vmap(lambda offset: x.ravel().at[i].set(offset * period).reshape(x.shape))
        points = jnp.concatenate([moved(offsets), x[None]])
        before, after, behind, ahead, own = jax.vmap(coefficients, (0, None))(points, t)
        gap = jnp.abs(after - before)
        return jnp.where(gap > jnp.abs(ahead - behind) / 2, gap, 0), jnp.abs(own)

    times = end * ((np.arange(1, n + 1) * (math.sqrt(5) - 1) / 2) % 1).astype(x.dtype)
    rows = x[np.linspace(0, len(x) - 1, n).astype(int)], coordinates, periods, times
    gaps, sizes = jax.vmap(probe)(rows) if size <= 64 else lax.map(probe, rows)
    return (count > 0) & (gaps > NEGLIGIBLE * jnp.nanmean(sizes, axis=0, keepdims=True)).any()


@jax.jit
def unless_closed(along: Leaves, opens: Array, blots: Leaves) -> Array:
    """Zero, unless the direction moves an entry that `opens` a channel of rate zero: then NaN.

    Transposed, it gives those entries their `blots`.
    """
    pairs = zip(blots, along, strict=True)
    blot = joined([jnp.broadcast_to(a, b.shape).astype(b.dtype) for a, b in pairs])
    spoiled = lambda value: lambda d: jnp.where(opens & (d != 0), value, 0).astype(d.dtype)
    return each_way(spoiled(jnp.nan), spoiled(blot), joined(along)).sum()


def blots(leaves: Leaves) -> Leaves:
    """For each entry, what reverse mode should give it if it has no derivative.

    That is NaN, but for the zeros of an array such as α·A. The way back to α multiplies them by
    zero, which NaN would survive. So we look at how the array was made: an entry that nothing moves
    gets 0. Where NaN might reach a parameter that is innocent, a number stands in that no
    derivative could be, and that zero does remove.
    """
    moves: Leaves = [True] * len(leaves)
    try:
        moves, spreads = _upstream(leaves)
    except (AttributeError, NotImplementedError, TypeError, ValueError):
        spreads = any(np.ndim(a) for a in leaves)
    absurd = lambda a: jnp.where(spreads & (a == 0), jnp.finfo(a.dtype).max ** 0.5, jnp.nan)
    return [jnp.where(m, absurd(a), 0) for a, m in zip(leaves, moves, strict=True)]


def _upstream(leaves: Leaves) -> tuple[Leaves, Any]:
    """Which entries move with a parameter, and whether NaN in the zeros among them would spread."""
    if linear := all(hasattr(a, "tangent") for a in leaves):
        inputs, replay = ancestry([a.tangent for a in leaves], lambda a: a.get_const())
        at = [jnp.zeros(a.shape, a.dtype) for a in inputs]
    else:  # Inside jit, with any derivative still to come, and the making of its arguments hidden.
        source = lambda a: None if is_traced(value := a.get_const()) else value
        inputs, replay = ancestry(leaves, source)
        at = lax.stop_gradient(inputs)
    uneven = lambda a: np.random.default_rng(a.size).uniform(1, 2, a.shape).astype(a.dtype)
    moves = [a != 0 for a in jax.jvp(replay, (at,), ([*map(uneven, at)],))[1]]
    back = jax.vjp(replay, at)[1]
    pairs = list(zip(leaves, moves, strict=True))
    reach = lambda value: back([jnp.where(m & (a == 0), value(a), 0 * uneven(a)) for a, m in pairs])
    (spoiled,), (due,) = reach(lambda a: np.nan * uneven(a)), reach(uneven)
    spread = [
        (jnp.isnan(a) & ((b == 0) | (a.ndim > 0 and not linear))).any()
        for a, b in zip(spoiled, due, strict=True)
    ]
    return moves, jnp.array(spread, bool).any()
