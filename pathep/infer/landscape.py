"""Whether the diffusion constant depends on position."""

from collections.abc import Callable

import numpy as np

from pathep.infer import projection
from pathep.infer.blocks import mean_of
from pathep.infer.camera import Sampling
from pathep.infer.frames import SAMPLE, Chunk, Frames
from pathep.infer.functions import Basis, ladder
from pathep.infer.projection import Projection, identity

_NEGLIGIBLE = 0.02  # the relative variation of D that is taken for none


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
    """Whether a D(x) in the basis predicts held-out blocks better than a constant does."""
    stencil, dim = sampling.stencil, frames.dim
    basis, random_part = _smooth_basis(frames), fluctuations(frames, stencil.lags)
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
    return any(gain > max(2 * error, dim * _NEGLIGIBLE**2) for gain, error in leads)


def _smooth_basis(frames: Frames) -> Basis:
    return ladder(frames.periodic, min(max(15, 4 * frames.dim + 1), len(frames.x) // 100))


def _at_midpoints(basis: Basis, chunk: Chunk, lag: int) -> np.ndarray:
    """The basis halfway along each chord, and zero where there is no chord."""
    return chunk.unbroken(basis(chunk.midpoints(lag)), lag)
