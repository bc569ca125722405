"""Paths that are drawn from tilted dynamics Q, for a mean of exp(−s O) under the true law P.

    ⟨exp(−s O)⟩_P = ⟨exp(−s O) P/Q⟩_Q.

If a jump adds d to O, and a move adds F·dx, the fully tilted dynamics have the rates w exp(−s d)
and the drift f − 2s D F. For O = S_m those are w^(1−s) w_reverse^s and (1 − 2s) f (Lebowitz and
Spohn, J. Stat. Phys. 95, 333, 1999). Under them a rare jump with a large weight is common, and a
step has no random weight. But they also tilt the forces that only confine a path. So Q lies between
the true and the fully tilted dynamics. Any Q gives the right mean.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._jax.pytrees import Node
from pathep._types import AnyArray
from pathep.laws.base import Law
from pathep.laws.stepper import Move
from pathep.observables import Increment
from pathep.steps import Step


class Tilt(Node):
    """The dynamics that lie a `fraction` of the way from the true ones to the fully tilted ones."""

    s: AnyArray
    fraction: AnyArray
    observable: Increment | None = None
    """O, or None for S_m."""

    def rate(self, w: Array, reverse: Callable[[], Array], jump: Callable[[Array], Step]) -> Array:
        """Return tilted rates, given those of the reverse jumps and the jump at each flat index.

        For S_m, a jump with no reverse is made common, to show that S_m is infinite.
        """
        if (observable := self.observable) is None:
            back, one_way = reverse(), jnp.maximum(w, self.fraction * jnp.max(w))
            tilted = jnp.where(back > 0, self._towards(w, jnp.log(w / back)), one_way)
            return jnp.where(w > 0, tilted, w)
        d = jax.vmap(lambda i: observable(jump(i)))(np.arange(w.size, dtype=np.int32))
        tilted = self._towards(w, d.reshape(w.shape))
        return jnp.where(jnp.isfinite(tilted), tilted, w)

    def _towards(self, w: Array, d: Array) -> Array:
        return w + self.fraction * (jnp.exp(-self.s * d) - 1) * w

    def added_drift(self, f: Array) -> Array:
        """Return what S_m adds to an irreversible drift f."""
        return f * (-2 * self.fraction * self.s)

    def noise_shift(self, rest: Step, kick: Callable[[Array], Array], like: Array) -> Array:
        """Return the drift that O gives to the noise dW of a step: a fraction of −s ∂O/∂dW."""
        observable = self.observable
        assert observable is not None

        def increment(dW: Array) -> Array:
            dx = kick(dW)
            return observable(rest._replace(x_next=rest.x + dx, dx=dx)).sum()

        slope = jax.grad(increment)(jnp.zeros_like(like))
        return jnp.where(jnp.isfinite(slope), slope * (-self.fraction * self.s), 0)


class Reweighting(Node):
    """How to score a move of a tilted stepper. This base class is for one that does so itself."""

    def __call__(self, move: Move) -> Move:
        """Return the move with the log-ratio of P, and with ln Q/P as its action."""
        return move

    def boundary_term(self, x: Array, t: Array) -> Array:
        """Return the function whose increase along a path completes ln Q/P."""
        return jnp.zeros_like(t)


class ChangeOfLaw(Reweighting):
    """The reweighting of a stepper whose law is Q. Then ln Q/P is a difference of two actions."""

    original: Law

    def __call__(self, move: Move) -> Move:
        action = lambda: self.original.action(move.step, "ito") - move.action()
        return move._replace(action=action, both_ways=self.original.both_ways)
