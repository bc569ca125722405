"""The steady state of a network's rate equations, and whether it fits in the precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pathep._checks import X64_SWITCH
from pathep._numerics.arrays import matmul
from pathep.doi_peliti.loops.theory import Theory
from pathep.loops.tree import TreeLevel, describe_instability, tree_level


class Usable(NamedTuple):
    """Whether the concentrations c suit the precision."""

    resolved: Array
    """Whether the rounding of a conserved total is small beside every concentration."""
    in_range: Array
    """Whether the powers of c that are needed neither overflow nor underflow."""


@jax.jit
def network_tree_level(theory: Theory, start: Array, power: int) -> tuple[TreeLevel, Usable]:
    """Find the steady state near `start`. The loops need its concentrations to this `power`."""
    eps, (fixed, first) = jnp.finfo(start.dtype).eps, lax.stop_gradient((theory, start))
    tree = tree_level(theory, start, abs(jax.jacfwd(fixed.velocity)(first)).max())
    c = lax.stop_gradient(tree.c)
    shared = (c > 0) & (theory.conserved is not None and jnp.diag(theory.conserved[0]) > eps)
    resolved = eps * jnp.where(shared, c, 0).max() < 1e-3 * jnp.where(shared, c, jnp.inf).min()
    return tree, Usable(resolved, _in_range(fixed, jnp.where(tree.found, c, first), power))


def _in_range(theory: Theory, c: Array, power: int) -> Array:
    """Return whether c to this power, and cᵛ of each reaction, fit in the precision with room."""
    size = jnp.log(jnp.where(c > 0, c, 1))
    sizes = jnp.append(power * size, matmul(theory.table.reactants.astype(c.dtype), size))
    info = np.finfo(c.dtype)
    return ((sizes > np.log(info.tiny / info.eps)) & (sizes < np.log(info.max / 100))).all()


def failure_message(theory: Theory, tree: TreeLevel, usable: Usable, start: Array) -> str:
    """Say why there is no expansion about an invalid tree level. No argument may be traced."""
    named = lambda values: ", ".join(
        f"{name} = {value:.4g}"
        for name, value in list(zip(theory.species, values, strict=True))[:8]
    )
    if not usable.in_range:
        wider = "" if start.dtype == np.float64 else f" Or use {X64_SWITCH}."
        return (
            f"The concentrations {named(tree.c if tree.found else start)} are out of range for "
            f"{start.dtype}: their powers overflow or underflow. Choose a unit of volume in which "
            f"they are near 1, and convert the rate constants to it.{wider}"
        )
    if not tree.found:
        return (
            f"The rate equations have no steady state near start ({named(start)}): the search "
            f"ended at {named(tree.c)}. Give concentrations near a stable one."
        )
    hint = "" if start.dtype == np.float64 else f" If rounding is to blame, use {X64_SWITCH}."
    if not usable.resolved:
        return (
            f"The concentrations {named(tree.c)} are too far apart for {start.dtype}: the rounding "
            f"of a conserved total would swamp the fluctuations of the smallest.{hint}"
        )
    return describe_instability(theory, tree, "1/V", named) + hint
