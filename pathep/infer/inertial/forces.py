"""The force in v̇ = F(x, v) + √(2D) ξ, from positions that carry noise.

The acceleration and the velocity at a frame are differences over its two neighbours, so they share
those frames' noise and the kicks between them, which biases least squares at any frame interval.
None of that is known two frames earlier. So the residual is made orthogonal to the functions of the
state as it was then, which are instruments in the sense of econometrics.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from pathep.infer.blocks import N_BLOCKS, mean_of
from pathep.infer.frames import SAMPLE, Chunk, Frames
from pathep.infer.functions import Basis, ladder
from pathep.infer.projection import whitener

SPAN = 5
"""The steps from the first frame of an instrument to the last of an acceleration."""

_MOST_OF_POSITION, _MOST_OF_BOTH = 48, 40
_STEPS_A_FUNCTION = 200
_PRICE = 4.0
"""The fall in χ² that a coefficient must bring."""


@dataclasses.dataclass(frozen=True)
class Terms:
    """Functions of position, followed by ones that hold the velocity, in units of `speed`."""

    of_position: Basis
    of_both: Basis
    speed: np.ndarray

    @classmethod
    def widest(cls, frames: Frames) -> Self:
        counts, squares = frames.sums(lambda c: [np.sum(c.chords(2) ** 2, axis=1)], [2], SAMPLE)
        speed = np.sqrt(squares.sum(axis=0) / counts.sum())[:, None] / (2 * frames.dt)
        most, line = len(frames.x) // _STEPS_A_FUNCTION, np.zeros(frames.dim, bool)
        both = ladder(np.r_[frames.periodic, line], min(_MOST_OF_BOTH, most))
        return cls(ladder(frames.periodic, min(_MOST_OF_POSITION, most)), both, speed)

    def up_to(self, position: int, both: int) -> Self:
        return type(self)(self.of_position.up_to(position), self.of_both.up_to(both), self.speed)

    @property
    def powers(self) -> np.ndarray:
        """The degree in the velocity of each function `of_both`."""
        dim = len(self.speed)
        return np.array([sum(k for i, k in term if i >= dim) for term in self.of_both.terms])

    @property
    def odd(self) -> np.ndarray:
        """Which functions change sign with the velocity."""
        return np.r_[np.zeros(len(self.of_position), bool), self.powers[self.powers > 0] % 2 == 1]

    def __call__(self, z: np.ndarray, v: np.ndarray) -> np.ndarray:
        both = self.of_both(np.vstack([z, v / self.speed]))
        return np.vstack([self.of_position(z), both[self.powers > 0]])


class Motion(NamedTuple):
    """At each frame but the first and the last."""

    z: np.ndarray
    v: np.ndarray
    a: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, dt: float) -> Self:
        return cls(z[:, 1:-1], (z[:, 2:] - z[:, :-2]) / (2 * dt), np.diff(z, 2) / dt**2)


def paired(terms: Terms, chunk: Chunk, dt: float) -> tuple[np.ndarray, np.ndarray, Motion]:
    """The instruments, zero across a gap; and the functions and the motion that they precede."""
    motion = Motion.of(chunk.z, dt)
    then, now = (Motion(*(chunk.later(a, lag) for a in motion)) for lag in (0, SPAN - 2))
    foreseen = chunk.later(chunk.z, 2) + 2 * dt * then.v
    return chunk.unbroken(terms(foreseen, then.v), SPAN), terms(now.z, now.v), now


def chosen(frames: Frames) -> tuple[Terms, bool]:
    """The degrees that a sample asks for, and whether it could have had no more of the position."""
    widest = Terms.widest(frames)

    def products(chunk: Chunk) -> list[np.ndarray]:
        instruments, values, now = paired(widest, chunk, frames.dt)
        return [instruments @ other.T for other in (instruments, values, now.a)]

    gram, G, m = frames.sums(products, [SPAN], SAMPLE)[1:]
    powers, axes = np.linalg.eigh(gram.sum(axis=0))
    whiten = (axes / np.sqrt(abs(powers)))[:, powers > 1e-9 * powers[-1]].T
    G, m = whiten @ G, whiten @ m

    def residuals(rows: np.ndarray, weights: np.ndarray | float = 1.0) -> np.ndarray:
        """Of the moments, in each block."""
        system = (weights * a.sum(axis=0) for a in (G[:, :, rows], m))
        return m - G[:, :, rows] @ np.linalg.lstsq(*system)[0]

    def rows(position: int, both: int) -> np.ndarray:
        of_both = np.count_nonzero(widest.up_to(1, both).powers)
        return np.r_[
            : widest.of_position.sizes[position - 1], len(widest.of_position) + np.arange(of_both)
        ]

    # Each moment is weighted by its own scatter, which noise raises for rough functions.
    most = len(widest.of_position.sizes), len(widest.of_both.sizes)
    scatter = residuals(rows(most[0], 1))
    mixing = whitener(np.einsum("bki,bkj->ij", scatter, scatter))
    m = m @ mixing.T
    weights = 1 / np.sqrt(
        N_BLOCKS * np.mean((scatter @ mixing.T).var(axis=0), axis=1, keepdims=True)
    )

    def cost(degrees: tuple[int, int]) -> float:
        used = rows(*degrees)
        misfit = np.sum((weights * residuals(used, weights).sum(axis=0)) ** 2)
        return float(misfit + _PRICE * len(used) * frames.dim)

    best = min(((i + 1, j + 1) for i, j in np.ndindex(most)), key=cost)
    return widest.up_to(*best), 1 < best[0] == most[0]


class Force(NamedTuple):
    """Each has a first axis: from all the frames, and then with each block left out."""

    coefficients: np.ndarray
    """`(functions, dim)`."""
    gram: np.ndarray
    pushes: np.ndarray
    """⟨b a⟩."""
    slopes: np.ndarray
    """⟨∂b/∂v⟩."""


def fitted(frames: Frames, terms: Terms) -> Force:
    curved = (terms.powers[terms.powers > 0] % 2 == 0).any()

    def products(chunk: Chunk) -> list[list[np.ndarray]]:
        instruments, values, now = paired(terms, chunk, frames.dt)
        counted, slopes = chunk.unbroken(values, SPAN), np.zeros((len(values), frames.dim))
        for i, h in enumerate(1e-6 * terms.speed[:, 0] if curved else ()):
            moved = terms(now.z, now.v + h * np.eye(frames.dim)[:, [i]])
            slopes[:, i] = chunk.unbroken(moved - values, SPAN).sum(axis=1) / h
        moments = (left @ right.T for left in (instruments, counted) for right in (values, now.a))
        return [[moment] for moment in (*moments, slopes)]

    counts, *sums = frames.sums(products, [SPAN])
    G, m, *rest = (mean_of(part, counts, np.ones(1)).stacked for part in sums)
    return Force(np.linalg.pinv(G, 1e-11) @ m, *rest)
