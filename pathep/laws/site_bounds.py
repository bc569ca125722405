"""The rates at which the sites of a lattice attempt their moves. They bound the true rates.

There are two kinds of bound, and the jumps are exact with both:

- One bound for all the sites. An attempt then picks any site, and needs no table. These are the
  random sequential updates of a dense or hot lattice.
- A bound for each site, kept in a `SumTree`. For constant rates it is the rate itself, and no
  attempt fails. This suits a sparse or cold lattice.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax import lookups
from pathep._jax.intervals import Range, enclose
from pathep.laws import noise
from pathep.laws.generators.local import LocalJumps
from pathep.laws.generators.stencil import Stencil
from pathep.laws.sum_tree import SumTree

_MIN_ACCEPTANCE = 0.22
"""If fewer attempts than this succeed, one bound for all the sites is slower than a tree."""
_MAX_WINDOWS = 4096
_MAX_VALUES = 6


class SiteBounds(NamedTuple):
    """The bounds of one path."""

    tree: SumTree
    uniform: Array
    """The bound of every site, or 0 if the tree is in use."""
    times: Range | None
    """The times in which the bounds hold, if the rates depend on time."""

    @classmethod
    def of(cls, jumps: LocalJumps, x: Array, times: Range | None, may_be_uniform: bool) -> Self:
        """Return the kind of bound that is cheaper in this state."""
        tree = SumTree.of(jumps.stencil, _in_windows(jumps, *jumps.windows(x), times))
        bound = _in_any_window(jumps, x, times) if may_be_uniform else jnp.inf
        is_cheaper = tree.total > _MIN_ACCEPTANCE * jumps.stencil.sites * bound
        return cls(tree, jnp.where(is_cheaper, bound, jnp.zeros_like(tree.total)), times)

    def with_tree_updated(self, jumps: LocalJumps, x: Array, channel: Array) -> Self:
        """Return the bounds in the state x, to which this channel has led."""
        sites = jumps.stencil.affected(channel)[0]
        leaves = _in_windows(
            jumps, lookups.fetch(x, jumps.stencil.window(sites)), sites, self.times
        )
        return self._replace(tree=self.tree.updated(jumps.stencil, sites, leaves))

    def draw_site(
        self, sites: int, uniform: bool, words: Iterator[Array]
    ) -> tuple[Array, Array | None, Array]:
        """Return the site of an attempt, the bound there, and the rate of all the attempts.

        The bound is None if it is the true rate. A site beyond the last stands for no attempt.
        """
        if uniform:
            words_per_site = 2**31 // sites
            site = (next(words) >> 1) // np.uint32(words_per_site)
            return site, self.uniform, self.uniform * (2**31 / words_per_site)
        site = self.tree.choose(lambda: noise.uniform(next(words), self.uniform.dtype))
        bound = None if self.times is None else self.tree.leaf(site)
        return site, bound, jnp.abs(self.tree.total)  # The sum may be −0.


def kinds_of_bound(jumps: LocalJumps) -> tuple[bool, ...]:
    """Return False if a tree can bound these rates, followed by True if one number may."""
    has_few_values = not jumps.is_mass_action and _n_values(jumps.stencil) > 1
    if not (has_few_values or jumps.time_dependent):
        return (False,)
    at_one_site, anywhere = (bounds is not None for bounds in jax.eval_shape(_try_bounds, jumps))
    return (False, True)[: at_one_site + (anywhere and has_few_values)]


def _try_bounds(jumps: LocalJumps) -> list[Range | None]:
    window = jnp.zeros(len(jumps.stencil.reads), jumps.state_dtype)
    site, t = jnp.zeros((), np.uint32), jnp.zeros((), jumps.dtype)
    return [_of_moves(jumps, window, at, Range(t, t)) for at in (site, Range(site, site))]


def _of_moves(
    jumps: LocalJumps, window: Array, site: Array | Range, times: Range | None
) -> Range | None:
    rates = lambda jumps, *args: jnp.stack(jumps.unchecked_rates(*args))
    return enclose(rates, jumps, window, site, times or jnp.zeros((), jumps.dtype))


def _sum_of_positive(rates: Array) -> Array:
    first, *rest = (jnp.maximum(w, 0) for w in rates)
    return sum(rest, first)


def _in_windows(jumps: LocalJumps, windows: Array, sites: Array, times: Range | None) -> Array:
    """Return a bound on the rate of each site in these times, or its constant rate."""

    def bound(window: Array, site: Array) -> Array:
        if times is None:
            return lax.stop_gradient(jumps).site_rate(window, site, jnp.zeros((), jumps.dtype))
        rates = _of_moves(jumps, window, site, times)
        assert rates is not None
        return _sum_of_positive(rates.high)

    return jax.vmap(bound)(windows, sites)


def _offsets(stencil: Stencil) -> list[int]:
    """Return the offsets at which the moves of a site read or write."""
    written = (at for row in stencil.writes for (_, at), _ in row)
    return sorted({*(at for _, at in stencil.reads), *written})


def _n_values(stencil: Stencil) -> int:
    """Return the number of values of a site for which all the windows can be listed."""
    n = len(_offsets(stencil))
    return max(v for v in range(1, _MAX_VALUES + 1) if v**n <= _MAX_WINDOWS)


def _in_any_window(jumps: LocalJumps, x: Array, times: Range | None) -> Array:
    """Return a bound on the rate of any site in these times, whatever jumps are made from x.

    The sites of an exclusion process or of a spin model take only a few values. Every window that
    those values can form is tried. The bound is inf if there are too many values, if a rate is
    invalid, or if a move can lead to a new value, as it can for counts of particles.
    """
    stencil = jumps.stencil
    offsets, n_values = _offsets(stencil), _n_values(stencil)
    sites = x.reshape(stencil.species, -1).T

    def find_value(unseen: Array, _: None) -> tuple[Array, Array]:
        value = sites[jnp.argmax(unseen)]
        return unseen & (sites != value[None]).any(axis=1), value

    unseen, values = lax.scan(find_value, jnp.ones(len(sites), bool), length=n_values)
    changes = np.zeros((stencil.moves, len(offsets), stencil.species), x.dtype)
    for move, row in enumerate(stencil.writes):
        for (species, at), amount in row:
            changes[move, offsets.index(at), species] = amount
    # Whether each move, at each offset, leads from each of the values to one of them.
    after = values[None, None, :, None] + changes[:, :, None, None]
    stays = (after == values[None, None, None]).all(axis=-1).any(axis=-1)

    def bound(picks: Array) -> Array:
        window = [values[picks[offsets.index(at)], species] for species, at in stencil.reads]
        anywhere = Range(jnp.uint32(0), jnp.uint32(stencil.sites - 1))
        rates = _of_moves(jumps, jnp.array(window, x.dtype), anywhere, times)
        assert rates is not None
        is_closed = stays[:, np.arange(len(offsets)), picks].all(axis=1)
        is_safe = ((rates.high == 0) | ((rates.high > 0) & is_closed)).all()
        return jnp.where(is_safe, _sum_of_positive(rates.high), jnp.inf)

    picks = np.array([*itertools.product(range(n_values), repeat=len(offsets))], np.int32)
    return jnp.where(unseen.any(), jnp.inf, jax.vmap(bound)(jnp.asarray(picks)).max())
