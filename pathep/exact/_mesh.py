"""A regular grid on rings and in boxes."""

import itertools
import math
from typing import Any

import equinox as eqx
import numpy as np

from pathep.exact._arrays import namespace

_STENCIL = 6
_RIM = 1 / 32


class Mesh(eqx.Module):
    """One node in each cell. Nodes are numbered in C order."""

    low: Any
    width: Any
    offset: Any
    """Where a node lies in its cell, from 0 to 1."""
    points: tuple[int, ...] = eqx.field(static=True)
    periodic: tuple[bool, ...] = eqx.field(static=True)

    @property
    def size(self) -> int:
        return math.prod(self.points)

    @property
    def spacing(self) -> Any:
        return self.width / np.array(self.points, self.width.dtype)

    @property
    def cell_volume(self) -> Any:
        return self.spacing.prod()

    def indices(self) -> np.ndarray:
        """Each node's place along each axis, `(size, dim)`."""
        return np.indices(self.points).reshape(len(self.points), -1).T

    def axes(self) -> list[Any]:
        first, h = self.low + self.offset * self.spacing, self.spacing
        return [first[i] + h[i] * np.arange(n, dtype=h.dtype) for i, n in enumerate(self.points)]

    def nodes(self) -> Any:
        """`(size, dim)`."""
        cells = self.indices().astype(self.width.dtype) + self.offset[None]
        return self.low[None] + cells * self.spacing[None]

    def neighbours(self, step: Any) -> tuple[np.ndarray, np.ndarray]:
        """The node that lies `step` cells from each, and whether there is one."""
        moved = self.indices() + np.asarray(step)
        inside = (((moved >= 0) & (moved < self.points)) | self.periodic).all(axis=1)
        return np.ravel_multi_index(tuple(moved.T), self.points, mode="wrap"), inside

    def rim(self) -> np.ndarray:
        """Weights that give the density at the walls, times a fixed part of the box's width."""
        index, points = self.indices(), np.array(self.points)
        at_wall = ((index == 0) | (index == points - 1)) & ~np.array(self.periodic)
        return (at_wall * points * _RIM).sum(axis=1).astype(self.width.dtype)

    def contains(self, x: Any) -> Any:
        return (((x >= self.low) & (x <= self.low + self.width)) | np.array(self.periodic)).all()

    def interpolate(self, table: Any, x: Any) -> Any:
        """A table `(*points, k)` at the positions `(m, dim)`, by quintics along each axis."""
        xp = namespace(self, table, x)
        cells = (x - self.low[None]) / self.spacing[None] - self.offset[None]
        values, weights, places = xp.asarray(table), [], []
        for axis, (n, periodic) in enumerate(zip(self.points, self.periodic, strict=True)):
            first = xp.floor(xp.nan_to_num(cells[:, axis])).astype(np.int32) - (_STENCIL // 2 - 1)
            first = first if periodic else xp.clip(first, 0, n - _STENCIL)
            weights.append(_lagrange(cells[:, axis] - first.astype(cells.dtype)))
            place = (first[:, None] + np.arange(_STENCIL, dtype=np.int32)[None]) % n
            places.append(
                place.reshape(len(x), *[1] * axis, _STENCIL, *[1] * (x.shape[1] - 1 - axis))
            )
        patch = values[tuple(places)]
        ceiling = patch.max(axis=tuple(range(1, patch.ndim - 1)))
        for weight in weights:
            patch = (weight.reshape(*weight.shape, *[1] * (patch.ndim - 2)) * patch).sum(axis=1)
        # Beside a cliff, where ln P has underflowed, a polynomial would overshoot by far.
        return xp.minimum(patch, ceiling + 1)


def _lagrange(u: Any) -> Any:
    """The weights of the nodes 0, 1, … at the positions u."""
    weights = [1.0] * _STENCIL
    for j, k in itertools.permutations(range(_STENCIL), 2):
        weights[j] = weights[j] * (u - k) / (j - k)
    return namespace(u).stack(weights, axis=1)
