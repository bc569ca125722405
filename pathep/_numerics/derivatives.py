"""Derivatives of code that reverse-mode autodiff cannot go through."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from pathep._types import AnyArray, PyTree

Result = TypeVar("Result")
Leaves = list[Array]


def with_derivative(
    fast: Callable[[PyTree], Result], smooth: Callable[[PyTree], Result], *, forward: bool = False
) -> Callable[[PyTree], Result]:
    """Return a function of one pytree that runs `fast` for a value and `smooth` for a derivative.

    With `forward`, `smooth` may hold loops of unknown length. Its whole Jacobian is then built in
    forward mode, at a cost that grows with the number of parameters and not with the loops' length.
    """
    function = jax.custom_jvp(fast)
    rule = lambda primals, tangents: jvp_of_perturbed(smooth, *primals, *tangents, forward=forward)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def with_nan_derivative(value: AnyArray, inputs: PyTree, wrong: AnyArray | bool) -> Array:
    """Return `value`, whose derivative in `inputs` is NaN if it would be `wrong`."""
    dtype = jnp.result_type(value)

    def nan_if_wrong(args: tuple[PyTree, Array]) -> Array:
        total = sum(jnp.sum(a).astype(dtype) for a in jax.tree.leaves(args[0]))
        return total * jnp.where(args[1], jnp.nan, 0).astype(dtype)

    # The zero depends on the arguments, so that `vmap` gives it the same axes as its derivative.
    zero = lambda args: jnp.where(False, nan_if_wrong(args), 0)
    return with_derivative(zero, nan_if_wrong)((inputs, wrong)) + value


def jvp_of_perturbed(
    smooth: Callable[[PyTree], Result], primal: PyTree, tangent: PyTree, *, forward: bool
) -> tuple[Result, Result]:
    """Apply `jax.jvp` inside a custom rule. Leaves whose tangent is a symbolic zero stay fixed."""
    varied = perturbed_indices(tangent)
    function, at = as_function_of_leaves(smooth, primal, varied), leaves_at(primal, varied)
    along = [*map(jnp.asarray, leaves_at(tangent, varied))]
    if not (forward and varied):
        return jax.jvp(function, (at,), (along,))
    value, slopes = jacobian(function, at)
    return value, apply_jacobian(value, slopes, along)


def perturbed_indices(tangent: PyTree) -> tuple[int, ...]:
    """Return the indices of the leaves of a tangent that are not known to be zero."""
    return tuple(i for i, d in enumerate(jax.tree.leaves(tangent)) if is_perturbed(d))


def leaves_at(tree: PyTree, places: tuple[int, ...]) -> Leaves:
    """Return the leaves with these indices."""
    leaves = jax.tree.leaves(tree)
    return [leaves[i] for i in places]


def as_function_of_leaves(
    function: Callable[[PyTree], Result], primal: PyTree, places: tuple[int, ...]
) -> Callable[[Leaves], Result]:
    """Return a function of the leaves with these indices. The others keep their `primal` value."""
    leaves, tree = jax.tree.flatten(primal)

    def partial(values: Leaves) -> Result:
        new = dict(zip(places, values, strict=True))
        return function(jax.tree.unflatten(tree, [new.get(i, a) for i, a in enumerate(leaves)]))

    return partial


def is_perturbed(direction: object) -> bool:
    """Return whether a tangent may be nonzero. That of an integer has the dtype float0."""
    zero = isinstance(direction, SymbolicZero)
    return not zero and getattr(direction, "dtype", None) != jax.dtypes.float0


def jacobian(
    function: Callable[[Leaves], Result], at: Leaves, slopes: Leaves | None = None
) -> tuple[Result, Result]:
    """Return the value and the Jacobian, in forward mode. One column takes no `vmap`.

    Its last axis runs over `at`, raveled, or else over that of the given `slopes` of `at`.
    """
    if slopes is None:
        units = jnp.eye(sum(map(np.size, at)))
        parts = jax.vmap(lambda unit: unravel_like(unit, at), out_axes=-1)(units)
        slopes = [a.astype(jnp.result_type(like)) for a, like in zip(parts, at, strict=True)]

    def column(along: Leaves) -> tuple[Result, Result]:
        value, slope = jax.jvp(function, (at,), (along,))
        return value, jax.tree.map(lambda s: s if is_perturbed(s) else jnp.zeros(()), slope)

    if slopes[0].shape[-1] != 1:
        return jax.vmap(column, -1, (None, -1))(slopes)
    value, slope = column([a[..., 0] for a in slopes])
    return value, jax.tree.map(lambda a: a[..., None], slope)


def apply_jacobian(value: PyTree, slopes: PyTree, along: Leaves) -> PyTree:
    """Return the tangent of a value, from its `jacobian`. Reverse mode can transpose this."""
    direction = ravel_leaves(along)

    def tangent(leaf: Array, slopes: Array) -> AnyArray:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.dot(slopes, direction.astype(slopes.dtype), precision="highest")

    return jax.tree.map(tangent, value, slopes)


def ravel_leaves(leaves: Leaves) -> Array:
    """Join the leaves into one vector."""
    dtype = np.result_type(*map(jnp.result_type, leaves))
    return jnp.concatenate([jnp.ravel(leaf).astype(dtype) for leaf in leaves])


def unravel_like(flat: Array, leaves: Leaves) -> Leaves:
    """Split a vector into arrays with the shapes of these leaves. This undoes `ravel_leaves`."""
    parts = jnp.split(flat, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    return [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]


def custom_transpose(
    forward: Callable[[PyTree], PyTree], backward: Callable[[PyTree], PyTree], tangents: PyTree
) -> PyTree:
    """Return `forward(tangents)`, and make reverse mode use `backward` as its transpose.

    Neither function has to be linear, so either can inspect the direction that it is given. JAX
    lets us name a transpose for a linear solve, so this is written as a solve with the identity.
    """
    solve, transposed_solve = lambda _, a: forward(a), lambda _, a: backward(a)
    return _tied(lax.custom_linear_solve(lambda a: a, _tied(tangents), solve, transposed_solve))


def _tied(tree: PyTree) -> PyTree:
    """Add an empty sum over all the leaves to each, so that JAX sees none as a constant zero.

    JAX can neither transpose nor differentiate a solve in which only some of the leaves vary.
    """
    zero = sum(jnp.real(a.ravel()[:0]).sum().astype(float) for a in jax.tree.leaves(tree))
    return jax.tree.map(lambda a: a + jnp.astype(zero, a.dtype), tree)
