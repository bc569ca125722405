"""The checks that the verbs run on any model, when a result is in doubt or has failed."""

from collections.abc import Callable

import numpy as np
from jax import Array

from pathep._jax.programs import Program
from pathep._types import AnyArray
from pathep.paths import Path
from pathep.steps import Step

GetStates = Callable[[], tuple[Array, Array | None]]
"""A function that returns some states `(x, mode)` of the paths. It is called only if needed."""


class Diagnostics:
    """The checks of one kind of dynamics. By default, no check finds anything."""

    def check_midpoints(self, path: Path) -> None:
        """Warn if the midpoint action does not suit this batch of paths."""

    def check_log_ratio(self, path: Path) -> None:
        """Warn if the log-ratio of this batch of paths would be wrong."""

    def check_smoothness(self, states: GetStates, t: float, scored: bool) -> None:
        """Warn if steps among these states are drawn wrongly or, if `scored`, scored wrongly."""

    def check_pathwise(self, start: Callable[[], Array]) -> None:
        """Warn if a pathwise derivative misses a discontinuity near the state `start()`.

        This is for those that are in none of the user's own functions, such as a cutoff.
        """

    def has_discontinuity(self, states: GetStates) -> Array | bool:
        """Return whether the drift or D is discontinuous between these states."""
        return False

    def has_kink(self, g: Program, states: GetStates) -> Array | bool:
        """Return whether Lg holds a δ-function between these states, for a function g of them."""
        return False

    def coefficient_function(self) -> Callable[..., Array] | None:
        """Return the drift or the rates as a function of `(x, mode, t)`.

        The result is None if rounding errors in x and t cannot change them.
        """
        return None

    def admits(self, x: Array, t: Array) -> Array | bool:
        """Return whether a path may hold this state, even if its score reads nothing there."""
        return True

    def explain(self, step: Step) -> None:
        """Raise an error that names the cause of a NaN in this step, if a cause is found."""

    @property
    def other_causes_of_nan(self) -> str:
        """Sentences to append to the error about a total that is NaN, with a space before each."""
        return ""

    def explain_start(self, x: Array, mode: Array | None) -> None:
        """Raise an error if no step, however short, can be taken from this start."""

    def irreversibility_flags(self, step: Step) -> Array | None:
        """Flag each fault of the model that makes the log-ratio of this step infinite.

        The result is None if the model can have no such fault.
        """
        return None

    def raise_if_irreversible(self, flags: AnyArray | np.bool_ | None) -> None:
        """Raise an error that names the cause, if one of the `irreversibility_flags` is set."""

    def why_infinite(self) -> str:
        """Return the reason why a simulated path can have an infinite log-ratio, for a warning."""
        return "a jump was made whose reverse has rate zero"
