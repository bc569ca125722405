"""The principal eigenvalue Λ(s) of a tilted generator, and its Legendre transform.

Λ is the scaled cumulant generating function of an observable. See Lebowitz and Spohn, J. Stat.
Phys. 95, 333 (1999).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pathep._jax.programs import shaped
from pathep._jax.tracers import is_traced, namespace, stop_gradient
from pathep._numerics.arrays import on_host, zero_if_below
from pathep._types import AnyArray, Scalar
from pathep.exact.legendre import legendre_transform, optimal_tilt
from pathep.exact.master.equation import Increments, MasterEquation
from pathep.exact.master.perron import perron
from pathep.exact.master.sparse import SparseMatrix, reachable

_MAX_EXPONENT = 300.0


def recurrent_states(equation: MasterEquation, p: AnyArray) -> AnyArray:
    """Return a mask of the closed class of the steady state p, even where p has underflowed."""
    find = lambda W, p: reachable(W.to_scipy(len(p)), p == np.fmax.reduce(p))
    return on_host(find, shaped(p.shape, bool), equation.matrix(), p)


class Process(NamedTuple):
    """A master equation with an observable, on one closed class of states."""

    equation: MasterEquation
    increments: Increments
    p: AnyArray
    """The steady state."""
    recurrent: AnyArray
    """A mask of its closed class."""

    def minus(self, rate: Scalar) -> "Process":
        """Return the process with the observable O − rate × t."""
        d, g = self.increments
        rounding = 2 * self.equation.rate_eps * namespace(rate).abs(stop_gradient(rate))
        d = zero_if_below(d - rate, rounding) if self.equation.discrete else d
        return self._replace(increments=Increments(d, zero_if_below(g - rate, rounding)))

    def centred(self) -> tuple["Process", Scalar]:
        """Take out the mean rate in discrete time, and return it.

        The eigenvalue exp Λ is then at least 1, so that the identity does not round it away.
        """
        if not self.equation.discrete:
            return self, 0.0
        mean = stop_gradient(self.equation.mean_rate(self.increments, self.p))
        return self._replace(increments=Increments(*(a - mean for a in self.increments))), mean

    def matrix(self, s: Scalar) -> SparseMatrix:
        """Return the tilted generator on the closed class."""
        return self.equation.tilted_matrix(self.increments, s).masked(self.recurrent)


def scgf(process: Process, s: Scalar) -> tuple[AnyArray, AnyArray]:
    """Return Λ(s), and the steady distribution of the tilted process."""
    process, mean = process.centred()
    value, right, left, _ = perron(process.matrix(s), process.recurrent)
    value = namespace(value).log1p(value) - s * mean if process.equation.discrete else value
    return value, left * right / (left * right).sum()


def rate_function(process: Process, rate: AnyArray) -> tuple[AnyArray, Scalar, AnyArray]:
    """Return the maximum over s of −s·rate − Λ(s), the s that gives it, and its distribution.

    If no path has this rate, the distribution is on the states whose own rate comes nearest.
    """
    process = process.minus(rate)
    dtype = jnp.result_type(process.p) if is_traced(process) else np.dtype(float)
    value, s, p = legendre_transform(scgf, _optimal_tilt, process, dtype)
    xp = namespace(value, s)
    g = xp.where(process.recurrent, xp.sign(s) * process.increments.per_time, np.inf)
    nearest = xp.where(
        g == g.min(), xp.maximum(p, np.finfo(float if xp is np else p.dtype).tiny), 0
    )
    return value, s, xp.where(abs(s) == np.inf, nearest / nearest.sum(), p)


def _optimal_tilt(process: Process) -> float:
    """Return the s at which Λ is least, as `optimal_tilt` does."""
    equation, (d, g), p, recurrent = process
    mean = float(equation.mean_rate(process.increments, p))
    if mean == 0 or not np.isfinite(mean):
        return 0 * mean
    # What the steps that happen add, with the sign that makes the mean positive.
    sign, happens = np.sign(mean), (equation.rate > 0) & recurrent[equation.source]
    steps, waits = sign * d[happens], sign * g[recurrent]
    if equation.discrete:
        steps, waits = np.append(steps, waits[equation.stay()[recurrent] > 0]), np.zeros(1)
    lowest = steps.min(initial=np.inf)
    if lowest > 0 if equation.discrete else lowest >= 0 and waits.min() > 0:
        return sign * np.inf
    # The first tilt is that of a Gaussian with the variance of independent jumps, or a smaller one.
    largest, spread = abs(steps).max(initial=0), np.ptp(waits) + abs(mean)
    squares = equation.flux(p) @ d**2 + mean**2 * equation.discrete
    first = abs(mean) / squares if squares else np.inf
    first = min(first, 1 / largest if largest else np.inf)
    if np.ptp(waits):
        first = min(first, float(equation.slowest_rate(p)) / (equation.size * spread))
    lowest = min(lowest - abs(mean) * equation.discrete, 0)
    last = _MAX_EXPONENT / -lowest if lowest else 1e40 * first
    error = 4 * equation.rate_eps * largest * equation.discrete
    at = functools.partial(_value_and_slope, process)
    return optimal_tilt(at, float(first), sign * last, error, is_bounded=waits.min() < 0)


def _value_and_slope(process: Process, s: float) -> tuple[float, float]:
    """Return Λ(s) and Λ′(s), which is minus the mean rate in the tilted process."""
    (centred, mean), equation, (d, g) = process.centred(), process.equation, process.increments
    value, _, weights, u = perron(centred.matrix(s), process.recurrent)
    tilted = lambda w, exponent: np.where(w > 0, w * np.exp(exponent), 0)
    exponent = u[equation.target] - u[equation.source] - s * centred.increments.per_jump
    jumps = tilted(equation.flux(weights), exponent)
    if not equation.discrete:
        return float(value), -float((jumps @ d + weights @ g) / weights.sum())
    stays = tilted(weights * equation.stay(), -s * centred.increments.per_time)
    slope = -(jumps @ d + stays @ g) / (jumps.sum() + stays.sum())
    return float(np.log1p(value) - s * mean), float(slope)
