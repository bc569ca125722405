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
from jax import Array, lax

from pathep._jax.pytrees import tree_where
from pathep._jax.sharing import compute_once
from pathep._numerics.arrays import matmul
from pathep._numerics.lapack import solve_factored, solve_lower
from pathep._numerics.semidefinite import entry_scales, factors, negligible
from pathep.exact.linear.moments import Coefficients
from pathep.laws.generators.fokker_planck import FokkerPlanck


class EntropyRates(NamedTuple):
    """Ṡ_i and Ṡ_e."""

    production: Array
    flow: Array
    scale: Array
    """The size that Ṡ_e would have if its two terms did not cancel."""
    production_error: Array
    flow_error: Array
    """What the rounding of the moments does to each rate. It is large if the model is stiff."""
    memory: Array
    """tr D⁻¹C, a time that the slowest modes set. A rate near 0 is judged beside its inverse."""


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


def entropy_rates(
    generator: FokkerPlanck, moments: Array, t: Array, steady: bool = False
) -> EntropyRates:
    """Return the rates at time t, for the Gaussian with these moments.

    If Ṡ_e is `steady`, then so is ⟨δx·Gδx⟩, with G = D⁻¹A_u. Adding half its rate of change to Ṡ_e
    cancels the large terms of fast overdamped modes. The form with the smaller error is taken.
    """
    A, b, D = coefficients = Coefficients.of(generator, t)
    A_u, b_u = irreversible_drift(generator, A, b, t)
    u, C = matmul(A_u, moments[0]) + b_u, moments[1:]
    C_factors = factors(C)
    K = solve_factored(C_factors.lower, D).T
    production = mean_square(generator, t, A_u + K, u, C)
    production += jnp.where(gains_variance(coefficients, C, C_factors.null), jnp.inf, 0)
    square, divergence = mean_square(generator, t, A_u, u, C), jnp.trace(2 * A_u - A)
    flow, scale = -square - divergence, square + abs(divergence)
    # A fused multiply-add would leave the rounding error of G in G − Gᵀ.
    G, A_r = compute_once(inverse_D_times(generator, t, A_u)), A - A_u
    slope = -matmul(A_u.T, G)
    if steady:
        M = (matmul(G - G.T, A_u) + matmul(G + G.T, A_r)) / 2
        other = (M * C).sum() + jnp.trace(A_r) - mean_square(generator, t, A_u, u, 0 * C)
        flow, slope = tree_where(_size(M, C) < _size(slope, C), (other, M), (flow, slope))
    parts = lax.stop_gradient((generator, t, A_u, b_u, K, moments, C_factors.lower, slope))
    return EntropyRates(production, flow, scale, *_errors(*parts))


def _errors(
    generator: FokkerPlanck,
    t: Array,
    A: Array,
    b: Array,
    K: Array,
    moments: Array,
    lower: Array,
    slope: Array,
) -> tuple[Array, Array, Array]:
    """Return the last three fields of `EntropyRates`, for u = Ax + b and K = DC⁻¹.

    Each Cᵢⱼ has a random error of ε √(Cᵢᵢ Cⱼⱼ), which can be much of a fast mode's variance. With
    F = AᵀD⁻¹A and H = KᵀD⁻¹K, the derivative of Ṡ_e in C is the `slope`, and that of Ṡ_i is F − H.
    Those two cancel for a fast mode, so Ṡ_i needs its second order, tr(H δC C⁻¹ δC).
    """
    m, C, eps = moments[0], moments[1:], jnp.finfo(A.dtype).eps
    u, du = matmul(A, m) + b, eps * (matmul(abs(A), abs(m)) + abs(b))
    columns = jnp.hstack([A, K, C, u[:, None], jnp.diag(du)])
    n, variances = len(m), abs(jnp.diag(C))
    of_A, of_K, of_C, of_u, of_du = jnp.split(
        inverse_D_times(generator, t, columns), [n, 2 * n, 3 * n, 3 * n + 1], axis=1
    )
    F, H = matmul(A.T, of_A), matmul(K.T, of_K)
    condition = (solve_lower(lower, jnp.diag(variances**0.5)) ** 2).sum()
    second_order = eps**2 * matmul(jnp.diag(H), variances) * condition
    of_mean = 2 * jnp.linalg.norm(of_u[:, 0] * du) + matmul(jnp.diag(of_du), du)
    return _size(F - H, C) + second_order + of_mean, _size(slope, C) + of_mean, jnp.trace(of_C)


def _size(M: Array, C: Array) -> Array:
    """Return the error that the rounding of C leaves in Σ Mᵢⱼ Cᵢⱼ."""
    return jnp.finfo(C.dtype).eps * jnp.linalg.norm(M * entry_scales(abs(C)))


@jax.jit
def significant_error(rates: EntropyRates, from_flow: Array | bool) -> Array:
    """Return the error of Ṡ_i or of Ṡ_e where it spoils the digits that users expect, else 0."""
    rates, allowed = lax.stop_gradient(rates), 1e-6 if rates.flow.dtype == jnp.float64 else 1e-3
    error = jnp.where(from_flow, rates.flow_error, rates.production_error)
    # Ṡ_i is a sum of squares, so its error shrinks with it.
    size = abs(jnp.where(from_flow, rates.flow, rates.production))
    size += jnp.where(from_flow, 1, 1e-3) / abs(rates.memory)
    return jnp.where(error > allowed * size, error, 0)


entropy_rates_at_times = jax.jit(jax.vmap(entropy_rates, (None, 0, 0)))


def gains_variance(coefficients: Coefficients, C: Array, null: Array) -> Array:
    """Return whether a direction in the `null` space of C gains variance, as at a point start."""
    A, _, D = coefficients
    growth = jnp.stack([D, matmul(matmul(A, C), A.T)])
    along = lambda null, growth: (null[None] * matmul(growth, null)).sum(axis=1)
    return (along(null, growth) > negligible(C.dtype) ** 0.5 * along(abs(null), abs(growth))).any()
