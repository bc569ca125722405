"""Whether the diffusion constant depends on position, and the functions that it then calls for."""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

from pathep.infer import projection
from pathep.infer.blocks import mean_of
from pathep.infer.camera import Sampling, Stencil, make_stencil
from pathep.infer.frames import SAMPLE, Chunk, Frames
from pathep.infer.functions import Basis, ladder
from pathep.infer.projection import Projection, identity

_NEGLIGIBLE = 0.02  # the relative variation of D that is taken for none
_MARKED = 0.1  # a relative variation of single steps that forces and the camera do not explain
_MOST_ENRICHED = 3  # coordinates
_MOST_FOR_DIFFUSION = 55  # functions


def fluctuations(frames: Frames, lags: tuple[int, ...]) -> Callable[[Chunk, int], np.ndarray]:
    """A function that gives chords less their mean at their midpoint: the random part."""
    basis = _smooth_basis(frames)

    def terms(chunk: Chunk) -> list[list[np.ndarray]]:
        values = {lag: _at_midpoints(basis, chunk, lag) for lag in lags}
        return [
            [b @ b.T for b in values.values()],
            [b @ chunk.chords(lag).T for lag, b in values.items()],
        ]

    _, products, means = (sums.sum(axis=0) for sums in frames.sums(terms, lags, SAMPLE))
    fits = dict(zip(lags, np.linalg.pinv(products, 1e-10, hermitian=True) @ means, strict=True))
    return lambda chunk, lag: chunk.chords(lag) - fits[lag].T @ _at_midpoints(basis, chunk, lag)


def diffusion_varies(frames: Frames, sampling: Sampling) -> bool:
    """Single steps show a fine pattern in a short record. But forces and the camera vary them a
    little too, so a slight variation must show in the limit of lag zero."""
    single = make_stencil(1, frames.dt, corrected=False)
    return _varies(frames, sampling, single, _wide_basis(frames), _MARKED) or _varies(
        frames, sampling, sampling.stencil, _smooth_basis(frames), _NEGLIGIBLE
    )


def _varies(
    frames: Frames, sampling: Sampling, stencil: Stencil, basis: Basis, least: float
) -> bool:
    """Whether a D(x) in the basis predicts held-out blocks better than a constant does."""
    dim, random_part = frames.dim, fluctuations(frames, stencil.lags)
    whiten = np.linalg.inv(np.linalg.cholesky(sampling.diffusion.whole))
    i, j = np.triu_indices(dim) if dim <= 4 else np.diag_indices(dim)

    def terms(chunk: Chunk) -> list[list[np.ndarray]]:
        means, products = [], []
        for lag in stencil.lags:
            b, kicks = _at_midpoints(basis, chunk, lag), whiten @ random_part(chunk, lag)
            means.append(b @ (kicks[i] * kicks[j]).T)
            products.append(b @ b.T)
        return [means, products]

    counts, means, products = frames.sums(terms, stencil.lags, SAMPLE)
    # Midpoints are distributed differently at each lag, so only the departure of a square from
    # its mean at that lag is carried to lag zero.
    usual = means[:, :, 0].sum(axis=0) / counts.sum(axis=0)[:, None]
    means -= products[..., :1] * usual[:, None]
    diffusion = mean_of(means, counts, stencil.diffusion)
    gram = mean_of(products, counts, np.ones(1))
    scores = projection.held_out_scores(
        Projection(diffusion, gram, identity(len(i))), [1, *basis.sizes]
    )
    leads = [projection.lead(scores, k, 0) for k in range(projection.usable(scores))]
    return any(gain > max(2 * error, dim * least**2) for gain, error in leads)


@dataclasses.dataclass(frozen=True)
class _Enriched(Basis):
    """The first degree, then its functions times each of the `factors`, then the other degrees."""

    plain: Basis
    factors: Callable[[np.ndarray], np.ndarray]

    @classmethod
    def of(cls, plain: Basis, factors: Callable[[np.ndarray], np.ndarray]) -> Self:
        more = plain.sizes[0] * len(plain.periodic)
        sizes = (plain.sizes[0], *(size + more for size in plain.sizes))
        return cls(plain.periodic, plain.terms, sizes, plain, factors)

    @property
    def degree(self) -> int:
        return self.plain.degree

    def up_to(self, level: int) -> Basis:
        plain = self.plain.up_to(max(level - 1, 1))
        return plain if level == 1 else self.of(plain, self.factors)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        first, rest = np.split(self.plain(z), self.sizes[:1])
        return np.vstack([first, *(first * factor for factor in self.factors(z)), rest])


def enriched(frames: Frames, basis: Basis) -> Basis:
    """The basis, with its first degree over each Dᵢᵢ(x) too, if there are few coordinates.

    The field that is sought is D⁻¹(f − ∇·D) − ∇ ln P. It has all the structure of D, which the
    steps show far more sharply than the currents do.
    """
    if frames.dim > _MOST_ENRICHED:
        return basis
    wide = _wide_basis(frames)
    random_part = fluctuations(frames, (1,))

    def terms(chunk: Chunk) -> list[list[np.ndarray]]:
        b = _at_midpoints(wide, chunk, 1)
        return [[b @ (random_part(chunk, 1) ** 2).T], [b @ b.T]]

    counts, squares, products = frames.sums(terms, [1], SAMPLE)
    mean, fits = lambda sums: mean_of(sums, counts, np.ones(1)), []
    for i in range(frames.dim):
        problem = Projection(mean(squares[..., [i]]), mean(products), identity(1))
        level = int(projection.held_out_scores(problem, list(wide.sizes)).sum(axis=0).argmax())
        if (found := projection.solve(problem, wide.sizes[level])) is None:
            return basis
        fits.append(np.pad(found[1][:, 0], (0, len(wide) - wide.sizes[level])))
    wide = wide.up_to(1 + int(np.searchsorted(wide.sizes, np.max(np.nonzero(fits)[1]) + 1)))
    diffusion = lambda z: np.array(fits)[:, : len(wide)] @ wide(z)
    seen = diffusion(frames.reduce(frames.x[frames.sample(5000)]))
    low, middle, high = np.quantile(seen, [0.02, 0.5, 0.995], axis=1, keepdims=True)
    low = np.maximum(low, middle / 20)
    return _Enriched.of(basis, lambda z: middle / np.clip(diffusion(z), low, high) - 1)


def _wide_basis(frames: Frames) -> Basis:
    return ladder(frames.periodic, min(_MOST_FOR_DIFFUSION, len(frames.x) // 200))


def _smooth_basis(frames: Frames) -> Basis:
    return ladder(frames.periodic, min(max(15, 4 * frames.dim + 1), len(frames.x) // 100))


def _at_midpoints(basis: Basis, chunk: Chunk, lag: int) -> np.ndarray:
    """The basis halfway along each chord, and zero where there is no chord."""
    return chunk.unbroken(basis(chunk.midpoints(lag)), lag)
