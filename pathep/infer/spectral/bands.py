"""tr[C(−ω)⁻¹ C(ω) − 1], from amplitudes that are pooled in bands of frequency.

The sum W of M outer products of Gaussian amplitudes is a complex Wishart matrix, for which

    ⟨tr W̄⁻¹W⟩ = (M tr C̄⁻¹C − d) / (M − d).

That removes the bias of a finite M. The jackknife removes what a taper or a heavy tail leaves.
"""

import itertools
from typing import NamedTuple

import numpy as np

from pathep.infer.blocks import N_BLOCKS

_BANDS_AN_OCTAVE = 6
_SAMPLES_A_COORDINATE = 6
_DEEPEST = 8
_SIGNIFICANT = 4.0


class Pooled(NamedTuple):
    """Σ over the frequencies of each band, from all the blocks and with each left out."""

    whole: np.ndarray
    rest: np.ndarray


def narrowest(dim: int) -> int:
    """The fewest frequencies that a band needs."""
    return -(-_SAMPLES_A_COORDINATE * dim // N_BLOCKS)


def edges_for(n: int, dim: int) -> np.ndarray:
    """Of bands that are even in ln ω, among n frequencies."""
    edges, least = [0], narrowest(dim)
    while edges[-1] < n:
        edges.append(max(edges[-1] + least, round(edges[-1] * 2 ** (1 / _BANDS_AN_OCTAVE))))
    return np.array([*(edge for edge in edges if edge <= n - least or not edge), n])


def pooled(values: np.ndarray, kept: np.ndarray, edges: np.ndarray) -> Pooled:
    """For the amplitudes `(frequencies, blocks, dim)` at the frequencies that are `kept`.

    A band is cut up where that reveals more than noise, as at a resonance or behind a delay.
    """
    dim, values = values.shape[-1], values[kept]
    ends = np.r_[0, np.cumsum(kept)][edges]
    outer = values.mT @ values.conj()
    pieces = [
        (band, values[low + a : low + b].swapaxes(0, 1))
        for band, (low, high) in enumerate(itertools.pairwise(ends))
        for a, b in _pieces(outer[low:high])
    ]
    owners, widths = [band for band, _ in pieces], [part.shape[1] for _, part in pieces]
    sums = [part.mT @ part.conj() for _, part in pieces]
    W, n = np.array(sums).reshape(-1, N_BLOCKS, dim, dim), np.array(widths)
    whole = n * _excess(W.sum(axis=1), N_BLOCKS * n)
    rest = n[:, None] * _excess(W.sum(axis=1, keepdims=True) - W, (N_BLOCKS - 1) * n[:, None])
    gather = (np.arange(len(edges) - 1)[:, None] == owners).astype(float)
    return Pooled(gather @ whole, (gather @ rest).T)


def _excess(W: np.ndarray, M: np.ndarray) -> np.ndarray:
    dim = W.shape[-1]
    trace = np.trace(np.linalg.solve(W.conj(), W), axis1=-2, axis2=-1).real
    return (1 - dim / M) * (trace - dim) - dim * (dim - 1) / M


def _pieces(outer: np.ndarray) -> list[tuple[int, int]]:
    """Of one band, given Σ over the blocks of the outer products at each of its frequencies."""
    n, dim = outer.shape[:2]
    if n < narrowest(dim):
        return []

    def gain(count: int) -> float:
        firsts = np.arange(count) * n // count
        M = N_BLOCKS * np.diff(firsts, append=n)
        return float(M @ _excess(np.add.reduceat(outer, firsts), M))

    # With no signal, each piece adds twice a χ² of d(d − 1)/2 degrees of freedom, less its mean.
    counts = [2**k for k in range(1, _DEEPEST + 1) if n >= 2**k * narrowest(dim)]
    noise = lambda count: 2 * np.sqrt(dim * (dim - 1) * (count - 1)) + 1
    plain = gain(1) if counts else 0.0
    if not any(gain(count) - plain > _SIGNIFICANT * noise(count) for count in counts):
        return [(0, n)]
    half = n // 2
    return _pieces(outer[:half]) + [(half + a, half + b) for a, b in _pieces(outer[half:])]
