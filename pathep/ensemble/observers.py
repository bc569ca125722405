"""What verbs add up along paths: the user's own observables, and the log-ratio."""

import abc
import math
from typing import ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from pathep._checks import X64_SWITCH, warn
from pathep._jax import devices
from pathep._jax.programs import Program
from pathep._jax.pytrees import replace
from pathep._jax.tracers import stop_gradient
from pathep._numerics.continuity import has_moving_step
from pathep._types import PyTree, Scalar, Shape, UserFunction
from pathep.actions import step_log_ratio, step_shares, with_held
from pathep.diagnostics import rounding
from pathep.diagnostics.base import GetStates
from pathep.engine.observer import Observer, OneHot, Totals
from pathep.engine.plan import WHOLE, Plan
from pathep.laws.clock import Grid, warn_if_phases_blur
from pathep.laws.generators.base import Generator
from pathep.laws.stepper import Move, State, Stepper
from pathep.observables import Increment, map_observables
from pathep.steps import Step

_MAX_DENSE_SHARES = 32
"""With more channels than this, a step adds to one of them and does not touch the rest."""


class Measurement(Observer):
    """The `"total"` of one term for each step, beside what is needed to judge it."""

    for_estimate: bool = eqx.field(static=True, default=False, kw_only=True)
    """Whether the totals go into an `Estimate`. Its error bar needs the number of jumps too."""

    is_log_ratio: ClassVar[bool] = False
    """Whether it is the log-ratio, whose entries are shares of one sum, and may truly be zero."""

    @property
    def feeds_estimate(self) -> bool:
        return self.for_estimate

    @property
    def parts(self) -> list[Increment]:
        """The user's observables that the term holds."""
        return []

    @property
    def time_dependent(self) -> bool:
        """Whether the term follows a protocol that is not the model's."""
        return any(part.time_dependent for part in self.parts)

    @property
    def has_step(self) -> bool:
        """Whether the term may jump as a position moves, which `local_term` would not show."""
        programs = [part.given_increment for part in self.parts if part.given_increment]
        fixed = jax.tree.map(stop_gradient, programs)
        return any(has_moving_step(a, [False] * len(a.constants), True) for a in fixed)

    def why_infinite(self, generator: Generator) -> str:
        """Return the warning for an infinite total."""
        return "The mean is infinite, since the observable is infinite on some steps."

    @abc.abstractmethod
    def term(self, stepper: Stepper, move: Move) -> PyTree:
        """Return what one step adds to the total."""

    @abc.abstractmethod
    def local_term(self, stepper: Stepper, step: Step) -> Array:
        """Return the term of any short step, of which `Generator.expected` takes the mean."""

    def flags(self, stepper: Stepper, step: Step) -> Array | None:
        """Flag each fault of the model that makes the term of this step infinite."""
        return None

    def increment(self, stepper: Stepper, move: Move) -> Totals:
        flags, dtype = self.flags(stepper, move.step), move.step.dt.dtype
        channel = move.step.channel if self.for_estimate else None
        return {
            "total": self.term(stepper, move),
            "unreversed": None if flags is None else flags.astype(dtype),
            "jumps": None if channel is None else (channel >= 0).astype(dtype),
        }

    def check_ends(self, stepper: Stepper, ends: GetStates, t: float) -> None:
        generator = stepper.law.generator
        generator.diagnostics.check_smoothness(ends, t, self.is_log_ratio)
        if not self._may_be_coarse(generator):
            return
        x, mode = jax.tree.map(lambda a: a.reshape(2, -1, *a.shape[1:]), ends())
        last = x[1], None if mode is None else mode[1]
        if (
            c := _compiled_coarseness(generator, x[0], *last, np.float32(t))
        ) > rounding.WARNING_COARSENESS:
            warn(
                f"float32 is too coarse here: at |x| up to {np.abs(x[1]).max():.3g} and "
                f"t = {t:.3g}, the last digit changes the drift or the rates by {c:.0%}. Start "
                "nearer to the origin of x and t, take more paths and shorter ones, or use "
                f"{X64_SWITCH}."
            )

    def is_accurate(self, stepper: Stepper, first: State, last: State, mark: Array) -> Array | bool:
        if not self._may_be_coarse(generator := stepper.law.generator):
            return True
        x_first, (x, mode) = stepper.position(first)[0], stepper.position(last)
        c = _coarseness(generator, x_first, x, mode, stepper.clock.time_of(mark))
        return ~(c > rounding.MAX_COARSENESS)

    def _may_be_coarse(self, generator: Generator) -> bool:
        is_checked = generator.dtype == jnp.float32 and (self.is_log_ratio or self.for_estimate)
        return is_checked and generator.diagnostics.coefficient_function() is not None


class Accumulated(Measurement):
    """The sum of the user's observable, or of each in a pytree of them."""

    increments: PyTree
    is_rough: bool = eqx.field(static=True, default=False)
    """Whether steps that meet a wall, or a step of the increment, may leave an error of √dt."""

    nan_message: ClassVar[str] = Increment.nan_message

    @classmethod
    def of(cls, name: str, plan: Plan, observables: PyTree, for_estimate: bool = False) -> Self:
        """Trace the observables, and make them ready for the times of this run."""

        def traced(observable: UserFunction) -> Increment:
            increment = plan.generator.of_step(name, observable)
            increment = plan.generator.additive(name, increment) if for_estimate else increment
            if increment.time_dependent and isinstance(plan.clock, Grid):
                plan.clock.warn_if_unresolved(plan.schedule.times(1))
                return increment
            increment = increment.over_times(plan.schedule.times(WHOLE))
            if increment.longest_panel is not None:
                warn_if_phases_blur(
                    replace(increment, given_increment=None), plan.schedule.times(1)
                )
            return increment

        observer = cls(map_observables(traced, observables), for_estimate=for_estimate)
        if not for_estimate or plan.order is None:
            return observer
        if (has_step := observer.has_step) and has_long_steps(plan.generator):
            raise ValueError(
                f'With method="exponential", {name} must be smooth in x and x_next, since a step '
                "is too long to follow the motion. Write a function of the state as an occupation."
            )
        moves = any(part.given_increment for part in observer.parts)
        return replace(observer, is_rough=has_step or (moves and plan.generator.has_walls))

    @property
    def order(self) -> float:
        return 0.5 if self.is_rough else np.inf

    def term(self, stepper: Stepper, move: Move) -> PyTree:
        step, clock = move.step, stepper.clock
        if not self.for_estimate:
            return self.terms(step, clock.edges)
        window = (
            clock.edges,
            stop_gradient(clock.longest) / 4 if isinstance(clock, Grid) else np.inf,
        )
        if not has_long_steps(generator := stepper.law.generator) or step.sample is None:
            return _as_array(self.terms(step, *window))
        # A mode that relaxes within a step leaves no trace in its two ends. So all that depends on
        # the motion is replaced by its local mean.
        at = lambda x: step._replace(x=x, x_next=x, dx=0 * x)
        held = _as_array(self.terms(at(step.sample.x), *window))
        moving = lambda a: self.local_term(stepper, a._replace(dt=0 * a.dt))
        return held + generator.expected(moving, step).reshape(held.shape)

    def terms(self, step: Step, edges: Array | None = None, slack: Scalar = 0.0) -> PyTree:
        """Return what a step adds, with the structure that the user gave."""
        return map_observables(lambda part: part(step, edges, slack), self.increments)

    def local_term(self, stepper: Stepper, step: Step) -> Array:
        return ravel_pytree(self.terms(step))[0]

    @property
    def parts(self) -> list[Increment]:
        return jax.tree.leaves(self.increments, is_leaf=callable)


class Entropy(Measurement):
    """The log-ratio, and the generator's flags for the steps that make it infinite."""

    density: Program | None = None
    resolve: str | None = eqx.field(static=True, default=None)

    nan_message: ClassVar[str] = (
        "The log-ratio is NaN on some paths. The model's functions, and any log_density or "
        "controls, must be finite wherever the paths go, midpoints included, and D must not be "
        "negative there. A smaller dt keeps the paths closer to where they belong, and walls= "
        "keeps them from crossing an edge."
    )

    is_log_ratio: ClassVar[bool] = True

    def why_infinite(self, generator: Generator) -> str:
        if self.density is None:
            return f"The entropy production is infinite: {generator.diagnostics.why_infinite()}."
        return (
            "The entropy production is infinite: log_density is infinite at the edge of a bin, or "
            "a jump has no reverse. From a point start, begin after t = 0, with burn_in or bins."
        )

    def flags(self, stepper: Stepper, step: Step) -> Array | None:
        return stepper.law.generator.irreversibility_flags(step)

    def local_term(self, stepper: Stepper, step: Step) -> Array:
        entropy = step_log_ratio(stepper.law.both_ways(step))[None]
        first, last = map(stepper.law.generator.boundary_entropy, (step.x, step.x_next))
        return entropy if first is None or last is None else entropy + (last - first)

    def one_hot_shape(self, stepper: Stepper) -> Shape | None:
        shape = stepper.law.resolves["channel"] if self.resolve == "channel" else ()
        return shape if math.prod(shape) > _MAX_DENSE_SHARES else None

    def term(self, stepper: Stepper, move: Move) -> Array | OneHot:
        if self.resolve is None:
            return step_log_ratio((move.both_ways or stepper.law.both_ways)(move.step))
        value, index, _ = step_shares(stepper.law, self.density, move.step, self.resolve)
        shape = stepper.law.resolves[self.resolve]
        if index is None:
            return value
        if self.one_hot_shape(stepper):
            return OneHot(index, value, shape)
        indices = jnp.arange(math.prod(shape), dtype=index.dtype).reshape(shape)
        return jnp.where(indices == index, value, 0)

    def increment(self, stepper: Stepper, move: Move) -> Totals:
        totals = super().increment(stepper, move)
        if self.resolve is None or self.density is None:
            return totals
        shares = step_shares(stepper.law, self.density, move.step, self.resolve)
        return totals | {"held": shares.held}

    def finalize(self, stepper: Stepper, state: State, total: Totals) -> Totals:
        return total | {"total": with_held(stepper.law, total["total"], total.get("held"))}

    def boundary_term(self, stepper: Stepper, x: Array, mode: Array | None, t: Array) -> Totals:
        if self.density is None or self.resolve is not None:
            return self.zeros(stepper)
        x = stepper.law.generator.wrap(x)
        return self.zeros(stepper) | {"total": self.density(x, mode, t)}


class Extended(Observer):
    """An observer that adds totals of its own to those of a measurement."""

    measured: Measurement

    @property
    def nan_message(self) -> str:  # type: ignore[override]
        return self.measured.nan_message

    @property
    def feeds_estimate(self) -> bool:
        return self.measured.feeds_estimate

    @property
    def order(self) -> float:
        return self.measured.order

    def check_ends(self, stepper: Stepper, ends: GetStates, t: float) -> None:
        self.measured.check_ends(stepper, ends, t)

    def is_accurate(self, stepper: Stepper, first: State, last: State, mark: Array) -> Array | bool:
        return self.measured.is_accurate(stepper, first, last, mark)


def measurement_of(observer: Observer) -> Measurement:
    """Return the measurement that an observer is, or that it extends."""
    return observer.measured if isinstance(observer, Extended) else cast(Measurement, observer)


def has_long_steps(generator: Generator) -> bool:
    """Return whether a step may outlast a relaxation, so that part of S_m is taken at the ends."""
    return jax.eval_shape(generator.boundary_entropy, generator.state_like()[0]) is not None


def _as_array(terms: PyTree) -> Array:
    """Join the parts of a pytree end to end. One number alone gets the shape ()."""
    array = terms if isinstance(terms, Array) else ravel_pytree(terms)[0]
    return array.reshape(()) if array.size == 1 else array


def _coarseness(
    generator: Generator, first: Array, x: Array, mode: Array | None, t: Array
) -> Array:
    """Return `rounding.coarseness`, from the first few of these paths."""
    first, x, mode = jax.tree.map(lambda a: a[: rounding.N_PATHS_CHECKED], (first, x, mode))
    coefficients = generator.diagnostics.coefficient_function()
    assert coefficients is not None
    times = t * rounding.TIME_FRACTIONS[: None if generator.time_dependent else 1]
    return rounding.coarseness(coefficients, first, x, mode, times)


_compiled_coarseness = devices.jit_unoptimised(_coarseness)
