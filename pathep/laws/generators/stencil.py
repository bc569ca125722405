"""What a move reads and changes around its site, on a periodic lattice.

A site is given by its flat index. An offset is given by the site to which it leads from site 0. So
two offsets that meet around a small lattice are equal, and need no special case.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeVar

import numpy as np
from jax import Array

from pathep._jax.tracers import namespace

Offset = tuple[int, ...]
Cell = tuple[int, int]
"""A species, and an offset as a number."""

Index = TypeVar("Index", Array, np.ndarray)
Site = TypeVar("Site", int, Array, np.ndarray)


@dataclasses.dataclass(frozen=True)
class Stencil:
    """The geometry of the moves of a lattice model.

    Entry s·sites + r of a state is species s at site r. Channel m·sites + r is move m at site r.
    The methods take NumPy and JAX arrays of any shape, with sites and moves as uint32.
    """

    grid: tuple[int, ...]
    species: int
    reads: tuple[Cell, ...]
    """The window: the cells that the rates at a site are given."""
    writes: tuple[tuple[tuple[Cell, int], ...], ...]
    """For each move, the cells that it changes, and by how much."""
    reverse: tuple[tuple[int, int], ...]
    """For each move, the move that undoes it (or −1), and the offset of that move's site."""

    @classmethod
    def of(
        cls,
        grid: tuple[int, ...],
        species: int,
        reads: Iterable[tuple[int, Offset]],
        writes: Iterable[Iterable[tuple[int, Offset, int]]],
        reverse: Iterable[tuple[int, Offset]],
    ) -> Self:
        """Build the stencil from offsets that are given as vectors."""
        number = lambda offset: int(np.ravel_multi_index(offset, grid, mode="wrap"))

        def net(changes: Iterable[tuple[int, Offset, int]]) -> tuple[tuple[Cell, int], ...]:
            total: dict[Cell, int] = {}
            for s, offset, amount in changes:
                total[s, number(offset)] = total.get((s, number(offset)), 0) + int(amount)
            return tuple(item for item in sorted(total.items()) if item[1])

        numbered = lambda pairs: tuple((int(i), number(offset)) for i, offset in pairs)
        return cls(grid, species, numbered(reads), tuple(map(net, writes)), numbered(reverse))

    @property
    def sites(self) -> int:
        return math.prod(self.grid)

    @property
    def moves(self) -> int:
        return len(self.writes)

    def coordinates(self, site: Site) -> list[Site]:
        """Return the index of a site along each axis."""
        rest = site
        found: list[Site] = []
        for n in self.grid[:0:-1]:
            found.append(rest % n)
            rest = rest // n
        found.append(rest)
        return found[::-1]

    def shifted(self, site: Index, offset: Any) -> Index:
        """Return the site at this offset from another."""
        xp = namespace(site, offset)
        flat: Any = 0
        axes = zip(self.grid, self.coordinates(site), self.coordinates(offset), strict=True)
        for n, a, b in axes:
            flat = flat * n + (a + b - xp.where(a + b < n, np.uint32(0), np.uint32(n)))
        return flat

    def parts(self, channel: Index) -> tuple[Index, Index]:
        """Return the move and the site of a channel."""
        channel = channel.astype(np.uint32)
        return channel // self.sites, channel % self.sites

    def window(self, site: Index) -> Index:
        """Return the entries that the rates at a site read, along a new last axis."""
        species, offsets = np.array(self.reads, np.uint32).reshape(-1, 2).T
        lead = (None,) * site.ndim
        return self.shifted(site[..., None], offsets[lead]) + (species * self.sites)[lead]

    def reads_at(self, offset: int) -> list[Cell]:
        """Return the cells in the window of the site at this offset."""
        return [(s, int(self.shifted(np.array(at), np.array(offset)))) for s, at in self.reads]

    def changes(self, channel: Index) -> tuple[Index, Index]:
        """Return the entries that a channel changes, and by how much, along a new last axis."""
        move, site = self.parts(channel)
        rows = _padded([[(s, at, by) for (s, at), by in row] or [(0, 0, 0)] for row in self.writes])
        species, offsets = (_row(rows[..., i].astype(np.uint32), move) for i in (0, 1))
        amounts = _row((rows[..., 2] * _is_not_padding(rows)).astype(np.int32), move)
        return self.shifted(site[..., None], offsets) + species * self.sites, amounts

    def reverse_move(self, channel: Index) -> tuple[Index, Index]:
        """Return the move that undoes a channel, or −1, and the site of that move."""
        move, site = self.parts(channel)
        back, offsets = np.array(self.reverse, np.int32).T
        return _row(back, move), self.shifted(site, _row(offsets.astype(np.uint32), move))

    def change_of_reverse_window(self, channel: Index) -> Index:
        """Return what a channel adds to the window of the site at which it is undone."""
        moves = zip(map(dict, self.writes), self.reverse, strict=True)
        table = [[added.get(cell, 0) for cell in self.reads_at(at)] for added, (_, at) in moves]
        return _row(np.array(table, np.int32), self.parts(channel)[0])

    def affected(self, channel: Index) -> tuple[Index, Index]:
        """Return the sites whose windows a channel changes, along a new last axis.

        The second result is False for the repeated sites that only pad that axis.
        """
        move, site = self.parts(channel)
        offsets = _row(self._readers.astype(np.uint32), move)
        return self.shifted(site[..., None], offsets), _row(_is_not_padding(self._readers), move)

    @functools.cached_property
    def _readers(self) -> np.ndarray:
        """For each move, the offsets of the sites whose windows it changes."""

        def of_move(row: Sequence[tuple[Cell, int]]) -> list[int]:
            pairs = [(at, read) for (s, at), _ in row for kind, read in self.reads if kind == s]
            return sorted({self._offset_between(read, at) for at, read in pairs}) or [0]

        return _padded([*map(of_move, self.writes)])

    def _offset_between(self, start: int, end: int) -> int:
        steps = np.subtract(self.coordinates(end), self.coordinates(start))
        return int(np.ravel_multi_index(tuple(steps), self.grid, mode="wrap"))

    @property
    def ambiguous_channels(self) -> tuple[int, ...]:
        """One channel of each move that the states cannot tell from another, or from no jump."""
        seen_from = lambda row, origin: {
            (s, self._offset_between(origin, at), by) for (s, at), by in row
        }
        views = [[seen_from(row, o) for o in {at for (_, at), _ in row}] for row in self.writes]
        every = [view for some in views for view in some]
        twins = [m for m, some in enumerate(views) if not some or every.count(some[0]) > 1]
        return tuple(m * self.sites for m in twins)


def _padded(rows: Sequence[list[int]] | Sequence[list[tuple[int, int, int]]]) -> np.ndarray:
    """Return the rows as a table, in which a short row is padded with its first item."""
    width = max(map(len, rows))
    return np.array([row + row[:1] * (width - len(row)) for row in rows])


def _is_not_padding(table: np.ndarray) -> np.ndarray:
    """Return False for the entries that `_padded` has added."""
    differs = (table != table[:, :1]).reshape(*table.shape[:2], -1).any(axis=2)
    return differs | (np.arange(table.shape[1]) == 0)


def _row(table: np.ndarray, move: Index) -> Index:
    """Return `table[move]`."""
    xp = namespace(move)
    if len(differing := np.flatnonzero((table != table[0]).reshape(len(table), -1).any(1))) > 8:
        return xp.asarray(table)[move]
    # A few selections vectorise, and a gather does not.
    row = xp.broadcast_to(table[0], move.shape + table.shape[1:])
    for m in differing.tolist():
        chosen = (move == m).reshape(move.shape + (1,) * (table.ndim - 1))
        row = xp.where(chosen, xp.broadcast_to(table[m], row.shape), row)
    return row


def site_labels(grid: tuple[int, ...]) -> list[str]:
    """Return what each site adds to the name of a channel or a species, such as "[2,0]"."""
    return [f"[{','.join(map(str, site))}]" for site in np.ndindex(grid)]
