"""From the totals of paths to a rate: the mean, its bias, and the test for a steady state."""

import abc
import dataclasses

import numpy as np

from pathep import _checks
from pathep._types import AnyArray, Scalar
from pathep.engine.cpu import cache_width
from pathep.engine.memory import paths_to_keep
from pathep.engine.observer import Totals
from pathep.engine.plan import Plan
from pathep.ensemble.estimators import time_step
from pathep.ensemble.estimators.statistics import Moments
from pathep.ensemble.estimators.window import Window
from pathep.ensemble.observers import measurement_of
from pathep.ensemble.run import joined_totals, totals
from pathep.ensemble.totals import checked_total
from pathep.estimate import with_error

_MIN_EVENTS = 20
_FALSE_ALARM_PROBABILITY = 1e-4
"""The probability of a warning about a transient in a run that is steady."""


class Average(abc.ABC):
    """An estimator that takes batches of totals, and gives the mean rate."""

    def __init__(self, plan: Plan, window: Window):
        self.plan, self.window, self.n = plan, window, 0
        self.fractions = window.fractions
        """The fractions of the window at which the paths must be read."""
        self.measurement = measurement_of(plan.simulation.observer)
        self._jumps: float | None = None
        self._nonzero = 0

    def add(self, batch: Totals) -> None:
        self._keep(batch, total := checked_total(self.plan, batch))
        if isinstance(batch["jumps"], np.ndarray):
            self._jumps = (self._jumps or 0) + batch["jumps"].sum()
        if isinstance(total, np.ndarray):
            self._nonzero += int(total.reshape(*total.shape[:2], -1).any(axis=2).sum())
        self.n += len(total)

    @abc.abstractmethod
    def _keep(self, batch: Totals, total: AnyArray) -> None: ...

    @abc.abstractmethod
    def rate(self) -> Moments: ...

    @abc.abstractmethod
    def rate_change(self) -> tuple[Moments, np.ndarray]:
        """Return the rate before some times minus that after, and their fractions of the window."""

    @abc.abstractmethod
    def bias(self, bias_paths: int | None) -> Moments | None:
        """Measure the bias from the time step. None if there is no need."""

    @abc.abstractmethod
    def rate_so_far(self, parts: list[tuple[Totals, np.ndarray]]) -> tuple[Moments, float] | None:
        """After Ctrl-C, return the rate of unfinished batches and the time it covers, or None."""

    def compared(self, total: AnyArray) -> AnyArray:
        """Return the totals that the checks judge, as (paths, intervals, entries)."""
        entries = total.reshape(*total.shape[:2], -1)
        return entries.sum(axis=2, keepdims=True) if self.measurement.is_log_ratio else entries

    @property
    def rounding(self) -> float:
        """A rate that is too small to be told from the rounding error of the mean."""
        return 1e4 * np.finfo(self.plan.generator.dtype).eps * np.abs(self.rate().value).sum()

    def warn_if_unreliable(self) -> None:
        """Warn of too few events, or of a rate that changes within the window."""
        intervals = self.n * (len(self.fractions) - 1)
        if self._jumps is not None and self._jumps < _MIN_EVENTS:
            cause = f"Only {self._jumps:.0f} jumps were made in all"
        elif not self.measurement.is_log_ratio and self._nonzero < min(_MIN_EVENTS, intervals / 2):
            cause = f"The observable is nonzero in only {self._nonzero} of {intervals} intervals"
        else:
            return self._warn_if_not_steady()
        return _checks.warn(
            f"{cause}, too few for an error bar. The run is too short. Raise duration or n_paths."
        )

    def _warn_if_not_steady(self) -> None:
        if self.window.binned or len(self.window.fractions) < 3:
            return
        change, fractions = self.rate_change()
        changed = change.is_significant(_FALSE_ALARM_PROBABILITY)
        if not (changed := changed & (np.abs(change.mean) > self.rounding)).any():
            return
        at = _checks.first_index(changed)
        difference = (
            f"the rate before t = {self.plan.schedule.times(fractions[at[0]]):g} differs from the "
            f"rate after by {with_error(change.mean[at], change.stderr[at])}"
        )
        if self.window.lacks_cycle:
            _checks.warn(
                f"The run is not steady under its protocol: {difference}."
                f"{self.window.advice_on_cycle} For the rate in time, pass bins=."
            )
        else:
            _checks.warn(
                f"The run has not reached a steady state: {difference}. Raise burn_in, or pass "
                "bins= if it is the transient that you want."
            )


class AverageOverPaths(Average):
    """An estimator whose error bar comes from the spread of the paths."""

    @abc.abstractmethod
    def rows(self, batch: Totals) -> AnyArray:
        """Return each path's rate, for a batch that starts from the first path."""

    def stderr_offset(self, batch: Totals) -> Scalar:
        """Return zero, with a derivative of NaN if the error bar has no derivative."""
        offset = batch.get("stderr_offset")
        return 0.0 if offset is None else self.window.rates(offset).mean(axis=0)

    def bias(self, bias_paths: int | None) -> Moments | None:
        plan = dataclasses.replace(self.plan, n_paths=self.n)
        rates = lambda rerun: self.rows(joined_totals(rerun, self.fractions))
        minimum = max(cache_width(plan.simulation.size), 8)
        fitting = max(paths_to_keep(plan.simulation, len(self.fractions)), 8)
        default = min(max(self.n // 16, minimum), fitting)
        return time_step.bias(plan, rates, self.rate(), bias_paths, default, minimum)

    def rate_so_far(self, parts: list[tuple[Totals, np.ndarray]]) -> tuple[Moments, float] | None:
        """Use the plain rates of paths that were stopped after different times."""
        if sum(len(elapsed) for _, elapsed in parts) < 2:
            return None
        rate = Moments()
        for batch, elapsed in parts:
            rate.add((batch["total"].sum(axis=1).T / elapsed).T)
        return rate, np.concatenate([elapsed for _, elapsed in parts]).mean()


class PlainAverage(AverageOverPaths):
    """The mean of the totals, in memory that does not grow with the number of paths."""

    def __init__(self, plan: Plan, window: Window):
        super().__init__(plan, window)
        self._rate, self._rate_change, self._whole = Moments(), Moments(), Moments()

    def _keep(self, batch: Totals, total: AnyArray) -> None:
        self._rate.add(self.rows(batch)).stderr_offset = self.stderr_offset(batch)
        if isinstance(total, np.ndarray) and not self.window.binned and np.isfinite(total).all():
            self._rate_change.add(self.window.rate_changes(compared := self.compared(total)))
            self._whole.add(self.window.rates(compared))

    def add_in_groups(self, size: int) -> None:
        """Run a traced plan in groups of this size, so that the totals of only one are kept."""

        def group(n: int, first: AnyArray | int) -> Totals:
            return next(
                totals(dataclasses.replace(self.plan, n_paths=n), self.window.fractions, first)
            )

        def moments(first: AnyArray) -> Moments:
            part = PlainAverage(self.plan, self.window)
            part.add(group(size, first))
            return part.rate()

        n_paths = self.plan.n_paths
        if left := n_paths % size:
            self.add(group(left, 0))
        self._rate.add_groups(moments, np.arange(left, n_paths, size, dtype=np.uint32))
        self.n = n_paths

    def rate(self) -> Moments:
        return self._rate

    def rows(self, batch: Totals) -> AnyArray:
        return self.window.rates(batch["total"])

    def rate_change(self) -> tuple[Moments, np.ndarray]:
        # If a short stretch happens to hold no rare event, its own spread understates its error.
        change, inner = self._rate_change, self.fractions[1:-1]
        if not self.measurement.is_log_ratio:
            expected = self._whole.stderr / np.sqrt(inner * (1 - inner))[:, None]
            change = change.with_stderr(np.maximum(change.stderr, expected), self.n - 1)
        return change, inner
