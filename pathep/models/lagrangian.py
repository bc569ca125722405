"""A model that is given by its action."""

import equinox as eqx
import numpy as np
from jax import Array

from pathep._checks import one_number
from pathep._jax.programs import Function, Program, as_function, shaped, trace
from pathep._types import ArrayLike, Shape, UserFunction
from pathep.laws.base import BothWays, Law
from pathep.laws.continuous import ContinuousLaw, action_of_any_duration
from pathep.laws.generators.positions import Positions
from pathep.models.base import Model
from pathep.models.coordinates import Parity, checked_parity, parity_for
from pathep.steps import Step


class LagrangianLaw(ContinuousLaw):
    """The law in which a step has the action L(x, Δx/Δt, t) Δt."""

    generator: Positions
    lagrangian: Program

    def action(self, step: Step, scheme: str) -> Array:
        x, t = step.middle if scheme == "midpoint" else (step.x, step.t)
        return action_of_any_duration(
            step.dt, step.dx, lambda dt: self.lagrangian(x, step.dx / dt, t) * dt
        )

    def both_ways(self, step: Step) -> BothWays:
        return BothWays(self.action(step, "midpoint"), self.action(self.mirrored(step), "midpoint"))


class Lagrangian(Model):
    """A model given by its action, Σ L(x, Δx/Δt, t) Δt.

    L is read at the middle of each step, or at its start with `scheme="ito"`. Nothing is added to
    it: any Jacobian term or normalisation is the user's to include. Such a model scores paths, and
    cannot be simulated.

    Args:
        lagrangian: `lagrangian(x, v, t)`, a scalar for one position and velocity of shape `(dim,)`.
        parity: For each coordinate, +1 if it is even under time reversal and −1 if it is odd.

    Attributes:
        lagrangian: The function L.

    Raises:
        TypeError: If `lagrangian` does not take `(x, v, t)`.
        ValueError: If a parity is not ±1.

    >>> driven = pp.Lagrangian(lambda x, v, t: jnp.sum((v - 2.0) ** 2) / 4)
    >>> print(f"{pp.log_ratio(driven, pp.Path([0.0, 0.3], 0.1)):.3f}")
    0.600
    """

    lagrangian: Function
    _parity: Parity | None = eqx.field(static=True)

    def __init__(self, lagrangian: UserFunction, *, parity: ArrayLike | None = None):
        self.lagrangian = as_function("lagrangian", lagrangian, "x", "v", "t")
        self._parity = checked_parity(parity)

    def _law(self, shape: Shape, dtype: np.dtype) -> Law:
        args = (shaped(shape, dtype), shaped(shape, dtype), shaped((), dtype))
        L = trace("lagrangian", self.lagrangian, args, lambda L: one_number("lagrangian", L, dtype))
        parity = parity_for(self._parity, shape)
        return LagrangianLaw(Positions(shape, dtype, L.uses(-1), parity, None, None), L)
