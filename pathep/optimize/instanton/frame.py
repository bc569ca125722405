"""Coordinates for a path in which the noise is isotropic and the path is about one unit long."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from pathep._checks import tolerance
from pathep._numerics.semidefinite import whitening
from pathep.optimize.instanton.costs import Cost

_SAMPLES = 7
_BOW = 0.3
"""How far a bent start leaves the straight line, relative to the path's length."""


@dataclasses.dataclass(frozen=True)
class Frame:
    """x = origin + y @ basis. Quantities that the model conserves have no coordinate."""

    origin: np.ndarray
    basis: np.ndarray
    dual: np.ndarray
    """y = dual @ (x − origin)."""
    length: float
    """Of a unit step in y, in the metric D⁻¹."""
    constrained: bool
    """Whether the drift moves the state along directions that have no noise."""

    @classmethod
    def around(cls, cost: Cost, x: np.ndarray, duration: float | None, dtype: Any) -> "Frame":
        """The frame for paths near the points `x`, `(n_points, size)`."""
        span, origin = duration or 1.0, x[0]
        s = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
        samples = resampled(x, s), (x[-1] - origin) / span, s * span
        survey = _survey(cost, *(a.astype(dtype) for a in samples))
        D, f, J = (np.asarray(a, np.float64) for a in survey)
        usable = np.isfinite(D).all(axis=(1, 2))
        if not usable.any() or not D[usable].any():
            raise ValueError(
                "model must have noise between start and end, with a finite D that is not "
                "negative; got none."
            )
        D, f, J = D[usable], np.nan_to_num(f[usable]), np.nan_to_num(J[usable])
        basis, dual, conserved = whitening(D.mean(axis=0), dtype)
        # Each of these vanishes, but for rounding, if the drift keeps what the noise keeps.
        pushes = np.concatenate([f, *(basis @ np.swapaxes(J, 1, 2))])
        size = np.concatenate([np.abs(f), *(np.abs(basis) @ np.abs(np.swapaxes(J, 1, 2)))])
        turning = max(len(whitening(sample, dtype)[0]) for sample in D) < len(basis)
        constrained = turning or _changes(conserved, pushes, size, dtype)
        if constrained:
            response = np.einsum("nij,njk,nik->i", J, D, J, optimize=True) * span**2 / len(D)
            width = np.diag(D.mean(axis=0))
            for other in (response + np.ptp(x, axis=0) ** 2 / span, 1.0):
                width = np.where(width > 0, width, other)
            basis, dual, _ = whitening(np.diag(width), dtype)
        elif _changes(conserved, x - origin, np.abs(x) + np.abs(origin), dtype):
            raise ValueError(
                "end, and any initial path, must agree with start in every quantity that the model "
                f"conserves, such as a total mass; got start = {origin} and end = {x[-1]}."
            )
        length = float(np.linalg.norm((x - origin) @ dual.T, axis=1).max() or np.sqrt(span))
        return cls(origin, basis * length, dual / length, length, constrained)

    def states(self, y: np.ndarray) -> np.ndarray:
        return self.origin + y @ self.basis

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        return (x - self.origin) @ self.dual.T


@jax.jit
def _survey(cost: Cost, x: Array, v: Array, t: Array) -> tuple[Array, Array, Array]:
    """D, f and ∂f/∂x at a few points."""
    at = lambda x, t: (cost.noise(x, v, t), cost.drift(x, t), jax.jacfwd(cost.drift)(x, t))
    return jax.vmap(at)(x, t)


def _changes(conserved: np.ndarray, moves: np.ndarray, size: np.ndarray, dtype: Any) -> bool:
    """Whether any of the moves, which are rounded relative to `size`, changes such a quantity."""
    slack = tolerance(dtype) * (size @ np.abs(conserved.T))
    return bool((np.abs(moves @ conserved.T) > slack).any())


def bows(chord: np.ndarray, n_points: int, geometric: bool) -> list[np.ndarray]:
    """Displacements that bend a straight line to either side, in up to two directions.

    The directions have no symmetry, so that a start does not share one with the model.
    """
    k = np.arange(1, len(chord) + 1)
    candidates = [np.cos(k**2 * phase) for phase in (2.399963, 0.754878)]
    if len(chord) == 1:
        directions = [] if geometric else [np.ones(1)]
    else:
        directions = list(np.linalg.qr(np.transpose([chord, *candidates]))[0].T[1:])
    arch = _BOW * np.sin(np.linspace(0, np.pi, n_points))
    arch[-1] = 0
    return [sign * np.outer(arch, direction) for direction in directions for sign in (1, -1)]


def resampled(points: np.ndarray, at: Any, known: np.ndarray | None = None) -> np.ndarray:
    """The polygon at the fractions `at`, or at that many even ones. Its corners are at `known`."""
    at = np.linspace(0, 1, at) if np.ndim(at) == 0 else at
    known = np.linspace(0, 1, len(points)) if known is None else known
    return np.stack([np.interp(at, known, column) for column in points.T], axis=1)
