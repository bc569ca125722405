"""Where the traced numbers of a run come from, in the user's function."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pathep._jax.ancestry import Ancestry, ancestry, in_reverse_mode
from pathep._jax.pytrees import Node
from pathep._jax.tracers import is_traced
from pathep._types import PyTree


class Origin(Node):
    """How the user's function computed some of the numbers of a run from its own inputs."""

    ancestry: Ancestry
    indices: tuple[int, ...] = eqx.field(static=True)
    """Where those numbers are among the leaves of the run."""

    @classmethod
    def of(cls, run: PyTree, part: PyTree, min_size: int = 1) -> Self | None:
        """Find the origin of the traced numbers in `part`, or None if there are under `min_size`.

        The user's trace must be open. It is closed in a derivative rule.
        """
        is_real = lambda a: is_traced(a) and jnp.issubdtype(a.dtype, jnp.floating)
        own = {id(a) for a in jax.tree.leaves(part) if is_real(a)}
        leaves = {i: a for i, a in enumerate(jax.tree.leaves(run)) if id(a) in own}
        leaves = {i: a for i, a in leaves.items() if in_reverse_mode(a)} or leaves
        if sum(a.size for a in leaves.values()) < min_size:
            return None
        found = ancestry([*leaves.values()])
        return None if found is None else cls(found, tuple(leaves))

    def replay(self, sources: list[Array]) -> list[Array]:
        """Return the numbers that these values of the inputs would give."""
        return self.ancestry.replay(sources, self.ancestry.constants)
