"""The choice of a box of counts that holds nearly all the probability."""

import contextlib
from typing import NamedTuple

import equinox as eqx
import numpy as np

from pathep._checks import warn
from pathep._jax.pytrees import replace
from pathep._jax.tracers import concrete_or_none, eagerly, is_traced
from pathep._types import AnyArray
from pathep.exact.master.quantities import (
    ERROR_PER_EDGE,
    Evaluation,
    Probabilities,
    Quantity,
    evaluate,
    evaluate_or_raise,
)
from pathep.exact.truncation.space import (
    Box,
    Channels,
    JumpSpace,
    Start,
    TooManyStates,
    reachable_space,
)
from pathep.exact.truncation.wells import wells_by_newton, wells_on_a_line
from pathep.laws.generators.jumps import Jumps

_NEGLIGIBLE_EDGE = 1e-13
_NEGLIGIBLE_STATE = 1e-25

# By the number of directions in which the state can move: 1, 2, 3, or more.
_FIRST_MARGIN = (32, 16, 8, 4)
_WIDE_MARGIN = (1024, 96, 16, 4)
_GROWTH_PERCENT = (300, 100, 50, 50)
_MAX_STATES = (1_000_000, 300_000, 50_000, 30_000)
_MAX_STATES_WITH_MAX_COUNT = (4_000_000, 2_000_000, 300_000, 100_000)


class Truncated(NamedTuple):
    """A quantity on one truncation."""

    space: JumpSpace
    result: Evaluation
    relative_error: AnyArray

    @classmethod
    def of(cls, quantity: Quantity, space: JumpSpace, result: Evaluation) -> "Truncated":
        """Estimate the relative error from the edge."""
        return cls(space, result, ERROR_PER_EDGE * quantity.edge_fraction(space, result))


class Truncator(eqx.Module):
    """A jump process with its start, and the means to find a truncation for it."""

    generator: Jumps
    channels: Channels
    start: Start
    basis: np.ndarray
    """A basis of the directions in which the state can move."""
    max_count: tuple[int, ...] | None = eqx.field(static=True)
    rtol: float = eqx.field(static=True)

    def solve(self, quantity: Quantity) -> Truncated:
        """Evaluate a quantity on a truncation that suits it."""
        if (concrete := concrete_or_none((self, quantity))) is None:
            space = self.fixed_space(quantity.times)
            return Truncated.of(quantity, space, evaluate(quantity, space))
        with eagerly():
            found = concrete[0]._solve_concrete(concrete[1])
        if not is_traced(self, quantity):
            return found
        # Under `jax.grad` the values were known. Evaluate again on those states, with derivatives.
        space = replace(found.space, generator=self.generator, p0=self.start.p)
        result = evaluate(quantity, space)._replace(edge=found.result.edge)
        return Truncated(space, result, found.relative_error)

    def fixed_space(self, times: AnyArray | None) -> JumpSpace:
        """Choose a truncation before the times, the tilt or the rates are known."""
        if self.max_count is not None:
            return self._space(self._given_box(), times)
        if (concrete := concrete_or_none(self)) is None:
            return self._space(self._box_around(self.start.states, _MAX_STATES[0]), times)
        with eagerly():
            frozen = replace(concrete, generator=replace(concrete.generator, time_dependent=False))
            steady, result, _ = frozen._solve_concrete(Probabilities())
        if result.edge.max() > self.rtol:
            raise ValueError(
                "max_count must be given (or until=, for log_density): the model has no steady "
                "state from which to choose a truncation for all times. Got None."
            )
        margin = np.ptp(steady.states, axis=0) // 2
        return self._space(self._box_around(steady.states, margin), times)

    def _by_rank(self, table: tuple[int, ...]) -> int:
        return table[np.clip(len(self.basis), 1, len(table)) - 1]

    def _given_box(self) -> Box:
        return Box(-np.array(self.max_count), np.array(self.max_count))

    def _box_around(self, states: np.ndarray, margin: int | np.ndarray) -> Box:
        """Return a box around these states and the start, with a margin of at least two jumps."""
        states = np.concatenate([states, self.start.states])
        margin = np.maximum(margin, 2 * abs(self.channels.steps).max(axis=0))
        return Box(states.min(axis=0) - margin, states.max(axis=0) + margin)

    def _space(self, box: Box, times: AnyArray | None) -> JumpSpace:
        """Return the states in the box that can be reached by the last of the times."""
        limits = _MAX_STATES if self.max_count is None else _MAX_STATES_WITH_MAX_COUNT
        if not self.generator.time_dependent:
            probes = np.zeros(1)
        elif times is None or (end := concrete_or_none(times[-1])) is None:
            probes = np.append(0, np.geomspace(1e-4, 1e4, 128))
        else:
            probes = np.append(
                end * np.linspace(0, 1, 129), np.resize(concrete_or_none(times), 128)
            )
        probes = probes.astype(self.generator.dtype)
        return reachable_space(
            self.generator, self.channels, self.start, box, probes, self._by_rank(limits)
        )

    # The methods below need every value to be known.

    def _solve_concrete(self, quantity: Quantity) -> Truncated:
        steady = quantity.times is None and not quantity.is_passage_time
        if self.max_count is not None:
            return self._solve_in_given_box(quantity, steady)
        wells = self._wells_on_line() if quantity.is_periodic else self.start.states
        box = self._box_around(wells, self._by_rank(_FIRST_MARGIN))
        if steady and (wide := self._solve_in_wide_box(Probabilities())) is not None:
            likely = wide[0].states[wide[1].p[0] > _NEGLIGIBLE_STATE]
            box = self._box_around(
                np.vstack([likely, *[self._wells_on_line()] * quantity.is_tilted]), 4
            )
        space, result = self._grow(quantity, box)
        if (steady or quantity.is_periodic) and result.edge.max() <= self.rtol:
            wells = self._wells_outside(space, self._box_around(space.states, 0))
            if len(wells):
                try:
                    box = self._box_around(np.vstack([space.states, wells]), 4)
                    space, result = self._grow(quantity, box)
                except TooManyStates:
                    _warn_of_well(wells[0])
        return Truncated.of(quantity, space, result)

    def _solve_in(self, quantity: Quantity, box: Box) -> tuple[JumpSpace, Evaluation]:
        space = self._space(box, quantity.times)
        return space, evaluate_or_raise(quantity, space)

    def _grow(self, quantity: Quantity, box: Box) -> tuple[JumpSpace, Evaluation]:
        """Move out the faces of the box that probability reaches, until the states are too many."""
        space, result = self._solve_in(quantity, box)
        growth, steps = self._by_rank(_GROWTH_PERCENT) / 100, self.channels.steps
        while result.edge.max() > _NEGLIGIBLE_EDGE:
            p, edge = result.p.max(axis=0)[space.at_edge], space.states[space.at_edge]
            below, above = edge + steps.min(axis=0) < box.low, edge + steps.max(axis=0) > box.high
            faces = np.stack([p @ below, p @ above]) > _NEGLIGIBLE_EDGE / (2 * len(box.low))
            extent = np.ptp(space.states, axis=0) + abs(steps).max(axis=0)
            down, up = np.ceil(growth * extent).astype(int) * (faces | ~faces.any())
            box = Box(box.low - down, box.high + up)
            try:
                space, result = self._solve_in(quantity, box)
            except TooManyStates:
                break
        return space, result

    def _solve_in_given_box(self, quantity: Quantity, steady: bool) -> Truncated:
        box = self._given_box()
        space, result, error = found = Truncated.of(quantity, *self._solve_in(quantity, box))
        if not (steady and space.at_edge.any() and error.max() <= self.rtol):
            return found
        # An edge between two wells has little probability, whatever lies beyond it.
        wide_box, wells = self._wide_box(), self._wells_outside(space, box)
        for well in wells[~wide_box.contains(wells)][:1]:
            _warn_of_well(well)
        wide = None if box.contains(np.stack(wide_box)).all() else self._solve_in_wide_box(quantity)
        if wide is None:
            return found
        outside = wide[1].p[:, ~box.contains(wide[0].states)].sum(axis=1)
        with np.errstate(invalid="ignore"):
            change = np.abs(wide[1].value - result.value) / (np.abs(result.value) + result.atol)
        error = np.fmax(np.maximum(error, outside), change * wide_box.contains(space.states).all())
        return Truncated(space, result._replace(edge=np.maximum(result.edge, outside)), error)

    def _wide_box(self) -> Box:
        """Return a box that is as wide as is cheap, so as to include a second, distant well."""
        wells, origin = self._wells_on_line(), self.start.states[0]
        return self._box_around(wells + (wells - origin) // 2, self._by_rank(_WIDE_MARGIN))

    def _wells_on_line(self) -> np.ndarray:
        """Return all the wells if the state can move in one direction only, and else none."""
        if len(self.basis) != 1:
            return self.start.states[:0]
        origin = self.start.states[0]
        return wells_on_a_line(self.generator, self.channels.steps, self.basis[0], origin)

    def _solve_in_wide_box(self, quantity: Quantity) -> tuple[JumpSpace, Evaluation] | None:
        """Return None if the model is not valid that far from the start."""
        with contextlib.suppress(ValueError):
            return self._solve_in(quantity, self._wide_box())
        return None

    def _wells_outside(self, space: JumpSpace, box: Box) -> np.ndarray:
        """Return the wells outside a box. On a line, the wide box already includes them all."""
        if len(self.basis) < 2 or not space.at_edge.any():
            return self.start.states[:0]
        origin = self.start.states[0]
        wells = wells_by_newton(self.generator, self.channels.steps, self.basis, origin)
        return wells[~box.contains(wells)]


def _warn_of_well(state: np.ndarray) -> None:
    warn(
        f"The mean velocity has a stable zero near n = {state}, outside the truncation, and that "
        "well may hold most of the probability. Set max_count to include it."
    )
