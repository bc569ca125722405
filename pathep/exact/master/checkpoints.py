"""The solution of a master equation as a function of time that compiled code can call."""

from collections.abc import Callable
from typing import Any, Generic, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.tracers import under_trace
from pathep._types import AnyArray
from pathep.exact.master.evolution import max_time_step
from pathep.exact.master.space import StateSpace, compiled_history

N_CHECKPOINTS = 256

_DEFAULT_WORK = 4e7
"""States × jumps. This sets how far ahead the checkpoints reach, if the user gives no last time."""

Space = TypeVar("Space", bound=StateSpace)


class Solution(eqx.Module, Generic[Space]):
    """The distribution at any time, found by advancing from the latest earlier checkpoint."""

    space: Space
    checkpoints: tuple[Array, Array, Array] | None = None
    """The times, the distributions at them, and the largest edge probability up to each."""

    @classmethod
    def with_checkpoints(cls, space: Space, until: float | None) -> Self:
        """Store checkpoints up to the time `until`, where that can be done ahead."""
        if under_trace(space) or (until is None and space.generator.time_dependent):
            return cls(space)
        if until is None:
            equation = space.equation()
            fastest = equation.max_escape_rate() or 1.0
            jumps = np.clip(_DEFAULT_WORK / equation.size, 1e2, 1e5)
            times = space.as_time(np.append(0, np.geomspace(16, jumps, N_CHECKPOINTS)) / fastest)
        else:
            times = space.as_time(np.linspace(0, until, N_CHECKPOINTS + 1))
        table, edges = compiled_history((space, times))
        return cls(space, (times, table, edges))

    def at(self, t: Array) -> tuple[AnyArray, AnyArray]:
        """Return p(t), and the largest edge probability up to t. p is NaN for t < 0."""
        if self.checkpoints is None:
            return jax.tree.map(lambda a: a[0], self.space.history(t[None]))
        times, table, edges = self.checkpoints
        last = jnp.maximum((times <= t).sum() - 1, 0)
        max_step = max_time_step(self.space.generator, jnp.maximum(t, times[-1]))
        p, edge = self.space.advance(table[last], times[last], t - times[last], max_step)
        return p, jnp.maximum(edge, edges[last])


Solve: TypeAlias = Callable[[Any], Solution[Any]]
"""A function that returns the solution on a space of any kind."""
