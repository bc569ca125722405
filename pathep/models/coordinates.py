"""The parity, the period and the walls of each coordinate.

A model calls functions such as `checked_parity` when it is constructed, and functions such as
`parity_for` once the shape of a state is known.
"""

from collections.abc import Sized
from typing import TypeAlias

import numpy as np
from jax import Array

from pathep._checks import checked, describe, parameter, real_array
from pathep._jax.tracers import is_traced, namespace
from pathep._types import AnyArray, ArrayLike, Shape
from pathep.laws.generators.positions import Ring, Walls

Parity: TypeAlias = tuple[Shape, tuple[int, ...]]
"""The shape of an array of signs, and its entries. Unlike an array, this can be a static field."""


def checked_parity(parity: ArrayLike | None) -> Parity | None:
    """Return the signs as tuples, after checking that each is ±1."""
    if parity is None:
        return None
    signs = real_array("parity", parity)
    if is_traced(signs) or not np.isin(signs, (1, -1)).all():
        raise ValueError(f"parity must be +1 or −1 for each coordinate; got {describe(parity)}.")
    return signs.shape, tuple(signs.astype(int).ravel().tolist())


def checked_period(period: ArrayLike | None) -> AnyArray | None:
    """Return the periods as an array, with inf for a coordinate that has none."""
    if period is None:
        return None
    lengths = _none_replaced("period", period, np.inf)
    expected = "period must be positive, or None or inf for a coordinate on the line"
    return checked(lengths, lengths > 0, lambda: f"{expected}; got {lengths}.")


def checked_walls(walls: ArrayLike | None) -> tuple[AnyArray, AnyArray] | None:
    """Return the pair of arrays `(low, high)`, or None if there is no wall at all."""
    if walls is None:
        return None
    expected = (
        "walls must be a pair (low, high) with low < high, each a number or one per coordinate, "
        f"and ±inf where there is none; got {describe(walls)}."
    )
    if not isinstance(walls, Sized) or getattr(walls, "ndim", 1) == 0 or len(walls) != 2:
        raise TypeError(expected)
    low = _none_replaced("walls", walls[0], -np.inf)
    high = _none_replaced("walls", walls[1], np.inf)
    try:
        low, high = namespace(low, high).broadcast_arrays(low, high)
    except ValueError:
        raise ValueError(expected) from None
    if not is_traced(low, high) and (low == -np.inf).all() and (high == np.inf).all():
        return None
    return checked(low, low < high, lambda: expected), high


def _none_replaced(name: str, value: ArrayLike | None, default: float) -> AnyArray:
    """Return `value` as a parameter, with `default` in place of each None."""
    if isinstance(value, list | tuple):
        value = [default if entry is None else entry for entry in value]
    return parameter(name, default if value is None else value)


def parity_for(parity: Parity | None, shape: Shape) -> tuple | None:
    """Return the signs as nested tuples that broadcast to a state, or None if all are even."""
    if parity is None:
        return None
    _per_coordinate("parity", signs := np.reshape(parity[1], parity[0]), shape)
    signs = signs.reshape((1,) * (len(shape) - signs.ndim) + signs.shape)
    return None if (signs == 1).all() else _as_tuples(signs.tolist())


def _as_tuples(rows: list) -> tuple:
    return tuple(_as_tuples(row) if isinstance(row, list) else row for row in rows)


def ring_for(period: AnyArray | None, shape: Shape, dtype: np.dtype) -> Ring | None:
    """Return the periods for a state of this shape. An invalid traced period becomes NaN."""
    if period is None:
        return None
    lengths, xp = _per_coordinate("period", period, shape), namespace(period)
    lengths = xp.where(lengths > 0, lengths, np.nan)
    return Ring(xp.where(xp.isinf(lengths), 0, lengths).astype(dtype), (1 / lengths).astype(dtype))


def walls_for(
    walls: tuple[AnyArray, AnyArray] | None,
    ring: Ring | None,
    parity: tuple | None,
    shape: Shape,
    dtype: np.dtype,
) -> Walls | None:
    """Return the walls for a state of this shape, checked against its periods and parities."""
    if walls is None:
        return None
    low, high = (_per_coordinate("walls", end, shape).astype(dtype) for end in walls)
    if ring is not None:
        compatible = (ring.inverse == 0) | ((low == -np.inf) & (high == np.inf))
        error = lambda: "walls must be ±inf for a coordinate that has a period."
        low = checked(low, compatible, error)
    if parity is not None:
        error = lambda: "walls must be (−a, a) for an odd coordinate, which time reversal flips."
        low = checked(low, np.broadcast_to(np.greater(parity, 0), shape) | (low == -high), error)
    return Walls(low, high)


def _per_coordinate(name: str, value: AnyArray, shape: Shape) -> Array:
    """Broadcast `value` to a state. For a vector, only a scalar or the full length is allowed."""
    try:
        if len(shape) > 1 or value.shape in ((), shape):
            return namespace(value).broadcast_to(value, shape)
    except ValueError:
        pass
    raise ValueError(
        f"{name} must have one entry for each coordinate of a state of shape {shape}; got shape "
        f"{value.shape}. If a path is (dim, n_times), transpose it."
    )
