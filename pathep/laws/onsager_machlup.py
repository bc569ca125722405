"""The Onsager–Machlup action of dx = f dt + √(2D) dW, and its part that is odd in time.

With f the Itô drift, and everything read at the middle of a step,

    L(x, v) = ¼ (v − f + ∇·D)ᵀ D⁻¹ (v − f + ∇·D) + ½ ∇·f − ¼ ∂ᵢ∂ⱼDᵢⱼ,

    −ln p(step) = L(x + Δx/2, Δx/Δt) Δt + ½ ln det(4πD Δt).

Each function returns one term per coordinate, so that a sum can be resolved in space.

The action is due to Onsager and Machlup (Phys. Rev. 91, 1505, 1953). For a D that depends on x, see
Lau and Lubensky (Phys. Rev. E 76, 011123, 2007). For coordinates that are odd under time reversal,
with the parity ε = −1, see Spinney and Ford (Phys. Rev. E 85, 051113, 2012).
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._types import Key
from pathep.laws import walls
from pathep.laws.base import BothWays
from pathep.laws.brownian import DiffusionStepper
from pathep.laws.clock import Schedule
from pathep.laws.continuous import ContinuousLaw, action_of_any_duration
from pathep.laws.covariance import Covariance
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.laws.stepper import Dynamics, Stepper
from pathep.steps import Step


def kinetic(D: Covariance, v: Array, f: Array) -> Array:
    """Return ¼ (v − f)ᵀ D⁻¹ (v − f). For weak noise this is all of L (Freidlin and Wentzell)."""
    return D.squares(v - f) / 4


def jacobian(motion: FokkerPlanck, x: Array, t: Array) -> Array:
    """Return ½ ∇·f − ¼ ∂ᵢ∂ⱼDᵢⱼ, over the directions that have noise."""

    def field(x: Array) -> Array:
        if motion.convention is None:
            return motion.drift(x, t) / 2
        return motion.drift(x, t) / 2 - motion.diffusion_divergence(x, t) / 4

    return motion.covariance(x, t).noisy_divergence(motion.divergence_terms, field, x)


def lagrangian(motion: FokkerPlanck, x: Array, v: Array, t: Array) -> Array:
    """Return L(x, v)."""
    return kinetic(motion.covariance(x, t), v, motion.midpoint_drift(x, t)) + jacobian(motion, x, t)


def odd_part(motion: FokkerPlanck, step: Step) -> Array:
    """Return ½ [L(x, v) − L_R(εx, −εv)] Δt = (Δx − r Δt)·∂L/∂v|ᵥ₌ᵣ + ½ ∇·r Δt.

    L_R and f_R have any odd parameters flipped, and r = ½ [f(x) − ε f_R(εx)] is the reversible
    drift. Time reversal reflects the quadratic part of L about v = r, and of the Jacobian term it
    leaves ∇·r. This divergence includes the noiseless coordinates, since their motion changes the
    volume between the first state and the last.
    """
    move, force, expansion = odd_factors(motion, step)
    return move * force + expansion


def odd_factors(motion: FokkerPlanck, step: Step) -> tuple[Array, Array, Array | float]:
    """Return the three factors of `odd_part`: Δx − r Δt, ∂L/∂v at v = r, and ½ ∇·r Δt."""
    x, t = step.middle
    D, f = motion.covariance(x, t), motion.midpoint_drift(x, t)
    slope = jax.grad(lambda v: kinetic(D, v, f).sum())
    if motion.is_even:
        return step.dx, slope(jnp.zeros_like(x)), 0.0

    # The conventions differ by terms in D alone, which have no reversible part.
    def drift_and_divergence(motion: FokkerPlanck, x: Array) -> tuple[Array, Array]:
        drift = lambda x: motion.written_drift(x, t)
        return drift(x), motion.divergence_terms(drift, x)

    forward, divergence = drift_and_divergence(motion, x)
    backward, divergence_backward = drift_and_divergence(motion.image, motion.mirror(x))
    r, expansion = (forward - motion.mirror(backward)) / 2, (divergence - divergence_backward) / 2
    return step.dx - r * step.dt, slope(r), expansion * step.dt / 2


class OnsagerMachlup(ContinuousLaw, Dynamics):
    """The law of a diffusion, or of a switching diffusion within one mode."""

    generator: FokkerPlanck

    def action(self, step: Step, scheme: str) -> Array:
        """Return −ln p. Itô's scheme reads f and D at the start, and has no Jacobian term."""
        motion = self.generator
        start = step.x, step.t + motion.margin(step.t, step.dt)
        x, t = step.middle if scheme == "midpoint" else start
        D = motion.covariance(x, t)

        def cost(dt: Array) -> Array:
            v = step.dx / dt
            L = (
                lagrangian(motion, x, v, t)
                if scheme == "midpoint"
                else kinetic(D, v, motion.drift(x, t))
            )
            free = L.sum() * dt + D.log_normaliser(dt)
            if motion.walls is None:
                return free
            return free + walls.action(motion, step._replace(dt=dt), scheme).sum()

        return action_of_any_duration(step.dt, step.dx, cost)

    def both_ways(self, step: Step) -> BothWays:
        motion = self.generator
        if not motion.is_even or motion.walls is not None:
            return BothWays(*(terms.sum() for terms in self._by_coordinate(step)))
        # The same slope as in `odd_part`, by one `jvp`.
        x, t = step.middle
        L = lambda v: kinetic(motion.covariance(x, t), v, motion.midpoint_drift(x, t)).sum()
        odd = jax.jvp(L, (jnp.zeros_like(x),), (step.dx,))[1]
        return BothWays(odd, self._if_reversible(step, -odd))

    def _by_coordinate(self, step: Step) -> BothWays:
        motion, odd = self.generator, odd_part(self.generator, step)
        backward = self._if_reversible(step, -odd)
        if motion.walls is None:
            return BothWays(odd, backward)
        wall_forward, wall_backward = walls.both_ways(motion, step, self.mirrored(step))
        return BothWays(odd + wall_forward, backward + wall_backward)

    def _if_reversible(self, step: Step, backward: Array) -> Array:
        """Return `backward`, or +inf if the model cannot make the reversed step."""
        flags = self.generator.irreversibility_flags(step)
        return backward if flags is None else jnp.where(flags.any(), jnp.inf, backward)

    @property
    def resolves(self) -> dict[str, tuple[int, ...]]:
        return {"space": self._sum_per_site(cast(Array, np.zeros(self.generator.shape))).shape}

    def _sum_per_site(self, terms: Array) -> Array:
        """Turn one term per coordinate into one per particle, or per site of a field."""
        return terms.reshape(self.generator.shape[0], -1).sum(axis=1)

    def shares(self, step: Step, resolve: str) -> tuple[BothWays, None]:
        return BothWays(*map(self._sum_per_site, self._by_coordinate(step))), None

    def stepper(self, key: Key, schedule: Schedule, method: str | None) -> Stepper:
        return DiffusionStepper.of(self, key, schedule, method)
