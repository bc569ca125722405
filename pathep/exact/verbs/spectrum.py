"""The steady fluctuations and response at each frequency."""

import jax

from pathep import _checks
from pathep._types import ArrayLike, StateLike
from pathep.exact.choice import solver_for
from pathep.exact.results import (
    Spectrum,
)
from pathep.exact.verbs.shared import time_independent
from pathep.models.base import Model


def spectrum(
    model: Model,
    omega: ArrayLike,
    *,
    x0: StateLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
) -> Spectrum:
    """Return the steady power S, the response R, and the density σ of the entropy production.

        σ(ω) = Σᵢ [ω² Sᵢᵢ − 2 Dᵢ ω Im Rᵢᵢ] / Dᵢ,    ∫ σ dω/2π = Ṡ_i − ⟨ẋ⟩·D⁻¹⟨ẋ⟩.

    That is the relation of Harada and Sasa, Phys. Rev. Lett. 95, 130602 (2005), for a constant
    diagonal D. In general, let u be the irreversible drift and r the reversible drift. Then σ is
    the cross-spectrum of the force D⁻¹u with ẋ − r, and its integral lacks the product of their
    means. It is zero in equilibrium. A wall does no work and is left out of u. So with walls, σ has
    the integral above, but not the form above.

    Args:
        model: A linear diffusion or field, or any diffusion in one or two dimensions.
        omega: The angular frequencies: a number or an array.
        x0: A state that selects the sector, if something is conserved.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that a grid may have. The default is 1e-4.

    Returns:
        A `Spectrum`, whose arrays have the axes of `omega` first.

    Raises:
        TypeError: If the model is not a diffusion or a field, or if it has modes.
        ValueError: If an argument is invalid, or if there is no single steady state.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`. Also if a derivative
            moves a discontinuity.

    >>> A = jnp.array([[-1, 0.5], [0.5, -2]])
    >>> beads = pp.Diffusion(lambda x, t: A @ x, [1.0, 3.0])
    >>> print(f"{pp.exact.spectrum(beads, 1.0).entropy_production:.7f}")
    0.0697168
    """
    frequencies = _checks.finite_numbers("omega", omega)
    solver = time_independent(solver_for(model, x0, None, None, bounds, points, rtol))
    found = solver.spectrum(frequencies.ravel())
    return jax.tree.map(lambda a: a.reshape(frequencies.shape + a.shape[1:]), found)
