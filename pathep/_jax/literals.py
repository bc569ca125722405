"""Let the points of a sweep share their compiled code.

A Python number in a closure becomes a literal of the jaxpr, so that each of its values would be
compiled. Here a function is compared with earlier ones that applied the same primitives. Each
literal that has ever differed among them becomes an argument. The others stay, since XLA simplifies
such expressions as x**2.0 and x/4.

The earlier functions only suggest which literals to take. The new jaxpr is made from the present
one alone, so it gives the same results whichever are taken, up to rounding.
"""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core, source_info_util

from pathep._jax.fingerprints import ORDER, is_plain, jvp_rule, settings
from pathep._jax.precision import make_precise_jaxpr
from pathep._jax.primitives import CALLS, CUSTOM_DERIVATIVES, LOOPS
from pathep._jax.walk import AnyJaxpr, Variable, apply, carry_of_scan, split_constants, type_of
from pathep._types import AnyArray

_Place: TypeAlias = tuple[int, ...]
"""The number of an equation and of its operand. For a literal in an inner jaxpr, the number of the
equation and of that jaxpr come first."""
_Values: TypeAlias = Mapping[_Place, AnyArray]
_Function: TypeAlias = Callable[..., list[Array]]

_CONSTANTS, _RESULTS = -2, -1
"""These stand for the number of an equation in the places of a jaxpr's constants and results."""


def with_changing_literals_as_arguments(
    name: str, jaxpr: core.Jaxpr
) -> tuple[core.ClosedJaxpr, list[AnyArray]] | None:
    """Return a jaxpr whose first arguments are the literals that have changed, and their values.

    Functions are compared only if they have the same `name`. If nothing has changed, return None.
    """
    values: dict[_Place, np.ndarray] = {}
    outline = _collect(jaxpr, (), ORDER, values)
    history = _history(name, outline, tuple((at, a.shape, a.dtype) for at, a in values.items()))
    for place, value in values.items():
        digest = hash(value.tobytes())
        if history.setdefault(place, digest) != digest:
            history[place] = None
    if not (changing := {place: a for place, a in values.items() if history[place] is None}):
        return None
    run = lambda given, *args: _run(jaxpr, _Scope((), ORDER, {}), given, *args)
    closed, _ = make_precise_jaxpr(run, changing, *map(type_of, jaxpr.invars))
    return closed, jax.tree.leaves(changing)


@functools.lru_cache(maxsize=1024)
def _history(*outline: Hashable) -> dict[_Place, int | None]:
    """Return the record of such functions: a hash of each literal, or None once it has changed."""
    return {}


def _collect(
    jaxpr: AnyJaxpr, place: _Place, order: int, values: dict[_Place, np.ndarray]
) -> Hashable:
    """Put the literals into `values`, and return the primitives and the shapes of their results."""
    body, constants = split_constants(jaxpr)
    for j, constant in enumerate(constants):
        if is_plain(constant):
            values[*place, _CONSTANTS, j] = np.asarray(constant, type_of(body.constvars[j]).dtype)
    for i, variables in (*enumerate(e.invars for e in body.eqns), (_RESULTS, body.outvars)):
        for j, var in enumerate(variables):
            if isinstance(var, core.Literal) and is_plain(var.val):
                values[*place, i, j] = np.asarray(var.val, type_of(var).dtype)
    outline: list[Hashable] = []
    for i, equation in enumerate(body.eqns):
        outline += [equation.primitive, *(getattr(v.aval, "shape", ()) for v in equation.outvars)]
        for k, (inner, left) in enumerate(_inner_jaxprs(equation, order)):
            outline.append(_collect(inner, (*place, i, k), left, values))
    return tuple(outline)


def _inner_jaxprs(equation: core.JaxprEqn, order: int) -> list[tuple[AnyJaxpr, int]]:
    """Return those that `_reopen` can replace, each with the order of rules left to enter in it."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_jvp_call" and order and not params["symbolic_zeros"]:
        try:
            rule, _ = jvp_rule(equation)
        except Exception:  # A broken rule does no harm until a derivative is taken.
            return []
        both = [(params["call_jaxpr"], order), (rule, order - 1)]
        return both if all(map(is_plain, rule.consts)) else []
    if name == "while":
        return [(params["cond_jaxpr"], order), (params["body_jaxpr"], order)]
    if name in (CALLS - CUSTOM_DERIVATIVES) | LOOPS:
        return [(params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"], order)]
    is_branch = name == "cond" and not params.get("branches_platforms")
    return [(branch, order) for branch in params["branches"]] if is_branch else []


class _Scope(NamedTuple):
    """Where a jaxpr lies in the whole function."""

    place: _Place
    order: int
    rules: Mapping[Hashable, _Function]
    """The custom functions in whose rules it lies, by their `settings`."""


def _run(jaxpr: AnyJaxpr, scope: _Scope, given: _Values, *args: Array) -> list[Array]:
    """Evaluate a jaxpr, with the `given` values in place of its literals."""
    body, constants = split_constants(jaxpr)
    constants = [given.get((*scope.place, _CONSTANTS, j), a) for j, a in enumerate(constants)]
    known = dict(zip((*body.constvars, *body.invars), (*constants, *args), strict=True))
    opened = {at[: len(scope.place) + 1] for at in given if len(at) > len(scope.place) + 2}

    def read(i: int, variables: Sequence[Variable]) -> list:
        return [
            known[var] if isinstance(var, core.Var) else given.get((*scope.place, i, j), var.val)
            for j, var in enumerate(variables)
        ]

    for i, equation in enumerate(body.eqns):
        operands, place = read(i, equation.invars), (*scope.place, i)
        is_custom = equation.primitive.name == "custom_jvp_call"
        # `indices` reads the traceback of an equation.
        with source_info_util.user_context(equation.source_info.traceback), equation.ctx.manager:
            if is_custom and scope.rules and (itself := scope.rules.get(settings(equation))):
                results = itself(given, *operands)
            elif place in opened:
                results = _reopen(equation, scope._replace(place=place), given, operands)
            else:
                results = apply(equation, operands)
        known.update(zip(equation.outvars, results, strict=True))
    return read(_RESULTS, body.outvars)


def _reopen(
    equation: core.JaxprEqn, scope: _Scope, given: _Values, operands: list[Array]
) -> list[Array]:
    """Apply a call, a branch or a loop whose inner jaxprs hold some of the `given` values."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_jvp_call":
        return _with_custom_jvp(equation, scope)(given, *operands)
    parts = [
        functools.partial(_run, inner, scope._replace(place=(*scope.place, k)), given)
        for k, (inner, _) in enumerate(_inner_jaxprs(equation, scope.order))
    ]
    if name == "cond":
        return lax.switch(operands[0], parts, *operands[1:])
    if name == "while":
        n, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test = lambda carry: parts[0](*operands[:n], *carry)[0]
        turn = lambda carry: parts[1](*operands[n:start], *carry)
        return lax.while_loop(test, turn, operands[start:])
    if name == "scan":
        start, stop = carry_of_scan(equation)

        def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            results = parts[0](*operands[:start], *carry, *rows)
            return results[: len(carry)], results[len(carry) :]

        options = {option: params[option] for option in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(step, operands[start:stop], operands[stop:], **options)
        return [*carry, *stacked]
    return (jax.checkpoint(parts[0]) if name == "remat2" else parts[0])(*operands)


def _with_custom_jvp(equation: core.JaxprEqn, scope: _Scope) -> _Function:
    """Return the function of `(given, *operands)`. A rule may close over no tracer."""
    rule, is_zero = jvp_rule(equation)
    body_scope = scope._replace(place=(*scope.place, 0))
    function = jax.custom_jvp(lambda *args: _run(equation.params["call_jaxpr"], body_scope, *args))
    # A rule that calls its own function gets the new one, so that no order has an old value.
    rules: dict[Hashable, _Function] = {**scope.rules, settings(equation): function}
    rule_scope, n = _Scope((*scope.place, 1), scope.order - 1, rules), equation.params["num_consts"]

    def zero_tangent(a: Array) -> AnyArray:
        is_real = jnp.issubdtype(jnp.result_type(a), jnp.inexact)
        return jnp.zeros_like(a) if is_real else np.zeros(jnp.shape(a), jax.dtypes.float0)

    @function.defjvp
    def jvp(primals: tuple, tangents: tuple) -> tuple[list[Array], list]:
        results = _run(rule, rule_scope, primals[0], *primals[1 + n :], *tangents[1 + n :])
        values, slopes = results[: len(is_zero)], iter(results[len(is_zero) :])
        pairs = zip(values, is_zero, strict=True)
        return values, [zero_tangent(a) if zero else next(slopes) for a, zero in pairs]

    return function
