"""Array operations that run in NumPy on concrete values, and in JAX on traced ones.

The exact solvers try many sizes before they settle on one. While every value is concrete they run
in NumPy, in float64 and with nothing to compile. The same lines run in JAX when a value is traced.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._jax.tracers import concrete_or_none, is_traced, namespace, stop_gradient
from pathep._types import AnyArray, PyTree, Scalar

Carry = TypeVar("Carry")


def to_numpy64(tree: PyTree) -> PyTree:
    """Convert a pytree to NumPy, with its floats in float64. A traced one is left as it is."""
    if is_traced(tree):
        return tree
    widen = lambda a: a.astype(np.float64) if a.dtype.kind == "f" else a
    return jax.tree.map(lambda a: widen(np.asarray(a)), tree)


@overload
def log(p: np.ndarray) -> np.ndarray: ...  # type: ignore[overload-overlap]
@overload
def log(p: Scalar) -> Array: ...
def log(p: Scalar) -> AnyArray:
    """Return ln p. Where p is not positive, return −inf with a finite derivative."""
    xp = namespace(p)
    return xp.where(p <= 0, -np.inf, xp.log(xp.where(p <= 0, 1, p)))


@overload
def matmul(a: np.ndarray, b: np.ndarray) -> np.ndarray: ...  # type: ignore[overload-overlap]
@overload
def matmul(a: AnyArray, b: AnyArray) -> Array: ...
def matmul(a: AnyArray, b: AnyArray) -> AnyArray:
    """Return `a @ b` at full precision. By default, an accelerator would drop digits."""
    return jnp.matmul(a, b, precision="highest") if is_traced(a, b) else np.matmul(a, b)


def zero_if_below(value: AnyArray, rounding: Scalar) -> AnyArray:
    """Set to zero the entries that are smaller than their `rounding`, and keep their derivative."""
    xp = namespace(value, rounding)
    return value - xp.where(xp.abs(value) < rounding, stop_gradient(value), 0)


def segment_sum(index: AnyArray, values: AnyArray, size: int) -> AnyArray:
    """Return, for each i below `size`, the sum of the rows of `values` whose `index` is i."""
    if is_traced(index, values):
        return jax.ops.segment_sum(values, index, size)
    if values.ndim == 1:
        return np.bincount(index, values, size).astype(np.float64)
    return np.stack([segment_sum(index, column, size) for column in values.T], axis=1)


def take(values: AnyArray, index: AnyArray | int) -> AnyArray:
    """Return `values[index]`, also if `values` is a NumPy array and `index` is traced."""
    return namespace(values, index).asarray(values)[index]


def scan(
    body: Callable[..., tuple[PyTree, PyTree]], carry: PyTree, items: PyTree, xp: ModuleType
) -> tuple[PyTree, PyTree]:
    """Run `lax.scan` if `xp` is `jax.numpy`, and the same as a Python loop if it is `numpy`."""
    if xp is jnp:
        return lax.scan(body, carry, items)
    outputs = []
    for i in range(len(jax.tree.leaves(items)[0])):
        carry, output = body(carry, jax.tree.map(lambda a, i=i: a[i], items))
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def fori_loop(times: Scalar, body: Callable[..., Carry], carry: Carry, xp: ModuleType) -> Carry:
    """Run `lax.fori_loop` from 0 if `xp` is `jax.numpy`, and a Python loop if it is `numpy`."""
    if xp is jnp:
        return lax.fori_loop(np.int32(0), jnp.asarray(times, np.int32), body, carry)
    for i in range(int(times)):
        carry = body(i, carry)
    return carry


def on_host(function: Callable[..., PyTree], like: PyTree, *args: PyTree) -> PyTree:
    """Call a NumPy function on the values of `args`, traced or not. No derivative passes through.

    `like` gives the shapes and dtypes of the result. They are needed if the values are traced.
    """
    values = concrete_or_none(args)
    if values is not None:
        return function(*to_numpy64(values))

    def call(*args: PyTree) -> PyTree:
        with np.errstate(all="ignore"):
            result = function(*to_numpy64(args))
        return jax.tree.map(lambda a, b: np.asarray(a, b.dtype), result, like)

    return jax.pure_callback(call, like, *lax.stop_gradient(args), vmap_method="sequential")


def dynamic_index(table: Array, index: Array) -> Array:
    """Return `table[index]` for an index that is not negative, which saves XLA a comparison."""
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def golden_fractions(n: int) -> np.ndarray:
    """Return n numbers between 0 and 1 that are spread evenly, and yet fit no period."""
    return np.arange(1, n + 1) * (5**0.5 - 1) / 2 % 1
