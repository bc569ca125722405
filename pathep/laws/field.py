"""The Onsager–Machlup law of a field, whose log-ratio can also be split among its Fourier modes.

For this spectral decomposition, see Nardini et al., Phys. Rev. X 7, 021007, 2017.

The midpoint rule cannot score an exponential step, within which a mode may relax many times. With u
and r the irreversible and the reversible drift, write the force as D⁻¹u = w − ∇U, for any U. Itô's
formula then turns dS_m = D⁻¹u∘(dφ − r dt) − ∇·r dt into

    dS_m = −dU + w·√(2D) dW + (w·u + D:∇w + r·∇U − ∇·r) dt.

The first term is exact at any step, and the second has mean zero. The third needs only the state at
one time. U is quadratic, and holds the stiff part of the force.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from pathep._jax.programs import Program
from pathep._numerics import fourier
from pathep._types import Key, PyTree
from pathep.laws import noise
from pathep.laws.base import BothWays
from pathep.laws.brownian import DiffusionState, DiffusionStepper
from pathep.laws.clock import Schedule
from pathep.laws.exponential import ExponentialStepper
from pathep.laws.generators.field import FieldFokkerPlanck, Potential
from pathep.laws.onsager_machlup import OnsagerMachlup, odd_factors
from pathep.laws.stepper import Move, Stepper
from pathep.steps import Sample, Step


class _LargeFieldStepper(DiffusionStepper):
    """Explicit steps, with the signs of their noise as the random vector of a `Sample`."""

    def step(self, state: DiffusionState, k: Array, normals: Array) -> tuple[DiffusionState, Move]:
        state, move = super().step(state, k, normals)
        step, dW = move.step, self.clock.step(k)[1] * jnp.sign(noise.of_step(normals, k))
        sample = Sample(step.x, step.t, step.dt, self.motion.covariance(step.x, step.t).kick(dW))
        return state, move._replace(step=step._replace(sample=sample))


class FieldLaw(OnsagerMachlup):
    """The law of a field, whose state has the shape `(components, *grid)`."""

    generator: FieldFokkerPlanck

    def stepper(self, key: Key, schedule: Schedule, method: str | None) -> Stepper:
        if method == "exponential":
            return ExponentialStepper.of(self, key, schedule, method)
        if self.generator.is_large:
            return _LargeFieldStepper.of(self, key, schedule, method)
        return super().stepper(key, schedule, method)

    def map_steps(
        self, of_step: Callable[[Step], PyTree], steps: Step, scheme: str | None
    ) -> PyTree:
        """Take the steps one after another if each has dense blocks to store for a determinant."""
        motion = self.generator
        varies = motion.has_unequal_links and isinstance(motion.given_diffusion, Program)
        if scheme is not None and varies and len(motion.grid) > 1:
            return jax.lax.map(jax.checkpoint(of_step), steps)
        return super().map_steps(of_step, steps, scheme)

    def _is_exponential(self, step: Step) -> bool:
        return step.sample is not None and self.generator.potential is not None

    def both_ways(self, step: Step) -> BothWays:
        if not self._is_exponential(step):
            return super().both_ways(step)
        pairs, expansion = _ito_factors(self.generator, step)
        entropy = sum(fourier.dot(*pair, self.generator.grid) for pair in pairs)
        return self._from_odd_part(step, (jnp.sum(expansion) - entropy) / 2)

    def _from_odd_part(self, step: Step, odd: Array) -> BothWays:
        return BothWays(odd, self._if_reversible(step, -odd))

    def _sum_per_site(self, terms: Array) -> Array:
        return terms.sum(axis=0)

    @property
    def resolves(self) -> dict[str, tuple[int, ...]]:
        return super().resolves | {"wavevector": self.generator.shape[1:]}

    def shares(self, step: Step, resolve: str) -> tuple[BothWays, None]:
        """Split the log-ratio by site or by wavevector.

        The odd part of the action is a scalar product, which Parseval's theorem splits. The
        divergence of the reversible drift belongs to no wavevector, and is shared evenly.
        """
        if self._is_exponential(step):
            modes, expansion = _ito_factors(self.generator, step)
            field = lambda modes: fourier.to_field(modes, self.generator.grid)
            pairs, expansion = [(field(a), -field(b) / 2) for a, b in modes], expansion / 2
        elif resolve == "wavevector":
            move, force, expansion = odd_factors(self.generator, step)
            pairs = [(move, force)]
        else:
            return super().shares(step, resolve)
        if resolve == "space":
            odd = self._sum_per_site(jnp.asarray(sum(a * b for a, b in pairs) + expansion))
        else:
            terms = sum((_all_modes(a).conj() * _all_modes(b)).real for a, b in pairs)
            odd = jnp.sum(terms, axis=0) + jnp.sum(expansion) / step.x[0].size
        return self._from_odd_part(step, odd), None


def _all_modes(field: Array) -> Array:
    return jnp.fft.fftn(field, axes=range(1, field.ndim), norm="ortho")


def _ito_factors(
    motion: FieldFokkerPlanck, step: Step
) -> tuple[list[tuple[Array, Array]], Array | float]:
    """Return pairs of modes whose scalar products add up to S_m + ∇·r dt, and the terms of ∇·r dt.

    With the kick ξ = √(2D) ΔW, the mean of ½ ξ·∇w ξ is D:∇w dt. That spares the Jacobian's
    diagonal, and is also Milstein's term for a short step.
    """
    (x, t, dt, kick), U = cast(Sample, step.sample), cast(Potential, motion.potential)
    modes = fourier.to_modes
    w_at_start = motion.driving(step.x, step.t + motion.margin(step.t, step.dt))
    w, change = jax.jvp(lambda x: motion.driving(x, t), (x,), (kick,))
    u, dx = motion.irreversible_drift(x, t), modes(step.dx)
    pairs = [
        (-U.gradient(modes(step.x) + dx / 2), dx),
        (w_at_start + change / 2, modes(kick)),
        (w, fourier.scaled(dt, modes(u))),
    ]
    if motion.is_even:
        return pairs, 0.0
    r = lambda x: motion.reversible_drift(x, t)
    return [*pairs, (U.gradient(modes(x)), modes(r(x) * dt))], motion.divergence_terms(r, x) * dt
