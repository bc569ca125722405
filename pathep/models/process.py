"""Jump processes on a lattice of whole numbers."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import default_int, first_index, is_traced, whole_numbers
from pathep._tracing.programs import Function, Program, function, shaped, trace
from pathep.models.base import Model, Step, real_result
from pathep.models.jumps import NO_CHANNEL, JumpLaw
from pathep.models.rates import check_rates, usable
from pathep.paths import NO_JUMP, JumpPath


class ProcessLaw(JumpLaw):
    """Channel c adds `increments[c]` to the state, and `partners[c]` undoes it."""

    given_rates: Program
    increments: Array
    partners: Array
    twins: tuple[int, ...] = eqx.field(static=True)
    """The channels that the states alone cannot tell from another, or from no jump."""

    def rates(self, x: Array, t: Array) -> Array:
        return usable(self.given_rates(x, t))

    def protocol(self, t: Array) -> Array:
        return jax.vmap(self.given_rates, (0, None))(self.probes(), t)

    def after(self, x: Array, channel: Array) -> Array:
        return x + jnp.asarray(self.increments)[channel]

    def opposite(self, x: Array, channel: Array) -> Array:
        return jnp.asarray(self.partners)[channel]

    def channel_name(self, channel: int) -> str:
        return f"channel {channel} (step {np.asarray(self.increments)[channel].tolist()})"

    def check_at(self, x: Array, t: Array) -> None:
        where = f" at n = {np.asarray(x)}, t = {float(t):g}"
        check_rates(np.asarray(self.given_rates(x, t)), where)

    def channels_of(self, path: JumpPath) -> Array:
        if path.channel is None:
            if self.twins:
                raise ValueError(
                    f"path must have channel= for this model; got none. The states alone do not "
                    f"show a jump by {self.channel_name(self.twins[0])}, or which channel made it."
                )
            return _matching(self.increments, path.x)
        n = len(self.partners)
        if not is_traced(path.channel) and (np.asarray(path.channel) >= n).any():
            raise ValueError(
                f"path.channel must be below the number of channels, {n}; got {path.channel.max()}."
            )
        return path.channel

    def steps(self, path: JumpPath) -> tuple[Step, None]:
        step, _ = super().steps(path)
        return step._replace(
            dt=jnp.where(step.channel < len(self.partners), step.dt, jnp.nan)
        ), None

    def share_shape(self, resolve: str) -> tuple[int, ...]:
        return self.partners.shape if resolve == "channel" else super().share_shape(resolve)

    def share(self, step: Step, resolve: str) -> tuple[Array, Array]:
        channel = jnp.where(step.channel < NO_CHANNEL, -3 - step.channel, step.channel)
        return self.log_ratio(step), jnp.maximum(channel, 0)

    def why_infinite(self) -> str:
        one_way = [
            self.channel_name(c) for c, back in enumerate(np.asarray(self.partners)) if back < 0
        ]
        return f"there is no reverse of {', '.join(one_way)}" if one_way else super().why_infinite()


@jax.jit
def _matching(increments: Array, x: Array) -> Array:
    """The channel that makes each jump of the paths."""
    dx = jnp.diff(x, axis=-2).astype(increments.dtype)

    def mark(channel: Array, found: Array) -> Array:
        return jnp.where(
            (dx == jnp.broadcast_to(increments[channel], dx.shape)).all(-1), channel, found
        )

    unmatched = jnp.where((dx == 0).all(axis=-1), NO_JUMP, NO_CHANNEL).astype(increments.dtype)
    return lax.fori_loop(0, len(increments), mark, unmatched)


class Table:
    """An array of whole numbers that belongs to a model's structure, not to its parameters."""

    def __init__(self, array: np.ndarray):
        self.array = np.array(array, np.int64)
        self.array.flags.writeable = False
        self._hash = hash((self.array.shape, self.array.tobytes()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and np.array_equal(self.array, other.array)


def twins_among(steps: np.ndarray) -> tuple[int, ...]:
    _, group, size = np.unique(steps, axis=0, return_inverse=True, return_counts=True)
    return tuple(np.flatnonzero((size[group.ravel()] > 1) | ~steps.any(axis=1)).tolist())


class JumpProcess(Model):
    """A process that jumps from n to n + `steps[c]` at the rate `rates(n, t)[c]`.

    The action of a path is Σ_holds ∫ Σ_c w_c dt − Σ_jumps ln w_c, so a jump's log-ratio is
    ln w_c(n) − ln w_r(n + steps[c]), with r the reverse of c.

    Args:
        steps: Whole numbers, `(channels, dim)`. A 1-D array counts as `(channels, 1)`.
        rates: `rates(n, t)` gives `(channels,)` for one integer state `n` of shape `(dim,)`.
        reverse: For each channel, the one that undoes it, or −1 if none does. By default channels
            with opposite steps are paired, which is refused if two channels make the same step.

    >>> walk = pp.JumpProcess([1, -1], lambda n, t: jnp.array([2.0, 0.5]))
    >>> print(f"{pp.log_ratio(walk, pp.JumpPath([0, 1], [0.0, 0.3, 1.0])):.4f}")  # ln 4
    1.3863
    """

    rates: Function
    _steps: Table = eqx.field(static=True)
    _reverse: Table = eqx.field(static=True)

    def __init__(self, steps: Any, rates: Callable[..., Any], *, reverse: Any = None):
        steps = whole_numbers("steps", steps)
        if is_traced(steps, reverse):
            raise TypeError("steps and reverse must be known numbers, such as lists; got tracers.")
        if steps.ndim not in (1, 2) or steps.size == 0:
            raise ValueError(f"steps must have shape (channels, dim); got {steps.shape}.")
        steps = steps.reshape(len(steps), -1)
        self.rates = function("rates", rates, "n", "t")
        self._steps = Table(steps)
        self._reverse = Table(_paired(steps) if reverse is None else _checked(steps, reverse))

    @property
    def steps(self) -> np.ndarray:
        """What each channel adds to the state, `(channels, dim)`."""
        return self._steps.array

    @property
    def reverse(self) -> np.ndarray:
        """The channel that undoes each, or −1."""
        return self._reverse.array

    def _law(self, shape: tuple[int, ...], dtype: Any) -> ProcessLaw:
        channels, dim = self.steps.shape
        if shape != (dim,):
            raise ValueError(
                f"A state must have shape {(dim,)}, as a row of steps has; got {shape}."
            )

        def tidy(value: Any) -> Array:
            rates = real_result("rates", value, dtype)
            if rates.shape not in ((channels,), (channels, 1)) and not rates.size == channels == 1:
                raise ValueError(
                    f"rates must return one rate a channel, shape {(channels,)}; got {rates.shape}."
                )
            return rates.reshape(channels)

        traced = lambda kind: trace(
            "rates", self.rates, (shaped(shape, kind), shaped((), dtype)), tidy
        )
        rates = traced(default_int())
        if default_int() == np.int32:
            # n (n − 1) (n − 2) overflows at n = 1292, so counts are floats where they can be.
            with contextlib.suppress(TypeError, ValueError):
                rates = traced(dtype)
        steps: Any = self.steps.astype(default_int())
        partners: Any = self.reverse.astype(default_int())
        return ProcessLaw(
            shape, dtype, rates.uses(-1), rates, steps, partners, twins_among(self.steps)
        )

    def _summary(self) -> list[str]:
        return [f"{len(self.steps)} channels", f"dim {self.steps.shape[1]}"]


def _paired(steps: np.ndarray) -> np.ndarray:
    channels: dict[tuple[int, ...], list[int]] = {}
    for channel, step in enumerate(steps.tolist()):
        channels.setdefault(tuple(step), []).append(channel)
    partners = [channels.get(tuple(step), [-1]) for step in (-steps).tolist()]
    for channel, candidates in enumerate(partners):
        if len(candidates) > 1:
            raise ValueError(
                f"reverse must be given: channels {candidates} all undo the step of channel "
                f"{channel}, and the entropy depends on which is its reverse. Got None."
            )
    return np.ravel(partners)


def _checked(steps: np.ndarray, reverse: Any) -> np.ndarray:
    if isinstance(reverse, list | tuple):
        reverse = [-1 if channel is None else channel for channel in reverse]
    reverse = whole_numbers("reverse", reverse)
    n = len(steps)
    if reverse.shape != (n,) or (reverse < -1).any() or (reverse >= n).any():
        raise ValueError(
            f"reverse must give a channel from 0 to {n - 1}, or −1, for each of the {n} channels; "
            f"got {reverse.tolist()}."
        )
    undone = (reverse[reverse] == np.arange(n)) & (steps[reverse] == -steps).all(axis=1)
    if not (undone | (reverse < 0)).all():
        (c,) = first_index(~undone & (reverse >= 0))
        raise ValueError(
            f"reverse must pair channels with opposite steps, both ways; got reverse[{c}] = "
            f"{reverse[c]} and reverse[{reverse[c]}] = {reverse[reverse[c]]}, with the steps "
            f"{steps[c].tolist()} and {steps[reverse[c]].tolist()}."
        )
    return reverse
