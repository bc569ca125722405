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
from pathep.exact.master.gauge import has_cycle, without_negative_steps
from pathep.exact.master.perron import perron
from pathep.exact.master.sparse import SparseMatrix, reachable

_MAX_EXPONENT = 300.0
_MAX_SHIFT = 40.0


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
    max_shift: Scalar = np.inf
    """The most that `centred` may take out of Λ."""

    def minus(self, rate: Scalar) -> "Process":
        """Return the process with the observable O − rate × t, in the form that suits any tilt.

        If some path has this rate, Λ is bounded below, and so needs no large shift.
        """
        d, g = self.increments
        xp = namespace(d, rate)
        size = xp.abs(rate) + (xp.abs(d).max() if self.equation.discrete else 0)
        rounding = 2 * self.equation.rate_eps * stop_gradient(size)
        d = zero_if_below(d - rate, rounding) if self.equation.discrete else d
        g = zero_if_below(g - rate, rounding)
        process = self._replace(increments=Increments(d, g), max_shift=_MAX_SHIFT)
        fixed = on_host(_of_one_sign, shaped(d.shape, d.dtype), process, rate)
        return process._replace(increments=Increments(fixed + (d - stop_gradient(d)), g))

    def happens(self) -> AnyArray:
        """Return a mask of the jumps that paths make in the closed class."""
        return (self.equation.rate > 0) & self.recurrent[self.equation.source]

    def centred(self, s: Scalar) -> tuple["Process", Scalar]:
        """Take out the mean rate in discrete time, or a part of it, and return that.

        The eigenvalue exp Λ is then at least 1, so that the identity does not round it away.
        """
        if not self.equation.discrete:
            return self, 0.0
        xp, mean = namespace(self, s), self.equation.mean_rate(self.increments, self.p)
        mean = stop_gradient(mean / xp.maximum(xp.abs(s * mean) / self.max_shift, 1))
        return self._replace(increments=Increments(*(a - mean for a in self.increments))), mean

    def matrix(self, s: Scalar) -> SparseMatrix:
        """Return the tilted generator on the closed class."""
        return self.equation.tilted_matrix(self.increments, s).masked(self.recurrent)


def scgf(process: Process, s: Scalar) -> tuple[AnyArray, AnyArray]:
    """Return Λ(s), and the steady distribution of the tilted process."""
    process, mean = process.centred(s)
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


def _of_one_sign(process: Process, rate: float) -> np.ndarray:
    """Return what each jump adds, in a form that has the sign of the mean if there is one."""
    equation, happens, d = process.equation, process.happens(), np.array(process.increments[0])
    sign = np.sign(equation.mean_rate(process.increments, process.p)) or 1
    source, target = np.stack([equation.source, equation.target])[:, happens]
    eps, size = max(equation.rate_eps, float(np.finfo(float).eps)), abs(rate) * equation.discrete
    d[happens] = sign * without_negative_steps(source, target, sign * d[happens], eps, size)
    return d


def _optimal_tilt(process: Process) -> float:
    """Return the s at which Λ is least, as `optimal_tilt` does."""
    equation, (d, g), p, recurrent, _ = process
    mean = float(equation.mean_rate(process.increments, p))
    if mean == 0 or not np.isfinite(mean):
        return 0 * mean
    # What the steps that happen add, with the sign that makes the mean positive.
    sign, happens = np.sign(mean), process.happens()
    steps, waits = sign * d[happens], sign * g[recurrent]
    ends = np.stack([equation.source, equation.target])[:, happens]
    if equation.discrete:
        stays = np.flatnonzero(recurrent & (equation.stay() > 0))
        steps, waits = np.append(steps, sign * g[stays]), np.zeros(1)
        ends = np.hstack([ends, [stays, stays]])
    # A negative step now lies on a negative cycle. Without one, a path must be able to add nothing.
    lowest = steps.min(initial=np.inf)
    can_idle = has_cycle(*ends[:, steps == 0]) if equation.discrete else waits.min() <= 0
    if lowest >= 0 and not can_idle:
        return sign * np.inf
    # The first tilt is that of a Gaussian with the variance of independent jumps, or a smaller one.
    largest, spread = abs(steps).max(initial=0), np.ptp(waits) + abs(mean)
    squares = equation.flux(p) @ d**2 + mean**2 * equation.discrete
    first = abs(mean) / squares if squares else np.inf
    first = min(first, 1 / largest if largest else np.inf)
    if np.ptp(waits):
        first = min(first, float(equation.slowest_rate(p)) / (equation.size * spread))
    last = _MAX_EXPONENT / -lowest if lowest < 0 else 1e40 * first
    error = 4 * equation.rate_eps * largest * equation.discrete
    at = functools.partial(_value_and_slope, process)
    return optimal_tilt(at, float(first), sign * last, error, is_bounded=True)


def _value_and_slope(process: Process, s: float) -> tuple[float, float]:
    """Return Λ(s) and Λ′(s), which is minus the mean rate in the tilted process."""
    (centred, mean), equation, (d, g) = process.centred(s), process.equation, process.increments
    value, _, weights, u = perron(centred.matrix(s), process.recurrent)
    tilted = lambda w, exponent: np.where(w > 0, w * np.exp(exponent), 0)
    exponent = u[equation.target] - u[equation.source] - s * centred.increments.per_jump
    jumps = tilted(equation.flux(weights), exponent)
    if not equation.discrete:
        return float(value), -float((jumps @ d + weights @ g) / weights.sum())
    stays = tilted(weights * equation.stay(), -s * centred.increments.per_time)
    slope = -(jumps @ d + stays @ g) / (jumps.sum() + stays.sum())
    return float(np.log1p(value) - s * mean), float(slope)
