"""The coefficients of a field: a diffusion with one coordinate for each component at each site."""

import math
from collections.abc import Callable
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import tolerance
from pathep._jax.programs import Program
from pathep._jax.pytrees import Node, replace
from pathep._numerics import fourier, jacobians
from pathep.diagnostics.field import FieldDiagnostics
from pathep.lattice import Lattice
from pathep.laws import covariance
from pathep.laws.conserved import Conserved, Weighted
from pathep.laws.covariance import Covariance
from pathep.laws.generators.base import OfStep
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.steps import Step

_MAX_SIZE_FOR_EXACT_TRACE = 256
_COST_OF_SAMPLE = 16


class Potential(Node):
    """A quadratic function of a field, U = ½ φ·Hφ − b·φ."""

    H: Array
    """A symbol, as in `_numerics.fourier`."""
    b: Array
    """The modes of a uniform field."""

    def __call__(self, x: Array) -> Array:
        modes = fourier.to_modes(x)
        return fourier.dot(self.gradient(modes / 2), modes, x.shape[1:])

    def change(self, step: Step) -> Array:
        """Return the increase of U in a step."""
        dx = fourier.to_modes(step.dx)
        return fourier.dot(self.gradient(fourier.to_modes(step.x) + dx / 2), dx, step.x.shape[1:])

    def gradient(self, modes: Array) -> Array:
        """Return the modes of ∇U, at the field with these modes."""
        return fourier.apply(self.H, modes) - self.b


class FieldFokkerPlanck(FokkerPlanck):
    """The generator of a field, whose state has the shape `(components, *grid)`."""

    lattice: Lattice = eqx.field(kw_only=True)
    conserved: tuple[bool, ...] = eqx.field(static=True, kw_only=True)
    reach: int | None = eqx.field(static=True, kw_only=True)
    """The radius of the drift's stencil in sites, or None if the drift may not be local."""
    uniform_noise: bool = eqx.field(static=True, kw_only=True)
    """Whether D is known to be the same at every site."""
    potential: Potential | None = eqx.field(default=None, kw_only=True)
    """The part of S_m that a run takes as an exact difference, if its steps are long."""

    methods: ClassVar[tuple[str, ...]] = ("euler", "heun", "exponential")

    @property
    def diagnostics(self) -> FieldDiagnostics:
        return FieldDiagnostics(self)

    @property
    def grid(self) -> tuple[int, ...]:
        return self.shape[1:]

    @property
    def has_unequal_links(self) -> bool:
        """Whether some noise is conserved, and D may vary in space."""
        return any(self.conserved) and not self.uniform_noise

    def diffusion(self, x: Array, t: Array) -> Array:
        """Return D/ΔV at each site. For conserved noise, `covariance` makes −∇·D∇ of it."""
        D = super().diffusion(x, t)
        return self._per_cell(D) if isinstance(self.given_diffusion, Program) else D

    def covariance(self, x: Array, t: Array) -> Covariance:
        if isinstance(self.given_diffusion, Covariance):
            return self.given_diffusion
        return self._factorise(self.diffusion(x, t))

    def diffusion_times(self, x: Array, t: Array, v: Array) -> Array:
        """Return Dv/ΔV, or −∇·(D∇v)/ΔV for a conserved component."""
        D = self.diffusion(x, t)
        if not any(self.conserved):
            return D * v
        return self._from_links(self.lattice.on_links(D) * self.lattice.gradient(v), D * v)

    def diffusion_divergence(self, x: Array, t: Array) -> Array:
        """Return ∂ⱼDᵢⱼ. For a conserved component it is −∇·s, where s is the slope of a link's D
        as mass crosses that link: s = [∂/∂φ(r + h) − ∂/∂φ(r)] [D(r) + D(r + h)]/2h.

        With one noise per link, a Stratonovich drift gains half of this, as if D were diagonal.
        """
        D = lambda x: self.diffusion(x, t)
        pointwise = jacobians.pointwise_diagonal(D, x)
        own = self.divergence_terms(D, x) if pointwise is None else pointwise
        if not any(self.conserved):
            return own

        def between_ends(a: int) -> Array:
            """Return [∂D(r)/∂φ(r + h) − ∂D(r + h)/∂φ(r)]/h along one axis."""
            moved = lambda by: self.divergence_terms(lambda x: jnp.roll(D(x), by, a + 1), x)
            h = self.lattice.spacing[a].astype(self.dtype)
            return (jnp.roll(moved(1), -1, a + 1) - moved(-1)) / h

        slopes = self.lattice.gradient(own)
        if pointwise is None:
            slopes += jnp.stack([between_ends(a) for a in range(len(self.grid))])
        return self._from_links(slopes / 2, own)

    def _from_links(self, links: Array, sites: Array) -> Array:
        """Return −∇·links for the conserved components, and `sites` for the others."""
        conserved = np.reshape(self.conserved, (-1, *[1] * len(self.grid)))
        return jnp.where(conserved, -self.lattice.divergence(links), sites)

    def _per_cell(self, D: Array) -> Array:
        return D / self.lattice.cell_volume.astype(self.dtype)

    def _factorise(self, D: Array, regular: bool = False) -> Covariance:
        if any(self.conserved):
            kind = Weighted if self.has_unequal_links else Conserved
            return kind.of(D, self.lattice, self.conserved)
        return covariance.factorise(D, self.shape, regular)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (len(self.lattice.grid), *self.shape) if any(self.conserved) else self.shape

    def divergence_terms(self, field: Callable[[Array], Array], x: Array) -> Array:
        if self.reach is None:
            return super().divergence_terms(field, x)
        # The D of a link is read at both of its ends, so ∇·D reaches one site further than D.
        further = self.convention is not None and any(self.conserved)
        return jacobians.stencil_diagonal(field, x, self.reach + further, tolerance(self.dtype))

    def expected(self, phi: OfStep, step: Step) -> Array:
        """Return Lφ dt, or at a sample an unbiased estimate of it whose cost is that of one noise.

        The estimate is half the second derivative of φ along dx = ε kick + ε² f dt. Its trace is
        that of Hutchinson, Commun. Stat. Simul. Comput. 18, 1059 (1989).
        """
        if step.sample is None:
            return super().expected(phi, step)
        x, t, dt, kick = step.sample
        push, zero, one = self.drift(x, t) * dt, jnp.zeros_like(t), jnp.ones_like(t)

        def moved(e: Array) -> Array:
            dx = e * kick + e * e * push
            return phi(Step(x, x + dx, dx, t, e * e * dt))

        return jax.jvp(lambda e: jax.jvp(moved, (e,), (one,))[1], (zero,), (one,))[1] / 2

    @property
    def is_large(self) -> bool:
        """Whether `expected` is too slow without a sample."""
        return math.prod(self.shape) > _MAX_SIZE_FOR_EXACT_TRACE

    @property
    def cost_of_expected(self) -> int:
        return _COST_OF_SAMPLE if self.is_large else super().cost_of_expected

    def boundary_entropy(self, x: Array) -> Array | None:
        return None if self.potential is None else self.potential(x)

    @jax.jit
    def constant_noise(self) -> Covariance:
        """Return the factors of D/ΔV, if `given_diffusion` is still the user's constant D."""
        given = self.given_diffusion
        assert isinstance(given, Covariance)
        return self._factorise(self._per_cell(given.value), given.regular)

    def unit_noise(self) -> Covariance:
        """Return the factors of the same kind of noise, with D/ΔV = 1 in every component."""
        return replace(self, uniform_noise=True)._factorise(jnp.ones(self.shape, self.dtype), True)

    # The split of the force into a gradient and the rest, for a D that is uniform and constant

    def inverse_diffusion(self, modes: Array) -> Array:
        """Apply D⁻¹ to the modes of a field."""
        D = cast(Covariance, self.given_diffusion)
        return fourier.scaled(fourier.kept_half(D.inverse_root) ** 2, modes)

    def driving(self, x: Array, t: Array) -> Array:
        """Return the modes of w = D⁻¹u + ∇U, the part of the force that the potential lacks."""
        force = self.inverse_diffusion(fourier.to_modes(self.irreversible_drift(x, t)))
        return force + cast(Potential, self.potential).gradient(fourier.to_modes(x))

    def potential_of(self, L: Array, L_R: Array, x: Array, t: Array) -> Potential:
        """Return the U that takes the symmetric part out of D⁻¹∇u, and the mean out of w at x.

        L and L_R are the Jacobians of the drift and of that of the `image`.
        """
        signs = self.mirror(jnp.ones_like(x))[(slice(None), *[slice(1)] * len(self.grid))]
        L_u = (L + jnp.where(signs[None] == signs[:, None], L_R, -L_R)) / 2
        force = jax.vmap(self.inverse_diffusion, 1, 1)(L_u)
        potential = Potential(-(force + fourier.adjoint(force)) / 2, jnp.zeros_like(L[0]))
        w, origin = replace(self, potential=potential).driving(x, t), (..., *[0] * len(self.grid))
        return replace(potential, b=potential.b.at[origin].set(w[origin]))
