"""What all jump models share: the action of a hold that ends in a jump."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import default_int, describe, first_index, is_traced
from pathep._numerics.adaptive import integral
from pathep._numerics.arrays import replaced
from pathep.models.base import Law, Step, excess, minus_log, scan_protocol
from pathep.paths import NO_JUMP, JumpPath, backwards, durations

NO_CHANNEL = -2
"""The channel of a jump that the model cannot make. −3 − c stands for the missing reverse of c."""


class JumpLaw(Law):
    """A state of whole numbers that waits, then jumps through one of several channels.

    A hold of length τ that ends in channel c costs ∫ λ dt − ln w_c, with λ = Σ w the escape rate.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    time_dependent: bool = eqx.field(static=True)
    longest_panel: Array | None = eqx.field(default=None, kw_only=True)
    """For integrals of rates that follow a protocol."""
    window: tuple[Array, Array] | None = eqx.field(default=None, kw_only=True)
    """The first and last times at which that protocol is read."""

    @abc.abstractmethod
    def rates(self, x: Array, t: Array) -> Array:
        """The rate of each channel: all NaN if one is invalid."""

    @abc.abstractmethod
    def after(self, x: Array, channel: Array) -> Array:
        """The state after a jump."""

    @abc.abstractmethod
    def opposite(self, x: Array, channel: Array) -> Array:
        """The channel that undoes this jump from x, or a negative number if there is none."""

    @abc.abstractmethod
    def channels_of(self, path: JumpPath) -> Array:
        """The channel of each jump in a batch of paths."""

    @abc.abstractmethod
    def check_at(self, x: Array, t: Array) -> None:
        """Raise an error that names the invalid rate, if there is one here."""

    @property
    def state_dtype(self) -> Any:
        return default_int()

    def is_state(self, x: Any) -> Any:
        """Whether each entry of x is one that a state can have. Takes NumPy and JAX arrays."""
        return x == x.astype(default_int())

    def check_states(self, name: str, x: np.ndarray) -> None:
        bad = ~self.is_state(x)
        if bad.any():
            raise ValueError(f"{name} must hold {self.states}; got {x[bad][0]}.")

    @property
    def states(self) -> str:
        return "whole numbers"

    def jump_cost(self, x: Array, channel: Array, t: Array) -> Array:
        """−ln w: nothing if the hold ends in no jump, and +inf if there is no such channel."""
        rate = self.rates(x, t)[jnp.maximum(channel, 0)]
        return minus_log(jnp.where(channel >= 0, rate, (channel == NO_JUMP).astype(rate.dtype)))

    def waiting_cost(self, x: Array, t: Array, dt: Array) -> Array:
        """∫ λ dt, or −ln of the probability of not jumping."""
        if not self.time_dependent:
            return self.rates(x, t).sum() * dt
        assert self.longest_panel is not None
        return integral(jax.tree_util.Partial(escape_rate, self, x), t, dt, self.longest_panel)

    def action(self, step: Step, scheme: str) -> Array:
        waiting = self.waiting_cost(step.x, step.t, step.dt)
        return waiting + self.jump_cost(step.x, step.channel, step.t + step.dt)

    def log_ratio(self, step: Step) -> Array:
        """The reversed path waits in the same states at the same rates, so only jumps count."""
        t, back = step.t + step.dt, self._reversed_channel(step.x, step.channel)
        return excess(self.jump_cost(step.x_next, back, t), self.jump_cost(step.x, step.channel, t))

    def _reversed_channel(self, x: Array, channel: Array) -> Array:
        opposite = self.opposite(x, jnp.maximum(channel, 0))
        forward = (channel >= 0) & (opposite >= 0)
        unpaired = jnp.where((channel == NO_JUMP) | (channel == NO_CHANNEL), channel, -3 - channel)
        return jnp.where(forward, opposite.astype(channel.dtype), unpaired)

    def over_times(self, t: Any) -> Self:
        if not self.time_dependent:
            return self
        start, end, longest = scan_protocol(self, t)
        return replaced(self, longest_panel=longest, window=(start, end))

    def prepare(self, path: Any) -> JumpPath:
        if not isinstance(path, JumpPath):
            raise TypeError(
                f"path must be a pp.JumpPath for this model, with the time of every jump (simulate "
                f"with dt=None); got {describe(path)}."
            )
        if not is_traced(path.x):
            self.check_states("path.x", np.asarray(path.x))
        return replaced(path, channel=self.channels_of(path))

    def steps(self, path: JumpPath) -> tuple[Step, None]:
        assert path.channel is not None
        x = path.x.astype(self.state_dtype)
        x_next = jnp.concatenate([x[1:], x[-1:]])
        channel = jnp.append(path.channel, jnp.array(NO_JUMP, path.channel.dtype))
        made = jax.vmap(self.after)(x, jnp.maximum(channel, 0))
        expected = jnp.where((channel == NO_JUMP)[:, None], x, made)
        possible = (channel < NO_JUMP) | (expected == x_next).all(axis=1)
        sound = possible & self.is_state(path.x).all(axis=1)
        dt = jnp.where(sound, durations(path).astype(self.dtype), jnp.nan)
        return Step(x, x_next, x_next - x, path.t[:-1].astype(self.dtype), dt, channel), None

    def reverse(self, path: JumpPath) -> JumpPath:
        assert path.channel is not None
        before = path.x[..., :-1, :].reshape(-1, *self.shape).astype(self.state_dtype)
        back = jax.vmap(self._reversed_channel)(before, path.channel.ravel())
        return replaced(backwards(path), channel=back.reshape(path.channel.shape)[..., ::-1])

    def diagnose(self, step: Step) -> None:
        if np.isnan(step.dt):
            raise ValueError(
                f"path.channel does not match the states: channel {int(step.channel)} does not "
                f"lead from {np.asarray(step.x)} to {np.asarray(step.x_next)}."
            )
        times = step.t + step.dt * jnp.linspace(0, 1, 1025, dtype=self.dtype)
        invalid = np.isnan(jax.vmap(lambda t: escape_rate(self, step.x, t))(times))
        if invalid.any():
            self.check_at(step.x, times[first_index(invalid)])


def escape_rate(law: JumpLaw, x: Array, t: Array) -> Array:
    return law.rates(x, t).sum()
