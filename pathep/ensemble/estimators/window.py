"""The times at which paths are read: the edges of bins, and whole cycles of a protocol."""

import dataclasses
from typing import Any

import numpy as np

from pathep import _checks
from pathep._jax.tracers import concrete_or_none, is_traced, namespace, stop_gradient
from pathep._types import AnyArray, ArrayLike, Scalar
from pathep.engine.plan import WHOLE, Plan
from pathep.laws.clock import Continuum, Grid, Schedule, divides, steps_in, warn_if_rounded

_EARLY_FRACTIONS = (1 / 8, 1 / 2)


def schedule_of(
    burn_in: float, duration: Scalar, dt: float | None, n_steps: int | None, cycle: Any
) -> Schedule:
    """Check the times. Shorten the window to whole cycles, and the step to fit evenly into each."""
    schedule = Schedule.of(burn_in, duration, dt, n_steps)
    if cycle is None:
        return schedule
    cycle = cycle if is_traced(cycle) else _checks.positive("cycle", cycle)
    burn_in, duration, n_steps, longest = schedule
    xp, cycles = namespace(duration, cycle), stop_gradient(duration / cycle)
    cycles = xp.floor(cycles + xp.minimum(1e-6 * cycles, 1e-2))
    error = lambda: f"duration must hold at least one cycle, of {cycle:g}; got {duration:g}."
    cycles = _checks.checked(cycles, cycles >= 1, error)
    if is_traced(cycles):
        return Schedule.of(burn_in, cycles * cycle, dt, None if dt else n_steps)
    # A duration that is whole already keeps its last digit, and so its paths.
    duration = duration if divides(cycle, duration) else float(cycles * cycle)
    if n_steps is not None:
        # An even number lets a step end where a square wave switches.
        steps = int(steps_in(cycle, longest))
        n_steps = int(cycles) * (steps + (0 if divides(longest, cycle) else steps % 2))
    return Schedule.of(burn_in, duration, None, n_steps)


@dataclasses.dataclass(frozen=True)
class Window:
    """The times at which paths are read, as fractions of the measurement window.

    They are the edges of the bins. Without bins they are a few times that test for a steady state.
    """

    schedule: Schedule
    fractions: np.ndarray
    binned: bool
    steps: int | None
    """How many steps the window holds, if the paths are on a grid."""
    cycles: int | None
    """How many whole cycles it holds, if that is known."""
    lacks_cycle: bool
    """Whether the model or the observable depends on time, and the user gave no `cycle`."""

    @classmethod
    def of(
        cls, plan: Plan, bins: ArrayLike | None, cycle: Scalar | None, time_dependent: bool
    ) -> "Window":
        steps = int(plan.clock.n_steps) if isinstance(plan.clock, Grid) else None
        counted = cycle is not None and bins is None and not is_traced(cycle, plan.schedule)
        cycles = round(plan.schedule.duration / cycle) if counted else None
        window = cls(plan.schedule, WHOLE, False, steps, cycles, time_dependent and cycle is None)
        if bins is None:
            early = np.maximum(_EARLY_FRACTIONS, 1 / cycles if cycles else 0)
            return dataclasses.replace(
                window, fractions=np.unique([*WHOLE, *window.rounded(early)])
            )
        if is_traced(bins):
            raise TypeError(
                "bins must be known numbers, such as a NumPy array; got a traced value."
            )
        if np.ndim(bins) == 0:
            fractions = _even_fractions(plan, _checks.count("bins", bins))
        else:
            fractions = _fractions_at(window, _checks.parameter("bins", bins))
        window = dataclasses.replace(window, fractions=window.rounded(fractions), binned=True)
        marks = concrete_or_none(plan.clock.marks(window.fractions))
        if not (np.diff(window.fractions if marks is None else marks) > 0).all():
            raise ValueError(f"bins must increase, by a step or more each; got {bins}.")
        if isinstance(plan.clock, Continuum):
            warn_if_rounded(window.edges, plan.generator.dtype, "a bin")
        return window

    @property
    def resolution(self) -> float:
        """The fraction of the window that one cycle or step takes. It is tiny without either."""
        return 1 / (self.cycles or self.steps or 2**52)

    def rounded(self, fractions: np.ndarray) -> np.ndarray:
        """Round fractions of the window to the end of a cycle, or else of a step."""
        count = self.cycles or self.steps
        return fractions if count is None else np.rint(fractions * count) / count

    @property
    def advice_on_cycle(self) -> str:
        """A sentence to add to a warning, if a periodic drive could be its cause."""
        advice = " If the protocol is periodic, pass its period as cycle=, to compare whole cycles."
        return advice if self.lacks_cycle else ""

    @property
    def edges(self) -> AnyArray:
        return self.schedule.times(self.fractions if self.binned else WHOLE)

    def rates(self, totals: AnyArray) -> AnyArray:
        """Return each path's rate in each bin, or over the whole window."""
        widths = np.diff(self.fractions).reshape(1, -1, *[1] * (totals.ndim - 2))
        per_window = totals / widths.astype(totals.dtype) if self.binned else totals.sum(axis=1)
        return per_window / namespace(self.schedule).asarray(self.schedule.duration, totals.dtype)

    def rate_changes(self, totals: AnyArray) -> np.ndarray:
        """Return the rate before each inner time minus that after, as (paths, times, entries)."""
        running = np.cumsum(totals, axis=1)
        before, after = running[:, :-1], running[:, -1:] - running[:, :-1]
        inner = self.fractions[1:-1, None]
        return (before / inner - after / (1 - inner)) / self.schedule.duration


def _even_fractions(plan: Plan, n: int) -> np.ndarray:
    """On a grid that is even from t = 0, an edge midway between two steps goes to the even one."""
    (start, duration, n_steps, _), exact = plan.schedule, plan.order is None
    if exact or is_traced(duration) or not divides(dt := plan.schedule.dt, start):
        return np.linspace(0, 1, n + 1)
    return (np.rint(np.linspace(start, start + duration, n + 1) / dt) - round(start / dt)) / n_steps


def _fractions_at(window: Window, edges: np.ndarray) -> np.ndarray:
    """Edges must lie on the grid if the user has set it. If not, they move to the nearest step."""
    start, duration, n_steps, longest = window.schedule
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
    moved = abs(window.rounded(fractions) - fractions) * duration > slack
    if moved.any() and (n_steps is None or divides(longest, duration)):
        raise ValueError(
            f"A step must end at each edge in bins; got {edges[moved][0]:g}, within a step. Move "
            "the edge, or pass the number of bins."
        )
    return fractions
