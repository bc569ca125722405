"""A tree of sums, which finds the site of the next jump on a lattice in O(log N).

The leaves hold the rates of the sites, and each node holds the sum of its children (Blue, Beichl
and Sullivan, Phys. Rev. E 51, R867, 1995). A node is always summed again from its children. So no
rounding error builds up, and an absorbing state has a total of exactly 0.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax import lookups
from pathep._numerics.arrays import dynamic_index
from pathep.laws.generators.stencil import Stencil

_FAN_OUT = 8
_MAX_ROOT_FAN_OUT = 32


class Level(NamedTuple):
    """The shape of one level of the tree. Row i holds the children of node i of the level above."""

    rows: int
    fan_out: int
    touched: list[int]
    """The indices of enough of the nodes that a jump changes to find all the changed rows."""


@functools.lru_cache(maxsize=32)
def levels_of(stencil: Stencil) -> list[Level]:
    """Return the levels of the tree, from the leaves up."""
    nodes = stencil.affected(np.arange(stencil.moves * stencil.sites))[0].T
    rows, levels = stencil.sites, []
    while rows > 1:
        fan_out = rows if rows <= _MAX_ROOT_FAN_OUT else _FAN_OUT
        rows, nodes, kept = -(-rows // fan_out), nodes // fan_out, list(range(len(nodes)))
        for j in kept[::-1]:
            if (nodes[[k for k in kept if k != j]] == nodes[j]).any(axis=0).all():
                kept.remove(j)
        nodes = nodes[kept]
        levels.append(Level(rows, fan_out, kept))
    return levels


def choose_among_few(rates: Sequence[Array], uniform: Array) -> Array:
    """Do as `stepper.choose` for a few rates, unrolled. The margins exclude a rate of zero."""
    *running, total = itertools.accumulate(lax.stop_gradient(rates))
    limits = jnp.finfo(total.dtype)
    target = jnp.maximum(uniform * total * (1 - 4 * limits.eps), limits.tiny)
    passed = ((below < target).astype(np.uint32) for below in running)
    return jnp.where(total >= limits.tiny, sum(passed, np.uint32(0)), np.uint32(0))


def _row_sums(row: Array) -> Array:
    """Sum over the last axis term by term, which XLA can fuse with the operations around it."""
    first, *rest = jnp.unstack(row, axis=-1)
    return sum(rest, first)


class SumTree(NamedTuple):
    """The tree of one path."""

    levels: list[Array]
    """The rows of each level but the last, from the leaves up."""
    top: Array
    """The children of the root. They need no gather, and so vectorise over the paths."""

    @classmethod
    def of(cls, stencil: Stencil, leaves: Array) -> Self:
        levels, nodes = [], leaves
        for rows, fan_out, _ in levels_of(stencil)[:-1]:
            levels.append(jnp.pad(nodes, (0, rows * fan_out - len(nodes))).reshape(rows, fan_out))
            nodes = _row_sums(levels[-1])
        return cls(levels, nodes)

    @property
    def total(self) -> Array:
        return _row_sums(self.top)

    def leaf(self, site: Array) -> Array:
        if not self.levels:
            return dynamic_index(self.top, site)
        return lookups.fetch(self.levels[0].ravel(), site)

    def choose(self, uniform: Callable[[], Array]) -> Array:
        """Pick a site with a probability proportional to its leaf.

        Each level has its own random number, so that 32 bits are enough for any lattice.
        """
        site = choose_among_few(list(self.top), uniform())
        for level in self.levels[::-1]:
            row = list(lookups.fetch(level, site))
            site = site * level.shape[1] + choose_among_few(row, uniform())
        return site

    def updated(self, stencil: Stencil, sites: Array, leaves: Array) -> Self:
        """Return the tree with new leaves at the sites that `Stencil.affected` gives."""
        levels, nodes, sums, top = [], sites, leaves, self.top
        for level, (_, fan_out, touched) in zip(self.levels, levels_of(stencil), strict=False):
            levels.append(lookups.put(level.ravel(), nodes, sums).reshape(level.shape))
            nodes = jnp.stack([nodes[j] for j in touched]) // fan_out
            sums = lookups.row_sums(levels[-1], nodes)
        for node, value in zip(nodes, sums, strict=True):
            top = jnp.where(np.arange(len(top), dtype=node.dtype) == node, value, top)
        return type(self)(levels, top)
