"""A model on a finite set of states: all its states, a truncation of them, or a grid."""

import abc
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import nan_unless
from pathep._jax.tracers import is_traced, namespace, stop_gradient
from pathep._numerics.adaptive import panel_tolerance, solve_linear_ode
from pathep._numerics.arrays import scan, take, to_numpy64
from pathep._numerics.batches import over_rows
from pathep._numerics.derivatives import with_derivative
from pathep._types import AnyArray, ArrayLike, Scalar
from pathep.exact.master.equation import Increments, MasterEquation
from pathep.exact.master.evolution import dense_velocity, max_time_step, propagate
from pathep.exact.master.sparse import closed_classes
from pathep.exact.master.steady import sparse_limit
from pathep.exact.observables import at_rest, moves_from, of_move, there_and_back
from pathep.laws.generators.base import Generator
from pathep.observables import Increment
from pathep.steps import Step

_MAX_LISTED = 8

T = TypeVar("T")
_Arrays = tuple[AnyArray, ...]


class StateSpace(eqx.Module):
    """States numbered from 0, with a master equation among them and a start."""

    generator: eqx.AbstractVar[Generator]
    max_wells: int = eqx.field(static=True, default=16, kw_only=True)
    """The largest number of wells and closed classes that compiled code can hold."""

    @abc.abstractmethod
    def equation(self, t: Scalar = 0) -> MasterEquation:
        """Return the master equation at time t. Which states a jump joins does not depend on t."""

    @abc.abstractmethod
    def start(self) -> AnyArray | None:
        """Return the distribution at t = 0, or None if the user gave none."""

    @abc.abstractmethod
    def edge_weights(self) -> AnyArray:
        """Return weights whose mean is the probability at the edge of these states."""

    @abc.abstractmethod
    def check_at(self, t: Scalar) -> None:
        """Raise an error that names an invalid rate or coefficient at time t, if there is one."""

    @abc.abstractmethod
    def model_states(self) -> tuple[AnyArray, AnyArray | None]:
        """Return `(x, mode)` of each state, as the user's functions take them."""

    def displacements(self) -> AnyArray:
        """Return x_next − x for each jump."""
        equation, x = self.equation(), self.model_states()[0]
        return take(x, equation.target) - take(x, equation.source)

    def channels(self) -> AnyArray | None:
        """Return the channel that a path records for each jump, if the model has channels."""
        return None

    def moves(self, t: Scalar = 0) -> Step:
        """Return each jump as a step at the time t. It takes no time, unless time is discrete."""
        equation, (x, mode) = self.equation(t), self.model_states()
        ends = equation.source, equation.target
        modes = (None, None) if mode is None else [take(mode, end) for end in ends]
        return moves_from(
            self.generator, take(x, ends[0]), self.displacements(), t, self.channels(), *modes
        )

    def growth_rates(self, observable: Increment, t: Scalar = 0) -> AnyArray:
        """Return the rate at which an observable grows in each state, between the jumps."""
        return over_rows(
            at_rest, (self.generator, observable, self.as_time(t)), self.model_states()
        )

    def increments(self, observable: Increment | None, t: Scalar = 0) -> Increments:
        """Return what each jump and each unit of time add to an observable at t. None is S_m."""
        equation = self.equation(t)
        if observable is None:
            return equation.medium_entropy()
        d = over_rows(of_move, observable, self.moves(t))
        xp = namespace(equation, d)
        d = xp.where((equation.rate == 0) & ~xp.isfinite(d), 0, d)
        return Increments(d, self.growth_rates(observable, t))

    def is_odd(self, observable: Increment) -> AnyArray:
        """Return whether an observable changes sign when a path is run backwards.

        A jump that has no reverse may add anything.
        """
        space, observable = stop_gradient((self, observable))
        equation, moves = space.equation(), space.moves()
        d, back = over_rows(there_and_back, (space.generator, observable), moves)
        g = over_rows(
            at_rest, (space.generator, observable, space.as_time(0)), space.model_states()
        )
        xp, used = namespace(equation, d), (equation.rate != 0) & (equation.reverse_rate != 0)
        even, size = (xp.where(used, abs(a), 0).max() for a in (d + back, d))
        return (even <= np.finfo(self.generator.dtype).eps ** 0.6 * size) & (g == 0).all()

    def growth_outside(self, observable: Increment | None, s: AnyArray) -> AnyArray | None:
        """Return roughly how fast ⟨exp(−sO)⟩ grows on paths that stay outside these states.

        For each s there are two rates: the largest anywhere outside, and the largest very far away.
        It is None if no path is cut off. An observable of None is S_m.
        """
        return None

    def sum_by_channel(self, values: AnyArray) -> AnyArray:
        """Add up one value per jump, into the shape of a log-ratio that is resolved by channel."""
        raise NotImplementedError

    def state_name(self, state: int) -> str:
        """Return the name of a state, for an error message."""
        return str(state)

    @property
    def has_negative_rates(self) -> bool:
        """Whether W can have negative entries off its diagonal."""
        return False

    def as_time(self, t: ArrayLike) -> Array:
        """Convert t to the precision of the model. It stays in NumPy unless it is traced."""
        return namespace(t).asarray(t, self.generator.dtype)

    def limit(self, equation: MasterEquation, start: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the limit of `start` as t → ∞, and how many closed classes it fills."""
        return sparse_limit(equation.matrix(), start, self.max_wells)

    def steady_state(self, equation: MasterEquation) -> tuple[AnyArray, AnyArray]:
        """Return the distribution at t = ∞, and whether it lies in a single closed class."""
        start = self.start()
        uniform = np.full(equation.size, 1 / equation.size, equation.rate.dtype)
        p, n_classes = self.limit(equation, uniform if start is None else start)
        if start is None and not is_traced(n_classes) and n_classes > 1:
            self.raise_several_classes(equation, uniform > 0)
        return nan_unless((start is not None) | (n_classes == 1), p), n_classes == 1

    def raise_several_classes(self, equation: MasterEquation, among: AnyArray) -> None:
        """Raise an error that lists the closed classes, unless the rates are traced."""
        if is_traced(equation):
            return
        classes = closed_classes(equation.matrix().to_scipy(equation.size), among)
        names = _listing(classes, lambda states: f"[{_listing(states.tolist(), self.state_name)}]")
        raise ValueError(
            f"The model has several stationary states, one on each of its {len(classes)} closed "
            f"classes: {names}. Give an x0 in one of them."
        )

    def advance(
        self, p: AnyArray, begin: Array, span: Array, max_step: Array
    ) -> tuple[AnyArray, AnyArray]:
        """Advance p by `span` from the time `begin`. Also return the largest edge probability."""
        W, weights = self.equation().matrix(), self.edge_weights()
        if not self.generator.time_dependent:
            return propagate(W, p, span, weights, self.has_negative_rates)

        # The state of the integrator is p, followed by the largest edge probability so far.
        def frozen_step(entries: AnyArray, state: Array, h: Array) -> Array:
            frozen = W._replace(value=entries)
            p, edge = propagate(frozen, state[:-1], h, weights, self.has_negative_rates)
            return jnp.append(p, jnp.maximum(edge, state[-1]))

        entries = lambda t: self.equation(t).matrix().value
        distance = lambda a, b: abs(a - b)[:-1].sum()
        first = jnp.append(p, 0)
        state = solve_linear_ode(entries, frozen_step, distance, first, begin, span, max_step)
        return state[:-1], state[-1]

    @property
    def step_error(self) -> float:
        """The error of p under a protocol. A fast link lags behind it by a part of a time step."""
        return 9 * panel_tolerance(self.generator.dtype) * self.generator.time_dependent

    def accumulated_error(self, equation: MasterEquation, p: AnyArray, t: Scalar) -> Scalar:
        """Estimate the relative error that many small steps have left in the p of time t."""
        return 0.0

    def velocity(self, equation: MasterEquation, t: Scalar, wanted: AnyArray) -> AnyArray | None:
        """Return dp/dt at time t if it is `wanted`, or None if there is no better way than p W."""
        start = self.start()
        constant = not (self.generator.time_dependent or equation.discrete)
        if is_traced(equation, start, t) or not (constant and wanted) or self.has_negative_rates:
            return None
        assert start is not None
        return dense_velocity(equation.matrix(), start, t)

    def history(self, times: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return p at increasing times, and the largest edge probability up to each."""
        if is_traced(self, times):
            # The loops have lengths that depend on the rates, so reverse mode cannot pass them.
            return with_derivative(_history, _history, forward=True)((self, self.as_time(times)))
        if self.generator.time_dependent:
            return to_numpy64(compiled_history((self, self.as_time(times))))
        return _history((self, times))


def _listing(items: Sequence[T], name: Callable[[T], str]) -> str:
    return ", ".join([*map(name, items[:_MAX_LISTED]), *["..."] * (len(items) > _MAX_LISTED)])


def _history(args: tuple[StateSpace, AnyArray]) -> tuple[AnyArray, AnyArray]:
    space, times = args
    xp = namespace(args)
    zero = max_step = xp.zeros((), times.dtype)
    if space.generator.time_dependent:  # Only a protocol needs time steps.
        max_step = max_time_step(space.generator, times[-1])

    def to_next_time(carry: tuple[Array, ...], t: Array) -> tuple[_Arrays, _Arrays]:
        p, previous, max_edge = carry
        p_next, edge = space.advance(p, previous, t - previous, max_step)
        max_edge = xp.maximum(max_edge, edge)
        return (p_next, t, max_edge), (p_next, max_edge)

    return scan(to_next_time, (xp.asarray(space.start(), times.dtype), zero, zero), times, xp)[1]


compiled_history = jax.jit(_history)
"""`StateSpace.history` as one compiled function of the pair `(space, times)`."""
