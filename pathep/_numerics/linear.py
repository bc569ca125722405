"""The exact step of a linear Langevin equation dx = (Ax + b) dt + √(2D) dW, and its relaxation.

A short step is a Taylor series, and repeated doubling extends it to any time.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pathep._checks import nan_unless
from pathep._jax.pytrees import tree_where
from pathep._numerics.arrays import matmul
from pathep._numerics.derivatives import with_derivative
from pathep._numerics.lapack import sequential_under_vmap

_TAYLOR_ORDER = 14

DECAY_TIMES = 45
"""A mode counts as gone after this many of its decay times: e^−45 is below the rounding error."""


class LinearStep(NamedTuple):
    """The step that takes a mean m to Φ m + c, and a covariance C to Φ C Φᵀ + Q, with Φ = 1 + E.

    Storing E instead of Φ keeps the slow modes, which rounding would lose beside the 1.
    """

    E: Array
    c: Array
    """It has one column for each of b."""
    Q: Array

    def apply(self, m: Array, C: Array) -> tuple[Array, Array]:
        """Return the mean and the covariance after the step."""
        half = C + matmul(self.E, C)
        C = half + matmul(half, self.E.T) + self.Q
        return m + matmul(self.E, m) + self.c, (C + C.T) / 2

    def after(self, first: "LinearStep") -> "LinearStep":
        """Return the two steps as one."""
        return LinearStep(first.E + self.E + matmul(self.E, first.E), *self.apply(*first[1:]))


def norm_of(A: Array) -> Array:
    """Return a bound on the rates of A, in which those of a position and its velocity combine."""
    return jnp.sqrt(matmul(abs(A), abs(A).sum(axis=1)).max())


def short_step(A: Array, b: Array, D: Array, span: Array) -> tuple[LinearStep, Array]:
    """Return a step, and the number of doublings that take it to the length `span`."""
    needed = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(8 * norm_of(A) * span), 1)))
    doublings = jnp.maximum(needed, math.ceil(math.log2(len(A))))
    h = span / 2**doublings

    def horner(step: LinearStep, k: Array) -> tuple[LinearStep, None]:
        E, c, Q = step
        AQ = matmul(A, Q)
        terms = A + matmul(A, E), b + matmul(A, c), 2 * D + AQ + AQ.T
        return LinearStep(*(term * (h / k) for term in terms)), None

    zero = LinearStep(*map(jnp.zeros_like, (A, b, D)))
    return lax.scan(horner, zero, jnp.arange(_TAYLOR_ORDER, 0, -1, dtype=A.dtype))[0], doublings


def exact_step(A: Array, b: Array, D: Array, span: Array, max_doublings: int = 32) -> LinearStep:
    """Return the step of length `span`, in a form that may be mapped and differentiated at will."""

    def take(args: tuple[Array, ...], reverse_mode: bool) -> LinearStep:
        step, doublings = short_step(*args)
        if reverse_mode:
            # Not `cond`: JAX cannot transpose one that is batched after it was differentiated.
            double = lambda i, step: tree_where(i < doublings, step.after(step), step)
            step = lax.fori_loop(0, max_doublings, jax.checkpoint(double), step)
        else:
            bound = jnp.minimum(doublings, max_doublings).astype(jnp.int32)
            step = lax.fori_loop(0 * bound, bound, lambda _, step: step.after(step), step)
        return LinearStep(*(nan_unless(doublings <= max_doublings, part) for part in step))

    fast, smooth = (lambda args: take(args, False)), (lambda args: take(args, True))
    return with_derivative(fast, smooth)((A, b, D, span))


class Relaxation(NamedTuple):
    """What the eigenvalues of A say about long times."""

    time: Array
    """The time after which every decaying mode is gone."""
    growth_rate: Array
    """The largest real part of an eigenvalue."""
    stable: Array
    """Whether each eigenvalue has a negative real part, or is zero."""
    marginal: Array
    """Whether an eigenvalue is zero, so that some direction is conserved or free."""


@sequential_under_vmap
def _eigenvalues(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, and the rounding error of each.

    A slow mode can be lost in the rounding of a fast one. It is then taken from A⁻¹, unless a
    change in the last digits of the entries would make A singular: ρ(|A⁻¹||A|) ≈ 1/ε.
    If A is singular, no more eigenvalues count as zero than it has null vectors.
    """
    values, eps = jnp.linalg.eigvals(A), 32 * jnp.finfo(A.dtype).eps
    rounding = eps * abs(values).max()
    lost = abs(values) <= rounding

    def from_inverse() -> Array:
        inverse = jnp.linalg.inv(A)
        inverse = jnp.where(jnp.isfinite(inverse).all(), inverse, 0)
        inverse_values = jnp.linalg.eigvals(inverse)
        largest = inverse_values[abs(inverse_values).argmax()]
        condition = abs(jnp.linalg.eigvals(matmul(abs(inverse), abs(A)))).max()
        # The entries of a singular A are seldom off by over ε, and float32 has no digit to spare.
        last_digits = eps / 16 if A.dtype == jnp.float32 else eps
        return jnp.where((condition > 0) & (condition * last_digits < 1), 1 / largest, 0)

    def largest_zero() -> Array:
        """Count null vectors with the rows at one scale. A Jordan block has too few of them."""
        rows = jnp.where(A.any(axis=1), abs(A).max(axis=1), 1)[:, None]
        U, singular, V = jnp.linalg.svd(A / rows)
        null = singular <= eps * singular[0]
        left, last = jnp.where(null[None], U / rows, 0), null.sum() - 1
        overlap = jnp.linalg.svd(jnp.where(null[:, None], matmul(V, left), 0), compute_uv=False)
        is_jordan = overlap[last] <= eps**0.5 * abs(left).max()
        return jnp.where(is_jordan, rounding, jnp.sort(abs(values))[last])

    slowest = lax.cond(lost.any(), from_inverse, lambda: jnp.zeros_like(values[0]))
    found = lost & (slowest != 0)
    rounding = lax.cond(lost.sum() > 1, largest_zero, lambda: rounding).clip(max=rounding)
    return jnp.where(found, slowest, values), jnp.where(found, eps * abs(slowest), rounding)


def relaxation_of(A: Array) -> Relaxation:
    """Classify the modes of a drift matrix, and find how long they take to relax."""
    values, rounding = _eigenvalues(lax.stop_gradient(A))
    decays, marginal = values.real < -rounding, abs(values) <= rounding
    slowest = jnp.where(decays, -values.real, jnp.inf).min()
    # A cascade relaxes one stage after another. But rounding errors would build up in a marginal
    # direction over so long a time. There the shorter time is used, and the caller checks it.
    stages = jnp.where(marginal.any(), 1, len(values)).astype(A.dtype)
    time = DECAY_TIMES * stages / jnp.where(decays.any(), slowest, 1)
    return Relaxation(time, values.real.max(), (decays | marginal).all(), marginal.any())
