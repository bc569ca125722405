"""The functions of `pp.exact`."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._jax.tracers import concrete_or_none, namespace
from pathep._numerics.continuity import warn_if_step_moves
from pathep._types import AnyArray, ArrayLike, StateLike, UserFunction
from pathep.exact.choice import solver_for
from pathep.exact.results import (
    Accuracy,
    Current,
    Density,
    Distribution,
    Gaussian,
    GaussianField,
    InitialDistribution,
    Spectrum,
)
from pathep.exact.solver import USE_PATHS, Result, Solver
from pathep.laws.generators.stop import Stop
from pathep.models.base import Model
from pathep.steps import Increment, current_increment


def entropy_production(
    model: Model,
    *,
    x0: StateLike | None = None,
    p0: InitialDistribution | None = None,
    t: ArrayLike = math.inf,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Accuracy]:
    """Return the entropy production rate Ṡ_i(t), from the master or Fokker–Planck equation.

        Ṡ_i = Σ P(n) w(n → m) ln [P(n) w(n → m) / P(m) w(m → n)]    or    ∫ JᵀD⁻¹J / P dx.

    With a parity, J is the irreversible current. The mean of `pp.log_ratio` per unit time converges
    to this rate. It can be differentiated with respect to the parameters of the model.

    Args:
        model: A chain, a jump process, a reaction network, a linear diffusion, or any diffusion in
            one or two dimensions, with or without modes.
        x0: The state at t = 0. At t = ∞ it only selects the sector, if something is conserved.
        p0: The distribution at t = 0, instead of `x0`. For a chain, `(n,)` probabilities. For a
            jump process, an array indexed by the counts, or a pair `(states, probabilities)`. For a
            diffusion, a pair `(mean, covariance)`, or on a grid a density `p0(x)` or `p0(x, mode)`
            that need not be normalised. A result of `stationary` is always accepted.
        t: A time or an array of times. inf means the steady state.
        max_count: For a jump process, the largest |n| to keep: one number, or one per coordinate.
            By default the truncation grows until its edge is negligible.
        bounds: For a diffusion on a grid, `(low, high)`, or one such pair per coordinate, with None
            for a coordinate on a ring. A linear model needs no bounds.
        points: The number of points per axis on the finest grid: one number, or one per
            coordinate. By default the grid is refined until the result has converged.
        rtol: The largest relative error. Above it a truncation is refused (default 1e-6), and a
            grid or a box gives a warning (1e-4). Under `jit` or `vmap` the result is then NaN.
        full_output: Whether to return the `Accuracy` too.

    Returns:
        An array with the shape of `t`. It is inf at t = 0 from a point, and if a jump that has no
        reverse carries flux. With `full_output`, the pair of it and its `Accuracy`.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if t = inf and there is no single steady state, or
            if the model is too large or its truncation too small.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, a well lies outside a
            truncation, or a one-way jump makes the rate of a jump process infinite. Also if fast
            jumps make the rounding error large, or if a derivative moves a discontinuity.

    >>> cycle = pp.MarkovChain([[0, 2, 0.5], [0.5, 0, 2], [2, 0.5, 0]])
    >>> print(f"{pp.exact.entropy_production(cycle):.6f}")  # 1.5 ln 4
    2.079442
    >>> print(f"{pp.exact.entropy_production(cycle, x0=0, t=0.3):.6f}")
    2.857442
    """
    solver = solver_for(model, x0, p0, max_count, bounds, points, rtol)
    rate = functools.partial(solver.entropy_rate, flow=False)
    return _at_times(solver, rate, t, x0 is not None or p0 is not None, full_output)


def entropy_flow(
    model: Model,
    *,
    x0: StateLike | None = None,
    p0: InitialDistribution | None = None,
    t: ArrayLike = math.inf,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Accuracy]:
    """Return the entropy flow Ṡ_e(t) = −d⟨S_m⟩/dt.

    Ṡ_i + Ṡ_e is the rate of change of the Shannon entropy.

    Args:
        model: A chain, a jump process, a linear diffusion, or a diffusion in 1 or 2 dimensions.
        x0: The state at t = 0. At t = ∞ it only selects the sector, if something is conserved.
        p0: The distribution at t = 0, instead of `x0`, in a form that `entropy_production` takes.
        t: A time or an array of times. inf means the steady state.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.
        full_output: Whether to return the `Accuracy` too.

    Returns:
        An array with the shape of `t`. With `full_output`, the pair of it and its `Accuracy`.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if t = inf and there is no single steady state, or
            if the model is too large or its truncation too small.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, or a well lies
            outside a truncation. Also if fast jumps make the rounding error large, or if a
            derivative moves a discontinuity.

    >>> trap = pp.Diffusion(lambda x, t: -x, 1.0)
    >>> print(f"{pp.exact.entropy_flow(trap, x0=2.0, t=0.0):.3f}")  # 1 − x₀²
    -3.000
    """
    solver = solver_for(model, x0, p0, max_count, bounds, points, rtol)
    rate = functools.partial(solver.entropy_rate, flow=True)
    return _at_times(solver, rate, t, x0 is not None or p0 is not None, full_output, flow=True)


def housekeeping(
    model: Model,
    *,
    x0: StateLike | None = None,
    p0: InitialDistribution | None = None,
    t: ArrayLike = math.inf,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
    full_output: bool = False,
) -> Array | tuple[Array, Accuracy]:
    """Return the part of Ṡ_i(t) that maintains the instantaneous steady state π.

        Σ P(n) w(n → m) ln [π(n) w(n → m) / π(m) w(m → n)]    or    ∫ P νᵀD⁻¹ν dx, with ν = J_π/π.

    π is the state that the model would reach if its protocol were held at t. The housekeeping rate
    is 0 under detailed balance. The rest of Ṡ_i, the excess, is 0 in a steady state. Neither is
    ever negative. See Hatano and Sasa, Phys. Rev. Lett. 86, 3463 (2001).

    Args:
        model: A chain, a jump process, a linear diffusion, or a diffusion in 1 or 2 dimensions.
        x0: The state at t = 0. At t = ∞ it only selects the sector, if something is conserved.
        p0: The distribution at t = 0, instead of `x0`, in a form that `entropy_production` takes.
        t: A time or an array of times. inf means the steady state.
        max_count: For a jump process, the largest |n| to keep. By default it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a truncation (default 1e-6) or a grid (1e-4) may have.
        full_output: Whether to return the `Accuracy` too.

    Returns:
        An array with the shape of `t`. With `full_output`, the pair of it and its `Accuracy`.

    Raises:
        TypeError: If the model has no master equation and no Fokker–Planck equation.
        ValueError: If an argument is invalid, if there is no steady state, if t is finite and the
            model has a parity, or if the model is too large or its truncation too small.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`, or a well lies
            outside a truncation. Also if fast jumps make the rounding error large, or if a
            derivative moves a discontinuity.

    >>> cycle = pp.MarkovChain([[0, 2, 0.5], [0.5, 0, 2], [2, 0.5, 0]])
    >>> print(f"{pp.exact.housekeeping(cycle, x0=0, t=0.3):.6f}")  # of Ṡ_i = 2.857442
    2.079442
    """
    solver = solver_for(model, x0, p0, max_count, bounds, points, rtol)
    return _at_times(solver, solver.housekeeping, t, x0 is not None or p0 is not None, full_output)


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
    solver = _time_independent(solver_for(model, x0, None, max_count, bounds, points, rtol))
    generator = solver.generator
    added = Increment.of(current_increment(weight), generator.state_like(), generator.dtype, False)
    warn_if_step_moves("weight", added.given_increment)
    mean, variance = jnp.asarray(solver.current(added)[0], generator.dtype)
    # Rounding can make a variance of zero slightly negative.
    variance, tiny = abs(variance), np.finfo(generator.dtype).tiny
    error = lambda: (
        f"The variance is too small for {generator.dtype}. Scale weight up, for example to units "
        "of k_BT."
    )
    fits = (variance >= tiny) | (mean == 0) | (abs(mean) > tiny**0.25)
    return Current(mean, _checks.checked(variance, fits, error))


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
    return _assemble(solver, [solver.passage_time(condition)], np.zeros((), int), full_output)


def stationary(
    model: Model,
    *,
    x0: StateLike | None = None,
    p0: InitialDistribution | None = None,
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
    solver = solver_for(model, x0, p0, max_count, bounds, points, rtol)
    return _time_independent(solver).stationary_for_users()


def log_density(
    model: Model,
    *,
    x0: StateLike | None = None,
    p0: InitialDistribution | None = None,
    until: float | None = None,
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
    solver = solver_for(model, x0, p0, max_count, bounds, points, rtol)
    until = None if until is None else _checks.positive("until", until)
    if x0 is None and p0 is None:
        return _time_independent(solver).stationary().log_density
    # `jax.jit` hashes a function, and a module of arrays has no hash. A `Partial` has one.
    density = solver.log_density(until)
    return jax.tree_util.Partial(type(density).__call__, density)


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


def spectrum(
    model: Model,
    omega: ArrayLike,
    *,
    x0: StateLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
) -> Spectrum:
    """Return the steady power S, the response R, and the density σ of the entropy production.

        σ(ω) = Σᵢ [ω² Sᵢᵢ − 2 Dᵢ ω Im Rᵢᵢ] / Dᵢ,    ∫ σ dω/2π = Ṡ_i − ⟨ẋ⟩·D⁻¹⟨ẋ⟩.

    That is the relation of Harada and Sasa, Phys. Rev. Lett. 95, 130602 (2005), for a constant
    diagonal D. In general, let u be the irreversible drift and r the reversible drift. Then σ is
    the cross-spectrum of the force D⁻¹u with ẋ − r, and its integral lacks the product of their
    means. It is zero in equilibrium. A wall does no work and is left out of u. So with walls, σ has
    the integral above, but not the form above.

    Args:
        model: A linear diffusion or field, or any diffusion in one or two dimensions.
        omega: The angular frequencies: a number or an array.
        x0: A state that selects the sector, if something is conserved.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a grid may have. The default is 1e-4.

    Returns:
        A `Spectrum`, whose arrays have the axes of `omega` first.

    Raises:
        TypeError: If the model is not a diffusion or a field, or if it has modes.
        ValueError: If an argument is invalid, or if there is no single steady state.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`. Also if a derivative
            moves a discontinuity.

    >>> A = jnp.array([[-1, 0.5], [0.5, -2]])
    >>> beads = pp.Diffusion(lambda x, t: A @ x, [1.0, 3.0])
    >>> print(f"{pp.exact.spectrum(beads, 1.0).entropy_production:.7f}")
    0.0697168
    """
    frequencies = _checks.finite_numbers("omega", omega)
    solver = _time_independent(solver_for(model, x0, None, None, bounds, points, rtol))
    found = solver.spectrum(frequencies.ravel())
    return jax.tree.map(lambda a: a.reshape(frequencies.shape + a.shape[1:]), found)


def _time_independent(solver: Solver) -> Solver:
    """Return the solver, or raise an error if its model has a protocol."""
    if solver.generator.time_dependent:
        raise ValueError(
            "The model depends on time, so it has no steady state. Give a start, x0 or p0, and a "
            f"finite t. For an average over time, {USE_PATHS}"
        )
    return solver


def _at_times(
    solver: Solver,
    transient: Callable[[AnyArray], Result],
    t: ArrayLike,
    has_start: bool,
    full_output: bool,
    flow: bool = False,
) -> Array | tuple[Array, Accuracy]:
    """Return `transient(times)` at the finite times, and the steady Ṡ_i or Ṡ_e at t = inf."""
    times = _checks.numbers("t", t)
    flat, known = times.ravel(), concrete_or_none(times.ravel())
    if known is not None and not (known >= 0).all():
        raise ValueError(f"t must be zero, positive or inf; got {known[~(known >= 0)][0]}.")
    order = jnp.argsort(flat) if known is None else np.argsort(known)
    n_finite = len(flat) if known is None else int(np.isfinite(known).sum())
    if n_finite and not has_start:
        raise ValueError("A finite t needs a start: x0 or p0 must be given. Got None for both.")
    parts = [transient(flat[order[:n_finite]])] if n_finite else []
    if n_finite < len(flat):
        parts.append(_time_independent(solver).entropy_rate(None, flow))
    rows = namespace(order).minimum(namespace(order).argsort(order), n_finite)
    return _assemble(solver, parts, rows.reshape(times.shape), full_output)


def _large_deviation(
    solver: Solver, points: AnyArray, legendre: bool, full_output: bool
) -> Array | tuple[Array, Accuracy]:
    part = _time_independent(solver).large_deviation(points.ravel(), legendre)
    return _assemble(solver, [part], np.arange(points.size).reshape(points.shape), full_output)


def _assemble(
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
