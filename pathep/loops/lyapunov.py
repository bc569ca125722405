"""The Lyapunov equation of a tensor with any number of legs."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from pathep.loops.tensors import Space, on_leg

_TAYLOR_TERMS = 12
_MAX_DOUBLINGS = 200


def solve_lyapunov(space: Space, J: Array, legs: list[Array], source: Array) -> Array:
    """Solve Σ_legs J·M + source = 0 for M, which is ∫ dt of the source with e^(Jt) on each leg.

    J has the shape `(n, n, sites)`, and `legs` holds the wavevectors at which it is read.

    The integral over a short time is a Taylor series. That time is then doubled until all modes
    have decayed. Unlike a method with eigenvectors, this works where J cannot be diagonalised, as
    in a cascade of equal rates, and it does not mix components of very different sizes.
    """
    if space.n == 1:
        return -source / functools.reduce(jnp.add, (space.at(J, q)[0] for q in legs))

    def decay(J: Array, M: Array) -> Array:
        return functools.reduce(jnp.add, (on_leg(space.at(J, q), M, i) for i, q in enumerate(legs)))

    def times(A: Array, B: Array) -> Array:
        return on_leg(A, B.reshape(-1, space.sites), 0).reshape(B.shape)

    def integral(J: Array, source: Array) -> Array:
        h = (0.25 / (len(legs) * abs(J).sum(axis=1).max())).astype(J.dtype)
        one = jnp.eye(space.n, dtype=J.dtype)[..., None]

        def horner(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            return (times(J, one + sums[0]) * (h / k), (source + decay(J, sums[1])) * (h / k)), None

        def double(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Double the time. F = e^(Jt) − 1 is kept, so that slow modes do not lose precision."""
            F, M, count = loop
            later = M
            for i, q in enumerate(legs):
                later = on_leg(space.at(one + F, q), later, i)
            return 2 * F + times(F, F), M + later, count + 1

        def unfinished(loop: tuple[Array, Array, Array]) -> Array:
            size = (abs((one + loop[0]).real) + abs(loop[0].imag)).max(axis=(0, 1))
            left = functools.reduce(jnp.multiply, (space.at(size, q) for q in legs)).max()
            return (left > jnp.finfo(J.dtype).eps / 64) & (loop[2] < _MAX_DOUBLINGS)

        ks = jnp.arange(_TAYLOR_TERMS, 0, -1).astype(J.dtype)
        first = lax.scan(horner, (0 * J, 0 * source), ks)[0]
        return lax.while_loop(unfinished, double, (*first, jnp.int32(0)))[1]

    # Reverse mode cannot go through the `while_loop`, so JAX is told to differentiate the equation.
    fixed = lax.stop_gradient(J)
    solve, transposed = (lambda _, b, J=J: integral(J, b) for J in (fixed, fixed.swapaxes(0, 1)))
    return lax.custom_linear_solve(lambda M: -decay(J, M), source, solve, transposed)
