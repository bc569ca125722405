"""Whether a field that is the same at every site stays so when one of its parameters changes."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from pathep._checks import tolerance
from pathep._jax.tracers import is_traced
from pathep._numerics.derivatives import as_function_of_leaves, leaves_at
from pathep._types import PyTree

Overlap = Callable[[PyTree, Array], Array]
"""A scalar function of a model and some fields `(k, components, *grid)`. If the model is
homogeneous, translating the fields does not change it."""


def stays_homogeneous(overlap: Overlap, model: PyTree, fields: Array) -> Array:
    """Return whether the gradient of `overlap` in traced parameters is translation invariant."""
    leaves = enumerate(jax.tree.leaves(model))
    traced = tuple(i for i, a in leaves if is_traced(a) and a.dtype.kind == "f")
    return (
        _compare(overlap, traced, *lax.stop_gradient((model, fields)))
        if traced
        else jnp.array(True)
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _compare(overlap: Overlap, traced: tuple[int, ...], model: PyTree, v: Array) -> Array:
    def slopes(v: Array) -> list[Array]:
        of_leaves = as_function_of_leaves(lambda model: overlap(model, v), model, traced)
        return jax.grad(of_leaves)(leaves_at(model, traced))

    shifted = jax.vmap(slopes)(jnp.stack([v, *(jnp.roll(v, 1, a) for a in range(2, v.ndim))]))
    slack = 10 * tolerance(v.dtype)
    return jnp.array(
        [(abs(a - a[:1]) <= slack * abs(a).max(initial=0)).all() for a in shifted]
    ).all()
