"""A Markov chain in discrete time: its generator p − 1, its law and its stepper."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep import _checks
from pathep._checks import checked, nan_unless
from pathep._jax.programs import Program
from pathep._jax.pytrees import replace
from pathep._jax.tracers import namespace, stop_gradient
from pathep._numerics.alias import Alias
from pathep._numerics.derivatives import with_derivative
from pathep._types import AnyArray, Key
from pathep.diagnostics.rates import ROW_SUM_TOLERANCE, describe_point, not_negative
from pathep.laws import noise
from pathep.laws.base import BothWays, minus_log
from pathep.laws.clock import Grid, Schedule
from pathep.laws.generators.base import OfStep
from pathep.laws.generators.chain import Chain, Spans
from pathep.laws.generators.tilted import tilted_matrix
from pathep.laws.noise import Streams
from pathep.laws.protocols import Tiltable
from pathep.laws.sampled import SampledLaw
from pathep.laws.stepper import Dynamics, Lockstep, Move, Stepper, choose, refuse_method
from pathep.laws.tilting import ChangeOfLaw, Reweighting, Tilt
from pathep.paths import NO_JUMP
from pathep.steps import Step

_COUNT_BITS = 31
"""The number of bits in a positive int32, which counts the steps."""


def stochastic_matrix(matrix: AnyArray, where: str = "") -> Array:
    """Check a matrix of probabilities, and normalise its rows to remove rounding errors."""
    matrix = namespace(matrix).asarray(matrix)
    sums_to = lambda total, axis: (abs(matrix.sum(axis=axis) - total) <= ROW_SUM_TOLERANCE).all()

    def error() -> str:
        hint = " Pass its transpose." if sums_to(1, 0) else " Rates make a pp.MarkovChain."
        return (
            "probabilities[n, m] must be that of a step from n to m, so that each row sums to 1; "
            f"got the row sums {matrix.sum(axis=1)}{where}.{hint}"
        )

    matrix = not_negative("probabilities", checked(matrix, sums_to(1, 1), error), where)
    return matrix / matrix.sum(axis=1, keepdims=True)


class DiscreteTime(Chain):
    """A chain with P(t + 1) = P(t) p(t).

    Its generator p − 1 gives the expected change in one step. It is also the generator of a chain
    in continuous time with the rates p.
    """

    lag: int = eqx.field(static=True)
    """0, or 1 for a reversed protocol, whose step from t undoes the step from −t − 1."""

    is_discrete: ClassVar[bool] = True

    def probabilities(self, t: Array) -> Array:
        """Return the matrix p of the step from t to t + 1."""
        if isinstance(self.given_rates, Program):
            return jnp.asarray(
                stochastic_matrix(self.given_rates(t + self.lag), describe_point(t=t))
            )
        return jnp.asarray(self.given_rates)

    def matrix(self, t: Array) -> Array:
        return jnp.where(np.eye(self.n_states, dtype=bool), 0, self.probabilities(t))

    def expected(self, phi: OfStep, step: Step) -> Array:
        whole = lambda move: phi(move._replace(dt=step.dt))
        staying = whole(self.at_rest(step.x, None, step.t, step.dt))
        return staying + super().expected(lambda move: whole(move) - staying, step)

    def choice_rates(self, step: Step, t: Array) -> Array:
        return self.probabilities(step.t)[step.x[0]]

    def transitions(self, t: Array, span: Array, backwards: bool = False) -> Array:
        steps = self.checked_spans("t", lax.stop_gradient(span))
        count = jnp.nan_to_num(jnp.round(steps)).astype(np.int32)
        if self.time_dependent:
            product = lambda args: _ordered_product(backwards, *args)
            P = with_derivative(product, product, forward=True)((self, t, count))
        else:
            fast = lambda args: _power(None, *args)
            smooth = lambda args: _power(_COUNT_BITS, *args)
            P = with_derivative(fast, smooth)((self.probabilities(t), count))
        return nan_unless(steps >= 0, P)

    def checked_spans(self, name: str, spans: Spans) -> Spans:
        whole = abs(spans - namespace(spans).round(spans)) <= 1e-6
        error = lambda: (
            f"{name} must be a whole number for a pp.DiscreteChain, whose step takes unit time; "
            f"got {np.asarray(spans)[~np.asarray(whole)].flat[0]:g}."
        )
        return checked(spans, whole, error)

    def over_times(self, t: AnyArray) -> Self:
        return self


def _matmul(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _power(bits: int | None, p: Array, k: Array) -> Array:
    """Return pᵏ by repeated squaring. Reverse mode needs a fixed number of `bits`."""

    def double(bit: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        total, square = pair[0], _matmul(pair[1], pair[1])
        # Otherwise the rounding error of the row sums would double with each squaring.
        square /= square.sum(axis=1, keepdims=True)
        return jnp.where((k >> bit) & 1 == 1, _matmul(total, square), total), square

    first = jnp.where(k & 1 == 1, p, jnp.eye(len(p), dtype=p.dtype))
    last = 32 - lax.clz(k) if bits is None else np.int32(bits)
    return lax.fori_loop(np.int32(1), last, double, (first, p))[0]


def _ordered_product(backwards: bool, chain: DiscreteTime, t: Array, count: Array) -> Array:
    """Return p(t) p(t + 1) … for `count` steps, or the product in the opposite order."""
    at = lambda i: chain.probabilities(t + (count - 1 - i if backwards else i).astype(t.dtype))
    first = jnp.where(count > 0, at(jnp.zeros_like(count)), jnp.eye(chain.n_states, dtype=t.dtype))
    return lax.fori_loop(jnp.ones_like(count), count, lambda i, P: _matmul(P, at(i)), first)


class DiscreteLaw(SampledLaw, Dynamics):
    """The law in which a step has the action −ln p(x → x_next).

    The reversed step has the action −ln p(x_next → x), with p at the same time.
    """

    generator: DiscreteTime

    def both_ways(self, step: Step) -> BothWays:
        if step.transition_weights is not None:
            return super().both_ways(step)
        p, n, m = self.generator.probabilities(step.t), step.x[0], step.x_next[0]
        return BothWays(minus_log(p[n, m]), minus_log(p[m, n]))

    @property
    def resolves(self) -> dict[str, tuple[int, ...]]:
        return {"channel": self.generator.share_shape}

    def shares(self, step: Step, resolve: str) -> tuple[BothWays, Array]:
        return self.both_ways(step), self.generator.share_of(step)

    def stepper(self, key: Key, schedule: Schedule, method: str | None) -> Stepper:
        refuse_method(method)
        whole = lambda name, span: self.generator.checked_spans(
            name, _checks.positive(name, span, or_zero=True)
        )
        burn_in, duration = whole("burn_in", schedule.burn_in), whole("duration", schedule.duration)
        if schedule.n_steps is not None:
            whole("dt, or duration/n_steps, which only says where to sample,", schedule.dt)
        clock = Grid.of(Schedule(burn_in, duration, round(duration), 1.0), self.generator.dtype)
        chain = self.generator
        table = None
        if not chain.time_dependent:
            table = Alias.of(stop_gradient(chain.probabilities(clock.window_start)))
        return DiscreteStepper(self, clock, noise.streams(key, (1,)), table)


class DiscreteState(NamedTuple):
    """The state of a `DiscreteStepper`."""

    x: Array
    failed_at: Array
    """The first time at which the state or the probabilities were invalid, or inf."""


class DiscreteStepper(Lockstep, Tiltable):
    """The stepper of a chain in discrete time. It uses one random word per step."""

    law: DiscreteLaw
    clock: Grid
    streams: Streams
    table: Alias | None
    """The alias table of p, or None if p depends on time."""

    def init(self, path: Array, x: Array, mode: Array | None) -> DiscreteState:
        chain = self.law.generator
        failed_at = jnp.where(chain.is_state(x).all(), jnp.inf, 0).astype(chain.dtype)
        return DiscreteState(x.astype(chain.state_dtype), failed_at)

    def position(self, state: DiscreteState) -> tuple[Array, None]:
        return state.x, None

    def draw(self, path: Array, pair: Array, axis: int = 0) -> Array:
        words = self.streams.event_words(path, pair.astype(np.uint32))
        return jnp.stack(words, axis)

    def step(self, state: DiscreteState, k: Array, words: Array) -> tuple[DiscreteState, Move]:
        x, t = state.x, self.clock.time_of(k)
        p = stop_gradient(self.law.generator.probabilities(t))
        word = jnp.where(k & 1, words[1], words[0])
        if self.table is None:
            chosen = choose(p[x[0]], noise.uniform(word, p.dtype))
        else:
            chosen = self.table.choose(x[0], word)
        x_next = chosen.astype(x.dtype)[None]
        channel = jnp.where(x_next[0] == x[0], NO_JUMP, chosen)
        step = Step(x, x_next, x_next - x, t, jnp.ones_like(t), channel)
        failed_at = jnp.where(jnp.isnan(p[0, 0]), jnp.minimum(state.failed_at, t), state.failed_at)
        return DiscreteState(x_next, failed_at), Move(
            step, True, lambda: self.law.action(step, "ito")
        )

    def tilted(self, tilt: Tilt) -> tuple[Self, Reweighting]:
        chain = self.law.generator
        odds = tilted_matrix(chain, chain.probabilities(self.clock.window_start), tilt)
        p = odds / odds.sum(axis=1, keepdims=True)
        law = replace(self.law, generator=replace(chain, given_rates=p))
        return replace(self, law=law, table=Alias.of(p)), ChangeOfLaw(self.law)

    def is_valid(self, state: DiscreteState, mark: Array) -> Array:
        return state.failed_at == jnp.inf

    def explain_failure(self, state: DiscreteState, mark: Array) -> str:
        self.law.generator.check_at(state.x, state.failed_at)
        return f"failed: x0 must give {self.law.generator.states}."
