"""The equations of a traced function in hashable form, by which two functions are compared."""

from collections.abc import Hashable

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend import core

from pathep._jax.primitives import CUSTOM_DERIVATIVES
from pathep._jax.tracers import is_traced, under_trace
from pathep._jax.walk import AnyJaxpr, apply, split_constants, walk
from pathep._types import PyTree

ORDER = 2
"""Custom derivative rules are compared up to this order. A rule may call itself without end."""


class ByValue:
    """A wrapper that compares an object by value if it has a hash, and by identity otherwise."""

    def __init__(self, value: object):
        self.value = value
        self.key: Hashable = (type(value), value)
        try:
            hash(value)
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self.key == other.key


def fingerprint(jaxpr: AnyJaxpr, order: int = ORDER) -> Hashable:
    """Return the equations in hashable form, with custom derivative rules up to this `order`."""
    equations: list[Hashable] = []

    def rule(equation: core.JaxprEqn, operands: list[Hashable]) -> list[Hashable]:
        equations.append((equation.primitive, tuple(operands), settings(equation, order)))
        return [(len(equations), i, var.aval) for i, var in enumerate(equation.outvars)]

    def constant(value: object, aval: ShapedArray) -> Hashable:
        if is_traced(value):
            # If no trace is open, the tracer is left over in a rule that can no longer run.
            return aval, under_trace() and ByValue(value)
        return aval, np.asarray(value).tobytes()

    body, constants = split_constants(jaxpr)
    unbound = (*body.constvars, *body.invars)[len(constants) :]
    inputs: list[Hashable] = [(0, i, var.aval) for i, var in enumerate(unbound)]
    results = walk(jaxpr, inputs, rule, constant, opaque=lambda *_: True)
    return tuple(inputs), tuple(equations), tuple(results)


def settings(equation: core.JaxprEqn, order: int = ORDER) -> Hashable:
    """Return all that says what the primitive of an equation does to its operands."""

    def hashable(value: object) -> Hashable:
        if isinstance(value, AnyJaxpr) and all(map(is_plain, split_constants(value)[1])):
            return fingerprint(value, order)
        return tuple(map(hashable, value)) if isinstance(value, tuple) else ByValue(value)

    params = equation.params
    if equation.primitive.name in CUSTOM_DERIVATIVES:
        return hashable(params["call_jaxpr"]), order and _of_derivative(equation, order - 1)
    return tuple(params), hashable(tuple(params.values()))


def is_plain(constant: object) -> bool:
    """Return whether NumPy can read a constant. It cannot read a tracer or a random key."""
    return not is_traced(constant) and isinstance(jax.typeof(constant).dtype, np.dtype)


def jvp_rule(equation: core.JaxprEqn) -> tuple[core.ClosedJaxpr, list[bool]]:
    """Trace the rule of a `jax.custom_jvp`, and tell which tangents it leaves out as zero."""
    n_arguments = len(equation.invars) - equation.params["num_consts"]
    rule, constants, zeros = equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * n_arguments)
    return core.ClosedJaxpr(rule, constants), zeros


def _of_derivative(equation: core.JaxprEqn, order: int) -> Hashable:
    """Trace a custom derivative rule, which may have been redefined, and return its fingerprint."""
    n, types = equation.params["num_consts"], [var.aval for var in equation.invars]

    def pull_back(*operands: jax.Array) -> PyTree:
        results, back = jax.vjp(lambda *x: apply(equation, (*operands[:n], *x)), *operands[n:])
        return results, back(results)

    try:
        if equation.primitive.name == "custom_vjp_call":
            return fingerprint(jax.make_jaxpr(pull_back)(*types), order)
        return fingerprint(jvp_rule(equation)[0], order)
    except Exception as error:  # A broken rule does no harm until a derivative is taken.
        return type(error).__name__
