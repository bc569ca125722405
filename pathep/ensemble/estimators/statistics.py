"""Means and their standard errors over paths that arrive in batches."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pathep.ensemble.plan import Plan
from pathep.estimate import Estimate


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


def estimate_of(plan: Plan, edges: Any, mean: Moments, bias: Moments | None) -> Estimate:
    """In the precision of the run. Without a `bias`, that of a time step is NaN."""
    unmeasured = np.full(np.shape(mean.mean), 0.0 if plan.simulation.stepper.is_exact else np.nan)
    numbers = (unmeasured, unmeasured) if bias is None else (bias.value, bias.stderr)
    dtype = plan.generator.dtype
    put = lambda a: (
        a.astype(dtype) if isinstance(a, jax.Array) else jnp.asarray(np.asarray(a, dtype))
    )
    return Estimate(*jax.tree.map(put, (mean.value, mean.stderr, numbers[0], edges, numbers[1])))
