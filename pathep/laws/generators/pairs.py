"""The drift that particles give one another: Fᵢ = Σⱼ interaction(rᵢⱼ, zᵢ, zⱼ).

With a cutoff, the sum runs over a neighbour list. On a CPU the list reaches beyond the cutoff by a
skin, so that it stays valid for several steps (Verlet, Phys. Rev. 159, 98, 1967). On an accelerator
it is made anew for each sum, and holds every particle in the cells around.
"""

import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import nan_unless
from pathep._jax import devices
from pathep._jax.programs import Program, shaped
from pathep._jax.pytrees import Node, replace
from pathep._jax.tracers import concrete_or_none
from pathep._jax.unroll import unrolled
from pathep._jax.zeros import always_zero
from pathep._numerics import neighbours
from pathep._numerics.derivatives import with_derivative
from pathep._numerics.neighbours import (
    Neighbours,
    max_over_vmap,
    nearest_image,
    sequential_on_cpu,
    take,
    take_flat,
)

_MAX_PARTICLES_WITHOUT_LIST = 32
"""With at most this many particles, no list is used."""
_LISTED_VOLUME = 2.25
"""The volume that a list covers, over that within the cutoff. A wider list lasts longer."""
_PAIRS_PER_BATCH = 512
_PAIRS_PER_KERNEL = 2**22
"""An accelerator takes this many pairs at once."""


class Pairs(Node):
    """The user's interaction, with the box, the cutoff and the size of the neighbour lists."""

    given_interaction: Program
    box: Array
    cutoff: Array | None
    width: int | None = eqx.field(static=True)
    """How many neighbours a list holds per particle, or None if all pairs are summed."""
    for_cpu: bool = eqx.field(static=True)
    """Whether the code is written for a CPU, or else for an accelerator."""

    @classmethod
    def of(cls, interaction: Program, box: Any, cutoff: Any, n: int, width: int | None) -> Self:
        """Choose the lists for n particles. By default they allow for twice the mean density."""
        pairs = cls(interaction, box, cutoff, None, devices.targets_cpu())
        if cutoff is None or (
            n <= _MAX_PARTICLES_WITHOUT_LIST and (width is None or width >= n - 1)
        ):
            return pairs
        dim, sizes = len(box), concrete_or_none((box, cutoff))
        ball = _LISTED_VOLUME * (2, math.pi, 4 * math.pi / 3)[dim - 1]
        sides = None if sizes is None else np.asarray(sizes[0] / sizes[1])
        ample = 2 * (4**dim if sides is None else n * ball / sides.prod()) + 8 * dim
        if pairs.for_cpu:
            return replace(pairs, width=min(width or _power_of_two(ample), n - 1))
        # The cells around a particle hold more than the ball does, in proportion to their volume.
        spans = 4 if sides is None else sides * np.minimum(3 / (sides // 1.001), 1)
        wider = max(np.broadcast_to(spans, dim).prod() / ball, 1)
        return replace(pairs, width=min(_round_up(wider * (width or ample)), n))

    def with_capacity(self, max_count: int, n: int) -> Self | None:
        """Return the pairs with lists for `max_count` neighbours, or None if they have them."""
        if self.width is None or max_count <= self.width:
            return None
        if self.for_cpu:
            return replace(self, width=min(_power_of_two(1.5 * max_count), n - 1))
        return replace(self, width=min(_round_up(1.5 * max_count), n))

    def empty_list(self, n: int) -> Neighbours | None:
        """Return a list that is out of date, or None if no list is kept from step to step."""
        if self.width is None or not self.for_cpu:
            return None
        return Neighbours.stale(self.box, n, self.width)

    def neighbour_list(self, columns: Array, old: Neighbours | None = None) -> Neighbours | None:
        """Return a list that is valid here, which is the `old` one for as long as possible.

        Without an old list, the new one is for this state only, and has no skin.
        """
        if self.width is None or self.cutoff is None:
            return None
        x, box, cutoff, old = lax.stop_gradient((columns, self.box, self.cutoff, old))
        if not self.for_cpu:
            return neighbours.from_cells(x, box, cutoff, self.width)
        if old is None:
            build = functools.partial(neighbours.build, width=self.width)
            return sequential_on_cpu(lambda *args: build(*args))(x, box, 1.001 * cutoff)
        reach = _LISTED_VOLUME ** (1 / len(box)) * cutoff
        return sequential_on_cpu(neighbours.refreshed)(old, x, box, cutoff, reach)

    def between(self, r: Array, a: Array, b: Array) -> Array:
        """Return the drift that particle b gives to particle a, at any separation r."""
        r = nearest_image(r, self.box)
        f = self.given_interaction(r, a, b)
        return f if self.cutoff is None else jnp.where(jnp.sum(r * r) < self.cutoff**2, f, 0)

    def sums(
        self,
        columns: Array,
        neighbour_list: Neighbours | None,
        slopes: bool = False,
        signs: np.ndarray | None = None,
    ) -> list[Array]:
        """Return F and, with `slopes`, ∂Fᵢₖ/∂zᵢₖ. With `signs`, the same follow for the state εz.

        They are NaN if the list has overflowed, or if a traced cutoff or box is invalid.
        """
        fast, smooth = (functools.partial(_sums, slopes, fast) for fast in (True, False))
        value = fast if neighbour_list is None else sequential_on_cpu(fast)
        sums = with_derivative(value, smooth)((self, columns, neighbour_list, signs))
        if self.cutoff is None:
            return sums
        valid = (self.cutoff > 0) & (neighbour_list is None or neighbour_list.complete)
        return [nan_unless(valid, a) for a in sums]


def _power_of_two(at_least: float) -> int:
    """Round up to a power of two, so that only a few widths are ever compiled."""
    return 1 << (math.ceil(at_least) - 1).bit_length()


def _round_up(at_least: float) -> int:
    """Round up by at most a quarter. An accelerator pays for every slot, filled or not."""
    unit = max(_power_of_two(at_least) // 8, 1)
    return unit * math.ceil(at_least / unit)


def _of_pair(
    interaction: Program, slopes: bool, signs: Array | None, *rows: list[Array]
) -> list[Array]:
    """Return the terms of one pair, as scalars. A particle's own move changes both r and a."""
    r, a, b = map(jnp.stack, rows)

    def at(a: Array, b: Array) -> list[Array]:
        if not slopes:
            return list(interaction(r, a, b))
        f, along = jax.linearize(lambda r, a: interaction(r, a, b), r, a)
        units = np.eye(len(a), dtype=a.dtype)
        return [*f, *(along(unit[: len(r)], unit)[k] for k, unit in enumerate(units))]

    return at(a, b) + ([] if signs is None else at(signs * a, signs * b))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sums(
    slopes: bool, fast: bool, args: tuple[Pairs, Array, Neighbours | None, Array | None]
) -> list[Array]:
    """Sum over the pairs, some slots of the list at a time. A CPU stops at the last filled slot.

    The `fast` form has no derivative in reverse mode.
    """
    pairs, columns, neighbour_list, signs = args
    (d, n), box, cutoff, dim = columns.shape, pairs.box, pairs.cutoff, len(pairs.box)
    # Without a list, a slot is one particle, and its row is broadcast. Then nothing is gathered.
    by_rows = fast and neighbour_list is None
    width = n - (not by_rows) if neighbour_list is None else len(neighbour_list.partners)
    group = max(min((_PAIRS_PER_BATCH if pairs.for_cpu else _PAIRS_PER_KERNEL) // n, width), 1)
    read = take_flat if fast and not pairs.for_cpu else take
    of_pair = functools.partial(_of_pair, pairs.given_interaction, slopes, signs)
    is_zero = [False] * (d * (1 + slopes) * (1 if signs is None else 2))
    if fast:
        of_pair, row = unrolled(of_pair, cpu=pairs.for_cpu), [shaped((), columns.dtype)] * d  # type: ignore[assignment]
        is_zero = always_zero(of_pair, row[:dim], row, row)

    def terms(k: Array) -> list[Array]:
        own, first = lax.broadcasted_iota(np.int32, (group, n), 1), k * group
        first = first if width % group == 0 else jnp.minimum(first, width - group)
        slot = first + lax.broadcasted_iota(np.int32, (group, n), 0)
        cut = lambda a: lax.dynamic_slice_in_dim(a, first, group, allow_negative_indices=False)
        if neighbour_list is None:
            other = slot if by_rows else _modulo(own + slot + 1, n)
        else:
            other = cut(neighbour_list.partners)
        included = (other != own) & (width % group == 0 or slot >= k * group)
        if not fast:
            other = jnp.where(included, other, _modulo(own + 1, n))
        a = jnp.broadcast_to(columns[:, None], (d, group, n))
        b = [jnp.tile(cut(c)[:, None], n) if by_rows else read(c, other) for c in columns]
        if pairs.for_cpu and not by_rows:
            # Gather into one array and slice it. Otherwise XLA does not vectorise a square root.
            rows = n * np.arange(dim, dtype=np.int32)[:, None, None]
            there = take(columns.ravel(), other[None] + rows)
            gaps = nearest_image(a[:dim] - there, box[:, None, None])
            r = list(lax.optimization_barrier(gaps) if fast else gaps)
        else:
            r = [nearest_image(a[k] - b[k], box[k]) for k in range(dim)]
        if cutoff is not None:
            included &= ~(sum(gap * gap for gap in r) >= cutoff**2)
            if not fast:
                # An excluded pair must still have a finite derivative. So it is given a real
                # partner, at a distance where the interaction is regular.
                regular = lax.stop_gradient(cutoff) * (0.9 / math.sqrt(dim))
                r = [jnp.where(included, gap, regular) for gap in r]
        found = jax.vmap(of_pair)(*([entry.ravel() for entry in rows] for rows in (r, a, b)))
        kept = (f.reshape(group, n) for f, skip in zip(found, is_zero, strict=True) if not skip)
        return [jnp.where(included, f, 0) for f in kept]

    def add(k: Array, totals: list[Array]) -> list[Array]:
        return jax.tree.map(jnp.add, totals, terms(k) if pairs.for_cpu else _summed(terms(k), fast))

    totals = [jnp.zeros((group if pairs.for_cpu else 1, n), columns.dtype)] * is_zero.count(False)
    groups = -(-width // group)
    if pairs.for_cpu and neighbour_list is not None:
        needed = lax.div(max_over_vmap(neighbour_list.fullest) + group - 1, np.int32(group))
        filled = jnp.minimum(needed, groups)
        if fast:
            totals = lax.fori_loop(np.int32(0), filled, add, totals)
        else:  # Reverse mode needs a loop of known length.
            add_if_filled = lambda k, totals: lax.cond(
                k < filled, add, lambda _, totals: totals, k, totals
            )
            totals = lax.fori_loop(
                np.int32(0), np.int32(groups), jax.checkpoint(add_if_filled), totals
            )
    elif width:
        totals = lax.fori_loop(np.int32(0), np.int32(groups), jax.checkpoint(add), totals)
    found = (total.sum(axis=0) for total in totals)
    totals = [jnp.zeros(n, columns.dtype) if skip else next(found) for skip in is_zero]
    return [jnp.stack(totals[i : i + d], axis=1) for i in range(0, len(totals), d)]


def _summed(terms: list[Array], together: bool) -> list[Array]:
    """Sum each array into one row. Summed `together`, they share a kernel, which stores no term."""
    if not (together and terms):
        return [a.sum(axis=0, keepdims=True) for a in terms]
    zeros, add = [np.zeros((), a.dtype) for a in terms], functools.partial(jax.tree.map, lax.add)
    return [a[None] for a in lax.reduce(terms, zeros, add, (0,))]


def _modulo(i: Array, n: int) -> Array:
    """Return i modulo n, for i < 2n."""
    return jnp.where(i < n, i, i - n)
