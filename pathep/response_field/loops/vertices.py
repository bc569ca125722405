"""The vertices of any function of a field, by autodiff at the state ξ = 0.

A vertex is found in real space, with its last leg at the first site, and then Fourier transformed.
With few coordinates, Taylor mode gives all the derivatives at once. With many, nested `jvp`s take
one direction at a time, so that no array is larger than the vertex.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax import taylor
from pathep._jax.walk import intermediate_types
from pathep.loops.expansion import MAX_ENTRIES, Gaussian
from pathep.loops.tensors import Piece, Space, einsum

_ENTRIES_PER_BATCH = 2**13


class Term:
    """A term η²ˢ F(ξ) of j, or with `a` = 1 a term F(ξ, p) that is linear in p.

    The arrays have the shape `(components, sites)`. `degree` is that of the highest derivative that
    is needed, and 0 for a term that does not depend on ξ.
    """

    def __init__(
        self,
        space: Space,
        dtype: np.dtype,
        F: Callable[..., Array],
        degree: int,
        a: int = 0,
        s: int = 0,
    ):
        self.space, self.F, self.degree, self.a, self.s = space, F, degree, a, s
        self.zero = jnp.zeros((space.n, space.sites), dtype)

    def vertex(self, b: int, loops: int, gaussian: Gaussian) -> Array:
        """Return the Gaussian mean of a derivative, to this order, in real space."""
        return (
            self._probed(b, loops, gaussian)
            if self._table is None
            else self._looked_up(b, loops, gaussian)
        )

    def _unit(self, i: Array) -> Array:
        return (
            (jnp.arange(self.zero.size, dtype=i.dtype) == i)
            .astype(self.zero.dtype)
            .reshape(self.zero.shape)
        )

    def _correlated_with(self, gaussian: Gaussian) -> Callable[[Array], Array]:
        """Return the function that gives column i of C in real space."""
        n, grid = self.space
        C = gaussian.covariance.reshape(n, n, *grid)
        if not grid:
            return lambda i: C[:, i, None]
        C = jnp.fft.ifftn(C, axes=range(2, C.ndim)).real
        rolled = lambda component, *site: jnp.roll(C[:, component], site, range(1, 1 + len(grid)))
        return lambda i: rolled(*jnp.unravel_index(i, (n, *grid))).reshape(n, -1)

    # Taylor mode

    @functools.cached_property
    def _table(self) -> Array | None:
        """Return all the derivatives of F, or None if they would take too much memory."""
        size, F = self.zero.size, self.F
        traced = jax.jit(F).trace(*[self.zero] * (1 + self.a))
        largest = max(size ** (1 + self.a), *(a.size for a in intermediate_types(traced)), 0)
        if (
            self.degree == 0
            or largest * math.comb(2 * size + self.degree, self.degree) > MAX_ENTRIES
        ):
            return None

        def flat(x: Array) -> Array:
            x = x.reshape(self.zero.shape)
            columns = jax.vmap(lambda i: F(x, self._unit(i)), out_axes=-1)
            return (columns(jnp.arange(size)) if self.a else F(x)).ravel()

        return taylor.derivatives(flat, size, self.degree, self.zero.dtype)

    def _looked_up(self, b: int, loops: int, gaussian: Gaussian) -> Array:
        size, sites, table = self.zero.size, self.space.sites, self._table
        assert table is not None
        monomials = taylor.monomials(size, self.degree)
        raised, mean = jnp.asarray(monomials.raised), jnp.repeat(gaussian.mean, sites)
        C = jax.vmap(self._correlated_with(gaussian))(jnp.arange(size)).reshape(size, size)
        for k in range(loops, 0, -1):
            once = raised[: monomials.count(b + 2 * k - 2)]
            table = einsum("mio,i->mo", table[once], mean) + einsum(
                "mijo,ij->mo", table[raised[once]], C / 2
            )
            table /= k
        rows = raised[0, ::sites] if b else jnp.zeros(1, raised.dtype)
        for _ in range(1, b):
            rows = raised[rows].T.ravel()
        return table[rows].T if b else table[0, ::sites]

    # Nested jvps

    def _along(self, directions: Sequence[Array], x: Array) -> Array:
        """Return the derivative of F at x, with one direction for each leg of p and of ξ."""
        if len(directions) == self.a:
            return self.F(x, *directions)
        return jax.jvp(functools.partial(self._along, directions[:-1]), (x,), (directions[-1],))[1]

    def _probed(self, b: int, loops: int, gaussian: Gaussian) -> Array:
        (n, sites), size, legs = self.zero.shape, self.zero.size, self.a + b
        if legs + loops == 0:
            return self.F(self.zero)[:, 0]
        column, mean = self._correlated_with(gaussian), gaussian.mean[:, None] / size

        def loop(g: Callable[[Array], Array], i: Array) -> Callable[[Array], Array]:
            """Return the share of coordinate i in (μ·∇ + ½ C:∇∇) g."""
            unit, half = self._unit(i), column(i) / 2

            def slope(x: Array, s: Array) -> Array:
                return jax.jvp(g, (x + s * unit,), (half + s * mean,))[1]

            zero = self.zero[0, 0]
            return lambda x: jax.jvp(functools.partial(slope, x), (zero,), (zero + 1,))[1]

        # The last direction is at the first site. If that is a loop's, the output moves instead.
        sizes = (size,) * (loops + legs - 1) + (n,)

        def term(outer: Array, inner: Array) -> Array:
            *places, last = jnp.unravel_index(inner * n_outer + outer, sizes)
            places.append(last * sites)
            g: Callable[[Array], Array] = functools.partial(
                self._along, [*map(self._unit, places[loops:])]
            )
            return functools.reduce(loop, places[:loops], g)(self.zero)

        n_outer = math.prod(sizes[loops:])
        outer = _batches(n_outer, size)
        inner = _batches(math.prod(sizes[:loops]), size * outer.shape[1])
        block = jax.checkpoint(
            jax.vmap(
                lambda row, columns: jax.vmap(term, (None, 0))(row, columns).sum(axis=0), (0, None)
            )
        )

        def summed(rows: Array) -> Array:
            add = lambda total, columns: (total + block(rows, columns), None)
            return lax.scan(add, jnp.zeros((len(rows), n, sites), self.zero.dtype), inner)[0]

        tensor = lax.map(summed, outer).reshape(-1, n, sites) / math.factorial(loops)
        return tensor.reshape(-1, size).T if legs else tensor.sum(axis=-1)

    def piece(self, piece: Piece) -> Array:
        """Return a piece of the vertex with three legs, by putting a plane wave on one of them."""
        (n, grid), sites, dtype = self.space, self.space.sites, self.zero.dtype
        places = np.ix_(*(np.arange(L, dtype=np.int32) for L in grid))
        axes = zip(places, jnp.unravel_index(piece.q, grid), grid, strict=True)
        phases = [(r * q % L).astype(dtype) * (-2 * np.pi / L) for r, q, L in axes]
        waves = [lax.complex(jnp.cos(phase), jnp.sin(phase)) for phase in phases]
        wave = functools.reduce(jnp.multiply, waves).ravel()
        identity = jnp.eye(n, dtype=dtype)[:, :, None]

        def response(wave: Array, impulse: Array) -> Array:
            if piece.leg == 0:
                return jax.grad(lambda v: (wave * self._along([v, impulse], self.zero)).sum())(
                    self.zero
                )
            # Two legs of ξ are alike, and XLA then finds that two pieces share their work.
            return self._along(
                [impulse, wave] if piece.leg == 2 and self.a else [wave, impulse], self.zero
            )

        impulses = identity * (jnp.arange(sites) == 0).astype(dtype)[None, None]
        responses = jax.vmap(jax.vmap(response, (None, 0)), (0, None))
        parts = [
            responses(identity * part[None, None], impulses) for part in (wave.real, wave.imag)
        ]
        modes = jnp.fft.fftn(
            lax.complex(*parts).reshape(n, n, n, *grid), axes=range(3, 3 + len(grid))
        )
        # The axes are those of the wave, the impulse and the response.
        return (
            modes.reshape(n, n, n, sites)
            .transpose(*[(0, 2, 1), (2, 0, 1), (2, 1, 0)][piece.leg], 3)
            .reshape(-1, sites)
        )


def _batches(count: int, size: int) -> Array:
    """Split the numbers below `count` into equal batches, for arrays of this size."""
    batch = next(b for b in range(max(_ENTRIES_PER_BATCH // size, 1), 0, -1) if count % b == 0)
    return jnp.arange(count, dtype=np.int32).reshape(-1, batch)


def to_fourier(space: Space, tensor: Array, d: int) -> Array:
    """Transform a real tensor whose last leg is at the first site, and each other at every site."""
    n, grid = space
    if not grid:
        return tensor.reshape(-1, 1)
    tensor = tensor.astype(space.dtype(tensor.dtype))
    for leg in range(d - 1):
        parts = tensor.reshape(n ** (leg + 1) * space.sites**leg, *grid, -1)
        tensor = jnp.fft.fftn(parts, axes=range(1, 1 + len(grid)))
    tensor = tensor.reshape(*(n, space.sites) * (d - 1), n)
    return tensor.transpose(*range(0, 2 * d, 2), *range(1, 2 * d - 2, 2)).reshape(n**d, -1)


class Sum:
    """The vertices of a sum of terms."""

    def __init__(self, terms: Sequence[Term], decay: Array | None = None):
        """The sum must be zero at ξ = 0. Its Jacobian is lowered by `decay`, `(sites, n, n)`."""
        self.terms, self.decay = terms, decay

    def _terms(self, a: int, b: int, k: int) -> list[Term]:
        return [t for t in self.terms if t.a == a and t.s <= k and b + 2 * (k - t.s) <= t.degree]

    def has(self, a: int, b: int, k: int) -> bool:
        return a + b + k > 0 and bool(self._terms(a, b, k))

    def vertex(self, a: int, b: int, k: int, gaussian: Gaussian, piece: Piece | None) -> Array:
        terms, space = self._terms(a, b, k), self.terms[0].space
        if piece is not None:
            return functools.reduce(jnp.add, (term.piece(piece) for term in terms))
        parts = (term.vertex(b, k - term.s, gaussian).ravel() for term in terms)
        vertex = to_fourier(space, functools.reduce(jnp.add, parts), 1 + a + b)
        if self.decay is None or (a, b, k) != (0, 1, 0):
            return vertex
        return vertex - self.decay.reshape(space.sites, -1).T.astype(vertex.dtype)
