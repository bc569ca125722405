"""The distribution of the entropy of single paths, and its symmetry."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from pathep import _checks
from pathep.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENTROPY = r"entropy of a path $S$ ($k_\mathrm{B}$)"
_FEWEST_COUNTS = 5  # in a bin, for the logarithm of its count to have an error bar


def entropy_histogram(entropy: Any, *, bins: int = 50, ax: Axes | None = None) -> Axes:
    """Draw P(S) on a log scale, with the line that the fluctuation theorem makes of it:

        P(−S) = e^(−S) P(S).

    The line is the paths with S > 0, each mirrored and weighted by e^(−S), so the width of the
    bins does not bias it. It holds for S_tot in a steady state, and in general not for S_m.

    Args:
        entropy: S for each path, `(n_paths,)`, as `pp.log_ratio` gives it.
        bins: About how many bins span the values. One of them is centred on zero.
        ax: The axes to draw on; by default those of a new figure.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> entropy = np.random.default_rng(0).normal(2, 2, 10_000)  # variance = 2 × mean
        >>> pp.plot.entropy_histogram(entropy, ax=Figure().add_subplot()).get_yscale()
        'log'
    """
    S, n_paths = _finite(entropy)
    width = (max(S.max(), 0) - min(S.min(), 0)) / _checks.count("bins", bins) or 1.0
    index = _bin_of(S, width)
    first = min(index.min(), 0)
    density = np.bincount(index - first) / (n_paths * width)
    edges = (first + np.arange(len(density) + 1) - 0.5) * width
    forward = index > 0
    mirrored = np.bincount(index[forward], np.exp(-S[forward])) / (n_paths * width)
    floor = 0.3 / (n_paths * width)
    (shown,) = np.nonzero(mirrored >= floor / 10)

    ax = canvas.axes(ax)
    label = "paths" if len(S) == n_paths else f"paths ({n_paths - len(S)} infinite, not shown)"
    ax.stairs(density, edges, fill=True, alpha=0.5, label=label)
    ax.plot(-width * shown, mirrored[shown], "k.-", lw=1, ms=4, label=r"$P(S) = e^{S} P(-S)$")
    ax.axvline(0, color="0.5", lw=0.8)
    ax.set(xlabel=_ENTROPY, ylabel="probability density $P(S)$", yscale="log")
    ax.set_ylim(floor, 3 * density.max())
    canvas.legend(ax)
    return ax


def fluctuation_theorem(entropy: Any, *, bins: int = 12, ax: Axes | None = None) -> Axes:
    """Draw ln[P(S)/P(−S)] against S, with bars of two standard errors, and the line of slope 1.

    A point stands halfway between the mean of |S| in a bin and that in its mirror image. A pair of
    bins is left out unless each holds five paths.

    Args:
        entropy: S for each path, `(n_paths,)`. The theorem holds for S_tot in a steady state.
        bins: How many bins span the negative values.
        ax: The axes to draw on; by default those of a new figure.

    Examples:
        >>> from matplotlib.figure import Figure
        >>> entropy = np.random.default_rng(0).normal(2, 2, 10_000)
        >>> pp.plot.fluctuation_theorem(entropy, ax=Figure().add_subplot()).get_ylabel()
        '$\\\\ln[P(S) / P(-S)]$'
    """
    S, bins = _finite(entropy)[0], _checks.count("bins", bins)
    reach = -np.sort(S)[:_FEWEST_COUNTS][-1]
    index = _bin_of(S, reach / bins) if reach > 0 else np.zeros(len(S), int)
    pairs = [(S[index == k], -S[index == -k]) for k in range(1, bins + 1)]
    pairs = [pair for pair in pairs if min(map(len, pair)) >= _FEWEST_COUNTS]
    if not pairs:
        raise ValueError(
            f"entropy must hold enough negative values to fill a bin; got {np.sum(S < 0)} of "
            f"{len(S)}. Take shorter paths, more of them, or fewer bins."
        )
    at = np.array([(up.mean() + down.mean()) / 2 for up, down in pairs])
    n_up, n_down = np.array([[len(up), len(down)] for up, down in pairs]).T

    ax = canvas.axes(ax)
    stderr = np.sqrt(1 / n_up + 1 / n_down)
    ax.errorbar(at, np.log(n_up / n_down), 2 * stderr, fmt="o", ms=4, label="paths")
    ends = [0, 1.05 * at.max()]
    ax.plot(ends, ends, color="black", lw=1, zorder=1, label="fluctuation theorem")
    ax.set(xlabel=_ENTROPY, ylabel=r"$\ln[P(S) / P(-S)]$")
    canvas.legend(ax)
    return ax


def _finite(entropy: Any) -> tuple[np.ndarray, int]:
    """The finite entropies, and how many there were in all."""
    S = canvas.values("entropy", entropy)
    if S.ndim != 1:
        raise ValueError(f"entropy must hold one number a path, (n_paths,); got shape {S.shape}.")
    if np.isnan(S).any() or not np.isfinite(S).any():
        raise ValueError(
            f"entropy must hold some finite numbers and no NaN; got {np.isfinite(S).sum()} and "
            f"{np.isnan(S).sum()}."
        )
    return S[np.isfinite(S)], len(S)


def _bin_of(S: np.ndarray, width: float) -> np.ndarray:
    """Bin k is centred on k·width. S and −S fall in mirror bins, even when rounding blurs them.

    Jumps give a few distinct values, which can lie right on an edge: so the edges are shifted.
    """
    return (np.sign(S) * np.floor(np.abs(S) / width + 0.5003)).astype(int)
