"""The error bar of a few long paths, from blocks in time.

The variance of a time average is S(0)/T, where S(ω) is the spectrum of the rate. Each coefficient
of the cosine transform of the blocks gives one sample of S, at ω = πk/T, and the spread of the
paths gives samples at ω = 0 (Müller, J. Econometrics 141, 1331, 2007). Correlations between the
blocks bend S. So S(0) comes from a fit of S(0) (1 + ω²τ²)^∓1, by Whittle's likelihood, or from the
mean of the lowest few samples if that is larger.
"""

import math
from typing import NamedTuple

import numpy as np

from pathep import _checks
from pathep._jax.tracers import namespace
from pathep._numerics.arrays import matmul, to_numpy64
from pathep._types import AnyArray
from pathep.engine.observer import Totals
from pathep.engine.plan import Plan
from pathep.ensemble.estimators import time_step
from pathep.ensemble.estimators.averages import Average
from pathep.ensemble.estimators.statistics import Moments
from pathep.ensemble.estimators.window import Window
from pathep.ensemble.run import joined_totals

MIN_PATHS = 8
"""With fewer paths than this, their spread alone is too rough for an error bar."""

_BLOCKS, _MIN_BLOCKS = 128, 16
_FITTED_SAMPLES, _LOWEST_SAMPLES = 48, 12
_MIN_CORRELATION_TIMES = 30
"""All the paths together must last this many correlation times."""
_PARTS = 8
"""The test for a steady state compares the first of this many parts of a path with the rest."""


class BlockMean(NamedTuple):
    """A time average with its error bar."""

    moments: Moments
    correlation_times: AnyArray
    """The length of one path in correlation times, or inf if the blocks show no correlation."""


def block_mean(rates: AnyArray, widths: np.ndarray) -> BlockMean:
    """Average `rates`, of shape (paths, blocks, ...), over blocks with these relative `widths`."""
    xp, (n, blocks, *shape) = namespace(rates), rates.shape
    constant = lambda a: np.asarray(a, rates.dtype)
    widths = widths / widths.sum()
    terms = rates.reshape(n, blocks, -1) * constant(widths)[None, :, None]
    means = Moments().add(terms.sum(axis=1).reshape(n, *shape))
    if blocks == 1:
        return BlockMean(means.with_stderr(np.inf, 0), means.mean * 0)

    k = np.arange(min(int(_FITTED_SAMPLES / n**0.5), blocks - 1) + 1)
    cosines = 2**0.5 * np.cos(np.pi * k[1:, None] * (np.cumsum(widths) - widths / 2))
    cosines -= (cosines @ widths)[:, None]
    terms = xp.where(xp.isfinite(terms), terms, 0)
    power = (matmul(constant(cosines)[None], terms) ** 2).mean(axis=0)
    power = xp.concatenate([terms.sum(axis=1).var(axis=0, ddof=min(n - 1, 1))[None], power])
    counts = np.where(k == 0, n - 1, n)

    # Each candidate has its corner at k = T/πτ. A spectrum rises where a term of the state alone,
    # such as a change of energy, outweighs the rest.
    corners = 4 * k[-1] * 2 ** (-np.arange(18) / 2)
    rising = corners[corners >= _LOWEST_SAMPLES]
    bend = lambda corners: 1 + (k / corners[:, None]) ** 2
    shapes = np.vstack([np.ones(len(k)), 1 / bend(corners), bend(rising)])
    weights = counts / counts.sum()
    levels = matmul(constant(weights / shapes), power)
    best = xp.argmin(levels * constant(np.exp(np.log(shapes) @ weights))[:, None], axis=0)
    lowest = counts * (k <= math.ceil(_LOWEST_SAMPLES / n))
    variance = xp.maximum(
        xp.take_along_axis(levels, best[None], axis=0)[0],
        matmul(constant(lowest / lowest.sum()), power),
    )
    times = xp.asarray(constant(np.r_[np.inf, np.pi * corners, np.inf * rising]))[best]
    stderr = ((variance / n) ** 0.5).reshape(shape)
    return BlockMean(means.with_stderr(stderr, lowest.sum()), times.reshape(shape))


class BlockAverage(Average):
    """The time average of a few paths. Each bin is cut into equally many blocks."""

    def __init__(self, plan: Plan, window: Window):
        super().__init__(plan, window)
        edges = window.fractions if window.binned else window.fractions[[0, -1]]
        most = max(_BLOCKS // (len(edges) - 1), 2 * _MIN_BLOCKS)
        self.blocks = int(np.clip(np.diff(edges).min() / window.resolution + 1e-6, 1, most))
        inner = edges[:-1, None] + np.diff(edges)[:, None] * np.arange(self.blocks) / self.blocks
        self.fractions = np.append(window.rounded(inner.ravel()), edges[-1])
        self.fractions[:: self.blocks] = edges
        self._batches: list[Totals] = []

    @classmethod
    def suits(cls, plan: Plan, window: Window) -> bool:
        """Return whether to use blocks. In a transient, the spread of several paths is used."""
        is_steady = not window.binned and not window.lacks_cycle
        has_blocks = window.resolution <= 1 / _MIN_BLOCKS
        return plan.n_paths == 1 or (plan.n_paths < MIN_PATHS and is_steady and has_blocks)

    def _keep(self, batch: Totals, total: AnyArray) -> None:
        self._batches.append(batch)

    def _all(self, name: str = "total") -> AnyArray:
        parts = [batch[name] for batch in self._batches]
        return parts[0] if self.plan.traced else np.concatenate(parts)

    def _rates(self, total: AnyArray) -> tuple[AnyArray, np.ndarray]:
        """Return the rate in each of the blocks that `total` holds, and their widths."""
        total, widths = to_numpy64(total), np.diff(self.fractions)[: total.shape[1]]
        duration = namespace(self.plan.schedule).asarray(self.plan.schedule.duration, total.dtype)
        spans = widths.astype(total.dtype).reshape(1, -1, *[1] * (total.ndim - 2)) * duration
        return total / spans, widths

    def _mean(self, total: AnyArray) -> BlockMean:
        rates, widths = self._rates(total)
        if not self.window.binned:
            return block_mean(rates, widths)
        bins = [np.s_[i : i + self.blocks] for i in range(0, len(widths), self.blocks)]
        found = [block_mean(rates[:, part], widths[part]) for part in bins]
        stack = lambda read: namespace(rates).stack([read(one) for one in found])
        means = Moments().add(stack(lambda one: one.moments.value)[None])
        stderr, times = (
            stack(lambda one: one.moments.stderr),
            stack(lambda one: one.correlation_times),
        )
        return BlockMean(means.with_stderr(stderr, found[0].moments.n - 1), times)

    def rate(self) -> Moments:
        rate = self._mean(self._all()).moments
        if "stderr_offset" in self._batches[0]:
            rate.stderr_offset += self._all("stderr_offset").sum()
        return rate

    def rate_change(self) -> tuple[Moments, np.ndarray]:
        rates, widths = self._rates(self.compared(self._all()))
        parts = np.array_split(np.arange(self.blocks), _PARTS)
        first, *rest = (np.average(rates[:, part], 1, widths[part])[:, None] for part in parts)
        later = Moments().add(np.concatenate(rest))
        change, boundary = Moments().add(first - later.mean), self.fractions[parts[1][:1]]
        return change.with_stderr(later.stderr * _PARTS**0.5, later.n - 1), boundary

    def bias(self, bias_paths: int | None) -> Moments | None:
        """Rerun an eighth of the window, and more of it while a large bias could be noise."""
        if self.plan.order is None or bias_paths == 0:
            return None
        n, rate = min(self.n, bias_paths or self.n), self.rate()
        whole = bias_paths is not None or self.window.binned or self.window.lacks_cycle
        for share in (1,) if whole else (8, 2, 1):
            fractions = self.fractions[: max((len(self.fractions) - 1) // share, _MIN_BLOCKS) + 1]
            rows = lambda plan, fractions=fractions: joined_totals(plan, fractions)["total"]
            found = self._mean(time_step.errors(self.plan, rows, n)).moments
            if self.plan.traced or len(fractions) == len(self.fractions):
                break
            if not time_step.is_in_doubt(rate, found, significance=1.5):
                break
        return found

    def rate_so_far(self, parts: list[tuple[Totals, np.ndarray]]) -> tuple[Moments, float] | None:
        """Use the blocks that all the paths have finished. The last of each part is unfinished."""
        done = min((total["total"].shape[1] - 1 for total, _ in parts), default=0)
        if done < 2:
            return None
        total = np.concatenate([total["total"][:, :done] for total, _ in parts])
        return self._mean(total).moments, self.fractions[done] * self.plan.schedule.duration

    def warn_if_unreliable(self) -> None:
        found = self._mean(self.compared(self._all()))
        is_noisy = found.moments.stderr > self.rounding
        times = np.where(is_noisy, found.correlation_times, np.inf)
        if self.blocks < _MIN_BLOCKS:
            cause = f"it has only {self.blocks} {'cycles' if self.window.cycles else 'steps'}"
            cause += " in a bin" if self.window.binned else ""
        elif self.n * np.quantile(times, 0.25, method="lower") < _MIN_CORRELATION_TIMES:
            cause = "the rate stays correlated over much of the window, or is not yet steady"
        else:
            return super().warn_if_unreliable()
        return _checks.warn(
            f"The run is too short for an error bar from blocks in time: {cause}. Raise duration "
            f"or burn_in, or take at least {MIN_PATHS} paths.{self.window.advice_on_cycle}"
        )
