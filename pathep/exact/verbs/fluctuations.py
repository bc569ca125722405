"""The fluctuations of an observable over a long time."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._jax.programs import programs_in
from pathep._numerics.continuity import warn_if_step_moves
from pathep._types import AnyArray, ArrayLike, StateLike, UserFunction
from pathep.exact.choice import solver_for
from pathep.exact.results import (
    Accuracy,
    Current,
)
from pathep.exact.solver import Solver
from pathep.exact.verbs.shared import assemble, time_independent
from pathep.models.base import Model
from pathep.observables import as_current


def current(
    model: Model,
    weight: UserFunction,
    *,
    x0: StateLike | None = None,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
) -> Current:
    """Return the steady mean and variance of a current, per unit time, and its bound on Ṡ_i.

    Args:
        model: A chain, a jump process, a linear diffusion, or a diffusion in 1 or 2 dimensions.
        weight: `weight(x, x_next)` for each jump, or `F(x)` for ∫ F∘dx, as in `pp.thermo.current`.
            On a ring it must be periodic. A linear diffusion needs no grid if F is linear too.
        x0: A state that selects the sector, if something is conserved.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.

    Returns:
        A `Current`.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if the current has no steady mean or variance, or if
            the model is too large or its truncation too small.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, or a well lies
            outside a truncation. Also if fast jumps make the rounding error large, or if a
            derivative moves a discontinuity.

    >>> cycle = pp.MarkovChain([[0, 2, 0.5], [0.5, 0, 2], [2, 0.5, 0]])
    >>> pp.exact.current(cycle, lambda n, m: jnp.where((m - n) % 3 == 1, 1, -1))
    Current(mean=1.5, variance=2.5, bound=1.8)
    """
    solver = time_independent(solver_for(model, x0, None, max_count, bounds, points, rtol))
    generator = solver.generator
    added = generator.of_step("weight", as_current(weight))
    for _, program in programs_in(added):
        warn_if_step_moves("weight", program)
    mean, variance = jnp.asarray(solver.current(added)[0], generator.dtype)
    # Rounding can make a variance of zero slightly negative.
    variance, tiny = abs(variance), np.finfo(generator.dtype).tiny
    error = lambda: (
        f"The variance is too small for {generator.dtype}. Scale weight up, for example to units "
        "of k_BT."
    )
    fits = (variance >= tiny) | (mean == 0) | (abs(mean) > tiny**0.25)
    return Current(mean, _checks.checked(variance, fits, error))


def scgf(
    model: Model,
    s: ArrayLike,
    *,
    x0: StateLike | None = None,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Accuracy]:
    """Return the scaled cumulant generating function, Λ(s) = lim (1/T) ln⟨exp(−s S_m)⟩.

    It is the principal eigenvalue of the generator with w^(1−s) w̃^s for each rate w, where w̃ is the
    rate of the reverse. So Λ(s) = Λ(1 − s), Λ′(0) = −Ṡ_i, and Λ″(0) = lim var(S_m)/T. It can be
    differentiated any number of times.

    Args:
        model: A chain, a jump process, or a diffusion on a grid in one or two dimensions.
        s: A number or an array.
        x0: A state that selects the sector, if something is conserved.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.
        full_output: Whether to return the `Accuracy` too.

    Returns:
        An array with the shape of `s`. With `full_output`, the pair of it and its `Accuracy`.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if there is no single steady state, if a jump has no
            reverse, if a diffusion has no grid, or if a truncation is too small.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, or a well lies
            outside a truncation. Also if fast jumps make the rounding error large, or if a
            derivative moves a discontinuity.

    >>> cycle = pp.MarkovChain([[0, 2, 0.5], [0.5, 0, 2], [2, 0.5, 0]])
    >>> print(f"{pp.exact.scgf(cycle, 0.3):.7f}")
    -0.4226338
    """
    solver = solver_for(model, x0, None, max_count, bounds, points, rtol)
    return _large_deviation(solver, _checks.finite_numbers("s", s), False, full_output)


def rate_function(
    model: Model,
    rate: ArrayLike,
    *,
    x0: StateLike | None = None,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Accuracy]:
    """Return the rate function I(σ) of the medium entropy, such that P(S_m/T = σ) ≍ exp[−T I(σ)].

    I(σ) is the maximum over s of −sσ − Λ(s), where Λ is `scgf`. It is zero at σ = Ṡ_i, and
    I(−σ) − I(σ) = σ. In equilibrium it is inf for any σ but 0.

    Args:
        model: A chain, a jump process, or a diffusion on a grid in one or two dimensions.
        rate: σ, a number or an array.
        x0: A state that selects the sector, if something is conserved.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.
        full_output: Whether to return the `Accuracy` too.

    Returns:
        An array with the shape of `rate`. With `full_output`, the pair of it and its `Accuracy`.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if there is no single steady state, if a jump has no
            reverse, if a diffusion has no grid, or if a truncation is too small.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, or a well lies
            outside a truncation. Also if fast jumps make the rounding error large, or if a
            derivative moves a discontinuity.

    >>> cycle = pp.MarkovChain([[0, 2, 0.5], [0.5, 0, 2], [2, 0.5, 0]])
    >>> print(f"{pp.exact.rate_function(cycle, 0.0):.6f}")  # (√2 − √0.5)²
    0.500000
    """
    solver = solver_for(model, x0, None, max_count, bounds, points, rtol)
    return _large_deviation(solver, _checks.finite_numbers("rate", rate), True, full_output)


def _large_deviation(
    solver: Solver, points: AnyArray, legendre: bool, full_output: bool
) -> Array | tuple[Array, Accuracy]:
    part = time_independent(solver).large_deviation(points.ravel(), legendre)
    return assemble(solver, [part], np.arange(points.size).reshape(points.shape), full_output)
