"""The Laplacian of a periodic grid whose links have unequal conductances: its inverse and its
determinant.

`c[a]` holds the conductance of the link from each site to the next along axis a. All must be
positive. The matrix is then A = ∇ᵀ diag(c) ∇, and only a uniform field is in its null space.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import nan_unless
from pathep._numerics import fourier, lapack
from pathep._numerics.arrays import matmul

MAX_ITERATIONS = 10_000
_MAX_ERROR_OF_PIVOT = 2e-3

_Arrays = tuple[Array, ...]


def times(c: Array, p: Array) -> Array:
    """Return Ap."""
    currents = [c[a] * (p - jnp.roll(p, -1, a)) for a in range(p.ndim)]
    return jnp.asarray(sum(J - jnp.roll(J, 1, a) for a, J in enumerate(currents)))


def solve(c: Array, u: Array) -> Array:
    """Return A⁺u: the p of mean zero for which Ap is u minus its mean. It is NaN if not found."""
    if u.ndim == 1:  # The currents are the partial sums of u, plus what makes p periodic.
        J, resistance = jnp.cumsum(_centred(u)), 1 / c[0]
        J -= J[jnp.argmax(resistance)]  # The next line then loses no digits at the weakest link.
        drop = resistance * (J - jnp.sum(J * (resistance / resistance.sum())))
        return _centred(drop - jnp.cumsum(drop))
    iterate = lambda _, u: _conjugate_gradients(lax.stop_gradient(c), u)
    return _centred(lax.custom_linear_solve(lambda p: times(c, p), u, iterate, symmetric=True))


@jax.custom_jvp
def squares(c: Array, u: Array) -> Array:
    """Return uᵀA⁺u. Its first derivative needs no second solve."""
    return _squares_jvp((c, u), (jnp.zeros_like(c), jnp.zeros_like(u)))[0]


@squares.defjvp
def _squares_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (c, u), (dc, du) = primals, tangents
    p = solve(c, u)
    return jnp.sum(p * u), jnp.sum(p * (2 * du - times(dc, p)))


def _conjugate_gradients(c: Array, u: Array) -> Array:
    """Solve Ap = u, preconditioned by a uniform Laplacian B ≤ A that the FFT inverts.

    With the residual r, rᵀB⁻¹r then bounds the square of the error in the norm of A. The number of
    iterations grows at most as the root of max c/min c, whatever the size of the grid.
    """
    scale, size = c.max(), jnp.abs(u).max()  # Squares of SI values would leave float32.
    c, u = c / scale, _centred(u / jnp.where(size == 0, 1, size))
    typical = c.reshape(len(c), -1).mean(axis=1)
    floor = typical * (c.reshape(len(c), -1).min(axis=1) / typical).min()
    sines = np.ix_(*(2 * np.sin(np.pi * np.fft.fftfreq(n)).astype(u.dtype) for n in u.shape))
    symbol = fourier.kept_half(jnp.asarray(sum(floor[a] * s**2 for a, s in enumerate(sines))))
    inverse = 1 / jnp.where(symbol == 0, jnp.inf, symbol)
    precondition = lambda r: jnp.fft.irfftn(fourier.scaled(inverse, jnp.fft.rfftn(r)), u.shape)
    allowed = lambda p: float(jnp.finfo(u.dtype).eps) ** 1.5 * jnp.sum(p * u)

    def improve(state: _Arrays) -> _Arrays:
        k, p, r, direction, error = state
        pushed = times(c, direction)
        length = error / jnp.sum(direction * pushed)
        p, r = p + length * direction, r - length * pushed
        z = precondition(r)
        return k + 1, p, r, z + jnp.sum(r * z) / error * direction, jnp.sum(r * z)

    z = precondition(u)
    start: _Arrays = jnp.zeros((), np.int32), jnp.zeros_like(u), u, z, jnp.sum(u * z)
    unfinished = lambda state: (state[0] < MAX_ITERATIONS) & (state[4] > allowed(state[1]))
    _, p, _, _, error = lax.while_loop(unfinished, improve, start)
    return nan_unless(error <= allowed(p), _centred(p) * (size / scale))


def log_determinant(c: Array) -> Array:
    """Return the logarithm of the product of the eigenvalues of A, without the one that is zero.

    By Kirchhoff's theorem that product is N times the sum over the spanning trees, which is also
    the determinant of A without one site. A tree of a ring lacks just one link.
    """
    n, scale = c[0].size, lax.stop_gradient(c.max())
    c = c / scale
    if len(c) == 1:
        trees = jnp.log(c).sum() + jnp.log(jnp.sum(1 / c))
    else:
        axis = int(np.argmax(c.shape[1:]))
        slabs = jnp.moveaxis(c, axis + 1, 0)
        trees = _eliminate(slabs[:, axis], slabs[:, np.delete(np.arange(len(c)), axis)])
    return trees + math.log(n) + (n - 1) * jnp.log(scale)


def _eliminate(between: Array, within: Array) -> Array:
    """Return ln det of A without one site, by Cholesky's elimination of one slab after another.

    What has been eliminated joins the sites of the next slab to one another and to those of the
    last. Only these conductances are carried, and the diagonal is their sum, so that little
    cancels. If a pivot still loses its digits, the result is NaN. With m sites in a slab, this
    takes about 8m³ operations per slab.
    """
    shape, k = between.shape[1:], between.reshape(len(between), -1)
    m = k.shape[1]
    units = jnp.eye(m, dtype=k.dtype).reshape(m, *shape)
    log_det = lambda lower: 2 * jnp.log(jnp.diag(lower)).sum()

    def cholesky(A: Array) -> Array:
        lower, rounding = lapack.cholesky(A), jnp.finfo(A.dtype).eps * jnp.diag(A)
        return nan_unless((rounding < _MAX_ERROR_OF_PIVOT * jnp.diag(lower) ** 2).all(), lower)

    def block(c: Array, joined: Array, outwards: Array | int) -> Array:
        links = joined - jax.vmap(times, (None, 0))(c, units).reshape(m, m)
        links = jnp.where(jnp.eye(m, dtype=bool), 0, links)
        return jnp.diag(links.sum(axis=1) + outwards) - links

    def step(carry: _Arrays, slab: _Arrays) -> tuple[_Arrays, Array]:
        (here, to_last, last), (c, k) = carry, slab
        lower = cholesky(block(c, here, k + to_last.sum(axis=1)))
        X, Y = lapack.solve_lower(lower, to_last), lapack.solve_lower(lower, jnp.diag(k))
        return (matmul(Y.T, Y), matmul(Y.T, X), last + matmul(X.T, X)), log_det(lower)

    none = jnp.zeros((m, m), k.dtype)
    start: _Arrays = none, jnp.diag(k[-1]), none
    slabs: _Arrays = within[:-1], k[:-1]
    (here, to_last, last), parts = lax.scan(jax.checkpoint(step), start, slabs)
    rest = block(within[-1], here + last + to_last + to_last.T, 0)[1:, 1:]
    return parts.sum() + (log_det(cholesky(rest)) if m > 1 else 0)


def _centred(a: Array) -> Array:
    return a - a.mean()
