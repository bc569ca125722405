"""Error bars from blocks of consecutive frames, which keep the correlations in time inside them."""

from typing import NamedTuple

import numpy as np

N_BLOCKS = 32
"""Enough that an error bar is good to an eighth, and few enough that each block is long."""


class Mean(NamedTuple):
    """A mean over all the frames, and over all but each block in turn."""

    whole: np.ndarray
    rest: np.ndarray  # (N_BLOCKS, *whole.shape)

    @property
    def stacked(self) -> np.ndarray:
        """The whole, and then the rest."""
        return np.concatenate([self.whole[None], self.rest])

    def share(self, block: int) -> np.ndarray:
        """What one block adds to the whole."""
        return self.whole - self.rest[block] * (1 - 1 / N_BLOCKS)


def mean_of(sums: np.ndarray, counts: np.ndarray, weights: np.ndarray) -> Mean:
    """Σₖ weightsₖ ⟨·⟩ₖ, from `sums` (blocks, k, ...) of `counts` (blocks, k) terms each."""
    whole, rest = 0.0, 0.0
    for k, weight in enumerate(weights):
        total, n = sums[:, k].sum(axis=0), counts[:, k].sum()
        others = (n - counts[:, k]).reshape(-1, *[1] * total.ndim)
        whole = whole + weight * total / n
        rest = rest + weight * (total - sums[:, k]) / others
    return Mean(np.asarray(whole), np.asarray(rest))


def persistence(series: np.ndarray) -> np.ndarray:
    """The correlation of each block with the next."""
    series = series - series.mean(axis=0)
    squares = np.sum(series**2, axis=0)
    return np.sum(series[1:] * series[:-1], axis=0) / np.where(squares > 0, squares, 1)


def jackknife_error(rest: np.ndarray) -> np.ndarray:
    """The standard error of a statistic, from its values with each block left out.

    Correlation ρ that outlasts a block raises the variance by (1 + ρ) / (1 − ρ).
    """
    rho = np.clip(persistence(rest), 0, 0.9)
    return np.sqrt((N_BLOCKS - 1) * rest.var(axis=0) * (1 + rho) / (1 - rho))


def beyond_chance(stacked: np.ndarray, chance: float = 1e-3) -> float:
    """By how much the largest entry of a `Mean.stacked` exceeds what noise would give any, but for
    this chance. It is zero if none does."""
    from scipy.special import stdtrit

    limit = -stdtrit(N_BLOCKS - 1, chance / (2 * stacked[0].size)) * jackknife_error(stacked[1:])
    return max(float(np.max(abs(stacked[0]) - limit)) - 1e-9, 0.0)


class Rate(NamedTuple):
    """An estimate, and its values with each block left out, to compare it with another."""

    value: float
    stderr: float
    rest: np.ndarray

    def widened(self, drift: float, error: float) -> "Rate":
        """With the bias from the frame interval in its error: what its `drift` on thinned frames
        has beyond twice its own."""
        bias = np.sqrt(np.fmax(drift**2 - 4 * error**2, 0))
        return self._replace(stderr=float(np.hypot(self.stderr, bias)))

    def times(self, factor: float) -> "Rate":
        return Rate(self.value * factor, self.stderr * factor, self.rest * factor)


def debias(value: float, rest: np.ndarray, shifts: np.ndarray) -> Rate:
    """Take the noise out of a rate that is a sum of squared currents, |y|².

    `shifts[b]` is the change of y when block b is left out. With C the covariance of y,

        ⟨|ŷ|²⟩ = |y|² + tr C,    Var |ŷ|² = 4 y·C·y + 2 tr C².

    Neighbouring blocks count in tr C: a current that only crosses their border and comes back is
    no noise of the whole. The term 2 tr C² keeps the error bar open at equilibrium.
    """
    shifts = shifts - shifts.mean(axis=0)
    overlaps = shifts @ shifts.T
    trace = (np.trace(overlaps) + 2 * np.trace(overlaps, 1)) * (N_BLOCKS - 1) / (N_BLOCKS - 2)
    trace_squared = 2 * np.sum(np.triu(overlaps, 1) ** 2)
    linear = max(float(jackknife_error(rest)) ** 2 - 4 * trace_squared, 0.0)
    return Rate(float(value - trace), float(np.sqrt(linear + 2 * trace_squared)), rest)


def drift(rate: Rate, thinned: Rate | None) -> tuple[float, float]:
    """The change of a rate on thinned frames, and the error of that change."""
    if thinned is None:
        return np.nan, np.nan
    return thinned.value - rate.value, float(jackknife_error(thinned.rest - rate.rest))
