"""The solver for finite Markov chains, in continuous or discrete time."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import checked, nan_unless
from pathep._jax.pytrees import replace
from pathep._jax.tracers import concrete_or_none, is_traced, namespace
from pathep._numerics.arrays import log, matmul, to_numpy64
from pathep._numerics.stationary import dense_limit
from pathep._types import AnyArray, ArrayLike, Scalar
from pathep.exact.arguments import probabilities
from pathep.exact.master.checkpoints import Solution, Solve
from pathep.exact.master.equation import MasterEquation
from pathep.exact.master.evolution import compiled_propagator, in_float64, velocity
from pathep.exact.master.quantities import (
    Evaluation,
    Probabilities,
    Quantity,
    checked_for_rounding,
    evaluate,
    evaluate_or_raise,
)
from pathep.exact.master.space import StateSpace, compiled_history
from pathep.exact.results import Accuracy, Distribution
from pathep.exact.solver import MasterSolver, Result
from pathep.gradients.nan_tangents import with_nan_derivative_at
from pathep.laws.generators.chain import Chain

_MAX_DENSE_STATES = 256


class ChainSpace(StateSpace):
    """All the states of a chain. Each channel has a jump for every ordered pair of states."""

    generator: Chain
    p0: AnyArray | None

    def equation(self, t: Scalar = 0) -> MasterEquation:
        w, n = to_numpy64(self.generator.matrix(self.as_time(t))), self.generator.n_states
        source, target = np.divmod(np.arange(w.size, dtype=np.int32) % (n * n), n)
        rates = w.ravel(), w.swapaxes(-1, -2).ravel()
        equation = MasterEquation.from_rates(source, target, *rates, n, self.generator.dtype)
        return replace(equation, discrete=self.generator.is_discrete)

    def start(self) -> AnyArray | None:
        return self.p0

    def model_states(self) -> tuple[AnyArray, None]:
        return np.arange(self.generator.n_states, dtype=self.generator.state_dtype)[:, None], None

    def channels(self) -> AnyArray:
        shape = self.generator.share_shape
        return np.indices(shape, np.int32)[0 if len(shape) == 3 else -1].ravel()

    def sum_by_channel(self, values: AnyArray) -> AnyArray:
        return values.reshape(self.generator.share_shape)

    def edge_weights(self) -> AnyArray:
        return np.zeros(self.generator.n_states, self.generator.dtype)

    def check_at(self, t: Scalar) -> None:
        self.generator.check_at(jnp.zeros(1, int), self.as_time(t))

    def limit(self, equation: MasterEquation, start: AnyArray) -> tuple[AnyArray, AnyArray]:
        w, dense = _merged(equation), equation.size <= _MAX_DENSE_STATES
        p, n_classes = dense_limit(w, start) if dense else super().limit(equation, start)
        if self.p0 is None or not is_traced(w):
            return p, n_classes
        # The limit jumps if a new rate drains a class. The sparse solver omits unreached states.
        unknown = dense_limit(w, start + 1)[1] > 1 if dense else (n_classes > 1) | (p == 0)[None]
        wrong = (w == 0) & ~np.eye(len(w), dtype=bool) & (p > 0)[:, None] & unknown
        return with_nan_derivative_at(jnp.asarray(p), jnp.asarray(w), jnp.asarray(wrong)), n_classes

    def advance(
        self, p: AnyArray, begin: Array, span: Array, max_step: Array
    ) -> tuple[AnyArray, AnyArray]:
        if not (is_traced(span) or self.generator.is_discrete):
            if len(p) > _MAX_DENSE_STATES:
                return super().advance(p, begin, span, max_step)
            return p @ in_float64(compiled_propagator, _merged(self.equation()), span), 0 * span
        valid = (span >= 0) & (span < jnp.inf)
        chain = replace(self.generator, longest_panel=max_step)
        P = chain.transitions(begin, jnp.where(valid, span, 0))
        return nan_unless(valid, matmul(p, P)), jnp.zeros_like(span)

    def history(self, times: AnyArray) -> tuple[AnyArray, AnyArray]:
        times = self.generator.checked_spans("t", times)
        discrete = self.generator.is_discrete
        if discrete:
            error = lambda: f"t must be below 2³¹ steps, or inf; got {times.max():g}."
            times = checked(times, times < 2.0**31, error)
        small = self.generator.n_states <= _MAX_DENSE_STATES
        if is_traced(self, times) or (small and (discrete or self.generator.time_dependent)):
            # p keeps the precision in which it was computed, since that sets its rounding error.
            found = compiled_history((self, self.as_time(times)))
            return found if is_traced(found) else jax.tree.map(np.asarray, found)
        return super().history(times)

    def velocity(self, equation: MasterEquation, t: Scalar, wanted: AnyArray) -> AnyArray | None:
        if self.generator.time_dependent or equation.discrete or not is_traced(self, equation, t):
            return super().velocity(equation, t, wanted)
        args = _merged(equation), jnp.asarray(self.p0, self.generator.dtype), self.as_time(t)
        return lax.cond(wanted, velocity, lambda rates, start, t: 0 * start, *args)


def _merged(equation: MasterEquation) -> AnyArray:
    """Return the matrix of rates, summed over the channels."""
    return equation.rate.reshape(-1, equation.size, equation.size).sum(axis=0)


class ChainSolver(MasterSolver):
    """Solve a chain on all its states, so that there is no error but rounding."""

    generator: Chain
    space: ChainSpace

    def __init__(self, chain: Chain, x0: AnyArray | None, p0: object):
        n = chain.n_states
        if x0 is not None:
            p0 = (namespace(x0).arange(n) == x0[0]).astype(chain.dtype)
        start = None if p0 is None else probabilities("p0", p0)
        if start is not None and start.shape != (n,):
            raise ValueError(f"p0 must have one entry per state, shape {(n,)}; got {start.shape}.")
        self.generator, self.space = chain, ChainSpace(chain, start)

    def _evaluate(self, quantity: Quantity) -> Evaluation:
        if is_traced(self, quantity) and (concrete := concrete_or_none((quantity, self.space))):
            evaluate(*concrete)  # Only code that is not traced can raise errors.
        return evaluate_or_raise(quantity, self.space)

    def compute(self, quantity: Quantity) -> Result:
        result = self._evaluate(quantity)
        zero = np.zeros(result.value.shape)
        accuracy = Accuracy("chain", self.generator.n_states, zero + result.rounding, zero)
        return checked_for_rounding(result, self.generator.dtype), accuracy

    def distribution(self, quantity: Quantity) -> Distribution:
        p = jnp.asarray(self._evaluate(quantity).p[0], self.generator.dtype)
        return Distribution(jnp.arange(len(p))[:, None], p, jnp.zeros((), p.dtype))

    def stationary_for_users(self) -> Array:
        return self.distribution(Probabilities()).p

    def log_density_from(self, solve: Solve, quantity: Quantity) -> Callable[..., Array]:
        self._evaluate(quantity)  # This raises any error.
        return _LogProbability(solve(self.space))

    def log_density(self, until: float | None) -> Callable[..., Array]:
        costly = self.generator.time_dependent or self.generator.n_states > _MAX_DENSE_STATES
        if costly and not self.generator.is_discrete:
            return _LogProbability(Solution.with_checkpoints(self.space, until))
        return _LogProbability(Solution(self.space))


class _LogProbability(eqx.Module):
    """ln P(x, t). It is NaN if x is not a state of the chain."""

    solution: Solution[ChainSpace]

    def __call__(self, x: ArrayLike, t: Scalar) -> Array:
        return _log_probability(self.solution, jnp.asarray(x), self.solution.space.as_time(t))


@jax.jit
def _log_probability(solution: Solution[ChainSpace], x: Array, t: Array) -> Array:
    p, state = solution.at(t)[0], x.reshape(())
    return nan_unless(solution.space.generator.is_state(state), log(p[state.astype(int)]))
