"""Bounds on a function over a range of its arguments, by interval arithmetic on its jaxpr.

Each value becomes a lower and an upper bound (Moore, Interval Analysis, 1966). Unlike samples, such
bounds cannot miss a narrow peak. They may be loose, and they tighten as the range shrinks.

A bound of NaN is one that is not known. For a bool, the lower bound says whether it is certainly
true, and the upper one whether it may be.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from pathep._jax.primitives import BILINEAR, DECREASING, INCREASING
from pathep._jax.walk import AnyJaxpr, apply, type_of, walk
from pathep._types import PyTree


class Range(NamedTuple):
    """All the arrays that lie between two others, entry by entry."""

    low: Array
    high: Array


_Value: TypeAlias = Range | Array
"""A value that is known exactly is a plain array."""


class _NoRule(Exception):
    """Raised for a primitive whose result cannot be bounded."""


def enclose(function: Callable[..., Array], *args: PyTree) -> Range | None:
    """Return bounds on `function(*args)`, where any leaf may be a `Range`.

    The result is None if such a leaf reaches a primitive that has no rule. It has no derivative.
    """
    leaves, tree = jax.tree.flatten(lax.stop_gradient(args), lambda a: isinstance(a, Range))
    closed = jax.make_jaxpr(lambda *a: function(*jax.tree.unflatten(tree, a)))(
        *(_ends(a)[0] for a in leaves)
    )
    try:
        return lax.stop_gradient(Range(*map(jnp.asarray, _ends(*_through(closed, leaves)))))
    except _NoRule:
        return None


def _through(jaxpr: AnyJaxpr, inputs: Sequence[_Value]) -> list[_Value]:
    constant = lambda value, aval: jnp.asarray(value, aval.dtype)
    # There is no rule for `nan_to_num`, since a bound cannot say that a value is NaN.
    whole = ("searchsorted", "_interp", "nan_to_num")
    has_own_rule = lambda equation, _: equation.params.get("name") in whole
    return walk(jaxpr, inputs, _rule, constant, opaque=has_own_rule)


def _ends(value: _Value) -> Range:
    return value if isinstance(value, Range) else Range(value, value)


def _hull(values: Sequence[Array]) -> Range:
    return Range(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _rule(equation: core.JaxprEqn, operands: list[_Value]) -> Sequence[_Value]:
    varies, name = [isinstance(a, Range) for a in operands], equation.primitive.name
    if equation.effects:
        raise _NoRule
    if not any(varies):
        return apply(equation, operands)
    function = equation.params["name"] if name == "jit" else None
    if name == "cond":
        branches = [_through(branch, operands[1:]) for branch in equation.params["branches"]]
        return [_select(operands[0], cases) for cases in zip(*branches, strict=True)]
    if name == "select_n" and varies[0]:
        return [_select(operands[0], operands[1:])]
    if name in ("dynamic_slice", "gather") and any(varies[1:]):
        return [_look_up(equation, operands)]
    if function == "_interp":
        return [_interpolate(equation, operands)]

    f, ranges = lambda *a: apply(equation, a)[0], [*map(_ends, operands)]
    is_index = [type_of(var).dtype.kind in "iu" for var in equation.invars]
    if name == "convert_element_type":
        return [_convert(f, ranges[0], type_of(equation.outvars[0]).dtype)]
    if name in ("and", "or", "not") and any(is_index):
        raise _NoRule
    if name in ("sqrt", "log", "log1p", "log2"):  # A loose bound may lie outside the domain.
        edge = -1 if name == "log1p" else 0
        return [Range(f(jnp.maximum(ranges[0].low, edge)), f(ranges[0].high))]
    moves_index = any(varies[2:]) if name == "dynamic_update_slice" else False
    moves_index |= name.startswith("scatter") and varies[1]
    if (name in INCREASING and not moves_index) or (function == "searchsorted" and not varies[0]):
        return [*map(Range, *(apply(equation, ends) for ends in zip(*ranges, strict=True)))]
    if name in DECREASING:
        return [Range(f(ranges[0].high), f(ranges[0].low))]
    if name == "ne" and operands[0] is operands[1]:  # This is `jnp.isnan`.
        return [jnp.zeros_like(ranges[0].low, bool)]
    if name in ("lt", "le", "gt", "ge", "eq", "ne", "is_finite"):
        return [_compare(name, *ranges)]
    if name == "sub":
        return [Range(f(ranges[0].low, ranges[1].high), f(ranges[0].high, ranges[1].low))]
    if name == "mul" and operands[0] is operands[1]:
        return [_power(lambda a: f(a, a), ranges[0])]
    if name == "mul" and not all(varies):
        return [_scaled(*(operands if varies[0] else operands[::-1]))]
    if name in ("mul", "div"):
        corners = _hull([f(a, b) for a in ranges[0] for b in ranges[1]])
        return [corners if name == "mul" else _unless_pole(ranges[1], corners)]
    if name in BILINEAR:
        return [_bilinear(f, *ranges)]
    if name == "pow":
        return [_real_power(f, *ranges)]
    if name in ("abs", "cosh", "square", "integer_pow"):
        found = _power(f, ranges[0])
        return [_unless_pole(ranges[0], found) if equation.params.get("y", 0) < 0 else found]
    if name in ("sin", "cos"):
        return [_wave(f, ranges[0], 0.25 if name == "sin" else 0.0)]
    if name == "rem" and not varies[1]:
        return [_remainder(ranges[0], jnp.abs(ranges[1].low))]
    raise _NoRule


def _select(which: _Value, cases: Sequence[_Value]) -> Range:
    """Join the cases that may be chosen. A constant NaN only marks bad input, and is left out."""
    first, last = (end.astype(np.int32) for end in _ends(which))
    may_mark = lambda a: not isinstance(a, Range) and a.dtype.kind == "f"
    empty_if_nan = lambda a: Range(jnp.fmin(a, np.inf), jnp.fmax(a, -np.inf))
    lows, highs = zip(*(empty_if_nan(a) if may_mark(a) else _ends(a) for a in cases), strict=True)
    choices = [jnp.clip(np.int32(i), first, last) for i in range(len(cases))]
    low = _hull([lax.select_n(i, *lows) for i in choices]).low
    return Range(low, _hull([lax.select_n(i, *highs) for i in choices]).high)


def _look_up(equation: core.JaxprEqn, operands: list[_Value]) -> Range:
    """Read a table. If an index varies, take the extremes of the table along the indexed axes."""
    table, indices = _ends(operands[0]), [*map(_ends, operands[1:])]
    if equation.primitive.name == "gather":
        axes = equation.params["dimension_numbers"].start_index_map
    else:
        axes = tuple(i for i, index in enumerate(operands[1:]) if isinstance(index, Range))
    is_fixed = jnp.stack([(low == high).all() for low, high in indices]).all()

    def bound(entries: Array, extreme: Callable[..., Array]) -> Array:
        extremes = jnp.broadcast_to(extreme(entries, axes, keepdims=True), entries.shape)
        read = lambda a: apply(equation, [a, *(index.low for index in indices)])[0]
        return jnp.where(is_fixed, read(entries), read(extremes))

    return Range(bound(table.low, jnp.min), bound(table.high, jnp.max))


def _interpolate(equation: core.JaxprEqn, operands: list[_Value]) -> Range:
    """Bound `jnp.interp` by its formula, and by its values at the ends and at all the knots."""
    if any(isinstance(a, Range) for a in operands[1:]):
        raise _NoRule
    by_formula = _ends(*_through(equation.params["jaxpr"], operands))
    ends = [apply(equation, [x, *operands[1:]])[0] for x in _ends(operands[0])]
    knots = jnp.asarray(operands[2], ends[0].dtype)
    low, high = _hull([*ends, knots.min(), knots.max()])
    return Range(jnp.fmax(by_formula.low, low), jnp.fmin(by_formula.high, high))


def _convert(f: Callable[[Array], Array], x: Range, dtype: np.dtype) -> Range:
    if dtype.kind == "c":
        raise _NoRule
    if dtype.kind == "b":
        return _compare("ne", x, _ends(jnp.zeros_like(x.low)))
    if dtype.kind != "f" and x.low.dtype.kind == "f":  # An integer has no NaN.
        x = Range(jnp.nan_to_num(x.low, nan=-np.inf), jnp.nan_to_num(x.high, nan=np.inf))
    return Range(f(x.low), f(x.high))


def _compare(name: str, a: Range, b: Range | None = None) -> Range:
    """Each comparison with NaN is false, so what may be true is written as a negation."""
    if b is None:
        certain = jnp.isfinite(a.low) & jnp.isfinite(a.high)
        return Range(certain, jnp.ones_like(certain))
    if name in ("gt", "ge"):
        a, b = b, a
    if name in ("lt", "gt"):
        return Range(a.high < b.low, ~(a.low >= b.high))
    if name in ("le", "ge"):
        return Range(a.high <= b.low, ~(a.low > b.high))
    equal, apart = (a.high <= b.low) & (b.high <= a.low), (a.high < b.low) | (b.high < a.low)
    return Range(equal, ~apart) if name == "eq" else Range(apart, ~equal)


def _scaled(x: _Value, factor: _Value) -> Range:
    (low, high), c = _ends(x), _ends(factor).low
    return Range(jnp.where(c < 0, high, low) * c, jnp.where(c < 0, low, high) * c)


def _unless_pole(denominator: Range, quotient: Range) -> Range:
    """Return the bounds of a quotient, or the widest there are if it may change sign at a pole."""
    is_safe = (denominator.low >= 0) | (denominator.high < 0)
    dtype = quotient.low.dtype
    widest = (np.nan, np.nan) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return Range(*(jnp.where(is_safe, a, b) for a, b in zip(quotient, widest, strict=True)))


def _bilinear(f: Callable[[Array, Array], Array], a: Range, b: Range) -> Range:
    (x, dx), (y, dy) = (((high + low) / 2, (high - low) / 2) for low, high in (a, b))
    middle, radius = f(x, y), f(jnp.abs(x) + dx, dy) + f(dx, jnp.abs(y))
    return Range(middle - radius, middle + radius)


def _power(f: Callable[..., Array], x: Range, exponent: Range | None = None) -> Range:
    """Bound a function that is monotonic on each side of x = 0, and in any exponent."""
    points = *x, jnp.clip(jnp.zeros_like(x.low), *x)
    return _hull([f(a, *b) for a in points for b in (zip(exponent) if exponent else [()])])


def _real_power(f: Callable[[Array, Array], Array], x: Range, y: Range) -> Range:
    """Bound xʸ. A negative x needs a whole y, and the result then alternates in sign."""
    is_fixed = y.low == y.high
    fractional = is_fixed & (y.low != jnp.round(y.low))
    base = Range(jnp.where(fractional, jnp.maximum(x.low, 0), x.low), x.high)
    found, size = _power(f, base, y), _power(f, _power(jnp.abs, x), y).high
    may_alternate = (base.low < 0) & (~is_fixed | ((y.low < 0) & (base.high >= 0)))
    return Range(
        jnp.where(may_alternate, -size, found.low), jnp.where(may_alternate, size, found.high)
    )


def _wave(f: Callable[[Array], Array], angle: Range, crest: float) -> Range:
    """Bound a sine or a cosine, whose first crest is at this fraction of a turn."""
    low, high = (a * (0.5 / math.pi) - crest for a in angle)
    holds = lambda phase: ~(jnp.floor(high - phase) < low - phase)
    ends = _hull([f(a) for a in angle])
    return Range(jnp.where(holds(0.5), -1, ends.low), jnp.where(holds(0.0), 1, ends.high))


def _remainder(x: Range, period: Array) -> Range:
    """Bound `lax.rem`, which has the sign of x, and rises with x between its jumps."""
    low, high = (lax.rem(a, period) for a in x)
    rises = (x.high - x.low < period) & (low <= high) & ((x.low >= 0) | (x.high <= 0))
    widest = jnp.where(x.low >= 0, 0, -period), period - int(period.dtype.kind != "f")
    return Range(jnp.where(rises, low, widest[0]), jnp.where(rises, high, widest[1]))
