"""The Fourier amplitudes of each block of a record, with next to no leakage.

A steep spectrum leaks through any window. So an autoregression first makes the record nearly white,
and is undone frequency by frequency after the transform. White noise has no memory, so the pieces
on either side of a gap can then be set end to end.
"""

from typing import Any, NamedTuple

import numpy as np

from pathep.infer.blocks import N_BLOCKS

LONGEST_MEMORY = 6
_TAPER = 0.1


class Amplitudes(NamedTuple):
    values: np.ndarray
    """`(frequencies, blocks, dim)`, at (k + ½) 2π/length for blocks of that length."""
    poles: np.ndarray
    """Of the autoregression."""
    coloured: bool
    """Whether it has left memory in the record."""


def block_length(n: int) -> int:
    """The most frames that a block can have, of n, and be quick to transform."""
    from scipy.fft import prev_fast_len

    return 2 * prev_fast_len(max(n // (2 * N_BLOCKS), 1))


def order_for(dim: int, ahead: np.ndarray) -> int:
    """As many lags as are cheap, as are few beside a block, and as gaps leave most frames with."""
    wanted, steps = int(np.clip(48 // dim, 2, LONGEST_MEMORY)), np.count_nonzero(ahead)
    wanted = min(wanted, int(steps) // N_BLOCKS**2)
    return max([1, *(p for p in range(1, wanted + 1) if 2 * np.sum(ahead >= p) >= steps)])


def amplitudes(z: np.ndarray, starts: np.ndarray, order: int) -> Amplitudes:
    """Of the series z, `(n, dim)`, from the `starts` that `order` frames follow with no gap."""
    from scipy.fft import fft
    from scipy.signal.windows import tukey

    dim, length = z.shape[1], block_length(len(starts))
    blocks = starts[: N_BLOCKS * length].reshape(N_BLOCKS, length)
    rows = lambda block: z[block[:, None] + np.arange(order + 1)].reshape(length, -1)
    # Smooth frames are nearly collinear, which the normal equations would square.
    R: Any = np.linalg.qr(np.vstack([np.linalg.qr(rows(block), "r") for block in blocks]), "r")
    past = np.linalg.lstsq(R[:-dim, :-dim], R[:-dim, -dim:], rcond=1e-13)[0]
    taps = np.vstack([-past, np.eye(dim)])
    white = np.stack([rows(block) @ taps for block in blocks], axis=1)

    omega = (np.arange(length // 2) + 0.5) * 2 * np.pi / length
    window = tukey(length, _TAPER) * np.exp(-1j * np.pi * np.arange(length) / length)
    transformed = fft(white * window[:, None, None], axis=0)[: length // 2]
    phases = np.exp(-1j * np.outer(omega, np.arange(order, -1, -1)))
    response = (phases @ taps.reshape(order + 1, -1)).reshape(-1, dim, dim)

    companion = np.vstack([np.eye(order * dim)[dim:], past.T])
    power = np.sum(abs(transformed @ np.linalg.pinv(R[-dim:, -dim:])) ** 2, axis=(1, 2))
    levels = [part.mean() for part in np.array_split(power, min(len(power), 8))]
    coloured = max(levels) > (1.2 + 20 * white.size**-0.5) * min(levels)
    return Amplitudes(transformed @ np.linalg.inv(response), np.linalg.eigvals(companion), coloured)
