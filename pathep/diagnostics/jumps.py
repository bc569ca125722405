"""What can be wrong with a jump model: an invalid rate, a one-way jump, or runaway growth."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import first_index
from pathep.diagnostics.base import Diagnostics
from pathep.steps import Step

_FEWEST_JUMPS = 2**16
"""Until a path has made this many, its counts may be too small for a forecast."""
_HALF_THE_STREAM = 2.0**31
_LEAPS = 1000
_SPEED_UP = 16


class Channels(Protocol):
    """What is looked at, of a generator of jumps."""

    @property
    def time_dependent(self) -> bool: ...
    def rates(self, x: Array, t: Array) -> Array: ...
    def check_at(self, x: Array, t: Array) -> None: ...
    def one_way(self) -> str: ...


class JumpDiagnostics(Diagnostics):
    def __init__(self, channels: Channels):
        self.channels = channels

    def pace(self) -> Callable[..., Array] | None:
        rates = lambda x, mode, t: self.channels.rates(x, t)
        return rates if self.channels.time_dependent else None

    def explain(self, step: Step) -> None:
        if np.isnan(step.dt):
            raise ValueError(
                f"path.channel does not match the states: channel {int(step.channel)} does not "
                f"lead from {np.asarray(step.x)} to {np.asarray(step.x_next)}."
            )
        n = 1025 if self.channels.time_dependent else 1
        times = step.t + step.dt * jnp.linspace(0, 1, n, dtype=step.dt.dtype)
        for x, t in ((step.x, times), (step.x_next, times[-1:])):
            invalid = np.isnan(jax.vmap(self.channels.rates, (None, 0))(x, t)).any(axis=1)
            if invalid.any():
                self.channels.check_at(x, t[first_index(invalid)])

    def why_infinite(self) -> str:
        return self.channels.one_way() or super().why_infinite()


class _Forecast(NamedTuple):
    x: Array
    t: Array
    pace: Array
    """Jumps per unit time."""
    jumps: Array
    leap: Array
    """The largest relative change of a count that the next leap may make."""
    tries: Array


def runs_away(
    rates: Callable[[Array, Array], Array],
    velocity: Callable[[Array], Array],
    x: Array,
    t: Array,
    jumps: Array,
    end: Array,
) -> Array:
    """Whether a path grows so fast that it cannot reach `end` within 2³² jumps.

    A path that is above its mean pace is followed ahead along its rate equations,
    ẋ = `velocity(rates(x, t))`, in leaps of a tenth of a count. That tells growth without bound
    from growth that will level off or crash.
    """
    w = lambda y, t: rates(jnp.round(y).astype(x.dtype), t)
    y, jumps = x.astype(t.dtype), jumps.astype(t.dtype)
    pace = w(y, t).sum()
    gaining = (jumps >= _FEWEST_JUMPS) & (pace * t > 1.5 * jumps)

    def is_lost(f: _Forecast) -> Array:
        return (f.jumps > _HALF_THE_STREAM) & (f.pace * (end - f.t) > _HALF_THE_STREAM)

    def leap(f: _Forecast) -> _Forecast:
        v = velocity(w(f.x, f.t))
        # A leap must not pass over the time in which a protocol could turn the growth round.
        h = f.leap * jnp.minimum((jnp.maximum(jnp.abs(f.x), 10) / jnp.abs(v)).min(), f.t)
        h = jnp.minimum(h, end - f.t)
        y = f.x + h * v
        pace, tries = w(y, f.t + h).sum(), f.tries + 1
        made = _Forecast(y, f.t + h, pace, f.jumps + h * jnp.fmin(pace, f.pace), f.leap, tries)
        shorter = f._replace(leap=f.leap / 2, tries=tries)
        return jax.tree.map(functools.partial(jnp.where, jnp.isnan(pace)), shorter, made)

    going = lambda f: gaining & (f.t < end) & (f.tries < _LEAPS) & ~is_lost(f)
    first = _Forecast(y, t, pace, jumps, jnp.full_like(t, 0.1), jnp.zeros((), np.int32))
    last = lax.while_loop(going, leap, first)
    return is_lost(last) & (last.pace > _SPEED_UP * pace)
