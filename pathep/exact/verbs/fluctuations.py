"""The fluctuations of an observable over a long time."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._jax.tracers import concrete_or_none
from pathep._types import AnyArray, ArrayLike, StateLike, UserFunction
from pathep.exact.choice import solver_for
from pathep.exact.observables import read_observable
from pathep.exact.results import (
    Accuracy,
    Current,
)
from pathep.exact.solver import Solver
from pathep.exact.verbs.shared import assemble, time_independent
from pathep.models.base import Model
from pathep.observables import ChannelWeights, Observable, as_current


def current(
    model: Model,
    weight: Observable | UserFunction | ArrayLike | ChannelWeights,
    *,
    x0: StateLike | None = None,
    cycle: ArrayLike | None = None,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
) -> Current:
    """Return the steady mean and variance of a current or another observable, per unit time.

    Args:
        model: A chain, a jump process, a linear diffusion, or a diffusion in 1 or 2 dimensions.
        weight: What `pp.thermo.current` takes: `weight(x, x_next)` for each jump, `F(x)` for
            ∫ F∘dx, or weights by channel. Or any observable from `pp.thermo`. On a ring it must be
            periodic. A linear diffusion needs no grid if F is linear and any occupation quadratic.
        x0: A state that selects the sector, if something is conserved.
        cycle: The period of the protocol, for the periodic steady state. The observable may then
            depend on t too, with that period.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.

    Returns:
        A `Current`. For a current, it also gives a lower bound on Ṡ_i.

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
    solver = time_independent(
        solver_for(model, x0, None, max_count, bounds, points, rtol, cycle=cycle)
    )
    generator = solver.generator
    observable = read_observable(generator, "weight", as_current(weight), solver.is_periodic)
    mean, variance, oddness = jnp.asarray(solver.current(observable)[0], generator.dtype)
    # Rounding can make a variance of zero slightly negative.
    variance, tiny = abs(variance), np.finfo(generator.dtype).tiny
    error = lambda: (
        f"The variance is too small for {generator.dtype}. Scale weight up, for example to units "
        "of k_BT."
    )
    fits = (variance >= tiny) | (mean == 0) | (abs(mean) > tiny**0.25)
    is_odd = concrete_or_none(oddness > 0.5)
    return Current(mean, _checks.checked(variance, fits, error), None if is_odd else oddness)


def scgf(
    model: Model,
    s: ArrayLike,
    *,
    observable: Observable | UserFunction | None = None,
    x0: StateLike | None = None,
    cycle: ArrayLike | None = None,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Accuracy]:
    """Return the scaled cumulant generating function, Λ(s) = lim (1/T) ln⟨exp(−s O)⟩.

    It is the principal eigenvalue of the generator in which each jump has the weight exp(−s d),
    where d is what the jump adds to O, and each unit of time likewise. So Λ′(0) = −⟨O⟩/T and
    Λ″(0) = var(O)/T. For O = S_m, the default, Λ(s) is the Λ(1 − s) of the reversed model. It can
    be differentiated any number of times.

    Args:
        model: A chain, a jump process, a linear diffusion, or a diffusion in 1 or 2 dimensions.
        s: A number or an array.
        observable: O, from `pp.thermo` or as a function `increment(x, x_next, t, dt)`. On a ring it
            must be periodic. A linear diffusion needs no grid if it is quadratic.
        x0: A state that selects the sector, if something is conserved.
        cycle: The period of the protocol, for the periodic steady state. The observable may then
            depend on t too, with that period.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.
        full_output: Whether to return the `Accuracy` too.

    Returns:
        An array with the shape of `s`. For a linear diffusion with no grid, it is inf where the
        mean diverges. With `full_output`, the pair of it and its `Accuracy`.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if there is no single steady state, if O is S_m and a
            jump has no reverse, or if the tilted paths leave the truncation or the box.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, or a well lies
            outside a truncation. Also if fast jumps make the rounding error large, or if a
            derivative moves a discontinuity.

    >>> cycle = pp.MarkovChain([[0, 2, 0.5], [0.5, 0, 2], [2, 0.5, 0]])
    >>> print(f"{pp.exact.scgf(cycle, 0.3):.7f}")
    -0.4226338
    """
    solver = solver_for(model, x0, None, max_count, bounds, points, rtol, cycle=cycle)
    return _large_deviation(solver, _checks.finite_numbers("s", s), False, observable, full_output)


def rate_function(
    model: Model,
    rate: ArrayLike,
    *,
    observable: Observable | UserFunction | None = None,
    x0: StateLike | None = None,
    cycle: ArrayLike | None = None,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Accuracy]:
    """Return the rate function I(a) of an observable O, such that P(O/T = a) ≍ exp[−T I(a)].

    I(a) is the maximum over s of −sa − Λ(s), where Λ is `scgf`. It is zero at the mean rate, and
    inf at a rate that no path can sustain. For O = S_m, the default, I(−a) − I(a) = a.

    Args:
        model: A chain, a jump process, a linear diffusion, or a diffusion in 1 or 2 dimensions.
        rate: a, a number or an array.
        observable: O, as `scgf` takes it.
        x0: A state that selects the sector, if something is conserved.
        cycle: The period of the protocol, for the periodic steady state. The observable may then
            depend on t too, with that period.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.
        full_output: Whether to return the `Accuracy` too.

    Returns:
        An array with the shape of `rate`. With `full_output`, the pair of it and its `Accuracy`.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if there is no single steady state, if O is S_m and a
            jump has no reverse, or if the tilted paths leave the truncation or the box.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, or a well lies
            outside a truncation. Also if fast jumps make the rounding error large, or if a
            derivative moves a discontinuity.

    >>> cycle = pp.MarkovChain([[0, 2, 0.5], [0.5, 0, 2], [2, 0.5, 0]])
    >>> print(f"{pp.exact.rate_function(cycle, 0.0):.6f}")  # (√2 − √0.5)²
    0.500000
    """
    solver = solver_for(model, x0, None, max_count, bounds, points, rtol, cycle=cycle)
    rates = _checks.finite_numbers("rate", rate)
    return _large_deviation(solver, rates, True, observable, full_output)


def _large_deviation(
    solver: Solver,
    points: AnyArray,
    legendre: bool,
    observable: Observable | UserFunction | None,
    full_output: bool,
) -> Array | tuple[Array, Accuracy]:
    generator = time_independent(solver).generator
    increment = (
        None
        if observable is None
        else read_observable(generator, "observable", observable, solver.is_periodic)
    )
    part = solver.large_deviation(points.ravel(), legendre, increment)
    return assemble(solver, [part], np.arange(points.size).reshape(points.shape), full_output)
