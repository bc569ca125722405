"""A simulation whose steps are transformed, as by `jax.jvp`, and which any backend can advance.

A backend rewrites each step, and keeps only its values. So a step is transformed first, and becomes
the step of a new stepper. The state of that is a walker of the original simulation, which carries
whatever the transformation adds.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

import equinox as eqx
from jax import Array

from pathep._types import PyTree, Shape
from pathep.engine.loop import Simulation, Walker
from pathep.engine.observer import Observer
from pathep.laws.base import Law
from pathep.laws.clock import Continuum, Grid
from pathep.laws.protocols import CheapSteps, WithTables, is_local, paths_per_block
from pathep.laws.stepper import EventDriven, Interval, Lockstep, Move, State, Stepper

Draw: TypeAlias = Callable[[Stepper, State], tuple[State, Move]]
"""A stepper's step, at a given index and with given noise."""
Transformation: TypeAlias = Callable[[Draw, Walker], Walker]

_NO_MOVE = Move(cast(Any, None), True, float)


def transformed(simulation: Simulation, transformation: Transformation) -> Simulation:
    """Return a simulation that can only be advanced, and only within one stage. See `wrapped`."""
    stepper = simulation.stepper
    with_events = _WithCheapSteps if isinstance(stepper, CheapSteps) else _ByEvents
    kind = _OnGrid if simulation.in_lockstep else with_events
    outer = kind(stepper.law, stepper.clock, stepper.streams, simulation, transformation)
    return Simulation(outer, _Nothing(), None)


def wrapped(walkers: Walker) -> Walker:
    """Return the walkers of a transformed simulation. Their `state` is the original ones."""
    return Walker(walkers.path, walkers, None)


class _Transformed(WithTables):
    law: Law
    clock: Grid | Continuum
    streams: PyTree
    inner: Simulation
    transformation: Transformation = eqx.field(static=True)

    def step(self, walker: Walker, *args: Any) -> tuple[Walker, Move]:
        draw = lambda stepper, state: stepper.step(state, *args)
        return self.transformation(draw, walker), _NO_MOVE

    def draw(self, path: Array, pair: Array, axis: int = 0) -> PyTree:
        return self.inner.lockstep.draw(path, pair, axis)

    @property
    def paths_per_block(self) -> int | None:
        return paths_per_block(self.inner.stepper)

    @property
    def is_local(self) -> bool:
        return is_local(self.inner.stepper)

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise NotImplementedError("Only the original simulation starts and reads its walkers.")

    init = position = is_valid = explain_failure = _refuse


class _OnGrid(_Transformed, Lockstep):
    pass


class _ByEvents(_Transformed, EventDriven):
    def arrived(self, walker: Walker, interval: Interval) -> Array:
        return self.inner.event_driven.arrived(walker.state, interval)

    def now(self, walker: Walker) -> Array:
        return self.inner.event_driven.now(walker.state)


class _WithCheapSteps(_ByEvents, CheapSteps):
    def grid_index(self, walker: Walker) -> Array:
        return cast(CheapSteps, self.inner.stepper).grid_index(walker.state)

    def step_without_event(self, walker: Walker, *args: Any) -> tuple[Walker, Move]:
        draw = lambda stepper, state: stepper.step_without_event(state, *args)
        return self.transformation(draw, walker), _NO_MOVE


class _Nothing(Observer):
    """The totals are those of the original walkers, which their own observer adds up."""

    def one_hot_shape(self, stepper: Stepper) -> Shape | None:
        inner = cast(_Transformed, stepper).inner
        return inner.observer.one_hot_shape(inner.stepper)
