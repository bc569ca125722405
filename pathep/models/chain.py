"""Markov chains on finitely many states, followed jump by jump or seen on a time grid."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import is_traced
from pathep._numerics.adaptive import ordered_propagator
from pathep._numerics.arrays import replaced
from pathep._numerics.exponential import propagator
from pathep._tracing.programs import Function, Program, shaped, trace
from pathep.models.base import Law, Model, Step, excess, minus_log, real_result
from pathep.models.continuous import frames_to_steps
from pathep.models.jumps import JumpLaw
from pathep.models.rates import (
    check_matrix,
    constant_rates,
    matrix_or_function,
    off_diagonal,
    square,
)
from pathep.paths import NO_JUMP, JumpPath, Path, backwards, common_step, durations, extent

_PROPAGATORS_AT_ONCE = 1024


class ChainLaw(JumpLaw):
    """A jump's channel is the state that it leads to."""

    given_rates: Array | Program
    """The off-diagonal rates if they are constant."""
    n_states: int = eqx.field(static=True)

    def matrix(self, t: Array) -> Array:
        """The rate matrix, with a zero diagonal."""
        if isinstance(self.given_rates, Program):
            return off_diagonal(self.given_rates(t))
        return self.given_rates

    def rates(self, x: Array, t: Array) -> Array:
        return self.matrix(t)[x[0]]

    def protocol(self, t: Array) -> Array:
        return self.matrix(t)

    def after(self, x: Array, channel: Array) -> Array:
        return channel.astype(x.dtype)[None]

    def opposite(self, x: Array, channel: Array) -> Array:
        return x[0]

    def is_state(self, x: Any) -> Any:
        return super().is_state(x) & (x >= 0) & (x < self.n_states)

    @property
    def states(self) -> str:
        return f"states of the chain, whole numbers from 0 to {self.n_states - 1}"

    def check_at(self, x: Array, t: Array) -> None:
        given = self.given_rates
        matrix = given(t) if isinstance(given, Program) else given
        check_matrix(np.asarray(matrix), f" at t = {float(t):g}")

    def channels_of(self, path: JumpPath) -> Array:
        return _targets(path.x)

    def share_shape(self, resolve: str) -> tuple[int, ...]:
        return (self.n_states,) * 2 if resolve == "channel" else super().share_shape(resolve)

    def share(self, step: Step, resolve: str) -> tuple[Array, Array]:
        return self.log_ratio(step), step.x[0] * self.n_states + step.x_next[0]


@jax.jit
def _targets(x: Array) -> Array:
    after = x[..., 1:, 0].astype(int)
    return jnp.where(x[..., 1:, 0] == x[..., :-1, 0], NO_JUMP, after)


class SampledChainLaw(Law):
    """A chain seen at given times. A step costs −ln P(x → x_next), with P = exp(wτ).

    The reversed step, under the reversed protocol, has the rates in the opposite order in time.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    time_dependent: bool = eqx.field(static=True)
    chain: ChainLaw
    intervals: Array | None
    """The distinct lengths of the steps, if they are known and the rates are constant."""
    table: Array | None = None

    @property
    def state_dtype(self) -> Any:
        return self.chain.state_dtype

    def prepare(self, path: Path) -> Path:
        if path.mode is not None:
            raise ValueError("path has modes, but a chain has none: its state goes in x.")
        if not is_traced(path):
            x = np.asarray(path.x)[..., 0]
            self.chain.check_states("path.x", x if path.mask is None else np.where(path.mask, x, 0))
        return path

    def over_times(self, t: Any) -> Self:
        return replaced(self, chain=self.chain.over_times(t))

    def over_path(self, path: Path) -> Self:
        if self.time_dependent:
            return self
        intervals = self.intervals
        if intervals is None:
            dt = durations(path) if common_step(path) is None else common_step(path)
            intervals = jnp.ravel(jnp.where(dt > 0, dt, 0)).astype(self.dtype)
        w = self.chain.matrix(jnp.zeros((), self.dtype))
        at_once = min(len(intervals), _PROPAGATORS_AT_ONCE)
        table = lax.map(lambda tau: propagator(w, tau), intervals, batch_size=at_once)
        return replaced(self, table=table)

    def steps(self, path: Path) -> tuple[Step, Array | None]:
        step, valid = frames_to_steps(path, self.dtype)
        sound = (self.chain.is_state(step.x) & self.chain.is_state(step.x_next))[:, 0]
        x, x_next = step.x.astype(self.state_dtype), step.x_next.astype(self.state_dtype)
        if self.intervals is not None:
            row = jnp.searchsorted(self.intervals, step.dt, method="scan_unrolled")
        else:
            row = jnp.arange(len(x)) % (1 if self.table is None else len(self.table))
        # Times that do not depend on the states let a batch share its propagators.
        x = jnp.where(sound[:, None], x, -1)
        return Step(x, x_next, x_next - x, step.t, step.dt, channel=row), valid

    def _cost(self, step: Step, backwards: bool) -> Array:
        start, end = (step.x_next[0], step.x[0]) if backwards else (step.x[0], step.x_next[0])
        if self.table is not None:
            p = self.table[step.channel, start, end]
        else:
            sign, t = (-1, -(step.t + step.dt)) if backwards else (1, step.t)
            rates = jax.tree_util.Partial(_matrix_at, self.chain, jnp.array(sign, self.dtype))
            assert self.chain.longest_panel is not None
            p = ordered_propagator(rates, t, step.dt, self.chain.longest_panel)[start, end]
        return minus_log(jnp.where(step.x[0] < 0, jnp.nan, p))

    def action(self, step: Step, scheme: str) -> Array:
        return self._cost(step, backwards=False)

    def log_ratio(self, step: Step) -> Array:
        return excess(self._cost(step, backwards=True), self._cost(step, backwards=False))

    def reverse(self, path: Path) -> Path:
        return backwards(path)

    def diagnose(self, step: Step) -> None:
        self.chain.diagnose(step)


def _matrix_at(chain: ChainLaw, sign: Array, t: Array) -> Array:
    return chain.matrix(sign * t)


class MarkovChain(Model):
    """A continuous-time Markov chain, dP/dt = P w, on the states 0 to n − 1.

    A `JumpPath` has the action Σ_holds ∫ λ dt − Σ_jumps ln w, with λ the escape rate. A `Path` of
    states seen at given times has −Σ ln exp(wτ), with the exact propagator.

    Args:
        rates: `rates[n, m]` is the rate from n to m. The diagonal is all zero, or makes the rows
            sum to zero. A function `rates(t)` gives a protocol.

    >>> chain = pp.MarkovChain([[0, 2.0], [0.5, 0]])
    >>> print(f"{pp.action(chain, pp.JumpPath([0, 1], [0.0, 1.0, 3.0])):.4f}")  # 2 − ln 2 + 1
    2.3069
    """

    rates: Any

    def __init__(self, rates: Any):
        self.rates = matrix_or_function(rates, "t")

    def _law(self, shape: tuple[int, ...], dtype: Any) -> ChainLaw:
        if shape != (1,):
            raise ValueError(
                f"A chain's state is one number, shape (1,); got shape {shape}. A batch of states "
                "or of paths needs a last axis of length 1: pass x[..., None]."
            )
        if not isinstance(self.rates, Function):
            return ChainLaw(shape, dtype, False, constant_rates(self.rates, dtype), len(self.rates))
        tidy = lambda value: square(real_result("rates", value, dtype))
        rates = trace("rates", self.rates, [shaped((), dtype)], tidy)
        return ChainLaw(shape, dtype, rates.uses(0), rates, rates.output.shape[0])

    def _law_for(self, path: Any, dtype: Any) -> Law:
        chain = self._law(extent(path).state, dtype)
        if isinstance(path, JumpPath):
            return chain
        dt = durations(path)
        if chain.time_dependent or is_traced(dt):
            return SampledChainLaw(chain.shape, dtype, chain.time_dependent, chain, None)
        distinct = np.unique(np.where(dt > 0, dt, 0).astype(dtype))
        # A length that is a power of two spares a compilation for each new set of times.
        padding = 2 ** (len(distinct) - 1).bit_length() - len(distinct)
        return SampledChainLaw(
            chain.shape,
            dtype,
            chain.time_dependent,
            chain,
            jnp.asarray(np.pad(distinct, (0, padding), "edge")),
        )

    def _summary(self) -> list[str]:
        return ["rates=<function>" if callable(self.rates) else f"{len(self.rates)} states"]
