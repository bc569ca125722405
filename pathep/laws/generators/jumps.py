"""The generator of a jump process: states of whole numbers that jump through channels."""

import abc
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import default_int, finite_numbers, whole_numbers
from pathep._jax.pytrees import replace
from pathep._jax.tracers import namespace
from pathep._numerics.protocol import scan_protocol
from pathep._types import AnyArray
from pathep.diagnostics.jumps import JumpDiagnostics
from pathep.laws.clock import warn_if_phases_blur
from pathep.laws.generators.additivity import is_additive
from pathep.laws.generators.base import Generator, OfStep, States, over_jumps
from pathep.observables import ChannelWeights, Increment
from pathep.paths import NO_JUMP, JumpPath
from pathep.steps import Step

NO_CHANNEL = -2
"""The channel of a jump that the model cannot make.

Below it, −3 − c stands for the reverse of a channel c that has none.
"""


class Jumps(Generator):
    """The generator Lg = Σᵢ wᵢ(x, t) [g(x after jump i) − g(x)], over the jumps of a state."""

    longest_panel: Array | None = eqx.field(default=None, kw_only=True)
    """The longest interval that resolves the protocol, if the rates depend on time."""
    window: tuple[Array, Array] | None = eqx.field(default=None, kw_only=True)
    """The first and last times at which that protocol is read."""

    @abc.abstractmethod
    def rates(self, x: Array, t: Array) -> Array:
        """Return wᵢ for each jump i. Under a trace they are all NaN if one is invalid."""

    def raw_rates(self, x: Array, t: Array) -> Array:
        """Return `rates`, without the check if that is cheaper."""
        return self.rates(x, t)

    @abc.abstractmethod
    def jump(self, x: Array, i: Array) -> tuple[Array, Array]:
        """Return the state after jump i, and the channel that a path records for it."""

    def ending_in_jump(self, rest: Step, i: Array) -> Step:
        """Return a step `at_rest`, with jump i at its end."""
        after, channel = self.jump(rest.x, i)
        return rest._replace(x_next=after, dx=after - rest.x, channel=channel)

    def number(self, channel: Array, x_next: Array) -> Array:
        """Return the index i of the jump that a path has recorded in this way."""
        return channel

    def rate(self, x: Array, i: Array, t: Array) -> Array:
        """Return wᵢ for one jump."""
        return self.rates(x, t)[i]

    def escape_rate(self, x: Array, t: Array) -> Array:
        """Return λ = Σᵢ wᵢ."""
        return self.rates(x, t).sum()

    @abc.abstractmethod
    def opposite(self, x: Array, channel: Array) -> Array:
        """Return the channel that undoes this jump from x, or a negative number if none does."""

    @abc.abstractmethod
    def channels_of(self, path: JumpPath) -> Array:
        """Return the channel of each jump in a batch of paths."""

    @property
    @abc.abstractmethod
    def share_shape(self) -> tuple[int, ...]:
        """The shape of a log-ratio that is resolved by channel. The channels are its first axis."""

    @abc.abstractmethod
    def share_of(self, step: Step) -> Array:
        """Return the flat index of the share of the log-ratio to which a step adds."""

    def additive(self, name: str, increment: Increment) -> Increment:
        if increment.given_increment is None or self.is_discrete:
            return increment
        if not is_additive(self, increment.given_increment):
            raise ValueError(
                f"{name} must be additive in time: what a jump adds, plus an integral over the "
                "wait before it. For ∫ g(x, t) dt, use pp.thermo.occupation(g). pp.accumulate "
                "takes any increment."
            )
        return replace(increment, skips_pauses=True)

    def channel_weights(self, weights: ChannelWeights) -> AnyArray:
        shape = self.share_shape
        if not isinstance(weights, Mapping):
            if weights.shape != shape and (len(shape), weights.size) != (1, shape[0]):
                raise ValueError(
                    f'weight must have the shape of the shares of resolve="channel", {shape}; got '
                    f"{weights.shape}."
                )
            return weights.reshape(shape)
        xp, named = namespace(weights), [(self.channels_named(k), k) for k in weights]
        total = xp.zeros(shape, self.dtype)
        # A name for a few channels overrides one for many.
        for signs, name in sorted(named, key=lambda pair: -np.count_nonzero(pair[0])):
            if np.ndim(weight := finite_numbers(f"The weight of {name!r}", weights[name])):
                raise ValueError(f"The weight of {name!r} must be one number; got {weight}.")
            total = xp.where(signs, signs.astype(self.dtype) * weight.astype(self.dtype), total)
        return total

    def channels_named(self, name: str) -> np.ndarray:
        """Return 1 for each channel with this name, and −1 for its reverse if it names both."""
        raise ValueError(
            f"weight must be an array of shape {self.share_shape}, since this model's channels "
            f"have no names; got the name {name!r}."
        )

    def check_at(self, x: Array, t: Array) -> None:
        """Raise an error that names the invalid rate, if there is one here."""
        self.rates(x, t)

    def one_way(self) -> str:
        """Return words that say which channels have no reverse, or "" if that is not known."""
        return ""

    def explodes(self, x: Array, t: Array, jumps: Array, end: Array) -> Array | bool:
        """Return whether a path that has made this many jumps grows too fast to reach the end."""
        return False

    def check_duration(self, end: float) -> None:
        if self.time_dependent and not self.is_discrete:
            warn_if_phases_blur(self, end)

    @property
    def diagnostics(self) -> JumpDiagnostics:
        return JumpDiagnostics(self)

    def expected(self, phi: OfStep, step: Step) -> Array:
        rest = self.at_rest(step.x, None, step.t, jnp.zeros_like(step.t))
        change = lambda i: phi(self.ending_in_jump(rest, i))
        waiting = jax.jvp(lambda dt: phi(rest._replace(dt=dt)), (rest.dt,), (step.dt,))[1]
        return waiting + over_jumps(self.rates(step.x, step.t), change) * step.dt

    def choice_rates(self, step: Step, t: Array) -> Array:
        return self.rates(step.x, t)

    def at_rest(self, x: Array, mode: Array | None, t: Array, dt: Array) -> Step:
        return super().at_rest(x, mode, t, dt)._replace(channel=jnp.array(NO_JUMP, np.int32))

    def over_times(self, t: AnyArray) -> Self:
        """Return the generator, ready for integrals of its protocol within the range of t."""
        if not self.time_dependent:
            return self
        start, end, longest = scan_protocol(self, t)
        return replace(self, longest_panel=longest, window=(start, end))

    @property
    def state_dtype(self) -> np.dtype:
        return default_int()

    def is_state(self, x: AnyArray) -> Any:
        """Return whether each entry of x has a value that a state can have."""
        return x == x.astype(default_int()).astype(x.dtype)

    def checked_start(self, x: AnyArray, mode: AnyArray | None) -> States:
        return super().checked_start(whole_numbers("x0", x), mode)

    def check_states(self, name: str, x: np.ndarray) -> None:
        bad = ~self.is_state(x)
        if bad.any():
            raise ValueError(f"{name} must hold {self.states}; got {x[bad][0]}.")

    @property
    def states(self) -> str:
        """Words that describe the valid states, for a message."""
        return "whole numbers"
