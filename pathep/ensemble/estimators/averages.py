"""From the totals of paths to a rate: the time bins, the mean, and the test for a steady state."""

import abc
import dataclasses

import numpy as np

from pathep import _checks
from pathep._jax.tracers import concrete_or_none, is_traced, namespace
from pathep._types import AnyArray, ArrayLike, Scalar
from pathep.engine.observer import Totals
from pathep.engine.plan import WHOLE, Plan
from pathep.ensemble.estimators.statistics import Moments
from pathep.ensemble.run import totals
from pathep.ensemble.totals import entropy_in
from pathep.estimate import with_error
from pathep.laws.clock import Continuum, Schedule, divides, warn_if_rounded

_EARLY_FRACTIONS = (1 / 8, 1 / 2)
_MIN_JUMPS = 20
_FALSE_ALARM_PROBABILITY = 1e-4
"""The probability of a warning about a transient in a run that is steady."""


@dataclasses.dataclass(frozen=True)
class Window:
    """The times at which paths are read, as fractions of the measurement window.

    They are the edges of the bins. Without bins they are a few times that test for a steady state.
    """

    schedule: Schedule
    fractions: np.ndarray
    binned: bool

    @classmethod
    def of(cls, plan: Plan, bins: ArrayLike | None) -> "Window":
        if bins is None:
            fractions = plan.clock.round_to_marks(np.array([0, *_EARLY_FRACTIONS, 1]))
            return cls(plan.schedule, np.unique(fractions), False)
        if is_traced(bins):
            raise TypeError(
                "bins must be known numbers, such as a NumPy array; got a traced value."
            )
        if np.ndim(bins) == 0:
            fractions = _even_fractions(plan, _checks.count("bins", bins))
        else:
            fractions = _fractions_at(plan, _checks.parameter("bins", bins))
        window = cls(plan.schedule, plan.clock.round_to_marks(fractions), True)
        marks = concrete_or_none(plan.clock.marks(window.fractions))
        if not (np.diff(window.fractions if marks is None else marks) > 0).all():
            raise ValueError(f"bins must increase, by a step or more each; got {bins}.")
        if isinstance(plan.clock, Continuum):
            warn_if_rounded(window.edges, plan.generator.dtype, "a bin")
        return window

    @property
    def edges(self) -> AnyArray:
        return self.schedule.times(self.fractions if self.binned else WHOLE)

    def rates(self, totals: AnyArray) -> AnyArray:
        """Return each path's rate in each bin, or over the whole window."""
        widths = np.diff(self.fractions).reshape(1, -1, *[1] * (totals.ndim - 2))
        per_window = totals / widths.astype(totals.dtype) if self.binned else totals.sum(axis=1)
        return per_window / namespace(self.schedule).asarray(self.schedule.duration, totals.dtype)

    def rate_changes(self, totals: AnyArray) -> np.ndarray:
        """Return each path's rate before each of the inner times, minus its rate after."""
        running = np.cumsum(totals.reshape(*totals.shape[:2], -1).sum(axis=2), axis=1)
        before, after = running[:, :-1], running[:, -1:] - running[:, :-1]
        inner = self.fractions[1:-1]
        return (before / inner - after / (1 - inner)) / self.schedule.duration


def _even_fractions(plan: Plan, n: int) -> np.ndarray:
    """On a grid that is even from t = 0, an edge midway between two steps goes to the even one."""
    (start, duration, n_steps, _), exact = plan.schedule, plan.order is None
    if exact or is_traced(duration) or not divides(dt := plan.schedule.dt, start):
        return np.linspace(0, 1, n + 1)
    return (np.rint(np.linspace(start, start + duration, n + 1) / dt) - round(start / dt)) / n_steps


def _fractions_at(plan: Plan, edges: np.ndarray) -> np.ndarray:
    """Edges must lie on the grid if the user has set it. If not, they move to the nearest step."""
    start, duration, n_steps, longest = plan.schedule
    if is_traced(duration):
        raise TypeError("bins must be a number, and not edges, if duration is traced.")
    end = start + duration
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
    fractions = np.clip((edges - start) / duration, 0, 1)
    moved = abs(plan.clock.round_to_marks(fractions) - fractions) * duration > slack
    if moved.any() and (n_steps is None or divides(longest, duration)):
        raise ValueError(
            f"A step must end at each edge in bins; got {edges[moved][0]:g}, within a step. Move "
            "the edge, or pass the number of bins."
        )
    return fractions


class Average(abc.ABC):
    """An estimator that takes batches of totals, and gives the mean rate."""

    def __init__(self, plan: Plan, window: Window):
        self.plan, self.window, self.n = plan, window, 0
        self._jumps: float | None = None

    def add(self, batch: Totals) -> None:
        self._keep(batch, entropy_in(self.plan, batch))
        if isinstance(batch["jumps"], np.ndarray):
            self._jumps = (self._jumps or 0) + batch["jumps"].sum()
        self.n += len(batch["total"])

    @abc.abstractmethod
    def _keep(self, batch: Totals, entropy: AnyArray) -> None: ...

    @abc.abstractmethod
    def rate(self) -> Moments: ...

    @abc.abstractmethod
    def rows(self, batch: Totals) -> AnyArray:
        """Return each path's rate, for a batch that starts from the first path."""

    @abc.abstractmethod
    def rate_change(self) -> Moments:
        """Return the mean of `Window.rate_changes` over all the paths."""

    def stderr_offset(self, batch: Totals) -> Scalar:
        """Return zero, with a derivative of NaN if the error bar has no derivative."""
        return (
            self.window.rates(batch["stderr_offset"]).mean(axis=0)
            if "stderr_offset" in batch
            else 0.0
        )

    @property
    def has_log_density(self) -> bool:
        return getattr(self.plan.simulation.observer, "density", None) is not None

    def partial_rows(self, total: Totals, elapsed: np.ndarray) -> np.ndarray:
        """Return the plain rates of paths that were stopped after different times."""
        entropy = total["total"]
        return entropy / elapsed.reshape(-1, *[1] * (entropy.ndim - 1))

    def warn_if_unreliable(self) -> None:
        """Warn of too few jumps, and of a rate that changes within the window."""
        if self._jumps is not None and self._jumps < _MIN_JUMPS:
            _checks.warn(
                f"Only {self._jumps:.0f} jumps were made in all, too few for an error bar. Raise "
                "duration or n_paths."
            )
        if self.window.binned or len(self.window.fractions) < 3:
            return
        rate_change = self.rate_change()
        rounding = 1e4 * np.finfo(self.plan.generator.dtype).eps * np.abs(self.rate().value).sum()
        changed = rate_change.is_significant(_FALSE_ALARM_PROBABILITY) & (
            np.abs(rate_change.mean) > rounding
        )
        if changed.any():
            i = int(np.argmax(changed))
            t = self.plan.schedule.times(self.window.fractions[i + 1])
            _checks.warn(
                f"The run has not reached a steady state: the rate before t = {t:g} differs from "
                "the rate after by "
                f"{with_error(rate_change.mean[i], rate_change.stderr[i])}. Raise burn_in, or "
                "pass bins= if it is the transient that you want."
            )


class PlainAverage(Average):
    """The mean of the log-ratios, in memory that does not grow with the number of paths."""

    def __init__(self, plan: Plan, window: Window):
        super().__init__(plan, window)
        self._rate, self._rate_change = Moments(), Moments()

    def _keep(self, batch: Totals, entropy: AnyArray) -> None:
        self._rate.add(self.rows(batch)).stderr_offset = self.stderr_offset(batch)
        if (
            isinstance(entropy, np.ndarray)
            and not self.window.binned
            and np.isfinite(entropy).all()
        ):
            self._rate_change.add(self.window.rate_changes(entropy))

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

    def rate_change(self) -> Moments:
        return self._rate_change
