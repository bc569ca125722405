"""Checks on rates and rate matrices: an error for known values, NaN for traced ones."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import first_index, is_traced, parameter
from pathep._tracing.programs import function

_ROW_SUM_SLACK = 1e-5
"""How far a diagonal may be from minus its row's sum, relative to that sum."""


def matrix_or_function(rates: Any, *arguments: str) -> Any:
    """What a model stores of its `rates` argument."""
    if callable(rates):
        return function("rates", rates, *arguments)
    matrix = square(parameter("rates", rates))
    if not is_traced(matrix):
        check_matrix(matrix)
    return matrix


def square(matrix: Any) -> Any:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"rates must be a square matrix (n, n); got shape {matrix.shape}.")
    return matrix


def check_rates(rates: np.ndarray, where: str = "") -> None:
    bad = ~(np.isfinite(rates) & (rates >= 0))
    if bad.any():
        raise ValueError(
            f"rates must be finite and not negative; got rates{list(first_index(bad))} = "
            f"{rates[bad][0]}{where}."
        )


def check_matrix(matrix: np.ndarray, where: str = "") -> None:
    diagonal = np.diag(matrix)
    hops = np.where(np.eye(len(matrix), dtype=bool), 0, matrix)
    check_rates(hops, where)
    if _diagonal_fits(diagonal, hops.sum(axis=1)):
        return
    if _diagonal_fits(diagonal, hops.sum(axis=0)):
        raise ValueError(
            f"rates[n, m] must be the rate from n to m, so that the rows sum to zero; got a matrix "
            f"whose columns do{where}. Pass its transpose."
        )
    raise ValueError(
        f"The diagonal of rates must be all zero, or make each row sum to zero; got the row sums "
        f"{matrix.sum(axis=1)}{where}."
    )


def usable(rates: Array) -> Array:
    """The rates, or all NaN if one is negative or not finite."""
    return _nan_unless(((rates >= 0) & (rates < jnp.inf)).all(), rates)


def off_diagonal(matrix: Array) -> Array:
    """A rate matrix with a zero diagonal, or all NaN if it is not a rate matrix."""
    on_diagonal = np.eye(len(matrix), dtype=bool)
    hops, diagonal = (
        jnp.where(on_diagonal, 0, matrix),
        jnp.where(on_diagonal, matrix, 0).sum(axis=1),
    )
    return _nan_unless(_diagonal_fits(diagonal, hops.sum(axis=1)), usable(hops))


@functools.partial(jax.jit, static_argnums=1)
def constant_rates(matrix: Array, dtype: Any) -> Array:
    """`off_diagonal`, in the working precision."""
    return off_diagonal(matrix.astype(dtype))


def _diagonal_fits(diagonal: Any, escape: Any) -> Any:
    return (diagonal == 0).all() | (abs(diagonal + escape) <= _ROW_SUM_SLACK * escape).all()


def _nan_unless(valid: Array, value: Array) -> Array:
    # A product, unlike a `where`, makes the gradient NaN too.
    return value * jnp.where(valid, 1, jnp.nan).astype(value.dtype)
