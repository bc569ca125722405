"""From the totals of paths to a rate: the time bins, the mean, and the test for a steady state."""

import abc
import dataclasses
from typing import Any

import numpy as np

from pathep import _checks
from pathep.ensemble.run import Run, steps_in
from pathep.ensemble.statistics import Moments
from pathep.ensemble.sums import entropy_in
from pathep.estimate import with_error

_EARLY_FRACTIONS = (1 / 8, 1 / 2)
_FEWEST_JUMPS = 20
_FALSE_TRANSIENT = 1e-4
"""The chance of warning of a transient in a run that is steady."""


@dataclasses.dataclass(frozen=True)
class Window:
    """The times at which paths are read: the bins' edges, or a few within the one window."""

    times: np.ndarray
    binned: bool

    @classmethod
    def of(cls, run: Run, bins: Any) -> "Window":
        start, end = run.window
        snap = lambda t: run.time_of(run.marks(t)) if run.on_grid else t
        if bins is None:
            inside = start + run.duration * np.array(_EARLY_FRACTIONS)
            return cls(np.unique(snap(np.array([start, *inside, end]))), False)
        if _checks.is_traced(bins):
            raise TypeError(
                "bins must be known numbers, such as a NumPy array; got a traced value."
            )
        if np.ndim(bins) == 0:
            edges = snap(np.linspace(start, end, _checks.count("bins", bins) + 1))
        else:
            edges = _checks.parameter("bins", bins)
            slack = 1e-6 * end
            if (
                edges.ndim != 1
                or len(edges) < 2
                or not start - slack <= edges.min() <= edges.max() <= end + slack
            ):
                raise ValueError(
                    f"bins must be a number, or at least two edges from burn_in = {start:g} to "
                    f"burn_in + duration = {end:g}; got {edges}."
                )
            if run.on_grid and run.dt is not None:
                for edge in edges:
                    steps_in("each edge in bins", edge, run.dt)
            edges = snap(np.clip(edges, start, end))
        if not (np.diff(run.marks(edges)) > 0).all():
            raise ValueError(f"bins must increase, by a step or more each; got the edges {edges}.")
        return cls(edges, True)

    @property
    def edges(self) -> np.ndarray:
        return self.times if self.binned else self.times[[0, -1]]

    def rates(self, totals: Any) -> Any:
        """Each path's rate in each bin, or over the whole window."""
        if not self.binned:
            return totals.sum(axis=1) / float(self.times[-1] - self.times[0])
        widths = np.diff(self.times).reshape(1, -1, *[1] * (totals.ndim - 2))
        return totals / widths.astype(totals.dtype)

    def slowdowns(self, totals: np.ndarray) -> np.ndarray:
        """Each path's rate before each of the inner times, minus its rate after."""
        running = np.cumsum(totals.reshape(*totals.shape[:2], -1).sum(axis=2), axis=1)
        elapsed, span = self.times[1:-1] - self.times[0], self.times[-1] - self.times[0]
        return running[:, :-1] / elapsed - (running[:, -1:] - running[:, :-1]) / (span - elapsed)


class Average(abc.ABC):
    """Takes batches of totals, and gives the mean rate."""

    def __init__(self, run: Run, window: Window):
        self.run, self.window, self.n = run, window, 0
        self._jumps: Any = None

    def add(self, batch: Any) -> None:
        self._keep(batch, entropy_in(self.run, batch))
        if isinstance(batch["jumps"], np.ndarray):
            self._jumps = (self._jumps or 0) + batch["jumps"].sum()
        self.n += len(batch["entropy"])

    @abc.abstractmethod
    def _keep(self, batch: Any, entropy: Any) -> None: ...

    @abc.abstractmethod
    def rate(self) -> Moments: ...

    @abc.abstractmethod
    def rows(self, batch: Any) -> Any:
        """Each path's rate, for a batch that starts from the first path."""

    @abc.abstractmethod
    def slowdown(self) -> Moments:
        """Of `Window.slowdowns`, over all the paths."""

    @property
    def density_at_fault(self) -> bool:
        return getattr(self.run.job.observer, "density", None) is not None

    def partial_rows(self, total: Any, elapsed: np.ndarray) -> np.ndarray:
        """The plain rates of paths that were stopped after different times."""
        entropy = total["entropy"]
        return entropy / elapsed.reshape(-1, *[1] * (entropy.ndim - 1))

    def warn_of_doubts(self) -> None:
        if self._jumps is not None and self._jumps < _FEWEST_JUMPS:
            _checks.warn(
                f"Only {self._jumps:.0f} jumps were made in all, too few for an error bar. Raise "
                "duration or n_paths."
            )
        if self.window.binned or len(self.window.times) < 3:
            return
        slowdown = self.slowdown()
        rounding = 1e4 * np.finfo(self.run.law.dtype).eps * np.abs(self.rate().value).sum()
        changed = slowdown.stands_out(_FALSE_TRANSIENT) & (np.abs(slowdown.mean) > rounding)
        if changed.any():
            i = int(np.argmax(changed))
            _checks.warn(
                f"The run has not reached a steady state: the rate before t = "
                f"{self.window.times[i + 1]:g} differs from the rate after by "
                f"{with_error(slowdown.mean[i], slowdown.stderr[i])}. Raise burn_in, or pass bins= "
                "if it is the transient that you want."
            )


class PlainAverage(Average):
    """The mean of the log-ratios, in memory that does not grow with the number of paths."""

    def __init__(self, run: Run, window: Window):
        super().__init__(run, window)
        self._rate, self._slowdown = Moments(), Moments()

    def _keep(self, batch: Any, entropy: Any) -> None:
        self._rate.add(self.rows(batch))
        if (
            isinstance(entropy, np.ndarray)
            and not self.window.binned
            and np.isfinite(entropy).all()
        ):
            self._slowdown.add(self.window.slowdowns(entropy))

    def rate(self) -> Moments:
        return self._rate

    def rows(self, batch: Any) -> Any:
        return self.window.rates(batch["entropy"])

    def slowdown(self) -> Moments:
        return self._slowdown
