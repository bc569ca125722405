"""The housekeeping rate of a linear diffusion, and the cumulants of its linear currents."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from pathep._checks import nan_unless, tolerance
from pathep._numerics.arrays import matmul
from pathep._numerics.lapack import solve_factored
from pathep._numerics.semidefinite import factors
from pathep.exact.linear.entropy import mean_square
from pathep.exact.linear.moments import Coefficients, moments_agree, propagate
from pathep.exact.linear.steady import relaxation_of
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.observables import Increment


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def housekeeping_at_times(generator: FokkerPlanck, moments: Array, t: Array) -> Array:
    """Return ⟨νᵀD⁻¹ν⟩ at each time, or NaN if there is no instantaneous steady state.

    ν = (A + D C⁻¹)(x − m) is the local mean velocity of that steady state, which has the moments m
    and C.
    """
    coefficients = Coefficients.of(generator, t)
    relaxation = relaxation_of(coefficients.A)
    steady = propagate(coefficients, moments, relaxation.time)
    G = coefficients.A + solve_factored(factors(steady[1:]).lower, coefficients.D).T
    rate = mean_square(generator, t, G, matmul(G, moments[0] - steady[0]), moments[1:])
    later = propagate(coefficients, steady, relaxation.time)
    return nan_unless(relaxation.stable & moments_agree(later, steady), rate)


def weight_field(generator: FokkerPlanck, weight: Increment, x: Array) -> Array:
    """Return the F(x) of a current ∫ F∘dx, flattened."""
    t = jnp.zeros((), generator.dtype)
    rest = generator.at_rest(x.reshape(generator.shape), None, t, t)
    return jax.grad(lambda dx: weight(rest._replace(x_next=rest.x + dx)))(rest.dx).ravel()


@jax.jit
def cumulants(generator: FokkerPlanck, weight: Increment, moments: Array, span: Array) -> Array:
    """Return the mean and the variance of a current, per unit time, from the steady `moments`.

    With z = (x − m, 1), write F = B z and f = A z. The current that is expected in the future from
    z is zᵀM z, with M = ∫ exp(Aᵀt) BᵀA exp(At) dt. The variance is 2⟨(F + 2Mz)ᵀD (F + 2Mz)⟩.

    The result is NaN if it still changes over the relaxation time `span`.
    """
    A, b, D = coefficients = Coefficients.of(generator, 0 * span)
    F = functools.partial(weight_field, generator, weight)

    def ito_term(x: Array) -> Array:
        """Return what the noise adds to the mean. It must be the same at every x."""
        rest = generator.at_rest(x.reshape(generator.shape), None, 0 * span, jnp.ones_like(span))
        total = generator.expected(lambda step: weight(step)[None], rest)[0]
        return nan_unless(weight(rest) == 0, total - jnp.sum(F(x) * (matmul(A, x) + b)))

    def values_and_scales(moments: Array) -> tuple[Array, Array]:
        m, Z = moments[0], jnp.pad(moments[1:], (0, 1)).at[-1, -1].set(1)  # Z = ⟨z zᵀ⟩
        B = jnp.column_stack([jax.jacfwd(F)(m), F(m)])
        drift = jnp.column_stack([A, matmul(A, m) + b])
        source = matmul(B.T, drift)
        # M obeys the equation of a covariance, with the drift matrix transposed.
        adjoint_drift = jnp.pad(drift, ((0, 1), (0, 0))).T
        adjoint = Coefficients(adjoint_drift, 0 * Z[0], (source + source.T) / 4)
        G = B + 2 * propagate(adjoint, jnp.pad(0 * Z, ((1, 0), (0, 0))), span)[1:-1]
        variance = lambda G: 2 * (matmul(D, G) * matmul(G, Z)).sum()
        scales = abs(source * Z).sum() + abs(B[:, :-1] * D).sum(), variance(B) + variance(G)
        here, there = jax.vmap(ito_term)(jnp.stack([m, m + jnp.sqrt(abs(jnp.diag(Z)[:-1]))]))
        uniform = abs(here - there) <= tolerance(m.dtype) * (scales[0] + abs(here))
        mean = nan_unless(uniform, (source * Z).sum() + here)
        rounding = 64 * jnp.finfo(mean.dtype).eps * scales[0]
        mean -= jnp.where(abs(mean) < rounding, jax.lax.stop_gradient(mean), 0)
        return jnp.stack([mean, variance(G)]), jnp.stack(scales)

    now = values_and_scales(moments)[0]
    later, scales = values_and_scales(propagate(coefficients, moments, span))
    return nan_unless((abs(later - now) <= jnp.finfo(now.dtype).eps ** 0.4 * scales).all(), now)
