"""The Schwinger–Dyson equations of a steady state, solved order by order.

Write the Hamiltonian as H = p·j(p, x), where p is the response field. For a diffusion j = f + Dp.
Then A(p) = ⟨exp(p·x) j⟩ is the transform of the probability current, and p·A = 0 in a steady state.

Let x = c + ηξ, where c is a stable state and η² is the small parameter: the noise, or 1/V. To
lowest order ξ is Gaussian, with the mean ημ and the covariance C. The unknowns are the moments
Y_d = ⟨:ξ ⋯ ξ:⟩ of degree d, Wick-ordered with respect to that Gaussian. A vertex is a derivative of
j, averaged over the Gaussian. With an output leg, a legs of p, b legs of ξ and k loops, it carries
η^(a + b − 1 + 2k). Each leg of ξ either joins a moment, or leaves through C:

    A_d = Σ (d − 1)!/(a! e! b! r!) vertex(a, e + b) Cᵉ · Y_(b + r),    d = 1 + a + e + r.

The symmetric part of A_d vanishes. At each power of η that is a Lyapunov equation for Y_d, whose
source has only lower powers. Iterating it draws every diagram. Y_d starts at η^(d/3), so few legs
are needed. One loop needs three. On a grid it is summed in pieces, one wavevector at a time.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep.loops.lyapunov import solve_lyapunov
from pathep.loops.tensors import Piece, Space, on_leg

MAX_ENTRIES = 2**25
"""The largest size of the array of any moment or vertex."""


def most_legs(loops: int) -> int:
    """Return the most legs that any tensor has, for a covariance or a current at so many loops."""
    return 3 * loops // 2 + 2


class Gaussian(NamedTuple):
    """The lowest order of ξ. One loop is the operator μ·∇ + ½ C:∇∇."""

    mean: Array
    """μ, `(n,)`."""
    covariance: Array
    """C, `(n, n, sites)`."""


class Vertices(Protocol):
    """The derivatives of a function j(p, x), which has one value per component and site."""

    def has(self, a: int, b: int, k: int) -> bool:
        """Return False if this vertex is known to be zero."""

    def vertex(self, a: int, b: int, k: int, gaussian: Gaussian, piece: Piece | None) -> Array:
        """Return the coefficient of η²ᵏ in the Gaussian mean of ∂ᵃ/∂pᵃ ∂ᵇ/∂xᵇ j."""


class _Diagram(NamedTuple):
    """A vertex with k loops, an output, c other outer legs, and b legs that join a moment."""

    c: int
    b: int
    k: int
    of_p: tuple[int, ...]
    """How many of the outer legs may be legs of p. The others leave through C."""
    moment: tuple[int, int]
    """The degree of the moment, and its power of η."""


def moment_exists(d: int, m: int) -> bool:
    """Return whether Y_d has a term in ηᵐ, given that d + m is even."""
    return (d, m) == (0, 0) or (0 < d <= 3 * m and (d, m) != (1, 1))


def _diagrams(j: Vertices, d: int, m: int) -> Iterator[_Diagram]:
    """Yield the diagrams of the coefficient of ηᵐ in A_d."""
    for c in range(d):
        for b in range(m + 2 - c):
            for k in range((m + 1 - c - b) // 2 + 1):
                moment = d - 1 - c + b, m + 1 - c - b - 2 * k
                of_p = tuple(a for a in range(c + 1) if j.has(a, c - a + b, k))
                if of_p and moment_exists(*moment):
                    yield _Diagram(c, b, k, of_p, moment)


def _remembered(method: Callable[..., Array]) -> Callable[..., Array]:
    """Cache the results of a method in the instance, so that no tracer outlives it."""

    @functools.wraps(method)
    def cached(self: "Expansion", *args: object) -> Array:
        if (key := (method, *args)) not in self._known:
            self._known[key] = method(self, *args)
        return self._known[key]

    return cached


class Expansion:
    """The steady state of the Hamiltonian p·j, computed on demand, one power of η at a time.

    With `in_pieces`, memory grows only as the number of sites, but the expansion stops at one loop.
    """

    def __init__(self, space: Space, j: Vertices, dtype: np.dtype, in_pieces: bool):
        self.space, self.j, self.in_pieces = space, j, in_pieces
        self._known: dict[tuple, Array] = {}
        self._bubbles: dict[Vertices, Array] = {}
        zero = jnp.zeros((space.n, space.n, space.sites), space.dtype(dtype))
        self.gaussian = Gaussian(jnp.zeros(space.n, dtype), zero)
        self.J = self._vertex(j, 0, 1, 0, None).reshape(zero.shape)
        C = self._solved(self._vertex(j, 1, 0, 0, None), 2).reshape(zero.shape)
        self.gaussian = self.gaussian._replace(covariance=C)
        if j.has(0, 0, 1):
            tadpole = j.vertex(0, 0, 1, self.gaussian, None)
            self.gaussian = Gaussian(self._solved(tadpole, 1)[:, 0].real, C)

    def mean(self, k: int) -> Array:
        """Return the coefficient of η²ᵏ in ⟨x⟩, for k > 0."""
        return self.gaussian.mean if k == 1 else self.at_one_site(1, 2 * k - 1)

    def covariance(self, k: int) -> Array:
        """Return the coefficient of η²ᵏ in the covariance of ξ within one site."""
        if k == 0:
            return self.gaussian.covariance.mean(axis=-1).real
        squares = (jnp.outer(self.mean(i), self.mean(k + 1 - i)) for i in range(2, k))
        return self.at_one_site(2, 2 * k).reshape(self.space.n, -1) - sum(squares)

    def at_one_site(self, d: int, m: int) -> Array:
        """Return the coefficient of ηᵐ in Y_d with all its legs at one site, as a flat array."""
        return self._moment(d, m).mean(axis=-1).real

    def work(self, w: Vertices, j: Vertices, k: int) -> tuple[Array, Array]:
        """Return each wavevector's share of the coefficient of η²ᵏ in η⁻² ⟨w∘dx/dt⟩ per site.

        It is Σ w_b·A_(b + 1)/b!, where A is the current of the given j. The second result is what
        the sum of the shares would be if nothing cancelled.
        """
        space, dtype = self.space, self.gaussian.mean.dtype
        shares, size = jnp.zeros(space.sites, dtype), jnp.zeros((), dtype)
        if j.has(0, 1, 0):  # Cache J here, or a tracer would leak from the loop over pieces.
            self._vertex(j, 0, 1, 0, None)
        for b in range(2 * k + 1, -1, -1):
            for loops in range((2 * k + 1 - b) // 2 + 1):
                sums = _diagrams(j, b + 1, 2 * k + 1 - b - 2 * loops)
                diagrams = [one._replace(of_p=(a,)) for one in sums for a in one.of_p]
                if not (diagrams and w.has(0, b, loops)):
                    continue
                products = functools.partial(self._products, w, j, b, loops, diagrams)
                terms = (
                    self._sum_pieces(j, products) if self.in_pieces and b == 2 else products(None)
                )
                terms = terms.reshape(len(diagrams), -1) / (math.factorial(b) * terms.shape[-1])
                shares = shares.at[: terms.shape[1]].add(terms.sum(axis=0))
                size += abs(terms).sum()
        return shares, size

    def _products(
        self,
        w: Vertices,
        j: Vertices,
        b: int,
        k: int,
        diagrams: list[_Diagram],
        piece: Piece | None,
    ) -> Array:
        """Return w_b·A_(b + 1) for each diagram of A, and for each wavevector of the output."""
        vertex = self._vertex(w, 0, b, k, piece)
        outputs = self.space.sites if b and piece is None else 1
        terms = [vertex * self._term(j, b + 1, diagram, piece).conj() for diagram in diagrams]
        return jnp.stack([a.real.sum(axis=0).reshape(outputs, -1).mean(axis=1) for a in terms])

    @_remembered
    def _moment(self, d: int, m: int) -> Array:
        """Return the coefficient of ηᵐ in Y_d."""
        if (d, m) == (0, 0):
            return jnp.ones((1, 1), self.J.dtype)
        # These are J·Y_d itself, and the diagrams whose symmetric part C and μ have made zero.
        solved = (0, 1, 0), (1, 0, 0), (0, 0, 1)
        sources = [
            self._term(self.j, d, a, None) for a in _diagrams(self.j, d, m) if a[:3] not in solved
        ]
        if not sources:
            return jnp.zeros((self.space.n**d, self.space.sites ** (d - 1)), self.J.dtype)
        return self._solved(functools.reduce(jnp.add, sources), d)

    def _solved(self, source: Array, d: int) -> Array:
        source = d * self.space.symmetrised(source, d)
        return solve_lyapunov(self.space, self.J, self.space.legs(d), source)

    def _term(self, j: Vertices, d: int, diagram: _Diagram, piece: Piece | None) -> Array:
        """Return the value of one diagram of A_d, or of a piece of A_3 with its output fixed."""
        c, b, k, of_p, moment = diagram
        if moment == (0, 0):
            return self._dressed(j, c, b, k, of_p, piece)
        if piece is not None:
            J = self._vertex(j, 0, 1, 0, None).reshape(self.J.shape)
            return on_leg(J[..., piece.q[None]], self._third_moment(piece), 0)
        if self.in_pieces and moment == (3, 1):
            if j not in self._bubbles:
                self._sum_pieces(j, lambda piece: piece.q)
            return self._bubbles[j]
        vertex = self._dressed(j, c, b, k, of_p, None)
        joined = self.space.contracted(vertex, self._moment(*moment), 1 + c, b, d - 1 - c)
        return joined * (math.comb(d - 1, c) / math.factorial(b))

    @_remembered
    def _vertex(self, j: Vertices, a: int, b: int, k: int, piece: Piece | None) -> Array:
        return j.vertex(a, b, k, self.gaussian, piece)

    @_remembered
    def _dressed(
        self, j: Vertices, c: int, b: int, k: int, of_p: tuple[int, ...], piece: Piece | None
    ) -> Array:
        """Return the sum of the vertices whose c outer legs are legs of p, or leave through C."""
        legs, terms = self.space.legs(1 + c + b, piece), []
        for a in of_p:
            term = math.comb(c, a) * self._vertex(j, a, c - a + b, k, piece)
            for leg in range(1 + a, 1 + c):
                term = on_leg(self.space.at(self.gaussian.covariance, legs[leg]), term, leg)
            terms.append(term)
        return functools.reduce(jnp.add, terms)

    # One loop in pieces

    @_remembered
    def _third_moment(self, piece: Piece) -> Array:
        """Return a piece of Y_3 to first order in η. Any leg of the vertex may be the fixed one."""
        space, legs = self.space, self.space.legs(3, piece)
        pieces = piece, Piece(1, piece.q), Piece(2, piece.q)
        of_p = tuple(a for a in range(3) if self.j.has(a, 2 - a, 0))
        first, second, third = (self._dressed(self.j, 2, 0, 0, of_p, a) for a in pieces)
        source = first + space.swapped(second + space.swapped(third, 1, 2), 0, 1)
        source += space.swapped(source[:, legs[2]], 1, 2)
        return solve_lyapunov(space, self.J, legs, source / 2)

    def _bubble(self, j: Vertices, piece: Piece) -> Array:
        """Return the diagram of A_2 in which two legs of a vertex join Y_3, at one wavevector."""
        n, vertex = self.space.n, self._vertex(j, 0, 2, 0, piece)
        products = vertex.reshape(n, 1, -1) * self._third_moment(piece).conj().reshape(1, n, -1)
        return products.sum(axis=2).ravel() / (2 * self.space.sites)

    def _sum_pieces(self, j: Vertices, function: Callable[[Piece], Array]) -> Array:
        """Map a function over the output's wavevector, and find the bubbles in the same pass.

        The value at −q is the conjugate of that at q.
        """
        numbers, opposites = np.arange(self.space.sites, dtype=np.int32), self.space.opposites()
        half, place = np.unique(np.minimum(numbers, opposites), return_inverse=True)
        missing = [
            a for a in dict.fromkeys([self.j, j]) if a.has(0, 2, 0) and a not in self._bubbles
        ]

        def one(q: Array) -> list[Array]:
            piece = Piece(0, q)
            return [function(piece), *(self._bubble(a, piece) for a in missing)]

        def both_halves(values: Array) -> Array:
            values = jnp.moveaxis(values, 0, -1)[..., place]
            return jnp.where(
                np.broadcast_to(numbers > opposites, values.shape), values.conj(), values
            )

        result, *bubbles = map(both_halves, lax.map(jax.checkpoint(one), half))
        self._bubbles.update(zip(missing, bubbles, strict=True))
        return result
