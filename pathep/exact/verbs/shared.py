"""What the functions of `pp.exact` share."""

import jax
import jax.numpy as jnp
from jax import Array

from pathep._jax.tracers import namespace
from pathep._types import AnyArray
from pathep.exact.results import Accuracy
from pathep.exact.solver import Result, Solver


def time_independent(solver: Solver) -> Solver:
    """Return the solver, or raise an error if its model has a protocol but no cycle."""
    if solver.generator.time_dependent and not solver.is_periodic:
        raise ValueError(
            "The model depends on time, so it has no steady state. If its protocol is periodic, "
            "give the period as cycle=. Otherwise give a start, x0 or p0, and a finite t. For an "
            "average over time, use pp.entropy_production or pp.mean_rate."
        )
    return solver


def assemble(
    solver: Solver, parts: list[Result], rows: AnyArray, full_output: bool
) -> Array | tuple[Array, Accuracy]:
    """Join the parts, and index them by `rows`, to give the order and shape that were asked for."""

    def gather(arrays: list[AnyArray]) -> Array:
        xp = namespace(arrays, rows)
        return jnp.asarray(xp.concatenate(arrays)[rows], solver.generator.dtype)

    value = gather([value for value, _ in parts])
    if not full_output:
        return value
    accuracies = [accuracy for _, accuracy in parts]
    error, edge = gather([a.error for a in accuracies]), gather([a.edge for a in accuracies])
    size = max(accuracy.size for accuracy in accuracies)
    return value, Accuracy(accuracies[0].method, size, *jax.lax.stop_gradient((error, edge)))
