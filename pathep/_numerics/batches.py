"""Apply a function of one item to a large batch, on every core and device."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pathep._checks import under_trace
from pathep._numerics import devices

_ENTRIES_IN_CACHE = 2**15
_ENTRIES_WORTH_A_THREAD = 2**20


def map_batch(function: Callable[[Any, Any], Any], shared: Any, batch: Any) -> Any:
    """`vmap(function, (None, 0))(shared, batch)`, compiled once for each hashable `function`."""
    if under_trace(shared, batch):
        return _whole(function, shared, batch)
    leaves = jax.tree.leaves(batch)
    n, here = len(leaves[0]), devices.local_devices()
    if not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
        return _whole(function, shared, batch)  # The caller has spread it over a cluster.
    if len(here) > 1 and n > 1:
        padding = lambda a: jnp.pad(a, [(0, -n % len(here))] + [(0, 0)] * (a.ndim - 1), "edge")
        batch = devices.placed(jax.tree.map(padding, batch), here, devices.SPLIT)
        result = _whole(function, devices.placed(shared, here, devices.COPIED), batch)
        return jax.tree.map(lambda a: jnp.asarray(np.asarray(a)[:n]), result)
    entries = sum(leaf.size for leaf in leaves)
    if not devices.on_cpu() or n == 1 or entries < _ENTRIES_WORTH_A_THREAD:
        return _whole(function, shared, batch)
    # Each thread goes through its share in pieces that stay in cache. Shares may overlap.
    threads = min(devices.n_threads(), n)
    piece = min(max(1, _ENTRIES_IN_CACHE * n // entries), n // threads)
    share = -(-n // threads)
    starts = [min(first, n - share) for first in range(0, n, share)]
    compiled = _in_pieces(function, share, piece).lower(shared, batch, np.int32(0)).compile()
    with devices.Threads(threads) as pool:
        run = lambda first: jax.device_get(compiled(shared, batch, np.int32(first)))
        parts = list(pool.map(run, starts))
    overlap = len(starts) * share - n
    join = lambda *a: jnp.asarray(np.concatenate([*a[:-1], a[-1][overlap:]]))
    return jax.tree.map(join, *parts)


@functools.partial(jax.jit, static_argnums=0)
def _whole(function: Callable[[Any, Any], Any], shared: Any, batch: Any) -> Any:
    return jax.vmap(function, (None, 0))(shared, batch)


@functools.lru_cache(maxsize=64)
def _in_pieces(function: Callable[[Any, Any], Any], share: int, piece: int) -> Any:
    def run(shared: Any, batch: Any, first: jax.Array) -> Any:
        def apply(offset: jax.Array) -> Any:
            cut = lambda a: lax.dynamic_slice_in_dim(a, first + offset, piece)
            return jax.vmap(function, (None, 0))(shared, jax.tree.map(cut, batch))

        offsets = np.minimum(np.arange(0, share, piece, dtype=np.int32), share - piece)
        overlap = len(offsets) * piece - share
        join = lambda a: jnp.concatenate([a[:-1].reshape(-1, *a.shape[2:]), a[-1, overlap:]])
        return jax.tree.map(join, lax.map(apply, offsets))

    return devices.tuned_jit(run)
