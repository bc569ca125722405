"""Find the moments at which a traced function of time switches from one formula to another.

Each comparison or rounding of a value that depends on the time alone has a switching function,
which changes sign at those moments: `t % τ < a` has sin(πt/τ) and t % τ − a.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from pathep._jax.primitives import LOOPS, ROUNDINGS
from pathep._jax.programs import Program
from pathep._jax.walk import AnyJaxpr, apply, type_of, walk

_ORDERINGS = frozenset({"ge", "gt", "le", "lt"})


class Switching(NamedTuple):
    """The values of the switching functions, in the order in which a program computes them."""

    jumps: list[Array]
    kinks: list[Array]
    complete: bool
    """False if the program compares the time with the state, or reads it in a loop."""


class _Value(NamedTuple):
    value: Array | None
    """None if it depends on the state."""
    depends_on_time: bool


def switching_functions(program: Program, position: int, t: Array) -> Switching:
    """Evaluate the switching functions of a program at t.

    The time is the argument at a negative `position`, and any later arguments are zero.
    """
    jumps: list[Array] = []
    kinks: list[Array] = []
    hidden: list[str] = []
    constant = lambda value, aval: _Value(jnp.asarray(value, aval.dtype), False)
    is_search = lambda equation, _: "searchsorted" in str(equation.params.get("name"))
    run = lambda jaxpr, inputs: walk(jaxpr, inputs, rule, constant, opaque=is_search)

    def rule(equation: core.JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, of_time = equation.primitive.name, any(a.depends_on_time for a in operands)
        values = [a.value for a in operands if a.value is not None]
        known = len(values) == len(operands) and not equation.effects
        if of_time and name == "cond":
            branches: list[AnyJaxpr] = equation.params["branches"]
            for branch in branches:
                run(branch, operands[1:])
        elif of_time and known and is_search(equation, None):
            jumps.append(jnp.subtract.outer(*values[:2]))
        elif of_time and name in LOOPS:
            hidden.append(name)
        elif of_time and known and values[0].dtype.kind == "f":
            jumps.extend(_of_jump(equation, *values))
            kinks.extend(values[:1] if name == "abs" else [])
            kinks.extend([lax.sub(*values)] if name in ("max", "min") else [])
        elif of_time and not known and name in _ORDERINGS | ROUNDINGS:
            hidden.extend([name] * (type_of(equation.invars[0]).dtype.kind == "f"))
        results = apply(equation, values) if known else [None] * len(equation.outvars)
        return [_Value(a, of_time) for a in results]

    *_, like = types = program.code.inputs[: len(program.code.inputs) + position + 1]
    later = [constant(0, a) for a in program.code.inputs[len(types) :]]
    inputs = [_Value(jnp.asarray(a), False) for a in program.constants]
    inputs += [_Value(None, False)] * (len(types) - 1) + [_Value(t.astype(like.dtype), True)]
    run(program.code.jaxpr, inputs + later)
    flat = lambda found: [a.astype(t.dtype).ravel() for a in found]
    return Switching(flat(jumps), flat(kinks), not hidden)


def _of_jump(equation: core.JaxprEqn, a: Array, *others: Array) -> list[Array]:
    """Return the switching function of an operation on real numbers, if it has a jump."""
    name = equation.primitive.name
    to_integer = name == "convert_element_type" and equation.params["new_dtype"].kind in "iu"
    if name in _ORDERINGS:
        return [lax.sub(a, *others)]
    if name == "rem":
        return [jnp.sin(np.pi * lax.div(a, *others))]
    if name in ("ceil", "floor") or to_integer:
        return [jnp.sin(np.pi * a)]
    if name == "round":
        return [jnp.cos(np.pi * a)]
    return [a] if name in ("atan2", "bitcast_convert_type", "sign") else []
