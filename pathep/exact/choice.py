"""From a model and its start to the solver for its class."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pathep import _checks
from pathep._checks import describe, is_traced, known, namespace, nan_unless
from pathep._tracing.affine import nonlinearity
from pathep._tracing.programs import function, shaped, trace
from pathep.exact.chain import ChainSolver
from pathep.exact.grid.mesh import bounds_by_axis
from pathep.exact.grid.solver import GridSolver
from pathep.exact.linear.solver import MOST_COORDINATES, LinearSolver
from pathep.exact.results import Density, Gaussian
from pathep.exact.solver import USE_PATHS, Solver
from pathep.exact.truncation.solver import JumpSolver
from pathep.models import covariance
from pathep.models.base import Model, StateFunction, one_number, require_model
from pathep.models.chain import ChainLaw, MarkovChain
from pathep.models.diffusion import Langevin
from pathep.models.jumps import JumpLaw
from pathep.models.network import ReactionNetwork
from pathep.models.process import JumpProcess
from pathep.models.switching import SwitchingDiffusion

_MOST_GUESSED = 128


def solver_for(
    model: Model, x0: Any, p0: Any, max_count: Any, bounds: Any, points: Any, rtol: Any
) -> Solver:
    """Check the arguments that the verbs share."""
    require_model(model)
    if x0 is not None and p0 is not None:
        raise ValueError("The start must be a state x0 or a distribution p0; got both.")
    if callable(x0):
        raise TypeError("x0 must be one state; got a function. Give a random start as p0.")
    rtol = None if rtol is None else _checks.positive("rtol", rtol)
    if isinstance(model, Langevin):
        _unused("a diffusion", max_count=max_count)
        return _for_diffusion(model, x0, p0, bounds, points, rtol)
    if not isinstance(model, MarkovChain | JumpProcess | ReactionNetwork):
        raise TypeError(
            f"model must say how it moves, and a {type(model).__name__} only says what a path "
            f"costs. Written as a pp.Diffusion it can be solved, and {USE_PATHS}"
        )
    _unused("a jump model", bounds=bounds, points=points)
    if x0 is not None:
        x0 = _checks.whole_numbers("x0", x0)
    shape = (
        (1,)
        if isinstance(model, MarkovChain)
        else model.steps.shape[1:]
        if isinstance(model, JumpProcess)
        else (len(model.species),)
    )
    law = model._law(shape, _checks.default_float())
    assert isinstance(law, JumpLaw)
    if x0 is not None:
        x0 = _one_state(x0, shape)
        if not is_traced(x0):
            law.check_states("x0", x0)
    if isinstance(law, ChainLaw):
        _unused("a chain", max_count=max_count)
        return ChainSolver(law, x0, p0)
    return JumpSolver(law, x0, p0, max_count, rtol)


def _unused(kind: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} must be None for {kind}; got {describe(value)}.")


def _one_state(x: Any, shape: tuple[int, ...]) -> Any:
    if x.shape != shape and not (x.ndim == 0 and shape == (1,)):
        raise ValueError(f"x0 must be one state, of shape {shape}; got shape {x.shape}.")
    return x.reshape(shape)


def _for_diffusion(
    model: Langevin, x0: Any, p0: Any, bounds: Any, points: Any, rtol: Any
) -> Solver:
    mode = 0
    if isinstance(model, SwitchingDiffusion) and x0 is not None:
        if not isinstance(x0, tuple) or len(x0) != 2:
            raise TypeError(f"x0 must be a tuple (x, mode) for this model; got {describe(x0)}.")
        x0, mode = x0[0], _checks.whole_numbers("x0's mode", x0[1]).reshape(())
    if isinstance(p0, tuple) and len(p0) == 2:
        p0 = Gaussian(*(_checks.real_array("p0", part) for part in p0))
    x = p0.mean if isinstance(p0, Gaussian) else x0
    x = None if x is None else _checks.real_array("x0", x)
    law = _law(model, x, p0, bounds)
    if x is not None:
        if (plain := known(x)) is not None and not np.isfinite(plain).all():
            raise ValueError(f"The start must be finite; got {plain}.")
        x = namespace(x).broadcast_to(x, law.shape) if x.ndim == 0 else _one_state(x, law.shape)
        x = x.astype(law.dtype).ravel()
    if isinstance(p0, Gaussian):
        assert x is not None
        p0, x = Gaussian(x, _covariance(p0.covariance, len(x))), None
    if law.has_modes and not is_traced(mode):
        law.check_modes("x0's mode", np.asarray(mode))

    dim, obstacle = math.prod(law.shape), _obstacle(law, p0)
    if dim <= 2 and (bounds is not None or _all_periodic(law)):
        point = None if x is None else (x, namespace(mode).asarray(mode))
        return GridSolver(law, point, _start_density(law, p0), bounds, points, rtol)
    if obstacle is None and dim <= MOST_COORDINATES:
        _unused("a linear model, which needs no grid", points=points)
        return LinearSolver(law, x, p0)
    if obstacle is None:
        reason = f"it is linear, but has {dim} coordinates, and the most is {MOST_COORDINATES}"
    elif dim <= 2:
        reason = f"{obstacle}, so it needs a grid, and a grid needs bounds=(low, high)"
    else:
        reason = f"{obstacle}, so it needs a grid, and a grid has at most 2 dimensions, not {dim}"
    raise ValueError(f"The model cannot be solved exactly: {reason}. {USE_PATHS}")


def _all_periodic(law: Any) -> bool:
    period = None if law.ring is None else known(law.ring.period)
    return law.ring is not None and (period is None or bool((period > 0).all()))


def _obstacle(law: Any, p0: Any) -> str | None:
    """Why the distribution does not stay Gaussian, if it does not."""
    if law.has_modes:
        return "it has modes"
    if law.ring is not None:
        return "it has a period"
    if law.convention is not None:
        return "its D depends on x"
    operation = nonlinearity(law.drift, shaped(law.shape, law.dtype), shaped((), law.dtype))
    if operation is not None:
        return f"its drift is not linear (it applies {operation!r} to x)"
    return None if p0 is None or isinstance(p0, Gaussian) else "p0 is not a pair (mean, covariance)"


def _law(model: Langevin, x: Any, p0: Any, bounds: Any) -> Any:
    """The law, at the shape that anything given implies, else the smallest that the drift takes."""
    dtype = _checks.default_float() if x is None else _checks.float_for(x)
    if model.shape is not None:
        return model._law(model.shape, dtype)
    if x is not None and x.ndim > 1:
        raise ValueError(f"x0 must be one state, of shape (dim,); got shape {x.shape}.")
    for dim in _stated_dims(model, x, p0, bounds):
        return model._law((dim,), dtype)
    errors = []
    for dim in range(1, _MOST_GUESSED + 1):
        try:
            law = model._law((dim,), dtype)
        except (TypeError, ValueError) as error:
            errors.append(error)
            continue
        if dim == 1 and x is None and _couples_any_number(model, dtype):
            raise ValueError(
                "x0 must be given, for its shape: the drift couples any number of coordinates. "
                "Got None."
            )
        return law
    raise errors[0]


def _stated_dims(model: Langevin, x: Any, p0: Any, bounds: Any) -> Iterator[int]:
    spread = p0.covariance if isinstance(p0, Gaussian) else None
    arrays: list[Any] = [x, spread, model.diffusion, model.parity, model.period]
    for array in arrays:
        if getattr(array, "ndim", 0) > 0:
            yield len(array)
    if isinstance(p0, Density):
        yield len(p0.axes)
    if len(rows := bounds_by_axis(bounds) or []) > 1:
        yield len(rows)


def _couples_any_number(model: Langevin, dtype: Any) -> bool:
    """Whether the drift, like `jnp.roll`, works on three coordinates and mixes them."""
    try:
        law: Any = model._law((3,), dtype)
    except (TypeError, ValueError):
        return False
    drift = (law.in_mode(np.array(0)) if law.has_modes else law).drift
    slopes = known(_slopes(drift, np.array([0.3, 0.7, 1.9], dtype)))
    return slopes is not None and bool(np.nan_to_num(slopes)[~np.eye(3, dtype=bool)].any())


@jax.jit
def _slopes(drift: Any, x: Any) -> Any:
    return jax.jacfwd(drift)(x, x[0])


def _covariance(value: Any, n: int) -> Any:
    value, xp = _checks.parameter("p0's covariance", value), namespace(value)
    if value.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"p0's covariance must be a scalar, a diagonal {(n,)} or a matrix {(n, n)}; got shape "
            f"{value.shape}."
        )
    matrix = value if value.ndim == 2 else xp.diag(xp.broadcast_to(value, (n,)))
    if (plain := known(matrix)) is None:
        return nan_unless((jnp.diag(matrix) >= 0).all(), matrix)
    covariance.check(np.asarray(plain), elementwise=False, name="p0's covariance")
    return matrix


def _start_density(law: Any, p0: Any) -> StateFunction | None:
    """p0 as a traced function of the state."""
    if p0 is None:
        return None
    if isinstance(p0, Gaussian) and (law.has_modes or law.ring is not None):
        raise TypeError("p0 must be a function on a ring or with modes; got (mean, covariance).")
    if isinstance(p0, Gaussian | Density):
        p0 = jax.tree_util.Partial(_tabulated, p0)
    names = ("x", "mode") if law.has_modes else ("x",)
    args = (shaped(law.shape, law.dtype), shaped((), _checks.default_int()))[: len(names)]
    tidy = lambda value: one_number("p0", value, law.dtype)
    return StateFunction(trace("p0", function("p0", p0, *names), args, tidy))


def _tabulated(distribution: Gaussian | Density, x: Any, *mode: Any) -> Any:
    density = jnp.exp(distribution.log_density(x, *mode))
    if isinstance(distribution, Density):
        return jnp.where(distribution._mesh.contains(x.ravel()), density, 0)
    return density
