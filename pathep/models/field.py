"""Stochastic fields on a periodic grid."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep import _checks
from pathep._numerics import jacobians, stability
from pathep._numerics.arrays import replaced
from pathep._tracing.programs import Program
from pathep.lattice import Lattice
from pathep.models import covariance
from pathep.models.base import Step, summarise
from pathep.models.conserved import Conserved
from pathep.models.covariance import Covariance, tolerance
from pathep.models.diffusion import Langevin
from pathep.models.flow import DiffusionLaw


class FieldLaw(DiffusionLaw):
    """A diffusion with one coordinate for each component at each site."""

    lattice: Lattice = eqx.field(kw_only=True)
    conserved: tuple[bool, ...] = eqx.field(static=True, kw_only=True)
    reach: int | None = eqx.field(static=True, kw_only=True)

    stiff: ClassVar[bool] = True

    def diffusion(self, x: Array, t: Array) -> Array:
        """D/ΔV at each site. Where the noise is conserved, `covariance` multiplies it by −∇²."""
        D = super().diffusion(x, t)
        return self._per_cell(D) if isinstance(self.given_diffusion, Program) else D

    def covariance(self, x: Array, t: Array) -> Covariance:
        if isinstance(self.given_diffusion, Covariance):
            return self.given_diffusion
        return self._factorise(self.diffusion(x, t))

    def _per_cell(self, D: Array) -> Array:
        return D / self.lattice.cell_volume.astype(self.dtype)

    def _factorise(self, D: Array, regular: bool = False) -> Covariance:
        if any(self.conserved):
            return Conserved.of(D, self.lattice, self.conserved)
        return covariance.factorise(D, self.shape, regular)

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (len(self.lattice.grid), *self.shape) if any(self.conserved) else self.shape

    def divergence_terms(self, field: Callable[[Array], Array], x: Array) -> Array:
        if self.reach is None:
            return super().divergence_terms(field, x)
        return jacobians.stencil_diagonal(field, x, self.reach, tolerance(self.dtype))

    def share_shape(self, resolve: str) -> tuple[int, ...]:
        return self.lattice.grid if resolve == "space" else super().share_shape(resolve)

    def by_cell(self, terms: Array) -> Array:
        return terms.sum(axis=0)

    def irreversible(self, step: Step, image: DiffusionLaw | None = None) -> Array | None:
        """One flag a component, not one a site."""
        flags = super().irreversible(step, image)
        return None if flags is None else flags.any(axis=self.lattice._axes)

    def name_of(self, *index: int) -> str:
        if self.conserved[index[0]]:
            return f"the mass of component {index[0]}, which is declared conserved,"
        return f"component {index[0]}"

    def too_stiff(self, x: Array, t: Array, dt: Array) -> Array:
        return stability.spectral_radius(lambda v: _response(self, x, t, v) * dt, x) > 2

    def check_step(self, x: Array, t: Array, dt: Array, method: str) -> None:
        self._check_reach(x, t)
        law, x, t = jax.device_put((self, x, t))
        rates = stability.fastest_modes(lambda v: _response(law, x, t, v), x)
        limit = min((stability.longest_step(rate, method) for rate in rates), default=math.inf)
        if dt > limit:
            raise ValueError(
                f"dt must be below the stability limit of method={method!r}, which is {limit:.3g} "
                f"for the field at t = {t:g}; got {dt:g}. Try dt = {_round_down(limit / 4):g}."
            )

    def diagnose(self, step: Step) -> None:
        super().diagnose(step)
        self._check_reach(step.x + step.dx / 2, step.t + step.dt / 2)

    def _check_reach(self, x: Array, t: Array) -> None:
        if self.reach is None:
            return
        seen, wrong = _reach_of(self, x, t)
        if wrong:
            found = f"feels one {seen} sites away" if seen > self.reach else "feels one beyond it"
            raise ValueError(
                f"reach must be the radius of the model's stencil, in sites; got {self.reach}, but "
                f"a site {found}. Each Laplacian adds 1. If the drift is not local, leave it None."
            )


@jax.jit
def _response(law: FieldLaw, x: Array, t: Array, v: Array) -> Array:
    """The drift's Jacobian, applied to v."""
    return jax.jvp(lambda x: law.given_drift(x, t), (x,), (v,))[1]


@jax.jit
def _reach_of(law: FieldLaw, x: Array, t: Array) -> tuple[Array, Array]:
    """The reach that one site is seen to have, and whether the declared one fails anywhere."""
    seen, wrong = jnp.zeros((), int), jnp.array(False)
    for field in (lambda x: law.given_drift(x, t), lambda x: law.diffusion(x, t)):
        along = jax.linearize(field, x)[1]
        finite = jnp.isfinite(along(jacobians.uneven(x))).all()
        seen = jnp.maximum(seen, jacobians.reach_seen(along, x, tolerance(law.dtype)))
        wrong |= finite & jnp.isnan(law.divergence_terms(field, x)).any()
    return seen, wrong


@jax.jit
def _constant_noise(law: FieldLaw) -> Covariance:
    given = law.given_diffusion
    assert isinstance(given, Covariance)
    return law._factorise(law._per_cell(given.value), given.regular)


def _round_down(dt: float) -> float:
    """The nearest 1, 2 or 5 times a power of ten below, which divides round durations."""
    power = 10.0 ** math.floor(math.log10(dt))
    return max(digit * power for digit in (0.5, 1, 2, 5) if digit * power <= dt)


class Field(Langevin):
    """∂φ/∂t = f[φ] + √(2D) η, or + ∇·(√(2D) η) if `conserved`, on a periodic grid.

    η is white in space and time, so a cell of volume ΔV gets noise of strength D/ΔV. The action is
    that of a `Diffusion` with the matrix D/ΔV, or −D∇²/ΔV, which is inverted by FFT.

    Args:
        drift: f, as `drift(phi, t)` for one field of this `shape`. It is the whole drift, so for a
            conserved field it is itself a divergence. `Lattice` has the operators.
        diffusion: D: a scalar, one a component, an array that broadcasts against the field, or a
            function `(phi, t)` that gives one of them. If any component is conserved, D can depend
            only on the component and the time.
        shape: `(components, *grid)`, for a grid in one to three dimensions.
        spacing: The distance between neighbouring sites: one, or one an axis.
        conserved: Whether the noise is the divergence of a current: one flag, or one a component.
        reach: The radius of the stencil of the drift (and of D), in sites along any axis. The
            Jacobian term then costs a fixed number of derivatives of the drift, not one a site.
        parity: For each component, +1 if it is even under time reversal and −1 if it is odd.
        convention: As for a `Diffusion`. It is needed if D depends on the field.

    >>> line = pp.Lattice(16, 0.5)
    >>> spreading = lambda phi, t: line.laplacian(phi)
    >>> gas = pp.Field(spreading, 0.1, shape=(1, 16), spacing=0.5, conserved=True, reach=1)
    >>> path = pp.simulate(gas, 1.0, key=jax.random.key(0), duration=1, dt=0.05)
    >>> print(path.x.shape, f"{line.integral(path.x[-1]):.6f}")
    (21, 1, 16) 8.000000
    """

    lattice: Lattice
    conserved: tuple[bool, ...] = eqx.field(static=True)
    reach: int | None = eqx.field(static=True)

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Any,
        *,
        shape: Any,
        spacing: Any,
        conserved: Any = False,
        reach: int | None = None,
        parity: Any = None,
        convention: str | None = None,
    ):
        if np.ndim(shape) != 1 or not 2 <= len(shape) <= 4:
            raise ValueError(
                "shape must be (components, *grid), with one to three axes in the grid, such as "
                f"(1, 64) for one field on a line; got {shape}."
            )
        shape = tuple(_checks.count("shape", n) for n in shape)
        self.lattice = Lattice(shape[1:], spacing)
        self.reach = None if reach is None else _checks.count("reach", reach, minimum=0)
        flags = np.asarray(conserved)
        if flags.dtype != bool or flags.shape not in ((), shape[:1]):
            raise ValueError(
                f"conserved must be True or False, or one of them for each of the {shape[0]} "
                f"components; got {_checks.describe(conserved)}."
            )
        self.conserved = tuple(np.broadcast_to(flags, shape[:1]).tolist())
        if not callable(diffusion):
            diffusion = self._by_component(_checks.real_array("diffusion", diffusion), shape)
        if parity is not None:
            parity = _checks.real_array("parity", parity)
            if parity.shape not in ((), shape[:1]):
                raise ValueError(
                    f"parity must have one entry for each of the {shape[0]} components; got shape "
                    f"{parity.shape}."
                )
            parity = parity.reshape(-1, *[1] * len(shape[1:]))
        super().__init__(("phi", "t"), drift, diffusion, convention, parity, None, shape)

    @property
    def spacing(self) -> Any:
        """The distance between neighbouring sites, along each axis."""
        return self.lattice.spacing

    def _by_component(self, D: Any, shape: tuple[int, ...]) -> Any:
        """D, with a list of one value a component turned so that it broadcasts."""
        column = (shape[0], *[1] * len(shape[1:]))
        if D.shape == shape[:1]:
            if shape[0] == shape[-1] > 1:
                raise ValueError(
                    f"diffusion of shape {D.shape} could run over the components or along the grid "
                    f"of a field of shape {shape}. Give it all the axes, such as {column}."
                )
            D = D.reshape(column)
        jax.eval_shape(lambda D: covariance.conform(D, shape, elementwise=True), D)
        if any(self.conserved) and D.size > 1 and D.shape != column:
            raise ValueError(f"{_MUST_BE_UNIFORM}; got shape {D.shape}.")
        return D

    def _conform(self, D: Array, shape: tuple[int, ...]) -> Array:
        return super()._conform(self._by_component(D, shape), shape)

    def _law(self, shape: tuple[int, ...], dtype: Any) -> FieldLaw:
        flow = self._flow(shape, dtype)
        if flow.convention is not None and any(self.conserved):
            raise ValueError(f"{_MUST_BE_UNIFORM}; got a function of the field.")
        law = FieldLaw(
            **vars(flow), lattice=self.lattice, conserved=self.conserved, reach=self.reach
        )
        if isinstance(law.given_diffusion, Program):
            return law
        return replaced(law, given_diffusion=_constant_noise(replaced(law, given_drift=None)))

    def _summary(self) -> list[str]:
        options = [f"conserved={self.conserved}"] if any(self.conserved) else []
        options += [] if self.reach is None else [f"reach={self.reach}"]
        return [*super()._summary(), summarise("spacing", self.spacing), *options]


_MUST_BE_UNIFORM = (
    "diffusion must be one number, or one a component, for conserved noise, whose action is "
    "inverted by FFT"
)
