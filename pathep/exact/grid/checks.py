"""Checks for errors that a comparison between grids cannot show."""

import math

import jax
import numpy as np

from pathep._checks import warn
from pathep._jax.pytrees import replace
from pathep._jax.tracers import concrete_or_none, eagerly, is_traced
from pathep._types import AnyArray
from pathep.diagnostics.smoothness import (
    is_discontinuous_between,
    may_be_discontinuous,
    with_diffusion_as_drift,
)
from pathep.exact.grid.space import GridSpace
from pathep.exact.master.quantities import Probabilities, Quantity, evaluate
from pathep.laws.generators.fokker_planck import FokkerPlanck


def weight_outside_box(space: GridSpace, quantity: Quantity, rtol: float) -> float:
    """Return the weight of what lies within one width of the box, or 0 if that is negligible.

    The edge probability does not show a well behind a high barrier. So the problem is solved again
    in a box three times as wide. The weight is the probability outside the original box, or the
    relative change of a passage time.
    """
    mesh, walls = space.mesh, space.generator.walls
    cells = mesh.cut * np.array(mesh.points)[None]
    if walls is not None:
        room = [mesh.low - np.ravel(walls.low), np.ravel(walls.high) - mesh.low - mesh.width]
        cells = np.clip(np.floor(np.stack(room) / mesh.spacing[None]), 0, cells).astype(int)
    points = np.array(mesh.points) + cells.sum(axis=0)
    low, width = mesh.low - cells[0] * mesh.spacing, points * mesh.spacing
    wide = replace(space, mesh=replace(mesh, low=low, width=width, points=tuple(points.tolist())))
    try:
        if quantity.is_passage_time:
            time, wide_time = (evaluate(quantity, s).value[0] for s in (space, wide))
            weight, negligible = abs(1 - wide_time / time) if 0 < time < np.inf else 0.0, rtol
        else:
            inside = jax.vmap(mesh.contains)(wide.flat_states()[0])
            weight, negligible = _settled(wide, quantity.times)[~inside].sum(), 0.01
    except ValueError:  # The model need not be valid outside its box.
        return 0.0
    return float(weight) if weight > negligible else 0.0


def _settled(space: GridSpace, times: AnyArray | None) -> AnyArray:
    """Return the steady state. For the `times` of a cycle, it is that of their mean rates."""
    if times is None:
        return evaluate(Probabilities(), space).p[0]
    mean = np.mean([space.equation(t).rate for t in times], axis=0)
    with np.errstate(all="ignore"):
        return space.steady_state(replace(space.equation(), rate=mean))[0]


def warn_if_discontinuity_moves(space: GridSpace, traced_generator: FokkerPlanck) -> None:
    """Warn if a jump of the force moves with a parameter that is being differentiated.

    Autodiff sees the force on each side of a jump, but not the motion of the jump.
    """
    before = space.coefficients().links.discontinuity
    if not before.any():
        return
    leaves, structure = jax.tree.flatten(traced_generator)
    for i, (leaf, value) in enumerate(zip(leaves, jax.tree.leaves(space.generator), strict=True)):
        if is_traced(leaf):  # The steps are unequal, so that their effects do not cancel.
            leaves[i] = value + (1 + math.sin(i) / 2) * 1e-4 * (abs(value) + 1e-2)
    perturbed = replace(space, generator=jax.tree.unflatten(structure, leaves))
    if not np.allclose(before, perturbed.coefficients().links.discontinuity, atol=1e-5):
        warn(
            "The drift has a jump whose position depends on a parameter, and the derivative "
            "leaves out its motion. Smooth the jump, or take a finite difference."
        )


def check_diffusion_is_continuous(probe: GridSpace) -> AnyArray | bool:
    """Raise an error if D jumps and ∇·D enters the force. If traced, return whether all is well.

    ∇·D has a δ-function at the jump, which autodiff misses.
    """
    if probe.generator.convention in (None, "isothermal"):
        return True
    if not may_be_discontinuous(noise := with_diffusion_as_drift(probe.generator)):
        return True
    noise, probe = concrete_or_none((noise, probe)) or jax.lax.stop_gradient((noise, probe))
    with eagerly():
        x, modes = probe.flat_states()
        order = np.argsort(modes, kind="stable")  # The whole grid in one mode, then in the next.
        mode = modes[order] if probe.generator.has_modes else None
        jumps = is_discontinuous_between(noise, x[order].reshape(-1, *noise.shape), mode, 0.0)
    if concrete_or_none(jumps):
        raise ValueError(
            f"diffusion must be continuous in x for a grid, with convention={noise.convention!r}; "
            "got one that jumps, which puts a δ-function into the force. Smooth the jump."
        )
    return ~jumps if is_traced(jumps) else True
