"""Whether a record is that of a Gaussian process."""

from typing import NamedTuple

import numpy as np

from pathep.infer.blocks import beyond_chance, mean_of
from pathep.infer.frames import SAMPLE, Chunk, Frames
from pathep.infer.projection import whitener

_MOST_COORDINATES = 12
_MOST_WITH_ALL_PRODUCTS = 9
_FAR = 0.15


class Departure(NamedTuple):
    size: float
    """The largest third or fourth cumulant, in units of the widths, beyond what chance explains."""

    @property
    def seen(self) -> bool:
        return self.size > 0

    @property
    def far(self) -> bool:
        return self.size > _FAR


def departure(frames: Frames) -> Departure:
    """From the cumulants of the positions and of their first two differences, all together."""
    if frames.periodic.any():
        return Departure(np.inf)
    if not frames.spans(2):
        return Departure(0.0)
    picked = np.unique(np.linspace(0, frames.dim - 1, _MOST_COORDINATES).astype(int))

    def raw(chunk: Chunk) -> np.ndarray:
        chunk = chunk._replace(z=chunk.z[picked])
        z, one, two = chunk.later(chunk.z, 0), chunk.chords(1), chunk.chords(2)
        return chunk.unbroken(np.vstack([np.ones_like(z[:1]), z, one, two - 2 * one]), 2)

    counts, gram = frames.sums(lambda chunk: [(u := raw(chunk)) @ u.T], [2], SAMPLE)
    whiten = whitener(gram.sum(axis=0) / counts.sum())
    n = len(whiten)
    # With the constant among them, these products give every moment up to the fourth.
    i, j = np.triu_indices(n)
    kept = (i == 0) | (i == j) | (n <= _MOST_WITH_ALL_PRODUCTS + 1)
    i, j = i[kept], j[kept]

    def moments(chunk: Chunk) -> list[list[np.ndarray]]:
        u = whiten @ raw(chunk)[:n]
        return [[u @ u.T], [(pairs := u[i] * u[j]) @ pairs.T], [abs(u).sum(axis=1)]]

    counts, *sums = frames.sums(moments, [2], SAMPLE)
    C, M, lengths = (mean_of(part, counts, np.ones(1)).stacked for part in sums)
    pair = lambda a, b: C[:, a[:, None], b[None]]
    means = C[:, 0, i] * C[:, 0, j]
    # Isserlis's theorem, for variables whose means need not vanish.
    gaussian = (
        C[:, i, j, None] * C[:, None, i, j] + pair(i, i) * pair(j, j) + pair(i, j) * pair(j, i)
    )
    cumulants = M - gaussian + 2 * means[:, :, None] * means[:, None]
    # A heavy tail makes its own cumulants too noisy to stand out. It shows in ⟨|u|⟩, which is
    # √(2/π) (1 − κ₄/24) of the width.
    widths = np.sqrt(C.diagonal(axis1=1, axis2=2))
    tails = 24 * (1 - np.sqrt(np.pi / 2) * lengths / widths)[:, 1:]
    return Departure(max(map(beyond_chance, (cumulants, tails))))
