"""A regular grid on rings and in boxes."""

import itertools
import math
from typing import Any

import equinox as eqx
import numpy as np

from pathep import _checks
from pathep._checks import known, namespace, nan_unless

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


def box_for(law: Any, bounds: Any, points: Any) -> Mesh:
    """The box: a period for each coordinate on a ring, and its bounds for each of the others."""
    dim = math.prod(law.shape)
    period = np.zeros(dim) if law.ring is None else law.ring.period.ravel()
    rows = bounds_by_axis(bounds) or [None]
    rows = rows * dim if len(rows) == 1 else rows
    if len(rows) != dim:
        raise ValueError(f"bounds must be (low, high), or {dim} such pairs; got {len(rows)}.")
    plain = known(period)
    periodic = tuple(row is None for row in rows) if plain is None else tuple((plain > 0).tolist())
    if any(row is None and not ring for row, ring in zip(rows, periodic, strict=True)):
        raise ValueError(
            f"bounds must give (low, high) for each coordinate that has no period; got {bounds}."
        )
    xp = namespace(period, rows)
    box = xp.stack([xp.zeros(2) if ring else row for row, ring in zip(rows, periodic, strict=True)])
    width = xp.where(np.array(periodic), period, box[:, 1] - box[:, 0])
    points = points if np.ndim(points) else [points] * dim
    if len(points) != dim:
        raise ValueError(f"points must be one number, or {dim} of them; got {len(points)}.")
    counts = tuple(_checks.count("points", n, minimum=16) for n in points)
    kind = np.float64 if xp is np else law.dtype
    width = nan_unless((width > 0).all() & (np.array(periodic) == (period > 0)).all(), width)
    return Mesh(
        box[:, 0].astype(kind), width.astype(kind), np.full(dim, 0.5, kind), counts, periodic
    )


def bounds_by_axis(bounds: Any) -> list[Any] | None:
    """`bounds` as a list of pairs, with None for a ring. One pair stands for every axis."""
    if bounds is None:
        return None
    expected = "bounds must be (low, high) with low < high, or one such pair a coordinate"
    if not hasattr(bounds, "__len__") or len(bounds) == 0:
        raise TypeError(f"{expected}; got {_checks.describe(bounds)}.")
    single = all(
        end is not None and not isinstance(end, list | tuple) and np.ndim(end) == 0
        for end in bounds
    )
    rows = [
        row if row is None else _checks.parameter("bounds", row)
        for row in ([bounds] if single else bounds)
    ]
    for row in (row for row in rows if row is not None):
        plain = known(row)
        if row.shape != (2,) or not (plain is None or -np.inf < plain[0] < plain[1] < np.inf):
            raise ValueError(f"{expected}; got {bounds}.")
    return rows
