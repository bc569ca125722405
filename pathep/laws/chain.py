"""A Markov chain with constant rates, simulated at a cost per jump that is independent of its size.

The next jump is drawn by the alias method (Walker, ACM Trans. Math. Softw. 3, 253, 1977).
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.pytrees import Node, replace, tree_where
from pathep._numerics.alias import Alias
from pathep._numerics.arrays import dynamic_index
from pathep._numerics.derivatives import with_derivative
from pathep._numerics.summation import KahanSum
from pathep._types import Key
from pathep.laws import noise
from pathep.laws.base import BothWays, minus_log
from pathep.laws.clock import Continuum
from pathep.laws.generators.chain import Chain
from pathep.laws.generators.tilted import tilted_matrix
from pathep.laws.gillespie import FromJumpToJump, Hold
from pathep.laws.jump import JumpLaw
from pathep.laws.noise import Streams
from pathep.laws.protocols import Tiltable
from pathep.laws.stepper import LAST_EVENT, Interval, Move, Stepper
from pathep.laws.tilting import ChangeOfLaw, Reweighting, Tilt
from pathep.paths import NO_JUMP
from pathep.steps import Step


class Tables(Node):
    """The numbers that a jump needs, computed once for each state or for each possible jump."""

    choice: Alias
    mean_wait: Array
    """1/λ of each state."""
    log_ratio: Array
    """ln(w/w_reverse) of each jump, flattened."""

    @classmethod
    @eqx.filter_jit
    def of(cls, rates: Array) -> Self:
        """Build the tables from a rate matrix, or from a stack of them."""
        stack = rates.reshape(-1, *rates.shape[-2:])
        # Row n holds the rates from state n by every channel, and then the rates back to n.
        orders = (1, 0, 2), (2, 0, 1)
        forward, backward = (stack.transpose(axes).reshape(stack.shape[1], -1) for axes in orders)
        log_ratio = jnp.where(forward == 0, 0, minus_log(backward) - minus_log(forward))
        return cls(Alias.of(forward), 1 / jnp.abs(forward.sum(axis=1)), log_ratio.ravel())


class ChainLaw(JumpLaw):
    """The law of a chain with finitely many states."""

    generator: Chain

    @property
    def shares_of_holds(self) -> Array:
        chain = self.generator
        return jnp.broadcast_to(jnp.eye(chain.n_states, dtype=bool), chain.share_shape)

    def stepper_on(self, clock: Continuum, key: Key) -> Stepper:
        if self.generator.time_dependent:
            return super().stepper_on(clock, key)
        tables = Tables.of(lax.stop_gradient(self.generator.matrix(clock.edges[0])))
        return TabulatedStepper(self, clock, noise.streams(key, (1,)), tables)


class TabulatedState(NamedTuple):
    """The state of a `TabulatedStepper`."""

    x: Array
    t: KahanSum
    """The time of the last jump, or NaN if the start was invalid."""
    jumps: Array
    """The number of jumps so far."""
    paused: Array


class TabulatedStepper(FromJumpToJump, Tiltable):
    """Gillespie's direct method, with every number looked up in a table."""

    law: ChainLaw
    clock: Continuum
    streams: Streams
    tables: Tables

    def init(self, path: Array, x: Array, mode: Array | None) -> TabulatedState:
        chain = self.law.generator
        t = jnp.where(chain.is_state(x).all() & (self.clock.end > 0), 0, jnp.nan)
        zero = jnp.zeros((), np.uint32)
        return TabulatedState(
            x[0].astype(np.int32), KahanSum.of(t.astype(chain.dtype)), zero, zero > 0
        )

    def position(self, state: TabulatedState) -> tuple[Array, None]:
        return state.x.astype(self.law.generator.state_dtype)[..., None], None

    def step(
        self, state: TabulatedState, path: Array, interval: Interval
    ) -> tuple[TabulatedState, Move]:
        chain, (x, _) = self.law.generator, self.position(state)
        words = self.streams.event_words(path, state.jumps)
        wait = noise.exponential(words[0], chain.dtype) * dynamic_index(
            self.tables.mean_wait, state.x
        )
        wait = jnp.where(state.jumps < LAST_EVENT, wait, jnp.nan)
        hold = Hold.of(self.clock, state.t, state.jumps, wait, interval)
        fires, t, jumps, start, dt, end, stretch = hold
        jump = chain.jump(x, self.tables.choice.choose(state.x, words[1]))
        x_next, channel = tree_where(fires, jump, (x, NO_JUMP))
        step = Step(x, x_next, x_next - x, start, dt, channel, t_next=end)
        weight = lambda: self.law.action(step, "ito") - jnp.log(stretch)
        after = TabulatedState(x_next[0].astype(np.int32), t, jumps, ~fires)
        return after, Move(step, ~state.paused, weight, self._tabulated_both_ways)

    def _tabulated_both_ways(self, step: Step) -> BothWays:
        """Look up the log-ratio. The table has no derivative, so that comes from the rates."""

        def tabulated(args: tuple[ChainLaw, Array, Step]) -> Array:
            law, table, step = args
            assert step.channel is not None
            chain = law.generator
            i = step.x[0].astype(np.int32) * (len(table) // chain.n_states)
            i += chain.number(step.channel, step.x_next)
            return jnp.where(step.channel >= 0, dynamic_index(table, i), 0)

        def from_the_rates(args: tuple[ChainLaw, Array, Step]) -> Array:
            forward, backward = args[0].both_ways(args[2])
            return backward - forward

        log_ratio = with_derivative(tabulated, from_the_rates)(
            (self.law, self.tables.log_ratio, step)
        )
        return BothWays(jnp.zeros_like(log_ratio), log_ratio)

    def tilted(self, tilt: Tilt) -> tuple[Self, Reweighting]:
        chain = self.law.generator
        rates = tilted_matrix(chain, chain.matrix(self.clock.edges[0]), tilt)
        law = replace(self.law, generator=replace(chain, given_rates=rates))
        return replace(self, law=law, tables=Tables.of(rates)), ChangeOfLaw(self.law)

    def is_valid(self, state: TabulatedState, mark: Array) -> Array:
        next_jump = state.t.value + dynamic_index(self.tables.mean_wait, state.x)
        return ~jnp.isnan(next_jump) & (state.jumps < LAST_EVENT)

    def explain_failure(self, state: TabulatedState, mark: Array) -> str:
        return (
            f"failed: x0 must give {self.law.generator.states}. If it does, they made 2³² jumps, "
            "which is the most that a path can. Take more paths, and shorter ones."
        )
