"""An interpreter for jaxprs, on which every analysis and rewrite in this folder is built.

A jaxpr is JAX's record of a traced function: a list of equations, each of which applies one
primitive. An analysis chooses what to keep for each variable, and gives a rule for one equation.
This is abstract interpretation (Cousot and Cousot, POPL 1977).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jax.core import ShapedArray
from jax.extend import core

from pathep._jax.primitives import CALLS, LOOPS

T = TypeVar("T")
Variable = core.Var | core.Literal
AnyJaxpr = core.Jaxpr | core.ClosedJaxpr


def walk(
    jaxpr: AnyJaxpr,
    inputs: Sequence[T],
    rule: Callable[[core.JaxprEqn, list[T]], Sequence[T]],
    constant: Callable[[Any, ShapedArray], T],
    join: Callable[[Sequence[T]], T] | None = None,
    opaque: Callable[[core.JaxprEqn, list[T]], bool] = lambda equation, operands: False,
) -> list[T]:
    """Return what is known about the results of a jaxpr, from what is known about its inputs.

    Args:
        jaxpr: The equations. Calls inside them are entered.
        inputs: One item for each constant that the jaxpr does not hold, then for each argument.
        rule: `rule(equation, operands)` returns one item for each result of a primitive.
        constant: `constant(value, array_type)` returns the item for a constant.
        join: `join(items)` returns the item for a value that is picked from among these values, or
            from their entries. If it is given, branches and loops are entered too.
        opaque: If `opaque(equation, operands)` is true, the equation goes to `rule` unopened.
    """

    def through(closed: AnyJaxpr, inputs: Sequence[T]) -> list[T]:
        body, constants = split_constants(closed)
        bound = zip(constants, body.constvars, strict=False)
        given = [*(constant(value, type_of(var)) for value, var in bound), *inputs]
        known = dict(zip((*body.constvars, *body.invars), given, strict=True))
        read = lambda var: known[var] if isinstance(var, core.Var) else constant(var.val, var.aval)
        for equation in body.eqns:
            operands = [read(var) for var in equation.invars]
            results = (rule if opaque(equation, operands) else enter)(equation, operands)
            known.update(zip(equation.outvars, results, strict=True))
        return [read(var) for var in body.outvars]

    def enter(equation: core.JaxprEqn, operands: list[T]) -> Sequence[T]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return through(params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"], operands)
        if join is None or not (name == "cond" or name in LOOPS):
            return rule(equation, operands)
        if name == "cond":
            branches = [through(branch, operands[1:]) for branch in params["branches"]]
            return [join([operands[0], *results]) for results in zip(*branches, strict=True)]
        # The operands of a loop are its constants, then its carry, then the arrays that it scans.
        if name == "scan":
            body, test, test_constants = params["jaxpr"], None, []
            start, stop = carry_of_scan(equation)
            body_constants = operands[:start]
        else:
            body, test, n = params["body_jaxpr"], params["cond_jaxpr"], params["cond_nconsts"]
            start, stop = n + params["body_nconsts"], len(operands)
            test_constants, body_constants = operands[:n], operands[n:start]
        carry = [join([item]) for item in operands[start:stop]]
        rows = [join([item]) for item in operands[stop:]]
        while True:  # Repeat until another iteration of the loop would change nothing.
            results = through(body, [*body_constants, *carry, *rows])
            condition = [] if test is None else through(test, [*test_constants, *carry])
            updated = [join([*pair, *condition]) for pair in zip(carry, results, strict=False)]
            if updated == carry:
                return [*updated, *(join([item]) for item in results[len(carry) :])]
            carry = updated

    return through(jaxpr, inputs)


def carry_of_scan(equation: core.JaxprEqn) -> tuple[int, int]:
    """Return where the carry starts and stops among the operands of a `scan`.

    The params that say so differ between versions of JAX. But an array that is scanned or stacked
    always has one more axis outside the loop than inside.
    """
    body = equation.params["jaxpr"]
    n_alike = lambda *both: sum(a.aval.ndim == b.ndim for a, b in zip(*both, strict=True))
    stop = n_alike(equation.invars, body.in_avals)
    return stop - n_alike(equation.outvars, body.out_avals), stop


def split_constants(jaxpr: AnyJaxpr) -> tuple[core.Jaxpr, Sequence[object]]:
    """Return the equations of a jaxpr, and the values of the constants that it holds."""
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, core.ClosedJaxpr) else (jaxpr, ())


def type_of(var: Variable) -> ShapedArray:
    """Return the shape and dtype of a variable. A token, which orders effects, has neither."""
    return cast(ShapedArray, var.aval)


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield every equation, including those inside calls, branches and loops."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def primitive_names(traced: jax.stages.Traced) -> list[str]:
    """Return the primitive of each equation of `jax.jit(f).trace(...)`, at any depth."""
    return [equation.primitive.name for equation in equations(traced.jaxpr.jaxpr)]


def intermediate_types(traced: jax.stages.Traced) -> list[ShapedArray]:
    """Return the shape and dtype of each array that `jax.jit(f).trace(...)` computes."""
    types = (var.aval for equation in equations(traced.jaxpr.jaxpr) for var in equation.outvars)
    return [aval for aval in types if isinstance(aval, ShapedArray)]


def apply(equation: core.JaxprEqn, operands: Sequence[object]) -> list[Array]:
    """Run one equation on these operands, and return its results."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
