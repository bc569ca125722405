"""Checks of the real or complex fields of a field theory, and of their times.

A bad value raises an error, or gives NaN if it is traced.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import checked, describe, first_index, real_array
from pathep._jax.tracers import is_traced
from pathep._types import AnyArray, ArrayLike, Shape

_ArrayT = TypeVar("_ArrayT", bound=AnyArray)


def numbers(**given: ArrayLike) -> tuple[dict[str, AnyArray | complex], np.dtype]:
    """Return the `given` fields as real or complex numbers, and the dtype that holds them all."""
    arrays = {name: _numbers(name, value) for name, value in given.items()}
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*arrays.values(), 0.0)
    return arrays, dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


def broadcast(
    arrays: Mapping[str, AnyArray | complex], dtype: np.dtype, state: Shape, in_time: bool, per: str
) -> list[Array]:
    """Return the fields with one shape: `(..., *state)`, or `(..., n_times, *state)` if `in_time`.

    A state has one entry `per` species, say, which is for the error.
    """
    if in_time and state == (1,):
        arrays = {name: _as_column(a) for name, a in arrays.items()}
    shapes = {name: np.shape(a) for name, a in arrays.items()}
    wanted = f"(..., {'n_times, ' * in_time}{', '.join(map(str, state))})"
    for name, shape in shapes.items():
        if shape[-len(state) :] not in ((), state):
            raise ValueError(f"{name} must have shape {wanted}, one entry per {per}; got {shape}.")
    leading = common_shape(**shapes)[: -len(state)]
    shape = (*leading, *state)
    if in_time and leading[-1:] in ((), (0,)):
        raise ValueError(f"{' and '.join(shapes)} must have shape {wanted}; got {shape}.")
    return [_array_module(a).broadcast_to(_cast(a, dtype), shape) for a in arrays.values()]


def _array_module(value: object) -> ModuleType:
    """Return NumPy for a value on the host, so that checking it compiles nothing."""
    return jnp if isinstance(value, Array) else np


def _as_column(value: AnyArray | complex) -> AnyArray | complex:
    """Give the history of a single species its axis of species, if it lacks one."""
    return value[:, None] if isinstance(value, Array | np.ndarray) and value.ndim == 1 else value


def _cast(value: object, dtype: np.dtype) -> Array:
    return _array_module(value).asarray(value, dtype)


def _numbers(name: str, value: ArrayLike) -> AnyArray | complex:
    """Return `value` as a real or complex array. A Python number is left as it is."""
    if isinstance(value, int | float | complex):
        return value  # As in JAX, a Python number takes the precision of the others.
    try:
        array = jnp.asarray(value) if is_traced(value) else _array_module(value).asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or not jnp.issubdtype(array.dtype, np.number):
        raise TypeError(f"{name} must be an array of numbers; got {describe(value)}.")
    return array


def common_shape(**shapes: Shape) -> Shape:
    """Return the shape to which all broadcast, or raise an error that names them."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        got = " and ".join(map(str, shapes.values()))
        raise ValueError(f"{' and '.join(shapes)} must broadcast; got the shapes {got}.") from None


def require(name: str, value: _ArrayT, ok: AnyArray, expected: str) -> _ArrayT:
    """Return `value` if all of `ok` is true. The error says that `name` must `expected`."""
    return checked(value, ok, lambda: f"{name} must {expected}; got {value[first_index(~ok)]}.")


def times(t: ArrayLike, field: Array) -> Array:
    """Return one time, or one for each state of the field, in the field's precision."""
    return in_precision_of(_broadcastable(real_array("t", t), field), field)


def grid(t: ArrayLike, field: Array) -> AnyArray:
    """Return the times of a field's history, given as an array or as one step."""
    given, n_times = real_array("t", t), field.shape[-2]
    t = given * np.arange(n_times) if given.ndim == 0 else given
    if t.shape[-1] != n_times:
        raise ValueError(f"t must be a step, or the {n_times} times of the fields; got {t.shape}.")
    return _broadcastable(t, field)


def _broadcastable(t: AnyArray, field: Array) -> AnyArray:
    common_shape(**{"t": t.shape, "the leading axes of the fields": field.shape[:-1]})
    return t


def steps(t: ArrayLike, field: Array, at: float = 0.5) -> tuple[Array, Array]:
    """Return the time that is a fraction `at` through each step of a history, and its length."""
    t = grid(t, field) * 1.0
    dt = t[..., 1:] - t[..., :-1]
    dt = require("Each step of t", dt, (dt > 0) & (dt < np.inf), "be finite and positive")
    return in_precision_of(t[..., :-1] + at * dt, field), in_precision_of(dt, field)


def in_precision_of(value: AnyArray, field: Array) -> Array:
    """Return `value` as real numbers in the precision of the field."""
    return _cast(value, jnp.finfo(field.dtype).dtype)
