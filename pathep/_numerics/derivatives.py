"""Derivatives of code that reverse-mode autodiff cannot go through."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero


def with_derivative(
    fast: Callable[[Any], Any], smooth: Callable[[Any], Any], *, forward: bool = False
) -> Callable[[Any], Any]:
    """A function of one pytree that runs `fast` for a value and `smooth` for a derivative.

    With `forward`, `smooth` may hold loops of unknown length. Its whole Jacobian is then built in
    forward mode, at a cost that grows with the number of parameters and not with the loops' length.
    """
    function = jax.custom_jvp(fast)
    rule = lambda primals, tangents: jvp_where_varied(smooth, *primals, *tangents, forward=forward)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def jvp_where_varied(
    smooth: Callable[[Any], Any], primal: Any, tangent: Any, *, forward: bool
) -> tuple[Any, Any]:
    """`jax.jvp` inside a rule with symbolic zeros: the leaves that do not vary are held fixed."""
    leaves, tree = jax.tree.flatten(primal)
    directions = jax.tree.leaves(tangent)
    varied = [i for i, d in enumerate(directions) if varies(d)]

    def of_varied(*values: Any) -> Any:
        new = dict(zip(varied, values, strict=True))
        return smooth(jax.tree.unflatten(tree, [new.get(i, leaf) for i, leaf in enumerate(leaves)]))

    at, along = [leaves[i] for i in varied], [jnp.asarray(directions[i]) for i in varied]
    return (_jvp_by_jacobian if forward and varied else jax.jvp)(of_varied, at, along)


def varies(direction: Any) -> bool:
    zero = isinstance(direction, SymbolicZero)
    return not zero and getattr(direction, "dtype", None) != jax.dtypes.float0


def _jvp_by_jacobian(function: Callable[..., Any], at: Any, along: Any) -> tuple[Any, Any]:
    """`jax.jvp`, as a product with the Jacobian, which reverse mode can transpose."""
    direction = jnp.concatenate([jnp.ravel(d) for d in along])
    ends = np.cumsum([np.size(value) for value in at])[:-1]

    def column(unit: jax.Array) -> tuple[Any, Any]:
        parts = zip(jnp.split(unit, ends), along, strict=True)
        value, slope = jax.jvp(function, at, [u.reshape(d.shape).astype(d.dtype) for u, d in parts])
        return value, jax.tree.map(lambda s: s if varies(s) else jnp.zeros(()), slope)

    value, jacobian = jax.vmap(column, out_axes=(None, -1))(jnp.eye(direction.size))

    def product(leaf: jax.Array, slopes: jax.Array) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.zeros(leaf.shape, jax.dtypes.float0)
        return jnp.dot(slopes, direction.astype(slopes.dtype), precision="highest")

    return value, jax.tree.map(product, value, jacobian)
