"""Tensors that are the same everywhere on a periodic grid, in Fourier space.

Each of the d legs of a tensor has one of n components, and a wavevector. The wavevectors sum to
zero, so the array has the shape `(nᵈ, sitesᵈ⁻¹)`, and the last leg takes minus the sum of the
others. A grid with no axes has one site, and its tensors are real.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._types import Shape

_MOST_UNROLLED = 4
einsum = functools.partial(jnp.einsum, precision="highest")


@dataclasses.dataclass(eq=False)
class Piece:
    """The part of a three-legged tensor in which one leg has the wavevector q.

    Its array has the shape `(n³, sites)`, and runs over the first of the other two legs.
    """

    leg: int
    q: Array


def on_leg(matrices: Array, tensor: Array, leg: int) -> Array:
    """Multiply one leg of a tensor by a matrix, which may differ along the last axis."""
    n = len(matrices)
    T = tensor.reshape(n**leg, n, -1, tensor.shape[-1])
    if n > _MOST_UNROLLED or T.shape[-1] == 1:
        return einsum("ijk,ajbk->aibk", matrices, T).reshape(tensor.shape)
    # XLA is slow at a batch of tiny products.
    terms = (matrices[None, :, j, None] * T[:, None, j] for j in range(n))
    return functools.reduce(jnp.add, terms).reshape(tensor.shape)


class Space(NamedTuple):
    """The components and the grid. Wavevectors are numbered in the order of a flattened FFT."""

    n: int
    grid: Shape

    @property
    def sites(self) -> int:
        return math.prod(self.grid)

    def entries(self, d: int) -> int:
        """Return the size of a tensor with d legs."""
        return self.n**d * self.sites ** (d - 1)

    def dtype(self, real: np.dtype) -> np.dtype:
        """Return the type of the tensors at this precision."""
        return np.promote_types(real, np.complex64) if self.grid else real

    def wavevectors(self) -> np.ndarray:
        """Return the wavevectors in radians per site, `(sites, axes)`."""
        axes = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in self.grid), indexing="ij")
        return np.reshape(axes, (len(self.grid), self.sites)).T

    def opposites(self) -> np.ndarray:
        """Return the index of −q for each q."""
        numbers = np.arange(self.sites, dtype=np.int32).reshape(self.grid)
        return numbers[np.ix_(*(-np.arange(n) for n in self.grid))].ravel()

    def minus_sum(self, *legs: Array) -> Array:
        """Return minus the sum of these wavevectors."""
        total, stride = 0 * legs[0], 1
        for n in reversed(self.grid):
            total, stride = total + -sum(q // stride for q in legs) % n * stride, stride * n
        return total

    def legs(self, d: int, piece: Piece | None = None) -> list[Array]:
        """Return the wavevector of each leg, for each column of a tensor or of a piece."""
        if piece is None:
            return self._closing(d, jnp.zeros(1, np.int32))
        others = self._closing(2, piece.q[None])
        return [*others[: piece.leg], piece.q[None], *others[piece.leg :]]

    def _closing(self, d: int, q: Array) -> list[Array]:
        """Return all the sets of d wavevectors whose sum is −q, along the last axis."""
        if d == 0:
            return []
        numbers = jnp.arange(self.sites ** (d - 1), dtype=np.int32)
        numbers = jnp.broadcast_to(numbers, (*q.shape[:-1], len(numbers)))
        free = [numbers // self.sites**i % self.sites for i in range(d - 2, -1, -1)]
        return [*free, self.minus_sum(q, *free)]

    def _column(self, legs: list[Array]) -> Array:
        return functools.reduce(lambda column, q: column * self.sites + q, legs[:-1], 0 * legs[0])

    def at(self, matrices: Array, q: Array) -> Array:
        """Return the matrices `(n, n, sites)` of these wavevectors."""
        return matrices[..., q] if self.grid else matrices

    def swapped(self, tensor: Array, i: int, j: int) -> Array:
        """Return the tensor with the components of its legs i < j exchanged."""
        n = self.n
        parts = tensor.reshape(n**i, n, n ** (j - i - 1), n, -1)
        return parts.swapaxes(1, 3).reshape(tensor.shape)

    def symmetrised(self, tensor: Array, d: int) -> Array:
        """Return the mean over all permutations of the legs.

        Each leg in turn is swapped with those before it, which takes d²/2 swaps in place of d!.
        """

        def swapped(tensor: Array, i: int, j: int) -> Array:
            if self.grid:
                legs = self.legs(d)
                legs[i], legs[j] = legs[j], legs[i]
                tensor = tensor[:, self._column(legs)]
            return self.swapped(tensor, i, j)

        for j in range(1, d if self.entries(d) > 1 else 0):
            tensor = sum((swapped(tensor, i, j) for i in range(j)), tensor) / (j + 1)
        return tensor

    def contracted(self, left: Array, right: Array, a: int, b: int, c: int) -> Array:
        """Join the last b of a + b legs to the first b of b + c legs, and sum over their sites."""
        n, sites = self.n, self.sites
        if not self.grid:
            return einsum("ab,bc->ac", left.reshape(n**a, -1), right.reshape(n**b, -1)).reshape(
                -1, 1
            )
        # The wavevector −q flows from one tensor to the other, if it has legs on which to do so.
        q = jnp.arange(sites if b and c else 1, dtype=np.int32)[:, None]
        outer, inner, other = (
            self._closing(a, q),
            self._closing(b, q),
            self._closing(c, self.minus_sum(q)),
        )
        pairs = lambda rows, columns: self._column(
            [k[:, :, None] for k in rows] + [k[:, None] for k in columns]
        )
        left, right = (
            left[:, pairs(outer, [*map(self.minus_sum, inner)])],
            right[:, pairs(inner, other)],
        )
        blocks = einsum(
            "abqij,bcqjk->acqik",
            left.reshape(n**a, n**b, *left.shape[1:]),
            right.reshape(n**b, n**c, *right.shape[1:]),
        ).reshape(n ** (a + c), -1)
        result = jnp.zeros((n ** (a + c), sites ** (a + c - 1)), blocks.dtype)
        return result.at[:, pairs(outer, other).ravel()].set(blocks) * sites ** (1.0 - b)
