"""Averages in the periodic steady state of a master equation, at given times or over a cycle."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np

from pathep._checks import nan_unless
from pathep._jax.tracers import namespace, stop_gradient
from pathep._numerics.arrays import matmul
from pathep._types import AnyArray, PyTree, Scalar
from pathep.exact.master.checkpoints import Solution, Space
from pathep.exact.master.equation import MasterEquation
from pathep.exact.master.quantities import Evaluation, Quantity, entropy_atol, significant
from pathep.exact.master.space import StateSpace
from pathep.exact.periodic.panels import Panels, refined
from pathep.exact.periodic.state import Driven, PeriodicSolution, periodic_state, positive

UNSOLVED = (
    "it has no single periodic steady state, or relaxes to it too slowly beside its fastest rate "
    "for float64, or changes too often within a cycle"
)


class OverCycle(Quantity):
    """A quantity in the periodic steady state."""

    panels: Panels = eqx.field(kw_only=True)
    """Panels that resolve the protocol. They are cut further for each space."""
    tolerance: float = eqx.field(static=True, kw_only=True)

    is_periodic: ClassVar[bool] = True
    nan_reason = UNSOLVED
    why_beyond_edge = "The model may have no periodic steady state."

    @property
    def times(self) -> AnyArray:
        """Some times all through the first cycle, at which the model can be checked."""
        times = self.panels.phase(self.panels.times[:, self.panels.times.shape[1] // 2])
        return stop_gradient(namespace(times).sort(times))

    @abc.abstractmethod
    def on_panels(self, driven: Driven, panels: Panels) -> tuple[Evaluation, AnyArray]:
        """Return the quantity, and the error in each panel in units of the tolerance."""

    def __call__(self, space: StateSpace) -> Evaluation:
        result, _, accurate = refined(_on_panels, (self, Driven(space)), self.panels)
        return result._replace(value=nan_unless(accurate, result.value))


def _on_panels(args: tuple[OverCycle, Driven], panels: Panels) -> tuple[Evaluation, AnyArray]:
    return args[0].on_panels(args[1], panels)


def largest_edge(space: StateSpace, p: AnyArray) -> AnyArray:
    """Return the largest edge probability of any distribution in p."""
    return stop_gradient(abs(matmul(p, space.edge_weights())).max())


class PeriodicProbabilities(OverCycle):
    """The distribution at the times `t`, or its mean over a cycle. The value is its sum."""

    t: AnyArray | None

    def terms(self, space: StateSpace, equation: MasterEquation, p: AnyArray) -> dict[str, PyTree]:
        """Return the `value` in p, and any other fields of its `Evaluation`."""
        return {"value": p.sum(), "atol": 0 * p.sum()}

    def on_panels(self, driven: Driven, panels: Panels) -> tuple[Evaluation, AnyArray]:
        space, state = driven.space, periodic_state(driven, panels, self.tolerance)
        p, times, error = state.p, panels.times, state.error
        if self.t is not None:
            p, times = panels.interpolate(p, self.t), panels.phase(self.t)
        at = lambda equation, _, p: {"p": p, "edge": 0 * p[0], **self.terms(space, equation, p)}
        found = driven.at_each(at, times, positive(space, p))
        xp, edge = namespace(found), found["edge"].max()
        if self.t is None:
            floor = panels.mean(found["atol"]) / self.tolerance
            error = xp.maximum(error, panels.error_of_mean(found["value"], floor) / self.tolerance)
            found = jax.tree.map(lambda a: panels.mean(a)[None], found)
        found["edge"] = 0 * found["edge"] + xp.maximum(edge, largest_edge(space, state.p))
        size = xp.where(abs(found["value"]) < np.inf, abs(found["value"]), 0)
        rounding = found.pop("rounding", 0) + size * state.rounding
        found["rounding"] = significant(space, rounding, size + found.pop("slowest", 0))
        return Evaluation(**found), error

    def solution(self, space: Space) -> Solution[Space]:
        """Return the distribution as a function of time."""
        p, panels, accurate = refined(_distribution, (self, Driven(space)), self.panels)
        dtype = space.generator.dtype
        return PeriodicSolution(
            space, None, panels.astype(dtype), nan_unless(accurate, p).astype(dtype)
        )


def _distribution(args: tuple[OverCycle, Driven], panels: Panels) -> tuple[AnyArray, AnyArray]:
    state = periodic_state(args[1], panels, args[0].tolerance)
    return state.p, state.error


class PeriodicEntropy(PeriodicProbabilities):
    """The entropy production Ṡ_i, or the entropy flow Ṡ_e if `flow`, whole or `by_channel`."""

    flow: bool = eqx.field(static=True)
    by_channel: bool = eqx.field(static=True, default=False)

    is_steady_entropy = True

    @property
    def value_if_irreversible(self) -> float:
        return -np.inf if self.flow else np.inf

    def terms(self, space: StateSpace, equation: MasterEquation, p: AnyArray) -> dict[str, PyTree]:
        # Over a cycle Ṡ_i = −Ṡ_e. The terms of Ṡ_i do not cancel, but need ln p in the tails.
        use_flow = space.has_negative_rates if self.t is None else self.flow
        if use_flow:
            gross = namespace(equation, p).abs(equation.flux(p) * equation.affinity).sum()
            value, error = equation.entropy_flow(p), 2 * np.finfo(p.dtype).eps * gross
        else:
            value, error = equation.entropy_production(p), equation.production_rounding(p)
        found = _rate(
            space, equation, p, value if use_flow == self.flow else -value, error, use_flow
        )
        if self.by_channel:
            found["shares"] = space.sum_by_channel(equation.entropy_by_jump(p, self.flow))
        return found


class PeriodicHousekeeping(PeriodicProbabilities):
    """The part of Ṡ_i that maintains the instantaneous steady state."""

    nan_reason = f"P has weight where the instantaneous steady state has none, or {UNSOLVED}"

    def terms(self, space: StateSpace, equation: MasterEquation, p: AnyArray) -> dict[str, PyTree]:
        steady = space.limit(equation, p)[0]
        value, error = equation.housekeeping(p, steady), equation.production_rounding(steady)
        return _rate(space, equation, p + steady, value, error, False) | {"p": p + steady}


def _rate(
    space: StateSpace,
    equation: MasterEquation,
    p: AnyArray,
    value: AnyArray,
    error: Scalar,
    is_flow: bool,
) -> dict[str, PyTree]:
    """Return the terms of a rate of entropy. Its edge is the edge's fraction of the jumps."""
    eps = np.finfo(space.generator.dtype).eps
    jumps = namespace(equation, p).abs(p * equation.sum_by_source(equation.rate))
    inexact = 1e-3 if equation.has_parity or space.has_negative_rates else 0
    atol = entropy_atol(equation, p, max(inexact, eps**0.35 if is_flow else eps**0.75), eps)
    edge = largest_edge(space, jumps) / stop_gradient(jumps.sum() + np.finfo(p.dtype).tiny)
    slowest = equation.slowest_rate(p)
    return {"value": value, "atol": atol, "rounding": error, "edge": edge, "slowest": slowest}
