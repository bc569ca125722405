"""Langevin equations, and their Onsager–Machlup action."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep import _checks
from pathep._numerics.programs import Function, Program, function, shaped, trace
from pathep.models import covariance
from pathep.models.base import Model, Step, real_result, summarise
from pathep.models.continuous import (
    ContinuousLaw,
    checked_parity,
    checked_period,
    over_time,
    parity_for,
    ring_for,
)
from pathep.models.covariance import Covariance

CONVENTIONS = ("ito", "stratonovich", "isothermal")

_DERIVATIVES_AT_ONCE = 16


class DiffusionLaw(ContinuousLaw):
    """dx = f dt + √(2D) dW. Within one mode of a switching diffusion, `mode` is that mode."""

    given_drift: Program
    given_diffusion: Covariance | Program
    convention: str | None = eqx.field(static=True)
    """How the drift is meant. None if D does not depend on x, when all conventions agree."""
    mode: Array | None = None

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
        return jacobian_diagonal(D, x)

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

    def check_step(self, x: Any, dt: float) -> None:
        """Refuse a `dt` that is known beforehand to be unstable from the start `x`."""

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

        D = self.covariance(x, t)
        if D.regular:
            return self.divergence_terms(field, x)
        unmixed = lambda y: D.unmix(field(x + D.mix(y)))
        return jnp.where(D.noiseless, 0, self.divergence_terms(unmixed, jnp.zeros_like(x)))

    def divergence_terms(self, field: Callable[[Array], Array], x: Array) -> Array:
        return jacobian_diagonal(field, x)

    def lagrangian(self, x: Array, v: Array, t: Array) -> Array:
        """The terms of the midpoint Lagrangian, one a coordinate."""
        return self.kinetic(x, v, t) + self.jacobian(x, t)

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
            total = self._odd_terms(step, image or self).sum()
        return self._unless_irreversible(total, step, image)

    def share_shape(self, resolve: str) -> tuple[int, ...]:
        return self.shape[:1] if resolve == "space" else super().share_shape(resolve)

    def share(
        self, step: Step, resolve: str, image: "DiffusionLaw | None" = None
    ) -> tuple[Array, None]:
        if self.parity is None and image is None:
            terms = (
                -2 * step.dx * jax.grad(self._kinetic_at_midpoint(step))(jnp.zeros_like(step.dx))
            )
        else:
            terms = self._odd_terms(step, image or self)
        return self._unless_irreversible(self.by_cell(terms), step, image), None

    def by_cell(self, terms: Array) -> Array:
        """One share a coordinate, summed into one a particle."""
        return terms.reshape(self.shape[0], -1).sum(axis=1)

    def _kinetic_at_midpoint(self, step: Step) -> Callable[[Array], Array]:
        return lambda v: self.kinetic(step.x + step.dx / 2, v, step.t + step.dt / 2).sum()

    def _odd_terms(self, step: Step, image: "DiffusionLaw") -> Array:
        """The terms of [L(εx, −εv) − L(x, v)] dt, with the v² terms, which are equal, left out."""
        x, t, zero = step.x + step.dx / 2, step.t + step.dt / 2, jnp.zeros_like(step.dx)

        def expanded(law: DiffusionLaw, x: Array, dx: Array) -> Array:
            at_rest, slope = jax.jvp(lambda v: law.lagrangian(x, v, t), (zero,), (dx,))
            return at_rest * step.dt + slope

        return expanded(image, self.mirror(x), -self.mirror(step.dx)) - expanded(self, x, step.dx)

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
        flags = DiffusionLaw.irreversible(self, step, image)
        return value if flags is None else jnp.where(flags.any(), jnp.inf, value)

    def refuse(self, flags: Any) -> None:
        if flags is None or not flags.any():
            return
        cause, *index = _checks.first_index(flags)
        coordinate = index[0] if len(index) == 1 else tuple(index)
        reason = (
            f"coordinate {coordinate} has no noise of its own, and its drift does not reverse",
            f"the noise on coordinate {coordinate} is not the same after time reversal",
        )[cause]
        raise ValueError(
            f"The entropy production is infinite: {reason}. If some coordinates are odd under "
            "time reversal, as velocities are, say so with parity= (or mode_parity=)."
        )

    def diagnose(self, step: Step) -> None:
        for x, t in ((step.x, step.t), (step.x + step.dx / 2, step.t + step.dt / 2)):
            if np.isfinite(x).all():
                where = f" at x = {np.asarray(x)}, t = {float(t):g}"
                covariance.check(np.asarray(self.diffusion(x, t)), not self._full, where)


def jacobian_diagonal(field: Callable[[Array], Array], x: Array) -> Array:
    """∂fieldᵢ/∂xᵢ for each i, by one `jvp` a coordinate, without holding the whole Jacobian."""
    if x.size <= _DERIVATIVES_AT_ONCE:
        identity = np.eye(x.size, dtype=bool).reshape(x.shape * 2)
        return jnp.where(identity, jax.jacfwd(field)(x), 0).sum(axis=range(x.ndim, 2 * x.ndim))

    def entry(i: Array) -> Array:
        unit = (jnp.arange(x.size) == i).reshape(x.shape).astype(x.dtype)
        return jax.jvp(field, (x,), (unit,))[1].ravel()[i]

    return lax.map(jax.checkpoint(entry), jnp.arange(x.size)).reshape(x.shape)


class Langevin(Model):
    """What `Diffusion` and `SwitchingDiffusion` are both given."""

    drift: Function
    diffusion: Any
    period: Any
    convention: str | None = eqx.field(static=True)
    shape: tuple[int, ...] | None = eqx.field(static=True)
    _parity: Any = eqx.field(static=True)

    def __init__(
        self,
        arguments: tuple[str, ...],
        drift: Any,
        diffusion: Any,
        convention: str | None,
        parity: Any,
        period: Any,
        shape: Any,
    ):
        _checks.choice("convention", convention, (None, *CONVENTIONS))
        self.drift = function("drift", drift, *arguments)
        if callable(diffusion):
            self.diffusion = function("diffusion", diffusion, *arguments)
        else:
            self.diffusion = _checks.parameter("diffusion", diffusion)
            if not _checks.is_traced(self.diffusion):
                covariance.check(self.diffusion, elementwise=shape is not None)
        if shape is not None:
            shape = tuple(_checks.count("shape", n) for n in np.atleast_1d(shape).tolist()) or (1,)
        self.convention, self.shape = convention, shape
        self._parity, self.period = checked_parity(parity), checked_period(period)

    @property
    def parity(self) -> np.ndarray | None:
        """±1 for each coordinate, or None if none was given."""
        return None if self._parity is None else np.reshape(self._parity[1], self._parity[0])

    @property
    def _state_ndim(self) -> int:
        return 1 if self.shape is None else len(self.shape)

    def _flow(self, shape: tuple[int, ...], dtype: Any, *mode: Any) -> DiffusionLaw:
        if self.shape not in (None, shape):
            raise ValueError(f"A state must have the model's shape {self.shape}; got {shape}.")
        args = (shaped(shape, dtype), *mode, shaped((), dtype))
        elementwise = self.shape is not None
        drift = trace("drift", self.drift, args, lambda f: checked_drift(f, shape, dtype))
        diffusion: Covariance | Program
        if isinstance(self.diffusion, Function):
            tidy = lambda D: covariance.conform(
                real_result("diffusion", D, dtype), shape, elementwise
            )
            diffusion = trace("diffusion", self.diffusion, args, tidy)
            varies, changes = diffusion.uses(0), diffusion.uses(-1)
        else:
            regular = covariance.is_regular(self.diffusion, elementwise)
            diffusion = _constant(self.diffusion, shape, dtype, elementwise, regular)
            varies = changes = False
        if varies and self.convention is None:
            raise ValueError(_NEEDS_CONVENTION)
        return DiffusionLaw(
            shape=shape,
            dtype=dtype,
            time_dependent=drift.uses(-1) or changes,
            parity=parity_for(self._parity, shape, dtype),
            ring=ring_for(self.period, shape, dtype),
            given_drift=drift,
            given_diffusion=diffusion,
            convention=self.convention if varies else None,
        )

    def _summary(self) -> list[str]:
        arrays = {"diffusion": self.diffusion, "parity": self.parity, "period": self.period}
        options = {"convention": self.convention, "shape": self.shape}
        parts = [summarise(name, value) for name, value in arrays.items() if value is not None]
        return parts + [f"{name}={value!r}" for name, value in options.items() if value is not None]


class Diffusion(Langevin):
    """The Langevin equation dx = f(x, t) dt + √(2D) dW.

    Its midpoint action is Σ L dt + ½ ln det(4πD dt), with f the Itô drift and

        L = ¼ (ẋ − f + ∇·D)ᵀ D⁻¹ (ẋ − f + ∇·D) + ½ ∇·f − ¼ ∂ᵢ∂ⱼDᵢⱼ.

    Args:
        drift: f, as `drift(x, t)` for one state `x` of shape `(dim,)`.
        diffusion: D: a scalar, a diagonal `(dim,)`, a symmetric matrix `(dim, dim)`, or a function
            `(x, t)` that gives one of them. Coordinates with D = 0 add nothing to the action.
        convention: How f is meant when D is a function. The Itô drift is f for `"ito"`,
            f + ½ (∂ₖgᵢⱼ) gₖⱼ with g = √(2D) for `"stratonovich"`, and f + ∇·D for `"isothermal"`.
        parity: For each coordinate, +1 if it is even under time reversal and −1 if it is odd.
        period: The length of the ring: one, or one a coordinate, with None for the line. The
            functions then get x in [0, period).
        shape: The shape of a state, such as `(n_particles, dim)`. D, `parity` and `period` then
            broadcast against it elementwise.

    >>> ring = pp.Diffusion(lambda x, t: 2.0 + jnp.sin(x), 0.5, period=2 * np.pi)
    >>> print(f"{pp.log_ratio(ring, pp.Path([-0.1, 0.1], 0.01)):.3f}")  # f Δx / D
    0.800
    """

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Any,
        *,
        convention: str | None = None,
        parity: Any = None,
        period: Any = None,
        shape: Any = None,
    ):
        super().__init__(("x", "t"), drift, diffusion, convention, parity, period, shape)
        if callable(diffusion) and convention is None:
            raise ValueError(_NEEDS_CONVENTION)

    def _law(self, shape: tuple[int, ...], dtype: Any) -> DiffusionLaw:
        return self._flow(shape, dtype)


_NEEDS_CONVENTION = (
    "convention must be 'ito', 'stratonovich' or 'isothermal' when diffusion is a function, since "
    "the three are different models; got None."
)


def checked_drift(value: Any, shape: tuple[int, ...], dtype: Any) -> Array:
    f = real_result("drift", value, dtype)
    if f.shape != shape and not f.size == math.prod(shape) == 1:
        raise ValueError(
            f"drift must return the shape of a state, {shape}; got {f.shape}. If a path is "
            "(dim, n_times), transpose it to (n_times, dim)."
        )
    return f.reshape(shape)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _constant(D: Array, shape: Any, dtype: Any, elementwise: bool, regular: bool) -> Covariance:
    conformed = covariance.conform(D.astype(dtype), shape, elementwise)
    return covariance.factorise(conformed, shape, regular)
