"""The distribution of the state, in the steady state or at any time."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from pathep import _checks
from pathep._jax.tracers import concrete_or_none
from pathep._types import ArrayLike, StateLike
from pathep.exact.choice import solver_for
from pathep.exact.periodic.solver import PeriodicSolver
from pathep.exact.results import (
    Density,
    Distribution,
    Gaussian,
    GaussianField,
    InitialDistribution,
)
from pathep.exact.verbs.shared import time_independent
from pathep.models.base import Model


def stationary(
    model: Model,
    *,
    x0: StateLike | None = None,
    p0: InitialDistribution | None = None,
    t: ArrayLike = math.inf,
    cycle: ArrayLike | None = None,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
) -> Array | Distribution | Gaussian | GaussianField | Density:
    """Return the distribution that the model tends to, which solves P w = 0 or ∇·J = 0.

    Args:
        model: A chain, a jump process, a linear diffusion, or a diffusion in 1 or 2 dimensions.
        x0: A state that selects the sector, if something is conserved.
        p0: A start, instead of `x0`, in a form that `entropy_production` takes.
        t: With `cycle`, the time at which the distribution is wanted. inf gives its mean over a
            cycle, which a linear diffusion has only on a grid.
        cycle: The period of the protocol, for the periodic steady state. A start then only selects
            the sector.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.

    Returns:
        For a chain, the probabilities `(n,)`. For a jump process a `Distribution`, for a linear
        diffusion a `Gaussian`, and on a grid a `Density`. For a field of more than 4,096
        coordinates, a `GaussianField`. These four have a `.log_density`.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if there is no steady state, or if the model is too
            large or its truncation too small. Also if there are several stationary states and no
            start is given; the message then lists the closed classes.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, or a well lies
            outside a truncation. Also if a derivative moves a discontinuity.

    >>> print(pp.exact.stationary(pp.MarkovChain([[0, 3.0], [1.0, 0]])))
    [0.25 0.75]
    """
    solver = solver_for(model, x0, p0, max_count, bounds, points, rtol, cycle=cycle)
    time = _checks.numbers("t", t)
    known = concrete_or_none(time)
    if time.shape or not (known is None or known == np.inf or np.isfinite(known)):
        raise ValueError(f"t must be one time, or inf; got {t}.")
    if isinstance(solver, PeriodicSolver):
        return solver.at(None if known == np.inf else time[None])
    if known != np.inf:
        raise ValueError("t must be inf without cycle=. log_density gives P at a finite time.")
    return time_independent(solver).stationary_for_users()


def log_density(
    model: Model,
    *,
    x0: StateLike | None = None,
    p0: InitialDistribution | None = None,
    until: float | None = None,
    cycle: ArrayLike | None = None,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
) -> Callable[..., Array]:
    """Return ln P(x, t) as a function, for the option `log_density=` of the path ensembles.

    Args:
        model: A chain, a jump process, a linear diffusion, or a diffusion in 1 or 2 dimensions.
        x0: The state at t = 0. With neither `x0` nor `p0`, P is the steady state.
        p0: The distribution at t = 0, instead of `x0`, in a form that `entropy_production` takes.
        until: The last time that will be asked for, if it is known. The truncation is then chosen
            for that time, and a protocol is solved once instead of in every call.
        cycle: The period of the protocol, for the periodic steady state. A start then only selects
            the sector.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.

    Returns:
        A function of one state, `(x, t)` or `(x, mode, t)`, which can be traced. It gives NaN at a
        time when the truncation or the box has become too small, or the grid cannot resolve P.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if there is neither a start nor a single steady
            state, or if no truncation is found.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, or a well lies
            outside a truncation. Also if a derivative moves a discontinuity.

    >>> log_p = pp.exact.log_density(pp.MarkovChain([[0, 1.0], [1.0, 0]]), x0=0)
    >>> print(f"{np.exp(log_p(1, 0.5)):.6f}")  # (1 − 1/e)/2
    0.316060
    """
    solver = solver_for(model, x0, p0, max_count, bounds, points, rtol, cycle=cycle)
    until = None if until is None else _checks.positive("until", until)
    if (x0 is None and p0 is None) if cycle is None else not solver.generator.time_dependent:
        return time_independent(solver).stationary().log_density
    # `jax.jit` hashes a function, and a module of arrays has no hash. A `Partial` has one.
    density = solver.log_density(until)
    return jax.tree_util.Partial(type(density).__call__, density)
