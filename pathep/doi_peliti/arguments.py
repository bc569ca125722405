"""Checks of fields and counts. A bad value raises an error, or gives NaN if traced."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import describe, real_array
from pathep._checks.fields import broadcast, in_precision_of, numbers, require
from pathep._jax.tracers import is_traced
from pathep._types import AnyArray, ArrayLike, Scalar
from pathep.doi_peliti.kinetics import kinetics_of
from pathep.laws.generators.mass_action import MassAction, check_counts
from pathep.models.base import Model

_ArrayT = TypeVar("_ArrayT", bound=AnyArray)


def fields(
    model: Model, *, in_time: bool = False, **given: ArrayLike
) -> tuple[MassAction, list[Array]]:
    """Return the model's kinetics, and the `given` fields with one dtype and one shape.

    The shape is `(..., species)`, or with `in_time` `(..., n_times, species)`.
    """
    arrays, dtype = numbers(**given)
    kinetics = kinetics_of(model, dtype)
    state = (len(kinetics.stoichiometry.species),)
    return kinetics, broadcast(arrays, dtype, state, in_time, "species")


def not_negative(name: str, value: _ArrayT) -> _ArrayT:
    """Return `value` if it is real, finite and not negative."""
    if jnp.iscomplexobj(value):
        raise TypeError(f"{name} must hold real numbers; got {describe(value)}.")
    seen = value if is_traced(value) else np.asarray(value)
    return require(name, value, (seen >= 0) & (seen < np.inf), "be finite and not negative")


def counts(name: str, n: Array, kinetics: MassAction) -> Array:
    """Return `n` if it holds numbers of particles: whole, and not negative."""
    if is_traced(n) or jnp.iscomplexobj(n):
        return require(name, not_negative(name, n), n == jnp.round(n), "hold whole numbers")
    check_counts(name, np.asarray(n), kinetics.stoichiometry.species)
    return n


def tilt(s: Scalar, field: Array) -> Array | None:
    """Return s in the precision of the field, or None if it is known to be zero."""
    s = real_array("s", s)
    if s.shape != ():
        raise ValueError(f"s must be one number; got shape {s.shape}. Use jax.vmap for many.")
    return None if not is_traced(s) and s == 0 else in_precision_of(s, field)
