"""Find that all the numbers which a derivative moves come from one parameter.

The rates α·A of a chain are n² numbers, and forward mode would carry a tangent for each. If they
were computed from α alone, the one direction A is enough.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pathep._jax.ancestry import Ancestry, ancestry, in_reverse_mode
from pathep._jax.pytrees import Node
from pathep._jax.tracers import is_traced
from pathep._numerics.derivatives import (
    as_function_of_leaves,
    jacobian,
    leaves_at,
    perturbed_indices,
)
from pathep.engine.traced import Run


class Column(NamedTuple):
    """A direction that is the product of known slopes and the tangent of one parameter."""

    slopes: list[Array]
    """One array for each perturbed leaf, with a last axis of length 1."""
    tangent: Array


class Inputs(Node):
    """How the user's function computed all the traced numbers of a run."""

    ancestry: Ancestry
    indices: tuple[int, ...] = eqx.field(static=True)
    """Where those numbers are among the leaves of the run."""

    @classmethod
    def of(cls, run: Run) -> Self | None:
        """Read it from the user's trace, which must be open. It is None if it would not help."""
        is_real = lambda a: is_traced(a) and jnp.issubdtype(a.dtype, jnp.floating)
        leaves = {i: a for i, a in enumerate(jax.tree.leaves(run)) if is_real(a)}
        leaves = {i: a for i, a in leaves.items() if in_reverse_mode(a)} or leaves
        if sum(a.size for a in leaves.values()) < 2:
            return None
        found = ancestry([*leaves.values()])
        return cls(found, tuple(leaves)) if found is not None and found.is_plain else None

    def column(self, tangents: Self, perturbed: tuple[int, ...]) -> Column | None:
        """Return the direction of the `perturbed` leaves, if just one real source is perturbed."""
        past, moved = self.ancestry, perturbed_indices(tangents.ancestry.sources)
        at = leaves_at(past.sources, moved)
        if [(a.size, a.dtype.kind) for a in at] != [(1, "f")] or {*perturbed} - {*self.indices}:
            return None
        replay = lambda sources: past.replay(sources, past.constants)
        slopes = jacobian(as_function_of_leaves(replay, past.sources, moved), at)[1]
        slope_of = dict(zip(self.indices, slopes, strict=True))
        return Column(
            [slope_of[i] for i in perturbed], *leaves_at(tangents.ancestry.sources, moved)
        )
