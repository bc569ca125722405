"""The questions that the verbs ask of any model, when a result is in doubt or has failed."""

from collections.abc import Callable
from typing import Any

from jax import Array

from pathep.paths import Path
from pathep.steps import Step

Visited = Callable[[], tuple[Array, Array | None]]
"""Gives some states `(x, mode)` that paths have reached. It is called only if they are needed."""


class Diagnostics:
    """Each method finds nothing, unless a kind of dynamics has something to look for."""

    def check_midpoints(self, path: Path) -> None:
        """Warn if the midpoint action does not suit this batch of paths."""

    def check_log_ratio(self, path: Path) -> None:
        """Warn if the log-ratio of this batch of paths would be wrong."""

    def check_visited(self, states: Visited, t: float, scored: bool) -> None:
        """Warn if steps among these states are drawn wrongly, or `scored` wrongly."""

    def check_pathwise(self, start: Callable[[], Array]) -> None:
        """Warn if a derivative at fixed noise, of paths from about the state `start()`, misses a
        jump that is in none of the user's own functions."""

    def jumps_among(self, states: Visited) -> Array | bool:
        """Whether a coefficient whose derivative the generator needs jumps among these states."""
        return False

    def pace(self) -> Callable[..., Array] | None:
        """The drift or the rates as a function of `(x, mode, t)`, if rounding those can move it."""
        return None

    def explain(self, step: Step) -> None:
        """Raise an error that names the cause, if one is found, of a NaN in this step."""

    def refuse(self, flags: Any) -> None:
        """Raise an error that names the cause, if a flag of `Generator.unreversed` is set."""

    def why_infinite(self) -> str:
        """Why a simulated path can have an infinite log-ratio, for a warning."""
        return "a jump was made whose reverse has rate zero"
