"""The Legendre transform I(a) = max over s of −sa − Λ(s), by a search for the best tilt s.

The functions here take F(s) = Λ(s) + sa, the generating function of O − at, so that I = −min F.
F is convex, and F(0) = 0. Where a is at an end of the range of O/T, the minimum lies at s = ±∞.
Beyond that end F falls without bound, and I is infinite.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.programs import shaped
from pathep._jax.tracers import is_traced, namespace
from pathep._numerics.arrays import on_host
from pathep._types import AnyArray, PyTree, Scalar

_GROWTH = 3.0
_MAX_TRIALS = 200


def legendre_transform(
    generating: Callable[[PyTree, Scalar], tuple[AnyArray, PyTree]],
    search: Callable[[PyTree], float],
    problem: PyTree,
    dtype: np.dtype,
) -> tuple[AnyArray, Scalar, PyTree]:
    """Return −min F, with derivatives of every order. Also return the best s, and what F gives.

    `generating(problem, s)` returns F(s) and anything else. `search(problem)` runs in NumPy, and
    returns the s of `optimal_tilt`. Where that is infinite, the rest is taken at s = 0.
    """
    found = on_host(search, shaped((), dtype), problem)
    xp = namespace(problem, found)
    found = xp.asarray(found, dtype)
    unreachable = abs(found) == np.inf
    s = xp.where(unreachable, 0, found)
    if is_traced(problem):
        slope = jax.grad(lambda s: generating(problem, s)[0])
        s = lax.custom_root(slope, s, lambda _, s: s, _divide_by_curvature)
    value, others = generating(problem, s)
    return xp.where(unreachable, np.inf, 0 - value), found, others


def _divide_by_curvature(times_curvature: Callable[[Array], Array], y: Array) -> Array:
    """Where F is flat its value does not depend on s, which may then stay fixed."""
    curvature = times_curvature(jnp.ones_like(y))
    return y * jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)


def optimal_tilt(
    value_and_slope: Callable[[float], tuple[float, float]],
    first: float,
    last: float,
    slope_error: float = 0.0,
    is_bounded: bool = False,
) -> float:
    """Return the s at which F is least: ±inf if F has no lower bound, and NaN on failure.

    The search goes from s = `first` towards s = `last`, whose sign is that in which F falls. A
    value of F that is not finite turns it back. `is_bounded` says that F is known to have a bound.
    """
    from scipy.optimize import brentq

    value_and_slope = functools.cache(value_and_slope)
    sign, size, near, barrier = np.sign(last), min(abs(first), abs(last) / 27), 0.0, np.inf
    falls: list[float] = []
    for _ in range(_MAX_TRIALS):
        value, slope = value_and_slope(sign * size)
        fall = -sign * slope
        if not np.isfinite(value + slope):
            barrier = size
        elif fall < -slope_error:
            at = lambda size: -sign * value_and_slope(sign * size)[1]
            if near == 0 and not at(0) > 0:  # The slope at s = 0 is only rounding.
                return 0.0
            try:
                return sign * brentq(at, near, size, xtol=1e-12 * size)
            except (ValueError, RuntimeError):  # F could not be found at some tilt in between.
                break
        elif fall <= max(slope_error, -1e-12 * value / size):
            return sign * size
        else:
            near, falls = size, [*falls, fall]
        size = min(_GROWTH * near or np.inf, (near + barrier) / 2 if near else barrier / _GROWTH)
        if barrier - near < 1e-14 * near:
            break
        if size > abs(last):
            return sign * np.inf if not is_bounded and _keeps_falling(falls) else np.nan
    return np.nan


def _keeps_falling(falls: list[float]) -> bool:
    """Return whether −F′, at tilts that grow by a fixed factor, has an infinite integral.

    Its limit is extrapolated from the last three values (Aitken). If that is zero, −F′ must decay
    more slowly than 1/s.
    """
    a, b, c = falls[-3:]
    if b - c <= 1e-9 * c:
        return True
    limit = c - (b - c) ** 2 / (a - 2 * b + c) if a - b > b - c else -np.inf
    return limit > 0.5 * c or (limit > -1e-3 * c and _GROWTH * c > 1.1 * b)
