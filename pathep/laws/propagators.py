"""The exact step of a linear field, dφ = (Lφ + N) dt + √(2D) dW, with N held fixed.

    Δφ = P (Lφ + N) + R z,    P = ∫ exp(Ls) ds,    R R† = ∫ exp(Ls) 2D exp(L†s) ds,

where z is white noise of unit variance, and the integrals run over the step. All are symbols, as in
`_numerics.fourier`. A very short step is a Taylor series, and repeated doubling gives the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._numerics.arrays import dynamic_index
from pathep._numerics.fourier import adjoint, diagonal, product, scaled

_DOUBLINGS = 40
_Factors = tuple[Array, Array, Array]


class Propagator(NamedTuple):
    """The factors of one step. In a table, each has one more axis in front."""

    P: Array
    R: Array
    memory: Array
    """|exp(L dt)| of each component: how much of a mode is left after the step."""

    def row(self, index: Array) -> "Propagator":
        """Return one row of a table."""
        return jax.tree.map(lambda table: dynamic_index(table, index), self)


def propagators(L: Array, D: Array, dt: Array, n_rows: int) -> Propagator:
    """Return the table whose row j is the step dt/2ʲ. D has one entry per component and mode."""
    one, noise = diagonal(jnp.ones_like(D)), diagonal(2 * D)

    # E is exp(Ls) − 1, which keeps the slow modes from rounding. P and Q are divided by s.
    def doubled(factors: _Factors, _: None) -> tuple[_Factors, _Factors]:
        E, P, Q = factors
        later = product(product(one + E, Q), adjoint(one + E))
        factors = 2 * E + product(E, E), P + product(E, P) / 2, (Q + later) / 2
        return factors, factors

    def propagator(s: Array, E: Array, P: Array, Q: Array) -> Propagator:
        memory = jnp.stack([abs(1 + E[c, c]) for c in range(len(D))])
        return Propagator(scaled(s, P), scaled(jnp.sqrt(s), _root(Q, D)), memory)

    Z = scaled(dt, L) * 2.0**-_DOUBLINGS
    spread = product(Z, noise)
    shortest = Z + product(Z, Z) / 2, one + Z / 2, noise + (spread + adjoint(spread)) / 2
    short = lax.scan(lambda a, _: (doubled(a, _)[0], None), shortest, length=_DOUBLINGS - n_rows)[0]
    E, P, Q = lax.scan(doubled, short, length=n_rows, reverse=True)[1]
    lengths = dt * (0.5 ** np.arange(n_rows)).astype(dt.dtype)
    return jax.vmap(propagator)(lengths, lax.stop_gradient(E), P, Q)


def _root(Q: Array, D: Array) -> Array:
    """Return a Cholesky factor of Q, which may be singular.

    The components that have noise of their own come first. The factor then tends to √(2D) for a
    short step, so that z is the step's Brownian increment.
    """
    order = jnp.argsort((D == 0).all(axis=range(1, D.ndim)), stable=True)
    rounding = 8 * len(Q) * jnp.finfo(D.dtype).eps

    def eliminate(rest: Array, c: Array) -> tuple[Array, Array]:
        has_noise = rest[c, c].real > rounding * Q[c, c].real
        factor = jnp.where(has_noise, lax.rsqrt(jnp.where(has_noise, rest[c, c].real, 1)), 0)
        column = scaled(factor[None], rest[:, c])
        return rest - column[:, None] * column[None].conj(), column

    return lax.scan(eliminate, Q, order)[1][jnp.argsort(order)].swapaxes(0, 1)
