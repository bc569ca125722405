"""Whether a traced function can jump as its parameters change, read from its equations."""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from pathep._tracing.programs import Program, inner_jaxpr

_REAL_STEPS = {"sign", "floor", "ceil", "round", "rem", "random_binomial"}
"""The step functions with a real result. Any other gives itself away by a discrete one."""

_HARMLESS = {"eq", "ne", "is_finite", "lu"}
"""Their discrete results change only at single points, or cancel, as pivots do."""


class _Depends(enum.Flag):
    """What a value depends on."""

    NOTHING = 0
    PARAMETER = enum.auto()
    CONTINUUM = enum.auto()
    """A position, a time or a random key: something that is averaged or integrated over."""
    STEP = enum.auto()
    """A step function of both. With only one, the step stays put or is almost never met."""


def may_jump(program: Program, varied_arguments: Sequence[bool]) -> bool:
    """Whether the result goes through a step function whose edge moves with the parameters.

    The program's constants are flags here: whether each varies. The two sides of a step may well
    agree, which cannot be seen. A function with a derivative rule of its own is taken at its word.
    """
    parameter = lambda flag: _Depends.PARAMETER if flag else _Depends.NOTHING
    arguments = [
        _Depends.NOTHING if _is(np.integer, like) else _Depends.CONTINUUM | parameter(flag)
        for like, flag in zip(program.code.inputs, varied_arguments, strict=True)
    ]
    results = _follow(program.code.jaxpr, [*map(parameter, program.constants), *arguments])
    return _Depends.STEP in _union(results)


def holds_step(program: Program) -> bool:
    """Whether there is a step function of a real number anywhere in the program."""
    return any(map(_holds_step, program.code.jaxpr.eqns))


def _follow(jaxpr: core.Jaxpr, inputs: Sequence[_Depends]) -> list[_Depends]:
    """What each result depends on. `inputs` are the last of the constants and arguments."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars][::-1], inputs[::-1], strict=False))
    of = lambda var: (
        known.get(var, _Depends.NOTHING) if isinstance(var, core.Var) else _Depends.NOTHING
    )
    for equation in jaxpr.eqns:
        operands = [of(var) for var in equation.invars]
        call = None if _has_own_rule(equation) else inner_jaxpr(equation)
        if call is not None:
            results = _follow(call[0], operands)
        else:
            result = _union(operands)
            if _Depends.PARAMETER | _Depends.CONTINUUM in result and _holds_step(equation):
                result |= _Depends.STEP
            results = [result] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [of(var) for var in jaxpr.outvars]


def _holds_step(equation: core.JaxprEqn) -> bool:
    """Whether this is a step function of a real number, or a loop or branch with one inside."""
    if _has_own_rule(equation):
        return False
    settings = jax.tree.leaves(list(equation.params.values()))
    bodies = [getattr(value, "jaxpr", value) for value in settings]
    if inner := [e for body in bodies for e in getattr(body, "eqns", ())]:
        return any(map(_holds_step, inner))
    name = equation.primitive.name
    if name in _HARMLESS or not any(_is(np.floating, var.aval) for var in equation.invars):
        return False
    return name in _REAL_STEPS or not all(_is(np.inexact, var.aval) for var in equation.outvars)


def _has_own_rule(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name.startswith("custom_")


def _is(kind: type, like: Any) -> bool:
    return hasattr(like, "dtype") and jax.dtypes.issubdtype(like.dtype, kind)


def _union(flags: Sequence[_Depends]) -> _Depends:
    return functools.reduce(operator.or_, flags, _Depends.NOTHING)
