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
        rate = debias(squares[0], squares[1:], y[1:] - y[0])
        # As in a projection, what was subtracted is right only to first order in the noise of C.
        whiten = np.linalg.inv(roots[1][0])
        noise = np.sum((whiten @ (self.covariance[1:] - self.covariance[0]) @ whiten.T) ** 2)
        doubt = noise / len(whiten) * (squares[0] - rate.value)
        return rate._replace(stderr=float(np.hypot(rate.stderr, doubt)))


class Verdict(NamedTuple):
    """For Gaussian frames."""

    fit: Fit | None = None
    """Unless they are close together, or no linear diffusion explains them."""
    has_memory: bool = False
    """Whether they are far apart, and are not those of a Markov process."""


def examine(frames: Frames) -> Verdict:
    if frames.periodic.any() or not frames.spans(3):
        return Verdict()
    C = _covariances(frames, 4 if frames.spans(4) else 3)
    if not (np.linalg.cond(C[:2, 0]) < 1e10).all():
        return Verdict()
    first = int(beyond_chance(C[2] - C[1] @ np.linalg.solve(C[0], C[1]), 0.05) > 0)
    Φ = C[first + 1] @ np.linalg.inv(C[first])
    if abs(np.linalg.eigvals(Φ[0]) - 1).max() < _SLOW:
        return Verdict()
    if beyond_chance(C[first + 2] - Φ @ C[first + 1]):
        return Verdict(has_memory=True)
    return Verdict(_fit(C, Φ, first, frames.dt))


def _fit(C: np.ndarray, Φ: np.ndarray, first: int, dt: float) -> Fit | None:
    """From the covariances, and the propagator that those from the `first` on give."""
    if (A := _logarithm(Φ)) is None:
        return None
    symmetric = lambda a: (a + a.mT) / 2
    model = _Linear(A / dt, symmetric(np.linalg.solve(Φ, C[1])))
    if (rate := model.rate()) is None or not rate.stderr < np.inf:
        return None
    # A turn of every second frame may alias, so its logarithm is taken near that of single ones.
    thinned = None
    if len(C) > 2 * first + 2:
        double = C[2 * first + 2] @ np.linalg.inv(C[2 * first])
        if (change := _logarithm(np.linalg.solve(Φ @ Φ, double))) is not None:
            covariance = symmetric(np.linalg.solve(double, C[2]))
            thinned = _Linear((A + change / 2) / dt, covariance).rate()

    def local(z: np.ndarray) -> np.ndarray:
        D, L = (a[0] for a in model.parts)
        velocity = L @ np.linalg.solve(model.covariance[0], z)
        return np.sum(velocity * np.linalg.solve(D, velocity), axis=0)

    doubts = []
    if abs(np.linalg.eigvals(A[0]).imag).max() > _FASTEST_TURN:
        doubts.append("sampling is too coarse: the state makes nearly half a turn between frames.")
    return Fit(rate, drift(rate, thinned), local, "linear, from the propagator", doubts)


def _covariances(frames: Frames, last: int) -> np.ndarray:
    """`(lags, 1 + blocks, dim, dim)`, all from the same first frames, so that gaps add no noise."""

    def terms(chunk: Chunk) -> list[list[np.ndarray]]:
        z = np.pad(chunk.z, ((0, 1), (0, 0)), constant_values=1)
        here = chunk.unbroken(chunk.later(z, 0), last)
        return [[np.array([chunk.later(z, lag) @ here.T for lag in range(last + 1)])]]

    counts, sums = frames.sums(terms, [last])
    M = mean_of(sums, counts, np.ones(1)).stacked.swapaxes(0, 1)
    return M[..., :-1, :-1] - M[..., :-1, -1:] * M[..., -1:, :-1]


def _logarithm(matrices: np.ndarray) -> np.ndarray | None:
    """The real logarithm of each, if all have one."""
    values, vectors = np.linalg.eig(matrices)
    if ((values.imag == 0) & (values.real <= 0)).any():
        return None
    return ((vectors * np.log(values + 0j)[:, None]) @ np.linalg.inv(vectors)).real
