"""Questions about tracers, so that one function can serve both concrete and traced values.

A tracer is what JAX passes in place of an array inside `jax.jit`, `jax.grad` or `jax.vmap`.
"""

import contextlib
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from pathep._types import PyTree

T = TypeVar("T")


def is_traced(*trees: PyTree) -> bool:
    """Return whether any leaf is a tracer, so that its value cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def under_trace(*trees: PyTree) -> bool:
    """Return whether a JAX operation on these values would give a tracer.

    Inside `jax.jit` it does, even if every value is concrete.
    """
    return is_traced(*trees) or is_traced(lax.stop_gradient(np.float32(0)))


def namespace(*trees: PyTree) -> ModuleType:
    """Return `jax.numpy` if any leaf is traced, and `numpy` otherwise."""
    return jnp if is_traced(*trees) else np


def to_device(value: ArrayLike) -> jax.Array:
    """Do what `jnp.asarray` does, but compile nothing for a NumPy array of a new shape.

    The result may share the array's memory, so nothing may write to that afterwards.
    """
    is_plain = isinstance(value, np.ndarray) and not under_trace()
    return jax.device_put(value) if is_plain else jnp.asarray(value)


def concrete_or_none(tree: PyTree) -> PyTree:
    """Return the tree without its derivatives, or None if `jit` or `vmap` hides a value in it."""
    leaves, structure = jax.tree.flatten(tree)
    values = [leaf.to_concrete_value() if is_traced(leaf) else leaf for leaf in leaves]
    return None if any(value is None for value in values) else jax.tree.unflatten(structure, values)


def stop_gradient(value: T) -> T:
    """Return the value without its derivative. A NumPy array stays a NumPy array."""
    return lax.stop_gradient(value) if is_traced(value) else value


def eagerly() -> contextlib.AbstractContextManager[None]:
    """Return a context in which operations on concrete values run at once, even in `jax.jit`."""
    return jax.ensure_compile_time_eval() if under_trace() else contextlib.nullcontext()


def eval_context() -> contextlib.AbstractContextManager[None]:
    """Return a context that leaves every open trace. No tracer may be used inside it."""
    return jax.core.eval_context()
