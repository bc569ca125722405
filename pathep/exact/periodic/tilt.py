"""What the generating functions of master equations and of linear diffusions share."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.tracers import namespace
from pathep._types import AnyArray, PyTree, Scalar
from pathep.exact.legendre import optimal_tilt
from pathep.exact.periodic.panels import Panels
from pathep.observables import Increment

ROUGH = 100
"""While the cumulants have an error above this in a panel, the tilted problem is not solved."""

BAD_OBSERVABLE = (
    "the observable is not finite, or not zero for a diffusion that has not moved, or rounding "
    "spoils it because the cycle is too fast"
)

_MAX_BLIND_PANELS = 128
_STEP = 1e-5


def gain(shared: tuple[Increment, Array, Array], state: tuple[Array, Array | None]) -> Array:
    """Return what an observable gains in a state from t to t + dt."""
    observable, t, dt = shared
    program = observable.given_increment
    return 0 * t if program is None else jnp.reshape(program(state, state, t, dt), ())


def quench(shared: tuple[Increment, Array, Array], state: tuple[Array, Array | None]) -> Array:
    """Return the `gain` at a switch within that time. The panels count its smooth part."""
    observable, t, dt = shared
    slope = lambda t: jax.jacfwd(lambda dt: gain((observable, t, dt), state))(jnp.zeros_like(dt))
    return gain(shared, state) - dt * jnp.nan_to_num(slope(t) + slope(t + dt)) / 2


def survives_rounding(
    observable: Increment | None, mean: Scalar, size: AnyArray, pace: AnyArray, given: np.dtype
) -> AnyArray | bool:
    """Return whether a mean keeps its digits, if `pace` is how much the model relaxes in a cycle.

    In a fast cycle the work that is done is nearly all given back, so terms of this `size` cancel.
    """
    if observable is None or not observable.time_dependent:
        return True
    # In float64 the times at which the protocol is read limit the accuracy.
    error, allowed = (1e-11, 1e-5) if given == np.float64 else (float(np.finfo(given).eps), 1e-3)
    xp = namespace(mean, size, pace)
    return ~xp.greater(error * size, allowed * (xp.abs(mean) + size * pace / 10))


def retry_if_nan(panels: Panels, value: AnyArray, error: AnyArray) -> AnyArray:
    """Return the errors. If there is no value, the panels may be too few, so ask for more."""
    xp = namespace(panels, value, error)
    retry = xp.where((panels.lengths > 0).sum() < _MAX_BLIND_PANELS, 2, np.nan).astype(error.dtype)
    return xp.where(xp.isnan(value).any() & ~(error.max() > 1), retry, error)


def cumulant_errors(sizes: AnyArray, given: np.dtype) -> AnyArray:
    """Return the rounding errors of the mean and the variance, from the sizes of their terms.

    The variance of a bounded observable is of second order in the errors of what is `given`.
    """
    eps, given_eps = (float(np.finfo(dtype).eps) for dtype in (sizes.dtype, given))
    return sizes * np.array([16 * given_eps, 256 * (eps + given_eps**2)], sizes.dtype)


def best_tilt(
    generating: Callable[[PyTree, Scalar], tuple[AnyArray, tuple[PyTree, AnyArray]]],
    problem: PyTree,
    tolerance: float,
) -> float:
    """Return the s at which `generating(problem, s)`, which is Λ(s) + s × rate, is least.

    The problem ends with the rate, the mean and the variance, and the errors of those two.
    """
    *_, rate, cumulants, errors = problem
    excess, variance = float(cumulants[0] - rate), float(cumulants[1])
    if not abs(excess) > errors[0]:
        return 0 * excess
    if variance <= errors[1]:  # The observable stays bounded.
        return np.sign(excess) * np.inf
    first = abs(excess) / variance

    def value_and_slope(s: float) -> tuple[float, float]:
        step = _STEP * (abs(s) or first)
        (low, (_, error)), (high, _) = (generating(problem, s + h) for h in (-step, step))
        slope = float(high - low) / (2 * step) if error.max() < 1e-2 / tolerance else np.nan
        # The minimum is flat, so a slope this small leaves its value as it is.
        return float(low + high) / 2, slope * (abs(slope) > 1e-7 * abs(excess))

    return optimal_tilt(value_and_slope, first, np.sign(excess) * 1e4 * first)
