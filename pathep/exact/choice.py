"""The choice of a solver for a model. This is where `pp.exact` asks what kind of model it has."""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from pathep import _checks
from pathep._checks import describe, nan_unless
from pathep._jax.affine import nonlinearity
from pathep._jax.programs import Program, programs_in, shaped
from pathep._jax.tracers import concrete_or_none, namespace
from pathep._numerics.continuity import warn_if_step_moves
from pathep._types import AnyArray, ArrayLike, StateLike, UserFunction
from pathep.exact.chain import ChainSolver
from pathep.exact.dimension import generator_of
from pathep.exact.grid.passage_box import passage_box
from pathep.exact.grid.solver import GridSolver
from pathep.exact.grid.space import Point
from pathep.exact.linear.field import FieldSolver, is_solved_by_wavevector
from pathep.exact.linear.solver import MAX_COORDINATES, LinearSolver
from pathep.exact.periodic.solver import periodic_solver
from pathep.exact.periodic.switches import are_followed
from pathep.exact.results import Density, Gaussian, GaussianField, InitialDistribution, density_at
from pathep.exact.solver import USE_PATHS, Solver
from pathep.exact.truncation.solver import JumpSolver
from pathep.laws import covariance
from pathep.laws.generators.base import Generator
from pathep.laws.generators.chain import Chain
from pathep.laws.generators.field import FieldFokkerPlanck
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.laws.generators.jumps import Jumps
from pathep.laws.generators.stop import Stop
from pathep.models.base import Model, states_of, whole_of
from pathep.models.observed import Observed


def solver_for(
    model: Model,
    x0: StateLike | None = None,
    p0: InitialDistribution | None = None,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
    stop: UserFunction | None = None,
    cycle: ArrayLike | None = None,
    visible: bool = False,
) -> Solver:
    """Check the arguments that the functions of `pp.exact` share, and return the model's solver.

    With a `stop`, even a linear diffusion is solved on a grid. With a `cycle`, the solver gives the
    periodic steady state. An `Observed` that hides something gets the solver of the whole model if
    its `visible` rate is wanted, and is otherwise refused.
    """
    given, model = model, whole_of(model)
    states = states_of(model)
    if x0 is not None and p0 is not None:
        raise ValueError("The start must be a state x0 or a distribution p0; got both.")
    if callable(x0):
        raise TypeError("x0 must be one state; got a function. Give a random start as p0.")
    rtol = None if rtol is None else _checks.positive("rtol", rtol)
    x, mode = (None, None) if x0 is None else states.parts("x0", x0)
    if isinstance(p0, tuple) and len(p0) == 2 and not states.are_counts:
        p0 = Gaussian(*(_checks.real_array("p0", part) for part in p0))
    x = p0.mean if isinstance(p0, Gaussian | GaussianField) else x
    x = None if x is None else _checks.real_array("x0", x)

    seen = given.seen if isinstance(given, Observed) else (0,)
    generator = generator_of(model, x, p0, bounds, max(seen) + 1)
    if hides_something(given, generator):
        _check_has_visible_rate(cast(Observed, given), generator, visible)
        _check_unused("a pp.Observed", p0=p0, bounds=bounds, cycle=cycle)
    if not isinstance(generator, FokkerPlanck | Jumps):
        raise TypeError(
            f"pp.exact cannot solve a {type(model).__name__}: it has no master equation and no "
            "Fokker–Planck equation. Use the path ensembles, such as pp.entropy_production and "
            "pp.first_passage. A model that only gives an action must first be written as a "
            "pp.Diffusion."
        )
    if x is not None:
        x = states._replace(shape=generator.shape).filled(x)
        if x.shape != generator.shape:
            raise ValueError(
                f"x0 must be one state, of shape {generator.shape}; got shape {x.shape}."
            )
        mode = None if mode is None else _checks.real_array("x0's mode", mode).reshape(())
        generator.checked_start(*concrete_or_none((x, mode)) or (x, mode))
        x = x.astype(generator.state_dtype).ravel()

    for field, program in programs_in(generator):
        # If the values are known, a grid finds the jumps of the drift itself.
        on_grid = str(field) == ".given_drift" and concrete_or_none(generator) is not None
        in_times = cycle is None or not are_followed(program)
        warn_if_step_moves("each function of the model", program, (), not on_grid, in_times)
    solver: Solver
    if isinstance(generator, FokkerPlanck):
        _check_unused("a diffusion", max_count=max_count)
        point = None if x is None else (x, np.zeros((), int) if mode is None else mode.astype(int))
        if stop is not None and point is not None:
            return _passage_solver(generator, point, Stop.of(generator, stop), bounds, points, rtol)
        solver = _diffusion_solver(generator, point, p0, bounds, points, rtol)
    elif isinstance(generator, Chain):
        _check_unused("a jump model", bounds=bounds, points=points)
        _check_unused("a chain", max_count=max_count)
        solver = ChainSolver(generator, x, p0)
    else:
        _check_unused("a jump model", bounds=bounds, points=points)
        solver = JumpSolver(generator, x, p0, max_count, rtol)
    return solver if cycle is None else periodic_solver(solver, cycle)


def hides_something(model: Model, whole: Generator) -> bool:
    """Return whether a model is an `Observed` whose record is less than the whole path."""
    if not isinstance(model, Observed):
        return False
    size = whole.n_states or math.prod(whole.shape)
    if len(model.seen) != size if isinstance(whole, Chain) else max(model.seen) >= size:
        kind = f"{size} labels" if isinstance(whole, Chain) else f"indices below {size}"
        raise ValueError(f"seen must hold {kind}; got {list(model.seen)}.")
    if isinstance(whole, Chain) and len(whole.share_shape) == 3:
        return model.seen != tuple(range(size))  # A record of other labels has no channels.
    return model.noise is not None or whole.has_modes or len(set(model.seen)) < size


def _check_has_visible_rate(model: Observed, generator: Generator, wanted: bool) -> None:
    if not wanted:
        raise TypeError(
            "Only pp.exact.entropy_production accepts a pp.Observed that hides something. For the "
            "whole model, pass its .model."
        )
    if model.noise is not None:
        raise ValueError(
            "With noise=, the visible rate depends on the time between frames. Give that as dt to "
            "pp.entropy_production."
        )
    reason = "it depends on time" if generator.time_dependent else None
    if isinstance(generator, FokkerPlanck):
        reason = reason or _why_not_gaussian(generator, None)
    if reason is not None:
        raise ValueError(f"The visible rate of this model has no formula: {reason}. {USE_PATHS}")


def _check_unused(kind: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} must be None for {kind}; got {describe(value)}.")


def _diffusion_solver(
    generator: FokkerPlanck,
    point: Point | None,
    p0: InitialDistribution | None,
    bounds: ArrayLike | None,
    points: ArrayLike | None,
    rtol: float | None,
) -> Solver:
    """Use a grid if the model has a box, and otherwise the equations of the Gaussian moments."""
    dim, gaussian = math.prod(generator.shape), None
    reason = _why_not_gaussian(generator, p0)
    if isinstance(p0, GaussianField):
        _check_structure_factor(p0, generator.shape)
    if reason is None and is_solved_by_wavevector(generator, p0):
        _check_unused("a linear model, which needs no grid", points=points)
        if isinstance(p0, Gaussian):
            p0 = Gaussian(p0.mean, _covariance_matrix(p0.covariance, 1)[0, 0])
        field, start = cast(FieldFokkerPlanck, generator), cast(Gaussian | GaussianField | None, p0)
        return FieldSolver(field, None if point is None else point[0], start)
    if isinstance(p0, Gaussian | GaussianField) and point is not None and dim <= MAX_COORDINATES:
        # The point is its mean.
        p0 = gaussian = Gaussian(point[0], _covariance_matrix(p0.covariance, dim))
        point = None
    if dim <= 2 and (reason is not None or bounds is not None):
        _check_no_conserved_mass(generator)
    if dim <= 2 and (bounds is not None or _is_bounded(generator)):
        return GridSolver(generator, point, _start_density(generator, p0), bounds, points, rtol)
    if reason is None and dim <= MAX_COORDINATES:
        _check_unused("a linear model, which needs no grid", points=points)
        return LinearSolver(generator, None if point is None else point[0], gaussian)
    if reason is None:
        reason = f"it is linear, but has {dim} coordinates, and the most is {MAX_COORDINATES}"
        if generator.grid is not None:
            reason += (
                " unless the drift's matrix, D and the covariance of any p0 are the same "
                "everywhere, and stay so under a derivative"
            )
    elif dim <= 2:
        reason += ", so it needs a grid, and a grid needs bounds=(low, high)"
    else:
        reason += f", so it needs a grid, and a grid has at most 2 dimensions, not {dim}"
    raise ValueError(f"The model cannot be solved exactly: {reason}. {USE_PATHS}")


def _passage_solver(
    generator: FokkerPlanck,
    point: Point,
    stop: Stop,
    bounds: ArrayLike | None,
    points: ArrayLike | None,
    rtol: float | None,
) -> Solver:
    if (dim := len(point[0])) > 2:
        raise ValueError(
            f"The first passage of a diffusion needs a grid, which has at most 2 dimensions, not "
            f"{dim}. Use pp.first_passage, or for a rare escape pp.optimize.escape_time."
        )
    _check_no_conserved_mass(generator)
    geometry, bounds = passage_box(generator, stop, point, bounds)
    return GridSolver(generator, point, None, bounds, points, rtol, geometry)


def _check_no_conserved_mass(generator: FokkerPlanck) -> None:
    if isinstance(generator, FieldFokkerPlanck) and any(generator.conserved):
        raise ValueError(
            "This needs a grid, and a grid cannot hold conserved noise, which leaves the mass "
            "fixed. Write a Diffusion of the other coordinates, at that mass."
        )


def _is_bounded(generator: FokkerPlanck) -> bool:
    """Return whether each coordinate is on a ring or between two walls. If traced, assume so."""
    if (concrete := concrete_or_none((generator.ring, generator.walls))) is None:
        return True
    ring, walls = concrete
    between_walls = False if walls is None else np.isfinite(walls.high - walls.low)
    return bool(np.all(between_walls | (False if ring is None else ring.period > 0)))


def _why_not_gaussian(generator: FokkerPlanck, p0: InitialDistribution | None) -> str | None:
    """Return the reason why the distribution does not stay Gaussian, or None if it does."""
    if generator.has_modes:
        return "it has modes"
    if generator.ring is not None:
        return "it has a period"
    if generator.walls is not None:
        return "it has a wall"
    if generator.convention is not None:
        return "its D depends on x"
    x, t = shaped(generator.shape, generator.dtype), shaped((), generator.dtype)
    if (operation := nonlinearity(generator.drift, x, t)) is not None:
        return f"its drift is not linear (it applies {operation!r} to x)"
    if generator.has_odd_parameters and (operation := nonlinearity(generator.image.drift, x, t)):
        return f"its reversed_drift is not linear (it applies {operation!r} to x)"
    is_gaussian = p0 is None or isinstance(p0, Gaussian | GaussianField)
    return None if is_gaussian else "p0 is not a pair (mean, covariance)"


def _check_structure_factor(p0: GaussianField, shape: tuple[int, ...]) -> None:
    if (given := np.shape(p0.structure_factor)) != (wanted := (shape[0], *shape)):
        raise ValueError(f"p0's structure_factor must have the shape {wanted}; got {given}.")


def _covariance_matrix(given: ArrayLike, n: int) -> AnyArray:
    """Check a covariance that is a scalar, a diagonal or a matrix, and return it as a matrix."""
    value, xp = _checks.parameter("p0's covariance", given), namespace(given)
    if value.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"p0's covariance must be a scalar, a diagonal {(n,)} or a matrix {(n, n)}; got shape "
            f"{value.shape}."
        )
    matrix = value if value.ndim == 2 else xp.diag(xp.broadcast_to(value, (n,)))
    if (concrete := concrete_or_none(matrix)) is None:
        return nan_unless((jnp.diag(matrix) >= 0).all(), matrix)
    covariance.check(np.asarray(concrete), elementwise=False, name="p0's covariance")
    return matrix


def _start_density(generator: FokkerPlanck, p0: InitialDistribution | None) -> Program | None:
    """Trace p0 as a function of the state. `of_state` refuses a p0 that is not a function."""
    if isinstance(p0, Gaussian) and (generator.has_modes or generator.ring is not None):
        raise TypeError("p0 must be a function on a ring or with modes; got (mean, covariance).")
    if isinstance(p0, Gaussian | Density):
        return generator.of_state("p0", jax.tree_util.Partial(density_at, p0))
    if p0 is None:
        return None
    density = generator.of_state("p0", cast(UserFunction, p0))
    warn_if_step_moves("p0", density)
    return density
