"""The steady state of a linear diffusion.

The moments are propagated until every decaying mode has decayed. That solves the Lyapunov equation
A C + C Aᵀ + 2D = 0, even where a conserved or a free direction makes the equation singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pathep._numerics.linear import Relaxation, relaxation_of
from pathep.exact.linear.entropy import EntropyRates, entropy_rates
from pathep.exact.linear.moments import Coefficients, moments_agree, propagate
from pathep.laws.generators.fokker_planck import FokkerPlanck


class Limit(NamedTuple):
    """The state of a model after its relaxation time."""

    relaxation: Relaxation
    moments: Array
    rates: EntropyRates


@jax.jit
def long_time_limit(generator: FokkerPlanck, start: Array) -> Limit:
    """Propagate the moments `start` for the relaxation time of the model."""
    t = jnp.zeros((), generator.dtype)
    coefficients = Coefficients.of(generator, t)
    relaxation = relaxation_of(coefficients.A)
    moments = propagate(coefficients, start, relaxation.time)
    return Limit(relaxation, moments, entropy_rates(generator, moments, t, steady=True))


@jax.jit
def is_steady(generator: FokkerPlanck, limit: Limit, has_start: bool) -> tuple[Array, Array]:
    """Return whether the moments, and whether Ṡ_e, stay the same for another relaxation time.

    If the user gave no start, Ṡ_e must also be the same from a start in another sector.
    """
    (time, _, stable, marginal), moments, rates = limit
    t = 0 * time
    shift = jnp.where(has_start, 0, jnp.sqrt(abs(jnp.diag(moments[1:]))) + abs(moments[0]))
    starts = jnp.stack([moments, moments.at[0].add(shift)])
    coefficients = Coefficients.of(generator, t)
    later, shifted = jax.vmap(propagate, (None, 0, None))(coefficients, starts, time)
    change = abs(entropy_rates(generator, shifted, t, steady=True).flow - rates.flow)
    same_flow = change <= jnp.finfo(generator.dtype).eps ** 0.4 * rates.scale
    return stable & (moments_agree(later, moments) | ~marginal), stable & (same_flow | ~marginal)
