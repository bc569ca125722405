"""The law of a Langevin equation: its step, its Onsager–Machlup action and its reversal."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._numerics.jacobians import jacobian_diagonal
from pathep._tracing.programs import Program
from pathep.diagnostics.smoothness import jumps_between, jumps_on, warn_of_jumps_in_D
from pathep.models import covariance
from pathep.models.base import Step
from pathep.models.continuous import ContinuousLaw, over_time
from pathep.models.covariance import Covariance


class DiffusionLaw(ContinuousLaw):
    """dx = f dt + √(2D) dW. Within one mode of a switching diffusion, `mode` is that mode."""

    given_drift: Program
    given_diffusion: Covariance | Program
    convention: str | None = eqx.field(static=True)
    """How the drift is meant. None if D does not depend on x, when all conventions agree."""
    mode: Array | None = None

    stiff: ClassVar[bool] = False
    """Whether a time step is to be checked, by `check_step`, before any path is drawn."""

    # The coefficients

    def diffusion(self, x: Array, t: Array) -> Array:
        """D, with the shape of a state or as a matrix."""
        if isinstance(self.given_diffusion, Covariance):
            return self.given_diffusion.value
        return self.given_diffusion(self.wrap(x), self.mode, t)

    def covariance(self, x: Array, t: Array) -> Covariance:
        if isinstance(self.given_diffusion, Covariance):
            return self.given_diffusion
        return covariance.factorise(self.diffusion(x, t), self.shape)

    def diffusion_divergence(self, x: Array, t: Array) -> Array:
        """(∇·D)ᵢ = ∂ⱼDᵢⱼ."""
        D = lambda x: self.diffusion(x, t)
        if self._full:
            return jnp.einsum("ijj->i", jax.jacfwd(D)(x))
        return self.divergence_terms(D, x)

    def drift(self, x: Array, t: Array) -> Array:
        """The Itô drift: f, f + ½ (∂ₖgᵢⱼ) gₖⱼ with g = √(2D), or f + ∇·D."""
        f = self.given_drift(self.wrap(x), self.mode, t)
        if self.convention == "isothermal":
            return f + self.diffusion_divergence(x, t)
        if self.convention == "stratonovich" and self._full:
            g = lambda x: covariance.symmetric_root(2 * self.diffusion(x, t))
            return f + jnp.einsum("ijk,kj->i", jax.jacfwd(g)(x), g(x), precision="highest") / 2
        if self.convention == "stratonovich":
            return f + self.diffusion_divergence(x, t) / 2
        return f

    def midpoint_drift(self, x: Array, t: Array) -> Array:
        """f − ∇·D, with f the Itô drift."""
        if self.convention in (None, "isothermal"):
            return self.given_drift(self.wrap(x), self.mode, t)
        return self.drift(x, t) - self.diffusion_divergence(x, t)

    @property
    def _full(self) -> bool:
        given = self.given_diffusion
        return (given.value if isinstance(given, Covariance) else given.output).shape != self.shape

    def protocol(self, t: Array) -> Array:
        def at(x: Array) -> Array:
            f, D = self.given_drift(self.wrap(x), self.mode, t), self.diffusion(x, t)
            return jnp.concatenate([f.ravel(), D.ravel()])

        return jax.vmap(at)(self.probes())

    # Drawing a step

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return self.shape

    @property
    def default_method(self) -> str:
        """Heun's scheme has weak order 2 only if the noise is additive."""
        return "heun" if self.convention is None else "euler"

    def move(self, x: Array, t: Array, dt: Array, dW: Array, method: str) -> Array:
        """Euler: Δx = f dt + √(2D) dW. Heun: f is averaged over the two ends of that step."""
        f = self.drift(x, t)
        if method == "euler":
            return f * dt + self.covariance(x, t).kick(dW)
        kick = self.covariance(x, t + dt / 2).kick(dW)
        return (f + self.drift(x + f * dt + kick, t + dt)) * (dt / 2) + kick

    def check_step(self, x: Array, t: Array, dt: Array, method: str) -> None:
        """Refuse a `dt` that is known to be unstable at the state `x`."""

    def too_stiff(self, x: Array, t: Array, dt: Array) -> Any:
        """Whether `dt` is plainly unstable at `x`: a cruder test than `check_step`, that traces."""
        return False

    # The action

    def kinetic(self, x: Array, v: Array, t: Array) -> Array:
        """The terms of ¼ (v − f + ∇·D)ᵀ D⁻¹ (v − f + ∇·D), one a coordinate."""
        return self.covariance(x, t).squares(v - self.midpoint_drift(x, t)) / 4

    def jacobian(self, x: Array, t: Array) -> Array:
        """The terms of ½ ∇·f − ¼ ∂ᵢ∂ⱼDᵢⱼ, one for each coordinate that has noise."""

        def field(x: Array) -> Array:
            if self.convention is None:
                return self.drift(x, t) / 2
            return self.drift(x, t) / 2 - self.diffusion_divergence(x, t) / 4

        return self.covariance(x, t).noisy_divergence(self.divergence_terms, field, x)

    def divergence_terms(self, field: Callable[[Array], Array], x: Array) -> Array:
        """∂fieldᵢ/∂xᵢ for each i."""
        return jacobian_diagonal(field, x)

    def lagrangian(self, x: Array, v: Array, t: Array) -> Array:
        """The terms of the midpoint Lagrangian, one a coordinate."""
        return self.kinetic(x, v, t) + self.jacobian(x, t)

    def check_midpoints(self, path: Any) -> None:
        if jumps_on(self, path):
            _checks.warn(
                "The drift or D jumps along the path, and the midpoint action lacks the δ-function "
                "that this puts into ∇·f, so it is not normalised. Use scheme='ito', or smooth it."
            )

    def check_log_ratio(self, path: Any) -> None:
        warn_of_jumps_in_D(self, "isothermal", lambda: jumps_on(self, path, divergence=True))

    def check_visited(self, states: Callable[[], tuple[Any, Any]], t: float, scored: bool) -> None:
        jumps = lambda: jumps_between(self, *states(), t, divergence=True)
        warn_of_jumps_in_D(self, None if scored else "ito", jumps)

    def action(self, step: Step, scheme: str) -> Array:
        def midpoint(dt: Array) -> Array:
            x, t = step.x + step.dx / 2, step.t + step.dt / 2
            L = self.lagrangian(x, step.dx / dt, t).sum()
            return L * dt + self.covariance(x, t).log_normaliser(dt)

        def ito(dt: Array) -> Array:
            D = self.covariance(step.x, step.t)
            L = D.squares(step.dx / dt - self.drift(step.x, step.t)).sum() / 4
            return L * dt + D.log_normaliser(dt)

        return over_time(step.dt, step.dx, midpoint if scheme == "midpoint" else ito)

    # Time reversal

    def log_ratio(self, step: Step, image: "DiffusionLaw | None" = None) -> Array:
        """[L(εx, −εv) − L(x, v)] dt. `image` is the law of the reversed step, if it is another."""
        if self.parity is None and image is None:
            # L is quadratic in v, so its odd part is its slope at v = 0.
            L, zero = self._kinetic_at_midpoint(step), jnp.zeros_like(step.dx)
            total = -2 * jax.jvp(L, (zero,), (step.dx,))[1]
        else:
            total = self._odd_terms(step, image).sum()
        return self._unless_irreversible(total, step, image)

    def share_shape(self, resolve: str) -> tuple[int, ...]:
        return self.shape[:1] if resolve == "space" else super().share_shape(resolve)

    def share(self, step: Step, resolve: str) -> tuple[Array, None]:
        shares = self.by_cell(self._odd_terms(step, None))
        return self._unless_irreversible(shares, step, None), None

    def by_cell(self, terms: Array) -> Array:
        """One share a coordinate, summed into one a particle."""
        return terms.reshape(self.shape[0], -1).sum(axis=1)

    def _kinetic_at_midpoint(self, step: Step) -> Callable[[Array], Array]:
        return lambda v: self.kinetic(step.x + step.dx / 2, v, step.t + step.dt / 2).sum()

    def _odd_terms(self, step: Step, image: "DiffusionLaw | None") -> Array:
        """The terms of [L(εx, −εv) − L(x, v)] dt = −2 (Δx − r dt)·∂L/∂v|ᵥ₌ᵣ − ∇·r dt.

        Reversal reflects the quadratic L about v = r, the reversible drift ½ [f(x) − εf(εx)], and
        of the Jacobian term it leaves ∇·r. That runs over the noiseless coordinates too: it is the
        volume by which their flow maps the first state, which p[x] is given, to the last.
        """
        x, t = step.x + step.dx / 2, step.t + step.dt / 2
        slope = jax.grad(self._kinetic_at_midpoint(step))
        if self.parity is None and image is None:
            return -2 * step.dx * slope(jnp.zeros_like(x))

        # The conventions differ by terms in D alone, which have no reversible part.
        def drift_and_divergence(law: DiffusionLaw, x: Array) -> tuple[Array, Array]:
            f = lambda x: law.given_drift(law.wrap(x), law.mode, t)
            return f(x), law.divergence_terms(f, x)

        f, divergence = drift_and_divergence(self, x)
        f_back, divergence_back = drift_and_divergence(image or self, self.mirror(x))
        r, expansion = (f - self.mirror(f_back)) / 2, (divergence - divergence_back) / 2
        return -2 * (step.dx - r * step.dt) * slope(r) - expansion * step.dt

    def irreversible(self, step: Step, image: "DiffusionLaw | None" = None) -> Array | None:
        """Row 0: a noiseless coordinate's drift does not reverse. Row 1: D is not εD(εx)ε."""
        given, even = self.given_diffusion, self.parity is None and image is None
        if isinstance(given, Covariance) and given.regular and (even or not self._full):
            return None
        x, t = step.x + step.dx / 2, step.t + step.dt / 2
        D, f = self.covariance(x, t), self.midpoint_drift(x, t)
        if even:
            stuck = D.lacks_noise(2 * f * step.dt, jnp.abs(f * step.dt) + jnp.abs(step.dx))
            return jnp.stack([stuck, jnp.zeros_like(stuck)])
        image = image or self
        total = f + self.mirror(image.midpoint_drift(self.mirror(x), t))
        stuck = D.lacks_noise(total * step.dt, jnp.abs(f * step.dt) + jnp.abs(step.dx))
        return jnp.stack([stuck, D.differs(image.covariance(self.mirror(x), t), self.parity)])

    def _unless_irreversible(self, value: Array, step: Step, image: Any) -> Array:
        flags = self.irreversible(step, image)
        return value if flags is None else jnp.where(flags.any(), jnp.inf, value)

    def refuse(self, flags: Any) -> None:
        if flags is None or not flags.any():
            return
        cause, *index = _checks.first_index(flags)
        coordinate = self.name_of(*index)
        reason = (
            f"{coordinate} has no noise of its own, and its drift does not reverse",
            f"the noise on {coordinate} is not the same after time reversal",
        )[cause]
        raise ValueError(
            f"The entropy production is infinite: {reason}. If some coordinates are odd under "
            "time reversal, as velocities are, say so with parity= (or mode_parity=)."
        )

    def name_of(self, *index: int) -> str:
        """What to call an entry of a row of `irreversible`."""
        return f"coordinate {index[0] if len(index) == 1 else index}"

    def diagnose(self, step: Step) -> None:
        for x, t in ((step.x, step.t), (step.x + step.dx / 2, step.t + step.dt / 2)):
            if np.isfinite(x).all():
                where = f" at x = {np.asarray(x)}, t = {float(t):g}"
                covariance.check(np.asarray(self.diffusion(x, t)), not self._full, where)
