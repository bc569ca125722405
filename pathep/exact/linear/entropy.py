"""The entropy production and the entropy flow of a linear diffusion, from its moments.

Let ε be the parity, and f_R the drift with its odd parameters flipped. The irreversible drift is
u = ½ [f(x) + ε f_R(εx)], the reversible drift is r = f − u, and the local mean velocity is
ν = u − D∇ln P. Then

    Ṡ_i = ⟨νᵀD⁻¹ν⟩,    Ṡ_e = −⟨uᵀD⁻¹u⟩ − ∇·u + ∇·r.

See Spinney and Ford, Phys. Rev. E 85, 051113 (2012).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pathep._numerics.arrays import matmul
from pathep._numerics.lapack import solve_factored
from pathep._numerics.semidefinite import factors, negligible
from pathep.exact.linear.moments import Coefficients
from pathep.laws.generators.fokker_planck import FokkerPlanck


class EntropyRates(NamedTuple):
    """Ṡ_i and Ṡ_e."""

    production: Array
    flow: Array
    scale: Array
    """The size that Ṡ_e would have if its two terms did not cancel."""


def irreversible_drift(
    generator: FokkerPlanck, A: Array, b: Array, t: Array
) -> tuple[Array, Array]:
    """Return the parts of A and b that make up the irreversible drift u."""
    A_R, b_R = Coefficients.of(generator.image, t)[:2] if generator.has_odd_parameters else (A, b)
    parity = generator.mirror(jnp.ones(generator.shape, generator.dtype)).ravel()
    return (A + jnp.outer(parity, parity) * A_R) / 2, (b + parity * b_R) / 2


def inverse_D_times(generator: FokkerPlanck, t: Array, G: Array) -> Array:
    """Return D⁻¹G. Each column is the gradient of ½ uᵀD⁻¹u at a column of G."""
    D = generator.covariance(jnp.zeros(generator.shape, generator.dtype), t)
    return jax.vmap(jax.grad(lambda u: D.squares(u.reshape(generator.shape)).sum() / 2), 1, 1)(G)


def mean_square(generator: FokkerPlanck, t: Array, G: Array, u: Array, C: Array) -> Array:
    """Return ⟨vᵀD⁻¹v⟩ for v = u + G δx, where δx has the mean 0 and the covariance C."""
    of_mean = (inverse_D_times(generator, t, u[:, None])[:, 0] * u).sum()
    return of_mean + (inverse_D_times(generator, t, G) * matmul(G, C)).sum()


def entropy_rates(generator: FokkerPlanck, moments: Array, t: Array) -> EntropyRates:
    """Return the rates at time t, for the Gaussian with these moments."""
    A, b, D = coefficients = Coefficients.of(generator, t)
    A_u, b_u = irreversible_drift(generator, A, b, t)
    u, C = matmul(A_u, moments[0]) + b_u, moments[1:]
    C_factors = factors(C)
    production = mean_square(generator, t, A_u + solve_factored(C_factors.lower, D).T, u, C)
    production += jnp.where(gains_variance(coefficients, C, C_factors.null), jnp.inf, 0)
    square, divergence = mean_square(generator, t, A_u, u, C), jnp.trace(2 * A_u - A)
    return EntropyRates(production, -square - divergence, square + abs(divergence))


entropy_rates_at_times = jax.jit(jax.vmap(entropy_rates, (None, 0, 0)))


def gains_variance(coefficients: Coefficients, C: Array, null: Array) -> Array:
    """Return whether a direction in the `null` space of C gains variance, as at a point start."""
    A, _, D = coefficients
    growth = jnp.stack([D, matmul(matmul(A, C), A.T)])
    along = lambda null, growth: (null[None] * matmul(growth, null)).sum(axis=1)
    return (along(null, growth) > negligible(C.dtype) ** 0.5 * along(abs(null), abs(growth))).any()
