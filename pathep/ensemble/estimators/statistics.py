"""Means and their standard errors over paths that arrive in batches."""

import copy
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.tracers import namespace
from pathep._types import AnyArray, Scalar
from pathep.engine.plan import Plan
from pathep.estimate import Estimate


class Moments:
    """A mean and its standard error, which are updated batch by batch.

    The update is that of Chan, Golub and LeVeque, Am. Stat. 37, 242 (1983).
    It works on NumPy arrays, in float64, and on traced JAX arrays.
    """

    def __init__(self) -> None:
        self.n = 0
        self.mean: AnyArray = np.zeros(())
        self.stderr_offset: Scalar = 0.0
        """An error that the spread of the paths does not show."""
        self._squares: Scalar = 0.0
        self._infinite: Scalar = 0.0

    def add(self, rows: AnyArray) -> "Moments":
        """Include more samples, along the first axis. Infinite ones are summed apart."""
        xp = rows.__array_namespace__()
        rows = rows.astype(np.float64) if xp is np else rows
        infinite = xp.isinf(rows)
        with np.errstate(invalid="ignore"):
            self._infinite = self._infinite + xp.where(infinite, rows, 0).sum(axis=0)
        rows = xp.where(infinite, 0, rows)
        mean = rows.mean(axis=0)
        return self._merge(len(rows), mean, ((rows - mean[None]) ** 2).sum(axis=0))

    def add_groups(self, group: Callable[[Array], "Moments"], items: np.ndarray) -> "Moments":
        """Include `group(item)` for each item, in a traced loop that holds one group at a time."""
        size = 0

        def sums(item: Array) -> tuple[Scalar, ...]:
            nonlocal size
            part = group(item)
            size = part.n
            return part.mean, part._squares, part._infinite, part.stderr_offset

        means, squares, infinite, offsets = lax.map(jax.checkpoint(sums), items)
        self._infinite += infinite.sum(axis=0)
        self.stderr_offset += offsets.mean(axis=0)
        squares = squares.sum(axis=0) + float(size * len(items)) * means.var(axis=0)
        return self._merge(size * len(items), means.mean(axis=0), squares)

    def _merge(self, count: int, mean: AnyArray, squares: AnyArray) -> "Moments":
        shift, n = mean - self.mean, self.n + count
        self._squares += squares + shift**2 * (self.n * count / n)
        self.mean, self.n = self.mean + shift * (count / n), n
        return self

    def with_stderr(self, stderr: Scalar, degrees_of_freedom: int) -> "Moments":
        """Return the same mean, with an error bar that was found in another way."""
        other = copy.copy(self)
        other.n, other._squares, other.stderr_offset = degrees_of_freedom + 1, 0.0, stderr
        return other

    @property
    def value(self) -> AnyArray:
        return self.mean + self._infinite

    @property
    def stderr(self) -> AnyArray:
        """The standard error. It is infinite where the mean is."""
        return (
            (self._squares / float(self.n * max(self.n - 1, 1))) ** 0.5
            + self.stderr_offset
            + namespace(self._infinite).abs(self._infinite)
        )

    def is_significant(self, false_alarm: float) -> np.ndarray:
        """Flag the entries that differ from zero, by a t-test with this total false-alarm rate."""
        from scipy.special import stdtrit

        limit = stdtrit(max(self.n - 1, 1), 1 - false_alarm / (2 * np.size(self.mean)))
        return np.abs(self.mean) > limit * self.stderr


def estimate_of(
    plan: Plan, edges: AnyArray | None, mean: Moments, bias: Moments | None
) -> Estimate:
    """Build an `Estimate` in the precision of the run. A bias that was not measured is NaN."""
    unmeasured = np.full(np.shape(mean.mean), 0.0 if plan.order is None else np.nan)
    numbers = (unmeasured, unmeasured) if bias is None else (bias.value, bias.stderr)
    dtype = plan.generator.dtype
    put = lambda a: (
        a.astype(dtype) if isinstance(a, jax.Array) else jnp.asarray(np.asarray(a, dtype))
    )
    return Estimate(*jax.tree.map(put, (mean.value, mean.stderr, numbers[0], edges, numbers[1])))
