"""Checks of rates and modes.

They raise an error for concrete values, and give NaN for traced ones.
"""

from typing import TypeVar

import numpy as np

from pathep._checks import checked, default_int, first_index
from pathep._jax.tracers import is_traced, namespace
from pathep._types import AnyArray, Scalar

Rates = TypeVar("Rates", bound=AnyArray)

ROW_SUM_TOLERANCE = 1e-5
"""The allowed error in the sum of a row, relative to the sum of its terms."""


def describe_point(**values: Scalar) -> str:
    """Return words such as " at n = [3], t = 0.5" for an error. Traced values are left out."""
    shown = lambda a: f"{np.asarray(a)}" if np.ndim(a) else f"{float(a):g}"
    known = [f"{name} = {shown(a)}" for name, a in values.items() if not is_traced(a)]
    return f" at {', '.join(known)}" if known else ""


def square(name: str, matrix: Rates, channels: bool = False) -> Rates:
    """Return the matrix, which must be `(n, n)`.

    With `channels`, it may also be a stack of them.
    """
    if not 2 <= matrix.ndim <= 2 + channels or len({*matrix.shape[-2:]}) > 1 or not matrix.size:
        stack = ", or (channels, n, n)" if channels else ""
        raise ValueError(f"{name} must be a square matrix (n, n){stack}; got shape {matrix.shape}.")
    return matrix


def are_rates(values: AnyArray) -> AnyArray:
    """Return whether each entry is finite and not negative."""
    return (values >= 0) & (values < np.inf)


def balances(diagonal: AnyArray, hops: AnyArray, axis: int = -1) -> AnyArray:
    """Return whether each entry of the diagonal is minus the sum of its hops along this axis."""
    escape = hops.sum(axis=axis)
    return namespace(diagonal, hops).abs(diagonal + escape) <= ROW_SUM_TOLERANCE * escape


def not_negative(name: str, rates: Rates, where: str = "") -> Rates:
    """Return the rates, all of which must be finite and not negative."""
    valid = are_rates(rates)
    error = lambda: (
        f"{name} must be finite and not negative; got {name}{list(first_index(~valid))} = "
        f"{rates[~valid][0]}{where}."
    )
    return checked(rates, valid.all(), error)


def off_diagonal(matrix: Rates, where: str = "") -> Rates:
    """Check a rate matrix, or a stack of them, and return it with a zero diagonal."""
    xp = namespace(matrix)
    matrix, on_diagonal = xp.asarray(matrix), np.eye(matrix.shape[-1], dtype=bool)
    on_diagonal = np.broadcast_to(on_diagonal, matrix.shape)
    hops = not_negative("rates", xp.where(on_diagonal, 0, matrix), where)
    diagonal = xp.where(on_diagonal, matrix, 0).sum(axis=-1)

    def error() -> str:
        if balances(diagonal, hops, -2).all():
            return (
                "rates[n, m] must be the rate from n to m, so that the rows sum to zero; got a "
                f"matrix whose columns do{where}. Pass its transpose."
            )
        stochastic = any(np.allclose(matrix.sum(axis), 1, atol=0.02) for axis in (-1, -2))
        hint = " For probabilities per step, use a pp.DiscreteChain." if stochastic else ""
        return (
            "The diagonal of rates must be all zero, or make each row sum to zero; got the row "
            f"sums {matrix.sum(axis=-1)}{where}.{hint}"
        )

    return checked(hops, (diagonal == 0).all() | balances(diagonal, hops).all(), error)


def is_mode(mode: AnyArray, n_modes: int) -> AnyArray:
    """Return whether each entry is a whole number from 0 to `n_modes − 1`."""
    whole = mode.astype(default_int()).astype(mode.dtype)
    return (mode >= 0) & (mode < n_modes) & (mode == whole)


def check_modes(name: str, mode: AnyArray, n_modes: int) -> None:
    """Raise an error unless every entry is a mode."""
    bad = ~is_mode(mode, n_modes)
    if bad.any():
        raise ValueError(
            f"{name} must be whole numbers from 0 to {n_modes - 1}; got {mode[bad][0]}."
        )
