"""Neighbour lists in a periodic box, built from cells.

A Verlet list holds each point's partners within a `reach` that exceeds the cutoff by a skin. It is
valid until some point has moved by half the skin: Verlet, Phys. Rev. 159 (1967). That takes a
branch and loops of unknown length, for which an accelerator would wait for the host. There
`from_cells` makes a new list for each state, in a few kernels.

Points are columns, so that they vectorise. Rows beyond the dimension of the box are ignored.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax import devices
from pathep._jax.lookups import flat_under_vmap

Result = TypeVar("Result")

_CELLS_PER_POINT = 8
_Carry = tuple[Array, Array, Array]


class Neighbours(NamedTuple):
    """A list of n points, with room for `width` partners per point."""

    partners: Array
    """`(width, n)`: the partners of each point, and then the point itself as padding."""
    fullest: Array
    """The most partners that any point has. If this exceeds the width, some are missing.

    `from_cells` gives a column with each point's own count, since the largest would cost a kernel.
    """
    origin: Array
    """The positions at which it was built."""

    @classmethod
    def stale(cls, box: Array, n: int, width: int) -> "Neighbours":
        """Return an empty list, which `refreshed` will build on its first call."""
        alone = lax.broadcasted_iota(np.int32, (width, n), 1)
        return cls(alone, jnp.int32(0), jnp.full((len(box), n), jnp.nan, box.dtype))

    @property
    def complete(self) -> Array:
        """Whether there was room for every partner."""
        return self.fullest <= len(self.partners)


@jax.custom_batching.custom_vmap
def max_over_vmap(value: Array) -> Array:
    """Return the value, or under `vmap` its maximum over the batch.

    A `cond` or a loop that it controls then has one condition for the whole batch. Otherwise `vmap`
    would run both branches, and copy every carry.
    """
    return value


max_over_vmap.def_vmap(lambda _size, _batched, values: (max_over_vmap(values.max(axis=0)), False))


def sequential_on_cpu(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return the same function, whose `vmap` is a loop on a CPU.

    Each member of the batch then takes its own branches, and gathers from its own arrays. The
    function must not close over a tracer, and the result has no derivative.
    """
    return jax.custom_batching.sequential_vmap(function) if devices.targets_cpu() else function


def take(values: Array, index: Array) -> Array:
    """Return `values[index]`, with no check that the index is in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


take_flat = flat_under_vmap(take, writes=False)
"""The same for a 1-D array. Under `vmap` an accelerator can fuse it, but it has no transpose."""
_keep_largest = flat_under_vmap(
    lambda array, index, values: array.at[index].max(
        values, mode="promise_in_bounds", wrap_negative_indices=False
    ),
    writes=True,
)


def nearest_image(gap: Array, length: Array) -> Array:
    """Return the shortest displacement that equals `gap` modulo `length`."""
    return gap - length * jnp.round(gap * (1 / length))


@jax.jit
def refreshed(old: Neighbours, x: Array, box: Array, cutoff: Array, reach: Array) -> Neighbours:
    """Return a list with every pair within the cutoff at x. The old one is kept while valid."""
    moved = sum(nearest_image(x[k] - old.origin[k], box[k]) ** 2 for k in range(len(box)))
    stale = jnp.sum(~(moved < (0.499 * (reach - cutoff)) ** 2), dtype=np.int32) > 0

    def rebuild(old: Neighbours) -> Neighbours:
        new = build(x, box, reach, len(old.partners))
        return jax.tree.map(lambda a, b: jnp.where(stale, a, b), new, old)

    return lax.cond(max_over_vmap(stale), rebuild, lambda old: old, old)


@functools.partial(jax.jit, static_argnums=3)
def build(x: Array, box: Array, reach: Array, width: int) -> Neighbours:
    """Build the list of all pairs within `reach`.

    Each round takes one more occupant from every cell, and tests it against the points in the cells
    around. So a cell has no capacity that could overflow. Points that are not finite are left out.
    """
    x = x[: len(box)]
    (dim, n), own = x.shape, jnp.arange(x.shape[1], dtype=np.int32)
    cells = _Cells(x, box, reach)
    around = cells.index(cells.shifts)
    home = around[0]
    bits = jnp.asarray(1 << np.arange(3**dim, dtype=np.int32)[:, None])

    def one_round(loop: _Carry) -> _Carry:
        waiting, index, count = loop
        occupant = (
            jnp.full(cells.empty + 1, n, np.int32)
            .at[home]
            .min(jnp.where(waiting, own, n), mode="promise_in_bounds", wrap_negative_indices=False)
        )
        other = take(occupant, around)
        there = jnp.minimum(other, n - 1)
        gaps = [nearest_image(x[k][None] - take(x[k], there), box[k]) for k in range(dim)]
        near = (sum(gap**2 for gap in gaps) <= reach**2) & (other < n) & (other != own[None])

        def append(loop: _Carry) -> _Carry:
            """The highest bit of each point's word says which cell has its next partner."""
            word, index, count = loop
            bit = jnp.maximum(31 - lax.clz(word), 0)
            partner = jnp.where(word != 0, take(other.ravel(), bit * n + own), own)
            index = index.at[jnp.minimum(count, width) * n + own].set(
                partner, mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True
            )
            return word & ~(1 << bit), index, count + (word != 0).astype(np.int32)

        word = jnp.where(near, bits, 0).sum(axis=0, dtype=np.int32)
        _, index, count = lax.while_loop(_any_left, append, (word, index, count))
        return waiting & (take(occupant, home) != own).astype(np.int32), index, count

    finite = jnp.isfinite(x).all(axis=0).astype(np.int32)
    start = finite, jnp.tile(own, width + 1), jnp.zeros_like(own)
    _, index, count = lax.while_loop(_any_left, one_round, start)
    return Neighbours(index.reshape(-1, n)[:width], count.max(), x)


@functools.partial(jax.jit, static_argnums=3)
def from_cells(x: Array, box: Array, reach: Array, width: int) -> Neighbours:
    """List all the points in the 3^dim cells around each point, itself included, with no loop.

    Once the points are sorted by cell, the occupants of a cell are consecutive. A row of the list
    joins those of the cells around. Points that are not finite are in no cell.
    """
    x = x[: len(box)]
    n, own = x.shape[1], jnp.arange(x.shape[1], dtype=np.int32)
    cells, finite = _Cells(x, box, reach), functools.reduce(jnp.logical_and, jnp.isfinite(x))
    home = jnp.where(finite, cells.index(cells.shifts[:1])[0], cells.empty + 1)
    cell, order = lax.sort((home, own), num_keys=1)
    # One scatter finds both ends of each cell's run, the start being counted from the back.
    side = lax.broadcasted_iota(np.int32, (2, n), 0)
    ends = jnp.where(side == 0, n - own[None], own[None] + 1)
    ends = _keep_largest(jnp.zeros(2 * cells.empty + 4, np.int32), 2 * cell[None] + side, ends)
    slot, shift, count = lax.broadcasted_iota(np.int32, (width, 1), 0), 0 * own[None], 0 * own[None]
    for there in map(cells.index, cells.shifts[:, None]):
        start, end = n - take_flat(ends, 2 * there), take_flat(ends, 2 * there + 1)
        shift = jnp.where(slot >= count, start - count, shift)
        count += jnp.maximum(end - start, 0)
    found = take_flat(order, jnp.minimum(slot + shift, n - 1))
    return Neighbours(jnp.where(slot < count, found, own[None]), count.T, x)


def _any_left(loop: tuple[Array, ...]) -> Array:
    return max_over_vmap(loop[0].max()) > 0


class _Cells:
    """The cell of each point, in a grid of cells that are no smaller than the reach.

    If there would be too many, the grid is folded onto itself, so that empty space costs nothing,
    and no shape depends on the box.
    """

    def __init__(self, x: Array, box: Array, reach: Array):
        dim, n = x.shape
        self.per_axis = max(math.ceil((_CELLS_PER_POINT * n) ** (1 / dim)), 6)
        self.empty = self.per_axis**dim
        """The index of a last cell, which is empty."""
        self.shifts = np.array(list(itertools.product((0, 1, -1), repeat=dim)), np.int32)
        """The ways to the 3^dim cells around a point. The first stays in its own."""
        fitting = jnp.clip(jnp.nan_to_num(box / (1.001 * reach)), 1, 2**20).astype(np.int32)
        folds = (fitting + self.per_axis - 1) // self.per_axis
        self.counts, self.places = fitting // folds, []
        for k in range(dim):
            turns = jnp.nan_to_num(x[k] / box[k] * folds[k].astype(x.dtype))
            cell = ((turns - jnp.floor(turns)) * self.counts[k].astype(x.dtype)).astype(np.int32)
            self.places.append(jnp.clip(cell, 0, self.counts[k] - 1))

    def index(self, shifts: np.ndarray) -> Array:
        """Return the cell that each row of `shifts` leads to from each point, `(shifts, n)`."""
        index, distinct = jnp.zeros((1, 1), np.int32), jnp.ones((1, 1), bool)
        for place, count, shift in zip(self.places, self.counts, shifts.T[..., None], strict=True):
            cell = place[None] + shift
            cell = jnp.where(cell < 0, count - 1, jnp.where(cell == count, 0, cell))
            index = index * self.per_axis + cell
            # With fewer than three cells along an axis, some of the three are the same cell.
            distinct &= shift % 3 < count
        return jnp.where(distinct, index, self.empty)
