"""Steppers that go from jump to jump.

The plainest is the direct method of Gillespie (J. Phys. Chem. 81, 2340, 1977).
"""

import functools
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.pytrees import replace, tree_where
from pathep._numerics.adaptive import time_to_reach
from pathep._numerics.summation import KahanSum
from pathep._types import PyTree
from pathep.laws import noise
from pathep.laws.base import Law
from pathep.laws.clock import Continuum
from pathep.laws.generators.increments import Increments
from pathep.laws.generators.jumps import Jumps
from pathep.laws.generators.tilted import tilted_jumps
from pathep.laws.noise import Streams
from pathep.laws.protocols import MayExplode, Tiltable
from pathep.laws.stepper import (
    LAST_EVENT,
    EventDriven,
    Interval,
    Move,
    State,
    Stepper,
    choose,
)
from pathep.laws.tilting import ChangeOfLaw, Reweighting, Tilt
from pathep.paths import NO_JUMP
from pathep.steps import Step


class Hold(NamedTuple):
    """A wait until the next jump, or until the end of an interval if that comes first."""

    fires: Array
    """Whether the hold ends in a jump."""
    t: KahanSum
    """The time of the last jump, after this hold."""
    jumps: Array
    """The number of jumps, after this hold."""
    start: Array
    """With `dt` and `end`, the part of the hold that lies within the interval."""
    dt: Array
    end: Array
    stretch: Array
    """`Continuum.stretch` at the jump, and 1 without one."""

    @classmethod
    def of(
        cls, clock: Continuum, t: KahanSum, jumps: Array, wait: Array, interval: Interval
    ) -> "Hold":
        """Return the hold of a path whose last jump was at t, and whose next is `wait` later."""
        left, stretch = t.distance_to(interval.until), clock.stretch(interval.since)
        fires = wait < left
        held = jnp.where(fires, wait, left) - jnp.maximum(t.distance_to(interval.since), 0)
        last = t.plus(jnp.where(fires, wait, 0))
        return cls(
            fires,
            last,
            jumps + fires.astype(np.uint32),
            clock.time_of(jnp.maximum(t.value, interval.since)),
            held * stretch,
            clock.time_of(
                jnp.where(fires, jnp.maximum(last.value, interval.since), interval.until)
            ),
            jnp.where(fires, stretch, 1),
        )


class FromJumpToJump(EventDriven):
    """A stepper that takes one step per jump.

    Its state is a named tuple with the fields `t`, the time of the last jump as a `KahanSum`, and
    `paused`, which is true once the path has reached the end of the interval.
    """

    def resume(self, state: State) -> State:
        return state._replace(paused=jnp.zeros_like(state.paused))

    def arrived(self, state: State, interval: Interval) -> Array:
        return state.paused

    def now(self, state: State) -> Array:
        return state.t.value


class GillespieState(NamedTuple):
    """The state of a `Gillespie` stepper, in which the next jump has been drawn already."""

    x: Array
    t: KahanSum
    """The time of the last jump."""
    jumps: Array
    """The number of jumps so far."""
    wait: Array
    """The time from the last jump to the next: inf if there is none, NaN if the path has failed."""
    chosen: Array
    """The index of the next jump."""
    paused: Array
    tables: PyTree = None
    """What a subclass carries from step to step, such as a tree of rates."""


class Gillespie(FromJumpToJump, MayExplode, Tiltable):
    """Gillespie's direct method. Rates that depend on time are integrated over the wait.

    That is slow, and is used only for a protocol that `thinning` cannot bound.
    """

    law: Law
    clock: Continuum
    streams: Streams

    @property
    def generator(self) -> Jumps:
        return cast(Jumps, self.law.generator)

    def init(self, path: Array, x: Array, mode: Array | None) -> GillespieState:
        generator = self.generator
        state, t = x.astype(generator.state_dtype), jnp.zeros((), generator.dtype)
        jumps = jnp.zeros((), np.uint32)
        wait, chosen = self._next_jump(path, state, t, jumps, True)
        wait = jnp.where(generator.is_state(x).all() & (self.clock.end > 0), wait, jnp.nan)
        return GillespieState(state, KahanSum.of(t), jumps, wait, chosen, jnp.array(False))

    def position(self, state: GillespieState) -> tuple[Array, None]:
        return state.x, None

    def _next_jump(
        self, path: Array, x: Array, t: Array, jumps: Array, needed: Array | bool
    ) -> tuple[Array, Array]:
        """Draw the wait and the index of the next jump.

        The wait ends when ∫ λ dt reaches a unit exponential random number. That integral is skipped
        unless the result is `needed`.
        """
        generator: Jumps = lax.stop_gradient(self.generator)
        words = self.streams.event_words(path, jumps)
        hazard = noise.exponential(words[0], generator.dtype)
        if generator.time_dependent:
            assert generator.longest_panel is not None
            escape = functools.partial(generator.escape_rate, x)
            span = jnp.where(needed, self.clock.end - t, 0)
            wait = time_to_reach(escape, hazard, t, span, generator.longest_panel)
            # A jump may land on a step of the protocol. Move it to the side where λ > 0.
            nudge = 64 * jnp.finfo(generator.dtype).eps * (t + wait)
            early, late = (escape(t + wait + s * nudge) > 0 for s in (-1, 1))
            wait += jnp.where(
                escape(t + wait) == 0, jnp.where(late, nudge, jnp.where(early, -nudge, 0)), 0
            )
            wait = jnp.where(jnp.isinf(nudge), jnp.inf, wait)
            rates = generator.rates(x, t + wait)
        else:
            rates = generator.rates(x, t)
            wait = hazard / jnp.abs(rates.sum())  # The sum may be −0.
        chosen = choose(rates, noise.uniform(words[1], generator.dtype))
        return jnp.where(jumps < LAST_EVENT, wait, jnp.nan), chosen

    def step(
        self, state: GillespieState, path: Array, interval: Interval
    ) -> tuple[GillespieState, Move]:
        hold = Hold.of(self.clock, state.t, state.jumps, state.wait, interval)
        x, (fires, t, jumps, start, dt, end, stretch) = state.x, hold
        x_next, channel = tree_where(fires, self.generator.jump(x, state.chosen), (x, NO_JUMP))
        wait, chosen = self._next_jump(path, x_next, t.value, jumps, fires)
        if self.generator.time_dependent:
            wait, chosen = tree_where(fires, (wait, chosen), (state.wait, state.chosen))
        wait = jnp.where(jnp.isnan(state.wait), jnp.nan, wait)

        step = Step(x, x_next, x_next - x, start, dt, channel, t_next=end)
        weight = lambda: self.law.action(step, "ito") - jnp.log(stretch)
        after = GillespieState(x_next, t, jumps, wait, chosen, ~fires)
        return after, Move(step, ~state.paused, weight)

    def tilted(self, tilt: Tilt) -> tuple[Stepper, Reweighting | None]:
        if (jumps := tilted_jumps(cast(Increments, self.generator), tilt)) is None:
            return self, None
        return replace(self, law=replace(self.law, generator=jumps)), ChangeOfLaw(self.law)

    def check_explosion(self, state: GillespieState) -> GillespieState:
        generator: Jumps = lax.stop_gradient(self.generator)
        exploded = generator.explodes(state.x, state.t.value, state.jumps, self.clock.end)
        return state._replace(wait=jnp.where(exploded, jnp.nan, state.wait))

    def is_valid(self, state: GillespieState, mark: Array) -> Array:
        return ~jnp.isnan(state.wait)

    def explain_failure(self, state: GillespieState, mark: Array) -> str:
        generator, t = self.generator, state.t.value
        generator.diagnostics.explain(generator.at_rest(state.x, None, t, self.clock.end - t))
        return (
            f"failed: x0 must give {generator.states}. If it does, they would not reach the end "
            "within 2³² jumps, which is the most that a path can make. Either they blew up, as in "
            "exponential growth, or the run is too long. Bound the rates, or shorten duration."
        )
