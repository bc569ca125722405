"""From a polygon to the instanton itself: the orbit of Hamilton's equations from well to saddle.

A polygon gives the action well, since that is stationary, but not the long approach to each end,
along which the prefactor builds up.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pathep.optimize.escape.flow import End, Flow

_CLOSEST = 1e-6
"""To either end, over the distance between them."""
_MOST_ENTRIES = 3e7


class Orbit(NamedTuple):
    t: np.ndarray
    at: Callable[..., np.ndarray]
    """z = (y, q) at a time, or with one row for each of several."""


def through(flow: Flow, well: End, saddle: End, t: np.ndarray, z: np.ndarray) -> Orbit | None:
    """The orbit near the points z at the times t, by collocation, if that converges.

    It exists only at H = 0, and a shift in time gives another. So q is given a rate of growth that
    must come out as zero, and one more variable holds the orbit in step with the guess.
    """
    from scipy.integrate import solve_bvp
    from scipy.interpolate import CubicSpline

    n = len(well.y)
    (early, before), (late, after) = _tail(well, z[0, :n], -1), _tail(saddle, z[-1, :n], 1)
    t = np.concatenate([t[0] + early[::-1], t, t[-1] + late])
    z, unit = np.concatenate([before[::-1], z, after]), 1 / abs(saddle.rates).min()
    guess, momenta = CubicSpline(t / unit, z[:, :n]), np.arange(2 * n + 1) // n == 1

    def rates(s: np.ndarray, u: np.ndarray, growth: np.ndarray) -> np.ndarray:
        lag = np.sum(guess(s, 1) * (u[:n].T - guess(s)), axis=1)
        return np.vstack([unit * flow(u[:-1].T).velocity.T, lag]) + growth * u * momenta[:, None]

    def slopes(s: np.ndarray, u: np.ndarray, growth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = np.pad(unit * flow(u[:-1].T).slope, ((0, 0), (0, 1), (0, 1)))
        matrix[:, -1, :n] = guess(s, 1)
        matrix += growth * np.diag(momenta)
        return matrix.transpose(1, 2, 0), (u * momenta[:, None])[:, None]

    def ends(first: np.ndarray, last: np.ndarray, _: np.ndarray) -> np.ndarray:
        return np.r_[
            well.off_the_plane(first[:-1]), saddle.off_the_plane(last[:-1]), first[-1], last[-1]
        ]

    most = int(np.clip(_MOST_ENTRIES / (2 * n + 1) ** 2, 2 * len(t), 20_000))
    start = np.vstack([z.T, 0 * t])
    with np.errstate(all="ignore"):
        found = solve_bvp(
            rates, ends, t / unit, start, [0.0], fun_jac=slopes, tol=1e-6, max_nodes=most
        )
    gaps = [np.linalg.norm(found.y[:n, i] - end.y) for i, end in ((0, well), (-1, saddle))]
    if not (found.success and abs(found.p[0]) < 1e-6 and max(gaps) < 100 * _CLOSEST):
        return None
    return Orbit(unit * found.x, lambda t: found.sol(t / unit)[:-1].T)


def _tail(end: End, y: np.ndarray, direction: int) -> tuple[np.ndarray, np.ndarray]:
    """Times and points from y on towards the end, by the linear equations there."""
    from scipy.linalg import expm

    rates = end.rates
    span = np.log(max(np.linalg.norm(y - end.y) / _CLOSEST, 2)) / abs(rates.real).min()
    count = int(np.clip(4 * span * max(abs(rates.imag).max(), abs(rates.real).min()), 8, 2000))
    step, offsets = expm(direction * span / count * end.motion), [y - end.y]
    for _ in range(count):
        offsets.append(step @ offsets[-1])
    near = np.array(offsets[1:])
    return direction * span * np.arange(1, count + 1) / count, np.hstack(
        [end.y + near, near @ end.curvature]
    )
