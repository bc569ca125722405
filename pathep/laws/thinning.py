"""Jumps under a protocol, drawn by thinning.

Attempts come at a rate B that is above the escape rate λ(t), and each is accepted with the
probability λ(t)/B. That is exact (Lewis and Shedler, Naval Res. Logist. Q. 26, 403, 1979). B need
only hold up to a horizon, at which it is found again (Ogata, IEEE Trans. Inf. Theory 27, 23, 1981).
It comes from interval arithmetic, so no pulse is too narrow for it.

A rejected attempt is a move that is not active. So observers see whole holds, from jump to jump.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.intervals import Range, enclose
from pathep._jax.pytrees import tree_where
from pathep._numerics.summation import KahanSum
from pathep.laws import noise
from pathep.laws.base import Law
from pathep.laws.generators.jumps import Jumps
from pathep.laws.gillespie import Gillespie, GillespieState, Hold
from pathep.laws.stepper import LAST_EVENT, Interval, Move, choose
from pathep.paths import NO_JUMP
from pathep.steps import Step, time_rounding

_ATTEMPTS_PER_HORIZON = 4
_MAX_HORIZON_CHANGE = 4


def times_ahead(now: Array, horizon: Array) -> Range:
    """Return the times up to a horizon, with a margin for the rounding of those within it."""
    end = now + jnp.maximum(horizon, shortest_horizon(now))
    return Range(now - time_rounding(now), end + time_rounding(end))


def next_horizon(horizon: Array, wanted: Array, now: Array) -> Array:
    """Move the horizon towards the one that is wanted, which is 0 or NaN if there is no bound."""
    moved = jnp.fmax(wanted, horizon / _MAX_HORIZON_CHANGE)
    moved = jnp.minimum(moved, horizon * _MAX_HORIZON_CHANGE)
    least = jnp.where(wanted > 0, shortest_horizon(now), 0)
    return jnp.clip(moved, least, jnp.finfo(now.dtype).max / 64)


def has_no_bound(horizon: Array, now: Array) -> Array:
    """Return whether the horizon has gone on shrinking, long after it has become the shortest."""
    return horizon < shortest_horizon(now) * 2.0**-40


def wait_after(waited: Array, gap: Array) -> Array:
    """Return the wait until the next attempt. It grows even if the gap is lost in rounding."""
    return waited + jnp.maximum(gap, jnp.finfo(waited.dtype).eps * waited)


def shortest_horizon(now: Array) -> Array:
    """Return the horizon that only just moves the clock."""
    return time_rounding(now) + jnp.finfo(now.dtype).tiny ** 0.5


def exceeds(rate: Array, bound: Array | int) -> Array:
    """Return whether a bound has failed by more than rounding."""
    return rate > bound * (1 + jnp.finfo(rate.dtype).eps ** 0.5)


def move(law: Law, step: Step, active: Array, hold: Hold) -> Move:
    """Return the move of an attempt. The action of one that is not active needs no integral."""
    counted = lambda: step._replace(dt=jnp.where(active, step.dt, 0))
    return Move(step, active, lambda: law.action(counted(), "ito") - jnp.log(hold.stretch))


BOUND_FAILED = (
    "failed: a rate has no bound, or was above the one that had been found for it, so their jumps "
    "would not be exact. Write the protocol so that no part of it is NaN, infinite or an integer "
    "that overflows, except in a branch that jnp.where leaves out by comparing t."
)


def _bounds(jumps: Jumps, x: Array, times: Range) -> Range | None:
    return enclose(type(jumps).raw_rates, jumps, x, times)


def can_be_thinned(jumps: Jumps) -> bool:
    """Return whether interval arithmetic has a rule for everything that the protocol does."""
    t = cast(Array, np.zeros((), jumps.dtype))
    return jax.eval_shape(_bounds, jumps, jumps.state_like()[0], Range(t, t)) is not None


class _Search(NamedTuple):
    """How far the search for the next jump has come."""

    waited: Array
    """The time from the last jump to the last attempt."""
    attempts: Array
    """The number of attempts since the last jump."""
    horizon: Array
    """It is 0 once a bound has failed."""


class Thinning(Gillespie):
    """The stepper that makes one attempt per step. The `tables` of its state are a `_Search`.

    It draws no jump ahead, so the `wait` of its state is 0, or NaN if the path has failed.
    """

    def init(self, path: Array, x: Array, mode: Array | None) -> GillespieState:
        generator = self.generator
        state, t = x.astype(generator.state_dtype), jnp.zeros((), generator.dtype)
        valid = generator.is_state(x).all() & (self.clock.end > 0)
        valid &= ~jnp.isnan(generator.escape_rate(state, t))
        zero, wait = jnp.zeros((), np.uint32), jnp.where(valid, t, jnp.nan)
        search = _Search(t, zero, t + 1)
        return GillespieState(state, KahanSum.of(t), zero, wait, zero, jnp.array(False), search)

    def step(
        self, state: GillespieState, path: Array, interval: Interval
    ) -> tuple[GillespieState, Move]:
        generator, x, (waited, attempts, horizon) = self.generator, state.x, state.tables
        now = state.t.value + waited
        bounds = _bounds(generator, x, times_ahead(now, horizon))
        assert bounds is not None
        mean_gap = 1 / jnp.abs(jnp.maximum(bounds.high, 0).sum())  # The sum may be −0.
        reach = jnp.maximum(jnp.where(mean_gap > 0, horizon, 0), shortest_horizon(now))

        words = self.streams.event_words(path, state.jumps, attempts)
        gap = noise.exponential(words[0], generator.dtype) * mean_gap
        is_attempt = (gap < reach) & (mean_gap > 0)
        wait = state.wait + wait_after(waited, jnp.where(is_attempt, gap, reach))
        hold = Hold.of(self.clock, state.t, state.jumps, wait, interval)
        rates = lax.stop_gradient(generator.rates(x, hold.start + hold.dt))
        acceptance, uniform = rates.sum() * mean_gap, noise.uniform(words[1], generator.dtype)
        due, fires = hold.fires, hold.fires & is_attempt & (uniform <= acceptance)

        jump = generator.jump(x, choose(rates, uniform / acceptance))
        x_next, channel = tree_where(fires, jump, (x, NO_JUMP))
        step = Step(x, x_next, x_next - x, hold.start, hold.dt, channel, t_next=hold.end)

        horizon = next_horizon(horizon, _ATTEMPTS_PER_HORIZON * mean_gap, now)
        unbounded = (is_attempt & exceeds(acceptance, 1)) | has_no_bound(horizon, now)
        failed = due & (jnp.isnan(rates.sum()) | unbounded | (state.jumps == LAST_EVENT))
        waited, attempts = tree_where(fires, (0, 0), (wait, attempts + 1))
        search = _Search(waited, attempts, jnp.where(unbounded, 0, horizon))
        t, jumps = tree_where(fires, (hold.t, hold.jumps), (state.t, state.jumps))
        wait, search = jnp.where(failed, jnp.nan, state.wait), tree_where(due, search, state.tables)
        after = GillespieState(x_next, t, jumps, wait, state.chosen, ~due, search)
        return after, move(self.law, step, ~state.paused & (fires | ~due), hold)

    def explain_failure(self, state: GillespieState, mark: Array) -> str:
        if self.generator.is_state(state.x).all():
            self.generator.check_at(state.x, state.t.value + state.tables.waited)
        return BOUND_FAILED if state.tables.horizon == 0 else super().explain_failure(state, mark)
