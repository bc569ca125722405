"""The generator of a chain with finitely many states, and a matrix of rates for each channel."""

from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import nan_unless
from pathep._jax.one_row import row_of
from pathep._jax.programs import Program
from pathep._jax.tracers import concrete_or_none, eagerly
from pathep._numerics.adaptive import ordered_propagator
from pathep._numerics.arrays import dynamic_index, golden_fractions
from pathep._numerics.exponential import propagator
from pathep._types import AnyArray, Scalar
from pathep.diagnostics.jumps import MAX_JUMPS
from pathep.diagnostics.rates import are_rates, balances, describe_point, off_diagonal
from pathep.laws.generators.jumps import Jumps
from pathep.paths import NO_JUMP, JumpPath
from pathep.steps import Step

Spans = TypeVar("Spans", bound=Scalar)

_MIN_CHECKED_DURATION = 1e5
"""To count the jumps under a protocol takes a compilation, which shorter runs are spared."""


class Chain(Jumps):
    """The master equation dP/dt = P w.

    With one matrix, the channel of a jump is the state that it leads to. With a stack of matrices,
    it is the index of the matrix, and the reverse of a jump uses the same matrix.
    """

    given_rates: Array | Program
    """`(n, n)` or `(channels, n, n)`. If it is constant, it has been checked."""

    def matrix(self, t: Array) -> Array:
        """Return w, in the shape in which it was given, with a zero diagonal."""
        if isinstance(self.given_rates, Program):
            return jnp.asarray(off_diagonal(self.given_rates(t), describe_point(t=t)))
        return jnp.asarray(self.given_rates)

    def merged(self, t: Array) -> Array:
        """Return the rates summed over the channels, which is all that the states alone show."""
        return self.matrix(t).sum(axis=0) if self._stacked else self.matrix(t)

    def transitions(self, t: Array, span: Array, backwards: bool = False) -> Array:
        """Return P(n → m) from t to t + span. The protocol may run `backwards` over that time."""
        if not self.time_dependent:
            return propagator(self.merged(t), span)
        sign, start = (-1, -(t + span)) if backwards else (1, t)
        rates = jax.tree_util.Partial(_merged_at, self, jnp.array(sign, self.dtype))
        assert self.longest_panel is not None
        return ordered_propagator(rates, start, span, self.longest_panel)

    def checked_spans(self, name: str, spans: Spans) -> Spans:
        """Return these lengths of time, after checking that `transitions` can take them."""
        return spans

    def check_duration(self, end: float) -> None:
        """Refuse a run in whose second half the paths from every state make too many jumps."""
        super().check_duration(end)
        if (chain := concrete_or_none(self)) is None or self.is_discrete:
            return
        if self.time_dependent and end < _MIN_CHECKED_DURATION:
            return
        with eagerly():
            if self.time_dependent:
                times = end * golden_fractions(64)
                rates = jax.vmap(chain.merged)(jnp.asarray(times, self.dtype)).mean(axis=0)
            else:
                rates = np.asarray(chain.given_rates).reshape(-1, *self.share_shape[-2:]).sum(0)
            escape = np.asarray(rates, float).sum(axis=1)
            if not escape.max() * end > MAX_JUMPS:
                return
            later = np.asarray(propagator(jnp.asarray(rates), jnp.asarray(end / 2, self.dtype)))
        if (jumps := (later @ escape).min() * end) > MAX_JUMPS:
            raise ValueError(
                f"A path can make at most 2³² jumps, and this one would make about {jumps:.2g} by "
                f"t = {end:.3g}. Take more paths and shorter ones, or use pp.exact."
            )

    def rates(self, x: Array, t: Array) -> Array:
        if not isinstance(self.given_rates, Program):
            return self.matrix(t)[..., x[0], :].ravel()
        hops, diagonal = self._row(x, t)
        valid = are_rates(hops).all() & ((diagonal == 0) | balances(diagonal, hops)).all()
        return nan_unless(valid, hops.ravel())

    def raw_rates(self, x: Array, t: Array) -> Array:
        return self._row(x, t)[0].ravel()

    def _row(self, x: Array, t: Array) -> tuple[Array, Array]:
        """Return the given rates from x to the other states, and the entry on the diagonal."""
        row = row_of(lambda: cast(Program, self.given_rates)(t), x[0])
        is_own = jnp.broadcast_to(jnp.arange(self.n_states, dtype=x.dtype) == x[0], row.shape)
        return jnp.where(is_own, 0, row), jnp.where(is_own, row, 0).sum(axis=-1)

    def check_at(self, x: Array, t: Array) -> None:
        self.matrix(t)

    def rate(self, x: Array, i: Array, t: Array) -> Array:
        if isinstance(self.given_rates, Program):
            return dynamic_index(self.rates(x, t), i)
        return self.matrix(t)[(i // self.n_states, x[0], i % self.n_states)[1 - self._stacked :]]

    def escape_rate(self, x: Array, t: Array) -> Array:
        return super().escape_rate(x, t) if self.time_dependent else self.merged(t).sum(1)[x[0]]

    def jump(self, x: Array, i: Array) -> tuple[Array, Array]:
        channel, target = jnp.divmod(i, self.n_states) if self._stacked else (i, i)
        return target.astype(x.dtype)[None], channel

    def number(self, channel: Array, x_next: Array) -> Array:
        target = x_next[0].astype(channel.dtype)
        return channel * self.n_states + target if self._stacked else channel

    def opposite(self, x: Array, channel: Array) -> Array:
        return channel if self._stacked else x[0]

    def channels_of(self, path: JumpPath) -> Array:
        if not self._stacked:
            return _mark_no_jump(path.x, path.x[..., 1:, 0])
        if path.channel is None and self.share_shape[0] > 1:
            raise ValueError(
                "path must have channel= for a chain with several channels; got none. The states "
                "alone follow the merged chain, MarkovChain(rates.sum(axis=0))."
            )
        return _mark_no_jump(path.x, 0 if path.channel is None else path.channel)

    @property
    def share_shape(self) -> tuple[int, ...]:
        given = self.given_rates
        return (given.output if isinstance(given, Program) else given).shape

    def share_of(self, step: Step) -> Array:
        pair, n = step.x[0] * self.n_states + step.x_next[0], self.n_states
        channel: Array | int = 0
        if self._stacked:
            assert step.channel is not None
            channel = jnp.maximum(step.channel, 0).astype(pair.dtype)
        return channel * n * n + pair

    def protocol(self, t: Array) -> Array:
        return self.matrix(t)

    @property
    def _stacked(self) -> bool:
        return len(self.share_shape) == 3

    @property
    def n_states(self) -> int:
        return self.share_shape[-1]

    def is_state(self, x: AnyArray) -> Any:
        return super().is_state(x) & (x >= 0) & (x < self.n_states)

    @property
    def states(self) -> str:
        return f"states of the chain, whole numbers from 0 to {self.n_states - 1}"


def _merged_at(chain: Chain, sign: Array, t: Array) -> Array:
    return chain.merged(sign * t)


@jax.jit
def _mark_no_jump(x: Array, channel: Array) -> Array:
    """Return the channels, with `NO_JUMP` wherever the state does not change."""
    return jnp.where(x[..., 1:, 0] == x[..., :-1, 0], NO_JUMP, jnp.asarray(channel, int))
