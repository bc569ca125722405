"""Dense factorisations that are safe under `vmap`.

On a CPU, jaxlib 0.10 shares a batch of matrices among XLA's threads, and waits for them on one of
those threads. If as many batches start as there are cores, the program deadlocks. So every
factorisation that may be mapped goes through here, where a CPU takes one matrix at a time.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from pathep._jax.tracers import is_traced
from pathep._numerics.arrays import matmul
from pathep._types import AnyArray

Result = TypeVar("Result")


def sequential_under_vmap(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return the same function of arrays, whose `vmap` is a loop on a CPU.

    The function must not close over a tracer. The result has no reverse-mode derivative.
    """
    one_by_one = jax.custom_batching.custom_vmap(lambda *arrays: function(*arrays))

    @one_by_one.def_vmap
    def loop(_: int, batched: list[bool], *arrays: Array) -> tuple[Result, object]:
        """Nothing is batched if only tangents are, as in the Hessian of a `scan`."""
        mapped = {i: a for i, a in enumerate(arrays) if batched[i]}
        of_row = lambda row: one_by_one(*(row.get(i, a) for i, a in enumerate(arrays)))
        result = lax.map(of_row, mapped) if mapped else function(*arrays)
        return result, jax.tree.map(lambda _: bool(mapped), result)

    @functools.wraps(function)
    def call(*arrays: AnyArray) -> Result:
        if not is_traced(arrays):
            return function(*arrays)
        return lax.platform_dependent(*arrays, cpu=one_by_one, default=function)

    return call


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """Return the lower triangular L with L Lᵀ = matrix."""
    return sequential_under_vmap(jnp.linalg.cholesky)(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Use that X = L⁻¹ dL is lower triangular, with X + Xᵀ = L⁻¹ dC L⁻ᵀ."""
    lower, change = cholesky(*primals), (tangents[0] + tangents[0].T) / 2
    half = (np.tri(len(lower)) - np.eye(len(lower)) / 2).astype(lower.dtype)
    return lower, matmul(lower, half * solve_lower(lower, solve_lower(lower, change).T))


def solve_lower(lower: Array, right: Array, transposed: bool = False) -> Array:
    """Return L⁻¹ right for a lower triangular L, or L⁻ᵀ right if `transposed`."""

    def solver(trans: int) -> Callable[[object, Array], Array]:
        solve = sequential_under_vmap(lambda L, b: solve_triangular(L, b, trans=trans, lower=True))
        return lambda _, b: solve(lax.stop_gradient(lower), b)

    times = functools.partial(matmul, lower.T if transposed else lower)
    return lax.custom_linear_solve(times, right, solver(int(transposed)), solver(1 - transposed))


def solve_factored(lower: Array, right: Array) -> Array:
    """Return (L Lᵀ)⁻¹ right."""
    return solve_lower(lower, solve_lower(lower, right), transposed=True)


def solve(matrix: Array, right: Array) -> Array:
    """Return matrix⁻¹ right, for any square matrix."""
    inverse = lambda a: (
        lambda _, b: sequential_under_vmap(jnp.linalg.solve)(lax.stop_gradient(a), b)
    )
    times = functools.partial(matmul, matrix)
    return lax.custom_linear_solve(times, right, inverse(matrix), inverse(matrix.T))
