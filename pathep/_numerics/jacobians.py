"""Compute the diagonal of a Jacobian without storing the Jacobian.

Coordinates are coloured as in Curtis, Powell and Reid, J. Inst. Math. Appl. 13 (1974).
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import nan_unless
from pathep._jax.sparsity import Sparsity

_MAX_SIZE_FOR_JACFWD = 16
_MAX_COLOURS = 8


def jacobian_diagonal(
    field: Callable[[Array], Array], x: Array, kinds: Sequence | None = None
) -> Array:
    """Return ∂fieldᵢ/∂xᵢ for each i.

    Coordinates that are known not to act on one another share a colour, and one `jvp` serves each
    colour. Those of different `kinds`, such as positions and velocities, never share one.
    """
    sparsity, kind = Sparsity(field, x), np.broadcast_to(kinds or 0, x.shape)
    colours = [_separated(sparsity, kind == one) for one in np.unique(kind)]
    if not all(colours):
        return _dense_diagonal(field, x)
    return functools.reduce(jnp.add, map(sparsity.diagonal, itertools.chain(*colours)))


def _separated(sparsity: Sparsity, chosen: np.ndarray) -> list[np.ndarray]:
    """Colour the chosen coordinates as a ring with a short reach. Return no colour if none fits."""
    n = int(chosen.sum())
    for reach in range(n if n <= _MAX_COLOURS else _MAX_COLOURS // 2):
        colour = np.full(chosen.shape, -1)
        colour[chosen] = _colours(n, reach)
        masks = [colour == c for c in range(colour.max() + 1)]
        if len(masks) == n or all(map(sparsity.separates, masks)):
            return masks
    return []


def _dense_diagonal(field: Callable[[Array], Array], x: Array) -> Array:
    """Return ∂fieldᵢ/∂xᵢ for each i, with one `jvp` per coordinate."""
    if x.size <= _MAX_SIZE_FOR_JACFWD:
        identity = np.eye(x.size, dtype=bool).reshape(x.shape * 2)
        return jnp.where(identity, jax.jacfwd(field)(x), 0).sum(axis=range(x.ndim, 2 * x.ndim))

    def entry(i: Array) -> Array:
        unit = (jnp.arange(x.size) == i).reshape(x.shape).astype(x.dtype)
        return jax.jvp(field, (x,), (unit,))[1].ravel()[i]

    return lax.map(jax.checkpoint(entry), jnp.arange(x.size)).reshape(x.shape)


def rowwise_diagonal(field: Callable[[Array], Array], x: Array) -> Array:
    """Return ∂fieldᵢ/∂xᵢ for a matrix x whose rows do not interact, with one `jvp` per column."""
    along, units = jax.linearize(field, x)[1], np.eye(x.shape[1], dtype=x.dtype)
    columns = [along(jnp.broadcast_to(unit, x.shape))[:, k] for k, unit in enumerate(units)]
    return jnp.stack(columns, axis=1)


def pointwise_diagonal(field: Callable[[Array], Array], x: Array) -> Array | None:
    """Return ∂fieldᵢ/∂xᵢ for x of shape `(components, *grid)`, with one `jvp` per component.

    The result is None unless each component is known not to act on itself at other sites.
    """
    sparsity, component = Sparsity(field, x), np.indices(x.shape, sparse=True)[0]
    masks = [np.broadcast_to(component == c, x.shape) for c in range(len(x))]
    if not all(map(sparsity.separates, masks)):
        return None
    return functools.reduce(jnp.add, map(sparsity.diagonal, masks))


def stencil_diagonal(
    field: Callable[[Array], Array], x: Array, reach: int, tolerance: float
) -> Array:
    """Return ∂fieldᵢ/∂xᵢ for x of shape `(components, *grid)`, if sites interact within `reach`.

    Sites that are further apart can share a colour, and one `jvp` serves each colour. A second
    `jvp`, with uneven weights, gives the same entries only if no two such sites interact. If the
    two differ, or if the field is seen to reach further, the result is NaN.
    """
    per_axis = [np.arange(len(x)), *(_colours(n, reach) for n in x.shape[1:])]
    counts = [int(colours.max()) + 1 for colours in per_axis]
    colour = jnp.ravel_multi_index(jnp.ix_(*per_axis), counts, mode="clip")
    along, weights = jax.linearize(field, x)[1], hashed_weights(x)

    def add(sums: tuple[Array, Array], c: Array) -> tuple[tuple[Array, Array], Array]:
        chosen = colour == c
        plain = along(chosen.astype(x.dtype))
        weighted = lax.stop_gradient(along(jnp.where(chosen, weights, 0)))
        sums = jnp.where(chosen, plain, sums[0]), jnp.where(chosen, weighted, sums[1])
        return sums, _largest(lax.stop_gradient(plain))

    zero = jnp.zeros_like(x)
    (diagonal, weighted), sizes = lax.scan(add, (zero, zero), jnp.arange(math.prod(counts)))
    mixed = (jnp.abs(weighted / weights - diagonal) > tolerance * sizes.max(axis=0)).any()
    return nan_unless(~mixed & (observed_reach(along, x, tolerance) <= reach), diagonal)


def observed_reach(along: Callable[[Array], Array], x: Array, tolerance: float) -> Array:
    """Return how many sites, along any axis, a linear map spreads a change of the first site."""
    offsets = [np.minimum(np.arange(n), n - np.arange(n)) for n in x.shape[1:]]
    distance = jnp.stack(jnp.meshgrid(*offsets, indexing="ij")).max(axis=0)[None]
    response = lax.stop_gradient(along(jnp.where(distance == 0, hashed_weights(x), 0)))
    return jnp.where(jnp.abs(response) > tolerance * _largest(response), distance, 0).max()


def hashed_weights(like: Array) -> Array:
    """Return numbers in [1, 2) from a hash of the index. No stencil shares their pattern."""
    word = jnp.arange(1, like.size + 1, dtype=np.uint32)
    for _ in range(3):
        word = (word ^ (word >> 15)) * np.uint32(0x9E3779B1)
    return (1 + (word >> 9).astype(like.dtype) / 2**23).reshape(like.shape)


def _largest(values: Array) -> Array:
    """Return the largest magnitude of each component. Components may differ in their units."""
    return jnp.abs(values).max(axis=range(1, values.ndim), keepdims=True)


def _colours(n: int, reach: int) -> np.ndarray:
    """Colour a ring of n sites with at most 2·reach + 1 colours, none repeated within `reach`."""
    runs = max(n // (reach + 1), 1)
    starts = np.arange(runs) * n // runs
    return np.arange(n) - np.repeat(starts, np.diff(starts, append=n))
