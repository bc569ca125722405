"""What only some steppers can do.

A stepper has one of these abilities if it derives from its class. The engine and the verbs ask with
`isinstance`, and do the plain thing for a stepper that lacks it. A new kind of model needs none.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

from jax import Array

from pathep._types import AnyArray, PyTree
from pathep.laws.generators.stop import Stop
from pathep.laws.stepper import EventDriven, Interval, Move, State, Stepper
from pathep.laws.tilting import Reweighting, Tilt
from pathep.steps import Step


class Discretised(Stepper):
    """A stepper whose paths have an error from the time step. Any other stepper is exact."""

    @property
    @abc.abstractmethod
    def order(self) -> float:
        """The error of the mean log-ratio is a series in dt to this power."""

    @abc.abstractmethod
    def check_time_step(self, x: Callable[[], Array]) -> None:
        """Raise an error if the time step is known to be unstable at the start `x()`."""

    def started_at(self, x: Callable[[], Array]) -> Self:
        """Return the stepper for a run whose first path starts at `x()`."""
        return self


class CheapSteps(EventDriven):
    """A stepper on a grid, whose steps between events cost far less than a step with an event."""

    @abc.abstractmethod
    def draw(self, path: Array, pair: Array, axis: int = 0) -> PyTree:
        """Return the noise of two steps of the grid, as `Lockstep.draw` does."""

    @abc.abstractmethod
    def grid_index(self, state: State) -> Array:
        """Return the number of the grid's step that the path is in."""

    @abc.abstractmethod
    def step_without_event(
        self, state: State, k: Array, noise: PyTree, interval: Interval, /
    ) -> tuple[State, Move]:
        """Finish step k as `step` would, if it holds no event. Otherwise leave the path as is."""


class MayExplode(EventDriven):
    """A stepper whose events may come ever faster, so that a path would never reach the end."""

    @abc.abstractmethod
    def check_explosion(self, state: State) -> State:
        """Mark the path as failed if it explodes. This is slow, so the engine calls it seldom."""


class WithTables(Stepper):
    """A stepper whose paths each keep large tables, such as a neighbour list."""

    @property
    @abc.abstractmethod
    def paths_per_block(self) -> int | None:
        """How many paths a CPU should advance together, or None if the tables are small."""

    @property
    def is_local(self) -> bool:
        """Whether a step works on only a few numbers, however large the state is."""
        return False

    def with_more_capacity(self, states: State) -> Self | None:
        """Return a stepper with larger tables if a block of states has overflowed, else None.

        A path whose table has overflowed is not valid. The eager engine then starts it again.
        """
        return None


class Renewable(EventDriven):
    """A stepper whose paths go in stages, between which they do work that is too slow for a step.

    `step` does all that by itself, slowly. The engine runs the `stages` instead, and calls `renew`
    between them.
    """

    @property
    @abc.abstractmethod
    def stages(self) -> tuple[Self, ...]:
        """Steppers that each move some of the paths, and count the rest as arrived, or none."""

    @property
    @abc.abstractmethod
    def steps_per_renewal(self) -> int:
        """The most steps that a path takes in one stage."""

    @abc.abstractmethod
    def renew(self, state: State) -> State:
        """Begin a new stage for a path that is in none. Leave any other path as it is."""


class Bridged(Stepper):
    """A stepper that can tell whether a path met a stop between the two ends of a step.

    `exponential` is a unit exponential random number that belongs to the step.
    """

    @abc.abstractmethod
    def crosses(self, stop: Stop, step: Step, exponential: Array) -> Array:
        """Return whether the path met the stop, before any jump at the end of the step."""

    @abc.abstractmethod
    def cut(
        self, stop: Stop, states: tuple[State, State], step: Step, exponential: Array, due: Array
    ) -> tuple[State, Step, Array]:
        """Return the state and the step up to the crossing, and whether there is a crossing.

        `states` are those before and after the whole step. A step that is not `due` never crosses.
        """


class Pathwise(Stepper):
    """A stepper whose paths move smoothly with the parameters, at fixed noise.

    The paths of any other stepper are held fixed in a derivative, and only their probability moves.

    The two methods are called on a copy of the stepper in which each array is replaced by a bool:
    whether the derivative is taken with respect to that array.
    """

    has_jumps: ClassVar[bool] = True
    """Whether a path also makes discrete choices, which have no derivative."""

    @abc.abstractmethod
    def path_depends_on_parameters(self, start_varies: bool) -> bool:
        """Return whether the positions move."""

    @abc.abstractmethod
    def probability_depends_on_parameters(self, start_varies: bool) -> bool:
        """Return whether the probability of the discrete choices moves."""


class Reweightable(Stepper):
    """A `Pathwise` stepper that can also hold its path fixed, as a stopped path needs."""

    @abc.abstractmethod
    def reweighted_step(self, take: Callable[[Any], tuple[State, Move]]) -> tuple[State, Move]:
        """Take the step `take(self)`, with its whole derivative in `Move.action`."""

    @abc.abstractmethod
    def check_reweighted(self) -> None:
        """Refuse a derivative that `reweighted_step` cannot give. Call it as for `Pathwise`."""


class Tiltable(Stepper):
    """A stepper that can draw from the dynamics tilted by exp(−s O), as cloning prefers."""

    @abc.abstractmethod
    def tilted(self, tilt: Tilt) -> tuple[Stepper, Reweighting | None]:
        """Return the stepper of the tilted dynamics, and the rule that scores its moves.

        If that would cost too much, return the same stepper and None.
        """

    def reversed_where(self, condition: AnyArray) -> Self:
        """Return the stepper with any odd parameters flipped, if the condition holds."""
        return self


def has_jumps(stepper: Stepper) -> bool:
    """Return whether a path makes discrete choices, so that only means have a derivative."""
    return not isinstance(stepper, Pathwise) or stepper.has_jumps


def stages_of(stepper: Stepper) -> tuple[Renewable, ...]:
    """Return the stages of a stepper that has any."""
    return stepper.stages if isinstance(stepper, Renewable) else ()


def is_local(stepper: Stepper) -> bool:
    """Return `WithTables.is_local`, or False for any other stepper."""
    return isinstance(stepper, WithTables) and stepper.is_local


def paths_per_block(stepper: Stepper) -> int | None:
    """Return the width of block that the stepper asks for on a CPU, if it asks for one."""
    return stepper.paths_per_block if isinstance(stepper, WithTables) else None
