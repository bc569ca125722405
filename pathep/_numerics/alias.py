"""Alias tables, which draw a choice among any number of weights with one look-up.

The method is that of Walker, ACM Trans. Math. Softw. 3 (1977).
"""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.pytrees import Node
from pathep._numerics.arrays import dynamic_index

_U32 = np.uint32
_CELLS_PER_BATCH = 2**14
"""This many are built at once, which keeps the work in the cache."""


class Alias(Node):
    """An alias table for each row of a matrix of weights.

    A table is a row of equally likely cells. A cell gives either its own index or its alias.
    Probabilities are rounded to multiples of 2⁻³¹, and a weight of zero is never chosen.
    """

    cells: Array
    """All rows, flattened. High bits hold the probability of the own index, low bits the alias."""
    bits: int = eqx.field(static=True)
    """Each row has 2**bits cells."""

    @classmethod
    @eqx.filter_jit
    def of(cls, weights: Array) -> Self:
        """Build the tables for weights of shape `(rows, choices)`."""
        bits = max((weights.shape[1] - 1).bit_length(), 1)
        of_row = lambda row: _cells(jnp.pad(row, (0, 2**bits - len(row))), bits)
        cells = lax.map(of_row, weights, batch_size=max(_CELLS_PER_BATCH >> bits, 1))
        return cls(cells.ravel(), bits)

    def choose(self, row: Array, word: Array) -> Array:
        """Return the choice in this row that a uniformly random 32-bit word makes."""
        own, low = (word >> (32 - self.bits)).astype(np.int32), _U32(2**self.bits - 1)
        cell = dynamic_index(self.cells, (row.astype(np.int32) << self.bits) + own)
        return jnp.where(word << self.bits < cell & ~low, own, (cell & low).astype(np.int32))


def _cells(weights: Array, bits: int) -> Array:
    """Build one table from cumulative sums, with no loop.

    A cell with less than the mean weight has a gap, and one with more has an excess. Lay the gaps
    end to end, and the excesses beside them. Each gap is filled by the excess beside its start. A
    cell that so gives more than its excess is filled by the next. All is done in integers, so that
    rounding leaves nothing over.
    """
    total, full = weights.sum(), _U32(2 ** (31 - bits))
    counts = jnp.rint(jnp.where(total > 0, weights / total, 0) * 2.0**31).astype(_U32)
    own = jnp.arange(len(counts), dtype=_U32)
    counts += jnp.where(
        own == counts.argmax().astype(_U32), _U32(2**31) - counts.sum(dtype=_U32), 0
    )
    gap, excess = full - jnp.minimum(counts, full), jnp.maximum(counts, full) - full
    gaps, excesses = jnp.cumsum(gap, dtype=_U32), jnp.cumsum(excess, dtype=_U32)
    overshoot = gaps[jnp.searchsorted(gaps, excesses)] - excesses
    alias = jnp.searchsorted(excesses, jnp.where(gap > 0, gaps - gap, excesses), side="right")
    missing = jnp.where(excess > 0, overshoot, gap)
    return jnp.where(missing > 0, (full - missing) << (bits + 1) | alias.astype(_U32), own)
