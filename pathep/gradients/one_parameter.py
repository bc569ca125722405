"""Find that all the numbers which a derivative moves come from one parameter.

The rates α·A of a chain are n² numbers, and forward mode would carry a tangent for each. If they
were computed from α alone, the one direction A is enough.
"""

from typing import NamedTuple

from jax import Array

from pathep._numerics.derivatives import (
    as_function_of_leaves,
    jacobian,
    leaves_at,
    perturbed_indices,
)
from pathep.engine.traced import Run
from pathep.gradients.origin import Origin


class Column(NamedTuple):
    """A direction that is the product of known slopes and the tangent of one parameter."""

    slopes: list[Array]
    """One array for each perturbed leaf, with a last axis of length 1."""
    tangent: Array


def inputs_of(run: Run) -> Origin | None:
    """Return the origin of all the traced numbers of a run, or None if it would not help."""
    origin = Origin.of(run, run, min_size=2)
    return origin if origin is not None and origin.ancestry.is_plain else None


def column_of(inputs: Origin, tangents: Origin, perturbed: tuple[int, ...]) -> Column | None:
    """Return the direction of the `perturbed` leaves, if just one real source is perturbed."""
    sources, moved = inputs.ancestry.sources, perturbed_indices(tangents.ancestry.sources)
    at = leaves_at(sources, moved)
    if [(a.size, a.dtype.kind) for a in at] != [(1, "f")] or {*perturbed} - {*inputs.indices}:
        return None
    slopes = jacobian(as_function_of_leaves(inputs.replay, sources, moved), at)[1]
    slope_of = dict(zip(inputs.indices, slopes, strict=True))
    return Column([slope_of[i] for i in perturbed], *leaves_at(tangents.ancestry.sources, moved))
