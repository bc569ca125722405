"""The housekeeping rate of a linear diffusion, and the cumulants of its linear currents."""

import jax
import jax.numpy as jnp
from jax import Array

from pathep._checks import nan_unless, tolerance
from pathep._numerics.arrays import matmul
from pathep._numerics.lapack import solve_factored
from pathep._numerics.semidefinite import factors
from pathep.exact.linear.moments import Coefficients, hold, mean_square, relaxation, unchanged
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.steps import Increment


def _housekeeping(motion: FokkerPlanck, moments: Array, t: Array) -> Array:
    """⟨νᵀD⁻¹ν⟩, where ν = (A + D C⁻¹)(x − m) is the velocity in the steady state of the moment.
    It is NaN if there is none."""
    coefficients = Coefficients.of(motion, t)
    span, _, stable, _ = relaxation(coefficients.A)
    steady = hold(coefficients, moments, span)
    G = coefficients.A + solve_factored(factors(steady[1:]).lower, coefficients.D).T
    rate = mean_square(motion, t, G, matmul(G, moments[0] - steady[0]), moments[1:])
    return nan_unless(stable & unchanged(hold(coefficients, steady, span), steady), rate)


housekeeping = jax.jit(jax.vmap(_housekeeping, (None, 0, 0)))


def field_of(motion: FokkerPlanck, weight: Increment, x: Array) -> Array:
    """The F of a current ∫ F∘dx, flat."""
    t = jnp.zeros((), motion.dtype)
    rest = motion.at_rest(x.reshape(motion.shape), None, t, t)
    return jax.grad(lambda dx: weight(rest._replace(x_next=rest.x + dx)))(rest.dx).ravel()


@jax.jit
def cumulants(motion: FokkerPlanck, weight: Increment, moments: Array, span: Array) -> Array:
    """The mean and the variance, from steady `moments`. They are NaN if they still change.

    With z = (x − m, 1), let F = B z and f = A z. The current that is still to come from z is zᵀM z,
    with M = ∫ exp(Aᵀt) BᵀA exp(At) dt, and the variance is 2⟨(F + 2Mz)ᵀD (F + 2Mz)⟩.
    """
    A, b, D = coefficients = Coefficients.of(motion, 0 * span)

    def curvature(x: Array) -> Array:
        """What the noise adds to the mean. It must be the same everywhere."""
        rest = motion.at_rest(x.reshape(motion.shape), None, 0 * span, jnp.ones_like(span))
        whole = motion.expected(lambda step: weight(step)[None], rest)[0]
        drifting = jnp.sum(field_of(motion, weight, x) * (matmul(A, x) + b))
        return nan_unless(weight(rest) == 0, whole - drifting)

    def rates(moments: Array) -> tuple[Array, Array]:
        m, Z = moments[0], jnp.pad(moments[1:], (0, 1)).at[-1, -1].set(1)
        F = lambda x: field_of(motion, weight, x)
        B = jnp.column_stack([jax.jacfwd(F)(m), F(m)])
        drift = jnp.column_stack([A, matmul(A, m) + b])
        source, square = matmul(B.T, drift), jnp.pad(drift, ((0, 1), (0, 0)))
        backward = Coefficients(square.T, 0 * Z[0], (source + source.T) / 4)
        G = B + 2 * hold(backward, jnp.pad(0 * Z, ((1, 0), (0, 0))), span)[1:-1]
        spread = lambda G: 2 * (matmul(D, G) * matmul(G, Z)).sum()
        sizes = abs(source * Z).sum() + abs(B[:, :-1] * D).sum(), spread(B) + spread(G)
        here, there = jax.vmap(curvature)(jnp.stack([m, m + jnp.sqrt(abs(jnp.diag(Z)[:-1]))]))
        even = abs(here - there) <= tolerance(m.dtype) * (sizes[0] + abs(here))
        mean = nan_unless(even, (source * Z).sum() + here)
        rounding = 64 * jnp.finfo(mean.dtype).eps * sizes[0]
        mean -= jnp.where(abs(mean) < rounding, jax.lax.stop_gradient(mean), 0)
        return jnp.stack([mean, spread(G)]), jnp.stack(sizes)

    now, (later, sizes) = rates(moments)[0], rates(hold(coefficients, moments, span))
    return nan_unless((abs(later - now) <= jnp.finfo(now.dtype).eps ** 0.4 * sizes).all(), now)
