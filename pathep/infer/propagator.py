"""The rate of a linear diffusion from its propagator, which is exact at any frame interval.

The covariances of frames k apart are C_k = exp(A k dt) C. Two of them give A and C, and with
D = −(AC + CAᵀ)/2 and L = (AC − CAᵀ)/2 the rate is tr(Lᵀ D⁻¹ L C⁻¹). Localisation noise and blur
change C₀, so C₁ and C₂ are used unless C₀ agrees with them.
"""

from typing import NamedTuple

import numpy as np

from pathep.infer.blocks import Rate, beyond_chance, debias, drift, mean_of
from pathep.infer.frames import Chunk, Frames
from pathep.infer.result import Fit

_SLOW = 0.05
"""Below this change in a frame, as a share of the state, the steps themselves do as well."""
_FASTEST_TURN = 0.9 * np.pi
_LAGS = range(5)


class _Linear(NamedTuple):
    """Each has a first axis: from all the frames, and then with each block left out."""

    drift: np.ndarray
    covariance: np.ndarray

    @property
    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """D and L."""
        AC = self.drift @ self.covariance
        return -(AC + AC.mT) / 2, (AC - AC.mT) / 2

    def rate(self) -> Rate | None:
        try:
            roots = [np.linalg.cholesky(a) for a in (self.parts[0], self.covariance)]
        except np.linalg.LinAlgError:
            return None
        y = np.linalg.solve(roots[0], np.linalg.solve(roots[1], self.parts[1]).mT)
        y = y.reshape(len(y), -1)
        squares = np.sum(y**2, axis=1)
        return debias(squares[0], squares[1:], y[1:] - y[0])


def fit(frames: Frames) -> Fit | None:
    """For Gaussian frames, unless they are close together or no linear diffusion explains them."""
    if not frames.spans(_LAGS[-1]):
        return None
    C, dt = _covariances(frames), frames.dt
    if not (np.linalg.cond(C[:2, 0]) < 1e10).all():
        return None
    step = lambda first, lag: C[first + lag] @ np.linalg.inv(C[first])
    first = int(beyond_chance(C[2] - step(0, 1) @ C[1], 0.05) > 0)
    Φ = step(first, 1)
    if beyond_chance(C[first + 2] - Φ @ C[first + 1]) or (A := _logarithm(Φ)) is None:
        return None
    if abs(np.linalg.eigvals(A[0])).max() < _SLOW:
        return None
    symmetric = lambda a: (a + a.mT) / 2
    model = _Linear(A / dt, symmetric(np.linalg.solve(Φ, C[1])))
    if (rate := model.rate()) is None or not rate.stderr < np.inf:
        return None
    # A turn of every second frame may alias, so its logarithm is taken near that of single ones.
    change, thinned = _logarithm(np.linalg.solve(Φ @ Φ, step(2 * first, 2))), None
    if change is not None:
        covariance = symmetric(np.linalg.solve(step(2 * first, 2), C[2]))
        thinned = _Linear((A + change / 2) / dt, covariance).rate()

    def local(z: np.ndarray) -> np.ndarray:
        D, L = (a[0] for a in model.parts)
        velocity = L @ np.linalg.solve(model.covariance[0], z)
        return np.sum(velocity * np.linalg.solve(D, velocity), axis=0)

    doubts = []
    if abs(np.linalg.eigvals(A[0]).imag).max() > _FASTEST_TURN:
        doubts.append("sampling is too coarse: the state makes nearly half a turn between frames.")
    return Fit(rate, drift(rate, thinned), local, "linear, from the propagator", doubts)


def _covariances(frames: Frames) -> np.ndarray:
    """`(lags, 1 + blocks, dim, dim)`, all from the same first frames, so that gaps add no noise."""

    def terms(chunk: Chunk) -> list[list[np.ndarray]]:
        z = np.pad(chunk.z, ((0, 1), (0, 0)), constant_values=1)
        here = chunk.unbroken(chunk.later(z, 0), _LAGS[-1])
        return [[np.array([chunk.later(z, lag) @ here.T for lag in _LAGS])]]

    counts, sums = frames.sums(terms, _LAGS[-1:])
    M = mean_of(sums, counts, np.ones(1)).stacked.swapaxes(0, 1)
    return M[..., :-1, :-1] - M[..., :-1, -1:] * M[..., -1:, :-1]


def _logarithm(matrices: np.ndarray) -> np.ndarray | None:
    """The real logarithm of each, if all have one."""
    values, vectors = np.linalg.eig(matrices)
    if ((values.imag == 0) & (values.real <= 0)).any():
        return None
    return ((vectors * np.log(values + 0j)[:, None]) @ np.linalg.inv(vectors)).real
