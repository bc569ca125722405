"""The checks of a field: an unstable time step, a wrong `reach`, or a negative density."""

import functools
import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import first_index, tolerance
from pathep._jax.devices import jit_unoptimised
from pathep._numerics import jacobians, stability
from pathep.diagnostics.coefficients import FieldCoefficients
from pathep.diagnostics.diffusion import DiffusionDiagnostics
from pathep.steps import Step

_TOO_FEW_PARTICLES = (
    "Dean's equation needs many particles in every cell, ρΔV ≫ 1, or its noise makes the density "
    "negative. Raise the density or the spacing or, if the cells do hold many, shorten dt. For few "
    "particles, use pp.Particles or pp.LatticeProcess."
)
_NO_INVERSE = (
    "The action of conserved noise needs D > 0 on every link of a component, or on none. In two "
    "and three dimensions, the inverse or the determinant of D may also fail if D varies by a "
    "factor above about 1e5. Add a small constant to D, or use float64."
)


class FieldDiagnostics(DiffusionDiagnostics):
    """The checks of a diffusion, and a linear stability analysis of the drift."""

    motion: FieldCoefficients

    def _group_flags(self, flags: Array) -> Array:
        """Return one flag per component, not one per site."""
        return flags.any(axis=range(1, flags.ndim))

    def _name_of(self, *index: int) -> str:
        if self.motion.conserved[index[0]]:
            return f"the mass of component {index[0]}, which is declared conserved,"
        return f"component {index[0]}"

    def is_stable(self, x: Array, t: Array, dt: Array) -> Array:
        radius = stability.spectral_radius(lambda v: _jacobian_times(self.motion, x, t, v) * dt, x)
        return super().is_stable(x, t, dt) & ~(radius > 2) & self.admits(x, t)

    def admits(self, x: Array, t: Array) -> Array | bool:
        return (self.motion.diffusion(x, t) >= 0).all() if self._is_dean else True

    @property
    def _is_dean(self) -> bool:
        """Whether some noise is conserved, and D depends on the field."""
        return any(self.motion.conserved) and self.motion.convention is not None

    @property
    def edge_advice(self) -> str:
        return _TOO_FEW_PARTICLES if self._is_dean else super().edge_advice

    @property
    def other_causes_of_nan(self) -> str:
        return f" {_NO_INVERSE}" if self.motion.has_unequal_links else ""

    def check_time_step(self, start: Callable[[], Array], t: Array, dt: Array, method: str) -> None:
        self.check_reach(x := start(), t)
        motion, x, t = jax.device_put((self.motion, x, t))
        rates = stability.fastest_modes(lambda v: _jacobian_times(motion, x, t, v), x, dt)
        limit = min((stability.longest_step(rate, method) for rate in rates), default=math.inf)
        if dt > limit:
            raise ValueError(
                f"dt must be below the stability limit of method={method!r}, which is {limit:.3g} "
                f"for the field at t = {t:g}; got {dt:g}. If D is constant and uniform, "
                "method='exponential' integrates the linear part exactly. Or try "
                f"dt = {round_down(limit / 4):g}."
            )

    def explain(self, step: Step) -> None:
        frames = (step.x, step.t), (step.x_next, step.end), step.middle
        for x, t in frames if self._is_dean else ():
            if (D := np.asarray(self.motion.diffusion(x, t))).min() < 0:
                where = first_index(D < 0)
                raise ValueError(
                    f"diffusion must not be negative; got a negative value for component "
                    f"{where[0]} at the site {list(where[1:])} and t = {t:g}, where the field is "
                    f"{x[where]:.3g}. {_TOO_FEW_PARTICLES}"
                )
        super().explain(step)
        self.check_reach(*step.middle)
        if self.motion.has_unequal_links and step.dx.any() and np.isfinite(step.dx).all():
            for x, t in ((step.x, step.t), step.middle):
                if np.isnan(_action_of_noise(self.motion, x, t)):
                    D = np.asarray(self.motion.diffusion(x, t))
                    raise ValueError(
                        f"{_NO_INVERSE} At t = {t:g}, D/ΔV ranges from {D.min():.3g} to "
                        f"{D.max():.3g}."
                    )

    def check_reach(self, x: Array, t: Array) -> None:
        """Raise an error if the drift or D reaches further than the user has declared."""
        if (reach := self.motion.reach) is None:
            return
        seen, wrong = _reach_of(self.motion, x, t)
        if wrong:
            found = f"feels one {seen} sites away" if seen > reach else "feels one beyond it"
            raise ValueError(
                f"reach must be the radius of the model's stencil, in sites; got {reach}, but "
                f"a site {found}. Each Laplacian adds 1. If the drift is not local, leave it None."
            )


@jit_unoptimised
def _jacobian_times(motion: FieldCoefficients, x: Array, t: Array, v: Array) -> Array:
    """Return the Jacobian of the drift, applied to v."""
    return jax.jvp(lambda x: motion.written_drift(x, t), (x,), (v,))[1]


@jit_unoptimised
def _action_of_noise(motion: FieldCoefficients, x: Array, t: Array) -> Array:
    """Return uᵀD⁻¹u + ½ ln det 4πD, for a u that has a part in every mode."""
    D = motion.covariance(x, t)
    return D.squares(jacobians.hashed_weights(x)).sum() + D.log_normaliser(jnp.ones_like(t))


@jit_unoptimised
def _reach_of(motion: FieldCoefficients, x: Array, t: Array) -> tuple[Array, Array]:
    """Return the reach that is observed at one site, and whether the declared one is wrong."""
    seen, wrong = jnp.zeros((), int), jnp.array(False)
    reverse = [motion.image.written_drift] if motion.has_odd_parameters else []
    for coefficient in (motion.written_drift, motion.diffusion, *reverse):
        field = functools.partial(coefficient, t=t)
        along = jax.linearize(field, x)[1]
        finite = jnp.isfinite(along(jacobians.hashed_weights(x))).all()
        seen = jnp.maximum(seen, jacobians.observed_reach(along, x, tolerance(x.dtype)))
        diagonal = jacobians.stencil_diagonal(field, x, cast(int, motion.reach), tolerance(x.dtype))
        wrong |= finite & jnp.isnan(diagonal).any()
    return seen, wrong


def round_down(dt: float) -> float:
    """Round down to 1, 2 or 5 times a power of ten, so that the step divides round durations."""
    power = 10.0 ** math.floor(math.log10(dt))
    return max(digit * power for digit in (0.5, 1, 2, 5) if digit * power <= dt)
