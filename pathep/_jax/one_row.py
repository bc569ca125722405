"""Compute one row of the matrix that a function returns, without the other rows.

XLA does not move a slice through a costly operation, so it would take n² exponentials for n rates.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from pathep._jax.primitives import CUSTOM_DERIVATIVES, ELEMENTWISE
from pathep._jax.walk import apply, type_of, walk


class _Value(NamedTuple):
    whole: Array
    """XLA drops this unless something reads it."""
    row: Callable[[], Array]


def row_of(function: Callable[[], Array], index: Array) -> Array:
    """Return `function()[..., index, :]`, for an index that is in range."""

    def sliced(whole: Array) -> _Value:
        if whole.ndim < 2 or whole.shape[-2] == 1:  # It is broadcast over the rows.
            return _Value(whole, lambda: whole)
        take = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
        return _Value(whole, functools.cache(lambda: take(whole, index, whole.ndim - 2)))

    def rule(equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        results = apply(equation, [a.whole for a in operands])
        if equation.primitive.name in ELEMENTWISE and results[0].ndim >= 2:
            row = lambda: apply(equation, [a.row() for a in operands])[0]
            return [_Value(results[0], functools.cache(row))]
        if equation.primitive.name == "scatter" and results[0].ndim >= 2:  # `.at[].set`
            old, indices, new = operands
            order = jnp.arange(new.whole.size, dtype=np.int32).reshape(new.whole.shape)
            empty, p = jnp.full(old.whole.shape, -1, np.int32), equation.params
            source = lax.scatter(
                empty, indices.whole, order, p["dimension_numbers"], mode=p["mode"]
            )
            at = sliced(source).row
            row = lambda: jnp.where(at() < 0, old.row(), new.whole.ravel()[jnp.maximum(at(), 0)])
            return [_Value(results[0], functools.cache(row))]
        return [*map(sliced, results)]

    def stays_whole(equation: core.JaxprEqn, _: object) -> bool:
        has_rows = any(type_of(var).ndim >= 2 for var in equation.outvars)
        return equation.primitive.name in CUSTOM_DERIVATIVES or not has_rows

    constant = lambda value, aval: sliced(jnp.asarray(value, aval.dtype))
    (result,) = walk(jax.make_jaxpr(function)(), [], rule, constant, opaque=stays_whole)
    return result.row().squeeze(-2)
