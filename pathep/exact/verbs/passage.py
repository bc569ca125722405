"""The mean time to a stop."""

import numpy as np
from jax import Array

from pathep._types import ArrayLike, StateLike, UserFunction
from pathep.exact.choice import solver_for
from pathep.exact.results import (
    Accuracy,
)
from pathep.exact.verbs.shared import assemble
from pathep.laws.generators.stop import Stop
from pathep.models.base import Model


def first_passage_time(
    model: Model,
    stop: UserFunction,
    *,
    x0: StateLike,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Accuracy]:
    """Return the mean time until a path from x0 stops.

    This is τ(x0), where Lτ = −1, and τ = 0 wherever the stop is reached. It keeps its relative
    accuracy however long the time is.

    Args:
        model: A chain, a jump process, or a diffusion in one or two dimensions.
        stop: The condition `stop(x, t)` or `stop(x, mode, t)`, as in `pp.first_passage`. Neither it
            nor the model may depend on t.
        x0: The state at which the paths start.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a diffusion, `(low, high)`, or one such pair per coordinate. By default they
            reach from x0 along each axis to the stop, to a wall, or to where the drift turns all
            paths back.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.
        full_output: Whether to return the `Accuracy` too.

    Returns:
        The time, which is inf if a path may never stop. With `full_output`, the pair of it and its
        `Accuracy`.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if the model or the stop depends on t, or if no
            truncation or grid can reach and resolve the stop.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, or a well lies
            outside a truncation. Also if a derivative moves a discontinuity.

    >>> free = pp.Diffusion(lambda x, t: 0 * x, 1.0)
    >>> print(f"{pp.exact.first_passage_time(free, lambda x, t: abs(x) - 1, x0=0.5):.6f}")
    0.375000
    """
    if x0 is None or stop is None:
        raise TypeError("x0 must be one state, and stop a function; got None.")
    solver = solver_for(model, x0, None, max_count, bounds, points, rtol, stop)
    condition = Stop.of(solver.generator, stop)
    if condition.time_dependent or solver.generator.time_dependent:
        raise ValueError(
            "first_passage_time needs a model and a stop that do not depend on t. Use "
            "pp.first_passage."
        )
    return assemble(solver, [solver.passage_time(condition)], np.zeros((), int), full_output)
