"""The coefficients of a Langevin equation, which may switch between modes, and its generator.

For the three conventions of the drift, see Lau and Lubensky, Phys. Rev. E 76, 011123, 2007.
"""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import whole_numbers
from pathep._jax.programs import Program
from pathep._jax.pytrees import replace
from pathep._jax.tracers import is_traced
from pathep._numerics.arrays import matmul
from pathep._numerics.jacobians import jacobian_diagonal
from pathep._types import AnyArray
from pathep.diagnostics.diffusion import DiffusionDiagnostics
from pathep.diagnostics.rates import check_modes, describe_point, off_diagonal
from pathep.laws import covariance
from pathep.laws.covariance import Covariance
from pathep.laws.generators.base import OfStep, States, over_jumps, summed
from pathep.laws.generators.positions import Positions
from pathep.steps import Step, time_rounding


class FokkerPlanck(Positions):
    """The generator L = f·∇ + D:∇∇ of dx = f dt + √(2D) dW, plus any switches of mode."""

    given_drift: Program
    given_diffusion: Covariance | Program
    """The factors of a constant D, or a function that returns D."""
    convention: str | None = eqx.field(static=True)
    """The convention of the given drift. It is None if D does not depend on x: then all agree."""
    given_rates: Array | Program | None = None
    """The rates of the switches. A constant matrix has a zero diagonal."""
    mode_parity: Array | None = None
    """The mode that each mode becomes under time reversal, or None if all stay the same."""
    mode: Array | None = None
    """The mode in which the coefficients are read."""
    given_reversed_drift: Program | None = None
    """The drift with its odd parameters flipped, or None if it has none."""

    @property
    def diagnostics(self) -> DiffusionDiagnostics:
        return DiffusionDiagnostics(self)

    # The coefficients

    @property
    def without_interaction(self) -> "FokkerPlanck":
        """The same coefficients without any forces between particles."""
        return self

    def written_drift(self, x: Array, t: Array) -> Array:
        """Return f as the user wrote it, in the user's convention."""
        return self.given_drift(self.wrap(x), self.mode, t)

    def diffusion(self, x: Array, t: Array) -> Array:
        """Return D, with the shape of a state or as a matrix."""
        if isinstance(self.given_diffusion, Covariance):
            return self.given_diffusion.value
        return self.given_diffusion(self.wrap(x), self.mode, t)

    def covariance(self, x: Array, t: Array) -> Covariance:
        """Return the factors of D."""
        if isinstance(self.given_diffusion, Covariance):
            return self.given_diffusion
        return covariance.factorise(self.diffusion(x, t), self.shape)

    def diffusion_times(self, x: Array, t: Array, v: Array) -> Array:
        """Return Dv. It takes no root of D, so it is as smooth as D is."""
        D = self.diffusion(x, t)
        return matmul(D, v) if self.correlated else D * v

    def diffusion_divergence(self, x: Array, t: Array) -> Array:
        """Return (∇·D)ᵢ = ∂ⱼDᵢⱼ."""
        D = lambda x: self.diffusion(x, t)
        if self.correlated:
            return jnp.einsum("ijj->i", jax.jacfwd(D)(x))
        return self.divergence_terms(D, x)

    def drift(self, x: Array, t: Array) -> Array:
        """Return the Itô drift.

        A Stratonovich drift gains ½ (∂ₖgᵢⱼ) gₖⱼ with g = √(2D), and an isothermal one gains ∇·D.
        """
        f = self.written_drift(x, t)
        if self.convention == "isothermal":
            return f + self.diffusion_divergence(x, t)
        if self.convention == "stratonovich" and self.correlated:
            g = lambda x: covariance.symmetric_root(2 * self.diffusion(x, t))
            return f + jnp.einsum("ijk,kj->i", jax.jacfwd(g)(x), g(x), precision="highest") / 2
        if self.convention == "stratonovich":
            return f + self.diffusion_divergence(x, t) / 2
        return f

    def midpoint_drift(self, x: Array, t: Array) -> Array:
        """Return f − ∇·D, with f the Itô drift."""
        if self.convention in (None, "isothermal"):
            return self.written_drift(x, t)
        return self.drift(x, t) - self.diffusion_divergence(x, t)

    @property
    def correlated(self) -> bool:
        """Whether D is a matrix."""
        given = self.given_diffusion
        return (given.value if isinstance(given, Covariance) else given.output).shape != self.shape

    def variances(self, x: Array, t: Array) -> Array:
        """Return Dᵢᵢ, with the shape of a state."""
        D = self.diffusion(x, t)
        return jnp.diag(D) if self.correlated else D

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """The shape of dW."""
        if isinstance(self.given_diffusion, covariance.Partial):
            return (*self.shape[:-1], len(self.given_diffusion.noisy))
        return self.shape

    def noise_map(self, x: Array, t: Array) -> Array:
        """Return the matrix g that takes the flattened dW to the flattened dx."""
        dW = jnp.zeros(self.noise_shape, self.dtype)
        return jax.jacfwd(self.covariance(x, t).kick)(dW).reshape(x.size, -1)

    def noise_matrix(self, x: Array, t: Array) -> Array:
        """Return D = ½ g gᵀ as a matrix over the flattened state."""
        g = self.noise_map(x, t)
        return jnp.matmul(g, g.T, precision="highest") / 2

    def divergence_terms(self, field: Callable[[Array], Array], x: Array) -> Array:
        """Return ∂fieldᵢ/∂xᵢ for each i."""
        return jacobian_diagonal(field, x, self.parity)

    @property
    def has_regular_noise(self) -> bool:
        """Whether D is constant, and known to be positive definite."""
        return isinstance(self.given_diffusion, Covariance) and self.given_diffusion.regular

    @property
    def may_stick(self) -> bool:
        """Whether there is a wall at which the noise may vanish."""
        return self.walls is not None and not self.has_regular_noise

    def check_at(self, x: Array, t: Array) -> None:
        """Raise an error that names an invalid D or rate, if there is one here."""
        D = np.asarray(self.diffusion(x, t))
        hint = ". If the noise vanishes at an edge, which a step can cross, put walls= there"
        if self.correlated and np.triu(D, 1).any():  # A wall holds only a single coordinate.
            hint = (
                ". A step can leave a surface, such as a sphere, or cross an edge. Write D so that "
                "it is valid there too: for a unit vector n, use (n·n) δᵢⱼ − nᵢnⱼ in place of "
                "δᵢⱼ − nᵢnⱼ"
            )
        where = describe_point(x=x, t=t) + ("" if self.convention is None else hint)
        covariance.check(D, not self.correlated, where)
        self.switching_rates(x, t)

    # The modes

    @property
    def has_modes(self) -> bool:
        return self.given_rates is not None

    @property
    def n_modes(self) -> int:
        if (rates := self.given_rates) is None:
            return 1
        return (rates.output if isinstance(rates, Program) else rates).shape[0]

    def in_mode(self, mode: AnyArray | int | None) -> Self:
        """Return the generator whose coefficients are read in this mode."""
        return replace(self, mode=mode) if self.has_modes else self

    def switching_rates(self, x: Array, t: Array) -> Array:
        """Return the rate from each mode to each other one, with a zero diagonal."""
        if isinstance(self.given_rates, Program):
            return jnp.asarray(
                off_diagonal(self.given_rates(self.wrap(x), t), describe_point(x=x, t=t))
            )
        none = jnp.zeros((1, 1), self.dtype)
        return none if self.given_rates is None else jnp.asarray(self.given_rates)

    def choice_rates(self, step: Step, t: Array) -> Array:
        return self.switching_rates(step.middle[0], t)[step.mode]

    def checked_start(self, x: AnyArray, mode: AnyArray | None) -> States:
        if mode is not None and not is_traced(mode):
            check_modes("x0's mode", mode := whole_numbers("x0's mode", mode), self.n_modes)
        return super().checked_start(x, mode)

    # Time reversal

    @property
    def is_even(self) -> bool:
        """Whether time reversal leaves every state and every parameter as it is."""
        return self.parity is None and self.mode_parity is None and not self.has_odd_parameters

    @property
    def has_odd_parameters(self) -> bool:
        return self.given_reversed_drift is not None

    def mirror_mode(self, mode: Array) -> Array:
        return mode if self.mode_parity is None else jnp.asarray(self.mode_parity)[mode]

    @property
    def image(self) -> Self:
        """The coefficients of a reversed step: its mode and its odd parameters are flipped."""
        image = self if self.mode is None else self.in_mode(self.mirror_mode(self.mode))
        if not self.has_odd_parameters:
            return image
        drift, reversed_drift = self.given_drift, self.given_reversed_drift
        return replace(image, given_drift=reversed_drift, given_reversed_drift=drift)

    def mirrored_drift(self, x: Array, t: Array) -> Array:
        """Return ε f_R(εx), where f_R is the `midpoint_drift` of the `image`."""
        return self.mirror(self.image.midpoint_drift(self.mirror(x), t))

    def irreversible_drift(self, x: Array, t: Array) -> Array:
        """Return u = ½ [f(x) + ε f_R(εx)], where f is the `midpoint_drift`."""
        f = self.midpoint_drift(x, t)
        return f if self.is_even else (f + self.mirrored_drift(x, t)) / 2

    def reversible_drift(self, x: Array, t: Array) -> Array:
        """Return r = f − u."""
        return self.midpoint_drift(x, t) - self.irreversible_drift(x, t)

    # The operator

    def protocol(self, t: Array) -> Array:
        def at(x: Array, mode: Array) -> Array:
            here, x = self.in_mode(mode), x if self.walls is None else self.walls.clip(x)
            parts = here.written_drift(x, t), here.diffusion(x, t), self.switching_rates(x, t)[mode]
            reverse = [here.image.written_drift(x, t)] if self.has_odd_parameters else []
            return jnp.concatenate([part.ravel() for part in (*parts, *reverse)])

        modes = jnp.arange(self.n_modes)
        return jax.vmap(jax.vmap(at, (0, None)), (None, 0))(self.probes(), modes)

    def margin(self, t: Array, dt: Array) -> Array | int:
        """Return how far inside a step its ends are read, in case the protocol jumps at one."""
        return jnp.minimum(time_rounding(t + dt), dt / 2) if self.time_dependent else 0

    @property
    def has_walls(self) -> bool:
        return self.walls is not None

    def expected(self, phi: OfStep, step: Step) -> Array:
        """Return Lφ dt, plus a term for any walls.

        That term is the derivative of φ along the push of the walls, where the path met them.
        """
        x, t, here = step.x, step.t, self.in_mode(step.mode)
        rest = self.at_rest(x, step.mode, t, jnp.zeros_like(t))

        def moved(dx: Array, dt: Array = rest.dt, x: Array = x) -> Array:
            return phi(rest._replace(x=x, x_next=x + dx, dx=dx, dt=dt))

        def curvature(i: Array) -> Array:
            """Return the second derivative of φ along column i of √(2D)."""
            dW = (jnp.arange(n_noises, dtype=i.dtype) == i).astype(self.dtype)
            kick = here.covariance(x, t).kick(dW.reshape(self.noise_shape))
            slope = lambda dx: jax.jvp(moved, (dx,), (kick,))[1]
            return jax.jvp(slope, (rest.dx,), (kick,))[1]

        n_noises = math.prod(self.noise_shape)
        rate = jax.jvp(moved, (rest.dx, rest.dt), (here.drift(x, t), jnp.ones_like(t)))[1]
        rate += summed(curvature, n_noises) / 2
        if self.has_modes:
            assert step.mode is not None
            mode_dtype = step.mode.dtype
            switch = lambda new: phi(rest._replace(mode_next=new.astype(mode_dtype)))
            rate += over_jumps(self.switching_rates(x, t)[step.mode], switch)
        if self.walls is None or step.push is None:
            return rate * step.dt
        if not self.is_even:
            raise ValueError(
                "controls must be None for a model with both walls and a parity or a "
                "reversed_drift."
            )
        contact = self.walls.contact(step.x_next - step.push, step.push)
        slope = jax.jvp(lambda dx: moved(dx, x=contact), (rest.dx,), (step.push,))[1]
        return rate * step.dt + jnp.where(jnp.isfinite(slope), slope, 0)
