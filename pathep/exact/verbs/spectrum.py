"""The steady fluctuations and response at each frequency."""

import jax

from pathep import _checks
from pathep._numerics.continuity import warn_if_step_moves
from pathep._types import ArrayLike, StateLike, UserFunction
from pathep.exact.choice import solver_for
from pathep.exact.results import Spectrum
from pathep.exact.verbs.shared import time_independent
from pathep.models.base import Model


def spectrum(
    model: Model,
    omega: ArrayLike,
    *,
    of: UserFunction | None = None,
    x0: StateLike | None = None,
    max_count: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    points: ArrayLike | None = None,
    rtol: float | None = None,
) -> Spectrum:
    """Return the steady power S, the response R, and the density σ of the entropy production.

        σ(ω) = Σᵢ [ω² Sᵢᵢ − 2 Dᵢ ω Im Rᵢᵢ] / Dᵢ,    ∫ σ dω/2π = Ṡ_i − ⟨ẋ⟩·D⁻¹⟨ẋ⟩.

    That is the relation of Harada and Sasa, Phys. Rev. Lett. 95, 130602 (2005), for a constant
    diagonal D. In general, let u be the irreversible drift and r the reversible drift. Then σ is
    the cross-spectrum of the force D⁻¹u with ẋ − r, and its integral lacks the product of their
    means, and −⟨∇·r⟩. It is zero in equilibrium. A wall does no work and is left out of u. So with
    walls, σ has the integral above, but not the form above.

    A model that jumps is pushed by a force h, which multiplies each rate by exp(h·Δx/2). That adds
    Dh to the mean drift, where D = ½ ⟨Σ w Δx Δxᵀ⟩, and R is the response per unit of Dh. S and R do
    not determine the Ṡ_i of jumps, so σ is None. With `of`, that function takes the place of x, and
    σ is None too.

    Args:
        model: A model that jumps, a linear diffusion or field, or any diffusion in one or two
            dimensions.
        omega: The angular frequencies: a number or an array. For a `DiscreteChain` they are per
            step, and the integrals over time are sums.
        of: A function `of(x)`, or `of(x, mode)` with modes, whose spectra are wanted. Its result is
            flattened. By default it is the state. A diffusion needs a grid for it.
        x0: A state that selects the sector, if something is conserved.
        max_count: For a jump process, the largest count: one number, or one per species. By default
            it is chosen.
        bounds: For a grid, `(low, high)`, or one such pair per coordinate.
        points: The number of points per axis on the finest grid. By default it is chosen.
        rtol: The relative error that is allowed: by default 1e-4 for a grid, and 1e-6 for a
            truncation.

    Returns:
        A `Spectrum`, whose arrays have the axes of `omega` first.

    Raises:
        TypeError: If the model has no generator, or if it has modes and `of` is None.
        ValueError: If an argument is invalid, if there is no single steady state, or if the model
            is too large or its truncation too small.

    Warns:
        AccuracyWarning: If the error of a grid or of its box is above `rtol`. Also if a derivative
            moves a discontinuity, or if the rates are so far apart that rounding spoils R.

    >>> A = jnp.array([[-1, 0.5], [0.5, -2]])
    >>> beads = pp.Diffusion(lambda x, t: A @ x, [1.0, 3.0])
    >>> print(f"{pp.exact.spectrum(beads, 1.0).entropy_production:.7f}")
    0.0697168
    >>> births = pp.ReactionNetwork({"0 <-> X": (3.0, 1.0)})
    >>> print(pp.exact.spectrum(births, [0.0, 1.0]).power.real.ravel().round(4))  # 6/(1 + ω²)
    [6. 3.]
    """
    frequencies = _checks.finite_numbers("omega", omega)
    solver = time_independent(solver_for(model, x0, None, max_count, bounds, points, rtol))
    if of is None:
        found = solver.spectrum(frequencies.ravel())
    else:
        function = solver.generator.of_state("of", of, vector=True)
        warn_if_step_moves("of", function)
        found = solver.spectrum_of(function, frequencies.ravel())
    return jax.tree.map(lambda a: a.reshape(frequencies.shape + a.shape[1:]), found)
