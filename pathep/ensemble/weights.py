"""The weights exp(−s O) P/Q by which paths are cloned, and the dynamics Q that draw them."""

from typing import ClassVar, NoReturn, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import nan_unless
from pathep._jax.pytrees import replace, tree_where
from pathep._jax.tracers import namespace
from pathep._types import AnyArray, UserFunction
from pathep.engine.loop import Simulation, Starts
from pathep.engine.observer import Totals
from pathep.ensemble.observers import Accumulated, Extended, Measurement
from pathep.laws.generators.base import Generator
from pathep.laws.protocols import Tiltable
from pathep.laws.stepper import Move, Stepper
from pathep.laws.tilting import Reweighting, Tilt


class Additive(Accumulated):
    """One observable, whose sum must not change if a hold is cut, as each generation cuts one."""

    nan_message: ClassVar[str] = "observable must be finite wherever the paths go; got NaN or inf."

    @classmethod
    def checked(cls, generator: Generator, observable: UserFunction) -> Self:
        """Trace the observable, and refuse one that has no Λ."""
        increment = generator.of_step("observable", observable)
        if increment.shape not in ((), (1,)):
            raise ValueError("observable must give one real number for each step.")
        if increment.time_dependent:
            raise ValueError(
                "observable depends on time, so it has no steady state for Λ to describe."
            )
        return cls(generator.additive("observable", increment))


class Weighted(Extended):
    """The total O, and the logarithm of the weight exp(−s O) P/Q of a path drawn from Q."""

    s: AnyArray
    reweighting: Reweighting | None
    """None if Q is P."""

    def increment(self, stepper: Stepper, move: Move) -> Totals:
        move = self.reweighting(move) if self.reweighting else move._replace(action=float)
        terms = self.measured.increment(stepper, move)
        return terms | self._log_weight(-self.s * terms["total"].sum() - move.action())

    def boundary_term(self, stepper: Stepper, x: Array, mode: Array | None, t: Array) -> Totals:
        term = (self.reweighting or Reweighting()).boundary_term(x, t)
        return self.zeros(stepper) | self._log_weight(term)

    def _log_weight(self, term: Array) -> Totals:
        return {"log_weight": jnp.where(self.s == 0, 0, term)}


class _Mirrored(Simulation):
    """A simulation that starts from the time reverse of each start, if `is_mirrored`."""

    is_mirrored: AnyArray

    def start(self, path: Array | np.uint32, given: Starts | None) -> tuple[Array, Array | None]:
        (x, mode), generator = super().start(path, given), self.stepper.law.generator
        image = generator.mirror(x), None if mode is None else generator.mirror_mode(mode)
        return tree_where(self.is_mirrored, image, (x, mode))


def weighted(simulation: Simulation, tilt: Tilt) -> Simulation:
    """Return the simulation whose mean weight grows as ⟨exp(−s O)⟩ does, if this one measures O.

    For S_m, Λ(s) is Λ(1 − s) of the reversed model, by the fluctuation theorem, and the smaller of
    the two arguments has milder weights. The reversed start matters if an odd variable is
    conserved.
    """
    stepper, measured = simulation.stepper, cast(Measurement, simulation.observer)
    is_mirrored = (tilt.s > 0.5) & (not isinstance(measured, Additive))
    tilt = replace(tilt, s=namespace(tilt).where(is_mirrored, 1 - tilt.s, tilt.s))
    reweighting, has_moves = None, True
    if isinstance(measured, Additive):  # An occupation adds nothing to a move.
        moves = replace(measured.increments, given_rate=None)
        tilt = replace(tilt, observable=moves)
        has_moves = moves.given_increment is not None or moves.weights is not None
    if isinstance(stepper, Tiltable) and has_moves:
        stepper, reweighting = stepper.reversed_where(is_mirrored).tilted(tilt)
    observer = Weighted(measured, tilt.s, reweighting)
    return _Mirrored(stepper, observer, simulation.draw_start, is_mirrored)


def is_tilted(simulation: Simulation) -> bool:
    """Return whether `weighted` changes the dynamics."""
    zero = np.zeros((), simulation.stepper.law.generator.dtype)
    reweighting = lambda a: cast(Weighted, weighted(a, Tilt(zero, zero)).observer).reweighting
    return jax.eval_shape(reweighting, simulation) is not None


def log_weight(totals: Totals) -> Array:
    """Return the logarithm of each path's weight, or NaN if O is not finite or was flagged."""
    each = lambda a: a.reshape(len(totals["log_weight"]), -1)
    valid = jnp.isfinite(each(totals["total"])).all(axis=1)
    if totals["unreversed"] is not None:
        valid &= ~each(totals["unreversed"]).any(axis=1)
    return nan_unless(valid, totals["log_weight"])


def refuse(simulation: Simulation, totals: Totals) -> NoReturn:
    """Raise an error that says why a weight is NaN."""
    measured, diagnostics = simulation.observer, simulation.stepper.law.generator.diagnostics
    flags = None if totals["unreversed"] is None else totals["unreversed"].any(axis=0)
    if isinstance(measured, Additive):
        raise ValueError(measured.nan_message)
    if flags is not None:
        diagnostics.raise_if_irreversible(flags)
    if not np.isinf(totals["total"]).any():
        raise ValueError(measured.nan_message + diagnostics.other_causes_of_nan)
    raise ValueError(
        f"S_m is infinite, and has no generating function: {diagnostics.why_infinite()}."
    )
