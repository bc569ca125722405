"""The periodic steady state of a master equation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from pathep._checks import nan_unless
from pathep._jax.pytrees import replace
from pathep._jax.tracers import is_traced, namespace, stop_gradient
from pathep._numerics.arrays import matmul
from pathep._types import AnyArray, PyTree, Scalar
from pathep.exact.master.checkpoints import Solution, Space
from pathep.exact.master.equation import MasterEquation
from pathep.exact.master.space import StateSpace
from pathep.exact.master.sparse import SparseMatrix
from pathep.exact.master.tilted import recurrent_states
from pathep.exact.periodic.collocation import System, at_start, solver
from pathep.exact.periodic.panels import Panels, at_each

_MAX_CACHED_JUMPS = 20_000
_MAX_AMPLIFIED = 1e-5
"""The largest error that rounding may leave in the distribution."""


class Driven:
    """A space whose equations are read at many times. Each is built once, if it is small."""

    def __init__(self, space: StateSpace):
        self.space, self.cache = space, dict[float, MasterEquation]()

    def equation(self, t: Scalar) -> MasterEquation:
        """Return the master equation at time t."""
        if is_traced(self.space, t):
            return self.space.equation(t)
        equation = self.cache.get(float(t)) or self.space.equation(t)
        if len(equation.rate) <= _MAX_CACHED_JUMPS:
            self.cache[float(t)] = equation
        return equation

    def at_each(
        self, function: Callable[..., PyTree], t: AnyArray, *arrays: AnyArray, traced: bool = False
    ) -> PyTree:
        """Return `function(equation, t, *entries of the arrays)` at each time."""
        at = lambda t, *entries: function(self.equation(t), t, *entries)
        return at_each(at, t, *arrays, traced=traced or is_traced(self.space))


jax.tree_util.register_pytree_node(
    Driven, lambda driven: ((driven.space,), None), lambda _, parts: Driven(*parts)
)


def system_of(panels: Panels, matrix: SparseMatrix, kept: AnyArray) -> System:
    """Return dp/dt = p W, or p(t + 1) = p + p W, on the states that are `kept`."""
    xp, value = namespace(panels, matrix, kept), matrix.value
    inside = matrix._replace(value=xp.ones(len(matrix.row), value.dtype)).masked(kept).value
    value = xp.where(inside[None, None] > 0, value, 0)
    factor = xp.broadcast_to(kept[None], (len(value), len(kept))).astype(value.dtype)
    if not panels.discrete:
        return System(matrix._replace(value=panels.times_length(value)), factor)
    steps = matrix._replace(value=xp.roll(value[:, 0], 1, axis=0))
    return System(
        SparseMatrix(matrix.row[:1], matrix.column[:1], 0 * value[..., :1]), factor, steps
    )


class PeriodicState(NamedTuple):
    """The periodic solution of a master equation, at the nodes of some panels."""

    p: AnyArray
    recurrent: AnyArray
    """The closed class of states in which it lies."""
    rounding: AnyArray
    """The error that rounding has left in p. Slow relaxation amplifies it."""
    error: AnyArray
    """The error in each panel, in units of the tolerance."""
    solve: Callable[[AnyArray], AnyArray]
    """The periodic solution of sum zero, for the integral of a source of sum zero."""


def periodic_state(driven: Driven, panels: Panels, tolerance: float) -> PeriodicState:
    """Solve for p, starting the search from the steady state of the mean rates."""
    space, first = driven.space, driven.equation(panels.times[0, 0])
    of_time = lambda equation, t: (equation.matrix().value, equation.rate)
    values, rates = driven.at_each(of_time, panels.times)
    W, xp = first.matrix()._replace(value=values), namespace(values, panels)
    average = stop_gradient(replace(first, rate=panels.mean(rates)))
    guess, one_class = stop_gradient(space).steady_state(average)
    if not is_traced(average, guess) and np.isfinite(guess).all() and not one_class:
        space.raise_several_classes(average, guess > 0)
    recurrent = recurrent_states(average, guess)
    # States that are never reached matter to a derivative, but other classes make Φ − 1 singular.
    is_only_class = stop_gradient(space).limit(average, 0 * guess + 1 / len(guess))[1] == 1
    system = system_of(panels, W, recurrent | is_only_class)
    solve = solver(system._replace(border=(border := system.pace * guess)))
    p = solve(at_start(border, system.shape))
    p = p - xp.where(recurrent[None, None], 0, stop_gradient(p))  # Elsewhere it is only rounding.
    p = p / p.sum(axis=-1, keepdims=True)

    # The escape rate of each state has a rounding error, which acts as a source.
    signs = np.random.default_rng(0).uniform(-1, 1, first.size).astype(p.dtype)
    escape = average.sum_by_source(xp.abs(average.rate)) * signs * float(np.finfo(float).eps)
    source = stop_gradient(p) * escape[None, None]
    response = stop_gradient(solve(source if panels.discrete else panels.integrals(source))[-1, -1])
    rounding = abs(response - response.sum() * stop_gradient(p[-1, -1])).sum()
    error = panels.error_of_solution(p, xp.ones_like(p[:, 0]), tolerance, local=True)
    p = nan_unless(one_class & (rounding < _MAX_AMPLIFIED), p)
    return PeriodicState(p, recurrent, rounding, xp.where(xp.isnan(p).any(), np.nan, error), solve)


def positive(space: StateSpace, p: AnyArray) -> AnyArray:
    """Remove the sign that a polynomial can give to a negligible probability."""
    return p if space.has_negative_rates else namespace(p).where(p < 0, -p, p)


class PeriodicSolution(Solution[Space]):
    """The periodic steady state at any time, by interpolation."""

    panels: Panels | None = None
    p: AnyArray | None = None

    def at(self, t: Array) -> tuple[AnyArray, AnyArray]:
        assert self.panels is not None and self.p is not None
        p = positive(self.space, self.panels.interpolate(self.p, t[None])[0])
        return p, matmul(p, self.space.edge_weights())
