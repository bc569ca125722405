"""The law of a Markov jump process: its action, its time reversal and its stepper.

A path holds a state for a random time, and then jumps through a channel c at the rate w_c. Its
log-ratio is the sum of ln(w_c/w_reverse) over its jumps (Lebowitz and Spohn, J. Stat. Phys. 95,
333, 1999).
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import describe
from pathep._jax.pytrees import replace
from pathep._jax.tracers import is_traced
from pathep._numerics.adaptive import integral
from pathep._types import Key
from pathep.laws import noise
from pathep.laws.base import BothWays, Law, minus_log
from pathep.laws.clock import Continuum, Schedule
from pathep.laws.generators.chain import Chain
from pathep.laws.generators.jumps import NO_CHANNEL, Jumps
from pathep.laws.gillespie import Gillespie
from pathep.laws.sampled import SampledLaw
from pathep.laws.stepper import (
    Dynamics,
    Stepper,
    refuse_method,
)
from pathep.laws.thinning import Thinning, can_be_thinned
from pathep.paths import NO_JUMP, JumpPath, Path, backwards, durations, with_all_states
from pathep.steps import Step


class JumpLaw(Dynamics):
    """The law in which a hold that ends in channel c has the action ∫ λ dt − ln w_c.

    λ = Σ_c w_c is the escape rate.
    """

    generator: Jumps

    def action(self, step: Step, scheme: str) -> Array:
        if (weights := step.transition_weights) is not None and weights.waiting is not None:
            return weights.waiting + minus_log(weights.forward)
        assert step.channel is not None
        rate = self._jump_rate(step.x, step.channel, step.x_next, step.t + step.dt)
        return self._waiting_action(step.x, step.t, step.dt) + minus_log(rate)

    def both_ways(self, step: Step) -> BothWays:
        """Return the jump terms alone, since the reversed path has the same ∫ λ dt."""
        if (weights := step.transition_weights) is not None:
            return _both_actions(weights.forward, weights.backward)
        assert step.channel is not None
        t, back = step.t + step.dt, self._reversed_channel(step.x, step.channel)
        forward = self._jump_rate(step.x, step.channel, step.x_next, t)
        return _both_actions(forward, self._jump_rate(step.x_next, back, step.x, t))

    def _jump_rate(self, x: Array, channel: Array, x_next: Array, t: Array) -> Array:
        """Return w. It is 1 if there is no jump, and 0 if there is no such channel."""
        rate = self.generator.rate(x, self.generator.number(jnp.maximum(channel, 0), x_next), t)
        return jnp.where(channel >= 0, rate, (channel == NO_JUMP).astype(rate.dtype))

    def _waiting_action(self, x: Array, t: Array, dt: Array) -> Array:
        """Return ∫ λ dt, which is −ln of the probability of not jumping."""
        jumps = self.generator
        if not jumps.time_dependent:
            return jumps.escape_rate(x, t) * dt
        assert jumps.longest_panel is not None
        return integral(jax.tree_util.Partial(_escape_rate, jumps, x), t, dt, jumps.longest_panel)

    def _reversed_channel(self, x: Array, channel: Array) -> Array:
        """Return the channel of the reversed jump. See `NO_CHANNEL` for negative values."""
        opposite = self.generator.opposite(x, jnp.maximum(channel, 0))
        paired = (channel >= 0) & (opposite >= 0)
        unpaired = jnp.where((channel == NO_JUMP) | (channel == NO_CHANNEL), channel, -3 - channel)
        return jnp.where(paired, opposite.astype(channel.dtype), unpaired)

    @property
    def resolves(self) -> dict[str, tuple[int, ...]]:
        return {"channel": self.generator.share_shape}

    def shares(self, step: Step, resolve: str) -> tuple[BothWays, Array]:
        return self.both_ways(step), self.generator.share_of(step)

    def prepare(self, path: Path | JumpPath) -> tuple[Law, Path | JumpPath]:
        jumps = self.generator
        if jumps.time_dependent:
            jumps = jumps.over_times(path.t)
        if isinstance(path, Path) and isinstance(jumps, Chain):
            return SampledLaw(jumps).prepare(path)
        if not isinstance(path, JumpPath):
            raise TypeError(
                f"path must be a pp.JumpPath for this model, with the time of every jump (simulate "
                f"with dt=None); got {describe(path)}."
            )
        path, states = self._as_scored(path)
        if not is_traced(states):
            jumps.check_states("path.x", np.asarray(states))
        channel, n = jumps.channels_of(path), jumps.share_shape[0]
        if not is_traced(channel) and (np.asarray(channel) >= n).any():
            raise ValueError(
                f"path.channel must be below the number of channels, {n}; got {channel.max()}."
            )
        return replace(self, generator=jumps), replace(path, channel=channel)

    def _as_scored(self, path: JumpPath) -> tuple[JumpPath, Array]:
        """Return the paths in the form that `steps` takes, and the states that they store."""
        path = with_all_states(path)
        return path, path.x

    def steps(self, path: JumpPath) -> tuple[Step, None]:
        assert path.channel is not None
        jumps, x = self.generator, path.x.astype(self.generator.state_dtype)
        x_next = jnp.concatenate([x[1:], x[-1:]])
        channel = jnp.append(path.channel, jnp.array(NO_JUMP, path.channel.dtype))
        after_jump = jax.vmap(jumps.jump)(
            x, jax.vmap(jumps.number)(jnp.maximum(channel, 0), x_next)
        )[0]
        expected = jnp.where((channel == NO_JUMP)[:, None], x, after_jump)
        possible = (channel < NO_JUMP) | (expected == x_next).all(axis=1)
        valid = possible & (channel < jumps.share_shape[0]) & jumps.is_state(path.x).all(axis=1)
        dt = jnp.where(valid, durations(path).astype(jumps.dtype), jnp.nan)
        return Step(x, x_next, x_next - x, path.t[:-1].astype(jumps.dtype), dt, channel), None

    def reverse(self, path: JumpPath) -> JumpPath:
        assert path.channel is not None
        before = path.x[..., :-1, :].reshape(-1, *self.generator.shape)
        before = before.astype(self.generator.state_dtype)
        back = jax.vmap(self._reversed_channel)(before, path.channel.ravel())
        return backwards(replace(path, channel=back.reshape(path.channel.shape)))

    def stepper(self, key: Key, schedule: Schedule, method: str | None) -> Stepper:
        refuse_method(method)
        clock = Continuum.of(schedule, self.generator.dtype)
        jumps = self.generator.over_times(clock.edges * np.array([0, 1], clock.edges.dtype))
        return replace(self, generator=jumps).stepper_on(clock, key)

    def stepper_on(self, clock: Continuum, key: Key) -> Stepper:
        """Return the stepper of a law whose protocol has been scanned over the clock's times."""
        thins = self.generator.time_dependent and can_be_thinned(self.generator)
        return (Thinning if thins else Gillespie)(self, clock, noise.streams(key, (1,)))


def _both_actions(forward: Array, backward: Array) -> BothWays:
    """Return −ln w of a jump and of its reverse. Float64 has the range to take one logarithm."""
    if forward.dtype != np.float64:
        return BothWays(minus_log(forward), minus_log(backward))
    impossible = forward == 0
    ratio = backward / jnp.where(impossible, 1, forward)
    return BothWays(jnp.where(impossible, jnp.inf, 0 * forward), minus_log(ratio))


def _escape_rate(jumps: Jumps, x: Array, t: Array) -> Array:
    return jumps.escape_rate(x, t)
