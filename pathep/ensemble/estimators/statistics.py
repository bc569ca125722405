"""Means and their standard errors over paths that arrive in batches."""

from typing import Any

import numpy as np


class Moments:
    """The mean and its standard error, merged batch by batch (Chan, Golub and LeVeque).

    It works on NumPy arrays, in float64, and on traced JAX arrays.
    """

    def __init__(self) -> None:
        self.n = 0
        self.mean: Any = 0.0
        self.floor: Any = 0.0  # of the standard error
        self._squares: Any = 0.0
        self._infinite: Any = 0.0

    def add(self, rows: Any) -> "Moments":
        xp = rows.__array_namespace__()
        rows = rows.astype(np.float64) if xp is np else rows
        infinite = xp.isinf(rows)
        with np.errstate(invalid="ignore"):
            self._infinite = self._infinite + xp.where(infinite, rows, 0).sum(axis=0)
        rows = xp.where(infinite, 0, rows)
        mean, n = rows.mean(axis=0), self.n + len(rows)
        shift = mean - self.mean
        self._squares += ((rows - mean[None]) ** 2).sum(axis=0) + shift**2 * (
            self.n * len(rows) / n
        )
        self.mean, self.n = self.mean + shift * (len(rows) / n), n
        return self

    @property
    def value(self) -> Any:
        return self.mean + self._infinite

    @property
    def stderr(self) -> Any:
        """Infinite where the mean is."""
        return (
            (self._squares / (self.n * max(self.n - 1, 1))) ** 0.5
            + self.floor
            + abs(self._infinite)
        )

    def stands_out(self, chance: float) -> np.ndarray:
        """Where the mean differs from zero by more than any entry would, but for this chance."""
        from scipy.special import stdtrit

        limit = stdtrit(max(self.n - 1, 1), 1 - chance / (2 * np.size(self.mean)))
        return np.abs(self.mean) > limit * self.stderr
